"""Phase I: each agent finds, by itself, a point where its own inequalities hold."""

from collections.abc import Sequence

import attrs
import numpy as np

from h2synth._arrays import Array
from h2synth.solvers.admm.compile import CompiledPart
from h2synth.solvers.admm.newton import Batch

MOST_STEPS = 300
# With variables near 1, a margin below this is no margin.
LEAST_MARGIN = 1e-10
# A weak pull towards the first guess, for variables that the inequalities leave free.
ANCHOR = 1e-2


def enter(batch: Batch, x: Array, w: Array) -> tuple[list[str], list[str]]:
    """Move each agent from (x, w) into its feasible set.

    Returns the agents whose set is empty, and those whose search did not settle.
    """
    outside = np.flatnonzero(~batch.place(x, w))
    if len(outside) == 0:
        return [], []
    w = np.maximum(w, 1e-12)
    shift = 1e-3 - 1.5 * np.minimum(np.linalg.eigvalsh(batch.F[outside])[:, 0], 0)
    relaxed = Batch([_relax(batch.parts[k]) for k in outside])
    relaxed.place(np.column_stack([shift, x[outside]]), w[outside])
    mu = shift[:, None] / relaxed.degree
    anchor = np.tile(np.diag(np.append(0.0, np.full(x.shape[1], ANCHOR))), (len(outside), 1, 1))
    target = ANCHOR * np.column_stack([0 * shift, x[outside]])
    x, found, empty = x.copy(), np.zeros(len(outside), bool), np.zeros(len(outside), bool)
    for _ in range(MOST_STEPS):
        centered = relaxed.step(mu, anchor, target) < 1
        new = ~found & (relaxed.x[:, 0] < 0)
        x[outside[new]], w[outside[new]] = relaxed.x[new, 1:], relaxed.w[new]
        found |= new
        empty |= centered & ~found & (mu[:, 0] * relaxed.degree < LEAST_MARGIN)
        if (found | empty).all():
            break
        mu[centered & ~found & ~empty] /= 5
    found &= batch.place(x, w)[outside]
    return _names(batch.parts, outside[empty]), _names(batch.parts, outside[~found & ~empty])


def _names(parts: Sequence[CompiledPart], indices: Array) -> list[str]:
    return [parts[k].part.name for k in indices]


def _relax(compiled: CompiledPart) -> CompiledPart:
    """Put a variable t in front, add t I to the matrix, and minimise t."""
    size, terms = compiled.p.shape
    variable, term, value = compiled.C
    return attrs.evolve(
        compiled,
        p=np.hstack([compiled.p, np.eye(size)]),
        q=np.hstack([compiled.q, np.eye(size)]),
        C=(
            np.append(variable + 1, np.zeros(size, int)),
            np.append(term, terms + np.arange(size)),
            np.append(value, np.full(size, 0.5)),
        ),
        cost=np.append(1.0, 0 * compiled.cost),
        places={key: place + 1 for key, place in compiled.places.items()},
    )
