"""NumPy's factorisations of one matrix. On a small one its checks cost more than LAPACK's work."""

import numpy as np
from scipy.linalg import lapack

from h2synth.core.arrays import Array

# With more entries than this, NumPy's larger workspace pays.
SMALL = 2500


def eigh(matrix: Array) -> tuple[Array, Array]:
    if 0 < matrix.size <= SMALL:
        values, vectors, failed = lapack.dsyevd(matrix, lower=1)
        if not failed:
            return values, vectors
    return np.linalg.eigh(matrix)


def eigvalsh(matrix: Array) -> Array:
    if 0 < matrix.size <= SMALL:
        values, _, failed = lapack.dsyevd(matrix, compute_v=0, lower=1)
        if not failed:
            return values
    return np.linalg.eigvalsh(matrix)


def svd(matrix: Array, full_matrices: bool) -> tuple[Array, Array, Array]:
    if 0 < matrix.size <= SMALL:
        left, values, right, failed = lapack.dgesdd(matrix, full_matrices=full_matrices)
        if not failed:
            return left, values, right
    return np.linalg.svd(matrix, full_matrices)


def svdvals(matrix: Array) -> Array:
    if 0 < matrix.size <= SMALL:
        _, values, _, failed = lapack.dgesdd(matrix, compute_uv=0)
        if not failed:
            return values
    return np.linalg.svd(matrix, compute_uv=False)


def lstsq(matrix: Array, targets: Array, rcond: float) -> tuple[Array, Array]:
    """Return the solution and the singular values."""
    if 0 < matrix.size <= SMALL and targets.size and len(matrix) >= matrix.shape[1]:
        _, solution, values, _, _, failed = lapack.dgelss(matrix, targets, rcond)
        if not failed:
            return solution[: matrix.shape[1]], values
    solution, _, _, values = np.linalg.lstsq(matrix, targets, rcond)
    return solution, values
