"""Each fold's AAᵀ and its factor, which stay on the cluster."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from dask_ol2.arrays import Indices, Matrix, Vector
from dask_ol2.cluster.tasks import Call
from dask_ol2.data import blocks
from dask_ol2.design.covariates import Covariates, Projection
from dask_ol2.design.kernel_sums import add_band
from dask_ol2.design.linalg import ShiftCount, ShiftedSolver
from dask_ol2.design.outsize import outsize_columns
from dask_ol2.design.passes.memory_plan import vectors_in_a_pass
from dask_ol2.design.passes.stream import Stream, TaskResult
from dask_ol2.design.passes.survey import KernelSum, survey
from dask_ol2.design.responses import Responses
from dask_ol2.design.summary import Summary
from dask_ol2.storage.tally import Tally

#: A fold sums its own kernel if the squares of all the rows are this many times its own.
DROWNED = 1e4


class FoldKernel(ShiftedSolver):
    """It keeps the unweighted kernel, whose test rows give predictions.

    With a `projection`, that of all the rows serves a fold whose columns differ only in what the
    intercept and the free columns explain.
    """

    def __init__(
        self, square: Matrix, weights: Vector | None, projection: Projection | None
    ) -> None:
        super().__init__(square)
        self._roots, self._projection = None if weights is None else np.sqrt(weights), projection

    @property
    def matrix(self) -> Matrix:
        if self._roots is None and self._projection is None:
            return self._matrix
        square = self._matrix.copy()
        if self._projection is not None:
            step = max(1, blocks.SLAB_ELEMENTS // len(square))
            for side in square, square.T:
                for top in range(0, len(side), step):
                    rows = side[top : top + step, None]
                    rows[...] = self._projection.rest(rows)
        if self._roots is not None:
            square *= self._roots
            square *= self._roots[:, None]
        return square

    def scores(self, u: Vector) -> Vector:
        """Those of x = Aᵀu, for all the rows. The intercept and the free columns add to them."""
        weighted = u if self._roots is None else self._roots * u
        if self._projection is not None:
            weighted = self._projection.rest_of_weighted(weighted[None])[0]
        return self._matrix @ weighted

    def __sizeof__(self) -> int:
        return self._matrix.nbytes * (2 if self._projection is None else 1)


def _kernels(
    surveyed: TaskResult,
    summed: Sequence[int],
    weights: Matrix | None,
    projections: Sequence[Projection | None],
) -> TaskResult:
    squares = dict(zip(summed, surveyed.value.kernels, strict=True))
    kernels = [
        FoldKernel(squares.get(fold, squares[0]), None if weights is None else weights[fold], each)
        for fold, each in enumerate(projections)
    ]
    return TaskResult(kernels, Tally())


def _solve(
    kernels: TaskResult, systems: list[tuple[int, Vector, float, bool]], predict: bool
) -> Matrix:
    solved = [kernels.value[fold].solve(*system) for fold, *system in systems]
    if predict:
        solved += [kernels.value[s[0]].scores(u) for s, u in zip(systems, solved, strict=True)]
    return np.array(solved)


def _unlike_the_whole(summary: Summary, outsize: Indices) -> list[int]:
    """The folds whose kernel cannot be had from that of all the rows."""
    if len(summary.scalings) == 1:
        return []
    whole, *folds = (scaling.without(outsize) for scaling in summary.scalings)
    return [
        fold
        for fold, scaling in enumerate(folds, 1)
        if not np.array_equal(scaling.scale, whole.scale)
        or whole.squares.sum() > DROWNED * scaling.squares.sum()
    ]


class Factors:
    """Making one runs the first pass."""

    def __init__(
        self, stream: Stream, rows: Responses, covariates: Covariates, residuals: Matrix
    ) -> None:
        """`residuals` are for `survey`."""
        study, weights, free = stream.study, rows.weights, covariates.layouts[0].columns
        self._runner, saved = study.runner, study.checkpoint
        weighted = weights is not None and saved is not None and saved.has_any("kernel-")
        weighted = weighted and not free.size
        summed = list(range(study.folds if study.transform.standardize or weighted else 1))
        label = "kernel" if weights is None or weighted else "kernels"
        wanted = KernelSum(partial(add_band, free), summed, weighted)
        self.summary, surveyed, _ = survey(stream, rows, free, residuals, label, wanted)
        self.outsize = outsize_columns(self.summary.scalings[0].squares, vectors_in_a_pass(study))
        needed = sorted({*summed, *_unlike_the_whole(self.summary, self.outsize)})
        if self.outsize.size or needed != summed:
            del surveyed  # make room first
            wanted = KernelSum(partial(add_band, np.union1d(free, self.outsize)), needed)
            _, surveyed, _ = survey(stream, rows, free, residuals, "bordered", wanted)
        #: Whether `solve_and_predict` can be used.
        self.predicts = not wanted.weighted
        projections = [
            covariates.projection(fold)
            if free.size or (study.transform.centre and fold not in needed)
            else None
            for fold in range(study.folds)
        ]
        call = Call(_kernels, (surveyed, needed, weights if self.predicts else None, projections))
        (self._kernels,) = self._runner.submit("factor", [call])
        self._shifts = [ShiftCount() for _ in range(study.folds)]

    def solve(self, folds: Sequence[int], sides: Matrix, rhos: Sequence[float]) -> Matrix:
        """(AAᵀ + ρI)⁻¹ of each side, computed where the factors are."""
        return self._run(folds, sides, rhos, predict=False)

    def solve_and_predict(
        self, folds: Sequence[int], sides: Matrix, rhos: Sequence[float]
    ) -> tuple[Matrix, Matrix]:
        """The same solutions u, and `FoldKernel.scores` of each, with no pass."""
        found = self._run(folds, sides, rhos, predict=True)
        return found[: len(sides)], found[len(sides) :]

    def _run(
        self, folds: Sequence[int], sides: Matrix, rhos: Sequence[float], predict: bool
    ) -> Matrix:
        for fold, rho in zip(folds, rhos, strict=True):
            self._shifts[fold].is_many(rho)
        parts = zip(folds, sides, rhos, strict=True)
        systems = [(fold, side, rho, self._shifts[fold].many) for fold, side, rho in parts]
        return self._runner.run("solve", _solve, self._kernels, systems, predict)
