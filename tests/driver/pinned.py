"""Seeded fits on every route, and what each reaches and costs.

python -m tests.driver.pinned [PATTERN]    measures them again, and prints what has changed
"""

import json
import re
import sys
import tempfile
import warnings
from itertools import product
from pathlib import Path

import numpy as np

import dask_ol2 as ol2
from tests.losses import study
from tests.reference import to_zarr

FILE = Path(__file__).with_name("pinned.json")
#: Each way of holding a matrix, with its shape.
HOLDERS = {
    "tall": (900, 60),
    "wide": (80, 1500),
    "sparse": (2500, 3000),
    "rows": (6000, 200),
    "columns": (200, 24_000),
    "packed": (400, 6000),
}
#: As shares of the largest correlation at zero, for the l1 weights and the l2 weights.
PENALTIES = {"lasso": (0.15, 0.0), "net": (0.1, 0.1), "ridge": (0.0, 3.0)}


def _cases():
    for holder, loss, covariates in product(HOLDERS, ("squared", "logistic"), (False, True)):
        yield holder, loss, covariates, "lasso", "auto", "fit"
        # That one outgrows its pool and takes minutes. test_crowding.py has smaller ones that do.
        if (holder, loss, covariates) != ("columns", "squared", False):
            yield holder, loss, covariates, "net", "auto", "search"
        if holder in ("tall", "wide", "rows", "columns"):
            yield holder, loss, covariates, "ridge", "auto", "fit"
        if holder == "rows":
            yield holder, loss, covariates, "lasso", "working_set", "path"
            yield holder, loss, covariates, "net", "matrix_free", "fit"
        if holder in ("tall", "wide"):
            yield holder, loss, covariates, "lasso", "working_set", "path"
        if holder == "columns" and loss == "squared":
            yield holder, loss, covariates, "ridge", "auto", "search"
    for holder, loss in product(("tall", "wide", "rows", "columns"), ("poisson", "multinomial")):
        yield holder, loss, False, "net", "auto", "path"


CASES = {
    f"{holder} {loss} {'covariates ' * covariates}{penalty} {strategy} {work}": case
    for case in _cases()
    for holder, loss, covariates, penalty, strategy, work in [case]
}


def _packed(folder, A):
    (n, p), counts = A.shape, np.digitize(A, [0.6, 1.6])
    codes = np.array([3, 2, 0], np.uint8)[counts.T].reshape(p, n // 4, 4)
    body = (codes << np.array([0, 2, 4, 6], np.uint8)).sum(axis=2).astype(np.uint8)
    (folder / "c.bed").write_bytes(b"\x6c\x1b\x01" + body.tobytes())
    (folder / "c.bim").write_text("".join(f"1 rs{j} 0 {j + 1} A G\n" for j in range(p)))
    (folder / "c.fam").write_text("".join(f"0 s{i} 0 0 1 -9\n" for i in range(n)))
    return ol2.open_dataset(folder / "c.bed").X, counts


def _data(folder, holder, loss):
    """The matrix as it is given, and in memory; the target; and where the fit runs."""
    n, p = HOLDERS[holder]
    A, b = study(loss, n, p, 7, 0.01 if holder == "sparse" else None)
    if holder in ("tall", "wide", "sparse"):
        return A, A, b, {}
    if holder == "packed":
        return *_packed(folder, A), b, {"memory_limit": "400MB"}
    chunks = (n // 40, p) if holder == "rows" else (n, p // 60)
    limit = "24MB" if holder == "rows" else "64MB"
    return to_zarr(folder / "X", A, chunks, compressors=None), A, b, {"memory_limit": limit}


def measure(name):
    holder, loss, covariates, kind, strategy, work = CASES[name]
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        X, A, b, options = _data(Path(folder), holder, loss)
        p, (l1, l2) = A.shape[1], PENALTIES[kind]
        options |= {"strategy": strategy, "unpenalized": [0, 7, 8] if covariates else None}
        if work == "search":
            names = {"squared": "ElasticNet" if l1 else "Ridge", "logistic": "LogisticRegression"}
            search = getattr(ol2, f"Ordered{names[loss]}CV")(alphas=8, eps=0.2, cv=3, **options)
            model = search.fit(X, b)
            return model.objective_, model.n_passes_, model.n_iter_
        counted = 1.0 * (b == 1) if loss == "multinomial" else b
        correlations = np.abs((counted - counted.mean()) @ A)
        weights = ol2.sequences.bh((p - 3 * covariates) * (3 if loss == "multinomial" else 1))
        weights *= correlations.max() / weights[0]
        penalty = ol2.OrderedPenalty(l1 * weights, l2 * weights)
        alphas = [1.0] if work == "fit" else [4.0, 2.8, 2.0, 1.4, 1.0]
        options |= {"loss": loss, "fit_intercept": True}
        if work == "fit":
            fits = [ol2.solve(X, b, penalty, **options)]
        else:
            fits = ol2.solve_path(X, b, penalty, alphas=alphas, **options).fits
        assert all(fit.converged for fit in fits)
        return fits[-1].objective, fits[-1].n_passes, sum(fit.n_iter for fit in fits)


def pinned():
    """By name: the objective, the passes and the iterations."""
    return json.loads(FILE.read_text())


if __name__ == "__main__":
    before, lines = pinned() if FILE.exists() else {}, []
    for name in CASES:
        now = before.get(name)
        if re.search("".join(sys.argv[1:]), name):
            objective, passes, iterations = measure(name)
            now = [float(f"{objective:.9g}"), round(passes, 2), iterations]
        if now != before.get(name):
            print(f"{name}: {before.get(name)} → {now}", flush=True)
        lines.append(f"{json.dumps(name)}: {json.dumps(now)}")
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")
