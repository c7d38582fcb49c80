"""Stepping a whole network, with each agent reading its neighbours' signals as messages."""

from functools import cached_property

import numpy as np

from h2synth._arrays import Array
from h2synth.agents.messenger import Messenger
from h2synth.agents.relay import Relay, interleave
from h2synth.subsystems.network import Network

KINDS = ("simulated state", "simulated costate")


class Wiring:
    """Arrays hold the rows of one agent after another, and a column for each simulation."""

    def __init__(self, network: Network, messenger: Messenger) -> None:
        self.network, self.messenger, graph = network, messenger, messenger.graph
        states, inputs = ({s.name: len(getattr(s, kind)) for s in network} for kind in ("states", "inputs"))
        neighbors, acting = (
            {s.name: {j: len(names) for j, names in getattr(s, kind).items()} for s in network}
            for kind in ("neighbors", "neighbor_inputs")
        )
        ports = [(s, j) for s in network for j in graph.peers[s.name]]
        heard = messenger.swap(
            "layout", {(s.name, j): np.array([float(j in s.neighbor_inputs)]) for s, j in ports}
        )
        driven = {name: [j for j in graph.peers[name] if heard[name, j][0]] for name in states}
        self._states = Relay(messenger, KINDS, states, neighbors, graph.followers)
        self._inputs = Relay(messenger, KINDS, inputs, acting, driven)
        others, foreign = ([sum(own.values()) for own in table.values()] for table in (neighbors, acting))
        self._to_x_N = interleave(states.values(), others)
        self._to_signals = interleave([len(s.neighborhood) for s in network], inputs.values(), foreign)
        self._counts = len(network.states), len(network.inputs)

    def neighborhoods(self, x: Array) -> Array:
        """Return each agent's x_N."""
        return np.vstack([x, self._states.read(x)])[self._to_x_N]

    def signals(self, x_N: Array, u: Array) -> Array:
        """Return each agent's x_N, own inputs and foreign inputs."""
        return np.vstack([x_N, u, self._inputs.read(u)])[self._to_signals]

    def from_neighborhoods(self, shares: Array) -> Array:
        """The transpose of ``neighborhoods``."""
        own, others = np.split(shares[self._orders[0]], self._counts[:1])
        return own + self._states.refund(others)

    def from_signals(self, shares: Array) -> tuple[Array, Array]:
        """The transpose of ``signals``."""
        x_N, u, foreign = np.split(
            shares[self._orders[1]], len(self._to_x_N) + np.array([0, self._counts[1]])
        )
        return x_N, u + self._inputs.refund(foreign)

    @cached_property
    def _orders(self) -> tuple[Array, Array]:
        return np.argsort(self._to_x_N), np.argsort(self._to_signals)

    def flood(self, values: Array, hops: int) -> Array:
        """For each agent's row, return the largest entries among the agents that reach it in so many hops."""
        relay, order, starts = self._flooding
        for _ in range(hops):
            values = np.maximum.reduceat(np.vstack([values, relay.read(values)])[order], starts)
        return values

    @cached_property
    def _flooding(self) -> tuple[Relay, Array, Array]:
        held = {s.name: 1 for s in self.network}
        wanted = {s.name: dict.fromkeys(s.neighbors, 1) for s in self.network}
        relay = Relay(self.messenger, ("certificate",) * 2, held, wanted, self.messenger.graph.followers)
        counts = np.array([len(own) for own in wanted.values()])
        return relay, interleave(held.values(), counts.tolist()), np.cumsum(counts + 1) - counts - 1
