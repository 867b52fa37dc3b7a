"""Keeps arrays aligned on their way between processes.

Dask receives a message into one buffer, and leaves its arrays wherever they fall in it. NumPy does
not give an unaligned array to BLAS, so its products are far slower, and round differently.
"""

import pickle
import threading
from typing import Any

import numpy as np
from dask.sizeof import sizeof
from distributed.protocol.pickle import dumps

from dask_ol2.arrays import Array

#: Bytes of alignment: enough for every dtype, and what the allocator gives to a copy.
ALIGNMENT = 16


def _aligned(buffer: Array) -> Array:
    return buffer.copy() if buffer.ctypes.data % ALIGNMENT else buffer


def _arrived(pickled: bytes, *buffers: Array) -> "Packed":
    packed = Packed(None)
    packed._sealed = pickled, buffers
    return packed


class Packed:
    """A task's argument or result. It is unpickled when it is used, so never by the scheduler."""

    def __init__(self, value: Any) -> None:
        self._value, self._lock = value, threading.Lock()
        self._sealed: tuple[bytes, Any] | None = None

    def open(self) -> Any:
        with self._lock:
            if self._sealed is not None:
                pickled, buffers = self._sealed
                self._value = pickle.loads(pickled, buffers=map(_aligned, buffers))
                self._sealed = None
        return self._value

    def __reduce__(self) -> tuple[Any, ...]:
        if (sealed := self._sealed) is None:
            found: list[pickle.PickleBuffer] = []
            pickled = dumps(self._value, buffer_callback=found.append)
            sealed = pickled, [np.frombuffer(buffer.raw(), np.uint8) for buffer in found]
        return _arrived, (sealed[0], *sealed[1])

    def __sizeof__(self) -> int:
        """Dask decides by this what to move, and what to spill."""
        if (sealed := self._sealed) is None:
            return int(sizeof(self._value))
        return len(sealed[0]) + sum(buffer.nbytes for buffer in sealed[1])


def unpacked(value: Any) -> Any:
    return value.open() if isinstance(value, Packed) else value
