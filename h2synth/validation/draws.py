"""Trying a controller on plants drawn from the richest model that the log supports."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Protocol

import attrs
import numpy as np

from h2synth.controllers.controller import Controller
from h2synth.core.arrays import Array
from h2synth.identification.multiscale.frequency import BATCH, FrequencyLoop
from h2synth.identification.multiscale.models import FEW_OUTPUTS, MultiscaleModel
from h2synth.identification.predictors import LocalPredictor
from h2synth.validation.replay import Replay

# In radians for each length of the log. A log cannot show where a spectrum that climbs between these levels
# off, so a bound allows for a disturbance whose time constant is this many lengths of the log.
DRIFT_FREQUENCIES, CLIMBING, LONGEST_DRIFT = (10.0, 30.0), 1.5, 8.0
DRIFTING_INPUTS = 1.5
# Covers the error of a grid of frequencies, or of a finite simulation.
QUADRATURE = 1.03


@attrs.frozen(eq=False)
class Trial:
    """How a controller fared on each draw. If any loop is unstable, there are no figures."""

    draws: int
    unstable: int
    # Squared H2 norms.
    costs: Array = np.zeros(0)
    # The H-infinity norms, if they were asked for, and the largest root mean square of each input.
    peaks: Array = np.zeros(0)
    input_rms: Mapping[str, float] = attrs.field(factory=dict)
    # The cost's spectrum at each of the two frequencies by which drift is told, on a typical draw.
    slow_spectrum: tuple[float, float] = (0.0, 0.0)
    steps: int = 1
    # How many times more the loop may make of the log's own noise than of the model's.
    replayed: float = 1.0

    @property
    def expected(self) -> float:
        """The mean squared cost."""
        return float(self.costs.mean()) if len(self.costs) else math.inf

    @property
    def typical(self) -> float:
        """The same with the highest tenth capped, since a few barely stable plants can swamp it."""
        costs = self.costs
        return float(np.minimum(costs, np.quantile(costs, 0.9)).mean()) if len(costs) else math.inf

    @property
    def _drift(self) -> float:
        """The c of a term c / frequency^2 in the cost's spectrum, in units of one over the log's length."""
        slower, faster = self.slow_spectrum
        return max(slower - faster, 0.0) / (DRIFT_FREQUENCIES[0] ** -2 - DRIFT_FREQUENCIES[1] ** -2)

    @property
    def drifts(self) -> bool:
        """Whether the cost's spectrum still climbs at the slowest frequencies that the log shows."""
        return self.slow_spectrum[0] > CLIMBING * self.slow_spectrum[1]

    @property
    def covered_h2(self) -> float:
        """An H2 norm above that of every draw, with room for the draws not made and for a longer drift."""
        return math.sqrt(self.replayed * _beyond(self.costs) + self._drift * LONGEST_DRIFT / self.steps)

    @property
    def covered_rms(self) -> dict[str, float]:
        """The same for each input's root mean square. An input that counters a drift grows with it."""
        room = DRIFTING_INPUTS if self.drifts else QUADRATURE
        return {name: room * size for name, size in self.input_rms.items()}

    @property
    def covered_peak(self) -> float:
        """The same for the H-infinity norm."""
        drift = self.drifts * self._drift * LONGEST_DRIFT**2
        return math.sqrt(self.replayed * _beyond(self.peaks**2) + drift)


def _beyond(squares: Array) -> float:
    return float(squares.max() * math.sqrt(squares.max() / (np.median(squares) or 1.0)) * QUADRATURE)


class Draws(Protocol):
    @property
    def open_loop_cost(self) -> float:
        """The mean squared H2 norm with no control; inf if the plant is not stable."""

    def trial(self, controller: Controller, peaks: bool = False) -> Trial: ...

    def decays(self, controller: Controller, rate: float) -> bool:
        """Tell whether all poles lie within a radius, on all draws."""


class JointDraws:
    """Draws of a whole network's plant, in one process."""

    def __init__(self, model: MultiscaleModel, predictors: Sequence[LocalPredictor], replays: bool) -> None:
        (self.part,), (self.own,) = model.parts, predictors
        self.bank, self.nominal, self.coefficients, self.roots = (
            self.own.bank,
            self.own.mean,
            self.own.draws,
            self.own.roots,
        )
        self._replay = Replay(self.part, self.own.root, *model.innovations[0]) if replays else None

    @cached_property
    def open_loop_cost(self) -> float:
        loop, count = FrequencyLoop(self.part, self.bank, self.nominal, None), len(self.roots)
        count = count if len(self.nominal) <= FEW_OUTPUTS else 3 * BATCH
        return self._figures(loop, count, False).typical if self.own.is_stable else math.inf

    def loop(self, controller: Controller) -> FrequencyLoop:
        return FrequencyLoop(self.part, self.bank, self.nominal, controller)

    def trial(self, controller: Controller, peaks: bool = False) -> Trial:
        return self.trial_of(self.loop(controller), peaks=peaks)

    def trial_of(self, loop: FrequencyLoop, count: int | None = None, peaks: bool = False) -> Trial:
        """Try the first so many draws."""
        stable = loop.stable(self.coefficients[:count])
        return (
            self._figures(loop, len(stable), peaks)
            if stable.all()
            else Trial(len(stable), int((~stable).sum()))
        )

    def decays(self, controller: Controller, rate: float) -> bool:
        loop = FrequencyLoop(self.part, self.bank, self.nominal, controller, rate)
        return bool(loop.stable(self.coefficients).all())

    def _figures(self, loop: FrequencyLoop, count: int, peaks: bool) -> Trial:
        spectra, norms, squares, steps = [], [], [], self.own.samples
        for start in range(0, min(count, len(self.roots)), BATCH):
            batch = slice(start, min(start + BATCH, count))
            signals = loop.signals(self.coefficients[batch], self.roots[batch])
            weighted = loop.weighted(signals)
            spectra += list(np.sum(np.abs(weighted) ** 2, axis=(2, 3)))
            squares += loop.mean(np.sum(np.abs(signals) ** 2, axis=3), 1).tolist()
            if peaks:
                norms += np.linalg.svd(weighted, compute_uv=False).max(axis=(1, 2)).tolist()
        replayed, factors = self._replay.factors(loop) if self._replay else (1.0, 1.0)
        spreads = np.sqrt(factors * np.max(squares, axis=0)) * self.part.log.sizes
        sizes = dict(zip(self.part.signals, spreads))
        slower, faster = np.interp(
            np.divide(DRIFT_FREQUENCIES, steps), loop.frequencies, np.median(spectra, axis=0)
        )
        costs, inputs = loop.mean(np.array(spectra), 1), {u: float(sizes[u]) for u in self.part.inputs}
        slow = float(slower), float(faster)
        return Trial(len(costs), 0, costs, np.array(norms), inputs, slow, steps, replayed)
