"""Regressions on filter banks, and the choice of the order: which banks a log affords, and which fit."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np
from scipy import linalg, special

from h2synth.controllers.filter_bank import SLOW_POLES, Bank
from h2synth.core.arrays import Array
from h2synth.core.linalg import nonzero, triangular_factor
from h2synth.data.dataset import Dataset
from h2synth.data.regression import NestedFits, Regression, place_in_run

# A gap of up to so many samples is bridged inside the filters. No step that touches it is fitted.
BRIDGED = 3
# The filters start from rest, so the first steps of a run are left out: this share of a lone run at most.
SKIPPED_SHARE = 1 / 20
# How an input moved within a downsampled step is projected out at this many lags.
WITHIN_LAGS = 4
# Adds up one row of numbers for each log, over all the agents that must agree.
Total = Callable[[Array], Array]

LAGS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 15, 18, 22, 26)
# A confidence set is for a bank with at most this many slow poles.
FITTED_POLES = 5
BANKS = tuple(Bank(lags, slow) for lags in LAGS for slow in range(FITTED_POLES + 1))
SAMPLES_PER_UNKNOWN, MOST_UNKNOWNS = 5, 250
# An agent takes fewer, but with many neighbours still enough for so many levels: a delay and a slow drift.
MOST_LOCAL_UNKNOWNS, LOCAL_LEVELS = (80, 170), 7
# A bank must leave this share of the log's steps, and the log must last this many of its time constants.
STEPS_KEPT, TIME_CONSTANTS = 0.5, 15
# What a coefficient must take off minus twice the log-likelihood, for the chosen and for the richest bank.
PRICE, LOW_PRICE = 5.0, 2.0
# The chance that the data refute a true class, in the whole network.
FALSE_ALARM = 1e-3
# The richest model lets the inputs act through modes as slow as this share of the log's length.
SLOWEST_SHARE = 0.5
# A longer log is no help in choosing a bank.
EXCERPT = 30_000


class BankLog:
    """A log, with its signals passed through the slow sections."""

    def __init__(self, log: Dataset, offset: bool) -> None:
        self.log, self.offset = log, offset
        self.signals = _bridged(log.signals, log.continues)
        complete = np.asarray(~np.isnan(self.signals).any(axis=0))
        self.linked = log.continues & complete[:-1]
        self.place = place_in_run(self.linked)
        self.sizes = nonzero(log.deviation)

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
        past += [own[:, steps - bank.lags] * begun for own in self._sections(bank.size - bank.lags)]
        within = [
            self.log.within[:, steps - lag] * (self.place[steps] >= lag)
            for lag in range(min(bank.size, WITHIN_LAGS))
        ]
        nuisance = np.vstack([np.ones((int(self.offset), len(steps))), *within])
        return Regression(self.log.signals[: self.log.predicted, steps + 1], np.vstack(past), nuisance, steps)

    def nested_fits(self, banks: Sequence[Bank], steps: Array) -> list[NestedFits]:
        """Return the fits of several banks, from one factorisation of the log.

        Beside a bank's delays, slow sections that filter the present signals span the same as its own.
        """
        lags, slow, width = max(one.lags for one in banks), max(one.slow for one in banks), len(self.signals)
        delays, within = self.regression(Bank(lags, 0), steps), len(self.log.within)
        nuisance = self.regression(
            Bank(1, min(max(one.size for one in banks), WITHIN_LAGS) - 1), steps
        ).nuisance
        sections = (own[:, steps] for own in self._sections(slow))
        factor = triangular_factor(np.vstack([nuisance, delays.past, *sections, delays.after]))
        nuisance, recent, older, after = np.split(
            factor, np.cumsum([len(nuisance), lags * width, slow * width])
        )
        return [
            NestedFits(
                np.vstack(
                    [
                        nuisance[: self.offset + bank.size * within],
                        recent[: bank.lags * width],
                        older[: bank.slow * width],
                    ]
                ),
                after,
                samples=len(steps),
            )
            for bank in banks
        ]

    def _sections(self, count: int) -> Iterator[Array]:
        """They are cheap, and keeping them would take a quarter of an agent's memory."""
        passed = np.where(np.isnan(self.signals), 0.0, self.signals)
        for pole in SLOW_POLES[:count]:
            gain = math.sqrt(1 - pole**2)
            bands = np.array([np.ones(len(self.place)), -pole * np.append(self.linked, False)])
            yield (after := linalg.lapack.dtbtrs(bands, gain * passed.T, uplo="L", diag="U")[0].T)
            passed = gain * np.roll(after, 1, axis=1) * (self.place > 0) - pole * passed


def _bridged(signals: Array, continues: Array) -> Array:
    """Fill short gaps within an episode by straight lines."""
    if not np.isnan(signals).any():
        return signals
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


class OrderSelection:
    """The least-squares fits of all affordable banks, on the same steps. All logs get the same banks."""

    def __init__(self, logs: Sequence[BankLog], total: Total, local: bool) -> None:
        self.logs, self.total = logs, total
        refusals = total(np.array([[not _affordable(log, bank, local) for bank in BANKS] for log in logs]))
        self.banks = [bank for bank, count in zip(BANKS, refusals) if not count]

    @cached_property
    def steps(self) -> list[Array]:
        """Each log's steps that suit all of the banks."""
        widest = {max(bank for bank in self.banks if bank.slow == one.slow) for one in self.banks}
        common = []
        for log in self.logs:
            steps = min((log.steps(bank) for bank in sorted(widest)), key=len)
            steps = np.intersect1d(steps, log.steps(Bank(max(self.banks).lags, 0)))
            common.append(steps[max(len(steps) - EXCERPT, 0) // 2 :][:EXCERPT])
        return common

    @cached_property
    def _fits(self) -> dict[Bank, tuple[float, float]]:
        """For each bank, minus twice the log-likelihood and the number of coefficients, over all logs."""
        rows = []
        for log, steps in zip(self.logs, self.steps):
            fits = {bank.lags: bank for bank in self.banks}
            nested = dict(zip(fits, log.nested_fits(list(fits.values()), steps)))
            row = []
            for bank in self.banks:
                fit, outputs = nested[bank.lags], log.log.predicted
                count = fit.count - (fits[bank.lags].size - bank.size) * len(log.signals)
                # Idle regressors take more off a short log's misfit than the one each that theory allows
                # them.
                idle = np.log(np.maximum(len(steps) - count - np.arange(outputs), 1) / len(steps)).sum()
                row += [len(steps) * (fit.misfit(count) - idle) - outputs * count, outputs * count]
            rows.append(row)
        return dict(zip(self.banks, map(tuple, self.total(np.array(rows)).reshape(-1, 2))))

    def best(self, price: float = PRICE, among: Sequence[Bank] = ()) -> Bank:
        return min(among or self.banks, key=lambda bank: self._fits[bank][0] + price * self._fits[bank][1])

    def refutes(self, bank: Bank) -> bool:
        """Tell whether a bank with more coefficients fits significantly better."""
        misfit, count = self._fits[bank]
        larger = [(other, more) for other, more in self._fits.values() if more > count]
        chances = [special.chdtrc(more - count, max(misfit - other, 0)) for other, more in larger]
        return bool(min(chances, default=1.0) * len(chances) < FALSE_ALARM) and bool(chances)

    @cached_property
    def richest(self) -> Bank:
        """The bank of the richest model: more lags than the best one has, and all slow poles."""
        slow = max(bank.slow for bank in self.banks)
        allowed = [bank.lags for bank in self.banks if bank.slow == slow]
        lags = max(self.best(LOW_PRICE).lags, self.best().lags)
        lags = max(lags, min([more for more in allowed if more > lags], default=lags))
        lengths = [[_slowest(log) < 1 / (1 - pole) for pole in SLOW_POLES] for log in self.logs]
        return Bank(lags, slow, max(int((self.total(np.array(lengths)) == 0).sum()) - slow, 0))


def _slowest(log: BankLog) -> float:
    """In a log of several runs, the start of each would hide a slower mode."""
    return SLOWEST_SHARE * len(log.place) if log.runs < 1.5 else 0.0


def _affordable(log: BankLog, bank: Bank, local: bool) -> bool:
    steps, signals = len(log.steps(bank)), len(log.signals)
    unknowns = bank.size * signals + len(log.log.within)
    most = np.clip(LOCAL_LEVELS * signals, *MOST_LOCAL_UNKNOWNS) if local else MOST_UNKNOWNS
    if bank.size == 1:
        return steps > unknowns + log.log.predicted + 5
    return (
        (unknowns <= most or bank.size <= 3)
        and steps >= max(SAMPLES_PER_UNKNOWN * unknowns, STEPS_KEPT * len(log.log.steps(1)))
        and steps >= TIME_CONSTANTS * bank.time_constant
    )
