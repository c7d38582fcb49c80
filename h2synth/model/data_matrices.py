"""The data matrices of one subsystem, with the rounding that they carry."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial

import attrs
import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.factorizations import lstsq, svd
from h2synth.core.linalg import identity, nonzero, row_rms, triangular_factor
from h2synth.data.dataset import Dataset
from h2synth.data.regression import Regression
from h2synth.model.lft import LFT


@attrs.frozen(eq=False, slots=False)
class DataMatrices:
    """M = B_w Delta Z + B_d D, up to rounding of at most ``M_error`` and ``Z_error`` in each row."""

    # (M, Z), or a function that forms them from a log as it stands.
    source: tuple[Array, Array] | Callable[[], tuple[Array, Array]]
    M_error: Array
    Z_error: Array
    B_d: Array
    # The size of each own state, as a unit that does not depend on the user's.
    state_size: Array
    # Where sensors have hard error bounds: a column for each, by which its error enters [-Z; M].
    sensors: Array | None = None
    # The bound on the error of each recorded signal, if the matrices were formed from those as they stand.
    errors: Array | None = None

    @classmethod
    def from_steps(cls, lft: LFT, B_d: Array, steps: Regression, error: Array) -> "DataMatrices":
        """Form the paper's M and Z from signals ordered as (x_N, u), each with a bound on its error."""
        known, z = lft.known_part, lft.uncertain_input
        M_error, size = error[: len(known)] + np.abs(known) @ error, nonzero(row_rms(steps.after))
        return cls(_from_steps(lft, steps), M_error, np.abs(z) @ error, B_d, size, errors=error)

    @classmethod
    def of(
        cls,
        lft: LFT,
        B_d: Array,
        data: Dataset,
        rounding: Array | None = None,
        sensor_error: Mapping[str, float] | None = None,
    ) -> "DataMatrices":
        error = data.rounding[:, 0] if rounding is None else rounding
        if sensor_error:
            error = error + np.array([sensor_error.get(name, 0.0) for name in data.names])
        found = cls.from_steps(lft, B_d, data.regression(1, constant=False), error)
        found = found.with_sensors(lft, error) if sensor_error else found
        releasable = attrs.evolve(found, source=partial(_from_log, lft, data))
        vars(releasable)["_matrices"] = found.source
        return releasable

    @cached_property
    def _matrices(self) -> tuple[Array, Array]:
        return self.source() if callable(self.source) else self.source

    @property
    def M(self) -> Array:
        return self._matrices[0]

    @property
    def Z(self) -> Array:
        return self._matrices[1]

    def release(self) -> None:
        """Free M and Z, which are as large as the log, if they can be formed again."""
        vars(self).pop("_matrices", None)

    def with_sensors(self, lft: LFT, error: Array) -> "DataMatrices":
        """Note how each signal's error enters the data: once as it is now, and a state's once more as x+."""
        n = len(lft.A)
        now = -np.vstack([lft.uncertain_input, lft.known_part]) * error
        after = np.eye(len(self.Z) + n)[:, -n:] * error[:n]
        return attrs.evolve(self, sensors=np.hstack([now, after]))

    def padded(self, sizes: Array) -> "DataMatrices":
        """Add states of these sizes, whose dynamics are exact."""
        rows = (0, len(sizes)), (0, 0)
        sensors = None if self.sensors is None else np.pad(self.sensors, rows)
        return DataMatrices(
            (np.pad(self.M, rows), self.Z),
            np.pad(self.M_error, rows[0]),
            self.Z_error,
            np.pad(self.B_d, rows),
            np.append(self.state_size, sizes),
            sensors,
        )

    @property
    def identifies_noise(self) -> bool:
        """Whether B_d has full column rank, so that a residual has only one noise behind it."""
        return len(self.B_d) - len(self.split[1]) == self.B_d.shape[1]

    @property
    def noise_shape(self) -> tuple[int, int]:
        return self.B_d.shape[1], self.M.shape[1]

    @cached_property
    def split(self) -> tuple[Array, Array]:
        """Two maps of a residual: to the least noise behind it, and to the part that noise cannot reach."""
        norms = np.sqrt(np.vecdot(self.B_d, self.B_d))
        reached = norms > 0
        pick = identity(len(norms))[reached] / norms[reached, None]
        left, values, right = svd(pick @ self.B_d, full_matrices=True)
        rank = np.count_nonzero(values > 1e-10)
        to_noise = right[:rank].T / values[:rank] @ left[:, :rank].T @ pick
        unreached = np.concatenate([left[:, rank:].T @ pick, identity(len(norms))[~reached]])
        return to_noise, unreached / (np.abs(unreached) @ self.state_size)[:, None]

    @cached_property
    def z_size(self) -> Array:
        return nonzero(np.sqrt(np.vecdot(self.Z, self.Z)))

    @cached_property
    def compressed(self) -> tuple[Array, Array]:
        """(M Q, R') from Z' = Q R: the same least-squares problem in a few columns."""
        factor = triangular_factor(np.concatenate([self.Z, self.M]))[:, : len(self.Z)]
        return factor[len(self.Z) :], factor[: len(self.Z)]

    @cached_property
    def rank_tolerance(self) -> float:
        """Below this, a singular value of Z (with unit rows) may be rounding alone."""
        return float(max(np.sqrt(self.Z.shape[1]) * np.linalg.norm(self.Z_error / self.z_size), 1e-12))

    @property
    def excitation(self) -> Array:
        """The singular values of Z with unit rows, one for each row."""
        values = self._fitted[1]
        return np.concatenate([values, np.zeros(len(self.Z_error) - len(values))])

    @property
    def rank(self) -> int:
        return int((self.excitation > self.rank_tolerance).sum())

    def least_squares(self) -> Array:
        """Return the change to the model, B_w Delta, that leaves the least residual."""
        return self._fitted[0]

    @cached_property
    def _fitted(self) -> tuple[Array, Array]:
        M, Z = self.compressed
        change, values = lstsq(Z.T / self.z_size, M.T, self.rank_tolerance)
        return change.T / self.z_size, values

    def slack(self, change: Array) -> Array:
        """Bound, per row, the residual that rounding leaves; doubled, because a fit spreads it."""
        return 2 * (self.M_error + np.abs(change) @ self.Z_error)


def _from_steps(lft: LFT, steps: Regression) -> tuple[Array, Array]:
    return steps.after - lft.known_part @ steps.past, lft.uncertain_input @ steps.past


def _from_log(lft: LFT, data: Dataset) -> tuple[Array, Array]:
    return _from_steps(lft, data.regression(1, constant=False))
