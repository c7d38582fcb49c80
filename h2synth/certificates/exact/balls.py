"""Matrices of balls: each entry is a midpoint and a radius that together hold the true value."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from flint import arb, arb_mat, fmpq, fmpq_mat

from h2synth.core.arrays import Array
from h2synth.core.errors import CertificateError

BITS = 512
_to_ball = np.frompyfunc(lambda value: value if isinstance(value, arb) else arb(float(value)), 1, 1)


def exact(values: Any) -> Any:
    """Every float is a ball of radius zero."""
    return _to_ball(np.asarray(values, object))


def zeros(rows: int, columns: int) -> Array:
    return np.full((rows, columns), arb(0), object)


def identity(size: int) -> Array:
    return exact(np.eye(size))


def diagonal(entries: Any) -> Array:
    matrix = zeros(len(entries), len(entries))
    matrix[np.diag_indices(len(entries))] = entries
    return matrix


def _packed(matrix: Array) -> arb_mat:
    return arb_mat(*matrix.shape, matrix.ravel().tolist())


def _unpacked(matrix: arb_mat) -> Array:
    return np.array(matrix.entries(), object).reshape(matrix.nrows(), matrix.ncols())


def product(*matrices: Array) -> Array:
    if any(matrix.size == 0 for matrix in matrices):
        return zeros(len(matrices[0]), matrices[-1].shape[1])
    result = _packed(matrices[0])
    for matrix in matrices[1:]:
        result *= _packed(matrix)
    return _unpacked(result)


def sandwich(outer: Array, inner: Array) -> Array:
    """Return outer inner outer'."""
    return product(outer, inner, outer.T)


def symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def from_triangle(entries: Array, size: int) -> Array:
    """Fill a symmetric matrix from its upper triangle, row by row."""
    matrix, (rows, columns) = zeros(size, size), np.triu_indices(size)
    matrix[rows, columns] = matrix[columns, rows] = entries
    return matrix


def definite_inverse(matrix: Array) -> Array | None:
    """Return the inverse, if the first half and its Schur complement are provably positive definite."""
    if len(matrix) <= 1:
        return matrix if not len(matrix) else 1 / matrix if matrix[0, 0] > 0 else None
    half = len(matrix) // 2
    if (first := definite_inverse(matrix[:half, :half])) is None:
        return None
    gain = product(first, matrix[:half, half:])
    if (second := definite_inverse(matrix[half:, half:] - product(matrix[half:, :half], gain))) is None:
        return None
    corner = -product(gain, second)
    return np.block([[first - product(corner, gain.T), corner], [corner.T, second]])


def is_definite(matrix: Array) -> bool:
    """Tell whether a matrix is provably positive definite."""
    if len(matrix) > 8:
        # Any congruence with a regular matrix keeps the answer. This one stops the radii growing.
        scaled = _whitened(matrix)
        if scaled is not None and all(2 * row[k] > sum(map(abs, row)) for k, row in enumerate(scaled)):
            return True
    return definite_inverse(matrix) is not None


def _whitened(matrix: Array) -> Array | None:
    try:
        W = np.tril(np.linalg.inv(np.linalg.cholesky(matrix.astype(float))))
    except np.linalg.LinAlgError:
        return None
    return sandwich(exact(W), matrix) if np.isfinite(W).all() else None


def require_definite(matrix: Array, failure: str) -> None:
    if not is_definite(matrix):
        raise CertificateError(failure)


def without_idle(matrix: Array, kept: int = 0) -> Array:
    """Drop the variables, after the first few, that a quadratic form provably ignores."""
    used = [k for k, row in enumerate(matrix) if k < kept or not all(entry.is_zero() for entry in row)]
    return matrix[np.ix_(used, used)]


def largest_eigenvalue(matrix: Array) -> arb:
    """Return a proven bound on it, for a positive semidefinite matrix."""
    if len(matrix) <= 1:
        return abs(matrix[0, 0]).upper() if len(matrix) else arb(0)
    guess = float(np.linalg.eigvalsh(matrix.astype(float))[-1])
    for margin in (4e-16, 1e-14, 1e-12, 1e-8):
        if guess > 0 and is_definite(
            (bound := arb(guess) * (1 + arb(margin))) * identity(len(matrix)) - matrix
        ):
            return bound
    return sum(map(abs, matrix.ravel()), arb(0)).upper()


def norm(matrix: Array) -> arb:
    """Return a proven bound on the 2-norm."""
    wide = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    return largest_eigenvalue(product(wide, wide.T)).sqrt().upper()


def largest(values: Sequence[arb] | Array) -> arb:
    return max(value.upper() for value in values)


def independent_columns(matrix: Array) -> list[int]:
    """Return a basis among the columns of a matrix of floats, in rational arithmetic."""
    echelon, rank = fmpq_mat(
        *matrix.shape, [fmpq(*value.as_integer_ratio()) for value in matrix.ravel().tolist()]
    ).rref()
    return [next(k for k in range(matrix.shape[1]) if echelon[row, k] != 0) for row in range(rank)]
