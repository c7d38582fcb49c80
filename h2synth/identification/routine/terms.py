"""The regressors of a stable plant, and those of the disturbance beside it."""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np
import scipy
from scipy import sparse

from h2synth.controllers.filter_bank import SLOW_POLES, Bank
from h2synth.core.arrays import Array
from h2synth.core.immutable import remembered
from h2synth.core.linalg import nonzero, spans
from h2synth.data.regression import NestedFits
from h2synth.identification.multiscale.banks import EXCERPT, FALSE_ALARM, BankLog
from h2synth.identification.multiscale.models import ModelPart
from h2synth.identification.same_row import SameRow
from h2synth.identification.schedule import episodes_of, phases_of, schedule_of

NOISE_BANK = Bank(3, 3)
# In spreads of the signals: the priors of a disturbance's coefficients on its own lags and slow levels, on
# those of a measured disturbance, and of an offset.
ON_LAGS, ON_SLOW, ON_MEASURED, VAGUE = 2.0, (0.3, 0.1, 0.03), 0.03, 10.0
# The slow levels' states are fitted at the start of so many episodes, from this time constant on.
MOST_STARTS, SLOW_STEPS = 8, 10
# An input that is held for so many steps at the start of a log with no schedule was at rest before it.
AT_REST = 5
# Without its largest bends, which are beyond this share of them, an exact law leaves this share of an input.
CALM, EXACT = 0.8, 1e-4


@attrs.frozen(eq=False, slots=False)
class Whitener:
    """A of  A v = e,  on a bank. Each unbroken run of the log starts at rest."""

    bank: Bank
    runs: Sequence[slice]
    steps: Array

    @cached_property
    def polynomials(self) -> tuple[Array, Array]:
        """The levels' numerators, and their common denominator."""
        size = self.bank.size
        below, z = np.poly(self.bank.poles)[:size], np.exp(2j * np.pi * np.arange(size) / size)
        return np.fft.ifft(self.bank.response(z).T * np.fft.fft(below)).real, below

    @property
    def prior(self) -> Array:
        return np.append(np.full(self.bank.lags, ON_LAGS), ON_SLOW)

    def _filtered(self, rows: Array, above: Array) -> Array:
        found, below = np.empty(rows.shape), self.polynomials[1]
        for run in self.runs:
            first = rows[..., run][..., :1]
            moved = scipy.signal.lfilter(above, below, rows[..., run] - first)
            found[..., run] = moved + first * above.sum() / below.sum()
        return found

    def past(self, rows: Array) -> Array:
        """Return the bank's regressors of some signals, as (level, ..., step)."""
        return np.array([self._filtered(rows, above)[..., self.steps] for above in self.polynomials[0]])

    def numerator(self, a: Array) -> Array:
        above, below = self.polynomials
        return np.append(below, 0) - np.insert(a @ above, 0, 0, axis=-1)

    def errors(self, rows: Array, a: Array) -> Array:
        """Return those with which A predicts some signals after each step."""
        return self._filtered(rows, self.numerator(a))[..., self.steps + 1]

    def stationary(self, a: Array) -> Array:
        """Draw in the poles of each row's disturbance, until none outlasts the log."""
        (above, below), slowest, found = self.polynomials, 1 - 1 / len(self.steps), a.copy()
        companions = np.tile(np.eye(self.bank.size, k=-1), (len(a), 1, 1))
        companions[:, 0] = -self.numerator(a)[:, 1:]
        poles = np.linalg.eigvals(companions)
        for k in np.flatnonzero(np.abs(poles).max(axis=1) > slowest):
            sizes = np.abs(poles[k]) + 1e-150
            moved = np.poly(poles[k] / sizes * np.minimum(np.minimum(sizes, 1 / sizes), slowest)).real
            found[k] = np.linalg.solve(above.T, (np.append(below, 0) - moved)[1:])
        return found


class Terms:
    """One log in units of its signals' spreads. ``inputs`` and ``measured`` are rows of it."""

    def __init__(self, log: BankLog, inputs: Array, measured: Array, is_closed_loop: bool) -> None:
        self.is_closed_loop = is_closed_loop
        self.log, self.input_rows, self.measured_rows, rows = log, inputs, measured, len(log.place)
        self.signals = _filled(log.signals) / log.sizes[:, None]
        self.episodes, self.slow = episodes_of(log.log), sum((1 - pole) * rows >= 1 for pole in SLOW_POLES)
        self.runs = list(spans(np.diff([*np.flatnonzero(log.place == 0), rows])))
        steps = log.log.steps(1)
        self.steps = steps[log.place[steps] >= NOISE_BANK.lags]
        self.whitener = Whitener(NOISE_BANK, self.runs, self.steps)
        self.period, clock = schedule_of(log.log, inputs)
        phases = 0 * self.steps if clock is None else phases_of(clock, self.episodes, self.period)[self.steps]
        phases = np.unique(phases, return_inverse=True)[1]
        shares = np.bincount(phases)[phases] ** -0.5
        # Gives one period of what repeats in a signal, scaled to keep its sum of squares.
        self.averaging = sparse.csr_array((shares, (np.arange(len(phases)), phases)))
        # How an input moved within a downsampled step is a nuisance, and so is any offset.
        within = log.regression(Bank(NOISE_BANK.lags, 0), self.steps).nuisance[int(log.offset) :]
        weather = self.whitener.past(self.signals[measured]).swapaxes(0, 1).reshape(-1, len(self.steps))
        constant = np.full(len(self.steps), float(log.offset))
        self.others = np.vstack([weather, within / nonzero(within.std(axis=1))[:, None], constant])
        self.prior = np.append(np.full(len(weather), ON_MEASURED), np.full(len(within) + 1, VAGUE))

    @cached_property
    def may_be_means(self) -> bool:
        """Whether the rows may be means over their period, under loops that run faster than the log.

        They are not if each input follows exactly from the outputs as they were logged.
        """
        outputs = self.signals[: self.input_rows.min()]
        return self.is_closed_loop and not all(
            _is_exact_law(u, outputs) for u in self.signals[self.input_rows]
        )

    def irregular(self, rows: Array) -> Array:
        return rows - rows @ self.averaging @ self.averaging.T if self.period else rows

    def on_bank(self, signals: Array, bank: Bank) -> Array:
        """Return each level's part in the output of each row, as (signal, level, row)."""
        found, held = np.zeros((len(signals), bank.size, signals.shape[1])), self._is_rested(signals)
        for rows in self.episodes:
            first = signals[:, rows][:, :1]
            rest = np.where(held[:, None], first, signals.mean(axis=1, keepdims=True))
            passed = np.hstack([first, signals[:, rows][:, :-1]])
            for level, pole in enumerate(bank.poles):
                before = rest if (1 - pole) * SLOW_STEPS <= 1 else first
                gain, moved = np.sqrt(1 - pole**2), passed - before
                found[:, level, rows] = scipy.signal.lfilter([gain], [1, -pole], moved) + before * gain / (
                    1 - pole
                )
                passed = scipy.signal.lfilter([-pole, 1], [1, -pole], moved) + before
        return found

    def _is_rested(self, signals: Array) -> Array:
        return (np.ptp(signals[:, :AT_REST], axis=1) == 0) & (not self.period) & (len(self.episodes) == 1)

    @remembered
    def lagged(self, bank: Bank) -> Array:
        """Return the inputs' regressors, then the free responses of slow lags from each episode's start."""
        found = self.on_bank(inputs := self.signals[self.input_rows], bank)
        rows, poles = np.arange(found.shape[2]), bank.poles[(1 - bank.poles) * SLOW_STEPS <= 1]
        longest = sorted(self.episodes, key=lambda one: one.start - one.stop)[:MOST_STARTS]
        free = [
            ((rows >= one.start) & (rows < one.stop)) * poles[:, None] ** np.abs(rows - one.start)
            for one in longest * (not self._is_rested(inputs).all())
        ]
        return np.vstack([*found, *free])

    @remembered
    def instruments(self, bank: Bank) -> Array:
        """Return the regressors of the set points."""
        wanted = _filled(np.reshape(list(self.log.log.aside.values()), (-1, len(self.log.place))))
        return self.on_bank(wanted, bank).reshape(-1, wanted.shape[1])


@remembered
def terms_of(part: ModelPart) -> Terms:
    log = part.log.log.excerpt(EXCERPT, 0)
    inputs, measured = (np.array(log.rows(list(own)), int) for own in (part.inputs, part.disturbances))
    is_closed_loop = SameRow(log, inputs, FALSE_ALARM).is_closed_loop
    return Terms(BankLog(log, part.log.offset), inputs, measured, is_closed_loop)


def _is_exact_law(u: Array, outputs: Array) -> bool:
    """Second differences leave out the set points and the integrators' levels, but for a few rows."""
    is_free, bends = (u > u.min()) & (u < u.max()), np.abs(np.diff(u, 2, prepend=u[:2]))
    rows = np.flatnonzero(np.convolve(is_free, np.ones(3), "full")[: len(u)] == 3)
    rows = rows[(rows > 3) & (bends[rows] <= np.quantile(bends[rows], CALM))] if len(rows) else rows
    changes = np.vstack([outputs[:, rows - lag] - outputs[:, rows - lag - 1] for lag in range(3)])
    if len(rows) < 3 * len(changes):
        return False
    fits = NestedFits(changes, np.diff(u, 2)[None, rows - 2])
    return bool(np.exp(fits.misfit() - fits.misfit(0)) < EXACT)


def _filled(signals: Array) -> Array:
    rows, found = np.arange(signals.shape[1]), np.zeros(signals.shape)
    for row, own, known in zip(found, signals, signals == signals):
        row[:] = np.interp(rows, rows[known], own[known]) if known.any() else 0
    return found
