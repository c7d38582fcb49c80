"""Totals over a connected part of the network, found with no coordinator."""

from collections.abc import Sequence

import numpy as np

from h2synth.agents.messenger import Messenger, Port, one_way
from h2synth.core.arrays import Array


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
        self.host, self.components, self.representatives = (
            messenger.host,
            list(here),
            np.array(list(here.values()), int),
        )

    def totals(self, *columns: Array | float) -> Array:
        """Sum each column, which has one entry per agent, over each agent's component."""
        sums = np.column_stack(np.broadcast_arrays(*columns)).astype(float)
        sums = np.clip(np.nan_to_num(sums, nan=1e200), -1e200, 1e200)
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
