"""The mean cost over some steps from rest, from a frequency response on an uneven grid."""

import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.curves import cubic_spline

# Each cell of the grid is split into so many, along a spline, which keeps a delay's turning within 0.1%.
SPLITS = 8
# So many steps of the impulse response count singly, and as many again stand for all the later ones.
SINGLE_STEPS = 64


def step_weights(steps: int, horizon: int) -> Array:
    """Return the share of the horizon in which each of an impulse response's first steps adds to the cost."""
    return np.maximum(1 - np.arange(steps) / horizon, 0)


def horizon_rows(grid: Array, horizon: int) -> Array:
    """Return rows that give the weighted impulse response after step 0 from a response's imaginary part.

    Unlike the real part, that is small at a pole which is slower than the grid resolves.
    """
    edges = np.arange(1, min(SINGLE_STEPS, horizon))
    edges = np.union1d(edges, np.geomspace(min(SINGLE_STEPS, horizon), horizon, SINGLE_STEPS).round())
    times, points = (edges[1:] + edges[:-1] - 1) // 2, np.append(0, grid)
    fine = np.interp(np.arange(SPLITS * len(grid) + 1) / SPLITS, np.arange(len(points)), points)
    spline = cubic_spline(points, np.eye(len(points))[:, 1:], fine)
    # By parts, the sine transform of a broken line is a sum over its slopes.
    slopes = np.diff(spline, axis=0) / np.diff(fine)[:, None]
    transform = np.diff(np.sin(np.outer(times, fine))) @ slopes * (2 / np.pi / times[:, None] ** 2)
    return np.sqrt(np.diff(edges) * (1 - times / horizon))[:, None] * transform
