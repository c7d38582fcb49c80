"""Helpers for immutable values."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

Key = TypeVar("Key")
Value = TypeVar("Value")


class FrozenMapping(Mapping[Key, Value]):
    """A read-only copy of a mapping that, unlike MappingProxyType, can be pickled."""

    def __init__(self, items: Any = ()) -> None:
        self._items: dict[Key, Value] = dict(items)

    def __getitem__(self, key: Key) -> Value:
        return self._items[key]

    def __iter__(self) -> Iterator[Key]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)


def remembered(function: Callable[[Key], Value]) -> Callable[[Key], Value]:
    """Compute a function of a frozen object once, and keep the answer with that object."""

    @functools.wraps(function)
    def wrapper(owner: Key) -> Value:
        memory, key = vars(owner), f"_{function.__name__}"
        if key not in memory:
            memory[key] = function(owner)
        return memory[key]  # type: ignore[no-any-return]

    return wrapper


def as_tuple(items: Iterable[Any]) -> tuple[Any, ...]:
    """A converter for attrs; type checkers misread the bare ``tuple`` there."""
    return tuple(items)
