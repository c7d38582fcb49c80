"""Sets given by one quadratic matrix inequality, with the paper's full-block multiplier."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from attrs.setters import NO_OP

from h2synth.core.arrays import (
    Array,
    Shape,
    as_array,
    as_matrix,
    as_names,
    as_number,
    as_semidefinite,
    checked,
)
from h2synth.core.errors import InputError, require_among
from h2synth.core.extensible import replace
from h2synth.core.factorizations import eigvalsh, svdvals
from h2synth.core.limits import CROSS_COVARIANCE_SAMPLES, require_at_most
from h2synth.core.linalg import inverse_factor, norm2, symmetrize
from h2synth.sets.multiplier import Cone, Entries, make_cone
from h2synth.sets.uncertainty import NO_WIDTH, BuiltInSet, UncertaintySet


def column_entries(weight: Any, columns: int) -> tuple[Any, ...]:
    """Return the entries of -(x_k - c_k)(x_k - c_k)', with column k under ``weight[k]``."""
    return weight, np.arange(columns), np.arange(columns), -1.0


def ball_cone(center: Array, squared_radius: float) -> Cone:
    """Return the cone of (X - center)(X - center)' <= squared_radius I."""
    size, columns = sum(center.shape), center.shape[1]
    place = np.arange(size if squared_radius else columns)
    entries = Entries(0 * place, place, place, np.where(place < columns, -1.0, squared_radius))
    return make_cone(size, entries, 1, center=center)


def singular_values(X: Array) -> Array:
    """Return the singular values; for a long X through its Gram matrix, accurate for the large ones."""
    if X.shape[1] > 4 * len(X):
        return np.sqrt(np.maximum(eigvalsh(X @ X.T), 0))
    return svdvals(X)


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class EnergyBound(BuiltInSet):
    r"""D D' <= energy * I, over all samples together. An energy of 0 means noise-free data.

    .. math::
       D D^\top \preceq \text{energy} \cdot I

    Parameters
    ----------
    energy : float

    References
    ----------
    van Waarde, Camlibel and Mesbahi, "From noisy data to feedback controllers: nonconservative design via a
    matrix S-lemma", IEEE Transactions on Automatic Control 67(1), 2022, doi:10.1109/TAC.2020.3047577.

    Examples
    --------
    >>> h2.EnergyBound(1.0).contains([[0.6, 0.8]])
    True
    """

    energy: float = checked(as_number, "energy")

    def _gauge(self, X: Array) -> Array:
        return singular_values(X) / max(np.sqrt(self.energy), NO_WIDTH)

    def _cone(self, shape: Shape) -> Cone:
        return ball_cone(np.zeros(shape), self.energy)

    def largest_norm(self, shape: Shape) -> float:
        return float(np.sqrt(self.energy))

    def scaled(self, factor: float) -> "EnergyBound":
        return EnergyBound(max(self.energy, NO_WIDTH**2) * factor**2)

    def __str__(self) -> str:
        return f"energy = {self.energy:.6g}"


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class NormBound(BuiltInSet):
    r"""The 2-norm of X - nominal is at most ``norm``, whose square is the paper's delta.

    .. math::
       \|X - \text{nominal}\|_2 \le \text{norm}

    Parameters
    ----------
    norm : float
    nominal : matrix or float, optional
        A guess of X; zero by default.

    Examples
    --------
    >>> h2.NormBound(0.1, nominal=0.9).contains(0.95)
    True
    """

    norm: float = checked(as_number, "norm")
    nominal: Any = checked(as_array, "nominal", 0.0)

    def __attrs_post_init__(self) -> None:
        as_matrix(self.nominal, "nominal")

    def required_shape(self) -> tuple[int | None, int | None]:
        return self.nominal.shape or (None, None)

    def _center(self, shape: Shape) -> Array:
        return np.full(shape, self.nominal)

    def _directions(self, shape: Shape) -> Array | None:
        return None if self.norm else np.zeros((0, *shape))

    def _gauge(self, X: Array) -> Array:
        return singular_values(X - self.nominal) / (self.norm or np.inf)

    def _cone(self, shape: Shape) -> Cone:
        center = self._center(shape)
        # The slack covers the rounding of the centre.
        return ball_cone(center, self.norm**2 + 1e-14 * float(np.vdot(center, center)))

    def largest_norm(self, shape: Shape) -> float:
        return norm2(self._center(shape)) + self.norm

    def restricted_to(self, pattern: Array) -> "NormBound":
        """A nominal at a known entry may or may not be meant to count in the norm. This covers both.

        Zeroing entries can raise a 2-norm, so the radius grows, unless no block could be that near to them.
        """
        stray = self.nominal * ~pattern
        if not stray.any():
            return self
        growth = norm2(stray) * (1 + 1e-14) if np.abs(stray).max() <= self.norm else 0.0
        return NormBound(self.norm + growth, self.nominal * pattern)

    def scaled(self, factor: float) -> "NormBound":
        return NormBound(self.norm * factor, self.nominal)

    def __str__(self) -> str:
        return f"norm = {self.norm:.6g}"


def _optional_matrix(value: Any, field: str) -> Array | None:
    return None if value is None else as_matrix(value, field)


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class QuadraticBound(BuiltInSet):
    """D Q D' + D S + S' D' + R >= 0: the paper's general bound (Q_d, S_d, R_d).

    Parameters
    ----------
    Q : (N, N) matrix, vector of its diagonal, or number
        Negative definite.
    S : (N, n_d) matrix, or None for zero
    R : (n_d, n_d) matrix
    """

    Q: Any = checked(as_array, "Q")
    S: Any = checked(_optional_matrix, "S")
    R: Any = checked(as_matrix, "R")

    def __attrs_post_init__(self) -> None:
        as_matrix(self.R, "R", len(self.R), len(self.R))
        if self.S is not None:
            as_matrix(self.S, "S", len(self.Q) if self.Q.ndim else None, len(self.R))
        if self.Q.ndim < 2:
            definite = self.Q.size > 0 and (self.Q < 0).all()
        else:
            Q = as_matrix(self.Q, "Q", len(self.Q), len(self.Q))
            definite = np.allclose(Q, Q.T, atol=0) and inverse_factor(-Q) is not None
        if not definite:
            raise InputError("Q must be symmetric and negative definite, as -I is.")
        size = np.sqrt(np.abs(np.diag(self.R)) + np.abs(np.diag(self._spread)))
        if (np.abs(self.R - self.R.T) > 1e-9 * np.outer(size, size)).any():
            raise InputError("R must be symmetric.")
        as_semidefinite(self._spread, "R - S' Q^-1 S (without which the set is empty)")

    def _times_Q(self, X: Array) -> Array:
        return X @ self.Q if self.Q.ndim == 2 else X * self.Q

    @cached_property
    def _middle(self) -> Array:
        if self.S is None:
            return np.zeros((len(self.R), 1))
        return -np.linalg.solve(self.Q, self.S).T if self.Q.ndim == 2 else -self.S.T / self.Q

    @cached_property
    def _spread(self) -> Array:
        return symmetrize(self.R if self.S is None else self.R + symmetrize(self._middle @ self.S))

    def required_shape(self) -> tuple[int | None, int | None]:
        return len(self.R), len(self.Q) if self.Q.ndim else None if self.S is None else len(self.S)

    def _center(self, shape: Shape) -> Array:
        return np.broadcast_to(self._middle, shape)

    def _gauge(self, X: Array) -> Array:
        values, vectors = np.linalg.eigh(self._spread)
        offset = (vectors / np.sqrt(np.maximum(values, max(1e-15 * values[-1], NO_WIDTH**2)))).T @ (
            X - self._middle
        )
        return np.sqrt(np.maximum(np.linalg.eigvalsh(-self._times_Q(offset) @ offset.T), 0))

    def _cone(self, shape: Shape) -> Cone:
        k, r = np.arange(shape[1]), shape[1] + np.arange(shape[0])
        spread = self._spread
        if self.S is not None:
            # Completing the square cancels digits, and this covers what is lost.
            lost = np.abs(self.R) + symmetrize(np.abs(self._middle) @ np.abs(self.S))
            spread = spread + 8 * np.finfo(float).eps * len(spread) * np.diag(np.diag(lost))
        entries = [(0, k[:, None] if self.Q.ndim == 2 else k, k, self.Q), (0, r[:, None], r, spread)]
        return make_cone(sum(shape), Entries.join(entries), 1, center=self._center(shape))

    def largest_norm(self, shape: Shape) -> float:
        least = np.linalg.eigvalsh(-self.Q)[0] if self.Q.ndim == 2 else -self.Q.max()
        return norm2(self._middle) + float(np.sqrt(norm2(self._spread) / least))

    def scaled(self, factor: float) -> "QuadraticBound":
        return QuadraticBound(self.Q, self.S, self.R + (factor**2 - 1) * self._spread)

    def __str__(self) -> str:
        return f"quadratic with R = {np.array2string(self.R, precision=6, separator=', ')}".replace("\n", "")


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class CrossCovarianceBound(UncertaintySet):
    r"""The noise D is hardly correlated with recorded signals R, over its N samples.

    .. math:: \| D R^\top / N \|_2 \le \text{bound}

    It leaves the noise unbounded in all other directions, so intersect it with a set that bounds them.

    Parameters
    ----------
    bound : float
    signals : sequence of str, optional
        The rows of R; by default the subsystem's own inputs.

    References
    ----------
    Steentjes, Lazar and Van den Hof, "On data-driven control: informativity of noisy input-output data with
    cross-covariance bounds", IEEE Control Systems Letters 6, 2022.

    Examples
    --------
    >>> print(h2.CrossCovarianceBound(0.002) & h2.EnergyBound(1.0))
    cross_covariance = 0.002 and energy = 1
    """

    bound: float = checked(as_number, "bound", positive=True)
    signals: Any = checked(as_names, "signals", ())

    def _given(self, samples: Mapping[str, Array], inputs: Sequence[str]) -> UncertaintySet:
        if not (names := self.signals or inputs):
            raise InputError("A cross-covariance bound needs signals, since the subsystem has no inputs.")
        for name in names:
            require_among(name, samples, f"signals lists {name!r}, which it does not record.")
        R = np.array([samples[name] for name in names])
        require_at_most(
            "The number of samples", R.shape[1], CROSS_COVARIANCE_SAMPLES, "Leave out cross_covariance."
        )
        return Uncorrelated(self.bound, R)

    def scaled(self, factor: float) -> "CrossCovarianceBound":
        return replace(self, bound=self.bound * factor)

    def __str__(self) -> str:
        return f"cross_covariance = {self.bound:.6g}"


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class Uncorrelated(BuiltInSet):
    """The set for one recording: D R' R D' <= (N bound)^2 I."""

    bound: float
    R: Array

    def _gauge(self, X: Array) -> Array:
        return singular_values(X @ self.R.T) / (self.R.shape[1] * self.bound)

    def _cone(self, shape: Shape) -> Cone:
        k, r, R = np.arange(shape[1]), shape[1] + np.arange(shape[0]), self.R / shape[1]
        entries = [(0, k[:, None], k, -R.T @ R), (0, r, r, self.bound**2)]
        return make_cone(sum(shape), Entries.join(entries), 1)

    def required_shape(self) -> tuple[int | None, int | None]:
        return None, self.R.shape[1]

    def largest_norm(self, shape: Shape) -> float:
        return np.inf

    def scaled(self, factor: float) -> "Uncorrelated":
        return Uncorrelated(self.bound * factor, self.R)

    def __str__(self) -> str:
        return f"cross_covariance = {self.bound:.6g}"
