"""A small problem for each strategy, and what makes an answer to it right."""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import zarr

from dask_ol2 import OrderedPenalty, Settings, sequences, solve
from dask_ol2.datasets.synthetic import Design
from dask_ol2.fitting.family import Family
from dask_ol2.fitting.folds import as_splits
from dask_ol2.fitting.grid import Grid
from dask_ol2.fitting.options import Options
from dask_ol2.fitting.request import Request
from dask_ol2.fitting.search import Wanted, cross_validate
from dask_ol2.fitting.searcher import Rules
from dask_ol2.results import Result

#: Rows, columns, and the l1 and l2 weights as multiples of the BH sequence.
PROBLEMS = {
    "matrix_free": (8192, 48, 100, 3000),
    "kernel": (48, 8192, 0, 1000),
    "working_set": (96, 4096, 8, 5),
    "gram": (8192, 48, 100, 100),
    "tiles": (1536, 300, 10, 1000),
    "ridge": (48, 8192, 0, 1000),
    "logistic-tall": (8192, 48, 20, 20),
    "logistic-wide": (96, 4096, 1, 1),
    "logistic-tiles": (1536, 300, 0, 10),
    "logistic-ridge": (48, 8192, 0, 100),
    "folds": (96, 4096, 8, 5),
}
#: The studies that are not named for their strategy. They keep the default settings, by which a
#: ridge does not use ADMM.
OTHERS = {
    "tiles": "gram",
    "ridge": "kernel",
    "logistic-tall": "gram",
    "logistic-wide": "working_set",
    "logistic-tiles": "gram",
    "logistic-ridge": "kernel",
}
CHUNKS = 16
#: Too little to cache all the data, so that the streaming strategies read some in every pass.
FIT_MEMORY, SEARCH_MEMORY = "4MB", "8MB"
TOL = 1e-6
#: The relative error that two ways of summing an objective may have between them.
ROUNDING = 1e-10


@dataclass(frozen=True, eq=False)
class Searched(Result):
    #: Of every fold and alpha.
    errors: Any


@dataclass(frozen=True)
class Study:
    strategy: str
    folder: Path

    @property
    def _has_classes(self) -> bool:
        return self.strategy.startswith("logistic")

    def write(self) -> None:
        n, p, _, _ = PROBLEMS[self.strategy]
        X, y = (array.compute() for array in Design(n, p, 5).arrays())
        chunks = (n // CHUNKS, p) if n > p else (n, p // CHUNKS)
        zarr.create_array(self.folder / "X", data=X, chunks=chunks, compressors=None)
        y = 1.0 * (y > np.median(y)) if self._has_classes else y
        zarr.create_array(self.folder / "y", data=y)

    @property
    def penalty(self) -> OrderedPenalty:
        _, p, l1, l2 = PROBLEMS[self.strategy]
        weights = sequences.bh(p, 0.1)
        return OrderedPenalty(l1=l1 * weights, l2=l2 * weights)

    def _search(self, checkpoint: Path | None) -> Searched:
        """Its folds are solved on the workers. The last alpha, which is 1, wins."""
        options = Options(fit_intercept=True, tol=TOL, memory_limit=SEARCH_MEMORY, progress=False)
        options = replace(options, checkpoint=checkpoint)
        request = Request.of(self.folder / "X", self.folder / "y", self.penalty, options, "squared")
        rows = np.arange(request.inputs.matrix.shape[0])
        splits = as_splits(((rows % 3 != k, rows % 3 == k) for k in range(3)), rows.size)
        families, rules = [Family(request.penalty, False)], Rules(Grid.checked([4, 2, 1], None))
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            found = cross_validate(
                request.inputs, options, families, splits, rules, False, Wanted()
            )
        return Searched(**vars(found.results[0]), errors=found.table.errors)

    def solve(self, checkpoint: Path | None) -> Result:
        if self.strategy == "folds":
            return self._search(checkpoint)
        return solve(
            self.folder / "X",
            self.folder / "y",
            self.penalty,
            fit_intercept=True,
            tol=TOL,
            loss="logistic" if self._has_classes else "squared",
            strategy=OTHERS.get(self.strategy, self.strategy),
            settings=None if self.strategy in OTHERS else Settings(polish=False),
            memory_limit=FIT_MEMORY,
            checkpoint=checkpoint,
            progress=False,
        )

    def _objective(self, fit: Result) -> float:
        X, y = (zarr.open_array(self.folder / name, mode="r")[:] for name in "Xy")
        sizes, penalty = np.sort(np.abs(fit.coef))[::-1], self.penalty
        scores = X @ fit.coef + fit.intercept
        rows = np.logaddexp(0, scores) - y * scores if self._has_classes else (scores - y) ** 2 / 2
        loss = np.sum(rows)
        return float(loss + penalty.l1 @ sizes + penalty.l2 @ sizes**2 / 2)

    def flaw(self, fit: Result, expected: Result, exact: bool) -> str | None:
        """Why `fit` is not the undisturbed answer: bit for bit, or within what the gaps allow."""
        if not fit.gap <= TOL:
            return f"its gap is {fit.gap:.1e}"
        if isinstance(fit, Searched) and isinstance(expected, Searched):
            change = np.abs(fit.errors / expected.errors - 1).max()
            if not change <= (0 if exact else TOL**0.5):
                return f"its folds' errors differ, by a share of {change:.1e}"
        objective = self._objective(fit)
        if not abs(objective - fit.objective) <= ROUNDING * objective:
            return f"it reports an objective of {fit.objective!r}, but has {objective!r}"
        distance = float(np.linalg.norm(fit.coef - expected.coef))
        if exact:
            same = np.array_equal(fit.coef, expected.coef) and fit.intercept == expected.intercept
            return None if same else f"its bits differ, by {distance:.1e}"
        excess = np.array([(each.gap + ROUNDING) * each.objective for each in (fit, expected)])
        if not -excess[1] <= objective - expected.objective <= excess[0]:
            return f"its objective is {objective!r}, and not {expected.objective!r}"
        # The objective is strongly convex, by at least the least l2 weight.
        allowed = np.sqrt(2 * excess / self.penalty.l2.min()).sum()
        return None if distance <= allowed else f"it is {distance:.1e} away, past {allowed:.1e}"
