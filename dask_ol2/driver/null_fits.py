"""The fit of the free columns alone, for a loss that needs Newton steps for it.

It tells whether the whole problem has a minimum, and which rows the free columns separate.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from typing import TypeAlias

import numpy as np

from dask_ol2 import progress
from dask_ol2.arrays import Matrix
from dask_ol2.design.free_columns import FreeColumns
from dask_ol2.design.free_space import FreeSpace
from dask_ol2.design.passes.lockstep import SharedCall, run_together
from dask_ol2.errors import DataError
from dask_ol2.objective.base import Objective
from dask_ol2.objective.likelihood.certificate import Gradient
from dask_ol2.objective.likelihood.notes import rows_name, warn_of_separations
from dask_ol2.objective.likelihood.oracle import Oracle
from dask_ol2.objective.likelihood.separation import Separation
from dask_ol2.objective.losses.base import Loss
from dask_ol2.solvers.jobs import Job, Outcome
from dask_ol2.solvers.newton.damping import fit_free, no_minimum

#: Makes the oracle of a fold and target, in the space that a separation leaves, if there is one.
Oracles: TypeAlias = Callable[[int, int, SharedCall, FreeSpace | None], Oracle]


class NullFits:
    """Each is made when it is first needed. So many `lanes` of them can share a pass.

    `means` has, for each fold, those of each encoded target and then of the offset.
    """

    def __init__(
        self, loss: Loss, free: FreeColumns, means: Matrix, oracles: Oracles, lanes: int = 1
    ) -> None:
        self._loss, self._free, self._oracles, self._lanes = loss, free, oracles, lanes
        self._targets = range((means.shape[1] - 1) // loss.outputs)
        self._fits: dict[tuple[int, int], Gradient] = {}
        self._separations: dict[int, Separation] = {}
        #: The folds that have no fit, and so no say in a search.
        self.void = {
            fold for fold, own in enumerate(means) if self._lacks(fold, own[: loss.outputs])
        }

    def _lacks(self, fold: int, mean: Matrix) -> bool:
        loss = self._loss
        if (cause := loss.lacks(mean)) and not (fold and loss.skips_folds):
            cure = " Use stratified folds, or fewer." if fold else ""
            raise DataError(
                f"There is {cause} in {rows_name(fold)}, so the {loss.name} loss has no fit.{cure}"
            )
        return bool(cause)

    def limited(self, fold: int) -> FreeSpace | None:
        """The directions of c that a separation leaves, if one is known."""
        return self._separations[fold].space if fold in self._separations else None

    def known(self, fold: int, target: int) -> Gradient | None:
        return self._fits.get((fold, target))

    def gradients(self, folds: range) -> dict[tuple[int, int], Gradient]:
        cases = [(f, t) for f in folds if f not in self.void for t in self._targets]

        def fit(cases: list[tuple[int, int]], shared: SharedCall) -> None:
            for case in cases:
                self._fits[case] = self._fit(*case, shared)

        if wanted := [case for case in cases if case not in self._fits]:
            lanes = min(len(wanted), self._lanes)
            run_together([partial(fit, wanted[lane::lanes]) for lane in range(lanes)])
            self._settle_separations(folds)
        return {case: self._fits[case] for case in cases if case[0] not in self.void}

    def _fit(self, fold: int, target: int, shared: SharedCall) -> Gradient:
        while True:  # each separation leaves fewer directions
            oracle = self._oracles(fold, target, shared, self.limited(fold))
            with suppress(Separation), self.noting_separation(fold):
                return fit_free(oracle, target, oracle.first_request())

    @contextmanager
    def noting_separation(self, fold: int) -> Iterator[None]:
        try:
            yield
        except Separation as found:
            self._separations[fold] = Separation(found.space, found.levels, found.others)
            self._fits.pop((fold, 0), None)
            raise

    def _settle_separations(self, folds: range) -> None:
        """Warn of the separated rows. A fold with no others is void."""
        for fold in (
            f for f in folds if not (self._loss.is_sum_over_rows or f in self._separations)
        ):
            if (null := self._fits.get((fold, 0))) and not null.totals.curvature:
                if not fold:
                    raise DataError("There is no fit: no event has another row at risk.")
                self.void.add(fold)
        found = {fold: self._separations[fold] for fold in folds if fold in self._separations}
        for fold, each in found.items():
            if not self._fits[fold, 0].totals.loss:
                if not fold:
                    raise no_minimum(rows_name(0), self._free.described(each.levels + each.others))
                self.void.add(fold)
        warn_of_separations(self._free, self._loss, found)

    def skipping_void(
        self,
        objective: Objective,
        jobs: Sequence[Job],
        solve: Callable[[Sequence[Job]], list[list[Outcome]]],
    ) -> list[list[Outcome]]:
        """`solve` the jobs of the other folds. A void one gets empty models, with no test error."""
        live = [job for job in jobs if job.fold not in self.void]
        found = iter(solve(live) if live else [])

        def skipped(job: Job) -> list[Outcome]:
            progress.finished(job.alphas.size * job.counted)
            x, c = np.zeros(job.penalty.l1.size), objective.null_c(job.fold, job.target)
            fit = Outcome(x, c, 0.0, 0.0, 1, "gap", [])
            return [fit.for_job(job, step) for step in range(job.alphas.size)]

        return [skipped(job) if job.fold in self.void else next(found) for job in jobs]
