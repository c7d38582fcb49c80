"""Splines and smoothing. SciPy's own take longer to import than a small design takes to run."""

import numpy as np
from scipy import linalg

from h2synth.core.arrays import Array


def cubic_spline(knots: Array, values: Array, points: Array) -> Array:
    """Interpolate along the first axis, with the not-a-knot condition at both ends."""
    widths, flat = np.diff(knots)[:, None], values.reshape(len(knots), -1)
    slopes, bands, targets = np.diff(flat, axis=0) / widths, np.zeros((3, len(knots))), 0 * flat
    h = widths[:, 0]
    bands[0, 2:], bands[1, 1:-1], bands[2, :-2] = h[:-1], 2 * (h[:-1] + h[1:]), h[1:]
    targets[1:-1] = 3 * (widths[1:] * slopes[:-1] + widths[:-1] * slopes[1:])
    for end, inner, beside in ((0, 1, (0, 1)), (-1, -2, (2, -2))):
        both = h[end] + h[inner]
        bands[1, end], bands[beside] = h[inner], both
        targets[end] = ((h[end] + 2 * both) * h[inner] * slopes[end] + h[end] ** 2 * slopes[inner]) / both
    tangents = linalg.solve_banded((1, 1), bands, targets, check_finite=False)
    k = np.clip(np.searchsorted(knots, points) - 1, 0, len(h) - 1)
    t = (points - knots[k])[:, None] / widths[k]
    bend = (1 - t) * (tangents[k] - slopes[k]) - t * (tangents[k + 1] - slopes[k])
    return (flat[k] + t * widths[k] * (slopes[k] + (1 - t) * bend)).reshape(len(points), *values.shape[1:])


def smoothed(values: Array, weights: Array) -> Array:
    """Return a weighted running mean over an odd number of points, with the values mirrored at the ends."""
    return np.convolve(np.pad(values, len(weights) // 2, "symmetric"), weights / weights.sum(), "valid")
