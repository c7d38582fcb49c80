"""Outliers, frozen sensors and saturated inputs, by their lines in the file."""

from collections.abc import Iterator

import numpy as np

from h2synth.core.arrays import Array
from h2synth.identification.causality import FEW_LEVELS

# An outlier lies this many times the bulk's range beyond the bulk, and a marker for a lost sample this many.
OUTLYING, MARKER = 1.5, 20.0
USUAL_MARKERS = (-9999, -999, -99999, -999.9, -9999.9, 9999, 99999, -32768, 32767, 65535, 9.9e37, -9.9e37)
# A spike leaves its neighbours, and returns, by this many typical steps.
SPIKE = 12.0
FROZEN_ROWS, FROZEN_FACTOR = 10, 8
SATURATED_ROWS, SATURATED_SHARE = 4, 0.02
# Under a controller an input changes in this share of the rows. In a step test it sits at its ends by design.
MOVING = 0.3
SHOWN_LINES = 5


def markers(values: Array) -> list[float]:
    """Return the numbers that a logger seems to have written for lost samples."""
    known = np.isin(values, USUAL_MARKERS)
    if known.all() or np.isnan(values[~known]).all():
        return []
    low, high = np.nanquantile(values[~known], [0.05, 0.95])
    far = (values < low - MARKER * (high - low)) | (values > high + MARKER * (high - low))
    return np.unique(values[far & known]).tolist()


def sensor_faults(name: str, values: Array, lines: Array) -> Iterator[str]:
    values, lines = values[~np.isnan(values)], lines[~np.isnan(values)]
    if len(values) < FROZEN_ROWS:
        return
    steps = np.diff(values)
    low, high = np.quantile(values, [0.05, 0.95])
    typical = np.quantile(np.abs(steps[steps != 0]), 0.75) if steps.any() else np.inf
    jumps = np.pad(steps / typical, 1)
    spike = (jumps[:-1] * jumps[1:] < 0) & (np.minimum(np.abs(jumps[:-1]), np.abs(jumps[1:])) > SPIKE)
    beyond = np.maximum(low - values, values - high) / (high - low or np.inf)
    abrupt = np.maximum(np.abs(jumps[:-1]), np.abs(jumps[1:])) > SPIKE
    if (outlying := spike | ((beyond > OUTLYING) & abrupt)).any():
        yield (
            f"{name!r} has an outlier, {values[outlying][0]:g}, at {where(lines[outlying])}. "
            "If it is a lost sample, blank it or list it with --missing."
        )
    starts = np.flatnonzero(np.append(True, steps != 0))
    lengths = np.diff(starts, append=len(values))
    frozen = (lengths >= FROZEN_ROWS) & (lengths > FROZEN_FACTOR * np.quantile(lengths, 0.9))
    # Sunshine, or the flow of a pump that is off, returns to its lowest value and rests there.
    resting = frozen & (values[starts] == values.min())
    frozen &= ~resting | (resting.sum() == 1 and values.min() != 0)
    # A log may begin at rest.
    for start, length in list(zip(starts[1:][frozen[1:]], lengths[1:][frozen[1:]]))[:SHOWN_LINES]:
        yield (
            f"{name!r} is frozen at {values[start]:g} from line {lines[start]} to "
            f"{lines[start + length - 1]}. If the sensor stuck, blank those values."
        )


def input_faults(name: str, values: Array, lines: Array) -> Iterator[str]:
    if np.unique(values[~np.isnan(values)]).tolist() == [0, 1]:
        yield (
            f"{name!r} has only two levels, 0 and 1, while the controller commands values between. Apply "
            "those as a duty cycle within each period."
        )
    for end in filter(np.isfinite, shown_limits(values)):
        yield (
            f"{name!r} seems saturated at {end:g}, at {where(lines[values == end])}. That does no harm if "
            "this is what the plant got."
        )


def shown_limits(values: Array) -> tuple[float, float]:
    """Return the ends at which an input rests, though it moves freely between them; infinite if none."""
    levels, counts = np.unique(values := values[~np.isnan(values)], return_counts=True)
    between = (values[1:] > levels[0]) & (values[1:] < levels[-1]) if len(levels) > FEW_LEVELS else None
    if between is None or np.mean(np.diff(values)[between] != 0) < MOVING:
        return -np.inf, np.inf
    least = max(SATURATED_ROWS, SATURATED_SHARE * len(values), 3 * np.quantile(counts, 0.9))
    low, high = np.where(counts[[0, -1]] >= least, levels[[0, -1]], [-np.inf, np.inf]).tolist()
    return low, high


def where(lines: Array) -> str:
    shown = ", ".join(map(str, np.sort(lines)[:SHOWN_LINES]))
    return f"line{'s' if len(lines) > 1 else ''} {shown}" + (
        f" and {len(lines) - SHOWN_LINES} more" if len(lines) > SHOWN_LINES else ""
    )
