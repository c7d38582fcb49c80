"""The process-wide settings that a design borrows: BLAS threads and warning filters."""

import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

_FILTERS_LOCK, _CREATION_LOCK = threading.RLock(), threading.Lock()


def cores() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class _BlasLimit:
    """The first thread to come sets the limit, and the last to leave lifts it."""

    def __init__(self) -> None:
        self.controller, self.lock, self.users = ThreadpoolController(), threading.Lock(), 0

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.limit = self.controller.limit(limits=1, user_api="blas")
            self.users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limit.restore_original_limits()


_blas_limit = cache(_BlasLimit)


def single_threaded_blas() -> _BlasLimit:
    """On small matrices, BLAS threads only get in each other's way."""
    with _CREATION_LOCK:
        return _blas_limit()


@contextmanager
def caught_warnings(record: bool = False) -> Iterator[Any]:
    """``warnings.catch_warnings`` for one thread at a time; two at once would leave the filters changed."""
    with _FILTERS_LOCK, warnings.catch_warnings(record=record) as caught:  # type: ignore[call-overload]
        yield caught
