"""Tries a request to remote storage again, while its failure may be a passing one."""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable
from typing import TypeVar

from dask_ol2.waits import STORAGE_WAIT

T = TypeVar("T")

#: Seconds before the second try, and the most between two. The pause doubles in between.
FIRST_PAUSE, LONGEST_PAUSE = 0.1, 8.0
#: The storage's considered answers, and mistakes in the request.
_FINAL = (
    FileNotFoundError,
    FileExistsError,
    PermissionError,
    IsADirectoryError,
    NotADirectoryError,
    ImportError,
    MemoryError,
    NotImplementedError,
    TypeError,
    ValueError,
)
#: botocore's, by name, since it need not be installed.
_FINAL_NAMES = {"NoCredentialsError", "PartialCredentialsError", "ParamValidationError"}
_REFUSALS = (400, 401, 403, 405)


class _Patience:
    def __init__(self) -> None:
        self._start, self._pause = time.monotonic(), FIRST_PAUSE

    def pause_after(self, error: Exception) -> float:
        """Seconds until the next try. Raises the error if there is to be none."""
        final = isinstance(error, _FINAL) or type(error).__name__ in _FINAL_NAMES
        if final or getattr(error, "status", None) in _REFUSALS:
            raise error
        left = self._start + STORAGE_WAIT.seconds() - time.monotonic()
        if left <= 0:
            raise error
        pause, self._pause = self._pause, min(2 * self._pause, LONGEST_PAUSE)
        # Workers that were throttled together should not come back together.
        return min(left, pause * random.SystemRandom().uniform(0.5, 1))


def retried(request: Callable[[], T]) -> T:
    patience = _Patience()
    while True:
        try:
            return request()
        except Exception as error:
            time.sleep(patience.pause_after(error))


async def retried_async(request: Callable[[], Awaitable[T]]) -> T:
    patience = _Patience()
    while True:
        try:
            return await request()
        except Exception as error:
            await asyncio.sleep(patience.pause_after(error))
