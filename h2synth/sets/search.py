"""Searches over convex sets that are known only through their gauges."""

from collections.abc import Callable, Sequence

import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.linalg import bisect, solve_with_null_space

Terms = Callable[[Array], Array]


def reach(inside: Callable[[float], bool]) -> float:
    """Return the largest t >= 0 for which ``inside(t)`` holds, to a relative 1e-11."""
    low, high = 1.0, 1.0
    while low > 1e-120 and not inside(low):
        low, high = low / 16, low
    if low <= 1e-120:
        return 0.0
    while high < 1e120 and inside(high):
        low, high = high, high * 16
    return bisect(inside, low, high, 40)[0]


def minimax(
    terms: Terms,
    size: int,
    limits: Terms | None = None,
    enough: float = -np.inf,
    steps: int = 150,
    passes: int = 12,
    difference: float = 1.5e-8,
) -> Array:
    """Minimise the largest of ``terms(x)`` with all ``limits(x)`` at most 1, starting from x = 0.

    The start must satisfy the limits, and so does the answer. The search may stop once the
    largest term is below ``enough``.
    """
    best = np.zeros(size)
    values = terms(best)
    unit = values.max()
    if size == 0 or unit <= max(enough, 0):
        return best
    # A long recording has too many terms for one program: watch the largest, and add those that overtake.
    watched, least = np.zeros(0, int), unit
    for _ in range(passes):
        watched = np.union1d(watched, np.argsort(values)[-(20 * size + 20) :])

        def watched_terms(x: Array, rows: Array = watched) -> Array:
            return terms(x)[rows] / unit

        x, level = _epigraph_step(watched_terms, limits, best, steps, difference)
        if limits is not None and limits(x).max() > 1:
            x = x * reach(lambda t, x=x: t <= 1 and limits(t * x).max() <= 1)  # type: ignore[misc]
        values = terms(x)
        stalled = len(watched) == len(values) and values.max() > least - 1e-7 * unit
        if values.max() < least:
            best, least = x, values.max()
        if least <= enough or stalled or values.max() <= unit * (level + 1e-6 * abs(level)):
            break
    return best


def _epigraph_step(
    terms: Terms, limits: Terms | None, start: Array, steps: int, difference: float
) -> tuple[Array, float]:
    from scipy.optimize import minimize

    def slack(point: Array) -> Array:
        below = point[-1] - terms(point[:-1])
        return below if limits is None else np.concatenate([below, 1 - 1e-9 - limits(point[:-1])])

    gradient = np.eye(1, len(start) + 1, len(start))[0]
    found = minimize(
        lambda point: point[-1],
        np.append(start, terms(start).max()),
        jac=lambda _: gradient.copy(),
        constraints={"type": "ineq", "fun": slack},
        method="SLSQP",
        options={"maxiter": steps, "ftol": 1e-9, "eps": difference},
    ).x
    return (found[:-1], float(found[-1])) if np.isfinite(found).all() else (start, np.inf)


def intersect_flats(flats: Sequence[tuple[Array, Array | None]]) -> tuple[Array, Array | None] | None:
    """Intersect affine sets of matrices, each a point and its directions (None for all).

    Returns None if they have no point in common.
    """
    point, directions = flats[0]
    for other, span in flats[1:]:
        if span is None:
            continue
        if directions is None:
            point, directions = other, span
            continue
        stacked = np.concatenate([directions, -span]).reshape(-1, point.size).T
        norms = np.linalg.norm(stacked, axis=0)
        gap = (other - point).ravel()
        steps, free = solve_with_null_space(stacked / norms, gap, 1e-10)
        if np.linalg.norm(stacked / norms @ steps - gap) > 1e-9 * np.linalg.norm(gap):
            return None
        own = directions / norms[: len(directions), None, None]
        point = point + np.tensordot(steps[: len(own)], own, 1)
        directions = np.tensordot(free[: len(own)].T, own, 1)
    return point, directions


def entry_directions(pattern: Array) -> Array:
    """Return one matrix per true entry of the pattern, which is 1 there and 0 elsewhere."""
    rows, columns = np.nonzero(pattern)
    directions = np.zeros((len(rows), *pattern.shape))
    directions[np.arange(len(rows)), rows, columns] = 1
    return directions
