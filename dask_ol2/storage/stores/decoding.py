"""Where xarray keeps a zarr array's CF attributes, which differs between zarr's formats."""

import base64
import struct
from contextlib import suppress
from typing import Any

import zarr

from dask_ol2.storage.cf_decoding import Decoding, decoding_of
from dask_ol2.storage.stores.nodes import describe

#: One of these, in lower case, is on every format 2 array that xarray or netCDF writes.
_DIMENSIONS = {"_array_dimensions", "_nczarr_array"}
_PACKING = {"scale_factor", "add_offset"}


def zarr_decoding(array: "zarr.Array[Any]") -> Decoding | None:
    attributes: dict[str, Any] = dict(array.attrs)
    if array.metadata.zarr_format == 2 and _fill_value_is_missing(array):
        attributes["_FillValue"] = array.fill_value
    elif isinstance(text := attributes.get("_FillValue"), str):
        with suppress(ValueError, struct.error):  # then it is a plain number, or an error
            (attributes["_FillValue"],) = struct.unpack("<d", base64.b64decode(text, validate=True))
    if attributes.keys().isdisjoint({*_PACKING, "_FillValue", "missing_value", "_Unsigned"}):
        return None
    return decoding_of(attributes, array.dtype, describe(array))


def _fill_value_is_missing(array: "zarr.Array[Any]") -> bool:
    """Whether the fill value marks missing data, as it does for xarray and netCDF.

    In other stores it only stands for chunks that were never written, and is most often 0.
    """
    if array.fill_value is None:
        return False
    names = {name.lower() for name in array.attrs}
    return bool(names & _DIMENSIONS or (names & _PACKING and array.fill_value != 0))
