"""Simulating an experiment on a true plant."""

from typing import Any

import attrs
import numpy as np
from scipy import sparse

from h2synth._arrays import Array, as_count, as_number, checked
from h2synth.errors import InputError, did_you_mean
from h2synth.loops.controller import ControlLaw, selection
from h2synth.plants.sensors import Sensors

DISTRIBUTIONS = ("uniform", "gaussian")
LONGEST_EPISODE = 20
# An episode ends before an unstable plant has grown by more than this.
LARGEST_GROWTH = 1e3


@attrs.frozen(eq=False)
class Experiment:
    """``noise`` scales the disturbance and any sensor noise. With no sensors, it may be one per channel."""

    episodes: int
    length: int
    noise: Any
    distribution: str
    excitation: float = checked(as_number, "excitation", 1.0)
    initial: float = checked(as_number, "initial", 0.1)

    def __attrs_post_init__(self) -> None:
        as_count(self.episodes, "episodes")
        as_count(self.length, "length")
        if self.distribution not in DISTRIBUTIONS:
            raise InputError(
                f"distribution {self.distribution!r} is unknown. "
                f"{did_you_mean(self.distribution, DISTRIBUTIONS)}"
            )

    def run(
        self, dynamics: sparse.csr_array, B_d: sparse.csr_array, sensors: Sensors, law: ControlLaw, seed: Any
    ) -> tuple[Array, Array]:
        """Return what was measured and the inputs, as (signal, episode, time)."""
        rng, count, pick = np.random.default_rng(seed), self.episodes, selection(law.measured, sensors.names)

        def noise(channels: int) -> Array:
            if not channels:
                return np.zeros((0, count))
            shape = channels, count
            return self.noise * (
                rng.uniform(-1, 1, shape) if self.distribution == "uniform" else rng.normal(size=shape)
            )

        x, memory = (
            self.initial * rng.uniform(-1, 1, (B_d.shape[0], count)),
            np.zeros((law.A.shape[0], count)),
        )
        u = self.excitation * rng.uniform(-1, 1, (law.C.shape[0], count, self.length))
        y = np.empty((len(sensors.names), count, self.length + 1))
        for k in range(self.length + 1):
            y[..., k] = sensors.C @ x + sensors.V @ noise(sensors.V.shape[1])
            if k < self.length:
                read = pick @ y[..., k]
                u[..., k] += law.D @ read + law.C @ memory
                x = dynamics @ np.vstack([x, u[..., k]]) + B_d @ noise(B_d.shape[1])
                memory = law.A @ memory + law.B @ read
            if np.abs(x).max() > 1e50:
                raise InputError(
                    "The simulation blows up. Record shorter episodes, or pass a stabilising gain."
                )
        return y, u


def safe_length(A: sparse.csr_array) -> int:
    """Return for how many steps an episode can run."""
    x = np.random.default_rng(0).normal(size=A.shape[0])
    start = np.abs(x).max()
    for length in range(LONGEST_EPISODE):
        x = A @ x
        if np.abs(x).max() > LARGEST_GROWTH * start:
            return max(length, 1)
    return LONGEST_EPISODE
