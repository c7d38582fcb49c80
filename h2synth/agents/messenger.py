"""The only ways for agents to learn of each other: messages along edges, and polls that are made of them."""

import json
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from itertools import accumulate
from typing import Any

import attrs
import numpy as np

from h2synth.agents.graph import Graph
from h2synth.agents.host import Host
from h2synth.core.arrays import Array

Port = tuple[str, str]
Listener = Callable[[str, str, str, Any], None]


@attrs.define
class Messenger:
    """Carries the messages of one design.

    A port is a pair (agent, peer): what the agent sends to that peer, or has received from it.
    """

    graph: Graph
    host: Host = attrs.field(factory=Host)
    listener: Listener | None = None

    def require_edge(self, port: Port) -> None:
        if port[1] not in self.graph.peers[port[0]]:
            raise ValueError(f"{port[0]!r} may not send to {port[1]!r}, which is not its neighbour.")

    def swap(self, kind: str, outbox: Mapping[Port, Array]) -> dict[Port, Array]:
        """Deliver one array per port. Both ends of an edge must send."""
        inbox = {}
        parcels: dict[int, dict[Port, Array]] = {}
        for (agent, peer), payload in outbox.items():
            self.require_edge((agent, peer))
            if self.listener is not None:
                self.listener(agent, peer, kind, payload.copy())
            rank = self.host.rank_of(peer)
            if rank == self.host.rank:
                inbox[peer, agent] = payload
            else:
                parcels.setdefault(rank, {})[peer, agent] = payload
        for parcel in self.host.trade(parcels).values():
            inbox.update(parcel)
        return inbox

    def ports(self, agents: Iterable[str]) -> list[Port]:
        return [(agent, peer) for agent in agents for peer in self.graph.peers[agent]]

    def tell(self, kind: str, news: Mapping[str, Array]) -> dict[Port, Array]:
        """Let each agent send the same array to all its peers."""
        return self.swap(kind, {port: news[port[0]] for port in self.ports(news)})

    def tell_names(self, news: Mapping[str, Any]) -> dict[Port, Any]:
        """Do the same with names and sizes."""
        texts = {agent: np.frombuffer(json.dumps(own).encode(), np.uint8) for agent, own in news.items()}
        return {port: json.loads(text.tobytes()) for port, text in self.tell("layout", texts).items()}

    def readers(self, read: Mapping[str, Collection[str]]) -> dict[str, list[str]]:
        """Given the peers that each agent reads, return those that read it."""
        heard = self.swap("layout", {(i, j): np.array([float(j in read[i])]) for i, j in self.ports(read)})
        return {agent: [j for j in self.graph.peers[agent] if heard[agent, j][0]] for agent in read}


class Route:
    """Repeated messages of fixed lengths on fixed ports, laid end to end in one array."""

    def __init__(
        self,
        messenger: Messenger,
        kind: str,
        ports: Sequence[Port],
        sent: Sequence[int],
        received: Sequence[int] | None = None,
    ) -> None:
        self.messenger, self.kind, self.ports = messenger, kind, ports
        received = sent if received is None else received
        self.starts = starts = [0, *accumulate(sent)]
        arrivals = [0, *accumulate(received)]
        number = {port: index for index, port in enumerate(ports)}
        senders, remote = [0] * len(ports), dict[int, list[Port]]()
        for index, (agent, peer) in enumerate(ports):
            messenger.require_edge((agent, peer))
            rank = messenger.host.rank_of(peer)
            if rank == messenger.host.rank:
                senders[index] = starts[number[peer, agent]]
            else:
                remote.setdefault(rank, []).append((agent, peer))
        # For each row that arrives from this process, its place in the outbox.
        places = [first + k for first, count in zip(senders, received) for k in range(count)]
        self.source = np.minimum(np.array(places, int), max(starts[-1] - 1, 0))
        # Both processes order a parcel by (sender, receiver).
        self.leaving = {r: _cells(self.starts, [number[p] for p in sorted(out)]) for r, out in remote.items()}
        self.arriving = {
            rank: _cells(arrivals, [number[port] for port in sorted(out, key=lambda port: port[::-1])])
            for rank, out in remote.items()
        }

    def exchange(self, outbox: Array) -> Array:
        """Send each port's rows of ``outbox`` to its peer, and return what the peers sent."""
        messenger = self.messenger
        if messenger.listener is not None:
            for (agent, peer), start, stop in zip(self.ports, self.starts, self.starts[1:]):
                if stop > start:
                    messenger.listener(agent, peer, self.kind, outbox[start:stop].copy())
        inbox = (
            outbox.take(self.source, 0) if len(outbox) else np.zeros((len(self.source), *outbox.shape[1:]))
        )
        if self.leaving:
            for rank, parcel in messenger.host.trade(
                {r: outbox[cells] for r, cells in self.leaving.items()}
            ).items():
                inbox[self.arriving[rank]] = parcel
        return inbox


def _cells(starts: Sequence[int], indices: Sequence[int]) -> Array:
    return np.concatenate([np.arange(starts[index], starts[index + 1]) for index in indices])


def one_way(messenger: Messenger, kind: str, leaving: Sequence[Port], arriving: Sequence[Port]) -> Route:
    """Return a route that sends one row on each leaving port and receives one on each arriving port."""
    sent = [1] * len(leaving) + [0] * len(arriving)
    return Route(messenger, kind, [*leaving, *arriving], sent, [1 - count for count in sent])


class Poll:
    """Sums that travel inwards along a spanning tree, and then outwards again.

    Each agent adds its own numbers to those from further out. Every agent ends up with the same
    totals, to the bit, and draws its own conclusions from them.
    """

    def __init__(self, messenger: Messenger, agents: Sequence[str]) -> None:
        forest, number = messenger.graph.forest, {agent: index for index, agent in enumerate(agents)}
        levels: dict[int, tuple[list[Port], list[Port]]] = {}
        for agent in agents:
            parent, depth = forest[agent]
            if depth:
                levels.setdefault(depth, ([], []))[0].append((agent, parent))
            for peer in messenger.graph.peers[agent]:
                if forest[peer][0] == agent:
                    levels.setdefault(depth + 1, ([], []))[1].append((agent, peer))
        self.levels = [
            (
                np.array([number[agent] for agent, _ in outer], int),
                np.array([number[agent] for agent, _ in inner], int),
                one_way(messenger, "poll", outer, inner),
                one_way(messenger, "poll", inner, outer),
            )
            for _, (outer, inner) in sorted(levels.items())
        ]
        # One agent of each component that has any here.
        firsts = (next((number[a] for a in part if a in number), None) for part in messenger.graph.components)
        here = {component: index for component, index in enumerate(firsts) if index is not None}
        self.host, self.count = messenger.host, len(agents)
        self.components = list(here)
        self.representatives = np.array(list(here.values()), int)

    def totals(self, *columns: Array | float) -> Array:
        """Sum each column, which has one entry per agent, over each agent's component."""
        shape = (self.count,)
        whole = [one if getattr(one, "shape", ()) == shape else np.full(shape, one) for one in columns]
        sums = np.array(whole, float).T.copy()
        # A nan counts as the largest number.
        sums = np.maximum(np.fmin(sums, 1e200), -1e200)
        for outer, inner, inwards, _ in reversed(self.levels):
            np.add.at(sums, inner, inwards.exchange(sums[outer]))
        for outer, inner, _, outwards in self.levels:
            sums[outer] = outwards.exchange(sums[inner])
        return sums.T

    def network_totals(self, *columns: Array | float) -> Array:
        """Sum each column over all agents that must take the same decision: those of linked processes."""
        known = self.host.spread(dict(zip(self.components, self.totals(*columns).T[self.representatives])))
        return np.sum([known[component] for component in sorted(known)], axis=0)

    def overall(self, totals: Array) -> float:
        """Add up a column of totals over the components that have agents here."""
        return float(totals[self.representatives].sum())
