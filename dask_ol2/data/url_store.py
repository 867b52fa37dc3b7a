"""The zarr store behind a URL."""

from collections.abc import AsyncIterator, Callable
from functools import cached_property, partial
from typing import Any, Self

from zarr.storage import FsspecStore

from dask_ol2.data.location import Location
from dask_ol2.data.retries import retried_async


def _connect(location: Location) -> FsspecStore:
    location.filesystem()  # names a missing driver
    options = {"use_listings_cache": False, **location.options}
    if location.url.startswith(("s3://", "s3a://")):
        # Otherwise s3fs asks for each chunk's size before it fetches it: twice the latency.
        options.setdefault("max_concurrency", 1)
    return FsspecStore.from_url(location.url, storage_options=options)


async def _listed(listing: Callable[[], AsyncIterator[str]]) -> AsyncIterator[str]:
    async def whole() -> list[str]:
        return [name async for name in listing()]

    for name in await retried_async(whole):
        yield name


class UrlStore(FsspecStore):
    """Retries its requests, prints no secret, and travels without its driver.

    A driver that a worker lacks is then missed at the first read, with an error that says so.
    """

    def __init__(self, location: Location, read_only: bool) -> None:
        opened = _connect(location)
        super().__init__(opened.fs, read_only, opened.path)
        self.location = location

    @cached_property
    def fs(self) -> Any:
        return _connect(self.location).fs

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "fs"}

    def __repr__(self) -> str:
        return str(self.location)

    def with_read_only(self, read_only: bool = False) -> Self:
        return type(self)(self.location, read_only)

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        return await retried_async(partial(super().get, key, prototype, byte_range))

    async def set(self, key: str, value: Any, byte_range: Any = None) -> None:
        await retried_async(partial(super().set, key, value, byte_range))

    async def exists(self, key: str) -> bool:
        return await retried_async(partial(super().exists, key))

    async def delete(self, key: str) -> None:
        await retried_async(partial(super().delete, key))

    def list_dir(self, prefix: str) -> AsyncIterator[str]:
        return _listed(partial(super().list_dir, prefix))

    def list_prefix(self, prefix: str) -> AsyncIterator[str]:
        return _listed(partial(super().list_prefix, prefix))
