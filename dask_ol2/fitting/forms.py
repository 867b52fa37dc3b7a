"""From the argument `loss` to a `Loss`."""

from collections.abc import Mapping
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np

from dask_ol2 import checks
from dask_ol2.cluster.runner import choose_runner, computed
from dask_ol2.cluster.tasks import OptionalClient
from dask_ol2.data import blocks
from dask_ol2.data.inputs import MATRIX, OFFSET, TARGET, WEIGHTS, Inputs, as_inputs, load, paired
from dask_ol2.data.survival import Survival
from dask_ol2.errors import DataError
from dask_ol2.fitting.options import Options
from dask_ol2.objective.losses.base import Loss
from dask_ol2.objective.losses.cox import Cox
from dask_ol2.objective.losses.logistic import Logistic
from dask_ol2.objective.losses.multinomial import Multinomial
from dask_ol2.objective.losses.poisson import Poisson
from dask_ol2.objective.losses.risk_sets import RiskSets
from dask_ol2.objective.losses.squared import Squared
from dask_ol2.storage.tally import Tally

LOSSES: dict[str, type[Loss]] = {
    kind.name: kind for kind in (Squared, Logistic, Poisson, Multinomial, Cox)
}


def survival_of(y: Any, storage: Mapping[str, Any] | None, client: OptionalClient) -> Survival:
    return Survival.of(y, storage, client, partial(computed, client))


def inputs_and_loss(
    name: Any, A: Any, b: Any, sample_weight: Any, offset: Any, options: Options
) -> tuple[Inputs, Loss]:
    """The Cox loss keeps the times, and leaves the events as the target."""
    kind, client = LOSSES[checks.choice("loss", name, tuple(LOSSES))], options.client
    if kind is not Cox:
        inputs = as_inputs(A, b, sample_weight, options.storage_options, client, offset)
        return inputs, _loss_of(kind, inputs, client)
    if options.fit_intercept:
        raise ValueError(
            "The Cox loss has no intercept: one would cancel. Leave fit_intercept out."
        )
    given = {MATRIX: A, TARGET: b, WEIGHTS: sample_weight, OFFSET: offset}
    (A, b, sample_weight, offset), passes = paired(given, client)
    times, events, *_ = survival_of(b, options.storage_options, client)
    inputs = as_inputs(A, events, sample_weight, options.storage_options, client, offset)
    inputs.matrix.passes_spent += passes
    return inputs, Cox(RiskSets.of(times, None))


def _loss_of(kind: type[Loss], inputs: Inputs, client: OptionalClient) -> Loss:
    """The multinomial loss reads the target, to count its classes."""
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
