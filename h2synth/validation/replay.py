"""What a loop would make of the very noise that a model leaves over in its log.

A model takes its residual as white, and its measured disturbances as independent and of first order. Where
they are not, as when a weak and persistent disturbance reaches many subsystems, the loop may amplify them far
more. A fit with many inputs also explains much of that away, so each stretch of the log is left out in turn.
"""

import numpy as np

from h2synth.core.arrays import Array
from h2synth.identification.disturbances import innovations
from h2synth.identification.multiscale.frequency import FrequencyLoop
from h2synth.identification.multiscale.models import ModelPart

# An excess over white noise counts from so many standard errors on.
SIGNIFICANT = 2.0


class Replay:
    """The Fourier transform of a model's noises in the log. If the model is true, they have unit variance."""

    def __init__(self, part: ModelPart, root: Array, steps: Array, residual: Array) -> None:
        self.root, log, p, places = root, part.log, len(part.outputs), steps - steps[0]
        series = np.zeros((p + len(part.disturbances), places[-1] + 2))
        series[:p, places + 1] = np.linalg.solve(self.root, residual)
        for row, (name, model) in zip(series[p:], part.disturbances.items()):
            row[places] = innovations(log.log, part.signals.index(name), model)[steps]
        self.transform = np.fft.rfft(series).T[1:, :, None] / np.sqrt(len(steps))
        self.frequencies = 2 * np.pi * np.fft.rfftfreq(series.shape[1])[1:]

    def factors(self, loop: FrequencyLoop) -> tuple[float, Array]:
        """Return the share of the model's cost that the log bears out, up to 1. Then return by how much the
        cost, and each signal's variance, may exceed the model's.
        """
        signals = loop.signals(loop.nominal[None], self.root[None])[0]
        shown, cost = self._factors(loop, loop.weighted(signals), together=True)
        return min(float(shown[0]), 1.0), np.append(cost, self._factors(loop, signals, together=False)[1])

    def _factors(self, loop: FrequencyLoop, response: Array, together: bool) -> tuple[Array, Array]:
        def power(values: Array) -> Array:
            squares = np.sum(np.abs(values) ** 2, axis=2)
            return squares.sum(axis=1, keepdims=True) if together else squares

        grid = loop.frequencies
        cells = np.searchsorted((grid[1:] + grid[:-1]) / 2, self.frequencies)
        without_loads = np.delete(response, np.s_[loop.p : loop.p + loop.m], axis=2)[cells]
        white, recorded = power(without_loads), power(without_loads @ self.transform)
        excess = np.mean(recorded - white, axis=0)
        # A periodogram's standard error is as large as its value. The log is one sample, so add one of those.
        chance, error = (np.linalg.norm(one, axis=0) / len(one) for one in (SIGNIFICANT * white, recorded))
        whole = np.maximum(loop.mean(power(response)), 1e-300)
        return 1 + excess / whole, 1 + (excess > chance) * (excess + error) / whole
