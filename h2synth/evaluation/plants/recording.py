"""Simulating an experiment on a true plant."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from h2synth.controllers.closed_loop import OpenLoop
from h2synth.controllers.controller import Controller
from h2synth.core.arrays import Array, as_array, as_count, as_number, checked
from h2synth.core.errors import InputError, require_among
from h2synth.core.linalg import selection
from h2synth.data.dataset import Dataset

DISTRIBUTIONS = ("uniform", "gaussian")
LONGEST_EPISODE = 20
# An episode ends before an unstable plant has grown by more than this.
LARGEST_GROWTH = 1e3


@attrs.frozen
class Noise:
    """Each channel is a first-order process with the ``pole``, of which a part is ``shared`` by all.

    Gaussian noise keeps a unit variance. Uniform noise is averaged, so that it keeps within [-1, 1].
    """

    distribution: str = "gaussian"
    pole: float = checked(as_number, "pole", 0.0)
    shared: float = checked(as_number, "shared", 0.0)

    def __attrs_post_init__(self) -> None:
        require_among(self.distribution, DISTRIBUTIONS, f"distribution {self.distribution!r} is unknown.")
        if self.pole >= 1 or self.shared > 1:
            raise InputError(f"pole must be below 1 and shared at most 1, not {self.pole} and {self.shared}.")

    def stream(self, rng: np.random.Generator, channels: int, runs: int) -> Iterator[Array]:
        """Yield (channel, run) for step after step."""
        is_uniform = self.distribution == "uniform"
        draw: Any = partial(rng.uniform, -1, 1) if is_uniform else partial(rng.normal, 0, 1)

        def mixed(own: Array, other: Array, share: float) -> Array:
            weights = np.array([1 - share, share]) ** (1 if is_uniform else 0.5)
            return weights[0] * own + weights[1] * other

        last = None
        while True:
            new = draw((channels, runs))
            new = mixed(new, draw((1, runs)), self.shared) if self.shared else new
            if self.pole and last is not None:
                new = mixed(new, last, self.pole ** (1 if is_uniform else 2))
            yield (last := new)


@attrs.frozen(eq=False)
class Experiment:
    """``noise`` scales the disturbance and any sensor noise. With no sensors, it may be one per channel."""

    episodes: int
    length: int
    noise: Any
    disturbance: Noise
    excitation: float = checked(as_number, "excitation", 1.0)
    initial: float = checked(as_number, "initial", 0.1)
    # In place of uniform ones: an array, or a function from a generator and a shape to one.
    inputs: Any = None

    def __attrs_post_init__(self) -> None:
        as_count(self.episodes, "episodes")
        as_count(self.length, "length")

    def run(self, plant: OpenLoop, controller: Controller, seed: Any) -> Dataset:
        sensors, B_d, (A, B, C, D) = plant.sensors, plant.B_d, controller.matrices
        read = selection(controller.measured, sensors.names)
        to_inputs = selection(controller.inputs, plant.inputs).T
        rng, count = np.random.default_rng(seed), self.episodes

        disturbances = self.disturbance.stream(rng, B_d.shape[1], count)
        errors = Noise(self.disturbance.distribution).stream(rng, sensors.V.shape[1], count)
        x, memory = self.initial * rng.uniform(-1, 1, (B_d.shape[0], count)), np.zeros((A.shape[0], count))
        u = self.excitation * self._inputs(rng, (len(plant.inputs), count, self.length))
        y = np.empty((len(sensors.names), count, self.length + 1))
        for k in range(self.length + 1):
            y[..., k] = (
                sensors.C @ x + sensors.V @ (self.noise * next(errors))
                if sensors.V.shape[1]
                else sensors.C @ x
            )
            if k < self.length:
                measured = read @ y[..., k]
                u[..., k] += to_inputs @ (D @ measured + C @ memory)
                x = plant.system @ np.vstack([x, u[..., k]]) + B_d @ (self.noise * next(disturbances))
                memory = A @ memory + B @ measured
            if np.abs(x).max() > 1e50:
                raise InputError(
                    "The simulation blows up. Record shorter episodes, or pass a stabilising gain."
                )
        return Dataset(y, u, sensors.names, plant.inputs)

    def _inputs(self, rng: np.random.Generator, shape: tuple[int, int, int]) -> Array:
        if self.inputs is None:
            return rng.uniform(-1, 1, shape)
        flat = shape[0], shape[1] * shape[2]
        given = as_array(self.inputs(rng, flat) if callable(self.inputs) else self.inputs, "inputs")
        if np.atleast_2d(given).shape != flat:
            raise InputError(
                f"inputs needs the shape {flat}: a row for each input, with the episodes end to end. It has "
                f"{given.shape}."
            )
        return given.reshape(shape)


def safe_length(A: sparse.csr_array) -> int:
    """Return for how many steps an episode can run."""
    x = np.random.default_rng(0).normal(size=A.shape[0])
    start = np.abs(x).max()
    for length in range(LONGEST_EPISODE):
        x = A @ x
        if np.abs(x).max() > LARGEST_GROWTH * start:
            return max(length, 1)
    return LONGEST_EPISODE
