"""Plug-and-play: a bus joins a grid, at ten places."""

import numpy as np
from common import grid_plant, table
from grids import data_of, fitted_data, joined

import h2synth as h2

PLACES = 10


def solver_seconds(result):
    """Add up the solvers' runs, each of which counts its own seconds."""
    seconds = np.array([entry.seconds for entry in result.history])
    return float(seconds[np.append(np.diff(seconds) < 0, True)].sum())


def joining(buses, kinds, record, places=PLACES):
    plant, rows = grid_plant(buses), []
    for kind in kinds:
        previous, runs = kind().design(network := record(plant)), []
        for place in np.random.default_rng(0).choice([s.name for s in network], places, replace=False):
            changed = joined(plant, network, str(place), record=record)[1]
            result, fresh = h2.redesign(changed, previous), kind().design(changed)
            shares = solver_seconds(result) / solver_seconds(fresh), result.seconds / fresh.seconds
            runs.append([len(result.changed), 100 * (result.h2_bound / fresh.h2_bound - 1), *shares])
        rows.append([kind().name, *np.median(runs, axis=0).tolist()])
    header = [
        "method",
        "agents that compute",
        "bound above a fresh one, %",
        "solve / fresh",
        "with the check",
    ]
    table(f"A bus joins {buses} buses ({record.__name__}); medians of {places} places", header, rows)


def main():
    joining(2869, (h2.DistributedGrayBox, h2.DistributedRefined), data_of)
    joining(300, (h2.DistributedGrayBox,), fitted_data, places=3)
