"""Passing simulated signals to the agents that they drive, and adjoints back."""

from collections.abc import Collection, Mapping

import numpy as np
from scipy import sparse

from h2synth._arrays import Array
from h2synth._linalg import spans
from h2synth.agents.messenger import Messenger, Route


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
        self.forwards, self.backwards = (
            Route(messenger, kinds[0], ports, sent, received),
            Route(messenger, kinds[1], ports, received, sent),
        )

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
