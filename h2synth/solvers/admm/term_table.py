"""Splitting an agent's inequalities into terms  p q' + q p',  each of which is listed once."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.linalg import identity, nonzero, triangle

# With more nonnegative weights than this, Newton's method works on their sum alone.
MANY_WEIGHTS = 24


class Vectors(NamedTuple):
    """Vectors of one length, each without its leading and trailing zeros."""

    values: Array
    # For each vector: its first entry that is kept, how many are, and where they lie in ``values``.
    spans: Array

    def rows(self, length: int) -> Array:
        rows = np.zeros((len(self.spans), length))
        rows[_kept(self.spans, length)] = self.values
        return rows


def _kept(spans: Array, length: int) -> Array:
    place = np.arange(length) - spans[:, :1]
    return (place >= 0) & (place < spans[:, 1:2])


class TermTable:
    """The terms of some agents' matrices of this side, which have one structure.

    Arguments and results are stacks, with one entry for each agent. Variables on the same rows, such as the
    followers' blocks of S, come to share their terms.
    """

    def __init__(self, agents: int, side: int) -> None:
        self.agents, self.side = agents, side
        self._vectors: dict[bytes, int] = {}
        self._pairs: dict[tuple[int, int], int] = {}
        # Coefficients as (variable, term, value).
        self._entries: list[tuple[Array, Array, Array]] = []

    def vectors(self) -> list[Vectors]:
        rows = np.frombuffer(b"".join(self._vectors)).reshape(-1, self.agents, self.side).swapaxes(0, 1)
        used = np.asarray(rows.any(axis=0))
        first = used.argmax(axis=1)
        count = self.side - used[:, ::-1].argmax(axis=1) - first
        spans = np.column_stack([first, count, count.cumsum() - count]).astype(np.intc)
        return [Vectors(values, spans) for values in rows[:, _kept(spans, self.side)]]

    def pairs(self) -> Array:
        """Return the two vectors of each term."""
        return np.array(list(self._pairs), np.intc)

    def coefficients(self) -> list[Array]:
        return [np.concatenate(column, axis=-1) for column in zip(*self._entries)]

    def add_products(self, products: Sequence[tuple[Array, Array, Array]], rows: slice) -> None:
        """Add each  left X right + (left X right)',  given as (the numbers of X's entries, left, right)."""
        twins: dict[tuple[bytes, bytes], tuple[Array, Array, Array]] = {}
        for place, left, right in products:
            twin = twins.get(label := (place.tobytes(), right.tobytes()))
            twins[label] = place, left if twin is None else left + twin[1], right
        merged: dict[tuple[int, int], float] = defaultdict(float)
        for place, left, right in twins.values():
            # So doubled and signed, the two sides of a congruence have the same vectors.
            stack = np.concatenate([2 * left.mT, right], axis=1)
            signs = np.copysign(stack.any(axis=(0, 2)), stack.sum(axis=(0, 2)))
            ends = list(zip(self._number(stack * signs[:, None], rows), signs.tolist()))
            for variables, (p, sign) in zip(place.tolist(), ends):
                for variable, (q, other_sign) in zip(variables, ends[len(place) :]):
                    if sign and other_sign:
                        merged[variable, self._term(p, q)] += sign * other_sign / 2
        where = np.array(list(merged), int).reshape(-1, 2)
        self._add(where[:, 0], where[:, 1], np.array(list(merged.values())))

    def add_weighted(self, variables: Array, matrices: Array, rows: Array) -> None:
        """Split each variable's matrix by entry or by eigenvector, whichever gives fewer terms."""
        _, count, side, _ = matrices.shape
        i, j = triangle(side)
        upper = matrices[..., i, j]
        used = upper.any(axis=(0, 1))
        if np.count_nonzero(used) <= count * side or count > MANY_WEIGHTS:
            i, j, upper, units = i[used], j[used], upper[..., used], self._number(identity(side)[None], rows)
            terms = np.array([self._term(units[a], units[b]) for a, b in zip(i, j)], int)
            k, index = np.nonzero(upper.any(axis=0))
            return self._add(
                variables[k], terms[index], upper[:, k, index] * np.where(i == j, 0.5, 1.0)[index]
            )
        # Balancing keeps the small rows of a graded matrix accurate.
        scale = nonzero(np.sqrt(np.abs(matrices).max(axis=3)))[:, :, None]
        values, vectors = np.linalg.eigh(matrices / scale / scale.mT)
        numbers = self._number((vectors.mT * scale).reshape(self.agents, -1, side), rows)
        terms = np.array([self._term(p, p) for p in numbers])
        self._add(variables.repeat(side), terms, values.reshape(self.agents, -1) / 2)

    def add_diagonal(self, variables: Array, rows: slice) -> None:
        """Put one variable on each of these rows."""
        terms = [self._term(p, p) for p in self._number(identity(len(variables))[None], rows)]
        self._add(variables, np.array(terms, int), 0.5)

    def _add(self, variables: Array, terms: Array, values: Array | float) -> None:
        self._entries.append((variables, terms, np.full((self.agents, len(terms)), values)))

    def _term(self, p: int, q: int) -> int:
        return self._pairs.setdefault((min(p, q), max(p, q)), len(self._pairs))

    def _number(self, vectors: Array, rows: slice | Array) -> list[int]:
        """Return the numbers of vectors that are zero outside these rows."""
        whole = np.zeros((vectors.shape[1], self.agents, self.side))
        # The sum turns -0 into 0.
        whole[..., rows] = vectors.swapaxes(0, 1) + 0.0
        return [self._vectors.setdefault(one.tobytes(), len(self._vectors)) for one in whole]
