"""Agents talk to neighbours only, and keep their data and models."""

import control
import numpy as np
import pytest
from truth import random_network

import h2synth as h2
from h2synth.agents.messenger import Messenger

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


LEAK = np.copy


class Leaking(h2.DistributedGrayBox):
    def _design(self, network):
        messenger = Messenger(network.graph, listener=self.listener)
        disguised = {s.name: LEAK(s.lft.close(s.consistent_plants.member)[0].ravel()) for s in network}
        messenger.swap(
            "iterate",
            {(name, peer): disguised[name] for name in disguised for peer in messenger.graph.peers[name]},
        )
        return super()._design(network)


def revealed(method, draws):
    """Count the entries of a model or a log that a message gives away by an affine or monotone map."""
    rng, secrets, heard = np.random.default_rng(0), [], {}
    for draw in range(draws):
        A, B = (
            rng.uniform(-0.2, 0.2, (2, 2)) + np.diag(rng.uniform(0.5, 1.1, 2)),
            np.diag(rng.uniform(0.5, 2, 2)),
        )
        plant = h2.Plant(control.ss(A, B, np.eye(2), 0, 1), {"a": ([0], [0]), "b": ([1], [1])})
        network = plant.experiment(1e-20, draw, samples=10, known=(), prior_margin=None)
        secrets.append([*A[0], B[0, 0], *network["a"].data.signals[0, :2]])
        by_kind = {}
        for sender, _, kind, array in messages(method, h2.ADMMSolver(tolerance=0.3), network):
            if sender == "a":
                by_kind.setdefault((kind, array.size), []).append(array.ravel())
        for key, arrays in by_kind.items():
            for place in {0, 1, 2, -1} & {*range(-1, len(arrays))}:
                heard.setdefault((*key, place), {})[draw] = arrays[place]
    secrets, found = np.array(secrets), np.zeros(5, bool)
    for sent in heard.values():
        own, values = secrets[list(sent)], np.array(list(sent.values()), float)
        if len(sent) < draws * 0.8 or not values.size:
            continue
        ranks = [
            np.argsort(np.argsort(one, axis=0), axis=0)
            for one in (own, values[:, np.ptp(values, axis=0) > 0])
        ]
        found |= (np.abs(np.corrcoef(*ranks, rowvar=False)[:5, 5:]) > 0.9999).any(axis=1)
        for part in np.array_split(values, -(-values.shape[1] // (draws // 2)), axis=1):
            mix = np.column_stack([part / (np.abs(part).max(axis=0) + 1e-300), np.ones(len(part))])
            found |= (own - mix @ np.linalg.lstsq(mix, own)[0]).std(axis=0) < 1e-4 * own.std(axis=0)
    return found.sum()


@pytest.mark.parametrize("method", [h2.DistributedGrayBox, h2.DistributedRefined])
def test_no_message_is_a_disguised_model_or_sample(method):
    assert revealed(method, 40) == 0


@pytest.mark.parametrize(
    "leak", [lambda A: 2 * A, lambda A: [[1, 2], [3, -1]] @ A + 5, np.exp], ids=["scaled", "mixed", "exp"]
)
def test_a_disguised_model_would_be_caught(monkeypatch, leak):
    monkeypatch.setitem(globals(), "LEAK", leak)
    assert revealed(Leaking, 14) >= 2
