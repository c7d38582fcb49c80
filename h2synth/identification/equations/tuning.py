"""Writing a predictor on a filter bank whose poles are chosen for it."""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from h2synth.controllers.filter_bank import SLOW_POLES, Bank, TunedBank, section_response
from h2synth.core.arrays import Array
from h2synth.core.linalg import nonzero
from h2synth.identification.multiscale.banks import Total

FREQUENCIES = np.append(np.geomspace(1e-4, 0.25, 60)[:-1], np.linspace(0.25, np.pi, 140))
REAL_POLES = (0.0, -0.3, -0.6, -0.85, 0.25, 0.65, 0.87, 0.9, 0.955, 0.985, *SLOW_POLES)
COMPLEX_POLES = tuple(
    complex(np.round(radius * np.exp(1j * angle), 6))
    for radius in (0.35, 0.6, 0.78, 0.88, 0.94)
    for angle in np.arange(0.7 * (1 - radius), 3.0, 0.9 * (1 - radius))
)
# At each frequency, the bank may miss this share of the statistical error. The likeliest predictor counts so
# many times in that.
MISSED, CENTER_WEIGHT = 0.3, 2.0
# A bank has at most so many levels, and all signals' banks together so many states if that leaves the fewest.
MOST_LEVELS, MOST_STATES, FEWEST_LEVELS = 24, 260, 8
# A pair of poles must be this much better for each level than a real one.
PAIR_PRICE = 1.15
KEPT_DIRECTIONS = 30


@attrs.frozen(eq=False, slots=False)
class Tangent:
    """A one-step predictor at the points ``z``, as (point, output, signal), and a stack of its errors.

    Those add up with independent standard normal weights. The noise has the covariance root root'.
    """

    z: Array
    center: Array
    errors: Array
    # Those of them that change the plant's own response, and not only the spectrum of its noise.
    plant_errors: Array
    root: Array
    # For each signal, a coefficient's standard error in a regression of unit noise on that signal alone.
    floor: Array

    @cached_property
    def _scales(self) -> tuple[Array, Array]:
        """One over the statistical error, at each frequency and for each signal."""
        power = np.sum(np.abs(np.linalg.inv(self.root) @ self.errors) ** 2, axis=(0, 2)) + self.floor**2
        by_signal = power.mean(axis=0) ** -0.5
        return (power @ by_signal**2) ** -0.5, by_signal

    def weighted(self, responses: Array) -> Array:
        """Stack the real and the imaginary parts of some columns, in units of the statistical error."""
        columns = responses.reshape(len(self.z), -1) * self._scales[0][:, None]
        return np.vstack([columns.real, columns.imag])

    @property
    def targets(self) -> Array:
        """A few columns that span what a bank must reproduce."""
        both = np.linalg.inv(self.root) @ np.concatenate([CENTER_WEIGHT * self.center[None], self.errors])
        columns = self.weighted((both * self._scales[1]).swapaxes(0, 1) * self.z[:, None, None, None])
        left, values, _ = np.linalg.svd(columns, full_matrices=False)
        return (left * values)[:, :KEPT_DIRECTIONS]

    def on(self, bank: Bank, responses: Array) -> Array:
        """Return the coefficients, (stack, output, regressor), that come closest to a stack of responses."""
        columns = self.weighted(responses.swapaxes(0, 1) * self.z[:, None, None, None])
        levels = np.linalg.lstsq(self.weighted(bank.response(self.z)), columns)[0]
        count, _, outputs, signals = responses.shape
        return np.moveaxis(levels.reshape(-1, count, outputs, signals), 0, 2).reshape(count, outputs, -1)


class _Pursuit:
    """What a growing bank still misses of one predictor."""

    def __init__(self, tangent: Tangent, poles: Sequence[complex]) -> None:
        self.tangent, self.missed = tangent, tangent.targets
        self.sections = [section_response(pole, tangent.z) for pole in poles]
        self.passed, self.basis = np.ones(len(tangent.z), complex), np.zeros((len(self.missed), 0))
        self.add(0)

    def _new(self, levels: Sequence[Array]) -> Array:
        columns = self.tangent.weighted((np.array(levels) * self.passed).T)
        for _ in range(2):
            columns = columns - self.basis @ (self.basis.T @ columns)
        return columns

    def add(self, number: int) -> None:
        levels, through = self.sections[number]
        new = np.linalg.qr(self._new(levels))[0]
        self.missed = self.missed - new @ (new.T @ self.missed)
        self.basis, self.passed = np.hstack([self.basis, new]), self.passed * through

    @property
    def is_close(self) -> bool:
        return bool(np.sum(self.missed.reshape(2, len(self.passed), -1) ** 2, axis=(0, 2)).max() < MISSED**2)

    def gains(self) -> Array:
        """Return the share of what is missed that each pole would take away."""
        first, second = (self._new([levels[k] for levels, _ in self.sections]) for k in (0, -1))
        first /= nonzero(np.linalg.norm(first, axis=0))
        second -= first * np.sum(first * second, axis=0)
        second *= [len(levels) - 1 for levels, _ in self.sections] / nonzero(np.linalg.norm(second, axis=0))
        taken = np.sum((first.T @ self.missed) ** 2 + (second.T @ self.missed) ** 2, axis=1)
        return taken / (np.sum(self.missed**2) or 1.0)


def tuned_bank(tangents: Sequence[Tangent], total: Total, poles: Sequence[complex] = ()) -> TunedBank:
    """Add the most useful section in turn, from a fixed list and these ``poles``, until all are close."""
    choices = [*map(complex, REAL_POLES), *COMPLEX_POLES, *poles]
    levels = np.array([1 + bool(pole.imag) for pole in choices])
    pursuits, bank = [_Pursuit(tangent, choices) for tangent in tangents], TunedBank()
    while True:
        size = bank.size + 1
        rows = [
            np.append(
                [not one.is_close, size > FEWEST_LEVELS and size * len(one.tangent.floor) > MOST_STATES],
                np.zeros(len(choices)) if one.is_close else np.log(np.maximum(1 - one.gains(), 1e-6)),
            )
            for one in pursuits
        ]
        wanting, full, *left = total(np.array(rows))
        if not wanting or full or size > MOST_LEVELS:
            return bank
        best = int(np.argmin(np.array(left) / np.where(levels > 1, 2 * PAIR_PRICE, 1)))
        bank = TunedBank(sections=[*bank.sections, (choices[best].real, choices[best].imag)])
        for one in pursuits:
            one.add(best)
