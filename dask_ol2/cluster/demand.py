"""Asks an adaptive cluster for workers, before a fit has any task to show it.

A fit plans from the workers that it finds, but `cluster.adapt()` and the Kubernetes autoscaler
start workers only for waiting tasks. So tasks that no worker can take stand in for the fit's.
"""

import math
import uuid

import dask
from dask.utils import parse_timedelta
from distributed import Client, Future

#: A resource that no worker has, so a task that needs it waits for ever. Since it is never timed,
#: Dask keeps its default estimate of the task's duration.
RESOURCE = "ol2-never"


def _tasks_for_a_thread() -> float:
    """How many waiting tasks make Dask ask for one more thread."""
    target = parse_timedelta(dask.config.get("distributed.adaptive.target-duration"))
    guess = parse_timedelta(dask.config.get("distributed.scheduler.unknown-task-duration"))
    return max(1.0, target / guess) if guess else 1.0


class Demand:
    def __init__(self, client: Client) -> None:
        self._client = client
        self._futures: list[Future] = []

    def raise_to(self, workers: int, threads: int) -> None:
        """Submit just enough placeholder tasks for Dask to want `workers` of `threads` each."""
        wanted = math.floor((workers - 1) * threads * _tasks_for_a_thread()) + 1
        if (count := wanted - len(self._futures)) > 0:
            name = f"ol2_demand-{uuid.uuid4().hex}"
            keys = [(name, k) for k in range(count)]
            self._futures += self._client.map(int, range(count), key=keys, resources={RESOURCE: 1})

    def withdraw(self) -> None:
        futures, self._futures = self._futures, []
        for future in futures:
            future.release()
