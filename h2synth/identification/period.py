"""The periods at which a log can be used, if it was sampled far too fast, smoothed or band-limited."""

import numpy as np
from scipy import signal

from h2synth.core.arrays import Array
from h2synth.data.dataset import Dataset
from h2synth.identification.multiscale.banks import EXCERPT

# An output's band ends where this share of its power is left, beside white noise. A lag that a random input
# drives leaves more at any frequency, so such a log keeps its period.
LEFT = 1e-3
# The noise's level is the median over the frequencies above this share of the highest.
NOISY = 0.75
# A slower log must keep so many rows.
FEWEST_ROWS = 80


def slower_periods(log: Dataset) -> list[int]:
    """Return the factor that puts the edge of the outputs' band at half the rate, and twice that factor."""
    edge = max(map(_band_edge, log.excerpt(10 * EXCERPT).signals[: log.predicted]))
    first, most = round(1 / edge), len(log.steps(1)) // FEWEST_ROWS
    return sorted({min(factor, most) for factor in (first, 2 * first)} - {0, 1}) if first > 1 else []


def _band_edge(values: Array) -> float:
    """Return it as a share of the highest frequency."""
    power = signal.periodogram(values[~np.isnan(values)], window="blackmanharris")[1]
    # A periodogram's median is this much below its mean.
    noise = np.median(power[int(NOISY * len(power)) :]) / np.log(2)
    below = np.cumsum(power - noise)
    return max(int(np.argmax(below >= (1 - LEFT) * below.max())), 1) / len(power)
