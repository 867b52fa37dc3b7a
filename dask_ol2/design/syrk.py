"""Adds AᵀA to a triangle in place, by BLAS.

NumPy makes a new square and mirrors it, which for a chunk is nearly a tenth of the work. SciPy's
wrapper holds the GIL, so this calls the routine that it offers to compiled code.
"""

import ctypes
import functools
from typing import Any

from scipy.linalg import cython_blas

from dask_ol2.arrays import Matrix
from dask_ol2.cluster import blas

#: With fewer columns, the new square stays in the cache and costs nothing.
LEAST_COLUMNS = 200


@functools.cache
def _dsyrk() -> Any:
    """None if its integers are not the usual ones."""
    capsule, api = cython_blas.__pyx_capi__["dsyrk"], ctypes.pythonapi
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    opener = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = name_of(capsule)
    if not signature.startswith(b"void (char *, char *, int *, int *, "):
        return None
    address = opener(("PyCapsule_GetPointer", api))(capsule, signature)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 10)(address)


def add_to_upper(total: Matrix, rows: Matrix) -> bool:
    """To the top left of `total`, which is contiguous. False if this way does not suit.

    SciPy has a BLAS of its own, whose threads would fight NumPy's, so it needs both to have one.
    """
    (n, p), (down, across) = rows.shape, rows.strides
    regular = rows.dtype == "f8" and rows.flags.aligned and across == 8 and 8 * p <= down < 2**33
    if not (p >= LEAST_COLUMNS and regular and blas.has_one_thread() and _dsyrk()):
        return False
    if not (total.flags.c_contiguous and total.dtype == "f8" and min(total.shape) >= p):
        raise ValueError("The total must be a contiguous float64 array that has room.")
    side, depth, step, wide = (
        ctypes.byref(ctypes.c_int(value)) for value in (p, n, down // 8, total.shape[1])
    )
    one = ctypes.byref(ctypes.c_double(1.0))
    # BLAS sees each array turned, so its lower triangle is our upper one.
    _dsyrk()(b"L", b"N", side, depth, one, rows.ctypes.data, step, one, total.ctypes.data, wide)
    return True


def mirror_upper(square: Matrix) -> None:
    for row in range(len(square) - 1):
        square[row + 1 :, row] = square[row, row + 1 :]
