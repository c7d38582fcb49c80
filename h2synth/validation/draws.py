"""Trying a controller on plants drawn from the richest model that the log supports."""

import math
from collections.abc import Sequence
from typing import Protocol

import attrs
import numpy as np

from h2synth.controllers.controller import Controller
from h2synth.core.arrays import Array
from h2synth.core.linalg import nonzero
from h2synth.identification.multiscale.frequency import FrequencyLoop
from h2synth.identification.multiscale.models import MultiscaleModel
from h2synth.identification.predictors import LocalPredictor
from h2synth.validation.horizon import horizon_rows
from h2synth.validation.replay import Replay

# In radians for each length of the log. A log cannot show where a spectrum that climbs between these ends.
DRIFT_FREQUENCIES, CLIMBING = (10.0, 30.0), 1.5
# Covers the error of a grid of frequencies, or of a finite simulation.
QUADRATURE = 1.02


@attrs.frozen(eq=False)
class Trial:
    """How a controller fared on each draw. All figures are squares, and infinite on an unstable loop."""

    signals: Sequence[str]
    # For each draw: the cost and each signal's variance; the cost over the horizon; and any H-infinity norm.
    squares: Array
    early: Array
    peaks: Array
    # Whether the cost's spectrum still climbs at the slowest frequencies that the log shows.
    drifts: bool = False
    # How many times more the loop may make of the log's own noise than of the model's: over the horizon, and
    # then in each of the squares, or in all alike.
    replayed: Array = np.ones(2)
    # The share of the cost over the horizon that this noise bears out. To follow a resonance, a regression
    # may give its noise a peak that the plant's lacks.
    shown: float = 1.0
    # With the margins, a bound's logarithm lies so many times as far above the median's as the draws say.
    stretch: float = 1.0

    @property
    def costs(self) -> Array:
        return self.squares[:, 0]

    @property
    def stable(self) -> Array:
        return np.isfinite(self.costs)

    @property
    def unstable(self) -> int:
        return int((~self.stable).sum())

    def only(self, kept: Array) -> "Trial":
        return attrs.evolve(self, squares=self.squares[kept], early=self.early[kept], peaks=self.peaks[kept])

    @property
    def typical_squares(self) -> Array:
        """The means over the stable loops, with the highest tenth capped, since a few can swamp them."""
        if not len(squares := self.squares[self.stable]):
            return self.squares[0]
        return np.minimum(squares, np.quantile(squares, 0.9, axis=0)).mean(axis=0)

    @property
    def typical(self) -> float:
        return float(self.typical_squares[0])

    @property
    def typical_signals(self) -> dict[str, float]:
        return dict(zip(self.signals, np.sqrt(self.typical_squares[1:]).tolist()))

    def bounds(self, exceptions: int, margins: bool = True) -> tuple[Array, float, float]:
        """Return roots above all but so many draws: of ``squares``, ``early`` and ``peaks``.

        The ``margins`` add what a typical draw would make of the log's own noise beyond the model's.
        """
        ranked = np.sort(np.column_stack([self.early, self.peaks, self.squares]), axis=0)
        early, *steady = self.replayed
        # An excess that shows in the cost may be too faint to show in one signal.
        more = (
            np.append([early, steady[0]], np.maximum(np.resize(steady, self.squares.shape[1]), steady[0])) - 1
        )
        found, median = ranked[-1 - exceptions], ranked[len(ranked) // 2]
        if margins:
            # A peak often lies where the log is blind, and its tail is heavy. So its spread counts twice.
            found[1] *= found[1] / (median[1] or 1.0)
            found *= (found / nonzero(median)) ** (self.stretch - 1)
            found = QUADRATURE * (found + more * median)
        found = np.sqrt(found)
        return found[2:], float(found[0]), float(found[1])


class Draws(Protocol):
    def trial(self, controller: Controller | None, peaks: bool = False) -> Trial:
        """With no controller, the loop is open."""

    def within(self, controller: Controller, radius: float) -> Array:
        """Tell of each draw whether all poles lie within a radius."""


class JointDraws:
    """Draws of a whole network's plant, in one process."""

    def __init__(self, model: MultiscaleModel, predictors: Sequence[LocalPredictor], replays: bool) -> None:
        (self.part,), (self.own,), self.horizon = model.parts, predictors, model.horizon
        self._replay = None
        if replays:
            # The draws cover the coefficients' errors, which must not count again as noise.
            (steps, errors), inflation = model.innovations[0], model.posteriors()[0].inflation
            self._replay = Replay(self.part, self.own.root, steps, errors / math.sqrt(inflation))

    def loop(self, controller: Controller | None, radius: float = 1.0) -> FrequencyLoop:
        return FrequencyLoop(self.part, self.own.bank, self.own.mean, controller, radius)

    def within(self, controller: Controller, radius: float) -> Array:
        return self.loop(controller, radius).stable(self.own.draws)

    def trial(self, controller: Controller | None, peaks: bool = False) -> Trial:
        loop, own = self.loop(controller), self.own
        stable = loop.stable(own.draws) if controller else np.full(len(own.draws), own.is_stable)
        rows, count = horizon_rows(loop.frequencies, self.horizon), loop.p + loop.m

        def figures(coefficients: Array, roots: Array) -> Array:
            """Return, for each plant and frequency, the spectra, and then its early cost and its peak."""
            signals = loop.signals(coefficients, roots)
            weighted = loop.weighted(signals)
            flat = weighted.reshape(*weighted.shape[:2], -1)
            found = np.empty((*flat.shape[:2], count + 3))
            found[..., 0], found[..., 1:-2] = (
                _energy(flat),
                _energy(signals[:, :, :count]) * loop.sizes[:count] ** 2,
            )
            early = _energy(loop.mean(flat.real, 1)) + _energy(rows @ flat.imag.copy()).sum(axis=1)
            found[..., -2], found[..., -1] = (
                early[:, None],
                peaks and np.linalg.norm(weighted, 2, (2, 3)) ** 2,
            )
            return found

        found, lost = loop.in_batches(figures, own.draws, own.roots), np.where(stable, 0, np.inf)
        spectrum = found[..., :-2]
        typical = np.median(spectrum[..., 0], axis=0)
        slower, faster = np.interp(np.divide(DRIFT_FREQUENCIES, own.samples), loop.frequencies, typical)
        return Trial(
            self.part.signals[:count],
            loop.mean(spectrum, 1) + lost[:, None],
            found[:, 0, -2] + lost,
            found[..., -1].max(axis=1) + lost,
            bool(slower > CLIMBING * faster),
            *self._replayed(loop, controller),
        )

    def _replayed(self, loop: FrequencyLoop, controller: Controller | None) -> tuple[Array, float]:
        if self._replay is None:
            return np.ones(2), 1.0
        # On this circle a response fades as it does in the horizon's weights, on average.
        shown, early = self._replay.factors(self.loop(controller, math.exp(1 / self.horizon)))
        return np.append(early[0], self._replay.factors(loop)[1][: loop.p + loop.m + 1]), shown


def _energy(values: Array) -> Array:
    return np.vecdot(values, values).real
