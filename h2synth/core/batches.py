"""Doing the same arithmetic for many agents at once. They share arrays for speed, never numbers."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import TypeVar

import numpy as np

from h2synth.core.arrays import Array

Item = TypeVar("Item")
Result = TypeVar("Result")
# A batch has about this many entries at most.
BATCH_ENTRIES = 200_000


def in_batches(function: Callable[..., Iterable[Result]], calls: Iterable[Sequence[Array]]) -> list[Result]:
    """Return a function's result for each of these lists of arguments.

    Calls of equal shapes are made together: each argument gets one more axis, in front, and the function
    returns one result for each place along that.
    """
    return in_groups(
        lambda group: function(*map(np.array, zip(*group))),
        calls,
        lambda arguments: tuple([argument.shape for argument in arguments]),
        lambda arguments: sum(argument.size for argument in arguments),
    )


def in_groups(
    function: Callable[[list[Item]], Iterable[Result]],
    items: Iterable[Item],
    shape: Callable[[Item], Hashable],
    entries: Callable[[Item], int],
) -> list[Result]:
    """Call a function on lists of items of equal shape, and return its results in the items' order."""
    items, groups = list(items), dict[Hashable, list[int]]()
    for place, item in enumerate(items):
        groups.setdefault(shape(item), []).append(place)
    results: dict[int, Result] = {}
    for group in groups.values():
        count = 1 + BATCH_ENTRIES // (1 + entries(items[group[0]]))
        for first in range(0, len(group), count):
            places = group[first : first + count]
            results.update(zip(places, function([items[place] for place in places]), strict=True))
    return [results[place] for place in range(len(items))]
