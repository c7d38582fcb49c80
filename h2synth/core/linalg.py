"""Small dense linear algebra that several layers need."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cache, lru_cache
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from h2synth.core.arrays import Array
from h2synth.core.errors import require_among
from h2synth.core.factorizations import eigh, svdvals


def symmetrize(matrix: Array) -> Array:
    """Return the symmetric part, of each matrix in a stack."""
    return (matrix + matrix.mT) / 2


def nonzero(scale: Array) -> Array:
    """Replace zeros by ones, so that ``scale`` can divide."""
    return np.where(scale > 0, scale, 1.0)


def bisect(holds: Callable[[float], bool], inside: float, outside: float, steps: int) -> tuple[float, float]:
    """Halve the interval between a number that meets a condition and one that does not."""
    for _ in range(steps):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if holds(middle) else (inside, middle)
    return inside, outside


def row_rms(rows: Array) -> Array:
    return np.sqrt(np.vecdot(rows, rows) / rows.shape[1])


def selection(wanted: Sequence[Any], names: Sequence[Any], *, strict: bool = True) -> sparse.csr_array:
    """Return the matrix that picks signals from a vector of named ones. Unless strict, others are 0."""
    place = {name: k for k, name in enumerate(names)}
    if strict and (missing := [name for name in wanted if name not in place]):
        require_among(missing[0], names, f"The controller uses {missing[0]!r}, which is unknown.")
    columns = np.array([place.get(name, -1) for name in wanted], int)
    starts = np.append(0, np.cumsum(found := columns >= 0))
    return sparse.csr_array((np.ones(starts[-1]), columns[found], starts), (len(wanted), len(names)))


def picking(wanted: Sequence[Any], names: Sequence[Any]) -> Array:
    """Return the same as an array, which is quicker for a few signals. Those that are missing are 0."""
    place, matrix = {name: k for k, name in enumerate(names)}, np.zeros((len(wanted), len(names) + 1))
    matrix[range(len(wanted)), [place.get(name, -1) for name in wanted]] = 1
    return matrix[:, :-1]


def with_gain(matrix: Any, K: Any) -> Any:
    """Substitute u = -K x in a matrix over (x, u)."""
    return matrix[:, : K.shape[1]] - matrix[:, K.shape[1] :] @ K


def norm2(matrix: Array) -> float:
    """Return the largest singular value, and 0 for an empty matrix."""
    return float(svdvals(matrix)[0]) if np.count_nonzero(matrix) else 0.0


def psd_factor(matrix: Array) -> Array:
    """Return a square F with F F' = matrix, or above it where the matrix has negative eigenvalues."""
    scale = nonzero(np.sqrt(np.abs(matrix.diagonal())))[:, None]
    values, vectors = eigh(matrix / (scale * scale.T))
    return scale * vectors * np.sqrt(np.maximum(values, 0))


def is_positive_definite(matrix: Array) -> bool:
    """Tell whether a Cholesky factor exists."""
    return matrix.size == 0 or (bool(np.isfinite(matrix).all()) and lapack.dpotrf(matrix, lower=1)[1] == 0)


def inverse_factor(matrix: Array) -> Array | None:
    """Return the lower triangular W with W matrix W' = I, or None unless positive definite."""
    factor, failed = lapack.dpotrf(matrix, lower=1)
    return None if failed or not math.isfinite(factor[-1, -1]) else lapack.dtrtri(factor, lower=1)[0]


def spectral_radius(matrix: Array) -> float:
    """Return the largest modulus of an eigenvalue."""
    return float(np.abs(np.linalg.eigvals(matrix)).max())


def block_diagonal(blocks: Sequence[Array]) -> Array:
    """Put matrices along a diagonal; unlike SciPy's, it is quick for small ones."""
    matrix = np.zeros((sum(map(len, blocks)), sum([block.shape[1] for block in blocks])))
    row = column = 0
    for block in blocks:
        height, width = block.shape
        matrix[row : row + height, column : column + width] = block
        row, column = row + height, column + width
    return matrix


def block_matrix(blocks: Sequence[Array]) -> sparse.csr_array:
    """Build a sparse block-diagonal matrix; SciPy's own is slow for thousands of blocks."""
    heights, widths = np.array([block.shape for block in blocks]).T
    lengths, firsts = np.repeat(widths, heights), np.repeat(np.cumsum(widths) - widths, heights)
    ends = np.append(0, np.cumsum(lengths))
    indices = np.arange(ends[-1]) + np.repeat(firsts - ends[:-1], lengths)
    values = np.concatenate([block.ravel() for block in blocks])
    matrix = sparse.csr_array((values, indices, ends), (len(lengths), widths.sum()))
    matrix.eliminate_zeros()
    return matrix


def triangular_factor(rows: Array) -> Array:
    """Return the lower triangular L with L L' = rows rows', without forming that product."""
    if not rows.size:
        return np.zeros((len(rows), 0))
    packed = lapack.dgeqrf(rows.T, lwork=64 * len(rows))[0][: len(rows)]
    return np.where(_lower_triangle(*packed.T.shape), packed.T, 0.0)


@lru_cache(64)
def _lower_triangle(rows: int, columns: int) -> Array:
    return np.tri(rows, columns, dtype=bool)


def spans(sizes: Iterable[int]) -> list[slice]:
    """Return consecutive slices of the given sizes."""
    result, start = [], 0
    for size in sizes:
        result.append(slice(start, start + size))
        start += size
    return result


@cache
def triangle(size: int) -> tuple[Array, Array]:
    """Return the row and column indices of an upper triangle."""
    rows, columns = np.triu_indices(size)
    return rows, columns


@lru_cache(64)
def identity(size: int) -> Array:
    """Return an identity matrix that is shared, and so cannot be written to."""
    matrix = np.eye(size)
    matrix.flags.writeable = False
    return matrix


def symmetric_basis(size: int) -> Array:
    """Return a stack of the symmetric 0/1 matrices, one per entry of the upper triangle."""
    rows, columns = triangle(size)
    basis = np.zeros((len(rows), size, size))
    basis[np.arange(len(rows)), rows, columns] = basis[np.arange(len(rows)), columns, rows] = 1
    return basis


def solve_with_null_space(matrix: Array, target: Array, tolerance: float) -> tuple[Array, Array]:
    """Return the least-squares solution and a basis of the directions that it leaves free."""
    if matrix.size == 0:
        return np.zeros(matrix.shape[1]), np.eye(matrix.shape[1])
    left, values, right = np.linalg.svd(matrix, full_matrices=len(matrix) < matrix.shape[1])
    rank = int((values > tolerance).sum())
    return right[:rank].T @ (left[:, :rank].T @ target / values[:rank]), right[rank:].T


def doubling(A: Array, G: Array, H: Array, steps: int = 50) -> tuple[Array, bool]:
    """Iterate P = H + A' (P^-1 + G)^-1 A from zero, doubling the horizon in each step.

    Returns the last iterate and whether it has converged. G may be indefinite.
    """
    size, one = len(A), np.eye(len(A))
    with np.errstate(all="ignore"):
        for _ in range(steps):
            *_, solved, singular = lapack.dgesv(one + G @ H, np.concatenate([A, G], 1))
            increase = A.T @ (H @ solved[:, :size])
            growth, diagonal = increase.diagonal(), H.diagonal()
            # The iterates only grow, unless they have passed through infinity.
            if singular or not np.isfinite(increase).all() or (growth < -1e-6 * diagonal.max()).any():
                return H, False
            H = symmetrize(H + increase)
            # A state that costs nothing has only rounding on its diagonal.
            if (np.abs(growth) <= 1e-12 * (diagonal + 1e-14 * diagonal.max())).all():
                return H, True
            G = symmetrize(G + A @ solved[:, size:] @ A.T)
            A = A @ solved[:, :size]
    return H, False


def gramian(A: Array, source: Array, steps: int = 60) -> Array | None:
    """Return the sum of A^k source A'^k, or None if the powers of A do not vanish."""
    with np.errstate(all="ignore"):
        for _ in range(steps):
            source = source + A @ source @ A.T
            A = A @ A
            size = np.abs(A).max()
            if not size < 1e100:
                return None
            if size < 1e-12:
                return symmetrize(source)
    return None


def power_of_two(values: Array) -> Array:
    return 2.0 ** np.rint(np.log2(values))


def frequency_response(A: Array, B: Array, C: Array, z: Array) -> Array:
    """Return C (z I - A)^-1 B at each point, from one Schur form."""
    A, (scale, _) = linalg.matrix_balance(A, permute=False, separate=True)
    upper, basis = linalg.rsf2csf(*linalg.schur(A))
    B, C, one = basis.conj().T @ (B / scale[:, None]), C * scale @ basis, np.eye(len(A))
    return np.array([C @ lapack.ztrtrs(point * one - upper, B)[0] for point in z])
