"""The arguments that every kind of fit shares, checked once."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, Self

from dask_ol2 import checks
from dask_ol2.cluster.capacity import parse_limit
from dask_ol2.cluster.tasks import OptionalClient
from dask_ol2.data.inputs import Inputs
from dask_ol2.data.sources.base import Source
from dask_ol2.data.statistics import Transform
from dask_ol2.design.study import Split
from dask_ol2.driver.table import STRATEGIES
from dask_ol2.objective.form import PLAIN, Form
from dask_ol2.objective.problem import Problem, Workload
from dask_ol2.settings import TUNED, Control, Settings
from dask_ol2.storage.checkpoint import Checkpoint
from dask_ol2.storage.location import PathLike

MAX_ITER = 10_000


class Member(Protocol):
    """Opens these for the fit of one target among several. See `fitting/company.py`."""

    def problem(self, inputs: Inputs, splits: Sequence[Split]) -> Problem: ...

    def checkpoint(self, problem: Problem, purpose: Mapping[str, Any]) -> Checkpoint: ...

    def workspace(self, problem: Problem, requested: str, work: Workload) -> Any: ...


@dataclass(frozen=True, kw_only=True)
class Options:
    """Named and meant as the arguments of `solve`."""

    fit_intercept: bool = False
    standardize: bool = False
    tol: float = 1e-6
    max_iter: int = MAX_ITER
    strategy: str = "auto"
    settings: Settings | None = None
    client: OptionalClient = None
    memory_limit: int | str | None = None
    checkpoint: PathLike | None = None
    storage_options: Mapping[str, Any] | None = field(default=None, repr=False)
    progress: bool | None = None
    #: It is made from other arguments, once the data is known.
    form: Form = PLAIN
    member: Member | None = None

    def __post_init__(self) -> None:
        checks.flag("fit_intercept", self.fit_intercept)
        checks.flag("standardize", self.standardize)
        checks.number("tol", self.tol, 0, 1)
        checks.integer("max_iter", self.max_iter)
        checks.choice("strategy", self.strategy, ("auto", *STRATEGIES))
        parse_limit(self.memory_limit)
        if self.progress is not None:
            checks.flag("progress", self.progress)
        for name, kind, allowed in (
            ("settings", Settings, "a Settings"),
            ("storage_options", Mapping, "a dict"),
            ("checkpoint", str | os.PathLike, "a path, a URL"),
        ):
            value = getattr(self, name)
            if value is not None and not isinstance(value, kind):
                raise TypeError(f"{name} must be {allowed} or None, got {type(value).__name__}.")

    @classmethod
    def among(cls, estimator: object) -> Self:
        """From its attributes, which have the same names."""
        names = (name for name in cls.__dataclass_fields__ if name not in ("form", "member"))
        return cls(**{name: getattr(estimator, name) for name in names})

    def of_form(self, form: Form) -> Self:
        is_plain = form.loss.is_quadratic and not form.free.size
        if not is_plain and self.settings and self.settings.stopping != "gap":
            raise ValueError(
                "Stopping on the residuals serves only least squares with no unpenalized columns."
            )
        twin = object.__new__(type(self))  # `replace` would check all the rest again
        vars(twin).update(vars(self), form=form)
        return twin

    def transform(self, matrix: Source) -> Transform:
        single = matrix.dtype.kind == "f" and matrix.dtype.itemsize < 8
        is_centred = bool(self.fit_intercept) or not self.form.loss.has_intercept
        return Transform(is_centred, bool(self.standardize), single, self.form.factors)

    @property
    def control(self) -> Control:
        return Control(self.settings or TUNED, float(self.tol), int(self.max_iter))
