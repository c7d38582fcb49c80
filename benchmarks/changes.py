"""Plug-and-play: a bus joins a grid, at ten places."""

import attrs
import numpy as np
from common import data_of, grid_plant, table

import h2synth as h2

PLACES, STIFFNESS, MASS = 10, 1.0, 1.0


def with_line(plant, first, second, stiffness=STIFFNESS):
    """Return the swing plant with a line between two buses. The second may be new."""
    buses, dt = {s.name: s for s in plant.model}, plant.model.dt
    if second not in buses:
        B = [[0.0], [dt / MASS]]
        signals = {"states": [f"theta_{second}", f"omega_{second}"], "inputs": [f"p_{second}"]}
        buses[second] = h2.KnownSubsystem(name=second, A=[[1, dt], [0, 1 - dt / MASS]], B=B, B_d=B, **signals)
    for own, other in ((first, second), (second, first)):
        s = buses[own]
        spring = np.array([[0, 0], [stiffness * s.B[1, 0], 0]])
        ends = {
            "neighbors": {**s.neighbors, other: buses[other].states},
            "coupling": {**s.coupling, other: spring},
        }
        buses[own] = attrs.evolve(s, A=s.A - spring, **ends)
    return h2.Plant.from_network(h2.Network(buses.values(), dt))


def fitted_data(plant):
    data = plant.simulate(20, 20, noise=0.01, distribution="gaussian", seed=1)
    return plant.network(data, h2.ConfidenceSet(0.99))


def joined(plant, network, place, name="new", record=data_of):
    """Return the plant and the network after a bus has joined. Only it and its neighbour record anew."""
    grown = with_line(plant, place, name)
    seen = record(grown)
    return grown, network.edited(add=[seen[name]], replace=[seen[place]])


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
