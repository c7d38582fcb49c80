"""Logs of small plants, and how often a confidence set misses them."""

import itertools

import numpy as np

import h2synth as h2
from h2synth.identification.armax.estimate import Risk, estimate
from h2synth.identification.armax.noise_filter import WHITE

PROBABILITY, RUNS, STEPS = 0.95, 2000, 400
NOISES = {
    "Gaussian": lambda rng, shape: rng.normal(size=shape),
    "uniform": lambda rng, shape: rng.uniform(-1.7, 1.7, shape),
    "Laplace": lambda rng, shape: rng.laplace(size=shape),
    "t, 3 degrees": lambda rng, shape: rng.standard_t(3, shape),
    "fivefold in the last tenth": lambda rng, shape: (
        rng.normal(size=shape) * np.where(np.arange(shape[1]) < 0.9 * shape[1], 1, 5)
    ),
}
# [A B], the feedback during the recording, the excitation, and the share of the log that is at rest.
LOGS = {
    "pole at 0.7": ([[0.7, 1.0]], [[0.0]], 1.0, 0.0),
    "pole at 1, weak input": ([[1.0, 0.05]], [[0.0]], 1.0, 0.0),
    "unstable, in closed loop": ([[1.1, 0.5, 0.0], [0.0, 0.9, 1.0]], [[0.8, 1.2]], 0.5, 0.0),
    "at rest for a fifth": ([[0.95, 0.3]], [[0.0]], 1.0, 0.2),
}


def misses(log, noise, runs=RUNS, probability=PROBABILITY):
    """Return the share of logs in which the finite-sample set misses the plant, and the asymptotic one."""
    model, K, excitation, rest = (np.array(value) for value in LOGS[log])
    rng, missed, n = np.random.default_rng(0), np.zeros(2), len(model)
    d = np.stack([NOISES[noise](rng, (n, STEPS)) for _ in range(runs)], axis=1)
    u = excitation * rng.normal(size=(1, runs, STEPS)) * (np.arange(STEPS) >= rest * STEPS)
    x = np.zeros((n, runs, STEPS + 1))
    for k in range(STEPS):
        u[..., k] -= K @ x[..., k]
        x[..., k + 1] = model @ np.vstack([x[..., k], u[..., k]]) + d[..., k]
    for run, asymptotic in itertools.product(range(runs), (False, True)):
        data = h2.Dataset(x[:, run], u[:, run])
        stated = h2.ConfidenceSet(probability, asymptotic)
        subsystem = h2.BlackBoxSubsystem(
            name="s", states=data.names[:n], inputs=data.names[n:], data=data, noise=stated
        )
        missed[int(asymptotic)] += not estimate(
            subsystem, 0, WHITE, True, Risk(1 - probability)
        ).plants.admits(model)
    return missed / runs
