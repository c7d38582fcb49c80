"""How often each confidence set misses the true plant, and what it certifies at 39 buses."""

import itertools

import numpy as np
from common import pool, table
from confidence_trials import LOGS, NOISES, PROBABILITY, RUNS, misses

import h2synth as h2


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
