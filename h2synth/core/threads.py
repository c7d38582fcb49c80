"""Threads: sharing work among them, and the process-wide settings that a design borrows."""

import os
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from h2synth.core.arrays import Array

_FILTERS_LOCK, _CREATION_LOCK = threading.RLock(), threading.Lock()
# Matrix entries in one piece of work: enough to outweigh handing it over, and few enough for the cache.
PIECE_ENTRIES = 80_000
SMALLEST_PIECE = 10_000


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


class Workers:
    """The calling thread, and helpers that take pieces of work from the same queue."""

    def __init__(self, threads: int = 1) -> None:
        self.helpers = threads - 1
        self.pool = ThreadPoolExecutor(max(self.helpers, 1))

    def __enter__(self) -> "Workers":
        return self

    def __exit__(self, *_: object) -> None:
        self.pool.shutdown()

    def joined(self, work: Callable[..., Array], *columns: Sequence[Any]) -> Array:
        """Call ``work`` on each row of the columns, and join the results in order."""
        waiting, results = list(enumerate(zip(*columns)))[::-1], {}

        def drain() -> None:
            try:
                with np.errstate(all="ignore"):
                    while piece := _next(waiting):
                        results[piece[0]] = work(*piece[1])
            finally:
                waiting.clear()

        helpers = [self.pool.submit(drain) for _ in range(min(self.helpers, len(waiting) - 1))]
        drain()
        for helper in helpers:
            helper.result()
        return np.concatenate([results[place] for place in sorted(results)])

    def fill(self, out: Array, work: Callable[..., Array], *stacks: Array) -> Array:
        """Call ``work``, which treats each row by itself, on pieces of the stacks. ``out`` may be one."""
        count, size = len(out), stacks[0].size
        pieces = max(size // PIECE_ENTRIES, min(self.helpers + 1, size // SMALLEST_PIECE), 1)
        step = -(-count // pieces) or 1

        def piece(first: int) -> Array:
            rows = slice(first, first + step)
            out[rows] = work(*(stack[rows] for stack in stacks))
            return np.zeros(0)

        if count:
            self.joined(piece, range(0, count, step))
        return out


def _next(waiting: list[Any]) -> Any:
    try:
        return waiting.pop()
    except IndexError:
        return None
