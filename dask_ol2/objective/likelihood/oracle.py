"""What a Newton step needs of the data."""

import sys
from abc import ABC, abstractmethod
from typing import NamedTuple

from dask_ol2.arrays import Indices, Matrix, Vector
from dask_ol2.design.free_space import FreeSpace
from dask_ol2.objective.likelihood.certificate import Gradient
from dask_ol2.objective.likelihood.coordinates import Coordinates
from dask_ol2.objective.likelihood.models import Model
from dask_ol2.objective.losses.base import Loss

#: A first fit may be of one row in so many, which must leave this many rows.
LEAST_THINNING, MOST_THINNING, LEAST_SAMPLE = 6, 30, 2000
#: The first model of a fit may be this rough.
FIRST_SLACK = 0.7


def thinning_of(rows: int, entries: int) -> int:
    return min(MOST_THINNING, rows // max(LEAST_SAMPLE, 10 * entries))


class ModelRequest(NamedTuple):
    """Asks for a quadratic model of the loss on these entries of x."""

    entries: Indices
    #: The relative error that its curvature may have. At zero, it is summed on all the rows.
    slack: float
    #: Whether its square is needed, even where a solver would do better with products.
    needs_square: bool = False


class Oracle(ABC):
    """The loss on one fold and target, wherever its rows are."""

    loss: Loss
    coordinates: Coordinates
    #: How messages refer to its rows.
    name: str
    #: The most entries that a model can have.
    capacity = sys.maxsize
    #: Whether a model costs a pass, unless it was requested with the gradient.
    models_lag = False

    @property
    @abstractmethod
    def whole_space(self) -> FreeSpace:
        """All the directions of c. It may be known only once a gradient is."""

    @property
    def space(self) -> FreeSpace:
        """Those that a separation leaves."""
        return self.whole_space

    @abstractmethod
    def gradient(self, x: Vector, c: Matrix, request: ModelRequest | None = None) -> Gradient: ...

    @abstractmethod
    def model(self, gradient: Gradient, request: ModelRequest) -> Model: ...

    @abstractmethod
    def gram_without(self, recession: Matrix) -> Matrix:
        """ZᵀHZ at even odds, without the outcomes that this move of c would rule out."""

    def first_request(self) -> ModelRequest | None:
        """For a rough model on all the entries, if there is room: what a fit from zero may need."""
        entries = self.coordinates.usable
        return ModelRequest(entries, FIRST_SLACK) if 0 < entries.size <= self.capacity else None

    def sampled(self) -> "Oracle | None":
        """One for a part of the rows, whose fit is a cheap and good start."""
        return None

    def has_square(self, gradient: Gradient) -> bool:
        """Whether the curvature that was requested came with this gradient."""
        return False
