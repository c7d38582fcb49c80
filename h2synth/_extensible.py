"""Letting users subclass frozen classes as they would any Python class.

The built-in classes are frozen attrs classes. A user's subclass may have its own ``__init__`` and attributes,
set before or after ``super().__init__``. Once it is built, the inherited fields are frozen again.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import attrs

from h2synth.errors import InputError

Value = TypeVar("Value")
# Keys of an instance's dictionary: the names that its subclass has set, and whether its __init__ is running.
OWN, BUILDING = "_own_attribute_names", "_is_being_built"


class Extensible:
    """The base of the classes that users subclass."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "__init__" in vars(cls) and "__attrs_attrs__" not in vars(cls) and attrs.has(cls):
            cls.__init__ = _completed(vars(cls)["__init__"])  # type: ignore[method-assign]

    @classmethod
    def __attrs_init_subclass__(cls) -> None:
        if cls.__module__.startswith("h2synth."):
            cls.__setattr__ = _set_attribute  # type: ignore[method-assign, assignment]
            # Those that attrs writes would lose a subclass's attributes.
            cls.__getstate__, cls.__setstate__ = _state, _restore  # type: ignore[method-assign, assignment, attr-defined]


def is_being_built(value: object) -> bool:
    """Tell whether a subclass's __init__ has yet to finish, so that its attributes may be missing."""
    return BUILDING in vars(value)


def own_attributes(value: object) -> dict[str, Any]:
    """Return what a user's subclass has added to a built-in class."""
    memory = getattr(value, "__dict__", {})
    return {name: memory[name] for name in memory.get(OWN, ()) if name in memory}


def replace(value: Value, **changes: Any) -> Value:
    """Return a copy with other fields, as ``attrs.evolve`` does, whatever arguments a subclass's
    __init__ takes.
    """
    copy = object.__new__(type(value))
    if own := own_attributes(value):
        vars(copy).update(own, **{OWN: tuple(own)})
    _initialize(copy, _fields(value) | changes)
    return copy


def _fields(value: Any) -> dict[str, Any]:
    declared = [field for field in attrs.fields(type(value)) if field.init]
    return {field.alias: getattr(value, field.name) for field in declared if hasattr(value, field.name)}


def _initialize(value: Any, fields: dict[str, Any]) -> None:
    kind: Any = next(kind for kind in type(value).__mro__ if "__attrs_attrs__" in vars(kind))
    vars(kind).get("__attrs_init__", kind.__init__)(value, **fields)


def _completed(initialize: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(initialize)
    def wrapper(self: Any, *arguments: Any, **options: Any) -> None:
        if is_being_built(self):
            return initialize(self, *arguments, **options)
        vars(self)[BUILDING] = True
        initialize(self, *arguments, **options)
        fields, own = _fields(self), own_attributes(self)
        missing = [
            f.alias for f in attrs.fields(type(self)) if f.default is attrs.NOTHING and f.alias not in fields
        ]
        if missing:
            raise InputError(
                f"{type(self).__name__}.__init__ must pass {', '.join(missing)} to super().__init__."
            )
        # Whatever was worked out meanwhile may be stale. The fields are validated once more, as they now
        # stand.
        memory = vars(self)
        for name in [
            name for name in memory if isinstance(getattr(type(self), name, None), functools.cached_property)
        ]:
            del memory[name]
        del memory[BUILDING]
        memory.update(own)
        _initialize(self, fields)

    return wrapper


def _set_attribute(self: Any, name: str, value: Any) -> None:
    is_field = name in attrs.fields_dict(type(self))
    if type(self).__module__.startswith("h2synth.") or (
        is_field and hasattr(self, name) and not is_being_built(self)
    ):
        raise attrs.exceptions.FrozenInstanceError
    if not is_field:
        vars(self)[OWN] = tuple(dict.fromkeys([*vars(self).get(OWN, ()), name]))
    object.__setattr__(self, name, value)


def _state(self: Any) -> dict[str, Any]:
    return vars(self) | {field.name: getattr(self, field.name) for field in attrs.fields(type(self))}


def _restore(self: Any, state: dict[str, Any]) -> None:
    for name, value in state.items():
        object.__setattr__(self, name, value)
