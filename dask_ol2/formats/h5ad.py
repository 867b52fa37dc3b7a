"""AnnData in HDF5. Its matrix is streamed, and only the parts that a flag names are opened."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from dask_ol2.errors import DataError, listed
from dask_ol2.formats import anndata
from dask_ol2.formats.seekable import Seekable
from dask_ol2.formats.tables.table import Batch, Format, Input, Table

_EXPORTS = {
    "row_attrs": "a loom file. In Python: anndata.io.read_loom(FILE).write_h5ad('data.h5ad')",
    "matrix": "Cell Ranger's HDF5 file. Give the folder that has matrix.mtx.gz in its place",
    "mod": "a MuData file. Save one of its modalities with write_h5ad",
}


@contextmanager
def _blaming(source: Input) -> Iterator[None]:
    try:
        yield
    except (OSError, RuntimeError, KeyError) as error:
        if hasattr(error, "location"):
            raise  # the storage failed, not the file
        raise source.error(f"it is truncated or damaged ({error}).") from None


def _refusal(source: Input, held: list[str]) -> DataError:
    if known := next((kind for member, kind in _EXPORTS.items() if member in held), None):
        return source.error(f"it is {known}.")
    return source.error(
        f"it is an HDF5 file, but not AnnData: it holds {listed(held) or 'nothing'}. In Python, "
        "pass one of its h5py datasets to write_dataset or to an estimator."
    )


def read(source: Input) -> Table:
    h5py = source.library("h5py", "an HDF5 file", "hdf5")
    with ExitStack() as stack:
        seekable = Seekable(source.location, source.scratch)
        raw = stack.enter_context(seekable.open())
        if raw.read(2) in (b"\x1f\x8b", b"BZ", b"\xfd7"):
            raise source.error("it is a compressed HDF5 file. Unpack it first.")
        with _blaming(source):
            file = stack.enter_context(h5py.File(raw, "r"))
            if not ("obs" in file and "var" in file):
                raise _refusal(source, sorted(file))
            table = anndata.described(source, file)[1].table(source)
        stack.callback(lambda: seekable)  # its copy lasts as long as it does
        opened = stack.pop_all()

    def batches() -> Iterator[Batch]:
        with opened, _blaming(source):
            yield from table.batches

    return replace(table, batches=batches())


FORMAT = Format(
    "an .h5ad file", ("transpose", "layer"), lambda source: source.head[:4] == b"\x89HDF", read
)
