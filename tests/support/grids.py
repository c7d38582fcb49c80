"""Recordings of swing plants, and buses that join them."""

import attrs
import numpy as np

import h2synth as h2

NOISE_ENERGY = 0.01


def data_of(plant, energy=NOISE_ENERGY, **options):
    """Simulate afresh, so that no timing gains from cached work."""
    return plant.experiment(energy, seed=1, **options)


STIFFNESS, MASS = 1.0, 1.0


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
