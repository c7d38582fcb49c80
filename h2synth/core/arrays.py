"""Turning what callers pass into validated, read-only values."""

import numbers
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any

import attrs
import numpy as np
from numpy.typing import NDArray

from h2synth.core.errors import InputError, did_you_mean

Array = NDArray[Any]
Shape = tuple[int, int]

# Squares and products of larger numbers would overflow.
LARGEST = 1e100


def as_array(value: Any, field: str, *, allow_nan: bool = False) -> Array:
    """Return a read-only float copy, so that a caller's array is never shared or changed."""
    try:
        raw = np.asarray(value)
        if raw.dtype.kind not in "fiub":
            raise TypeError
        array = np.array(raw, dtype=float)
        if np.ma.isMaskedArray(value) or (
            isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value))
        ):
            array[np.ma.getmaskarray(np.ma.array(value))] = np.nan
    except (TypeError, ValueError):
        raise InputError(f"{field} must hold real numbers only, in rows of equal length.") from None
    if not (np.fmax if allow_nan else np.maximum).reduce(np.abs(array), None, initial=0.0) <= LARGEST:
        allowed = "finite numbers or nan" if allow_nan else "finite numbers (no nan)"
        raise InputError(f"{field} must hold {allowed}, of size below {LARGEST:g}.")
    array.flags.writeable = False
    return array


def as_matrix(
    value: Any, field: str, rows: int | None = None, columns: int | None = None, *, allow_nan: bool = False
) -> Array:
    """Return a read-only matrix of the given size; ``None`` leaves a dimension free."""
    array = as_array(value, field, allow_nan=allow_nan)
    if array.ndim == 0:
        array = array.reshape(1, 1)
    if array.size == 0 and rows is not None and columns is not None and rows * columns == 0:
        return array.reshape(rows, columns)
    if array.ndim != 2 or rows not in (None, len(array)) or columns not in (None, array.shape[1]):
        wanted = " x ".join("any" if size is None else str(size) for size in (rows, columns))
        raise InputError(f"{field} must be a {wanted} matrix (a list of rows), but has shape {array.shape}.")
    return array


def as_number(value: Any, field: str, *, positive: bool = False, signed: bool = False) -> float:
    """Return a finite number, by default at least zero."""
    real = isinstance(value, numbers.Real) and not isinstance(value, bool)
    # NumPy would compare in a narrow scalar's own type, where LARGEST overflows.
    if not real or not abs(value.item() if isinstance(value, np.generic) else value) <= LARGEST:
        raise InputError(f"{field} must be a finite number, not {value!r}.")
    if not signed and (value < 0 or (positive and value == 0)):
        raise InputError(f"{field} must be {'above' if positive else 'at least'} 0, not {value!r}.")
    return float(value)


def as_count(value: Any, field: str, least: int = 1) -> int:
    """Return a whole number of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{field} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def as_names(value: Any, field: str) -> tuple[str, ...]:
    """Return distinct, non-empty names."""
    names = (value,) if isinstance(value, str) or not isinstance(value, Iterable) else tuple(value)
    if not all(isinstance(name, str) and name.strip() for name in names):
        raise InputError(f"{field} must be a list of names (non-empty text), not {value!r}.")
    if len(set(names)) < len(names):
        raise InputError(f"{field} lists {Counter(names).most_common(1)[0][0]!r} twice. Keep one.")
    return tuple(map(str, names))


def as_semidefinite(value: Any, field: str, size: int | None = None) -> Array:
    """Return a symmetric positive semidefinite matrix."""
    matrix = as_matrix(value, field, size, size)
    if matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{field} must be square, but has shape {matrix.shape}.")
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1e-50
    balanced = matrix / np.outer(scale, scale)
    if not np.allclose(balanced, balanced.T, atol=1e-9):
        raise InputError(f"{field} must be symmetric.")
    if matrix.size and np.linalg.eigvalsh(balanced)[0] < -1e-9:
        raise InputError(f"{field} must be positive semidefinite, but has a negative eigenvalue.")
    return matrix


def require_keys(table: Any, allowed: Collection[str], what: str) -> None:
    """Refuse anything but a table, and a key that would be ignored."""
    if not isinstance(table, Mapping):
        example = next(iter(allowed), "name")
        raise InputError(f"{what} must be a table with keys such as {example!r}, not {table!r:.40}.")
    for key in table:
        if key not in allowed:
            raise InputError(f"{what} has the unknown key {key!r}. {did_you_mean(key, allowed, 24)}")


def checked(convert: Callable[..., Any], name: str, default: Any = attrs.NOTHING, **options: Any) -> Any:
    """Declare an attrs field that one of the functions above validates under this name."""
    return attrs.field(default=default, converter=lambda value: convert(value, name, **options))
