"""The zarr store behind a URL."""

from collections.abc import AsyncIterator, Callable
from functools import cached_property, partial
from typing import Any, Self

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest
from zarr.storage import FsspecStore

from dask_ol2.storage.location import Location
from dask_ol2.storage.retries import is_refusal, retried_async
from dask_ol2.storage.stores.byte_ranges import fetch_part

#: The keys that zarr asks for in order to learn what a node is. Most of them are always absent.
_METADATA = ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata")
#: A key that no store has.
_ABSENT = "dask-ol2-absent-key"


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

    #: Whether the storage refuses a key that it lacks, as S3 does to one who may not list the
    #: bucket. None until it has refused something.
    refuses_absent_keys: bool | None = None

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

    async def fetch(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        """Fetch a key with retries, but with no handling of ignored ranges or of refusals."""
        return await retried_async(partial(super().get, key, prototype, byte_range))

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        try:
            return (await fetch_part(partial(self.fetch, key, prototype), byte_range))[0]
        except Exception as error:
            # A refusal may count as absence for metadata only: zarr would silently fill in a chunk.
            optional = self.read_only and key.rpartition("/")[2] in _METADATA
            if optional and is_refusal(error) and await self._refuses_absent(prototype):
                return None
            raise

    async def _refuses_absent(self, prototype: BufferPrototype) -> bool:
        if self.refuses_absent_keys is None:
            try:
                await self.fetch(_ABSENT, prototype)
                self.refuses_absent_keys = False
            except Exception as error:
                if not is_refusal(error):
                    raise
                self.refuses_absent_keys = True
        return self.refuses_absent_keys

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
