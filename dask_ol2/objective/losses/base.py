"""What the Newton loop needs of a loss. A row has K scores η, where K is 1 but for many classes."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from dask_ol2.arrays import Indices, Mask, Matrix, Vector
from dask_ol2.errors import DataError


class Curvature(NamedTuple):
    """Each row's second derivative H, which is diag(diagonal) − lean·leanᵀ."""

    diagonal: Matrix  # (K, n)
    lean: Matrix | None = None

    def times(self, moves: Matrix) -> Matrix:
        """H·move in each row, for moves of shape (..., K, n)."""
        result = self.diagonal * moves
        if self.lean is not None:
            result -= self.lean * (self.lean * moves).sum(axis=-2, keepdims=True)
        return result

    def traces(self) -> Vector:
        own = self.diagonal if self.lean is None else self.diagonal - self.lean**2
        return np.maximum(own.sum(axis=0), 0.0)

    def weighted(self, weights: Vector, rows: Indices | slice = slice(None)) -> "Curvature":
        lean = None if self.lean is None else self.lean[..., rows] * np.sqrt(weights)
        return Curvature(self.diagonal[..., rows] * weights, lean)

    def mapped(self, change: Callable[[Matrix], Matrix]) -> "Curvature":
        return Curvature(change(self.diagonal), None if self.lean is None else change(self.lean))


class Local(NamedTuple):
    """The loss around some scores, row by row. μ is the mean of the target that they predict."""

    values: Vector
    #: y − μ, which is minus the gradient.
    residual: Matrix  # (K, n)
    #: (y − μ)² over the variance at μ.
    pearson: Vector
    curvature: Curvature


class Loss(ABC):
    name: ClassVar[str]
    #: K.
    outputs: int = 1
    #: If no score moves by more than this, the first-order change of μ leaves it a possible mean.
    room: ClassVar[float] = 1.0
    #: Its Bregman divergence is at most this multiple of Pearson's χ².
    chi_share: ClassVar[float] = 1.0
    is_quadratic: ClassVar[bool] = False
    #: Whether each row's term depends on that row alone, so that workers can sum their own rows.
    is_sum_over_rows: ClassVar[bool] = True
    #: Whether a fold that `lacks` something is passed over, rather than refused.
    skips_folds: ClassVar[bool] = False
    #: What rows lack, if free columns can set them apart so that there is no minimum.
    separation: ClassVar[str] = "a class never occurs"

    @abstractmethod
    def check(self, y: Vector, top: int) -> None:
        """Refuse finite targets that it cannot take. `top` is the first one's row."""

    @abstractmethod
    def at(self, y: Vector, scores: Matrix) -> Local: ...

    @abstractmethod
    def link(self, mean: Vector) -> Vector:
        """The scores that predict this mean, of shape (K,)."""

    @abstractmethod
    def mean(self, scores: Matrix) -> Matrix:
        """μ, for scores of shape (K, n)."""

    def usual_curvature(self, mean: Vector) -> float:
        """A bound on a row's curvature, on average over rows whose targets have this mean."""
        return 1.0

    def margins(self, y: Vector, scores: Matrix) -> Matrix:
        """How far these scores favour each row's own outcome, where its loss can fall for ever.

        It is linear in them, or else negative: the log odds against each other outcome, negated.
        """
        return -np.abs(scores)

    def encoded(self, y: Vector) -> Matrix:
        """The targets as μ would have them. Shape (K, n)."""
        return y[None]

    def lacks(self, mean: Vector) -> str | None:
        """What is wrong with rows whose targets have this weighted mean, if anything is."""
        return None


def refuse_any(bad: Mask, y: Vector, top: int, wanted: str) -> None:
    if bad.any():
        row = int(bad.argmax())
        raise DataError(
            f"{wanted}, but the target is {y[row]:g} at row {top + row} (counting from 0)."
        )
