"""Linear algebra on stacks of small matrices, where one bad matrix must not spoil the rest."""

import numpy as np
from scipy.linalg import lapack

from h2synth.core.arrays import Array

LOST_PRECISION = "a Newton system has lost all precision"


def turn(stack: Array) -> Array:
    """Transpose each matrix."""
    return stack.swapaxes(-1, -2)


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each matrix by its vector."""
    return (matrices @ vectors[..., None])[..., 0]


def succeeds(stack: Array) -> Array:
    """Tell which matrices are positive definite."""
    return np.array([lapack.dpotrf(matrix, clean=0)[1] == 0 for matrix in stack])


def inverse_factors(stack: Array) -> tuple[Array, Array]:
    """Return, for each matrix, W with W F W' = I, and which matrices are not positive definite."""
    inverse, failed = np.empty_like(stack), np.zeros(len(stack), bool)
    for k, matrix in enumerate(stack):
        factor, failed[k] = lapack.dpotrf(matrix.T)
        inverse[k] = lapack.dtrtri(factor, overwrite_c=1)[0].T
    return inverse, failed | ~np.isfinite(inverse[:, -1, -1])


def cholesky_factors(stack: Array) -> Array:
    """Return lower Cholesky factors, adding to the diagonal of any matrix that has none."""
    try:
        return np.linalg.cholesky(stack)
    except np.linalg.LinAlgError:
        return np.array([_factor_with_ridge(matrix) for matrix in stack])


def _factor_with_ridge(matrix: Array) -> Array:
    diagonal = np.diag(np.where(np.diag(matrix) != 0, np.abs(np.diag(matrix)), 1e6))
    for ridge in (0.0, *np.geomspace(1e-14, 1e3, 13)):
        factor, failed = lapack.dpotrf(matrix + ridge * diagonal, lower=1)
        if not failed:
            return factor
    raise np.linalg.LinAlgError(LOST_PRECISION)


def solve_each(factors: Array, vectors: Array) -> Array:
    return np.array([lapack.dpotrs(factor.T, vector)[0] for factor, vector in zip(factors, vectors)])


def triangular_inverses(factors: Array) -> Array:
    return np.array([lapack.dtrtri(factor.T)[0].T for factor in factors])


def inverses(factors: Array) -> Array:
    """Invert matrices, given their lower Cholesky factors."""
    roots = triangular_inverses(factors)
    return turn(roots) @ roots


def asymmetric_means(first: Array, second: Array, asymmetry: Array, most: float) -> Array:
    """Return two means of each pair of positive definite matrices: nearer the second, and nearer the first.

    In each direction they are the geometric mean times and over (second / first) ** asymmetry, or ``most``.
    """
    factors = cholesky_factors(first)
    roots = triangular_inverses(factors)
    ratios, vectors = np.linalg.eigh(roots @ second @ turn(roots))
    ratios = np.maximum(ratios, 1e-8)
    tilt = np.clip(ratios ** asymmetry[:, None], 1 / most, most)
    scales = np.sqrt(np.sqrt(ratios)[:, None] * np.stack([tilt, 1 / tilt], axis=1))
    halves = (factors @ vectors)[:, None] * scales[:, :, None]
    return halves @ turn(halves)
