"""What surrounds each task on a worker."""

import time
from dataclasses import dataclass
from typing import Any

from distributed import Reschedule, get_worker

from dask_ol2 import progress
from dask_ol2._version import __version__
from dask_ol2.cluster.allocator import keeping_memory
from dask_ol2.cluster.packing import Packed, unpacked
from dask_ol2.errors import ClusterError

TOPIC = "dask-ol2-progress"
#: Seconds between two reports from one task.
REPORT_INTERVAL = 0.5


class _Relay(progress.Listener):
    """Sends progress to the client, and ends a task that the client has cancelled."""

    def __init__(self, audience: str | None) -> None:
        self._worker, self._audience = get_worker(), audience
        self._key = self._worker.get_current_task()
        self._count, self._fits, self._sent = 0, 0, time.monotonic()
        self._fields: dict[str, Any] = {}

    def finished(self, fits: int) -> None:
        self._fits += fits
        self.note({})

    def advance(self, count: int) -> None:
        self._count += count
        self.note({})

    def note(self, fields: dict[str, Any]) -> None:
        # Dask cannot interrupt a running task, so the task has to notice.
        task = self._worker.state.tasks.get(self._key)
        if task is None or task.state == "cancelled":
            raise Reschedule
        self._fields.update(fields)
        if time.monotonic() > self._sent + REPORT_INTERVAL:
            self.send()

    def send(self) -> None:
        if self._audience and (self._count or self._fits or self._fields):
            self._worker.log_event(TOPIC, [self._audience, self._count, self._fits, self._fields])
        self._count, self._fits, self._fields, self._sent = 0, 0, {}, time.monotonic()


@dataclass(frozen=True)
class TaskWrapper:
    #: The client's version, for workers that joined after the cluster was checked.
    version: str
    #: The id of the fit to which progress is reported, or None for no reports.
    audience: str | None

    def __call__(self, function: Any, *args: Any) -> Packed:
        if self.version != __version__:
            raise ClusterError(
                f"The worker {get_worker().address} has dask-ol2 {__version__}, but the client "
                f"has {self.version}. Install the same version everywhere."
            )
        relay = _Relay(self.audience)
        try:
            with progress.listening(relay), keeping_memory():
                result = unpacked(function)(*map(unpacked, args))
        except Exception as error:
            # Dask sends the hidden context too. It may hold a secret, and if it cannot be pickled
            # the client gets a bare Exception.
            if error.__suppress_context__:
                error.__context__ = None
            raise
        relay.send()
        return Packed(result)
