"""Reading the precision of a recording off its numbers."""

import numpy as np

from h2synth._arrays import Array

# Relative to a signal's size. It covers 13 or more digits, and the arithmetic done on the data.
FINEST = 5e-13
# Numbers this short are settings or sensor steps, and count as exact.
EXACT_DIGITS = 4
# A short signal of at least this many digits may still be taken as rounded, if nothing else fits.
FEWEST_DIGITS = 3
MOST_DIGITS = 12
EXAMINED_SAMPLES = 1000


def infer_rounding(signals: Array) -> tuple[Array, Array]:
    """Bound the rounding error of each signal (row).

    Returns the usual bound, and a coarser one that takes short numbers as rounded too.
    """
    size = np.fmax.reduce(np.abs(signals), axis=1, initial=0.0)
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


def _exponent(values: Array) -> Array:
    return np.floor(np.log10(np.clip(np.abs(values), 1e-200, None)))


def _has_digits(values: Array, digits: Array | int) -> Array:
    shifted = values * 10.0 ** (digits - 1 - _exponent(values))
    return np.abs(shifted - np.rint(shifted)) <= 2e-15 * np.abs(shifted)
