"""A client for the tests to kill: python -m tests.cluster.fit_process ADDRESS KIND ..."""

import os
import sys

from distributed import Client

import dask_ol2
from tests.cluster.rig import SMALL, Gate, Study

KINDS = ("path", "cv")


def study_for(kind, folder):
    if kind not in KINDS:
        return Study(folder, kind)
    os.makedirs(f"{folder}/small", exist_ok=True)
    return Study(f"{folder}/small", "matrix_free", SMALL)


def coefficients(kind, study, X, client, checkpoint):
    """Of one fit by the strategy `kind`, or of a path or a CV that reads the data in every pass."""
    if kind not in KINDS:
        return study.solve(X, client=client, checkpoint=checkpoint).coef
    options = {"strategy": "matrix_free", "memory_limit": "1500kB", "tol": 1e-4}
    options |= {"client": client, "checkpoint": checkpoint}
    if kind == "path":
        return dask_ol2.solve_path(
            X, study.b, study.penalty, alphas=[40, 30, 20, 10], **options
        ).coefs
    model = dask_ol2.OrderedElasticNetCV(alphas=[3.0, 0.9], cv=2, **options).fit(X, study.b)
    return model.coef_path_


if __name__ == "__main__":
    address, kind, folder, gate_folder, free, checkpoint = sys.argv[1:]
    study = study_for(kind, folder)
    X = Gate(study.path, gate_folder, int(free)).array()
    coefficients(kind, study, X, Client(address), checkpoint)
