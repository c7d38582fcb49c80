"""Which rank runs which agents."""

import numpy as np

from h2synth.subsystems.graph import Graph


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
