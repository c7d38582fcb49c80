"""Multipliers, and the cones of matrices that they stand for."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np
from attrs.setters import NO_OP
from scipy import sparse

from h2synth.core import limits
from h2synth.core.arrays import Array, Shape, as_array, as_matrix
from h2synth.core.errors import InputError, require_type
from h2synth.core.extensible import Extensible
from h2synth.core.immutable import as_tuple
from h2synth.core.linalg import bisect, is_positive_definite, nonzero

# The error of a sum of products, relative to its terms; and the largest share of a matrix that may cover it.
ARITHMETIC, MOST_WIDENING = 2 * np.finfo(float).eps, 1e-8
# Up to this size, a dense matrix is quicker to build and to use than a sparse one.
DENSE_ENTRIES = 20_000


class Entries(NamedTuple):
    """Basis matrix number ``weight`` has ``value`` at (``row``, ``column``)."""

    weight: Array
    row: Array
    column: Array
    value: Array

    @classmethod
    def join(cls, parts: Iterable[Sequence[Any]]) -> "Entries":
        """Concatenate (weight, row, column, value) tuples, broadcasting within each."""
        flat = []
        for part in parts:
            shape = np.broadcast(*part).shape
            spread = (one if getattr(one, "shape", None) == shape else np.full(shape, one) for one in part)
            flat.append([one.ravel() for one in spread])
        joined = [np.concatenate(arrays) for arrays in zip(*flat)]
        (order,) = joined[3].nonzero()
        order = order[joined[0][order].argsort(kind="stable")]
        return cls(*(array[order] for array in joined))


class Constraint(NamedTuple):
    """The sum over k of w[weights[k]] * matrices[k] is positive semidefinite."""

    weights: Array
    matrices: Array

    def at(self, w: Array) -> Array:
        return np.tensordot(w[self.weights], self.matrices, 1)


@attrs.frozen(eq=False)
class Weights:
    """The weights that a cone allows: signs, LMI constraints and one point strictly inside."""

    nonnegative: Array
    constraints: tuple[Constraint, ...]
    interior: Array

    def __len__(self) -> int:
        return len(self.interior)

    @property
    def positive(self) -> Array:
        """Which weights cannot be negative, by their sign or by a diagonal entry of a constraint."""
        positive = self.nonnegative.copy()
        for weights, matrices in self.constraints:
            diagonals = np.einsum("kii->ik", matrices)
            can_raise = (diagonals > 0) | ((diagonals < 0) & ~self.nonnegative[weights])
            positive[weights] |= (diagonals[can_raise.sum(axis=1) == 1] > 0).any(axis=0)
        return positive

    def allows(self, w: Array) -> bool:
        """Tell whether the signs hold, and the constraints strictly."""
        if w.shape != self.interior.shape or not np.isfinite(w).all() or (w[self.nonnegative] < 0).any():
            return False
        return all(is_positive_definite(constraint.at(w)) for constraint in self.constraints)

    def sample(self, rng: np.random.Generator) -> Array:
        """Draw allowed weights, close to the boundary."""
        size = np.where(self.nonnegative, self.interior, np.abs(self.interior).max())
        target = self.interior + size * rng.normal(size=len(self)) * 10 ** rng.uniform(0, 3)
        kept = rng.random(len(self)) < rng.choice([2 / len(self), 0.5, 1.0])
        target = np.where(self.nonnegative, np.abs(target) * kept, target)
        step = target - self.interior
        return self.interior + step * bisect(lambda t: self.allows(self.interior + t * step), 0.0, 1.0, 20)[0]

    def in_units(self, unit: Array) -> "Weights":
        """Describe w / unit, with each constraint scaled to a unit diagonal at the interior point."""
        constraints = []
        for constraint in self.constraints:
            scale = nonzero(np.sqrt(np.diag(constraint.at(self.interior))))
            matrices = constraint.matrices * unit[constraint.weights, None, None] / np.outer(scale, scale)
            constraints.append(Constraint(constraint.weights, matrices))
        return Weights(self.nonnegative, tuple(constraints), self.interior / unit)


@attrs.frozen(eq=False, init=False)
class Cone:
    """The matrices P = sum of w[k] * matrices[k], over all allowed weights w.

    Parameters
    ----------
    matrices : sequence of symmetric arrays, dense or SciPy sparse
        The basis.
    free : sequence of int
        The weights that may be negative. All others are at least zero.
    constraints : sequence of arrays of shape (len(matrices), s, s)
        For each array F, the sum of w[k] * F[k] must be positive semidefinite.
    interior : array, optional
        Weights that satisfy the signs and constraints strictly; all ones by default.
    """

    size: int
    entries: Entries
    weights: Weights
    # Weights of one summand share a label; summands are scaled against each other later.
    summand: Array
    # P = outer P0 outer', kept as a factor because squaring data loses half its digits.
    outer: Array | None
    # Or P is a sum of parts, each written for X less its centre and on its own run of ``size`` indices.
    # Multiplied out, a narrow set far from zero would cancel in floating point.
    centers: tuple[Array | None, ...] = (None,)

    def __init__(
        self,
        matrices: Sequence[Any],
        free: Sequence[int] = (),
        constraints: Sequence[Any] = (),
        interior: Any = None,
    ) -> None:
        basis = [
            sparse.coo_array(m if sparse.issparse(m) else as_matrix(m, "a basis matrix")) for m in matrices
        ]
        if not basis:
            raise InputError("A Cone needs at least one basis matrix.")
        size, count = basis[0].shape[0], len(basis)
        for k, matrix in enumerate(basis):
            as_array(matrix.data, f"basis matrix {k}")
            if matrix.shape != (size, size) or abs(matrix - matrix.T).max() > 1e-12 * abs(matrix).max():
                raise InputError(f"Basis matrix {k} must be symmetric and {size} x {size}.")
        stacks = [as_array(stack, "a constraint") for stack in constraints]
        if any(s.ndim != 3 or len(s) != count or not np.array_equal(s, s.swapaxes(1, 2)) for s in stacks):
            raise InputError(
                f"Each constraint must be a stack of {count} symmetric matrices, one per weight."
            )
        if not set(free) <= set(range(count)):
            raise InputError(f"free must list weights by their number, from 0 to {count - 1}.")
        weights = Weights(
            ~np.isin(np.arange(count), list(free)),
            tuple(Constraint(np.arange(count), stack) for stack in stacks),
            np.ones(count) if interior is None else as_array(interior, "interior"),
        )
        inside = weights.interior
        if inside.shape != (count,) or not weights.allows(inside) or (inside[weights.nonnegative] <= 0).any():
            raise InputError(
                f"Pass interior: {count} weights that satisfy the signs and constraints strictly."
            )
        entries = Entries.join((k, m.row, m.col, m.data.astype(float)) for k, m in enumerate(basis))
        self.__attrs_init__(size, entries, weights, np.zeros(count, int), None)  # type: ignore[attr-defined]

    def matrix(self, weights: Any) -> Array:
        """Return the dense member of the cone that has these weights."""
        return combine(self, np.eye(self.size), as_array(weights, "weights"))

    def __add__(self, other: "Cone") -> "Cone":
        return add_cones([self, other])


def make_cone(
    size: int,
    entries: Entries,
    weights: Weights | int,
    summand: Array | None = None,
    outer: Array | None = None,
    center: Array | None = None,
) -> Cone:
    """Build a cone from its entries. A number of weights means that many nonnegative ones."""
    if isinstance(weights, int):
        weights = Weights(np.ones(weights, bool), (), np.ones(weights))
    cone = Cone.__new__(Cone)
    labels = np.zeros(len(weights), int) if summand is None else summand
    centers = (center if center is not None and center.any() else None,)
    cone.__attrs_init__(size, entries, weights, labels, outer, centers)  # type: ignore[attr-defined]
    return cone


def add_cones(cones: Sequence[Cone]) -> Cone:
    """Return the cone of all sums of members."""
    size = cones[0].size
    if any(cone.size != size for cone in cones):
        raise InputError(f"Cones of different sizes cannot be added: {[cone.size for cone in cones]}.")
    if len(cones) == 1:
        return cones[0]
    factored = any(cone.outer is not None for cone in cones)
    centered = any(center is not None for cone in cones for center in cone.centers)
    entries, summands, outers = [], [], []
    constraints: list[Constraint] = []
    count = inner = label = 0
    for cone in cones:
        weight, row, column, value = cone.entries
        entries.append((weight + count, row + inner, column + inner, value))
        constraints += [Constraint(c.weights + count, c.matrices) for c in cone.weights.constraints]
        summands.append(cone.summand + label)
        count, label = count + len(cone.weights), int(summands[-1].max()) + 1
        if factored:
            outers.append(recentered(cone, np.eye(size)) if cone.outer is None else cone.outer)
            inner += outers[-1].shape[1]
        elif centered:
            inner += size * len(cone.centers)
    weights = Weights(
        np.concatenate([cone.weights.nonnegative for cone in cones]),
        tuple(constraints),
        np.concatenate([cone.weights.interior for cone in cones]),
    )
    outer = np.concatenate(outers, 1) if factored else None
    # Each part is sorted by weight, and they follow each other.
    total = make_cone(
        size, Entries(*map(np.concatenate, zip(*entries))), weights, np.concatenate(summands), outer
    )
    if centered and not factored:
        object.__setattr__(total, "centers", tuple(center for cone in cones for center in cone.centers))
    return total


def unfactored(cone: Cone) -> Cone:
    """Return the cone with any outer factor multiplied out."""
    if cone.outer is None:
        return cone
    index = np.arange(cone.size)
    entries = Entries.join(
        [
            (
                np.arange(len(cone.weights))[:, None, None],
                index[:, None],
                index,
                project(cone, np.eye(cone.size)),
            )
        ]
    )
    return make_cone(cone.size, entries, cone.weights, cone.summand)


def sparse_member(cone: Cone, w: Array) -> sparse.csr_array:
    """Return P(w), for a cone that may be too large to hold densely."""
    if cone.outer is not None:
        return sparse.csr_array(cone.matrix(w))
    shifts = []
    for center in cone.centers:
        shift = sparse.eye_array(cone.size, format="lil")
        if center is not None:
            shift[center.shape[1] :, : center.shape[1]] = -center
        shifts.append(shift)
    (weight, row, column, value), outer = cone.entries, sparse.hstack(shifts, format="csr")
    return outer @ sparse.csr_array((value * w[weight], (row, column)), (outer.shape[1],) * 2) @ outer.T


def congruent(cone: Cone, T: Array) -> Cone:
    """Return the cone of the matrices T P T'."""
    return make_cone(len(T), cone.entries, cone.weights, cone.summand, _factor(cone, T))


def combine(cone: Cone, T: Array, w: Array) -> Array:
    """Return T P(w) T' without forming P."""
    weight, row, column, value = cone.entries
    factor, scaled = _factor(cone, T), value * w[weight]
    if np.array_equal(row, column):
        return (factor * np.bincount(row, scaled, factor.shape[1])) @ factor.T
    if len(value) > 4 * factor.shape[1]:
        return factor @ (sparse.coo_array((scaled, (row, column)), (factor.shape[1],) * 2) @ factor.T)
    return (factor.take(row, 1) * scaled) @ factor.take(column, 1).T


def diagonals(cone: Cone, T: Array, weights: Array) -> Array:
    """Return the diagonal of T P(w) T' for each row w of the weights."""
    (weight, row, column, value), factor = cone.entries, _factor(cone, T)
    return (weights.take(weight, 1) * value) @ (factor.take(row, 1) * factor.take(column, 1)).T


def project(cone: Cone, T: Array) -> Array:
    """Return the stack of T P_k T' over the basis."""
    count = len(cone.weights)
    limits.require_at_most(
        "The number of entries in the multiplier's basis",
        count * len(T) ** 2,
        limits.MULTIPLIER_ENTRIES,
        "Use an energy bound or fewer samples.",
    )
    weight, row, column, value = cone.entries
    factor, ends = _factor(cone, T), weight.searchsorted(np.arange(count + 1)).tolist()
    stack = np.empty((count, len(T), len(T)))
    left, right = factor.take(row, 1) * value, factor.take(column, 1).T
    for k in range(count):
        np.matmul(left[:, ends[k] : ends[k + 1]], right[ends[k] : ends[k + 1]], out=stack[k])
    return stack


def projection_error(cone: Cone, T: Array) -> Array:
    """Return, for each matrix of ``project``, a diagonal that lies above its rounding error.

    The factor f is off by at most e, and by Young's inequality f Q e' + e Q f' <= t f |Q| f' + e |Q| e' / t.
    """
    (weight, row, _, value), factor = cone.entries, _factor(cone, T)
    if cone.outer is None:
        centers = tuple(None if center is None else -np.abs(center) for center in cone.centers)
        terms = _recentered(centers, np.abs(T))
    else:
        terms = np.abs(T) @ np.abs(cone.outer)
    count, width = len(cone.weights), factor.shape[1]
    if count * width <= DENSE_ENTRIES:
        gather = np.bincount(weight * width + row, np.abs(value), count * width).reshape(count, width)
    else:
        gather = sparse.csr_array((np.abs(value), (weight, row)), (count, width))
    sizes, errors = gather @ factor.T**2, gather @ (ARITHMETIC * terms.T) ** 2
    t = np.sqrt((errors / nonzero(sizes)).max(axis=1, keepdims=True)).clip(ARITHMETIC, MOST_WIDENING)
    return len(T) * (t * sizes + errors / t)


def _factor(cone: Cone, T: Array) -> Array:
    return recentered(cone, T) if cone.outer is None else T @ cone.outer


def recentered(cone: Cone, T: Array) -> Array:
    """Take T = [X I], or any matrix with those columns, to the coordinates of the cone's entries."""
    return _recentered(cone.centers, T)


def _recentered(centers: Sequence[Array | None], T: Array) -> Array:
    parts = []
    for center in centers:
        k = 0 if center is None else center.shape[1]
        parts.append(np.hstack([T[:, :k] - T[:, k:] @ center, T[:, k:]]) if k else T)
    return parts[0] if len(parts) == 1 else np.hstack(parts)


class Multiplier(Extensible, ABC):
    r"""A cone of matrices P with ``[X I] P [X I]' >= 0`` for every X in some set.

    .. math::
       \begin{bmatrix} X & I \end{bmatrix} P \begin{bmatrix} X & I \end{bmatrix}^\top \succeq 0

    P is ordered as the paper's P_d, ``[[Q, S], [S', R]]``: Q has one row per column of X and must
    be negative semidefinite, and R has one row per row of X. Multipliers add, and a sum is never
    more conservative than its parts.

    A subclass writes ``_cone``. Attach it to a set with :meth:`UncertaintySet.with_multiplier`,
    and test it with :func:`check_multiplier`.

    References
    ----------
    Berberich, Scherer and Allgöwer, "Combining prior knowledge and data for robust controller design",
    arXiv:2009.05253.

    Examples
    --------
    >>> np.diag(h2.EnergyBound(4.0).multiplier.cone((1, 2)).matrix([1.0]))
    array([-1., -1.,  4.])
    """

    def cone(self, shape: Shape) -> Cone:
        """Return the cone for matrices X of this shape."""
        cone = self._cone(shape)
        name = type(self).__name__
        require_type(cone, Cone, f"What {name}._cone returns")
        if cone.size != sum(shape):
            raise InputError(
                f"{name}._cone gave matrices of size {cone.size}, but X is {shape[0]} x {shape[1]}, "
                f"so they must have size {sum(shape)}."
            )
        return cone

    @abstractmethod
    def _cone(self, shape: Shape) -> Cone:
        """Build the cone for matrices X of this shape."""

    def __add__(self, other: "Multiplier") -> "SumMultiplier":
        return SumMultiplier((self, other)) if isinstance(other, Multiplier) else NotImplemented


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class SumMultiplier(Multiplier):
    """P = P_1 + P_2 + ..., which describes the intersection of the parts' sets."""

    parts: tuple[Multiplier, ...] = attrs.field(converter=as_tuple)

    def __attrs_post_init__(self) -> None:
        if not self.parts or not all(isinstance(part, Multiplier) for part in self.parts):
            raise InputError("SumMultiplier needs one or more multipliers.")

    def _cone(self, shape: Shape) -> Cone:
        return add_cones([part.cone(shape) for part in self.parts])
