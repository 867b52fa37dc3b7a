"""What a search needs to know of a problem that has another loss, or free columns."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from dask_ol2.arrays import Mask, Matrix, Vector
from dask_ol2.data.statistics import Scaling, Spread, Transform
from dask_ol2.design.basis import are_indicators, orthonormal
from dask_ol2.design.summary import Outset, Summary
from dask_ol2.design.triangles import CentredTriangle
from dask_ol2.objective.form import Form
from dask_ol2.objective.likelihood.certificate import Gradient
from dask_ol2.objective.likelihood.coordinates import Coordinates, FreeColumns
from dask_ol2.objective.losses.base import Loss
from dask_ol2.objective.rounding import sum_error
from dask_ol2.solvers.jobs import Job, Outcome


def free_of(form: Form, transform: Transform, spread: Spread, fold: int) -> FreeColumns:
    """The free columns, centred and scaled as on this fold's rows."""
    scaling = transform.scaling(spread, fold)
    if transform.centre:
        sizes = transform.varying(spread, fold)[form.free]
    else:
        sizes = (spread.scatter[fold] + scaling.weight * spread.mean[fold] ** 2)[form.free]
    sizes = np.where(sizes > 0, np.sqrt(sizes / scaling.weight), np.inf)
    return FreeColumns(transform.centre, form.free, scaling.centre[form.free], sizes, form.names)


def indicators_among(free: FreeColumns, spread: Spread, fold: int, rows: int) -> Mask:
    mean, scatter = spread.mean[fold, free.columns], spread.scatter[fold, free.columns]
    return are_indicators(float(spread.weight[fold]), mean, scatter, sum_error(rows))


def with_basis(
    free: FreeColumns, triangle: CentredTriangle, indicators: Mask, rows: int
) -> FreeColumns:
    root = triangle.upper[1:] if free.intercept else triangle.about(np.zeros(1 + free.size))
    root = root[:, 1:] / (free.scale * math.sqrt(triangle.weight))
    basis = orthonormal(root, free.centre / free.scale, indicators, sum_error(rows))
    return free._replace(basis=basis)


def origins_of(loss: Loss, free: FreeColumns, means: Vector) -> Matrix:
    """`means` are those of each encoded target, and then of the offset."""
    targets = means[:-1].reshape(-1, loss.outputs)
    origins = np.zeros((*targets.shape, free.size))
    if free.intercept:
        with np.errstate(
            divide="ignore", invalid="ignore"
        ):  # rows that lack a class are not fitted
            origins[:, :, 0] = np.array([loss.link(mean) for mean in targets]) - means[-1]
    return origins


def coordinates_of(
    loss: Loss, scaling: Scaling, free: FreeColumns, shift: Vector | None, means: Vector
) -> Coordinates:
    p = scaling.scale.size
    kept = np.delete(np.arange(p), free.columns)
    scale, centre = scaling.scale[kept], scaling.centre
    offsets = (centre if shift is None else centre - shift)[kept] / scale
    return Coordinates(
        outputs=loss.outputs,
        width=p,
        free=free,
        penalised=kept,
        shift=shift,
        scale=scale,
        magnitude=scaling.squares[kept] + scaling.weight * offsets**2,
        squares=scaling.squares[kept],
        weight=scaling.weight,
        origins=origins_of(loss, free, means),
    )


@dataclass(frozen=True)
class NewtonSummary(Summary):
    """A job's x carries c behind it."""

    form: Form
    coordinates: list[Coordinates]
    #: Gives the fit of each target with x = 0, on all the rows.
    empty_fits: Callable[[], list[Gradient]]

    @cached_property
    def outset(self) -> Outset:
        gradients, whole = self.empty_fits(), self.coordinates[0]
        totals = max((gradient.totals for gradient in gradients), key=lambda each: each.residuals)
        return Outset(
            np.array([gradient.pull for gradient in gradients]),
            whole.diagonal(np.arange(whole.size), totals.curvature),
            math.sqrt(totals.residuals / totals.curvature),
        )

    def target_variance(self) -> Vector:
        """For another loss, the mean deviance of the model with no penalised feature."""
        if self.form.loss.is_quadratic:
            return super().target_variance()
        return np.array([2 * fit.totals.loss for fit in self.empty_fits()]) / self.spread.weight[0]

    def model(self, fold: int, target: int, x: Vector) -> tuple[Any, Any]:
        coordinates = self.coordinates[fold]
        coefs, intercepts = coordinates.model(x)
        return (coefs, intercepts) if coordinates.outputs > 1 else (coefs[0], float(intercepts[0]))

    def with_intercept(self, job: Job, outcome: Outcome, tol: float) -> Outcome:
        """Add to the gap what the free coefficients may lose, as differences of large terms."""
        if not (job.keeps_x and outcome.objective):
            return outcome
        coefs, free = (
            self.model(job.fold, job.target, outcome.x)[0],
            self.coordinates[job.fold].free,
        )
        sizes = np.abs(self.scalings[job.fold].centre)
        sizes[free.columns] += np.where(free.scale < np.inf, free.scale, 0.0)
        terms = float((np.abs(coefs) @ sizes).max())
        # Curvature is at most 1 for a unit of weight or, for counts, their mean.
        stiffness = max(1.0, float(self.targets.mean[job.fold].max()) * self.form.loss.skips_folds)
        return self._with_error(outcome, terms, stiffness * self.spread.weight[job.fold], tol)
