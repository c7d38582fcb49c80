"""Doing the same arithmetic for many agents at once. They share arrays for speed, never numbers."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from h2synth.core.arrays import Array

# A batch's arguments have about this many entries at most.
BATCH_ENTRIES = 200_000


def in_batches(
    function: Callable[..., Sequence[Array]], calls: Iterable[Sequence[Array]]
) -> list[tuple[Array, ...]]:
    """Return a function's results for each of these lists of arguments.

    Calls of equal shapes are made together, so each argument and result has one more axis, in front.
    """
    calls, groups = list(calls), dict[tuple[tuple[int, ...], ...], list[int]]()
    for place, arguments in enumerate(calls):
        groups.setdefault(tuple(argument.shape for argument in arguments), []).append(place)
    results: dict[int, tuple[Array, ...]] = {}
    for group in groups.values():
        count = 1 + BATCH_ENTRIES // (1 + sum(argument.size for argument in calls[group[0]]))
        for first in range(0, len(group), count):
            places = group[first : first + count]
            stacks = map(np.array, zip(*(calls[place] for place in places)))
            results.update(zip(places, zip(*function(*stacks))))
    return [results[place] for place in range(len(calls))]
