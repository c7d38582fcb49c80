"""The H2 norm, from a Lyapunov equation or by sampling, and the H-infinity norm."""

import math

import numpy as np
from scipy import linalg, sparse

from h2synth.core.arrays import Array
from h2synth.core.linalg import gramian, spectral_radius

EXACT_STATES = 1200
PROBES = 64
MOST_STEPS = 50_000
PEAK_TOLERANCE, ON_CIRCLE = 1e-7, 1e-4


class H2Norm(float):
    """An H2 norm: a float that knows whether it was sampled.

    Attributes
    ----------
    estimated : bool
    standard_error : float
        Zero if the norm is exact.
    """

    estimated = False
    standard_error = 0.0

    def __repr__(self) -> str:
        exact = float.__repr__(self)
        return (
            f"{self:.6g} (an estimate, standard error {self.standard_error:.2g})" if self.estimated else exact
        )


def h2_norm(A: sparse.csr_array, B: sparse.csr_array, C: sparse.csr_array) -> H2Norm:
    """Return the norm of x+ = A x + B d, y = C x; inf if A is not stable."""
    if A.shape[0] > EXACT_STATES:
        return sampled_h2_norm(A, B, C)
    dense = A.toarray()
    P = gramian(dense.T, (C.T @ C).toarray()) if spectral_radius(dense) < 1 else None
    return H2Norm(math.inf if P is None else math.sqrt(max(B.multiply(P @ B).sum(), 0.0)))


def sampled_h2_norm(A: sparse.csr_array, B: sparse.csr_array, C: sparse.csr_array) -> H2Norm:
    """Average the response to random impulses. One more run, from a random state, watches stability."""
    rng = np.random.default_rng(0)
    x = np.column_stack([B @ rng.choice([-1.0, 1.0], (B.shape[1], PROBES)), rng.normal(size=A.shape[0])])
    start, costs, norm = np.sum(x**2, axis=0), np.zeros(PROBES + 1), H2Norm(math.inf)
    for _ in range(MOST_STEPS):
        costs += np.sum((C @ x) ** 2, axis=0)
        x = A @ x
        size = np.sum(x**2, axis=0)
        if not size[-1] < 1e30 * start[-1]:
            break
        if (size <= 1e-12 * start).all():
            norm = H2Norm(math.sqrt(costs[:-1].mean()))
            norm.standard_error = float(costs[:-1].std(ddof=1)) / math.sqrt(PROBES) / (2 * norm or 1)
            break
    norm.estimated = True
    return norm


def hinf_norm(A: Array, B: Array, C: Array, D: Array) -> float:
    """Return the peak gain of x+ = A x + B d, y = C x + D d; inf if A is not stable.

    The frequencies at which some singular value crosses a level are eigenvalues of a pencil, and the level is
    raised to the largest gain between them (Boyd and Balakrishnan, Systems & Control Letters 15, 1990).
    """
    poles, n = np.linalg.eigvals(A), len(A)
    if np.abs(poles).max() >= 1:
        return math.inf

    def peak(angles: Array) -> float:
        return max(
            float(np.linalg.norm(C @ np.linalg.solve(np.exp(1j * w) * np.eye(n) - A, B) + D, 2))
            for w in angles
        )

    best = peak(np.append(np.linspace(0, np.pi, 8), np.angle(poles[np.argmax(np.abs(poles))])))
    while best > 0:
        c, d = C / (best * (1 + PEAK_TOLERANCE)), D / (best * (1 + PEAK_TOLERANCE))
        zero, pad = np.zeros((n, n)), np.zeros_like(B)
        left = np.block([[A, zero, B], [zero, np.eye(n), pad], [d.T @ c, pad.T, d.T @ d - np.eye(len(B.T))]])
        right = np.block([[np.eye(n), zero, pad], [c.T @ c, A.T, c.T @ d], [pad.T, -B.T, 0 * d.T @ d]])
        roots = linalg.eigvals(left, right)
        crossings = np.sort(np.abs(np.angle(roots[np.abs(np.abs(roots) - 1) < ON_CIRCLE])))
        higher = peak(np.unique((crossings[1:] + crossings[:-1]) / 2)) if len(crossings) > 1 else 0.0
        if higher <= best * (1 + PEAK_TOLERANCE):
            return max(best, higher)
        best = higher
    return 0.0
