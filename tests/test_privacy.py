"""Agents talk to neighbours only, and keep their data and models."""

import numpy as np
import pytest
from truth import random_network

import h2synth as h2

METHODS = [
    (h2.DistributedGrayBox, h2.ADMMSolver()),
    (h2.DistributedRefined, h2.ADMMSolver()),
    (h2.DistributedGrayBox, h2.PaperADMMSolver(max_rounds=3)),
]


def messages(method, solver, network):
    heard = []
    method(solver, listener=lambda *message: heard.append(message)).design(network)
    return heard


@pytest.mark.parametrize(("method", "solver"), METHODS)
def test_messages_go_to_neighbours_and_hold_no_data_or_model(method, solver):
    network, truth = random_network(5, count=6)
    edges = {(s.name, j) for s in network for j in s.neighbors}
    edges |= {edge[::-1] for edge in edges}
    heard = messages(method, solver, network)
    assert len(edges) < 30
    assert {(sender, receiver) for sender, receiver, *_ in heard} == edges
    for s in network:
        secrets = np.abs(np.concatenate([np.ravel(m) for m in (s.data.signals, *truth[s.name])]))
        sent = np.abs(
            np.concatenate([array.ravel() for sender, *_, array in heard if sender == s.name] or [[]])
        )
        assert not np.isin(sent, secrets).any()


def test_the_size_of_a_message_depends_on_neither_the_data_nor_the_network():
    def largest(buses, samples):
        plant = h2.swing_plant([(k, (k + 1) % buses) for k in range(buses)])
        heard = messages(h2.DistributedRefined, h2.ADMMSolver(), plant.experiment(0.01, samples=samples))
        return {
            kind: max(array.size for *_, other, array in heard if other == kind)
            for kind in {m[2] for m in heard}
        }

    assert largest(4, 100) == largest(9, 400)


def test_news_of_a_distant_agents_data_travels_only_with_the_messages():
    plant = h2.swing_plant([(k, k + 1) for k in range(12)])
    network, other = plant.experiment(0.01, 0), plant.experiment(0.01, 1)
    changed = h2.Network([other[s.name] if s.name == "bus12" else s for s in network])

    def first_iterates(sender, one):
        heard = messages(h2.DistributedGrayBox, h2.ADMMSolver(max_rounds=2), one)
        return np.concatenate(
            [array for name, _, kind, array in heard if (name, kind) == (sender, "iterate")]
        )

    np.testing.assert_allclose(
        first_iterates("bus0", network), first_iterates("bus0", changed), rtol=1e-9, atol=1e-12
    )
    assert not np.allclose(first_iterates("bus12", network), first_iterates("bus12", changed), rtol=1e-6)
