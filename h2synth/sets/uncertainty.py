"""The interface of uncertainty sets, and the sets that its operators make."""

import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NoReturn

import attrs
import numpy as np
from attrs.setters import NO_OP

from h2synth.core.arrays import Array, Shape, as_matrix
from h2synth.core.errors import InputError, require_type
from h2synth.core.extensible import Extensible, is_ours
from h2synth.core.linalg import norm2
from h2synth.sets.multiplier import Cone, Multiplier, SumMultiplier
from h2synth.sets.search import entry_directions, intersect_flats, minimax, reach

TOLERANCE = 1e-9
# Stands in for a width of zero in a gauge, which then stays finite and proportional to the excess.
NO_WIDTH = 1e-60
# Below this ratio of its eigenvalues, a multiplier's Q leaves some direction unbounded.
SINGULAR = 1e-14


class Samples(dict[str, Array]):
    """Each signal's values at the recorded ``steps``, which are consecutive within an episode."""

    def __init__(self, values: Mapping[str, Array], steps: Array) -> None:
        super().__init__(values)
        ends = [0, *(1 + np.flatnonzero(np.diff(steps) != 1)).tolist(), len(steps)]
        self.episodes = tuple(map(slice, ends, ends[1:]))


class UncertaintySet(Extensible, ABC):
    """A convex set of matrices X, which is bounded unless it is part of an intersection.

    As a noise set, X is the recorded disturbance, (channel, sample). As a prior, X is the unknown
    block Delta. ``a & b`` is the intersection of two sets.

    A subclass writes ``_gauge`` and ``_multiplier``. It overrides ``_center`` if it does not
    surround zero, and ``_directions`` if it is flat. A noise set that depends on the recording
    writes ``_given`` alone, or beside those. Test it with :func:`check_uncertainty_set`.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A set that hands over to another, once it has seen the data, needs neither of these.
        for hook in ("_gauge", "_multiplier") if "_given" in vars(cls) else ():
            if getattr(cls, hook) is getattr(UncertaintySet, hook):
                setattr(cls, hook, UncertaintySet._needs_data)

    @abstractmethod
    def _gauge(self, X: Array) -> Any:
        """Return by what factor the set must grow about its centre to hold X: at most 1 inside.

        Where that is the largest of several smooth terms, return the terms as an array.
        """

    @abstractmethod
    def _multiplier(self) -> Multiplier:
        """Return the multiplier that describes the set in an LMI."""

    def _needs_data(self, *_: Any) -> NoReturn:
        raise InputError(
            f"{self} depends on the recorded signals, so it can only bound the noise of a recording."
        )

    def _given(self, samples: Mapping[str, Array], inputs: Sequence[str]) -> "UncertaintySet":
        """Return the noise set for one recording.

        ``samples`` has the value of each of the subsystem's signals at the start of each step, so that its
        entry k goes with column k of X. Its attribute ``episodes`` has a slice of those columns for each
        unbroken run of steps. ``inputs`` names the subsystem's own inputs.
        """
        return self

    def _center(self, shape: Shape) -> Array:
        """Return a point deep inside the set."""
        return np.zeros(shape)

    def _directions(self, shape: Shape) -> Array | None:
        """Return a stack of matrices that span a flat set from its centre; None if it is not flat."""
        return None

    def required_shape(self) -> tuple[int | None, int | None]:
        """Return the rows and columns that X must have; None where any number will do."""
        return None, None

    def largest_sample_norm(self, shape: Shape) -> float | None:
        """Return a bound on the norm of each column, if the set bounds columns one by one."""
        return None

    def largest_norm(self, shape: Shape) -> float:
        """Return a bound on the 2-norm of every member; inf if the multiplier gives none."""
        cone, columns = self.multiplier.cone(shape), shape[1]
        P = cone.matrix(cone.weights.interior)
        least, *_, most = np.repeat(np.linalg.eigvalsh(-P[:columns, :columns]), 2)
        if least <= SINGULAR * most:
            return np.inf
        center = np.linalg.solve(-P[:columns, :columns], P[:columns, columns:]).T
        return norm2(center) + np.sqrt(norm2(P[columns:, columns:] + center @ P[:columns, columns:]) / least)

    def restricted_to(self, pattern: Array) -> "UncertaintySet":
        """Return the set for a block that is zero wherever ``pattern`` is false."""
        return self

    @property
    def multiplier(self) -> Multiplier:
        """The multiplier that describes the set in an LMI."""
        multiplier = self._multiplier()
        require_type(multiplier, Multiplier, f"What {type(self).__name__}._multiplier returns")
        return multiplier

    def with_multiplier(self, multiplier: Multiplier) -> "UncertaintySet":
        """Return the same set, described by another multiplier."""
        require_type(multiplier, Multiplier, "The argument of with_multiplier")
        return Redescribed(self, multiplier)

    def scaled(self, factor: float) -> "UncertaintySet":
        """Return the set grown about its centre by a factor on the amplitude."""
        raise InputError(f"{type(self).__name__} cannot be rescaled. Give it a method scaled(factor).")

    def contains(self, X: Any) -> bool:
        """Tell whether X is in the set, to a relative 1e-9."""
        X = as_matrix(X, "X")
        require_shape(self, X.shape)
        directions = self._directions(X.shape)
        if directions is not None:
            offset = (X - self._center(X.shape)).ravel()
            span = directions.reshape(len(directions), X.size).T
            astray = offset - span @ np.linalg.lstsq(span, offset)[0]
            if np.linalg.norm(astray) > TOLERANCE * (np.linalg.norm(X) + np.linalg.norm(offset)):
                return False
        return gauge(self, X) <= 1 + TOLERANCE

    def sample(self, shape: Shape, rng: Any = None, *, edge: bool = False) -> Array:
        """Draw a member of the set, from its boundary if ``edge``. ``rng`` is a seed or a generator."""
        require_shape(self, shape)
        rng = np.random.default_rng(rng)
        center, direction = self._center(shape), self.random_direction(shape, rng)
        return (
            center + distance_to_edge(self, center, direction) * (1.0 if edge else rng.random()) * direction
        )

    def random_direction(self, shape: Shape, rng: np.random.Generator) -> Array:
        """Mix the kinds of direction that lead to the corners of the usual sets."""
        directions = self._directions(shape)
        kind = rng.integers(4)
        draw = rng.normal(size=shape if directions is None else len(directions))
        draw = np.sign(draw) if kind == 0 else draw
        if directions is not None:
            return np.tensordot(draw, directions, 1)
        if kind == 1:
            return draw / np.linalg.norm(draw, axis=0)
        return np.outer(draw[:, 0], rng.normal(size=shape[1]) ** 3) if kind == 2 else draw

    def __and__(self, other: "UncertaintySet") -> "UncertaintySet":
        return Intersection([self, other])

    def __str__(self) -> str:
        return type(self).__name__


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class OwnMultiplier(Multiplier):
    """The multiplier that a built-in set derives for itself."""

    build: Callable[[Shape], Cone]

    def _cone(self, shape: Shape) -> Cone:
        return self.build(shape)


class BuiltInSet(UncertaintySet):
    """A set that writes its cone beside its gauge."""

    @abstractmethod
    def _cone(self, shape: Shape) -> Cone: ...

    def _multiplier(self) -> Multiplier:
        return OwnMultiplier(self._cone)


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class Redescribed(UncertaintySet):
    """A set with its multiplier replaced."""

    base: UncertaintySet
    replacement: Multiplier

    def _multiplier(self) -> Multiplier:
        return self.replacement

    def _gauge(self, X: Array) -> Any:
        return self.base._gauge(X)

    def _given(self, samples: Mapping[str, Array], inputs: Sequence[str]) -> UncertaintySet:
        base = given_data(self.base, samples, inputs)
        return self if base is self.base else Redescribed(base, self.replacement)

    def _center(self, shape: Shape) -> Array:
        return self.base._center(shape)

    def _directions(self, shape: Shape) -> Array | None:
        return self.base._directions(shape)

    def required_shape(self) -> tuple[int | None, int | None]:
        return self.base.required_shape()

    def largest_sample_norm(self, shape: Shape) -> float | None:
        return self.base.largest_sample_norm(shape)

    def largest_norm(self, shape: Shape) -> float:
        return self.base.largest_norm(shape)

    def restricted_to(self, pattern: Array) -> UncertaintySet:
        # The replacement describes the set as it was given.
        return self

    def random_direction(self, shape: Shape, rng: np.random.Generator) -> Array:
        return self.base.random_direction(shape, rng)

    def __str__(self) -> str:
        return str(self.base)


def _parts(value: Any) -> tuple[UncertaintySet, ...]:
    parts = tuple(value) if isinstance(value, list | tuple) else ()
    if not parts or not all(isinstance(part, UncertaintySet) for part in parts):
        raise InputError("An Intersection needs a non-empty list of uncertainty sets.")
    return parts


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class Intersection(UncertaintySet):
    """The matrices that lie in all of ``parts``; also written ``a & b``. The multipliers add."""

    parts: tuple[UncertaintySet, ...] = attrs.field(converter=_parts)

    def __attrs_post_init__(self) -> None:
        rows, columns = self.required_shape()
        if depends_on_data(self):
            return
        # Built-in sets that take any size and have nothing in common at one size have nothing at any.
        if (rows and columns) or is_built_in(self.parts):
            square = any(
                part._directions((1, 1)) is not None for part in self.parts if not any(part.required_shape())
            )
            shape = (rows or (square and columns) or 1, columns or (square and rows) or 1)
            for part in self.parts:
                require_shape(part, shape)
            self._center(shape)

    def required_shape(self) -> tuple[int | None, int | None]:
        rows, columns = zip(*(part.required_shape() for part in self.parts))
        return max(filter(None, rows), default=None), max(filter(None, columns), default=None)

    def _gauge(self, X: Array) -> Array:
        return np.concatenate([gauge_terms(part, X) for part in self.parts])

    def _multiplier(self) -> Multiplier:
        return SumMultiplier([part.multiplier for part in self.parts])

    def _flat(self, shape: Shape) -> tuple[Array, Array | None]:
        flat = intersect_flats([(part._center(shape), part._directions(shape)) for part in self.parts])
        if flat is None:
            raise self._empty()
        return flat

    def _empty(self) -> InputError:
        return InputError(f"The intersection of {self} is empty. Widen one of the bounds.")

    def _directions(self, shape: Shape) -> Array | None:
        return self._flat(shape)[1]

    def _center(self, shape: Shape) -> Array:
        point, directions = self._flat(shape)
        if gauge(self, point) <= 0.5:
            return point
        if directions is None and point.size > 200:
            # Too large to search entry by entry: look between the parts' centres.
            directions = np.array([part._center(shape) - point for part in self.parts])
        else:
            directions = entry_directions(np.ones(shape, bool)) if directions is None else directions
            directions = directions * self.largest_norm(shape)
        steps = minimax(
            lambda x: self._gauge(point + np.tensordot(x, directions, 1)), len(directions), enough=0.5
        )
        center = point + np.tensordot(steps, directions, 1)
        if gauge(self, center) > 1 + 1e-7:
            raise self._empty()
        return center

    def largest_sample_norm(self, shape: Shape) -> float | None:
        radii = [part.largest_sample_norm(shape) for part in self.parts]
        return min((radius for radius in radii if radius is not None), default=None)

    def largest_norm(self, shape: Shape) -> float:
        least = min(part.largest_norm(shape) for part in self.parts)
        return least if least < np.inf else UncertaintySet.largest_norm(self, shape)

    def _given(self, samples: Mapping[str, Array], inputs: Sequence[str]) -> UncertaintySet:
        parts = [given_data(part, samples, inputs) for part in self.parts]
        return self if all(map(operator.is_, parts, self.parts)) else Intersection(parts)

    def restricted_to(self, pattern: Array) -> "Intersection":
        return Intersection([part.restricted_to(pattern) for part in self.parts])

    def scaled(self, factor: float) -> "Intersection":
        return Intersection([part.scaled(factor) for part in self.parts])

    def __str__(self) -> str:
        return " and ".join(map(str, self.parts))


def given_data(
    uncertainty: UncertaintySet, samples: Mapping[str, Array], inputs: Sequence[str]
) -> UncertaintySet:
    given = uncertainty._given(samples, inputs)
    require_type(given, UncertaintySet, f"What {type(uncertainty).__name__}._given returns")
    return given


def depends_on_data(uncertainty: UncertaintySet) -> bool:
    if isinstance(uncertainty, Intersection):
        return any(map(depends_on_data, uncertainty.parts))
    if isinstance(uncertainty, Redescribed):
        return depends_on_data(uncertainty.base)
    return type(uncertainty)._given is not UncertaintySet._given


def require_bounded(uncertainty: UncertaintySet, shape: Shape) -> None:
    if uncertainty.largest_norm(shape) == np.inf:
        raise InputError(
            f"The multiplier of {uncertainty} does not bound the set: Q must be negative definite. "
            "Intersect it with a bounded set, as in `a & EnergyBound(...)`."
        )


def gauge_terms(uncertainty: UncertaintySet, X: Array) -> Array:
    """Return the terms of a set's gauge as a flat array."""
    return np.asarray(uncertainty._gauge(X), dtype=float).ravel()


def gauge(uncertainty: UncertaintySet, X: Array) -> float:
    """Return a set's gauge, which is at most 1 inside."""
    return float(gauge_terms(uncertainty, X).max(initial=0.0))


def distance_to_edge(uncertainty: UncertaintySet, start: Array, direction: Array) -> float:
    """Return how many times a direction can be added to a member of a set."""
    return reach(lambda t: gauge(uncertainty, start + t * direction) <= 1) if direction.any() else 0.0


def require_shape(uncertainty: UncertaintySet, shape: tuple[int, ...]) -> None:
    """Refuse a set that is made for matrices of another shape."""
    wanted = uncertainty.required_shape()
    if any(size not in (None, actual) for size, actual in zip(wanted, shape)):
        sizes = " x ".join("any" if size is None else str(size) for size in wanted)
        raise InputError(
            f"{type(uncertainty).__name__} describes {sizes} matrices, "
            f"but {shape[0]} x {shape[1]} are needed."
        )


def is_built_in(value: object) -> bool:
    """Tell whether a set or multiplier, and all that it is made of, is h2synth's own."""
    if isinstance(value, tuple):
        return all(map(is_built_in, value))
    if not isinstance(value, UncertaintySet | Multiplier):
        return True
    # A ready-made multiplier on another set is the user's claim, like one they wrote.
    if isinstance(value, Redescribed) or not is_ours(type(value)):
        return False
    return is_built_in(attrs.astuple(value, recurse=False))  # type: ignore[arg-type]
