"""Schedules: what repeats in a log, as a building's set points and loads do each day."""

import numpy as np
from scipy import fft

from h2synth.core.arrays import Array

# A period has at least so many steps, and the log holds so many of them.
SHORTEST, REPEATS = 12, 4
# An input follows a schedule if its changes repeat with this correlation.
REPEATING = 0.4
# A harmonic stands out at this many times the power around it, as one in twenty does by chance. A schedule
# raises this share of them, where a resonance raises a few.
STANDS_OUT, MANY = 3.0, 0.2


def shared_period(signal: Array, steps: Array, errors: Array) -> int:
    """Return the period of a schedule that both an input and some residuals follow; 0 if there is none."""
    changes = np.diff(signal)
    products = fft.irfft(np.abs(fft.rfft(changes, 2 * len(signal))) ** 2)[: len(steps) // REPEATS]
    if products[SHORTEST:].max(initial=0.0) <= REPEATING * products[0]:
        return 0
    period = SHORTEST + int(products[SHORTEST:].argmax())
    rows = np.zeros((len(errors), (steps[-1] // period + 1) * period))
    rows[:, steps] = errors
    lines = fft.rfft(rows.reshape(len(rows), -1, period))
    ratios = len(lines[0]) * np.abs(lines.mean(axis=1)) ** 2 / (lines.var(axis=1, ddof=1) + 1e-300)
    return period * bool(np.mean(ratios > STANDS_OUT) > MANY)


def unscheduled(values: Array, steps: Array, period: int) -> Array:
    """Return a signal less its mean at each time of the period."""
    phases = steps % period
    return values - (np.bincount(phases, values) / np.maximum(np.bincount(phases), 1))[phases]
