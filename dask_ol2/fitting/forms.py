"""From the argument `loss` to a `Loss`."""

from contextlib import closing
from typing import Any

import numpy as np

from dask_ol2 import checks
from dask_ol2.cluster.runner import choose_runner
from dask_ol2.cluster.tasks import OptionalClient
from dask_ol2.data import blocks
from dask_ol2.data.inputs import TARGET, Inputs, load
from dask_ol2.errors import DataError
from dask_ol2.objective.losses.base import Loss
from dask_ol2.objective.losses.logistic import Logistic
from dask_ol2.objective.losses.multinomial import Multinomial
from dask_ol2.objective.losses.poisson import Poisson
from dask_ol2.objective.losses.squared import Squared
from dask_ol2.storage.tally import Tally

LOSSES: dict[str, type[Loss]] = {
    kind.name: kind for kind in (Squared, Logistic, Poisson, Multinomial)
}


def loss_of(name: Any, inputs: Inputs, client: OptionalClient) -> Loss:
    """The multinomial loss reads the target, to count its classes."""
    kind = LOSSES[checks.choice("loss", name, tuple(LOSSES))]
    if kind is not Multinomial:
        return kind()
    if inputs.offset is not None:
        raise ValueError("The multinomial loss takes no offset: one for all classes would cancel.")
    with closing(choose_runner(client, inputs.targets.resident, None)) as runner:
        y = blocks.checked_vector(load(inputs.targets, Tally(), runner.compute), TARGET)[:, 0]
    loss = Multinomial(int(y.max()) + 1)
    loss.check(y, 0)
    found = np.unique(y)
    if found.size < max(2, loss.outputs):
        gaps = (found != np.arange(found.size)).nonzero()[0]
        cause = f"no row of class {gaps[0]}" if found.size > 1 else "only one class"
        raise DataError(
            f"The multinomial loss needs classes of 0, 1, 2 and so on, but there is {cause}."
        )
    return loss
