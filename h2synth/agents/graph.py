"""Who drives whom, and who may talk to whom."""

from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import attrs
import numpy as np
from scipy import sparse

from h2synth.core.errors import require_among


@attrs.frozen(eq=False, slots=False)
class Graph:
    """The coupling graph, which the paper assumes every agent knows."""

    neighbors: Mapping[str, tuple[str, ...]]

    def __attrs_post_init__(self) -> None:
        for name, neighbors in self.neighbors.items():
            for j in neighbors:
                require_among(
                    j, self.neighbors, f"subsystem {name!r}: neighbors lists {j!r}, which is no subsystem."
                )

    def __len__(self) -> int:
        return len(self.neighbors)

    @cached_property
    def position(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.neighbors)}

    @cached_property
    def followers(self) -> dict[str, list[str]]:
        """For each subsystem, those that it drives."""
        followers: dict[str, list[str]] = {name: [] for name in self.neighbors}
        for name, neighbors in self.neighbors.items():
            for neighbor in neighbors:
                followers[neighbor].append(name)
        return followers

    @cached_property
    def peers(self) -> dict[str, list[str]]:
        """For each subsystem, those coupled to it in either direction: messages go both ways."""
        return {
            name: sorted({*neighbors, *self.followers[name]}, key=self.position.__getitem__)
            for name, neighbors in self.neighbors.items()
        }

    def search(self, start: str) -> dict[str, str]:
        """Return each reachable subsystem's parent in a breadth-first tree, nearest first."""
        parents, queue = {start: start}, deque([start])
        while queue:
            name = queue.popleft()
            for peer in self.peers[name]:
                if peer not in parents:
                    parents[peer] = name
                    queue.append(peer)
        return parents

    @cached_property
    def components(self) -> list[list[str]]:
        """The connected parts, which can be designed independently."""
        parts, reached = [], set[str]()
        for name in self.neighbors:
            if name not in reached:
                parts.append(sorted(self.search(name), key=self.position.__getitem__))
                reached.update(parts[-1])
        return parts

    @cached_property
    def adjacency(self) -> sparse.csr_matrix:
        arcs = [(self.position[i], self.position[j]) for i, peers in self.peers.items() for j in peers]
        places = tuple(np.array(arcs, np.int32).reshape(-1, 2).T)
        return sparse.csr_matrix((np.ones(len(arcs)), places), (len(self.peers),) * 2)

    def within(self, name: str, hops: int) -> set[str]:
        """Return the subsystems whose states reach this one in at most so many steps."""
        return _reached({name}, self.neighbors, hops)

    def around(self, names: Iterable[str], hops: int) -> set[str]:
        """Return the subsystems within so many edges of these, in either direction."""
        return _reached(set(names), self.peers, hops)

    def among(self, names: set[str]) -> "Graph":
        """Return the graph of some subsystems alone."""
        ordered = sorted(names, key=self.position.__getitem__)
        return Graph({name: tuple(j for j in self.neighbors[name] if j in names) for name in ordered})

    @cached_property
    def forest(self) -> dict[str, tuple[str, int]]:
        """Each subsystem's parent and depth in a spanning tree grown from the middle of its component."""
        forest: dict[str, tuple[str, int]] = {}
        for component in self.components:
            path = _path_from_last(self.search(list(self.search(component[0]))[-1]))
            for name, parent in self.search(path[len(path) // 2]).items():
                forest[name] = parent, 0 if name == parent else forest[parent][1] + 1
        return forest

    @cached_property
    def roots(self) -> dict[str, str]:
        """The root of each subsystem's spanning tree."""
        roots: dict[str, str] = {}
        for name, (parent, depth) in self.forest.items():
            roots[name] = roots[parent] if depth else name
        return roots


def _path_from_last(parents: dict[str, str]) -> list[str]:
    path = [list(parents)[-1]]
    while parents[path[-1]] != path[-1]:
        path.append(parents[path[-1]])
    return path


def _reached(names: set[str], arcs: Mapping[str, Sequence[str]], hops: int) -> set[str]:
    frontier = names
    while frontier and hops:
        frontier = {other for one in frontier for other in arcs[one]} - names
        names, hops = names | frontier, hops - 1
    return names
