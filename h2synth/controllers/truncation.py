"""Balanced truncation of each subsystem's own states, which keeps who reads whom (Sandberg and Murray)."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from h2synth.controllers.controller import Controller, Dynamics, update_matrix
from h2synth.controllers.gains import Gain, gain_matrix
from h2synth.core.arrays import Array
from h2synth.core.linalg import block_diagonal, nonzero, psd_factor, selection, spans

# A state whose Hankel singular value is below this share of the largest is rounding.
ROUNDING = 1e-9
# A basis of modes loses so large a factor in precision at most. A float has seven digits.
WORST_BASIS = 100.0
# A term is dropped if all of its effect is below this share of the root of the cost.
NEGLIGIBLE = 1e-3


class Balanced(NamedTuple):
    """Some states' Hankel singular values, and the maps to and from the states that have them."""

    values: Array
    to: Array
    back: Array

    @classmethod
    def of(cls, reached: Array, seen: Array) -> "Balanced":
        if not len(reached):
            return cls(np.zeros(0), reached, reached)
        left, values, right = np.linalg.svd(
            (observed := psd_factor(seen)).T @ (driven := psd_factor(reached))
        )
        kept = values > ROUNDING * values[0]
        # Each new state has unit variance.
        return cls(
            values[kept], (observed @ left)[:, kept].T / values[kept, None], (driven @ right.T)[:, kept]
        )

    def modal(self, A: Array, order: int) -> tuple[Array, Array, Array]:
        """Return both maps for the first states, and their weights, in a basis in which A is sparse."""
        to, back, basis = self.to[:order], self.back[:, :order], np.eye(order)
        if order:
            poles, vectors = np.linalg.eig(own := to @ A @ back)
            basis = np.where(poles.imag < 0, vectors.imag, vectors.real)
            if not np.linalg.cond(basis / nonzero(np.linalg.norm(basis, axis=0))) < WORST_BASIS:
                basis = linalg.schur(own)[1]
            basis = basis * np.linalg.norm(np.linalg.inv(basis), axis=1)
        return (
            np.linalg.solve(basis, to),
            back @ basis,
            np.linalg.norm(self.values[:order, None] * basis, axis=0),
        )


class Truncation:
    """``reached`` and ``seen`` are a loop's Gramians, over the controller's states and its inputs.

    The ``exact`` states stay as they are.
    """

    def __init__(self, controller: Controller, reached: Array, seen: Array, exact: Sequence[str]) -> None:
        self.controller, self.names = controller, [*controller.states, *controller.inputs]
        place = {x: k for k, x in enumerate(self.names)}
        self.blocks = {
            name: [x for x in own.states if x not in exact] for name, own in controller.dynamics.items()
        }
        self.places = {name: np.array([place[x] for x in own], int) for name, own in self.blocks.items()}
        self.balanced = {
            name: Balanced.of(reached[np.ix_(own, own)], seen[np.ix_(own, own)])
            for name, own in self.places.items()
        }
        self.sizes, self.weights = np.sqrt(np.abs(np.diag(reached))), np.sqrt(np.abs(np.diag(seen)))
        filters = list(controller.dynamics.values())
        # The rows give each filter's next state, and then the inputs.
        self.rows = selection(self.names, [x for own in filters for x in own.states], strict=False).toarray()
        self.rows = self.rows @ update_matrix(filters, self.names)
        law = gain_matrix(controller.gains, self.names, controller.inputs)
        self.rows[len(controller.states) :] = law.toarray()

    def cut(self, orders: Mapping[str, int], cost: float) -> Controller:
        """Keep so many of each subsystem's other states."""
        replaced = {x for own in self.blocks.values() for x in own}
        stay = [k for k, x in enumerate(self.names) if x not in replaced]
        maps = [
            self.balanced[name].modal(self.rows[np.ix_(own, own)], orders[name])
            for name, own in self.places.items()
        ]
        new = {name: [f"{name}[state {k}]" for k in range(orders[name])] for name in self.blocks}
        names, old = (
            [*(self.names[k] for k in stay), *(x for own in new.values() for x in own)],
            [*stay, *np.concatenate([*self.places.values()])],
        )
        to, back = (block_diagonal([np.eye(len(stay)), *(own[k] for own in maps)]) for k in (0, 1))
        rows = to @ self.rows[np.ix_(old, old)] @ back
        sizes = np.append(self.sizes[stay], np.ones(len(names) - len(stay)))
        weights = np.concatenate([self.weights[stay], *(own[2] for own in maps)])
        is_small = np.abs(rows) * np.outer(weights, sizes) < NEGLIGIBLE * cost**0.5
        # An integrator's gain and a mode's own pole matter far more than their single terms show.
        lasting = np.isin(
            names, [x for one in self.controller.memories.values() for x in one.states[len(one.measured) :]]
        )
        is_small[:, lasting] = False
        for own in list(spans([len(stay), *map(len, new.values())]))[1:]:
            is_small[own, own] = np.abs(rows[own, own]) < ROUNDING
        whole = Dynamics(names, names, np.where(is_small, 0.0, rows))
        dynamics = {
            name: whole.only({*own.states, *new[name]}) for name, own in self.controller.dynamics.items()
        }
        laws = {name: whole.only(own.inputs) for name, own in self.controller.gains.items()}
        gains = {name: Gain(own.states, own.columns, own.rows) for name, own in laws.items()}
        kept = {name: own for name, own in dynamics.items() if own.states}
        return Controller.of(gains, self.controller.memories, kept)


def soon_reached(controller: Controller, steps: int) -> list[str]:
    """Return the filters' states that a reading or an input reaches within so many steps."""
    filters = list(controller.dynamics.values())
    states = [x for own in filters for x in own.states]
    names = [*states, *(x for x in (*controller.states, *controller.inputs) if x not in {*states})]
    reads, reached = update_matrix(filters, names) != 0, np.arange(len(names)) >= len(states)
    for _ in range(steps):
        reached[: len(states)] = reads @ reached
    return [x for x, flag in zip(states, reached) if flag]


def orders_of(controller: Controller) -> dict[str, int]:
    """Return the number of states that each subsystem's controller keeps."""
    kept = {name: len(own.states) - len(own.measured) for name, own in controller.memories.items()}
    return kept | {name: kept.get(name, 0) + len(own.states) for name, own in controller.dynamics.items()}
