"""The store through which every chunk is read."""

from functools import partial

from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, Store
from zarr.storage import FsspecStore, ObjectStore

from dask_ol2.storage.retries import retried_async
from dask_ol2.storage.stores.byte_ranges import cut, fetch_part
from dask_ol2.storage.stores.url_store import UrlStore
from dask_ol2.storage.stores.views import ReadOnlyStore, innermost

#: Shards that are kept from a server that ignores ranges. More saves fetching one again when
#: several are read at once, and takes their size in memory.
SHARDS_KEPT = 2


class WatchedStore(ReadOnlyStore):
    """Retries failed requests, and notes absent keys, which zarr would fill in silently."""

    def __init__(self, store: Store) -> None:
        super().__init__(store)
        self.absent: list[str] = []
        #: The errors that remote storage raised, to tell them from those of the codecs.
        self.failures: list[Exception] = []
        self._inner = innermost(store)
        self._shards: dict[str, Buffer] = {}

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if key in self._shards:
            return cut(self._shards[key], byte_range)
        try:
            value, whole = await fetch_part(partial(self._fetch, key, prototype), byte_range)
        except Exception as error:
            if isinstance(self._inner, FsspecStore | ObjectStore):
                self.failures.append(error)
            raise
        if value is None:
            self.absent.append(key)
        if whole is not None:
            self._shards = dict([*self._shards.items(), (key, whole)][-SHARDS_KEPT:])
        return value

    async def _fetch(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None
    ) -> Buffer | None:
        if isinstance(self._store, UrlStore):
            return await self._store.fetch(key, prototype, byte_range)
        request = partial(self._store.get, key, prototype, byte_range)
        # Our own store retries its requests, and so does obstore.
        retries = isinstance(self._inner, FsspecStore) and not isinstance(self._inner, UrlStore)
        return await (retried_async(request) if retries else request())
