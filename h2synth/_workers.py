"""Sharing work among threads."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from h2synth._arrays import Array

# Matrix entries in one piece of work: enough to outweigh handing it over, and few enough for the cache.
PIECE_ENTRIES = 80_000
SMALLEST_PIECE = 2_000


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

    def on_stacks(self, work: Callable[..., Array], *stacks: Array) -> Array:
        """Call ``work``, which treats each row by itself, on pieces of the stacks."""
        count, size = len(stacks[0]), stacks[0].size
        pieces = max(size // PIECE_ENTRIES, min(self.helpers + 1, size // SMALLEST_PIECE))
        if min(pieces, count) <= 1:
            return work(*stacks)
        return self.joined(work, *(np.array_split(stack, min(pieces, count)) for stack in stacks))


def _next(waiting: list[Any]) -> Any:
    try:
        return waiting.pop()
    except IndexError:
        return None
