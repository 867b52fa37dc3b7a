"""Chooses where tasks run."""

import sys
from contextlib import closing
from typing import Any

from dask_ol2.cluster.inline import Inline
from dask_ol2.cluster.tasks import OptionalClient, Runner


def choose_runner(client: OptionalClient, resident: bool, limit: int | None) -> Runner:
    """The given client; else here, for data in memory; else the current client; else threads."""
    if client is None and resident:
        return Inline(limit)
    if client is not None or "distributed" in sys.modules:
        from dask_ol2.cluster import remote

        client = remote.checked_client(client)
        if client is not None:
            return remote.Remote(client, limit)
    from dask_ol2.cluster.threads import Threads

    return Threads(limit)


def computed(client: OptionalClient, lazy: Any) -> Any:
    """A Dask collection, where a fit would run."""
    with closing(choose_runner(client, False, None)) as runner:
        return runner.compute(lazy)
