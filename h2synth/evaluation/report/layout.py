"""Placing a graph's nodes in the plane."""

import numpy as np
from scipy.sparse.csgraph import shortest_path

from h2synth.agents.graph import Graph
from h2synth.core.arrays import Array

PIVOTS = 50
# Up to this size, the layout is refined on all pairs of nodes.
REFINED_NODES = 400


def positions(graph: Graph) -> Array:
    """Return coordinates whose distances follow the number of hops (multidimensional scaling)."""
    count, rng = len(graph), np.random.default_rng(0)
    pivots = np.arange(count) if count <= REFINED_NODES else rng.choice(count, PIVOTS, replace=False)
    hops = shortest_path(graph.adjacency, unweighted=True, indices=pivots).T
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    centered = hops**2 - np.mean(hops**2, axis=0)
    left, values, _ = np.linalg.svd(centered - centered.mean(axis=1, keepdims=True), full_matrices=False)
    points = 1e-2 * rng.normal(size=(count, 2))
    points[:, : len(values)] += left[:, :2] * np.sqrt(values[:2] / 2)
    if 2 < count <= REFINED_NODES:
        weights = np.divide(1, hops**2, out=np.zeros_like(hops), where=hops > 0)[..., None]
        for _ in range(150):
            offsets = points[:, None] - points
            wanted = points + offsets * (hops / np.maximum(np.linalg.norm(offsets, axis=2), 1e-9))[..., None]
            points = (points + np.sum(weights * wanted, axis=1) / weights.sum(axis=1)) / 2
    return points
