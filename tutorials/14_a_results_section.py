"""A paper's results section: seven methods on the same logs, as a table and a figure.

The plant is the weakly coupled, mildly unstable chain of Dean, Mania, Matni, Recht and Tu. It is logged
under a stabilising gain, with Gaussian noise. A second run with more seeds computes only the new ones.
"""

from pathlib import Path

import control
import matplotlib.pyplot as plt
import numpy as np

import h2synth as h2

A = [[1.01, 0.01, 0], [0.01, 1.01, 0.01], [0, 0.01, 1.01]]
system = control.ss(A, np.eye(3), np.eye(3), 0, dt=1)
plant = h2.Plant(system, {"chain": {"states": [0, 1, 2], "inputs": [0, 1, 2], "Q": 1e-3 * np.eye(3)}})

baselines = ["subspace-lqg", "s-lemma", "regularized-lqr", "robust-sls", "deepc"]
comparison = h2.compare(
    plant,
    ["auto", "distributed-gray-box", *baselines],
    lengths=[50, 200, 800],
    seeds=range(3),
    samples=800,
    noise_energies=800 * 0.1**2,
    noise_model="asymptotic",
    known="nothing",
    prior_margin=None,
    episodes=1,
    gain=0.1 * np.eye(3),
    simulation=h2.Simulation(steps=200, runs=3, limits=dict.fromkeys(plant.model.inputs, (-0.5, 0.5))),
    checkpoint="sweep.jsonl",
)

print(comparison.to_markdown())
Path("table.tex").write_text(comparison.to_latex())
for row in comparison.differences("auto"):
    print(
        "{method} less auto, at {length} rows: {difference:.3f}, from {low:.3f} to {high:.3f}".format(**row)
    )

figure, (upper, lower) = plt.subplots(2, figsize=(7, 8), layout="constrained")
h2.plot_comparison(comparison, upper)
h2.plot_success(comparison, lower, of="certified")
figure.savefig("figure.pdf")
assert all(row.h2_norm <= row.h2_bound for row in comparison if row.status == "certified")
