"""The field's baselines beside auto and the paper's method, on three plants."""

from functools import partial

import control
import numpy as np
from common import pool
from published import laplacian, mass, unstable

import h2synth as h2
from h2synth.design.methods.catalog import BASELINES

METHODS, LENGTHS, SEEDS = ["auto", "distributed-gray-box", *BASELINES], [100, 800], range(1000, 1020)

# The best for DeePC on other seeds.
HORIZONS = {"Chain": 45, "Unstable": 3, "Mass": 10}


def main():
    model = unstable().model.subsystems[0].lft
    states = {"known": "nothing", "prior_margin": None, "noise_model": "asymptotic", "episodes": 1}
    plants = {
        "Chain": (laplacian(), 0.1, states | {"gain": 0.1 * np.eye(3)}),
        "Unstable": (
            unstable(),
            0.3,
            states | {"gain": control.dlqr(model.A, model.B, np.eye(3), 10 * np.eye(2))[0]},
        ),
        "Mass": (mass(), 1.0, {"noise_model": "asymptotic"}),
    }
    with pool(2) as executor:
        sweep = partial(h2.compare, lengths=LENGTHS, seeds=SEEDS, samples=max(LENGTHS), executor=executor)
        for name, (plant, deviation, options) in plants.items():
            methods = [*METHODS[: 3 if plant.stations else -1], h2.DeePC(horizon=HORIZONS[name])]
            comparison = sweep(plant, methods, noise_energies=max(LENGTHS) * deviation**2, **options)
            print(f"### {name}\n\n{comparison.to_markdown()}", *comparison.notes(), sep="\n")
            for row in comparison.differences("auto"):
                print("{method}, {length}: {difference:.3f}, from {low:.3f} to {high:.3f}".format(**row))
