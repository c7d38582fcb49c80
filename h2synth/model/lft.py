"""The paper's linear fractional form of a partly known subsystem."""

from functools import cached_property
from typing import Any

import attrs
import numpy as np

from h2synth.core.arrays import Array, as_matrix
from h2synth.core.errors import InputError
from h2synth.core.linalg import identity, nonzero


@attrs.frozen(eq=False, init=False, slots=False)
class LFT:
    """x+ = A x_N + B u + B_w Delta (C_z x_N + D_z u), with only Delta unknown.

    x_N stacks the subsystem's own states and then its neighbours'.

    Parameters
    ----------
    A, B : matrix
        The known part, the paper's A' and B'.
    B_w, C_z, D_z : matrix, optional
        The uncertainty channel. Without B_w all is known; C_z or D_z alone makes the other zero.
    pattern : boolean matrix, optional
        Which entries of Delta are unknown; the others are zero. All by default.
    """

    A: Array
    B: Array
    B_w: Array
    C_z: Array
    D_z: Array
    pattern: Array

    def __init__(
        self, A: Any, B: Any, B_w: Any = None, C_z: Any = None, D_z: Any = None, pattern: Any = None
    ) -> None:
        A = as_matrix(A, "A")
        B = as_matrix(B, "B", len(A))
        if (B_w is None) != (C_z is None and D_z is None):
            raise InputError("An uncertainty channel needs B_w, and C_z or D_z.")
        B_w = as_matrix(np.zeros((len(A), 0)) if B_w is None else B_w, "B_w", len(A))
        n_z = max(
            (len(as_matrix(m, name)) for m, name in [(C_z, "C_z"), (D_z, "D_z")] if m is not None), default=0
        )
        C_z = as_matrix(np.zeros((n_z, A.shape[1])) if C_z is None else C_z, "C_z", n_z, A.shape[1])
        D_z = as_matrix(np.zeros((n_z, B.shape[1])) if D_z is None else D_z, "D_z", n_z, B.shape[1])
        shape = (B_w.shape[1], n_z)
        pattern = np.ones(shape, bool) if pattern is None else as_matrix(pattern, "pattern", *shape) != 0
        self.__attrs_init__(A, B, B_w, C_z, D_z, pattern)  # type: ignore[attr-defined]

    @classmethod
    def from_entries(cls, A: Any, B: Any) -> "LFT":
        """Make each nan of A and B unknown. Delta spans the rows and columns that hold one."""
        A = as_matrix(A, "A", allow_nan=True)
        model, width = np.hstack([A, as_matrix(B, "B", len(A), allow_nan=True)]), A.shape[1]
        unknown, known = np.isnan(model), np.nan_to_num(model)
        rows, columns = unknown.any(axis=1), unknown.any(axis=0)
        z = np.eye(model.shape[1])[columns]
        B_w = np.eye(len(model))[:, rows]
        return cls(
            known[:, :width], known[:, width:], B_w, z[:, :width], z[:, width:], unknown[rows][:, columns]
        )

    @classmethod
    def from_rows(
        cls, states: int, known: Array, B_w: Array, z: Array, pattern: Array | None = None
    ) -> "LFT":
        """Take [A B] and [C_z D_z] whole, with so many columns for the states."""
        (A, B), (C_z, D_z) = np.hsplit(known, [states]), np.hsplit(z, [states])
        return cls(A, B, B_w, C_z, D_z, pattern)

    @property
    def is_known(self) -> bool:
        """Whether nothing is unknown."""
        return not np.count_nonzero(self.pattern)

    @cached_property
    def is_plain(self) -> bool:
        """Whether Delta is a full block of the model itself, so that least squares can fit each row alone."""
        return np.array_equal(self.B_w, identity(len(self.A))) and bool(self.pattern.all())

    @property
    def known_part(self) -> Array:
        return np.concatenate([self.A, self.B], 1)

    @property
    def uncertain_input(self) -> Array:
        return np.concatenate([self.C_z, self.D_z], 1)

    def close(self, Delta: Any) -> tuple[Array, Array]:
        """Return the matrices (A, B) of the plant that has this Delta."""
        change = self.B_w @ as_matrix(Delta, "Delta", *self.pattern.shape)
        return self.A + change @ self.C_z, self.B + change @ self.D_z

    def model(self, Delta: Array) -> Array:
        """Return the same as one matrix [A B]."""
        return np.hstack(self.close(Delta))

    def nearest_block(self, target: Array, regressors: Array, units: Array) -> Array:
        """Return the Delta for which B_w Delta regressors is nearest a target whose rows have these units."""
        Delta, (rows, columns) = np.zeros(self.pattern.shape), np.nonzero(self.pattern)
        effects = ((self.B_w.T / units)[rows, :, None] * regressors[columns, None]).reshape(
            len(rows), target.size
        )
        norms = nonzero(np.linalg.norm(effects, axis=1))
        Delta[rows, columns] = (
            np.linalg.lstsq(effects.T / norms, (target / units[:, None]).ravel())[0] / norms
        )
        return Delta
