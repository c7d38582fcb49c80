"""The periods at which a log can be used, if it was sampled far too fast, smoothed or band-limited."""

import numpy as np
import scipy
from scipy import fft

from h2synth.core.arrays import Array
from h2synth.data.dataset import Dataset

# An output's band ends where this share of its power is left, beside white noise.
LEFT = 1e-3
# The noise's level is the median over the frequencies above this share of the highest.
NOISY = 0.75
# Noise with this share of an output's power is below a step of a 12-bit sensor, over its whole range.
FILTERED = 1e-8
# An output that leads by more than this share of the log agrees with the input only by chance.
LONGEST_LEAD = 0.02
# A slower log must keep so many rows.
FEWEST_ROWS = 80
# So many rows show a spectrum well enough.
MOST_ROWS = 300_000
# This window leaks less than the quietest noise that counts.
BLACKMAN_HARRIS = np.array([0.35875, -0.48829, 0.14128, -0.01168])


def slower_periods(log: Dataset) -> list[int]:
    """Return the factor that puts the edge of the outputs' band at half the rate, and twice that factor."""
    edge = max(map(_band_edge, log.excerpt(MOST_ROWS).signals[: log.predicted]))
    first, most = round(1 / edge), len(log.steps(1)) // FEWEST_ROWS
    return sorted({min(factor, most) for factor in (first, 2 * first)} - {0, 1}) if first > 1 else []


def is_smoothed(log: Dataset) -> bool:
    """Tell whether a filter has taken all the noise out of the outputs."""
    return all(map(_is_filtered, log.excerpt(MOST_ROWS).signals[: log.predicted]))


def never_leads(u: Array, outputs: Array) -> bool:
    """Tell whether outputs were smoothed, and move no later than an input that was not.

    The input then seems to have moves of its own, which may be only its controller's answer to the noise.
    """
    if not (len(outputs) and all(map(_is_filtered, outputs))) or _is_filtered(u):
        return False
    moves, *answers = np.nan_to_num(np.diff([u, *outputs]))
    leads = [len(moves) - 1 - np.abs(scipy.signal.correlate(one, moves)).argmax() for one in answers]
    return all(0 <= lead <= LONGEST_LEAD * len(moves) for lead in leads)


def _is_filtered(values: Array) -> bool:
    if np.count_nonzero(~np.isnan(values)) < FEWEST_ROWS:
        return False
    power, noise = _spectrum(values)
    return bool(noise < FILTERED * power.mean())


def _spectrum(values: Array) -> tuple[Array, float]:
    """Return it, and the level of its white noise."""
    known = values[~np.isnan(values)]
    window = BLACKMAN_HARRIS @ np.cos(np.outer(range(4), 2 * np.pi * np.arange(len(known)) / len(known)))
    power = np.abs(fft.rfft(window * (known - known.mean()))) ** 2
    # A periodogram's median is this much below its mean.
    return power, np.median(power[int(NOISY * len(power)) :]) / np.log(2)


def _band_edge(values: Array) -> float:
    """Return it as a share of the highest frequency."""
    power, noise = _spectrum(values)
    below = np.cumsum(power - noise)
    return max(int(np.argmax(below >= (1 - LEFT) * below.max())), 1) / len(power)
