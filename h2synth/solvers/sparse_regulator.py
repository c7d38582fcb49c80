"""The linear-quadratic regulator with a given pattern, by the iteration of Anderson and Moore."""

import math

import numpy as np
from scipy import linalg

from h2synth.core.arrays import Array
from h2synth.core.linalg import gramian, spectral_radius, with_gain

MOST_STEPS, LEAST_GAIN, HALVINGS = 60, 1e-4, 12
# Every state is excited by this share of the largest variance, which keeps idle gains small.
EXCITATION = 1e-7
# An unstable start is discounted until its poles lie within this radius.
DISCOUNTED_RADIUS = 0.99


def sparse_regulator(
    system: Array, weight: Array, source: Array, pattern: Array, start: Array
) -> Array | None:
    """Descend to a local optimum of u = -K x. None if no stabilising gain with the pattern is found.

    ``system`` is [A B], ``weight`` the cost's matrix over (x, u), and ``source`` the noise's covariance.
    """
    n, (rows, columns) = len(system), np.nonzero(pattern)
    source = source + (EXCITATION * source.max() or 1.0) * np.eye(n)

    def evaluate(K: Array, discount: float) -> tuple[float, Array]:
        both = np.vstack([np.eye(n), -K])
        P = gramian(discount * with_gain(system, K).T, both.T @ weight @ both, 24)
        return (math.inf, source) if P is None else (float(np.vdot(P, source)), P)

    K, discount = start * pattern, 0.0
    for _ in range(MOST_STEPS):
        if discount < 1:
            radius = spectral_radius(with_gain(system, K))
            discount = (
                1.0 if radius < 1 - 1e-5 else max(DISCOUNTED_RADIUS / radius, (discount + 1 / radius) / 2)
            )
            discount = min(discount, 1.0)
            cost, P = evaluate(K, discount)
        if cost == math.inf or (X := gramian(discount * with_gain(system, K), source)) is None:
            return None
        future = weight[n:] + discount**2 * system[:, n:].T @ P @ system
        slope = ((future[:, n:] @ K - future[:, :n]) @ X)[rows, columns]
        curvature = future[:, n:][np.ix_(rows, rows)] * X[np.ix_(columns, columns)]
        scale = np.sqrt(np.diag(curvature)) + 1e-150
        curvature = curvature / np.outer(scale, scale) + 1e-10 * np.eye(len(scale))
        direction = np.zeros(K.shape)
        direction[rows, columns] = linalg.cho_solve(linalg.cho_factor(curvature), slope / scale) / scale
        last = cost
        for length in 0.5 ** np.arange(HALVINGS):
            if (trial := evaluate(K - length * direction, discount))[0] < cost:
                K, (cost, P) = K - length * direction, trial
                break
        if discount == 1 and cost > (1 - LEAST_GAIN) * last:
            break
    return K if discount == 1 else None
