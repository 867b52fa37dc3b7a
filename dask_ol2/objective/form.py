"""What kind of model is fitted: its loss, and the columns that the penalty leaves alone."""

from dataclasses import dataclass, field
from hashlib import sha256

import numpy as np

from dask_ol2.arrays import Indices, Mask, Vector
from dask_ol2.objective.losses.base import Loss
from dask_ol2.objective.losses.squared import Squared


@dataclass(frozen=True)
class Form:
    loss: Loss = field(default_factory=Squared)
    #: In order.
    free: Indices = field(default_factory=lambda: np.arange(0))
    #: Whether the penalised coefficients are held at or above zero. The penalty sees to that.
    positive: bool = False
    #: Of the free columns, for messages. Empty if they have none.
    names: tuple[str, ...] = ()
    #: Each column's penalty factor, if any has one. It is 1 for a free column.
    factors: Vector | None = None

    def penalised(self, columns: int) -> Mask:
        """Which entries of x the penalty sees."""
        mask = np.ones(columns, dtype=bool)
        mask[self.free] = False
        return np.tile(mask, self.loss.outputs)

    def size(self, columns: int) -> int:
        """The number of penalised coefficients."""
        return self.loss.outputs * (columns - self.free.size)

    def ranks(self, columns: int) -> int:
        """How many of those can differ from zero, as one with an infinite factor cannot."""
        left_out = 0 if self.factors is None else int(np.isinf(self.factors).sum())
        return self.size(columns) - self.loss.outputs * left_out

    def padded(self, weights: Vector) -> Vector:
        """From a weight for each of the `ranks` to one for each penalised coefficient."""
        if self.factors is None:
            return weights
        return np.pad(weights, (0, self.size(self.factors.size) - weights.size), "edge")

    def identity(self) -> dict[str, str]:
        """For a checkpoint: only what differs from the plain form, which is all that 0.1 knew."""
        factors = self.factors
        facts = {
            "loss": "" if self.loss.is_quadratic else self.loss.identity,
            "unpenalized": " ".join(map(str, self.free.tolist())),
            "positive": "True" * self.positive,
            "the penalty factors": "" if factors is None else sha256(factors.tobytes()).hexdigest(),
        }
        return {name: text for name, text in facts.items() if text}


PLAIN = Form()
