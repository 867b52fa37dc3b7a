"""NumPy's .npy files. Nothing is ever unpickled."""

import io
from collections.abc import Iterator
from tokenize import TokenError
from typing import Any

import numpy as np
from numpy.lib import format as npy_format

from dask_ol2.arrays import Block
from dask_ol2.data.sources.base import BLOCK_BYTES
from dask_ol2.datasets.spool import turned
from dask_ol2.formats.tables.matrix import Matrix
from dask_ol2.formats.tables.table import Batch, Counted, Format, Input, Table


def _header(source: Input) -> tuple[tuple[int, ...], bool, Any, int]:
    head = io.BytesIO(source.head)
    try:
        old = npy_format.read_magic(head) == (1, 0)
        parse = npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0
        shape, fortran, dtype = parse(head)
        return tuple(map(int, shape)), fortran, dtype, head.tell()  # NumPy lets True pass for 1
    except (ValueError, SyntaxError, TokenError) as error:
        raise source.error(f"it is truncated, or is not a .npy file ({error}).") from None


def _stored_bands(
    source: Input, shape: tuple[int, int], dtype: np.dtype[Any], skip: int
) -> Iterator[Block]:
    size = shape[1] * dtype.itemsize
    step = max(1, BLOCK_BYTES // size)
    with source.reading() as read:
        read(skip)
        for top in range(0, shape[0], step):
            wanted, data = min(step, shape[0] - top) * size, bytearray()
            while len(data) < wanted:  # in parts, as the header may promise what is not there
                if not (part := read(min(BLOCK_BYTES, wanted - len(data)))):
                    raise source.error(
                        f"it is truncated: it has {top * size + len(data):,} of the "
                        f"{shape[0] * size:,} bytes that its shape needs."
                    )
                data += part
            band = np.frombuffer(data, dtype).reshape(-1, shape[1])
            yield band.astype(dtype.newbyteorder("="), copy=False)
        if read(1):
            raise source.error("more data follows its array. Save one array to a file.")


def read(source: Input) -> Table:
    shape, fortran, dtype, skip = _header(source)
    is_target = source.options.features == () and len(shape) == 1
    if dtype.hasobject:
        raise source.error("it holds pickled objects, which can run code. Save numbers or strings.")
    if dtype.kind not in ("biufU" if is_target else "biuf") or not dtype.itemsize:
        raise source.error(f"it must hold real numbers, but has dtype {dtype}.")
    if len(shape) != 2 and not is_target:
        raise source.error(f"it must be two-dimensional (rows × features), but has shape {shape}.")
    if min(shape) < 1:
        raise source.error(f"it is empty: its shape is {shape}.")
    if is_target:
        bands = _stored_bands(source, (shape[0], 1), dtype, skip)
        values = (b[:, 0].astype(object) if dtype.kind == "U" else b[:, 0] for b in bands)
        return Table((Batch(np.empty((len(v), 0)), Counted(0), v) for v in values), None)
    stored = (shape[1], shape[0]) if fortran else (shape[0], shape[1])
    across = fortran != source.options.transpose

    def rows() -> Iterator[Block]:
        bands = _stored_bands(source, stored, dtype, skip)
        return turned(bands, dtype.newbyteorder("="), source.scratch) if across else bands

    return Matrix(stored[::-1] if across else stored, rows).table(source)


FORMAT = Format(
    "a .npy file", ("transpose",), lambda source: source.head.startswith(b"\x93NUMPY"), read
)
