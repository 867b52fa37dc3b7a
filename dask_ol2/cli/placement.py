"""Where a command's work runs: here, on a cluster that it starts and stops, or on a scheduler."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import click

from dask_ol2.cli import signals
from dask_ol2.cli.console import counted
from dask_ol2.cluster.tasks import OptionalClient
from dask_ol2.storage.location import Location, redact

#: A matrix of up to this size is fitted in memory, in less time than a cluster takes to start.
SMALL_BYTES = 128 * 2**20
#: But not where it would take more than this share of the machine's memory.
SMALL_SHARE = 1 / 16
#: Dask pauses a worker at this share of its memory limit.
PAUSE_SHARE = 0.8


class Site(NamedTuple):
    #: None for this process.
    client: OptionalClient
    description: str


@dataclass(frozen=True)
class Placement:
    scheduler: str | None
    workers: int | None
    memory_limit: int | None

    def __post_init__(self) -> None:
        if self.scheduler is not None and self.workers is not None:
            raise click.UsageError("--workers starts a local cluster, so not with --scheduler.")
        if self.scheduler is not None and not self.scheduler.strip():
            raise click.UsageError("--scheduler is empty. Give an address such as tcp://host:8786.")
        if self.scheduler is None and self.is_chosen:
            self._check_local_workers()

    def _check_local_workers(self) -> None:
        from dask_ol2.cluster.capacity import BASELINE, format_bytes, machine_memory

        least, most = BASELINE / PAUSE_SHARE, max(1, machine_memory() // BASELINE)
        if self.memory_limit is not None and self.memory_limit < least:
            raise click.UsageError(
                f"--memory-limit must be at least {format_bytes(least)}, for a worker to start, "
                f"got {format_bytes(self.memory_limit)}."
            )
        if self.workers is not None and self.workers > most:
            raise click.UsageError(f"This machine has the memory for --workers {most:,} at most.")

    @property
    def is_chosen(self) -> bool:
        return any(vars(self).values())

    @contextmanager
    def site(self, stay_here: bool) -> Iterator[Site]:
        """`stay_here` says whether this process will do, if no flag says otherwise."""
        if stay_here and not self.is_chosen:
            yield Site(None, "in this process")
            return
        from dask_ol2.cluster.local import connected, local_client

        if self.scheduler:
            with connected(self.scheduler) as client:
                yield Site(client, f"on {redact(self.scheduler, {})}")
            return
        with ExitStack() as stack:
            with signals.sheltering():
                client = stack.enter_context(local_client(self.workers, self.memory_limit))
            yield Site(client, f"on {counted(len(client.nthreads()), 'local worker')}")


class Sites:
    """Opens a placement's site when it is first wanted, and keeps it until the block ends."""

    def __init__(self, placement: Placement, stack: ExitStack) -> None:
        self._placement, self._stack = placement, stack
        self._site: Site | None = None

    @property
    def is_open(self) -> bool:
        return self._site is not None

    def open(self, stay_here: bool = False) -> Site:
        self._site = self._site or self._stack.enter_context(self._placement.site(stay_here))
        return self._site

    def for_converting(self, scratch: str | None) -> Callable[[], OptionalClient] | None:
        """Those that a flag asks for, unless they may not see this machine's temporary folder."""
        is_shared = self._placement.scheduler is None or scratch is not None
        return (lambda: self.open().client) if self._placement.is_chosen and is_shared else None


def take_placement(given: dict[str, Any]) -> Placement:
    """Take the values of the `cluster` flags out of `given`."""
    return Placement(*(given.pop(name, None) for name in ("scheduler", "workers", "memory_limit")))


def is_small(stored: Any) -> bool:
    from dask_ol2.cluster.capacity import machine_memory
    from dask_ol2.data.inputs import as_source

    source = as_source(stored)
    size = 8 * source.size if source.packed else source.nbytes
    return size <= min(SMALL_BYTES, SMALL_SHARE * machine_memory())


def is_copy(stored: Any, data: str, storage_options: dict[str, Any] | None) -> bool:
    """Whether a matrix is in a temporary copy of `data`, and not in `data` itself."""
    from dask_ol2.storage.stores import location_of

    found = location_of(stored) if hasattr(stored, "store") else None
    if found is None:
        return False  # in a zip file, or in place beside its covariates
    return not Location.of(data, storage_options).holds(found)


def tiers_in_memory(stored: Any, name: str) -> Any:
    """As `in_memory`, but several datasets stay apart, as a checkpoint knows them."""
    from dask_ol2.data.inputs import as_source
    from dask_ol2.data.sources.piled import PiledSource

    if not isinstance(stored, PiledSource):
        return in_memory(stored, name, 2)
    return stored.with_tiers([as_source(in_memory(tier, name, 2)) for tier in stored.tiers])


def in_memory(stored: Any, name: str, ndim: int) -> Any:
    """A stored matrix or vector, read whole. Sparse stays sparse, and None stays None."""
    from dask_ol2.data.inputs import as_source
    from dask_ol2.data.sources.base import whole
    from dask_ol2.storage.tally import Tally

    if stored is None:
        return None
    source, tally = as_source(stored, name, ndim), Tally()
    (block,) = source.readers([whole(source)])[0].blocks([whole(source)], tally)
    source.check_unchanged()
    tally.warn_of_absent_chunks()
    block = block.astype(source.dtype) if source.packed else block
    return block if ndim == 2 else block[:, 0]
