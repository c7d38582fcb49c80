"""Priors that know the structure of the unknown block."""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
from attrs.setters import NO_OP

from h2synth.core.arrays import Array, Shape, as_array, as_count, as_matrix, as_number, checked
from h2synth.core.errors import InputError
from h2synth.core.linalg import norm2, spans, symmetric_basis
from h2synth.sets.multiplier import Cone, Constraint, Entries, Weights, add_cones, congruent, make_cone
from h2synth.sets.quadratic import column_entries
from h2synth.sets.samplewise import Between
from h2synth.sets.search import entry_directions
from h2synth.sets.uncertainty import BuiltInSet, UncertaintySet, gauge_terms, require_shape


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class IntervalBound(Between):
    """lower <= X <= upper, entry by entry. Each bound is a matrix, or one number for all entries."""

    lower: Any = checked(as_array, "lower")
    upper: Any = checked(as_array, "upper")

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        as_matrix(self.upper - self.lower, "lower and upper")

    def _width(self, shape: Shape) -> Array:
        return np.broadcast_to((self.upper - self.lower) / 2, shape)

    def required_shape(self) -> tuple[int | None, int | None]:
        return self.lower.shape or self.upper.shape or (None, None)

    def _center(self, shape: Shape) -> Array:
        return np.broadcast_to((self.upper + self.lower) / 2, shape)

    def _directions(self, shape: Shape) -> Array:
        return entry_directions(self._width(shape) > 0) * self._width(shape)

    def _gauge(self, X: Array) -> Array:
        width = self._width(X.shape)
        return np.abs(X - self._center(X.shape)) / np.where(width > 0, width, np.inf)

    def _cone(self, shape: Shape) -> Cone:
        """One weight q per column and one weight l per entry, with diag(l) >= q 1 1' down each column."""
        center, width, count = self._center(shape), self._width(shape), shape[1]
        # The slack covers the rounding of the centre.
        squares = width**2 + 1e-14 * center**2
        entries, constraints, interior = [column_entries(np.arange(count), count)], [], [1.0] * count
        for column in range(shape[1]):
            live = np.flatnonzero(squares[:, column])
            own: Any = column
            if len(live) > 1:
                own, count = count + np.arange(len(live)), count + len(live)
                matrices = [-np.ones((len(live), len(live))), *map(np.diag, np.eye(len(live)))]
                constraints.append(Constraint(np.append(column, own), np.array(matrices)))
                interior += [1.1 * len(live)] * len(live)
            entries.append((own, shape[1] + live, shape[1] + live, squares[live, column]))
        weights = Weights(np.arange(count) < shape[1], tuple(constraints), np.array(interior))
        return make_cone(sum(shape), Entries.join(entries), weights, center=center)

    def largest_norm(self, shape: Shape) -> float:
        return norm2(self._center(shape)) + norm2(self._width(shape))

    def restricted_to(self, pattern: Array) -> "IntervalBound":
        return IntervalBound(self.lower * pattern, self.upper * pattern)

    def __str__(self) -> str:
        return f"intervals of half-width up to {np.max(self.upper - self.lower) / 2:.6g}"


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class RepeatedScalar(Between):
    """X = delta * I, for one unknown number with lower <= delta <= upper.

    Its multiplier is kron(H, Lambda) with Lambda >= 0, where [delta 1] H [delta 1]' >= 0 is the interval.
    """

    lower: float = checked(as_number, "lower", signed=True)
    upper: float = checked(as_number, "upper", signed=True)

    def _center(self, shape: Shape) -> Array:
        if shape[0] != shape[1]:
            raise InputError(f"A repeated scalar needs a square block, not {shape[0]} x {shape[1]}.")
        return (self.lower + self.upper) / 2 * np.eye(shape[0])

    def _directions(self, shape: Shape) -> Array:
        return np.eye(*shape)[None] if self.upper > self.lower else np.zeros((0, *shape))

    def _gauge(self, X: Array) -> float:
        return abs(2 * X[0, 0] - self.lower - self.upper) / (self.upper - self.lower or np.inf)

    def _cone(self, shape: Shape) -> Cone:
        middle, width = self._center(shape)[0, 0], (self.upper - self.lower) / 2
        H = np.diag([-1, width**2 + 1e-14 * middle**2])
        free = symmetric_basis(shape[0])
        interior = np.trace(free, axis1=1, axis2=2)
        cone = Cone([np.kron(H, entry) for entry in free], range(len(free)), [free], interior)
        return make_cone(cone.size, cone.entries, cone.weights, center=self._center(shape))

    def largest_norm(self, shape: Shape) -> float:
        return max(abs(self.lower), abs(self.upper))

    def __str__(self) -> str:
        return f"repeated = [{self.lower:.6g}, {self.upper:.6g}]"


def _blocks(value: Any) -> tuple[tuple[UncertaintySet, Shape], ...]:
    try:
        pairs = [(block, rows, columns) for block, (rows, columns) in value]
    except (TypeError, ValueError):
        pairs = []
    if not pairs or not all(isinstance(pair[0], UncertaintySet) for pair in pairs):
        raise InputError("blocks must be a non-empty list of (uncertainty set, (rows, columns)).")
    return tuple(
        (block, (as_count(rows, "rows"), as_count(columns, "columns"))) for block, rows, columns in pairs
    )


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class BlockDiagonal(BuiltInSet):
    """X = diag(X_1, X_2, ...), each block in a set of its own and with its own weights.

    Parameters
    ----------
    blocks : sequence of (UncertaintySet, (rows, columns))
    """

    blocks: Any = attrs.field(converter=_blocks)

    def __attrs_post_init__(self) -> None:
        for block, shape in self.blocks:
            require_shape(block, shape)
            block._center(shape)

    def _placed(self) -> Iterator[tuple[UncertaintySet, Shape, slice, slice]]:
        sets, shapes = zip(*self.blocks)
        return zip(sets, shapes, spans(shape[0] for shape in shapes), spans(shape[1] for shape in shapes))

    def required_shape(self) -> tuple[int | None, int | None]:
        return sum(shape[0] for _, shape in self.blocks), sum(shape[1] for _, shape in self.blocks)

    def _center(self, shape: Shape) -> Array:
        center = np.zeros(shape)
        for block, size, rows, columns in self._placed():
            center[rows, columns] = block._center(size)
        return center

    def _directions(self, shape: Shape) -> Array:
        stacks = []
        for block, size, rows, columns in self._placed():
            own = block._directions(size)
            own = entry_directions(np.ones(size, bool)) if own is None else own
            stacks.append(np.zeros((len(own), *shape)))
            stacks[-1][:, rows, columns] = own
        return np.concatenate(stacks)

    def _gauge(self, X: Array) -> Array:
        return np.concatenate(
            [gauge_terms(block, X[rows, columns]) for block, _, rows, columns in self._placed()]
        )

    def _cone(self, shape: Shape) -> Cone:
        cones = []
        for block, size, rows, columns in self._placed():
            cone = block.multiplier.cone(size)
            place = np.concatenate([np.arange(shape[1])[columns], shape[1] + np.arange(shape[0])[rows]])
            cones.append(congruent(cone, np.eye(sum(shape))[:, place]))
        return add_cones(cones)

    def largest_norm(self, shape: Shape) -> float:
        return max(block.largest_norm(size) for block, size in self.blocks)

    def scaled(self, factor: float) -> "BlockDiagonal":
        return BlockDiagonal([(block.scaled(factor), size) for block, size in self.blocks])

    def __str__(self) -> str:
        return f"blocks ({'; '.join(str(block) for block, _ in self.blocks)})"
