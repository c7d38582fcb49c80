"""Simulating a network, with each agent reading its neighbours' signals as messages."""

from collections.abc import Collection, Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from h2synth.agents.messenger import Messenger, Route
from h2synth.core.arrays import Array
from h2synth.core.linalg import spans

KINDS = ("simulated state", "simulated costate")


class Relay:
    """Each agent holds some rows of one array, and reads all the rows of some of its neighbours.

    ``held`` counts each agent's rows, ``wanted`` those of the neighbours that it reads, and
    ``readers`` lists who reads it.
    """

    def __init__(
        self,
        messenger: Messenger,
        kinds: tuple[str, str],
        held: Mapping[str, int],
        wanted: Mapping[str, Mapping[str, int]],
        readers: Mapping[str, Collection[str]],
    ) -> None:
        ports, leaving, received, order, arrived = [], [], [], [], 0
        for name, rows in zip(held, spans(held.values())):
            own, places = np.arange(rows.start, rows.stop), {}
            for peer in messenger.graph.peers[name]:
                ports.append((name, peer))
                leaving.append(own if peer in readers[name] else own[:0])
                received.append(wanted[name].get(peer, 0))
                places[peer], arrived = arrived + np.arange(received[-1]), arrived + received[-1]
            order += [places[neighbor] for neighbor in wanted[name]]
        sent, nothing = list(map(len, leaving)), np.zeros(0, int)
        self.leaving, self.order = np.concatenate([nothing, *leaving]), np.concatenate([nothing, *order])
        self.arrival = np.argsort(self.order)
        entries = np.ones(len(self.leaving)), (self.leaving, np.arange(len(self.leaving)))
        self.add_up = sparse.csr_array(entries, (sum(held.values()), len(self.leaving)))
        self.forwards = Route(messenger, kinds[0], ports, sent, received)
        self.backwards = Route(messenger, kinds[1], ports, received, sent)

    def read(self, rows: Array) -> Array:
        """Return, agent after agent, the rows that it wants."""
        return self.forwards.exchange(rows[self.leaving])[self.order]

    def refund(self, shares: Array) -> Array:
        """The transpose of ``read``: add up, for each row, the shares of those who read it."""
        return self.add_up @ self.backwards.exchange(shares[self.arrival])


def interleave(*groups: Collection[int]) -> Array:
    """Return the order that takes arrays, stacked one on another, to each agent's rows of all of them."""
    places = spans(size for sizes in groups for size in sizes)
    count = len(groups[0])
    return np.concatenate(
        [np.arange(place.start, place.stop) for k in range(count) for place in places[k::count]]
    )


class Dimensions(NamedTuple):
    """The numbers of an agent's own states and inputs, and of those of each neighbour that act on it."""

    states: int
    inputs: int
    neighbors: Mapping[str, int]
    acting: Mapping[str, int]


class Wiring:
    """Arrays hold the rows of one agent after another, and a column for each simulation."""

    def __init__(self, messenger: Messenger, agents: Mapping[str, Dimensions]) -> None:
        self.messenger, self.agents = messenger, agents
        states, inputs, neighbors, acting = (dict(zip(agents, column)) for column in zip(*agents.values()))
        self.states = Relay(messenger, KINDS, states, neighbors, messenger.graph.followers)
        self.inputs = Relay(messenger, KINDS, inputs, acting, messenger.readers(acting))
        others, self.foreign = (
            [sum(own.values()) for own in table.values()] for table in (neighbors, acting)
        )
        self.widths = [own + other for own, other in zip(states.values(), others)]
        self._to_x_N = interleave(states.values(), others)
        self._to_signals = interleave(self.widths, inputs.values(), self.foreign)

    def neighborhoods(self, x: Array) -> Array:
        """Return each agent's x_N."""
        return np.vstack([x, self.states.read(x)])[self._to_x_N]

    def signals(self, x_N: Array, u: Array) -> Array:
        """Return each agent's x_N, own inputs and foreign inputs."""
        return np.vstack([x_N, u, self.inputs.read(u)])[self._to_signals]

    def flood(self, values: Array, hops: int) -> Array:
        """For each agent's row, return the largest entries among the agents that reach it in so many hops."""
        relay, order, starts = self._flooding
        for _ in range(hops):
            values = np.maximum.reduceat(np.vstack([values, relay.read(values)])[order], starts)
        return values

    @cached_property
    def _flooding(self) -> tuple[Relay, Array, Array]:
        held = dict.fromkeys(self.agents, 1)
        wanted = {name: dict.fromkeys(own.neighbors, 1) for name, own in self.agents.items()}
        relay = Relay(self.messenger, ("certificate",) * 2, held, wanted, self.messenger.graph.followers)
        counts = np.array([len(own) for own in wanted.values()])
        return relay, interleave(held.values(), counts.tolist()), np.cumsum(counts + 1) - counts - 1
