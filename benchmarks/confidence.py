"""How often each confidence set misses the true plant, and what it certifies at 39 buses."""

import itertools

import numpy as np
from common import pool, table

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


def main():
    with pool(2) as executor:
        shares = list(executor.map(misses, *zip(*itertools.product(LOGS, NOISES))))
    cells = [" / ".join(f"{100 * share:.2f}" for share in pair) for pair in shares]
    rows = [[log, *cells[k * len(NOISES) : (k + 1) * len(NOISES)]] for k, log in enumerate(LOGS)]
    table(
        f"Misses at {PROBABILITY:.0%}, in % of {RUNS} logs: finite-sample / asymptotic",
        ["log", *NOISES],
        rows,
    )
    rows = []
    for samples, model in itertools.product((400, 4000), ("confidence", "asymptotic")):
        (row,) = h2.compare(
            h2.swing_plant(), ["structured"], noise_energies=samples, samples=samples, noise_model=model
        )
        rows.append([samples, model, row.status, row.cost_ratio or np.inf, row.bound_ratio or np.inf])
    table(
        "39 buses, Gaussian noise of deviation 1, structured",
        ["samples", "set", "status", "cost", "bound"],
        rows,
    )
