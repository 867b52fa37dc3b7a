"""What kind of model is fitted: its loss, and the columns that the penalty leaves alone."""

from dataclasses import dataclass, field

import numpy as np

from dask_ol2.arrays import Indices, Mask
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

    def penalised(self, columns: int) -> Mask:
        """Which entries of x the penalty sees."""
        mask = np.ones(columns, dtype=bool)
        mask[self.free] = False
        return np.tile(mask, self.loss.outputs)

    def size(self, columns: int) -> int:
        """The number of penalised coefficients."""
        return self.loss.outputs * (columns - self.free.size)

    def identity(self) -> dict[str, str]:
        """For a checkpoint: only what differs from the plain form, which is all that 0.1 knew."""
        facts = {
            "loss": "" if self.loss.is_quadratic else self.loss.identity,
            "unpenalized": " ".join(map(str, self.free.tolist())),
            "positive": "True" * self.positive,
        }
        return {name: text for name, text in facts.items() if text}


PLAIN = Form()
