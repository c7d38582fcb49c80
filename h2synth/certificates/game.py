"""A tighter bound from a distributed certificate: each impulse plays some steps against the uncertainty.

The Lyapunov function then only bounds what is left of the response. docs/mathematics.md has the proof.
"""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np

from h2synth.agents.board import Board, Signals
from h2synth.agents.messenger import Poll
from h2synth.certificates.distributed import local_gain
from h2synth.certificates.kinds import DistributedCertificate
from h2synth.controllers.gains import Gains
from h2synth.core.arrays import Array
from h2synth.core.errors import CertificateError
from h2synth.core.linalg import nonzero, psd_factor, spans, symmetrize
from h2synth.core.sweep import ADD, LANES, Sweep
from h2synth.model.forgetting import forgetting
from h2synth.model.network import Network, channel_labels
from h2synth.model.uncertain.local import local_model

# A stored bound depends on both numbers. On the power grids, more of either gains 0.3% at most.
STEPS, MOVES = 24, 12
# This share of the one-step bound is added for rounding. The exact check has needed a thirtieth of it.
ROUNDING_SHARE = 1e-4
BATCH = 2 * LANES


class ImpulseGame:
    """The loop at the centre of each agent's ellipsoid, which the uncertainty pushes by R q at each step."""

    def __init__(self, network: Network, gains: Gains, certificate: DistributedCertificate) -> None:
        self.network = network = forgetting(network, certificate.forgets)
        self.messenger, self.margin = network.messenger(), certificate.margin
        heard = self.messenger.tell_names({s.name: s.states for s in network})
        around = {s.name: {j: heard[s.name, j] for j in network.graph.peers[s.name]} for s in network}
        self.board = board = Board(
            self.messenger,
            {
                s.name: Signals(s.states, s.inputs, 0, {*s.signal_names}.union(*around[s.name].values()))
                for s in network
            },
        )
        laws, steps, shapes, outputs, ends = [], [], [], [], []
        for s in network:
            place, model = partial(board.places, s.name), local_model(s)
            if (enclosed := model.enclosed(certificate.weights.get(s.name, ()))) is None:
                raise CertificateError("a multiplier does not bound the uncertainty")
            states, signals, root = place(s.states), place(s.signal_names), psd_factor(enclosed.R)
            laws.append((place(s.inputs), place(s.neighborhood), -local_gain(s, gains[s.name])))
            steps.append((states, signals, enclosed.center))
            shapes.append((states, states, root @ root.T))
            outputs.append((signals, np.vstack([model.output, enclosed.output])))
            names, blocks = _lyapunov_rows(s.name, len(states), around[s.name], certificate)
            ends.append((states, place([*s.states, *names]), blocks))
        counts = [len(rows) for _, rows in outputs]
        self.law, self.step, self.R, self.P = map(Sweep.of, (laws, steps, shapes, ends))
        self.output = Sweep.of((np.r_[span], *own) for span, own in zip(spans(counts), outputs))
        self.output_owners = np.repeat(np.arange(len(counts)), counts)
        self.state_owners = np.repeat(np.arange(len(counts)), [len(s.states) for s in network])

    def impulses(self) -> Iterator[Array]:
        """Yield the columns of the network's B_d in batches, over this process's states."""
        network, position = self.network, self.network.graph.position
        labels = network.host.spread({s.name: list(channel_labels(s)) for s in network})
        ordered = (label for name in sorted(labels, key=position.__getitem__) for label in labels[name])
        place = {label: column for column, label in enumerate(dict.fromkeys(ordered))}
        B_d = np.zeros((self.board.states, len(place) + -len(place) % LANES))
        for s, rows in zip(network, spans(len(s.states) for s in network)):
            B_d[rows, [place[label] for label in labels[s.name]]] = s.B_d
        return (B_d[:, first : first + BATCH] for first in range(0, B_d.shape[1], BATCH))

    def worst(self, start: Array) -> Array:
        """Search for the worst q by Nesterov's method. Its steps are fixed, so all partitions agree."""
        q = last = np.zeros((STEPS, *start.shape))
        for move in range(MOVES):
            reply = self._play(start, q)[1]
            q, last = reply + move / (move + 3) * (reply - last), reply
        return last

    def costs(self, start: Array, q: Array) -> Array:
        """Return each agent's part of a bound on the game's value. That holds for any q."""
        costs, costates = self._play(start, q)
        for own, costate in zip(q, costates):
            regret = self._times(self.R, costate - own) * (costate - own) / self.margin
            costs += np.bincount(self.state_owners, (regret - self._times(self.R, own) * own).sum(axis=1))
        return costs

    def _times(self, rows: Sweep, source: Array) -> Array:
        product = np.zeros((self.board.states, source.shape[1]))
        rows.apply(source, product)
        return product

    def _play(self, start: Array, q: Array) -> tuple[Array, Array]:
        """Return each agent's |y|^2 + |z|^2 and its part of the last V, and each next state's costate."""
        board, n, steps = self.board, self.board.states, [self.step]
        now, after = np.zeros((2, board.size, start.shape[1]))
        outputs, costates = np.zeros((STEPS, len(self.output_owners), start.shape[1])), np.zeros(q.shape)
        now[:n] = start
        for output, own in zip(outputs, q):
            board.advance(self.law, steps, now, after)
            self.output.apply(now, output)
            self.R.apply(own, after, ADD)
            now, after = after, now
        board.advance(self.law, [], now, after)
        after[:n] = self._times(self.P, now)
        costs = np.bincount(self.state_owners, (now[:n] * after[:n]).sum(axis=1))
        costs += np.bincount(self.output_owners, np.einsum("tij,tij->i", outputs, outputs), len(costs))
        for output, costate in zip(outputs[::-1], costates[::-1]):
            costate[:], now[:] = after[:n], 0
            self.output.transposed.apply(output, now, ADD)
            board.retreat(self.law, steps, now, after)
            now, after = after, now
        return costs, costates


def _lyapunov_rows(
    name: str, size: int, peers: Mapping[str, list[str]], certificate: DistributedCertificate
) -> tuple[list[str], Array]:
    """Return the other states in an agent's rows of the Lyapunov matrix, and those rows."""
    names, blocks = list[str](), [symmetrize(certificate.P[name])]
    for peer, states in peers.items():
        block = np.zeros((size, len(states)))
        if (V := certificate.edge_P.get((name, peer))) is not None:
            block += symmetrize(V)[:size, size:]
        if (V := certificate.edge_P.get((peer, name))) is not None:
            block += symmetrize(V)[-size:, :-size]
        names, blocks = names + states, [*blocks, block]
    return names, np.hstack(blocks)


def tightened_costs(
    network: Network, gains: Gains, certificate: DistributedCertificate, costs: Mapping[str, float]
) -> Array:
    """Scale the agents' checked shares down to the game's bound, in each component where that is lower."""
    shares = np.array(list(costs.values()))
    if not certificate.margin:
        return shares
    game = ImpulseGame(network, gains, certificate)
    played = sum(game.costs(start, game.worst(start)) for start in game.impulses())
    played, plain = Poll(game.messenger, list(costs)).totals(played, shares)
    return shares * np.minimum(played / nonzero(plain) + ROUNDING_SHARE, 1)
