"""One noise bound and one prior of each kind."""

import numpy as np
from truth import MODEL

import h2synth as h2

SQUARE = 0.05 * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
NOISE = {
    "energy": h2.EnergyBound(0.15),
    "per sample": h2.PerSampleBound(0.0708),
    "per channel": h2.PerChannelBound([0.075, 0.08]),
    "box": h2.BoxBound(-0.05, 0.05),
    "shifted box": h2.BoxBound([-0.05, -0.06], [0.07, 0.05]),
    "hull": h2.ConvexHull(SQUARE),
    "quadratic": h2.QuadraticBound(-np.eye(30) - 0.01, np.full((30, 2), 0.002), 0.2 * np.eye(2)),
    "both": h2.EnergyBound(0.05) & h2.PerSampleBound(0.0708),
}
PRIORS = {
    "ball": h2.NormBound(0.1, MODEL + 0.02),
    "intervals": h2.IntervalBound(MODEL - 0.02, MODEL + 0.05),
    "hull": h2.ConvexHull(
        [MODEL + sign * 0.1 * step for sign in (1, -1) for step in (np.eye(2, 3), np.eye(2, 3, 1))]
    ),
    "both": h2.NormBound(2.0) & h2.IntervalBound(MODEL - 0.05, MODEL + 0.05),
}
