"""What the first pass learns of the columns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from dask_ol2.arrays import Indices, Matrix, Vector
from dask_ol2.data.statistics import Scaling, Spread, Transform


@dataclass(frozen=True)
class Summary:
    """Of the p columns, in each of f folds."""

    transform: Transform
    spread: Spread
    #: Their places. The solver's x has an entry for each, which stays zero: c stands for them.
    free: Indices
    #: Aᵀr before scaling, for the weighted residuals r of the model with no penalised feature.
    #: It has a row for each target, or for each score of a multinomial loss. Where each fold has
    #: one target, it may have that row alone.
    cross: Matrix  # (f, rows, p)

    @cached_property
    def scalings(self) -> list[Scaling]:
        folds = range(len(self.spread.weight))
        return [self.transform.scaling(self.spread, fold).without(self.free) for fold in folds]

    @cached_property
    def shift(self) -> Vector | None:
        """For the `Design`. Only an intercept can make up for one."""
        return self.spread.shift() if self.transform.centre else None

    def offsets(self, fold: int) -> Vector:
        """The part of the centring that the shift leaves."""
        centre = self.scalings[fold].centre
        return centre if self.shift is None else centre - self.shift

    def magnitude(self, fold: int) -> Vector:
        """The scaled columns' sums of squares, as they are summed. They set the rounding."""
        scaling = self.scalings[fold]
        return scaling.squares + scaling.weight * (self.offsets(fold) / scaling.scale) ** 2

    def correlation(self, fold: int, row: int | slice) -> Vector:
        """`cross`, in the solver's units."""
        if self.cross.shape[1] == 1:
            row = slice(None) if isinstance(row, slice) else 0
        return self.cross[fold, row] / self.scalings[fold].scale

    def of_target(self, folds: slice, target: int) -> Self:
        """For one target of least squares, on a run of the folds. Nothing is copied."""
        rows = slice(target, target + 1) if self.cross.shape[1] > 1 else slice(None)
        part = type(self)(self.transform, self.spread.of(folds), self.free, self.cross[folds, rows])
        vars(part).update(scalings=self.scalings[folds], shift=self.shift)
        return part

    def take(self, columns: Indices) -> Self:
        """For a matrix of only these columns."""
        free = np.isin(columns, self.free).nonzero()[0]
        parts = self.transform.take(columns), self.spread.take(columns)
        return type(self)(*parts, free, self.cross[..., columns])
