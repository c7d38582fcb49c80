"""What the richer multipliers buy."""

import attrs
import numpy as np
from common import grid_plant, table
from grids import data_of

import h2synth as h2

SAMPLES = 400
CORNERS = np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
# Each describes two channels that are uniform within an amplitude.
NOISE_SETS = {
    "energy": lambda a: h2.EnergyBound(2 * SAMPLES * a**2),
    "per_channel": lambda a: h2.PerChannelBound(SAMPLES * a**2),
    "per_sample": lambda a: h2.PerSampleBound(np.sqrt(2) * a),
    "box": lambda a: h2.BoxBound(-a, a),
    "vertices": lambda a: h2.ConvexHull(a * CORNERS),
}


def largest_amplitude(plant, describe):
    """Bisect, recording new data at each amplitude."""
    method, low, high = h2.DistributedGrayBox(h2.ADMMSolver(tolerance=0.3, max_rounds=150)), 1e-3, 10.0
    for _ in range(7):
        amplitude = np.sqrt(low * high)
        network = plant.network(
            plant.simulate(noise=amplitude), describe(amplitude), known=(), prior_margin=None
        )
        low, high = (amplitude, high) if method.design(network).certified else (low, amplitude)
    return float(low)


def main():
    plant = grid_plant(39)
    energy, per_sample = (
        h2.DistributedGrayBox().design(data_of(plant, 10, noise_model=m)) for m in ("energy", "per_sample")
    )
    row = [
        energy.h2_bound**2,
        per_sample.h2_bound**2,
        (per_sample.h2_bound / energy.h2_bound) ** 2,
        per_sample.seconds / energy.seconds,
    ]
    table(
        "39 buses at noise energy 10",
        ["energy", "per sample", "ratio of squared bounds", "ratio of times"],
        [row],
    )
    ring = h2.swing_plant([(1, 2), (2, 3), (3, 4), (4, 1)]).model
    plant = h2.Plant.from_network(h2.Network([attrs.evolve(s, B_d=np.diag([0.05, 0.2])) for s in ring]))
    rows = [[name, largest_amplitude(plant, describe)] for name, describe in NOISE_SETS.items()]
    table("Largest certified noise, on four buses with nothing known", ["noise set", "amplitude"], rows)
