"""Convex hulls of samples or of whole matrices."""

from functools import cached_property
from typing import Any

import attrs
import numpy as np
from attrs.setters import NO_OP

from h2synth.core import limits
from h2synth.core.arrays import Array, Shape, as_array, checked
from h2synth.core.errors import InputError
from h2synth.core.linalg import nonzero, norm2, symmetric_basis
from h2synth.sets.multiplier import Cone, Constraint, Entries, Weights, make_cone
from h2synth.sets.quadratic import column_entries
from h2synth.sets.uncertainty import BuiltInSet

# Up to this size, every entry of a matrix hull's multiplier is a weight.
FULL_MULTIPLIER_SIZE = 12
# The number of facets explodes with the dimension; beyond this one, a linear program gives the gauge.
FACET_DIMENSIONS = 6


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class ConvexHull(BuiltInSet):
    """The convex hull of some vertices.

    Parameters
    ----------
    vertices : array
        With shape (count, n_d), every sample lies in the hull of these vectors. With shape
        (count, rows, columns), the whole matrix lies in the hull of these matrices.

    Notes
    -----
    ``[X I] P [X I]'`` is concave in X, so it is enough that it holds at each vertex.
    """

    vertices: Any = checked(as_array, "vertices")

    def __attrs_post_init__(self) -> None:
        if self.vertices.ndim not in (2, 3) or self.vertices.size == 0:
            raise InputError("vertices must be a non-empty list of vectors (per sample) or of matrices.")
        remedy = "Bound each sample by itself, or use a box."
        limits.require_at_most("The number of vertices", len(self.vertices), limits.HULL_VERTICES, remedy)

    @property
    def _samplewise(self) -> bool:
        return bool(self.vertices.ndim == 2)

    @cached_property
    def _middle(self) -> Array:
        return np.atleast_3d(self.vertices).mean(axis=0)

    @cached_property
    def _offsets(self) -> Array:
        return np.atleast_3d(self.vertices) - self._middle

    @cached_property
    def _axes(self) -> tuple[Array, Array]:
        """Coordinates of the vertices in their own span, and the directions of those coordinates."""
        left, values, right = np.linalg.svd(
            self._offsets.reshape(len(self.vertices), -1), full_matrices=False
        )
        kept = values > 1e-12 * np.abs(self.vertices).max()
        return left[:, kept], values[kept, None] * right[kept]

    @cached_property
    def _facets(self) -> Array:
        from scipy.spatial import ConvexHull as Qhull

        points = self._axes[0]
        if points.shape[1] < 2:
            return 1 / np.array([points.max(axis=0), points.min(axis=0)])
        equations = Qhull(points).equations
        return equations[:, :-1] / -equations[:, -1:]

    def required_shape(self) -> tuple[int | None, int | None]:
        return len(self._middle), None if self._samplewise else self._middle.shape[1]

    def _center(self, shape: Shape) -> Array:
        return np.broadcast_to(self._middle, shape)

    def _directions(self, shape: Shape) -> Array | None:
        return None if self._samplewise else self._axes[1].reshape(-1, *shape)

    def random_direction(self, shape: Shape, rng: np.random.Generator) -> Array:
        mix = rng.dirichlet(np.full(len(self.vertices), 0.1), shape[1] if self._samplewise else None)
        return (mix @ self._offsets[..., 0]).T if self._samplewise else np.tensordot(mix, self._offsets, 1)

    def _gauge(self, X: Array) -> Array:
        points, axes = self._axes
        offsets = X - self._middle if self._samplewise else (X - self._middle).reshape(-1, 1)
        coordinates = axes @ offsets / np.sum(axes**2, axis=1)[:, None]
        astray = np.linalg.norm(offsets - axes.T @ coordinates, axis=0) / (
            1e-9 * nonzero(np.abs(self.vertices).max())
        )
        astray = astray if len(axes) < len(offsets) else np.zeros(0)
        if len(axes) <= FACET_DIMENSIONS:
            return np.concatenate([(self._facets @ coordinates).ravel(), astray])
        from scipy.optimize import linprog

        return np.append(
            [linprog(np.ones(len(points)), A_eq=points.T, b_eq=c).fun for c in coordinates.T], astray
        )

    def _cone(self, shape: Shape) -> Cone:
        small = sum(shape) <= FULL_MULTIPLIER_SIZE and not self._samplewise
        return self._full_cone(shape) if small else self._diagonal_cone(shape)

    @cached_property
    def _spread(self) -> Array:
        """A matrix strictly above (V - c)(V - c)' at every vertex."""
        widths = np.linalg.norm(self._offsets, axis=2).max(axis=0)
        return np.diag(1.1 * len(widths) * np.maximum(widths, 1e-6 * nonzero(widths.max())) ** 2)

    def _diagonal_cone(self, shape: Shape) -> Cone:
        """One weight p_k per column and a free R, with R >= (V - c) diag(p) (V - c)' at each vertex."""
        rows, columns = shape
        free = symmetric_basis(rows)
        index = np.arange(columns + len(free))
        r = columns + np.arange(rows)
        entries = [column_entries(index[:columns], columns)]
        entries.append((index[columns:, None, None], r[:, None], r, free))
        constraints = []
        for offset in self._offsets:
            squares = np.broadcast_to(np.einsum("ik,jk->kij", offset, offset), (columns, rows, rows))
            constraints.append(Constraint(index, np.concatenate([-squares, free])))
        spread = self._spread * (columns if self._samplewise else 1)
        interior = np.concatenate([np.ones(columns), spread[np.triu_indices(rows)]])
        return make_cone(
            sum(shape),
            Entries.join(entries),
            Weights(index < columns, tuple(constraints), interior),
            center=self._center(shape),
        )

    def _full_cone(self, shape: Shape) -> Cone:
        """Any P with Q <= 0 that holds at each vertex, with its entries taken about the centre."""
        rows, columns = shape
        free = symmetric_basis(rows + columns)
        outers = [np.hstack([offset, np.eye(rows)]) for offset in self._offsets]
        stacks = [-free[:, :columns, :columns], *(outer @ free @ outer.T for outer in outers)]
        interior = -np.eye(rows + columns)
        interior[columns:, columns:] = self._spread
        index, every = np.arange(len(free)), np.arange(rows + columns)
        constraints = tuple(Constraint(index, stack) for stack in stacks)
        weights = Weights(index < 0, constraints, interior[np.triu_indices(rows + columns)])
        entries = Entries.join([(index[:, None, None], every[:, None], every, free)])
        return make_cone(rows + columns, entries, weights, center=self._middle)

    def largest_sample_norm(self, shape: Shape) -> float | None:
        return float(np.linalg.norm(self.vertices, axis=1).max())

    def largest_norm(self, shape: Shape) -> float:
        largest = max(map(norm2, np.atleast_3d(self.vertices)))
        return largest * float(np.sqrt(shape[1])) if self._samplewise else largest

    def scaled(self, factor: float) -> "ConvexHull":
        return ConvexHull((self._middle + factor * self._offsets).reshape(self.vertices.shape))

    def __str__(self) -> str:
        return f"vertices reaching {max(map(norm2, self._offsets)):.6g} from their mean"
