"""One plant with named signals: its responses, its Kalman predictor and its balanced truncation."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from h2synth.core.arrays import Array, as_array
from h2synth.core.errors import InputError
from h2synth.core.linalg import doubling, frequency_response, gramian, nonzero, psd_factor, spectral_radius
from h2synth.core.systems import as_system, state_space
from h2synth.data.dataset import Dataset
from h2synth.data.regression import place_in_run

# So that a filter exists, each sensor and each state has this share of the plant's noise variance.
LEAST_SENSOR_NOISE, LEAST_STATE_NOISE = 1e-7, 1e-12
# A run is scored once the predictor has found its state: after this share of it, within these many steps.
WARMING_SHARE, FEWEST_WARMING, MOST_WARMING = 0.1, 3, 200
# Gramians need stability, so time is discounted until every mode dies out within this many steps.
SLOWEST_BALANCED = 1e4


@attrs.frozen(eq=False)
class LinearPlant:
    """x+ = A x + B v,  y = C x + D v.  The inputs v that no log records are unit white noise."""

    A: Array
    B: Array
    C: Array
    D: Array
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]

    @classmethod
    def of(cls, system: Any, what: str) -> "LinearPlant":
        system = state_space(system, what)
        if not system.nstates or system.isctime(strict=True):
            raise InputError(f"{what} must be discrete-time, with a state. Sample it at the network's dt.")
        A, B, C, D = (as_array(getattr(system, name), f"{what}: {name}") for name in "ABCD")
        return cls(A, B, C, D, tuple(system.input_labels), tuple(system.output_labels))

    def system(self, dt: float | None) -> Any:
        return as_system((self.A, self.B, self.C, self.D), dt, inputs=self.inputs, outputs=self.outputs)

    def columns(self, names: Sequence[str]) -> tuple[Array, Array]:
        """Return B and D for these inputs, with zeros for any that it lacks."""
        pick = np.equal.outer(np.array(self.inputs, object), np.array(names, object))
        return self.B @ pick, self.D @ pick

    def noise(self, logged: Collection[str]) -> tuple[Array, Array]:
        return self.columns([name for name in self.inputs if name not in logged])

    def response(self, z: Array) -> Array:
        """Return the transfer function, as (point, output, input)."""
        return frequency_response(self.A, self.B, self.C, z) + self.D

    def predictor(self, logged: Sequence[str]) -> "LinearPlant":
        """Return the steady Kalman filter that predicts the outputs from their past and that of ``logged``.

        A plant with no noise is taken to have white noise at its sensors.
        """
        A, C, (B, _), (F, H) = self.A, self.C, self.columns(logged), self.noise(logged)
        if not (F.any() or H.any()):
            F, H = 0 * C.T, np.diag(nonzero(np.linalg.norm(C, axis=1) * np.linalg.norm(B)))
        sizes = nonzero(np.sum((C @ F) ** 2 + (C @ A @ F) ** 2 + H**2, axis=1))
        R, cross = H @ H.T + LEAST_SENSOR_NOISE * np.diag(sizes), F @ H.T
        direct = np.linalg.solve(R, cross.T).T
        floor = LEAST_STATE_NOISE * np.sum(sizes) / (np.sum(C**2) or 1.0) * np.eye(len(A))
        rest = psd_factor(F @ F.T - direct @ cross.T)
        X = doubling((A - direct @ C).T, C.T @ np.linalg.solve(R, C), rest @ rest.T + floor)[0]
        K = np.linalg.solve(C @ X @ C.T + R, (A @ X @ C.T + cross).T).T
        signals = (*self.outputs, *logged)
        return LinearPlant(
            A - K @ C, np.hstack([K, B]), C, np.zeros((len(C), len(signals))), signals, self.outputs
        )

    def predict(self, log: Dataset, steps: int | None) -> Array:
        """Return (output, row) from outputs at most so many steps old; nan where there is no prediction.

        The log has the outputs first. With no ``steps``, each run is simulated freely after its start.
        """
        p, predictor = len(self.outputs), self.predictor(log.names[len(self.outputs) :])
        (K, B), (y, u) = np.hsplit(predictor.B, [p]), np.vsplit(log.signals, [p])
        place = place_in_run(log.continues & ~np.isnan(u[:, :-1]).any(axis=0))
        lengths = np.diff(np.append(np.flatnonzero(place == 0), len(place)))
        since = place - np.repeat(
            np.clip(WARMING_SHARE * lengths, FEWEST_WARMING, MOST_WARMING).astype(int), lengths
        )
        predicted, filtered = np.zeros(y.shape), np.zeros(len(self.A))
        with np.errstate(all="ignore"):
            for k, push in enumerate(np.nan_to_num(u.T) @ B.T):
                filtered = filtered * (place[k] > 0)
                if since[k] <= 0 or (steps and since[k] % steps == 0):
                    free = filtered
                predicted[:, k], free = self.C @ free, np.clip(self.A @ free + push, -1e100, 1e100)
                filtered = self.A @ filtered + push + K @ np.nan_to_num(y[:, k] - self.C @ filtered)
        return np.where(since < 0, np.nan, predicted)

    def balanced(self, sizes: Mapping[str, float]) -> "LinearPlant":
        """Order the states by their Hankel singular values, with each logged signal in units of its size."""
        B = self.B * [sizes.get(name, 1.0) for name in self.inputs]
        C = self.C / np.array([sizes.get(name, 1.0) for name in self.outputs])[:, None]
        A = self.A / max(spectral_radius(self.A) * (1 + 1 / SLOWEST_BALANCED), 1.0)
        reached, seen = gramian(A, B @ B.T), gramian(A.T, C.T @ C)
        assert reached is not None and seen is not None
        left, values, right = np.linalg.svd(
            (observed := psd_factor(seen)).T @ (driven := psd_factor(reached))
        )
        kept = values >= 1e-10 * (values[0] or -1.0)
        to, back = (
            basis[:, kept] / np.sqrt(nonzero(values[kept])) for basis in (observed @ left, driven @ right.T)
        )
        return attrs.evolve(self, A=to.T @ self.A @ back, B=to.T @ self.B, C=self.C @ back)

    def truncated(self, order: int) -> "LinearPlant":
        return attrs.evolve(self, A=self.A[:order, :order], B=self.B[:order], C=self.C[:, :order])
