"""dask-glm, on the same cluster and the same persisted dask array."""

import gc
import logging
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
from dask_glm import algorithms
from dask_glm.families import Normal
from distributed import Client, wait

from benchmarks.common import Run, in_turn, watched_cluster
from benchmarks.contest import Entry, Match, contest, interruptible
from benchmarks.designs import correlated
from benchmarks.judge import Judge
from dask_ol2 import OrderedPenalty, solve

#: A few large chunks suit it best: each of its iterations is a task for every chunk.
CHUNKS = 4
#: L-BFGS stops on the gradient, which is large at this size, and the others on relative changes.
TOLERANCES = {"lbfgs": (1e4, 1e3, 1e2, 1.0, 1e-4)}
RELATIVE = (1e-4, 1e-8, 1e-12, 1e-16)
SECONDS = 45.0


def _theirs(X: Any, y: Any, solver: str, kind: str, weight: float, tol: float) -> tuple[Any, float]:
    # Its loss lacks the ½, and unless told not to it rescales the columns.
    shared = {"family": Normal, "regularizer": kind, "lamduh": 2 * weight, "normalize": False}
    stop = (
        {"abstol": tol, "reltol": tol, "rho": len(y) / CHUNKS} if solver == "admm" else {"tol": tol}
    )
    return np.asarray(getattr(algorithms, solver)(X, y, max_iter=10**5, **shared, **stop)), 0.0


def _ours(X: Any, y: Any, penalty: OrderedPenalty) -> tuple[Any, float]:
    return solve(X, y, penalty).coef, 0.0


def _trial(client: Client, work: Callable[[], Any], limit: float) -> tuple[float, Any] | None:
    """A call that is cut off leaves tasks running, which would slow whatever is timed next."""
    outcome = interruptible(work, limit)
    gc.collect()
    while any(client.run(lambda dask_worker: dask_worker.state.executing_count).values()):
        time.sleep(0.2)
    return outcome


def glm_matches(run: Run) -> Iterator[Match]:
    if not run.wants("dask-glm"):
        return
    logging.getLogger("asyncio").setLevel(logging.CRITICAL)  # of calls that the time limit cut off
    A, b = correlated(run, 200_000, 500, 20)
    (n, p), weight = A.shape, np.abs(A.T @ b).max() / 10
    ones = np.ones(p)
    with watched_cluster(2, 6 * 2**30) as cluster:
        parts = [np.array_split(whole, CHUNKS) for whole in (A, b)]
        X, y = (
            da.concatenate(
                [
                    da.from_delayed(future, part.shape, part.dtype)
                    for future, part in zip(cluster.client.scatter(each), each, strict=True)
                ]
            ).persist()
            for each in parts
        )
        wait([X, y])
        for name, kind, l1, l2, solvers in (
            ("lasso", "l1", weight, 0.0, ("proximal_grad", "admm")),
            ("ridge", "l2", 0.0, weight, ("lbfgs", "proximal_grad", "admm")),
        ):
            yield contest(
                "dask-glm",
                f"{name} {n:,} × {p:,}, α_max/10",
                partial(_ours, X, y, OrderedPenalty(l1 * ones, l2 * ones)),
                [
                    Entry(s, partial(_theirs, X, y, s, kind, weight), TOLERANCES.get(s, RELATIVE))
                    for s in solvers
                ],
                Judge(A, b, l1 * ones, l2, intercept=False).gap_of_fit,
                run.repeats,
                partial(_trial, cluster.client),
                SECONDS,
            )
        ridge = OrderedPenalty(l2=weight * ones)
        (floor, _), (products, _) = in_turn(
            run.repeats, lambda: A.T @ A, lambda: solve(X, y, ridge, strategy="matrix_free")
        )
    print(f"\n`A.T @ A` in memory: {floor:.2f} s. The ridge by `matrix_free`: {products:.2f} s.")
