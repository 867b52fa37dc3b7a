"""For bands of columns and few active features: solve on a pool of them here, and check on all."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dask_ol2.arrays import Indices, highest
from dask_ol2.cluster import blas
from dask_ol2.design.base import StreamedColumns
from dask_ol2.driver import working_set as rules
from dask_ol2.objective.likelihood.certificate import Certified, Gradient, certify
from dask_ol2.objective.likelihood.on_client import ClientOracle
from dask_ol2.objective.penalties.base import Regulariser
from dask_ol2.settings import Control
from dask_ol2.solvers.admm.monitor import Record
from dask_ol2.solvers.newton.step import MOST_STALLS, Ending, NewtonLoop


class PooledLoop:
    """A round costs a pass, and another if the pool lacks a column. It has room for `capacity`."""

    def __init__(
        self, whole: ClientOracle, columns: StreamedColumns, capacity: int, side: int
    ) -> None:
        self._whole, self._columns, self._capacity, self._side = whole, columns, capacity, side
        #: The pool's places among the penalised columns.
        self._places: Indices = np.arange(0)

    def fit(
        self,
        penalty: Regulariser,
        control: Control,
        start: Gradient,
        observe: Callable[[int, Certified], None] | None = None,
    ) -> Ending:
        whole, coordinates = self._whole, self._whole.coordinates
        point = certify(start, whole.loss, penalty, coordinates)
        history: list[Record] = []
        spent = stalls = 0
        while not (reason := rules.stop_reason(point.gap, spent, stalls >= MOST_STALLS, control)):
            if (added := self._refill(penalty, point.gradient, bool(history))) is None:
                reason = rules.OUTGROWN
                break
            entries, small = (
                coordinates.of_columns(self._places),
                coordinates.restricted(self._places),
            )
            part = ClientOracle(whole.case, self._columns.pool, small, self._side)
            tol = rules.SET_SHARE * control.tol * 0.1**stalls
            ending = NewtonLoop(part, blas.threads_for).fit(
                penalty.restricted(entries),
                replace(control, tol=tol, max_iter=control.max_iter - spent),
                part.gradient(point.gradient.x[entries], point.gradient.c),
            )
            x, spent = np.zeros(coordinates.size), spent + ending.n_iter
            x[entries] = ending.point.gradient.x
            point = certify(
                whole.gradient(x, ending.point.gradient.c), whole.loss, penalty, coordinates
            )
            stalls = 0 if added or not history else stalls + 1
            history.append(Record(spent, point.objective, point.gap))
            if observe is not None:
                observe(spent, point)
        history[-1:] = [Record(max(spent, 1), point.objective, point.gap)]
        return Ending(point, max(spent, 1), reason, history)

    def _refill(self, penalty: Regulariser, gradient: Gradient, failed: bool) -> int | None:
        """How many columns it added. None if there is no room."""
        coordinates, places = self._whole.coordinates, self._places
        m, active = coordinates.penalised.size, int(np.count_nonzero(gradient.x))
        used = (gradient.x != 0).reshape(-1, m).any(axis=0)
        if rules.is_full(int(used.sum()), self._capacity, m):
            return None
        # Once a pool has failed, the cause may be a tie too large for any one entry to show it.
        size = gradient.x.size if failed else active + 1
        ranking = penalty.kkt_violation(gradient.pull, size).reshape(-1, m).max(axis=0)
        ranking[used] = np.inf
        outside = ranking.copy()
        outside[places] = -1.0
        if places.size and outside.max() <= 1:
            return 0
        count = max(rules.FETCHED.count(active), int(np.isinf(outside).sum()))
        added = highest(
            outside, min(count, m - places.size, self._capacity // 5 + int(np.isinf(outside).sum()))
        )
        kept = places[highest(ranking[places], self._capacity - added.size)]
        self._places = np.union1d(kept, added)
        self._columns.keep(coordinates.penalised[self._places])
        return added.size
