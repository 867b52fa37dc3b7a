"""Tries a request to remote storage again, while its failure may be a passing one."""

import asyncio
import random
import time
from collections.abc import Awaitable, Callable, Mapping
from typing import Any, TypeVar

from dask_ol2.waits import STORAGE_WAIT

T = TypeVar("T")

#: Seconds before the second try, and the most between two. The pause doubles in between.
FIRST_PAUSE, LONGEST_PAUSE = 0.1, 8.0
#: Errors that another try would not cure: the storage's definite answers, and bad requests.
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
#: More such errors, from botocore. They go by name, since it need not be installed.
_FINAL_NAMES = {"NoCredentialsError", "PartialCredentialsError", "ParamValidationError"}
#: The statuses from 300 to 499 that ask for another try. So do those from 500 on, but for 501.
_PASSING_STATUSES = (307, 408, 409, 425, 429)
#: S3's codes for transient failures, which it sends with status 400.
_PASSING_CODES = ("RequestTimeout", "IncompleteBody", "BadDigest", "Throttling", "SlowDown")


def _s3_answer(error: BaseException) -> Mapping[str, Any]:
    """S3's response, if there is one. s3fs raises a plain OSError, whose cause holds it."""
    answers = (getattr(link, "response", None) for link in (error, error.__cause__))
    return next((answer for answer in answers if isinstance(answer, Mapping)), {})


def status_of(error: BaseException) -> int | None:
    """The HTTP status behind a driver's error, under whichever name the driver gives it."""
    for name in "status", "status_code", "code":  # aiohttp warns of the last, but has the first
        if isinstance(status := getattr(error, name, None), int):
            return status
    status = _s3_answer(error).get("ResponseMetadata", {}).get("HTTPStatusCode")
    return status if isinstance(status, int) else None


def is_refusal(error: BaseException) -> bool:
    return isinstance(error, PermissionError) or status_of(error) in (401, 403)


def _is_final(error: Exception) -> bool:
    if str(_s3_answer(error).get("Error", {}).get("Code")).startswith(_PASSING_CODES):
        return False
    if isinstance(error, _FINAL) or type(error).__name__ in _FINAL_NAMES:
        return True
    status = status_of(error) or 0
    return status == 501 or (300 <= status < 500 and status not in _PASSING_STATUSES)


class _Patience:
    def __init__(self) -> None:
        self._start, self._pause = time.monotonic(), FIRST_PAUSE

    def pause_after(self, error: Exception) -> float:
        """Seconds until the next try. Raises the error if there is to be none."""
        if _is_final(error):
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
