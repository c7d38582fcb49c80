"""Orthonormal filter banks (Takenaka and Malmquist), through which a regression sees many time scales."""

import math
from functools import cached_property

import attrs
import numpy as np
from scipy import linalg

from h2synth import limits
from h2synth._arrays import Array, as_count, checked
from h2synth._linalg import nonzero
from h2synth.errors import InputError
from h2synth.identification.log import Log, Regression, place_in_run

# Each time constant is about three times the one before. Result files refer to these by their number.
SLOW_POLES = (0.5, 0.8, 0.93, 0.975, 0.992, 0.9975, 0.9992)
# A gap of up to so many samples is bridged inside the filters. No step that touches it is fitted.
BRIDGED = 3
# The filters start from rest, so the first steps of a run are left out: this share of a lone run at most.
SKIPPED_SHARE = 1 / 20
# How an input moved within a downsampled step is projected out at this many lags.
WITHIN_LAGS = 4


@attrs.frozen(slots=False, order=True)
class Bank:
    """A cascade of first-order all-pass sections: ``lags`` delays, and then the first ``slow`` poles.

    Its state follows  x(k+1) = A x(k) + b s(k),  and x(k+1) is what a regression at step k sees of s.
    The inputs alone also pass through some ``further`` slow poles.
    """

    lags: int = checked(as_count, "lags")
    slow: int = checked(as_count, "slow", least=0)
    further: int = 0

    def __attrs_post_init__(self) -> None:
        as_count(self.further, "further", 0)
        if self.lags > limits.LAGS or self.slow + self.further > len(SLOW_POLES):
            raise InputError(f"a bank has at most {limits.LAGS} lags and {len(SLOW_POLES)} slow poles.")

    @property
    def poles(self) -> Array:
        return np.array([0.0] * self.lags + list(SLOW_POLES[: self.slow + self.further]))

    @property
    def size(self) -> int:
        return int(self.lags + self.slow + self.further)

    def depth(self, is_input: bool) -> int:
        """Return the number of levels that a signal passes through."""
        return int(self.size - self.further * (not is_input))

    @property
    def time_constant(self) -> float:
        return 1 / (1 - SLOW_POLES[self.slow - 1]) if self.slow else 0.0

    @cached_property
    def update(self) -> Array:
        """[A b], which gives the next state from the state and the signal."""
        pick = np.eye(self.size + 1)
        rows, passed = [], pick[-1]
        for state, pole in zip(pick, self.poles):
            gain = math.sqrt(1 - pole**2)
            rows.append(pole * state + gain * passed)
            passed = gain * state - pole * passed
        return np.array(rows)

    def response(self, z: Array) -> Array:
        """Return the transfer from a signal to its regressors, (point, level)."""
        poles, delay = self.poles, 1 / z[:, None]
        passed = np.cumprod((delay - poles) / (1 - poles * delay), axis=1)
        return np.sqrt(1 - poles**2) / (1 - poles * delay) * np.hstack([np.ones_like(delay), passed[:, :-1]])

    def __str__(self) -> str:
        lags = f"{self.lags} lag{'s' * (self.lags != 1)}"
        slowest = 1 / (1 - self.poles[-1])
        return f"{lags} and time constants up to {slowest:.0f} steps" if slowest > 1 else lags


class BankLog:
    """A log, with its signals passed through the slow sections."""

    def __init__(self, log: Log, offset: bool) -> None:
        self.log, self.offset = log, offset
        self.signals = _bridged(log.signals, log.continues)
        complete = np.asarray(~np.isnan(self.signals).any(axis=0))
        self.linked = log.continues & complete[:-1]
        self.place = place_in_run(self.linked)
        self.sizes = nonzero(log.deviation)
        self._sections: list[Array] = []
        self._passed = np.nan_to_num(self.signals)

    @cached_property
    def runs(self) -> float:
        """The number of unbroken runs, with each counted by its length."""
        lengths = np.diff(np.append(np.flatnonzero(self.place == 0), len(self.place)))
        return float(lengths.sum() / lengths.max())

    def steps(self, bank: Bank) -> Array:
        """Return the samples at which the filters have forgotten their start, and the next outputs follow."""
        if self.runs < 1.5:
            skipped = min(3 * bank.time_constant, SKIPPED_SHARE * len(self.place))
        else:
            # The error of each start is small, but with many runs the fit would learn from it.
            skipped = bank.time_constant * (0.75 + 0.5 * math.log(self.runs))
        steps = self.log.steps(min(bank.lags, BRIDGED))
        return steps[self.place[steps] >= bank.lags - 1 + skipped]

    def regression(self, bank: Bank, steps: Array | None = None) -> Regression:
        """Return the regression whose ``past`` holds all signals at the bank's first level, and so on."""
        steps = self.steps(bank) if steps is None else steps
        past = [self.signals[:, steps - lag] for lag in range(bank.lags)]
        begun = self.place[steps] >= bank.lags
        past += [self._section(k)[:, steps - bank.lags] * begun for k in range(bank.size - bank.lags)]
        within = [
            self.log.within[:, steps - lag] * (self.place[steps] >= lag)
            for lag in range(min(bank.size, WITHIN_LAGS))
        ]
        nuisance = np.vstack([np.ones((int(self.offset), len(steps))), *within])
        return Regression(self.log.signals[: self.log.outputs, steps + 1], np.vstack(past), nuisance, steps)

    def _section(self, number: int) -> Array:
        while len(self._sections) <= number:
            pole = SLOW_POLES[len(self._sections)]
            gain = math.sqrt(1 - pole**2)
            bands = np.array([np.ones(len(self.place)), -pole * np.append(self.linked, False)])
            after = linalg.lapack.dtbtrs(bands, gain * self._passed.T, uplo="L")[0].T
            self._sections.append(after)
            self._passed = gain * np.roll(after, 1, axis=1) * (self.place > 0) - pole * self._passed
        return self._sections[number]


def _bridged(signals: Array, continues: Array) -> Array:
    """Fill short gaps within an episode by straight lines."""
    filled, episode = signals.copy(), np.append(0, np.cumsum(~continues))
    for row in filled:
        missing = np.flatnonzero(np.isnan(row))
        known = np.flatnonzero(~np.isnan(row))
        if not len(missing) or len(known) < 2:
            continue
        following = np.clip(np.searchsorted(known, missing), 1, len(known) - 1)
        before, after = known[following - 1], known[following]
        short = (before < missing) & (missing < after) & (after - before <= BRIDGED + 1)
        gaps = missing[short & (episode[before] == episode[after])]
        row[gaps] = np.interp(gaps, known, row[known])
    return filled
