"""The polynomial C(q) = 1 + c_1 / q + ... that colours the noise of a regression."""

from collections.abc import Callable, Sequence

import numpy as np

from h2synth.core.arrays import Array
from h2synth.data.regression import NestedFits, Regression, whiten

WHITE = np.ones(1)
HIGHEST_DEGREE = 4
LARGEST_ROOT = 0.98
# A filter's reflection coefficients are tanh(k * GRID_STEP) for whole |k| <= GRID_REACH. There are
# finitely many such filters, so a confidence set can share its risk among all of them.
GRID_STEP, GRID_REACH = 1 / 16, 64
MOST_STEPS = 12
# The search ends when a step promises less than this, in twice the log-likelihood.
LEAST_GAIN = 0.5
# A last coefficient within this many standard errors of zero is dropped.
SIGNIFICANT = 3.0

# Sums a row of numbers over all those who must end up with the same filter.
Totals = Callable[[Array], Array]


def fit_filters(
    regressions: Sequence[Regression | None],
    starts: Sequence[Array],
    degree: int,
    totals: Totals,
    anywhere: Callable[[bool], bool],
) -> list[Array]:
    """Lower the summed misfit by Gauss-Newton steps. A None takes part, and has no say."""
    best = trials = [shrunk(np.pad(start, (0, degree + 1))[: degree + 1]) for start in starts]
    least, moves = np.full(len(best), np.inf), np.zeros((len(best), degree))
    for _ in range(MOST_STEPS):
        summed = totals(np.array([_derivatives(one, C) for one, C in zip(regressions, trials)]))
        samples, misfit, slope, curvature = np.hsplit(summed, [1, 2, 2 + degree])
        curvature = curvature.reshape(-1, degree, degree) + (1e-6 * samples[..., None] + 1e-9) * np.eye(
            degree
        )
        newton = -np.linalg.solve(curvature, slope[..., None])[..., 0]
        better = misfit[:, 0] < least
        gained, least = np.where(better, least - misfit[:, 0], np.inf), np.minimum(least, misfit[:, 0])
        best = [trial if flag else old for flag, trial, old in zip(better, trials, best)]
        moves = np.where(better[:, None], newton, moves / 3)
        promise = np.einsum("ai,aij,aj->a", moves, curvature, moves)
        moves[(promise < LEAST_GAIN) | (gained < LEAST_GAIN / 5)] = 0
        if not anywhere(bool(moves.any())):
            break
        trials = [shrunk(C + np.append(0, move)) for C, move in zip(best, moves)]
    return [on_grid(C, SIGNIFICANT / np.sqrt(max(count, 1))) for C, count in zip(best, samples[:, 0])]


def _derivatives(regression: Regression | None, C: Array) -> Array:
    """Return the samples, the misfit, and half its gradient and Gauss-Newton matrix, in one row."""
    degree = len(C) - 1
    if regression is None:
        return np.zeros(2 + degree + degree**2)
    white = regression.whitened(C)
    (n, samples), regressors = white.after.shape, white.regressors
    noise = np.linalg.solve(white.fit.residual_root(), white.after - white.fit.coefficients() @ regressors)
    earlier = np.zeros((degree, n, samples))
    for lag in range(1, degree + 1):
        earlier[lag - 1, :, lag:] = noise[:, :-lag] * (white.steps[lag:] == white.steps[:-lag] + lag)
    J = -whiten(regression.whitener(C), earlier.reshape(-1, samples))
    J = (J - NestedFits(regressors, J).coefficients() @ regressors).reshape(degree, -1)
    return np.concatenate([[samples, samples * white.misfit], J @ noise.ravel(), (J @ J.T).ravel()])


def shrunk(C: Array) -> Array:
    """Reflect roots into the unit circle, which keeps the spectrum's shape, and keep them off it."""
    roots = np.roots(C)
    size = np.abs(roots)
    if not (size > LARGEST_ROOT).any():
        return C
    wanted = np.minimum(np.minimum(size, 1 / np.maximum(size, 1e-12)), LARGEST_ROOT)
    return np.poly(roots * wanted / np.maximum(size, 1e-12)).real


def on_grid(C: Array, negligible: float = 0.0) -> Array:
    """Round a stable filter to the grid, and drop its last reflection coefficients while they are small."""
    reflections: list[float] = []
    while len(C) > 1:
        k = float(np.clip(C[-1], -1 + 1e-9, 1 - 1e-9))
        if reflections or abs(k) > negligible:
            reflections.append(k)
        C = (C - k * C[::-1])[:-1] / (1 - k**2)
    C = WHITE
    for k in reversed(reflections):
        level = np.clip(np.rint(np.arctanh(k) / GRID_STEP), -GRID_REACH, GRID_REACH)
        C = np.append(C, 0) + np.tanh(level * GRID_STEP) * np.append(0, C[::-1])
    return C


def share_of_risk(C: Array) -> float:
    """Return this filter's share. The shares of all filters on the grid add up to less than one."""
    return 0.5 * (2 * (2 * GRID_REACH + 1)) ** -float(len(C) - 1)


def spectral_factor(covariance: Array) -> Array:
    """Return the stable C whose C(q) e has this autocovariance, up to a factor."""
    covariance = np.trim_zeros(covariance * (np.abs(covariance) > 1e-9 * covariance[0]), "b")
    roots = np.roots(np.concatenate([covariance[:0:-1], covariance]))
    inner = roots[np.argsort(np.abs(roots))[: len(roots) // 2]]
    return shrunk(np.atleast_1d(np.poly(inner).real))


def response(C: Array, frequencies: Array) -> Array:
    return np.exp(-1j * np.outer(frequencies, np.arange(len(C)))) @ C
