import numpy as np
import pytest
import zarr
from zarr.codecs import BytesCodec, Crc32cCodec, TransposeCodec

from dask_ol2 import DataError, DataWarning, OrderedRidge
from dask_ol2.storage.stores import CheckedArray
from dask_ol2.storage.tally import Tally

VALUES = np.random.default_rng(0).integers(-99, 99, (23, 11))
BARE = {"compressors": None}
LAYOUTS = {
    "plain": (BARE, True),
    "summed": ({"compressors": Crc32cCodec()}, True),
    "dotted keys": ({**BARE, "chunk_key_encoding": {"name": "v2", "separator": "."}}, True),
    "bytes": ({**BARE, "dtype": "i1"}, True),
    "format 2": ({**BARE, "zarr_format": 2}, True),
    "format 2 by columns": ({**BARE, "zarr_format": 2, "order": "F", "dtype": "f4"}, True),
    "format 2, big-endian": ({**BARE, "zarr_format": 2, "dtype": ">f8"}, False),
    "big-endian": ({**BARE, "serializer": BytesCodec(endian="big")}, False),
    "transposed": ({**BARE, "filters": [TransposeCodec(order=(1, 0))]}, False),
    "sharded": ({**BARE, "shards": (10, 8)}, False),
    "compressed": ({}, False),
}


def stored(path, **layout):
    array = zarr.create_array(path, shape=VALUES.shape, chunks=(5, 4), **{"dtype": "f8", **layout})
    array[:] = VALUES
    return zarr.open_array(path, mode="r")


@pytest.mark.parametrize("name", LAYOUTS)
def test_any_selection_is_what_was_written(tmp_path, name):
    layout, is_raw = LAYOUTS[name]
    checked = CheckedArray(stored(tmp_path, **layout), Tally())
    assert checked.is_raw == is_raw
    for rows in slice(0, 5), slice(6, 9), slice(20, 23), slice(3, 12):
        for columns in slice(0, 4), slice(5, 7), slice(8, 11), slice(0, 11):
            assert np.array_equal(checked[rows, columns], VALUES[rows, columns])


def test_a_fit_takes_an_absent_chunk_for_zeros_and_refuses_a_short_one(tmp_path):
    array, y, holed = stored(tmp_path, **BARE), np.arange(23.0), VALUES.copy()
    chunk, holed[5:10, 4:8] = tmp_path / "c/1/1", 0
    chunk.unlink()
    with pytest.warns(DataWarning):
        found = OrderedRidge(tol=1e-12).fit(array, y).coef_
    assert np.allclose(found, OrderedRidge(tol=1e-12).fit(holed, y).coef_)
    chunk.write_bytes(bytes(152))
    with pytest.raises(DataError, match="corrupt"):
        OrderedRidge().fit(array, y)
