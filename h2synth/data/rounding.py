"""Reading the precision of a recording off its numbers."""

from collections.abc import Iterator
from itertools import islice, pairwise

import numpy as np

from h2synth.core.arrays import Array

# Relative to a signal's size. It covers 13 or more digits, and the arithmetic done on the data.
FINEST = 5e-13
# Numbers this short are settings or sensor steps, and count as exact.
EXACT_DIGITS = 4
# A short signal of at least this many digits may still be taken as rounded, if nothing else fits.
FEWEST_DIGITS = 3
MOST_DIGITS = 12
EXAMINED_SAMPLES = 1000
# Arithmetic on logged values, such as subtracting an offset, blurs their grid by this share of their size.
BLURS = (1e-13, 1e-9)
# A grid is believed if random values would lie on it with at most this chance.
CHANCE = 1e-5
MOST_GAPS = 30
# A sensor's step shows through a printed grid if the values' phases on it agree this well.
COHERENCE, FEWEST_LEVELS, MOST_LEVELS = 0.7, 20, 2**14


def infer_rounding(signals: Array) -> tuple[Array, Array]:
    """Bound the rounding error of each signal (row).

    Returns the usual bound, and a coarser one that takes short numbers as rounded too.
    """
    size = np.maximum(
        np.fmax.reduce(signals, axis=1, initial=0.0), -np.fmin.reduce(signals, axis=1, initial=0.0)
    )
    examined = np.nan_to_num(signals[:, :: -(-signals.shape[1] // EXAMINED_SAMPLES)])
    digits, decimals = np.full(len(signals), np.inf), np.full(len(signals), np.inf)
    for row in np.flatnonzero(_has_digits(examined[:, :40], MOST_DIGITS).all(axis=1) & (size > 0)):
        values = examined[row][examined[row] != 0]
        fits = _has_digits(values, np.arange(1, MOST_DIGITS + 1)[:, None])
        if len(values) and fits[-1].all():
            needed = fits.argmax(axis=0) + 1
            digits[row], decimals[row] = needed.max(), (needed - 1 - _exponent(values)).max()
    printed = 0.5 * 10.0 ** (_exponent(size) + 1 - digits)
    long = digits > EXACT_DIGITS
    # In a file with a fixed number of decimals, a small signal is short and rounded all the same.
    fixed = np.isin(decimals, decimals[long & (decimals > EXACT_DIGITS)])
    with np.errstate(over="ignore"):
        single = long & (examined.astype(np.float32) == examined).all(axis=1)
    usual = np.maximum(np.where(long | fixed, printed, 0), np.where(single, 2.0**-24, FINEST) * size)
    return usual, np.maximum(usual, np.where(digits >= FEWEST_DIGITS, printed, 0))


def read_grid(values: Array, rounding: float) -> tuple[float, float]:
    """Return the step of the grid that a signal lies on, and of a coarser one that it lies near; 0 for none.

    The first is how it was printed, whatever was added to it or multiplied with it since. The second is a
    sensor's step, seen through that or through a known ``rounding``.
    """
    if len(values) > 4 * EXAMINED_SAMPLES:
        values = values[~np.isnan(values)]
        values = values[:: -(-len(values) // (4 * EXAMINED_SAMPLES)) or 1]
    values = values.copy()
    values.sort()
    values = values[: values.searchsorted(np.nan)]
    gaps = values[1:] - values[:-1]
    gaps.sort()
    if not len(gaps := gaps[gaps.searchsorted(0.0, "right") :]):
        return 0.0, 0.0
    size, repeats = max(-values.item(0), values.item(-1)), len(values) > 2 * (len(gaps) + 1)
    grid = next(filter(None, (_common_step(gaps, blur * size, repeats) for blur in BLURS)), 0.0)
    blur = max(grid, 2 * rounding)
    # A sensor's level is always printed alike, so its step is no shorter than the least gap.
    if blur < 100 * BLURS[0] * size or gaps[0] < 1.5 * blur:
        return grid, 0.0
    return grid, _common_step(gaps, blur, False) or (grid and _period(np.unique(values), grid))


def _common_step(gaps: Array, blur: float, repeats: bool) -> float:
    """Run Euclid's algorithm on the sorted gaps between levels, which are each known to within ``blur``."""
    if gaps.item(0) <= 1.5 * blur:
        gaps = gaps[gaps.searchsorted(1.5 * blur, "right") :]
    if not len(gaps):
        return 0.0
    step, error = gaps.item(0), blur
    for gap in islice(_after_jumps(gaps, 2 * blur), MOST_GAPS):
        larger, larger_error = gap, blur
        while step >= 8 * error:
            multiple = round(larger / step)
            rest, rest_error = abs(larger - multiple * step), larger_error + multiple * error
            if rest <= rest_error:
                break
            larger, larger_error, step, error = step, error, rest, rest_error
        if step < 8 * error:
            return 0.0
        step, error = gap / round(gap / step), blur / round(gap / step)
    # The first two gaps have only served to find the step.
    allowed = blur + gaps / step * error
    evidence = np.log(np.minimum(2 * allowed[2:] / step, 1)).sum()
    lined_up = (np.abs(gaps - np.rint(gaps / step) * step) <= 2 * allowed).all()
    return step if lined_up and step >= 8 * blur and (repeats or evidence < np.log(CHANCE)) else 0.0


def _after_jumps(gaps: Array, least: float) -> Iterator[float]:
    """Yield the gaps that exceed the one before by more than this. The first few mostly settle the matter."""
    yield from (gap for before, gap in pairwise(gaps[:3].tolist()) if gap - before > least)
    yield from gaps[3:][gaps[3:] - gaps[2:-1] > least].tolist()


def _period(levels: Array, grid: float) -> float:
    """Look for a step of only a few units of the grid, where the gaps are too blurred for Euclid."""
    counts = np.rint((levels - levels[0]) / grid).astype(int)
    if len(levels) < FEWEST_LEVELS or counts[-1] > MOST_LEVELS:
        return 0.0
    length = 4 << int(counts[-1]).bit_length()
    coherence = np.abs(np.fft.rfft(np.bincount(counts), length)) / len(levels)
    # A step that long is a cluster of values, and no grid.
    coherence[: FEWEST_LEVELS * length // counts[-1]] = 0
    strong = np.flatnonzero(coherence > max(COHERENCE, 4 / np.sqrt(len(levels))))
    return float(grid * length / strong[0]) if len(strong) else 0.0


def _exponent(values: Array) -> Array:
    return np.floor(np.log10(np.clip(np.abs(values), 1e-200, None)))


def _has_digits(values: Array, digits: Array | int) -> Array:
    shifted = values * 10.0 ** (digits - 1 - _exponent(values))
    return np.abs(shifted - np.rint(shifted)) <= 2e-15 * np.abs(shifted)
