"""Helpers for immutable values."""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

Name = TypeVar("Name")
Value = TypeVar("Value")
# The key of an object's dictionary under which answers are kept.
REMEMBERED = "_remembered"


class FrozenMapping(Mapping[Name, Value]):
    """A read-only copy of a mapping that, unlike MappingProxyType, can be pickled."""

    def __init__(self, items: Any = ()) -> None:
        self._items: dict[Name, Value] = dict(items)

    def __getitem__(self, key: Name) -> Value:
        return self._items[key]

    def __contains__(self, key: object) -> bool:
        return key in self._items

    def get(self, key: Name, default: Any = None) -> Any:
        return self._items.get(key, default)

    def items(self) -> Any:
        return self._items.items()

    def values(self) -> Any:
        return self._items.values()

    def __iter__(self) -> Iterator[Name]:
        return iter(self._items)

    def __len__(self) -> int:
        return len(self._items)

    def __repr__(self) -> str:
        return repr(self._items)


def remembered(function: Callable[..., Value]) -> Callable[..., Value]:
    """Compute a function of a frozen object and of any hashable arguments once, and keep the answer there."""

    @functools.wraps(function)
    def wrapper(owner: object, *arguments: Any) -> Value:
        memory, key = vars(owner).setdefault(REMEMBERED, {}), (function.__qualname__, *arguments)
        if key not in memory:
            memory[key] = function(owner, *arguments)
        return memory[key]  # type: ignore[no-any-return]

    return wrapper


def as_tuple(items: Iterable[Any]) -> tuple[Any, ...]:
    """A converter for attrs; type checkers misread the bare ``tuple`` there."""
    return tuple(items)
