"""Agents on MPI ranks: which rank runs which agents, and its line to their neighbours."""

import os
import time
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from h2synth.agents.graph import Graph
from h2synth.agents.host import Host
from h2synth.core.errors import H2SynthError, InputError

# Waiting yields the core this many times, and then sleeps, so that ranks can share cores.
EAGER_POLLS = 2000


class PeerStoppedError(Exception):
    """A neighbouring rank has left in the middle of the design. Its own error says why."""


class MPIHost(Host):
    """Ranks leave by sending None to their neighbours, so that an error anywhere ends all of them."""

    keeps_data_apart = True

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

    def threads(self) -> int:
        return 1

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


def partition(graph: Graph, ranks: int) -> dict[str, int]:
    """Cut a breadth-first order into runs of equal work. There must be no more ranks than agents."""
    order = [
        name for component in graph.components for name in graph.search(list(graph.search(component[0]))[-1])
    ]
    degrees = np.array([len(graph.peers[name]) for name in order])
    # A round's time for an agent, as measured on power grids.
    work = 7 + 4 * degrees + 1.4 * degrees**2 + 0.03 * degrees**3
    ideal = ((np.cumsum(work) - work / 2) / work.sum() * ranks).astype(int)
    assigned, rank = {}, -1
    for index, name in enumerate(order):
        # No rank is skipped, and none is left without an agent.
        rank = max(min(int(ideal[index]), rank + 1), ranks - len(order) + index, 0) if index else 0
        assigned[name] = rank
    return assigned


def world() -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        raise InputError("MPI needs mpi4py and an MPI library: pip install 'h2synth[mpi]' mpich.") from None
    return MPI.COMM_WORLD


def on_all_ranks(comm: Any, work: Callable[[], Any]) -> Any:
    """Run some work on each rank. If it fails on any, raise that error on all."""
    outcome, error = None, None
    try:
        outcome = work()
    except BaseException as caught:
        error = caught
    errors = [one for one in comm.allgather(error and _portable(error, comm.rank)) if one is not None]
    if errors:
        raise errors[0] from error
    return outcome


def _portable(error: BaseException, rank: int) -> BaseException:
    if isinstance(error, KeyboardInterrupt) or type(error).__module__ == H2SynthError.__module__:
        return error
    return H2SynthError(f"rank {rank} failed: {type(error).__name__}: {error}")
