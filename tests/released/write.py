"""Stores one of everything with the installed release, for later releases to open.

python -m tests.released.write tests/released/VERSION.zip
"""

import contextlib
import os
import pickle
import shutil
import sys
import tempfile

import fsspec
import numpy as np
import scipy.sparse as sp

import dask_ol2 as ol2
from tests.released import since_0_2, since_0_3

N, P = 24, 6
#: Whole numbers and quarters, so that a checkpoint's fingerprints are the same on any machine.
X = (np.arange(N * P).reshape(N, P) ** 2 * 7 % 31 - 12).clip(0) / 4
Y = X @ [2.0, -1, 0, 0, 0.5, 0] + np.arange(N) * 5 % 7 / 4
WEIGHTS = 1.0 + np.arange(N) % 3
LABELS = np.array(["low", "mid", "high"])[np.argsort(np.argsort(Y, kind="stable")) // 8]
NAMES = [f"gène {k}" for k in range(P)]
SEQUENCE = np.arange(P, 0, -1) / 4
STRATEGIES = ["gram", "kernel", "working_set", "matrix_free"]
IN_MEMORY = "memory://released/dense.zarr"


def penalty():
    return ol2.OrderedPenalty(SEQUENCE, SEQUENCE / 2)


def estimators():
    plain = {"sequence": SEQUENCE, "settings": ol2.Settings(anderson_memory=4)}
    searched = {"alphas": 4, "cv": 3, "standardize": True}
    for name in ["Ridge", "Lasso", "ElasticNet", "ElasticNetClassifier"]:
        yield name, getattr(ol2, f"Ordered{name}")(0.05, **plain)
        yield f"{name}CV", getattr(ol2, f"Ordered{name}CV")(**searched)


def resumable(name, X, y, checkpoint):
    """The coefficients of the work that the checkpoint of this name is for."""
    if name in STRATEGIES:
        options = {"strategy": name, "settings": ol2.Settings(polish=False), "fit_intercept": True}
        return ol2.solve(X, y, penalty(), checkpoint=checkpoint, **options).coef
    if name == "path":
        return ol2.solve_path(X, y, penalty(), alphas=3, checkpoint=checkpoint).coefs
    kind = ol2.OrderedRidgeCV if name == "ridge search" else ol2.OrderedElasticNetCV
    return kind(3, sequence=SEQUENCE, cv=2, checkpoint=checkpoint).fit(X, y).coef_path_


CHECKPOINTS = [*STRATEGIES, "path", "search", "ridge search"]


def write():
    described = {"sample_weight": WEIGHTS, "feature_names": NAMES, "row_labels": list(LABELS)}
    data = ol2.write_dataset("dense.zarr", X, Y, **described)
    ol2.write_dataset("sparse.zarr", sp.csr_array(X), LABELS, **described)
    ol2.write_dataset("wide.zarr", sp.csr_array(X.T), None)
    fsspec.filesystem("memory").put("dense.zarr", IN_MEMORY, recursive=True)
    objects = {
        "result": ol2.solve(X, Y, penalty()),
        "path": ol2.solve_path(X, Y, penalty(), alphas=3),
        "ordered": penalty(),
        "weighted": ol2.WeightedPenalty(SEQUENCE[::-1]),
        "dataset": ol2.open_dataset(IN_MEMORY),
    }
    expected = {"result": objects["result"].coef, "path": objects["path"].coefs}
    for name, model in estimators():
        objects[name] = model.fit(X, LABELS if "Classifier" in name else Y)
        expected[name] = model.predict(X)
        ol2.save_model(model, f"{name}.model")
    for name in CHECKPOINTS:
        expected[f"checkpoint {name}"] = resumable(name, data.X, data.y, f"checkpoint {name}")
    expected["checkpoint arrays"] = resumable("gram", X, Y, "checkpoint arrays")
    since_0_2.write(X, LABELS, expected)
    since_0_3.write(X, Y, LABELS, expected)
    np.savez("expected.npz", **expected)
    for name, value in objects.items():
        with open(f"{name}.pickle", "wb") as file:
            pickle.dump(value, file)


if __name__ == "__main__":
    archive = os.path.abspath(sys.argv[1]).removesuffix(".zip")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write()
        shutil.make_archive(archive, "zip")
