"""The squared loss from a Gram matrix in tiles. A product with it reads no data."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from dask_ol2.arrays import Indices, Matrix, Vector, sum_error
from dask_ol2.design.free_columns import FreeColumns
from dask_ol2.design.moments import Moments
from dask_ol2.design.passes.lockstep import SharedCall, call_alone
from dask_ol2.design.passes.tiles import TiledGram
from dask_ol2.design.resampling import test_set, training_set
from dask_ol2.objective.least_squares.gram import Regression
from dask_ol2.objective.least_squares.products import Unfactored
from dask_ol2.objective.least_squares.quadratic import Residual
from dask_ol2.objective.least_squares.residuals import NO_TARGET, LeastSquares
from dask_ol2.objective.rounding import Rounding


class _Fold(NamedTuple):
    """For the columns, the targets and the ones."""

    #: Each one's mean if the fit centres, and otherwise zero.
    centres: Vector
    #: Each one's regression on the free columns.
    regressed: Matrix
    #: Each one's sum of squares as it was summed, with that of what the regression takes from it.
    magnitude: Vector
    rounding: Rounding


class TiledSquares(LeastSquares):
    """The same loss as `streamed`, which still serves whatever needs single rows.

    A negative fold stands for that fold's test rows, of which only `Residual.squares` has a use.
    """

    def __init__(self, streamed: LeastSquares, gram: TiledGram) -> None:
        super().__init__(streamed.design, streamed.summary, streamed.targets)
        self._gram, self.product_size = gram, gram.side**2
        self._unit, self._free = sum_error(self.shape[0]), self.summary.free
        self._folds = [self._described(fold) for fold in range(len(self.summary.scalings))]

    def _described(self, fold: int) -> _Fold:
        summary, free, side, rows = self.summary, self._free, self._gram.side, self.rows
        transform, scaling = summary.transform, summary.scalings[fold]
        means = np.concatenate([summary.spread.mean[fold], rows.spread.mean[fold], [1.0]])
        centres = (means - np.append(self._shift(), 0.0)) * transform.centre
        products = np.zeros((free.size, side))
        products[np.arange(free.size), free] = 1.0
        for some in np.array_split(products, 1 + free.size // self._room) if free.size else ():
            some[...] = self._gram.times([training_set(fold)] * len(some), some)
        products -= scaling.weight * np.outer(centres[free], centres)
        layout = FreeColumns.of(free, (), transform, summary.spread.take(free), fold, self.shape[0])
        regressed = (
            Regression.of_rows(products, layout, scaling.weight)[1] if free.size else products
        )
        scatters = np.concatenate([summary.spread.scatter[fold], rows.spread.scatter[fold], [0.0]])
        magnitude = scatters + scaling.weight * (centres if transform.centre else means) ** 2
        magnitude += magnitude[free] @ regressed**2
        rounding = Unfactored(magnitude[: self.shape[1]] / scaling.scale**2, self._unit)
        return _Fold(centres, regressed, magnitude, rounding)

    def _shift(self) -> Vector:
        """What was taken from the columns and the targets before they were summed."""
        columns = np.zeros(self.shape[1]) if self.summary.shift is None else self.summary.shift
        return np.concatenate([columns, self.rows.spread.mean[0] * self.summary.transform.centre])

    def rounding(self, fold: int) -> Rounding:
        return self._folds[fold].rounding

    def at_zero(self, fold: int, target: int) -> Residual | None:
        return None

    def _combination(self, fold: int, target: int, x: Vector) -> Vector:
        """The v for which [A − shift, targets, 1]·v is the residual, at the best free columns."""
        own, v = self._folds[fold], np.zeros(self._gram.side)
        np.divide(-x, self.summary.scalings[fold].scale, out=v[: x.size])
        v[x.size + target] += target != NO_TARGET
        v[self._free] = -own.regressed @ v
        v[-1] = -own.centres @ v
        return v

    def evaluate(self, folds: Sequence[int], targets: Sequence[int], xs: Matrix) -> list[Residual]:
        cases = zip(map(abs, folds), targets, xs, strict=True)
        vs = np.array([self._combination(*case) for case in cases])
        sets = [training_set(fold) if fold >= 0 else test_set(-fold) for fold in folds]
        images, found = self._gram.times(sets, vs), []
        for fold, v, image in zip(map(abs, folds), vs, images, strict=True):
            own, scale = self._folds[fold], self.summary.scalings[fold].scale
            squares, reach = max(0.0, float(v @ image)), math.sqrt(v * v @ own.magnitude)
            image -= image[-1] * own.centres
            image -= image[self._free] @ own.regressed
            error = self._unit * reach
            found.append(Residual(squares, image[: scale.size] / scale, error, noise=error * reach))
        return found

    def completed(
        self, fold: int, target: int, x: Vector, shared: SharedCall = call_alone
    ) -> tuple[Vector, float]:
        c, weight = -self._combination(fold, target, x)[self._free], self._test_weight(fold)
        if not weight:
            return c, np.nan
        return c, shared(self.evaluate, [-fold], [target], x[None])[0].squares / weight

    def moments(
        self, columns: Indices, folds: Sequence[int]
    ) -> Iterator[tuple[Moments, Moments | None]]:
        """Of these columns, which are in order, and the targets: on training rows and test rows."""
        wanted = np.concatenate([columns, np.arange(self.shape[1], self._gram.side)])
        squares, shift = self._gram.among(wanted), self._shift()[wanted[:-1]]

        def of(number: int) -> Moments:
            square = self._gram.of_set(number, squares)
            weight, sums, scatter = float(square[-1, -1]), square[-1, :-1], square[:-1, :-1]
            magnitude = scatter.diagonal().clip(0)
            scatter = scatter - np.outer(sums, sums / weight)
            np.fill_diagonal(scatter, scatter.diagonal().clip(0))
            return Moments(weight, shift + sums / weight, scatter, magnitude, rows=self.shape[0])

        for fold in folds:
            is_tested = self._test_weight(fold)
            yield of(training_set(fold)), of(test_set(fold)) if is_tested else None

    def _test_weight(self, fold: int) -> float:
        weights = self.rows.test_weights(fold)
        return 0.0 if weights is None else float(weights.sum())
