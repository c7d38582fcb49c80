"""A log as the Kalman filter of some equations reads it."""

import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.linalg import spans
from h2synth.data.regression import NestedFits, place_in_run
from h2synth.identification.equations.system import System, UnfitEquationsError
from h2synth.identification.multiscale.banks import SAMPLES_PER_UNKNOWN, WITHIN_LAGS
from h2synth.identification.multiscale.models import ModelPart
from h2synth.model.options import FIT

# Of a longer log, the fit takes a stretch with so many readings of its outputs.
MOST_READINGS = 24_000
MOST_LAGS, SHORTEST_RUN = 3, 3
# Relative to its signal, no noise is taken to be smaller than this.
QUIETEST = 1e-4


class Recording:
    """The channels are the signals in the log's units, two rows for each ``moving`` one, and then 1.

    A moving signal is an output that the equations use and do not give. Inputs and disturbances are held
    within a step, but such a signal is not. Its rows are its predicted next change and its last change.
    Equations in discrete time see only the samples, so they have none.
    """

    def __init__(self, part: ModelPart, system: System) -> None:
        log, p, n = part.log.log, len(system.outputs), len(system.states)
        self.order = log.rows(system.signals)
        self.levels = np.array([_level(part, x) for x in system.signals])
        self.is_input = np.isin(system.signals, part.inputs)
        held = self.is_input | np.isin(system.signals, list(part.disturbances))
        self.moving = np.flatnonzero(system.pattern[:, n:-1].any(axis=0) & ~held & (not system.is_discrete))
        window = self._window(part.log.signals[log.rows(part.inputs)], MOST_READINGS // p)
        self.times, self.sizes = np.arange(len(part.log.place))[window], part.log.sizes[self.order]
        missing, signals = np.isnan(log.signals[self.order, window]), part.log.signals[self.order, window]
        # A sensor's short gap is bridged, but nothing tells what a lost input was.
        self.place = place_in_run(part.log.linked[self.times[:-1]] & ~missing[self.is_input, :-1].any(axis=0))
        self.lags = int(np.clip(len(self.times) // (2 * SAMPLES_PER_UNKNOWN * len(signals)), 2, MOST_LAGS))
        past = np.vstack([self._lagged(np.nan_to_num(signals), lag) for lag in range(self.lags)])
        past = np.vstack([past, np.ones(len(self.times))])
        bridged = np.atleast_2d(missing.any(axis=0))
        self.used = ~(missing[:p].any(axis=0) | self._lagged(bridged, 1)[0] | self._lagged(bridged, 2)[0])
        self.used &= self.place >= (self.lags if len(self.moving) else 0)
        lengths = np.diff(np.append(np.flatnonzero(self.place == 0), len(self.place)))
        self.used &= np.repeat(lengths >= SHORTEST_RUN, lengths)
        self.runs = [run for run in spans(lengths.tolist()) if self.used[run].any()]
        steps = np.flatnonzero(self.used & (self.place > 0) & ~missing[self.moving].any(axis=0))
        # The start of each run costs as many readings as there are states.
        self.count = self.used.sum() - len(self.runs) * n / p
        if min(self.count, len(steps)) < len(past) + 2 * (len(system.names) + n) / p + 5:
            raise UnfitEquationsError("the log's unbroken stretches are too few or too short to fit them")
        fits = NestedFits(past[:, steps - 1], signals[np.r_[:p, self.moving]][:, steps])
        # The unit of each output's noise.
        self.units = np.maximum(np.linalg.norm(fits.residual_root()[:p], axis=1), QUIETEST * self.sizes[:p])
        now, before = (np.eye(len(past))[self.moving + lag * len(signals)] for lag in (0, 1))
        self.changes = np.vstack([fits.coefficients()[p:] - now, now - before])
        self.channels = np.vstack(
            [past[: len(signals)] + self.levels[:, None], self.changes @ past, past[-1]]
        ).T
        within = [self._lagged(log.within[:, window], lag) for lag in range(1, WITHIN_LAGS + 1)]
        self.within = np.vstack(within).T

    @staticmethod
    def _window(inputs: Array, length: int) -> slice:
        """Return the stretch in which the inputs move the most."""
        moves = np.nan_to_num(np.diff(inputs, axis=1, prepend=inputs[:, :1])) ** 2
        total = np.append(0, np.cumsum((moves / (moves.sum(axis=1, keepdims=True) + 1e-300)).sum(axis=0)))
        start = int(np.argmax(total[length:] - total[:-length])) if len(total) > length else 0
        return slice(start, start + length)

    def _lagged(self, rows: Array, lag: int) -> Array:
        """Before a run, each signal is taken to have rested at its first value."""
        return rows[:, np.arange(len(self.place)) - np.minimum(self.place, lag)]

    def response(self, z: Array) -> Array:
        """Return the transfer from the signals to the channels, (point, channel, signal)."""
        count, delays = len(self.levels), z[:, None] ** -np.arange(self.lags)
        changes = np.einsum("fl,cls->fcs", delays, self.changes[:, :-1].reshape(-1, self.lags, count))
        signals = np.broadcast_to(np.eye(count), (len(z), count, count))
        return np.concatenate([signals, changes, np.zeros((len(z), 1, count))], axis=1)

    @property
    def at_rest(self) -> Array:
        """The channels when all signals rest where the design measures them from."""
        return np.concatenate([self.levels, self.changes[:, -1], [1.0]])


def _level(part: ModelPart, signal: str) -> float:
    s = next(s for s in part.members if signal in s.signal_names)
    if s.operating_point != FIT:
        return float(s.operating_point.get(signal, 0.0))
    assert s.resampled_data is not None
    return float(s.resampled_data.mean[s.signal_names.index(signal)])
