"""Several bounds that hold at once."""

from typing import Any

import attrs
import numpy as np

from h2synth._arrays import Array, Shape
from h2synth.errors import InputError
from h2synth.multipliers.interface import Multiplier, SumMultiplier
from h2synth.uncertainty.interface import UncertaintySet, gauge, gauge_terms, is_built_in, require_shape
from h2synth.uncertainty.search import entry_directions, intersect_flats, minimax


def _parts(value: Any) -> tuple[UncertaintySet, ...]:
    parts = tuple(value) if isinstance(value, list | tuple) else ()
    if not parts or not all(isinstance(part, UncertaintySet) for part in parts):
        raise InputError("An Intersection needs a non-empty list of uncertainty sets.")
    return parts


@attrs.frozen(eq=False)
class Intersection(UncertaintySet):
    """The matrices that lie in all of ``parts``; also written ``a & b``. The multipliers add."""

    parts: tuple[UncertaintySet, ...] = attrs.field(converter=_parts)

    def __attrs_post_init__(self) -> None:
        rows, columns = self._shape()
        # Built-in sets that take any size and have nothing in common at one size have nothing at any.
        if (rows and columns) or is_built_in(self.parts):
            square = any(
                part._directions((1, 1)) is not None for part in self.parts if not any(part._shape())
            )
            shape = (rows or (square and columns) or 1, columns or (square and rows) or 1)
            for part in self.parts:
                require_shape(part, shape)
            self._center(shape)

    def _shape(self) -> tuple[int | None, int | None]:
        rows, columns = zip(*(part._shape() for part in self.parts))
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
            directions = directions * self._radius(shape)
        steps = minimax(
            lambda x: self._gauge(point + np.tensordot(x, directions, 1)), len(directions), enough=0.5
        )
        center = point + np.tensordot(steps, directions, 1)
        if gauge(self, center) > 1 + 1e-7:
            raise self._empty()
        return center

    def _sample_radius(self, shape: Shape) -> float | None:
        radii = [part._sample_radius(shape) for part in self.parts]
        return min((radius for radius in radii if radius is not None), default=None)

    def _radius(self, shape: Shape) -> float:
        return min(part._radius(shape) for part in self.parts)

    def _restricted(self, pattern: Array) -> "Intersection":
        return Intersection([part._restricted(pattern) for part in self.parts])

    def scaled(self, factor: float) -> "Intersection":
        return Intersection([part.scaled(factor) for part in self.parts])

    def __str__(self) -> str:
        return " and ".join(map(str, self.parts))
