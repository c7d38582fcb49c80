"""A rank's line to the ranks that hold its agents' neighbours."""

import os
import time
from collections.abc import Callable, Mapping
from typing import Any

from h2synth.agents.host import Host
from h2synth.subsystems.graph import Graph

# Waiting yields the core this many times, and then sleeps, so that ranks can share cores.
EAGER_POLLS = 2000


class PeerStoppedError(Exception):
    """A neighbouring rank has left in the middle of the design. Its own error says why."""


class MPIHost(Host):
    """Ranks leave by sending None to their neighbours, so that an error anywhere ends all of them."""

    alone = False

    def __init__(self, comm: Any, graph: Graph, ranks: Mapping[str, int]) -> None:
        self.comm, self.ranks, self.rank, self.size = comm, ranks, comm.rank, comm.size
        adjacent: dict[str, set[str]] = {str(rank): set() for rank in range(self.size)}
        for name, peers in graph.peers.items():
            adjacent[str(ranks[name])].update(
                str(ranks[peer]) for peer in peers if ranks[peer] != ranks[name]
            )
        between = Graph({rank: tuple(others) for rank, others in adjacent.items()})
        self.neighbors = sorted(map(int, adjacent[str(self.rank)]))
        self.diameter = min(2 * max(depth for _, depth in between.forest.values()), self.size - 1)
        self.present, self.pending = set(self.neighbors), list[Any]()

    def rank_of(self, name: str) -> int:
        return self.ranks[name]

    def within(self, graph: Graph) -> "MPIHost":
        part = MPIHost(self.comm, graph, self.ranks)
        # A goodbye that either of the two hears is not sent again.
        part.present, part.pending = self.present, self.pending
        return part

    def trade(self, parcels: Mapping[int, Any]) -> dict[int, Any]:
        self.pending += [self.comm.isend(parcel, rank) for rank, parcel in parcels.items()]
        received = {rank: self._receive(rank) for rank in parcels}
        if not self.present.issuperset(parcels):
            raise PeerStoppedError
        # A large parcel moves only while its sender is inside MPI.
        while self.pending:
            _wait_until(self.pending[-1].Test)
            self.pending.pop()
        return received

    def anywhere(self, flag: bool) -> bool:
        for _ in range(self.diameter):
            flag = any(self.trade(dict.fromkeys(self.neighbors, bool(flag))).values()) or flag
        return flag

    def spread(self, news: dict[Any, Any]) -> dict[Any, Any]:
        for _ in range(self.diameter):
            for theirs in self.trade(dict.fromkeys(self.neighbors, news)).values():
                news = news | theirs
        return news

    def leave(self) -> None:
        """Say goodbye, and take in whatever the neighbours still send until they have too."""
        self.pending += [self.comm.isend(None, rank) for rank in self.neighbors]
        while self.present:
            self._receive(min(self.present))
        for request in self.pending:
            request.Wait()

    def _receive(self, rank: int) -> Any:
        _wait_until(lambda: self.comm.iprobe(rank))
        parcel = self.comm.recv(source=rank)
        if parcel is None:
            self.present.discard(rank)
        return parcel


def _wait_until(ready: Callable[[], bool]) -> None:
    polls = 0
    while not ready():
        polls += 1
        if polls < EAGER_POLLS and hasattr(os, "sched_yield"):
            os.sched_yield()
        else:
            time.sleep(1e-4)
