"""A recording passed through a filter bank, and its regression on that bank."""

import math
from functools import cached_property

import numpy as np
from scipy import linalg

from h2synth.controllers.filter_bank import SLOW_POLES, Bank
from h2synth.core.arrays import Array
from h2synth.core.linalg import nonzero
from h2synth.data.dataset import Dataset
from h2synth.data.regression import Regression, place_in_run

# A gap of up to so many samples is bridged inside the filters. No step that touches it is fitted.
BRIDGED = 3
# The filters start from rest, so the first steps of a run are left out: this share of a lone run at most.
SKIPPED_SHARE = 1 / 20
# How an input moved within a downsampled step is projected out at this many lags.
WITHIN_LAGS = 4


class BankLog:
    """A log, with its signals passed through the slow sections."""

    def __init__(self, log: Dataset, offset: bool) -> None:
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
        return Regression(self.log.signals[: self.log.predicted, steps + 1], np.vstack(past), nuisance, steps)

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
