"""Some parts of a program as linear maps of one vector, and the check of a witness against them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.linalg import triangle
from h2synth.lmi.program import Inequality, Key, Part, Product

# A witness must be exact for matrices whose entries differ from the program's by at most this share.
ROUNDING = 1e-13


class Block(NamedTuple):
    """The sum over k of x[entries[k]] matrices[k] is positive definite."""

    entries: Array
    matrices: Array

    def at(self, x: Array) -> Array:
        return np.tensordot(x[self.entries], self.matrices, 1)


class Pencil(NamedTuple):
    """x[0] multiplies the constants, so the parts have a solution if and only if the blocks have one."""

    blocks: list[Block]
    nonnegative: Array

    @classmethod
    def of(cls, parts: Sequence[Part]) -> "Pencil":
        places, signs = {}, [True]
        for key, variable in {key: one for part in parts for key, one in part.variables.items()}.items():
            place = np.arange(variable.start.size).reshape(variable.start.shape)
            if variable.kind == "symmetric":
                rows, columns = triangle(len(place))
                place[rows, columns] = place[columns, rows] = np.arange(len(rows))
            places[key], count = place + len(signs), place.max(initial=-1) + 1
            signs += [False] * count if variable.nonnegative is None else variable.nonnegative.tolist()
        inequalities = [one for part in parts for one in part.inequalities if len(one.constant)]
        return cls([_block(one, places) for one in inequalities], np.array(signs))

    def traces(self, duals: Sequence[Array]) -> Array:
        """Return the coefficient of each entry of x in the sum of <block, dual>."""
        total = np.zeros(len(self.nonnegative))
        for block, dual in zip(self.blocks, duals):
            total[block.entries] += np.tensordot(block.matrices, dual, 2)
        return total

    def excess(self, factors: Sequence[Array]) -> Array:
        """Return each coefficient for the duals F F', relative to the size of the terms that form it."""
        sizes = np.zeros(len(self.nonnegative))
        for block, factor in zip(self.blocks, factors):
            rows = np.linalg.norm(factor, axis=1)
            sizes[block.entries] += np.abs(block.matrices) @ rows @ rows
        return self.traces([factor @ factor.T for factor in factors]) / np.where(sizes > 0, sizes, 1.0)

    def is_refuted_by(self, factors: Sequence[Array]) -> bool:
        """A solution would make the sum of <block, F F'> positive. Tell whether no x can."""
        excess = self.excess(factors)
        harmless = np.where(self.nonnegative, excess, np.abs(excess)) <= ROUNDING
        return bool(harmless.all()) and any((factor @ factor.T).any() for factor in factors)


def _block(inequality: Inequality, places: dict[Key, Array]) -> Block:
    side = len(inequality.constant)
    entries = np.unique(np.concatenate([[0], *(places[term.key].ravel() for term in inequality.terms)]))
    matrices = np.zeros((len(entries), side, side))
    matrices[0] = inequality.constant
    for term in inequality.terms:
        place = np.searchsorted(entries, places[term.key])
        if isinstance(term, Product):
            for (i, j), k in np.ndenumerate(place):
                half = np.outer(term.left[:, i], term.right[j])
                matrices[k] += half + half.T
        else:
            np.add.at(matrices, np.ix_(place[term.entries], term.rows, term.rows), term.matrices)
    used = matrices.any(axis=(1, 2))
    return Block(entries[used], matrices[used])
