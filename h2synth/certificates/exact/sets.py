"""Each built-in set's quadratic inequalities, proven from its definition for a certificate's weights."""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
from flint import arb

from h2synth.certificates.exact.balls import (
    definite_inverse,
    diagonal,
    exact,
    from_triangle,
    identity,
    largest,
    largest_eigenvalue,
    norm,
    product,
    require_definite,
    sandwich,
    symmetric,
    zeros,
)
from h2synth.core.arrays import Array, Shape
from h2synth.core.errors import BeyondExactCheckError, CertificateError
from h2synth.sets.hull import FULL_MULTIPLIER_SIZE, ConvexHull
from h2synth.sets.quadratic import EnergyBound, NormBound, QuadraticBound, Uncorrelated
from h2synth.sets.samplewise import BoxBound, PerChannelBound, PerSampleBound
from h2synth.sets.structured import BlockDiagonal, IntervalBound, RepeatedScalar
from h2synth.sets.uncertainty import Intersection, Redescribed

OUTSIDE = "a multiplier lies outside its cone"


@attrs.frozen(eq=False)
class Ball:
    """(X - center)(X - center)' <= squared I; or if ``samplewise``, that holds for each column."""

    squared: arb
    samplewise: bool = False
    center: Any = 0.0


@attrs.frozen(eq=False)
class Quadric:
    """Y Q Y' + Y S + S' Y' + R >= 0 for Y = X - center and every X in a set. A vector Q is a diagonal."""

    Q: Array
    R: Array
    center: Any = 0.0
    S: Array | None = None

    def matrix(self) -> Array:
        """Return P with [X I] P [X I]' >= 0."""
        rows, columns = len(self.R), len(self.Q)
        S = zeros(columns, rows) if self.S is None else self.S
        shift = identity(rows + columns)
        shift[columns:, :columns] = -exact(np.broadcast_to(self.center, (rows, columns)))
        return sandwich(
            shift, np.block([[diagonal(self.Q) if self.Q.ndim == 1 else self.Q, S], [S.T, self.R]])
        )


class Weights:
    """A certificate's weights, read in the order of each cone's basis."""

    def __init__(self, values: Array) -> None:
        self.values, self.taken = values, 0

    @property
    def left(self) -> int:
        return len(self.values) - self.taken

    def take(self, count: int, *, free: bool = False) -> Array:
        if self.values.ndim != 1 or count > self.left:
            raise CertificateError("a multiplier has too few weights")
        own, self.taken = self.values[self.taken : self.taken + count], self.taken + count
        if not free and (own < 0).any():
            raise CertificateError(OUTSIDE)
        return exact(own)

    def above(self, total: arb, count: int) -> Array:
        """Take weights r with diag(r) >= total 1 1', so that total (sum of a_j)^2 <= sum of r_j a_j^2."""
        if count < 2:
            return np.full(count, total, object)
        r = self.take(count, free=True)
        require_definite(diagonal(r) - total, OUTSIDE)
        return r


def parts(uncertainty: Any) -> list[Any]:
    """List the sets of an intersection."""
    if isinstance(uncertainty, list) or type(uncertainty) is Intersection:
        members = uncertainty if isinstance(uncertainty, list) else uncertainty.parts
        return [one for part in members for one in parts(part)]
    if type(uncertainty) not in _QUADRICS:
        name = (
            "a set with its own multiplier"
            if isinstance(uncertainty, Redescribed)
            else type(uncertainty).__name__
        )
        raise BeyondExactCheckError(
            f"The exact check knows only the built-in sets and multipliers, not {name}. Verify without it."
        )
    return [uncertainty]


def quadrics(uncertainty: Any, shape: Shape, weights: Weights) -> list[Quadric]:
    return [one for part in parts(uncertainty) for one in _QUADRICS[type(part)](part, shape, weights)]


def _ball(ball: Ball, shape: Shape, weights: Weights) -> Iterator[Quadric]:
    p = weights.take(shape[1] if ball.samplewise else 1)
    yield Quadric(-np.broadcast_to(p, shape[1]), p.sum() * ball.squared * identity(shape[0]), ball.center)


def _channelwise(p: Array, squares: Array, center: Any, columns: int, weights: Weights) -> Quadric:
    live = [j for j, square in enumerate(squares) if not square.is_zero()]
    R = zeros(len(squares), len(squares))
    R[live, live] = weights.above(p.sum(), len(live)) * squares[live]
    return Quadric(-np.broadcast_to(p, columns), R, center)


def _per_channel(bound: PerChannelBound, shape: Shape, weights: Weights) -> Iterator[Quadric]:
    yield _channelwise(
        weights.take(1), exact(np.broadcast_to(bound.energies, shape[0])), 0.0, shape[1], weights
    )


def _interval(bound: Any, shape: Any) -> tuple[Array, Array]:
    """Return the middle and the half-width."""
    lower, upper = (exact(np.broadcast_to(end, shape)) for end in (bound.lower, bound.upper))
    return (upper + lower) / 2, (upper - lower) / 2


def _box(box: BoxBound, shape: Shape, weights: Weights) -> Iterator[Quadric]:
    middle, width = _interval(box, shape[0])
    yield _channelwise(weights.take(shape[1]), width * width, middle[:, None], shape[1], weights)


def _entrywise(bound: IntervalBound, shape: Shape, weights: Weights) -> Iterator[Quadric]:
    (middle, width), q, R = _interval(bound, shape), weights.take(shape[1]), zeros(shape[0], shape[0])
    weighted = np.broadcast_to((bound.lower != 0) | (bound.upper != 0), shape)
    for column in range(shape[1]):
        live = np.flatnonzero(weighted[:, column])
        R[live, live] += weights.above(q[column], len(live)) * width[live, column] * width[live, column]
    yield Quadric(-q, R, middle)


def _repeated(bound: RepeatedScalar, shape: Shape, weights: Weights) -> Iterator[Quadric]:
    ((middle,), (width,)), size = _interval(bound, 1), shape[0]
    Lambda = from_triangle(weights.take(size * (size + 1) // 2, free=True), size)
    require_definite(Lambda, OUTSIDE)
    yield Quadric(-Lambda, width * width * Lambda, middle * identity(size))


def _quadratic(bound: QuadraticBound, shape: Shape, weights: Weights) -> Iterator[Quadric]:
    (w,), (Q, _, middle, spread) = weights.take(1), _completed_square(bound, shape)
    yield Quadric(w * Q, w * spread, middle)


def _uncorrelated(bound: Uncorrelated, shape: Shape, weights: Weights) -> Iterator[Quadric]:
    (w,), R = weights.take(1), exact(bound.R) / shape[1]
    yield Quadric(-w * product(R.T, R), w * arb(bound.bound) * arb(bound.bound) * identity(shape[0]))


def _completed_square(bound: QuadraticBound, shape: Shape) -> tuple[Array, Array, Any, Array]:
    """Return Q, the inverse of -Q, the centre, and R about that centre."""
    Q = symmetric(exact(bound.Q)) if bound.Q.ndim == 2 else exact(np.broadcast_to(bound.Q, shape[1]))
    inverse = definite_inverse(-Q) if Q.ndim == 2 else -1 / Q
    if inverse is None:
        raise CertificateError("the Q of a quadratic bound is not negative definite")
    if bound.S is None:
        return Q, inverse, 0.0, symmetric(exact(bound.R))
    middle = product(exact(bound.S).T, inverse) if Q.ndim == 2 else exact(bound.S).T * inverse
    return Q, inverse, middle, symmetric(exact(bound.R) + product(middle, exact(bound.S)))


def has_free_cross_term(uncertainty: Any, shape: Shape) -> bool:
    """Tell whether a set's multiplier has an S of its own."""
    return any(
        type(part) is ConvexHull and part.vertices.ndim == 3 and sum(shape) <= FULL_MULTIPLIER_SIZE
        for part in parts(uncertainty)
    )


def _hull(hull: ConvexHull, shape: Shape, weights: Weights) -> Iterator[Quadric]:
    """The form is concave, so it holds on the hull if it does at each vertex. Any centre will do."""
    (rows, columns), vertices = shape, np.atleast_3d(hull.vertices)
    center = vertices.mean(axis=0)
    offsets = exact(vertices) - exact(center)
    if has_free_cross_term(hull, shape):
        P = from_triangle(weights.take(sum(shape) * (sum(shape) + 1) // 2, free=True), sum(shape))
        require_definite(-P[:columns, :columns], OUTSIDE)
        for offset in offsets:
            require_definite(sandwich(np.hstack([offset, identity(rows)]), P), OUTSIDE)
        yield Quadric(P[:columns, :columns], P[columns:, columns:], center, P[:columns, columns:])
        return
    p, R = weights.take(columns), from_triangle(weights.take(rows * (rows + 1) // 2, free=True), rows)
    for offset in offsets:
        # For samples, the weighted sum is a convex combination of sum(p) times each one's square.
        require_definite(R - product(offset * (p.sum() if hull.vertices.ndim == 2 else p), offset.T), OUTSIDE)
    yield Quadric(-p, R, center)


def _blocks(bound: BlockDiagonal, shape: Shape, weights: Weights) -> Iterator[Quadric]:
    row = column = 0
    for block, (rows, columns) in bound.blocks:
        place = np.r_[column : column + columns, shape[1] + row : shape[1] + row + rows]
        P, k = zeros(sum(shape), sum(shape)), shape[1]
        P[np.ix_(place, place)] = sum(
            quadric.matrix() for quadric in quadrics(block, (rows, columns), weights)
        )
        yield Quadric(P[:k, :k], P[k:, k:], 0.0, P[:k, k:])
        row, column = row + rows, column + columns


def _as_ball(bound: Any) -> Ball:
    if type(bound) is NormBound:
        return Ball(arb(bound.norm) ** 2, center=bound.nominal)
    return Ball(arb(bound.energy)) if type(bound) is EnergyBound else Ball(arb(bound.bound) ** 2, True)


_QUADRICS: dict[type, Any] = {
    Ball: _ball,
    **dict.fromkeys(
        [EnergyBound, NormBound, PerSampleBound], lambda bound, *rest: _ball(_as_ball(bound), *rest)
    ),
    PerChannelBound: _per_channel,
    BoxBound: _box,
    IntervalBound: _entrywise,
    RepeatedScalar: _repeated,
    QuadraticBound: _quadratic,
    Uncorrelated: _uncorrelated,
    ConvexHull: _hull,
    BlockDiagonal: _blocks,
}


def restricted(prior: Any, pattern: Array) -> list[Any]:
    """Return sets that hold each member of the prior that is zero at the known entries."""
    sets = []
    for part in parts(prior):
        if type(part) is NormBound and (stray := part.nominal * ~pattern).any():
            # If some known entry is further than the norm from the nominal, no such member exists.
            radius = arb(part.norm) + (norm(exact(stray)) if np.abs(stray).max() <= part.norm else 0)
            part = Ball(radius * radius, center=part.nominal * pattern)
        elif type(part) is IntervalBound:
            part = IntervalBound(part.lower * pattern, part.upper * pattern)
        sets.append(part)
    return sets


def radius(uncertainty: Any, shape: Shape) -> arb:
    """Bound the 2-norm of every member."""
    return min(_radius(part, shape).upper() for part in parts(uncertainty) if type(part) is not Uncorrelated)


def _radius(part: Any, shape: Shape) -> arb:
    kind, columns = type(part), arb(shape[1]).sqrt()
    if (
        kind in (BoxBound, PerSampleBound)
        or (kind is ConvexHull and part.vertices.ndim == 2)
        or (isinstance(part, Ball) and part.samplewise)
    ):
        return sample_radius(part, shape) * columns
    if kind in (Ball, EnergyBound, NormBound):
        ball = part if kind is Ball else _as_ball(part)
        return ball.squared.sqrt() + (
            norm(exact(np.broadcast_to(ball.center, shape))) if np.any(ball.center) else 0
        )
    if kind is QuadraticBound:
        _, inverse, middle, spread = _completed_square(part, shape)
        stretch = largest_eigenvalue(inverse) if inverse.ndim == 2 else largest(inverse)
        return (norm(spread) * stretch).sqrt() + (0 if part.S is None else norm(middle))
    if kind is PerChannelBound:
        return exact(np.broadcast_to(part.energies, shape[0])).sum().sqrt()
    if kind is IntervalBound:
        return sum(map(norm, _interval(part, shape)))
    if kind is RepeatedScalar:
        return arb(max(abs(part.lower), abs(part.upper)))
    return largest(
        [norm(exact(vertex)) for vertex in part.vertices]
        if kind is ConvexHull
        else [radius(*block) for block in part.blocks]
    )


def sample_radius(uncertainty: Any, shape: Shape) -> Any:
    """Bound the norm of every column; None if no part bounds the columns one by one."""
    radii = []
    for part in parts(uncertainty):
        if type(part) is PerSampleBound:
            radii.append(arb(part.bound))
        elif isinstance(part, Ball) and part.samplewise:
            radii.append(part.squared.sqrt().upper())
        elif type(part) is BoxBound:
            radii.append(norm(exact(np.broadcast_to(np.maximum(-part.lower, part.upper), shape[0]))[:, None]))
        elif type(part) is ConvexHull:
            squares = exact(part.vertices) * exact(part.vertices)
            radii.append(largest(squares.sum(axis=1).ravel()).sqrt().upper())
    return min(radii, default=None)
