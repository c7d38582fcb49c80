"""Simulating an experiment on a true plant."""

from typing import Any

import attrs
import numpy as np
from scipy import sparse

from h2synth.controllers.closed_loop import OpenLoop
from h2synth.controllers.controller import Controller
from h2synth.core.arrays import Array, as_count, as_number, checked
from h2synth.core.errors import InputError, require_among
from h2synth.core.linalg import selection
from h2synth.data.dataset import Dataset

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
        require_among(self.distribution, DISTRIBUTIONS, f"distribution {self.distribution!r} is unknown.")

    def run(self, plant: OpenLoop, controller: Controller, seed: Any) -> Dataset:
        sensors, B_d, (A, B, C, D) = plant.sensors, plant.B_d, controller.matrices
        read = selection(controller.measured, sensors.names)
        to_inputs = selection(controller.inputs, plant.inputs).T
        rng, count = np.random.default_rng(seed), self.episodes

        def noise(channels: int) -> Array:
            if not channels:
                return np.zeros((0, count))
            shape = channels, count
            return self.noise * (
                rng.uniform(-1, 1, shape) if self.distribution == "uniform" else rng.normal(size=shape)
            )

        x, memory = self.initial * rng.uniform(-1, 1, (B_d.shape[0], count)), np.zeros((A.shape[0], count))
        u = self.excitation * rng.uniform(-1, 1, (len(plant.inputs), count, self.length))
        y = np.empty((len(sensors.names), count, self.length + 1))
        for k in range(self.length + 1):
            y[..., k] = sensors.C @ x + sensors.V @ noise(sensors.V.shape[1])
            if k < self.length:
                measured = read @ y[..., k]
                u[..., k] += to_inputs @ (D @ measured + C @ memory)
                x = plant.system @ np.vstack([x, u[..., k]]) + B_d @ noise(B_d.shape[1])
                memory = A @ memory + B @ measured
            if np.abs(x).max() > 1e50:
                raise InputError(
                    "The simulation blows up. Record shorter episodes, or pass a stabilising gain."
                )
        return Dataset(y, u, sensors.names, plant.inputs)


def safe_length(A: sparse.csr_array) -> int:
    """Return for how many steps an episode can run."""
    x = np.random.default_rng(0).normal(size=A.shape[0])
    start = np.abs(x).max()
    for length in range(LONGEST_EPISODE):
        x = A @ x
        if np.abs(x).max() > LARGEST_GROWTH * start:
            return max(length, 1)
    return LONGEST_EPISODE
