"""Letting users subclass frozen classes as they would any Python class.

The built-in classes are attrs classes. A user's subclass may have its own ``__init__`` and attributes,
set before or after ``super().__init__``. Once it is built, the inherited fields are frozen again.
"""

import functools
from collections.abc import Callable
from inspect import ismemberdescriptor
from typing import Any, TypeVar

import attrs

from h2synth.core.errors import InputError
from h2synth.core.immutable import REMEMBERED

Value = TypeVar("Value")
# This key is in an instance's dictionary while its subclass's __init__ is running.
BUILDING = "_is_being_built"


class Extensible:
    """The base of the classes that users subclass. Their fields are frozen here, and not by attrs."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" in vars(cls) and "__attrs_attrs__" not in vars(cls) and attrs.has(cls):
            cls.__init__ = _validating(vars(cls)["__init__"])  # type: ignore[method-assign]

    def __setattr__(self, name: str, value: Any) -> None:
        is_field = name in _fields(type(self))
        if (name in vars(self) and not is_being_built(self)) if is_field else is_ours(type(self)):
            raise attrs.exceptions.FrozenInstanceError
        super().__setattr__(name, value)


def is_ours(kind: type) -> bool:
    """The baselines count as a user's classes, so that they show what those can do."""
    return kind.__module__.startswith("h2synth.") and not kind.__module__.startswith("h2synth.baselines.")


def is_being_built(value: object) -> bool:
    """Tell whether a subclass's __init__ has yet to finish, so that its attributes may be missing."""
    return BUILDING in vars(value)


def own_attributes(value: object) -> dict[str, Any]:
    """Return what a user's subclass has added to a built-in class."""
    kind = type(value)
    return {
        name: item
        for name, item in vars(value).items()
        if name not in (*_fields(kind), BUILDING, REMEMBERED)
        and not isinstance(getattr(kind, name, None), functools.cached_property)
    }


def replace(value: Value, **changes: Any) -> Value:
    """Return a copy with other fields, whatever arguments a subclass's __init__ takes."""
    copy = object.__new__(type(value))
    _build(copy, value, changes)
    return copy


_fields: Callable[[Any], dict[str, Any]] = functools.cache(
    lambda kind: attrs.fields_dict(kind) if attrs.has(kind) else {}
)


def _build(target: Any, source: Any, changes: dict[str, Any]) -> None:
    """Validate the source's fields into the target, which forgets whatever it has worked out so far."""
    declared = [field for field in _fields(type(source)).values() if field.init]
    # A user's attrs subclass keeps its fields in slots. Any other attribute of the class is no value.
    present = [
        f
        for f in declared
        if f.name in vars(source) or ismemberdescriptor(getattr(type(source), f.name, None))
    ]
    given = {f.alias: getattr(source, f.name) for f in present} | changes
    if missing := [f.alias for f in declared if f.default is attrs.NOTHING and f.alias not in given]:
        raise InputError(
            f"{type(source).__name__}.__init__ must pass {', '.join(missing)} to super().__init__."
        )
    object.__setattr__(target, "__dict__", own_attributes(source))
    kind: Any = next(kind for kind in type(source).__mro__ if "__attrs_attrs__" in vars(kind))
    vars(kind).get("__attrs_init__", kind.__init__)(target, **given)


def _validating(initialize: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(initialize)
    def wrapper(self: Any, *arguments: Any, **options: Any) -> None:
        is_outermost, vars(self)[BUILDING] = not is_being_built(self), True
        initialize(self, *arguments, **options)
        if is_outermost:
            _build(self, self, {})

    return wrapper
