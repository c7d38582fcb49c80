"""Looking for a member of a set that a multiplier excludes."""

import numpy as np

from h2synth.core.arrays import Array, Shape
from h2synth.sets.multiplier import Cone, sparse_member
from h2synth.sets.uncertainty import UncertaintySet, distance_to_edge

# A dense eigenvalue test of Q is affordable up to this many columns.
DENSE_COLUMNS = 300


def find_violation(
    cone: Cone, uncertainty: UncertaintySet, shape: Shape, trials: int, rng: np.random.Generator
) -> tuple[str, dict[str, object]] | None:
    """Sample the cone and the edge of the set; return what is wrong and the arrays that show it."""
    columns, center = shape[1], uncertainty._center(shape)
    for trial in range(trials):
        weights = cone.weights.sample(rng) if trial else cone.weights.interior
        P = sparse_member(cone, weights)
        Q = P[:columns, :columns]
        top = np.linalg.eigvalsh(Q.toarray())[-1] if columns <= DENSE_COLUMNS else Q.diagonal().max()
        if top > 1e-9 * abs(Q).max():
            return "its upper-left block Q is not negative semidefinite", {"weights": weights}
        X = uncertainty.sample(shape, rng, edge=True)
        for _ in range(3):
            outer = np.hstack([X, np.eye(len(X))])
            values, vectors = np.linalg.eigh(outer @ (P @ outer.T))
            if values[0] < -1e-8 * np.abs(np.abs(outer) @ (abs(P) @ np.abs(outer).T)).max():
                problem = f"[X I] P [X I]' has the eigenvalue {values[0]:.3g} at a member X of the set"
                return problem, {"X": X, "weights": weights}
            descent = -np.outer(vectors[:, 0], (P @ (outer.T @ vectors[:, 0]))[:columns])
            X = _edge_toward(uncertainty, center, np.sign(descent) if trial % 2 else descent)
    return None


def _edge_toward(uncertainty: UncertaintySet, center: Array, direction: Array) -> Array:
    directions = uncertainty._directions(center.shape)
    if directions is not None:
        direction = np.tensordot(np.tensordot(directions, direction, 2), directions, 1)
    return center + direction * distance_to_edge(uncertainty, center, direction)
