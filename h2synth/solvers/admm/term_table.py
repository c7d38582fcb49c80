"""Splitting an agent's inequalities into terms  p q' + q p',  each of which is listed once."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.linalg import identity, nonzero, triangle
from h2synth.lmi.program import Key, Product, Weighted

# With more nonnegative weights than this, Newton's method works on their sum alone.
MANY_WEIGHTS = 24


class Vectors(NamedTuple):
    """Vectors of one length, each without its leading and trailing zeros."""

    values: Array
    # For each vector: its first entry that is kept, how many are, and where they lie in ``values``.
    spans: Array

    @classmethod
    def of(cls, rows: Array) -> "Vectors":
        used = rows != 0
        first = used.argmax(axis=1)
        count = rows.shape[1] - used[:, ::-1].argmax(axis=1) - first
        spans = np.array([first, count, count.cumsum() - count], np.intc).T
        return cls(rows[_kept(spans, rows.shape[1])], spans)

    def rows(self, length: int) -> Array:
        rows = np.zeros((len(self.spans), length))
        rows[_kept(self.spans, length)] = self.values
        return rows


def _kept(spans: Array, length: int) -> Array:
    place = np.arange(length) - spans[:, :1]
    return (place >= 0) & (place < spans[:, 1:2])


class TermTable:
    """The terms of a matrix of this side. ``places`` numbers the entries of each variable.

    Variables on the same rows, such as the followers' blocks of S, come to share their terms.
    """

    def __init__(self, side: int, places: Mapping[Key, Array]) -> None:
        self.side, self.places = side, places
        self._vectors: dict[bytes, int] = {}
        self._pairs: dict[tuple[int, int], int] = {}
        # The coefficient of each (variable, term); and further ones that come as whole arrays.
        self._single: dict[tuple[int, int], float] = defaultdict(float)
        self._many: list[tuple[Array, Array, Array]] = []

    def arrays(self) -> tuple[Vectors, Array, tuple[Array, ...]]:
        """Return the distinct vectors, the two of each term, and (variable, term, value)."""
        vectors = Vectors.of(np.frombuffer(b"".join(self._vectors)).reshape(-1, self.side))
        single = *np.array(list(self._single), int).reshape(-1, 2).T, np.array(list(self._single.values()))
        C = tuple(map(np.concatenate, zip(single, *self._many))) if self._many else single
        return vectors, np.array(list(self._pairs), np.intc), C

    def add_products(self, products: Sequence[Product], rows: slice) -> None:
        twins: dict[tuple[Key, bytes], Product] = {}
        for one in products:
            twin = twins.get(label := (one.key, one.right.tobytes()))
            twins[label] = one if twin is None else Product(one.key, twin.left + one.left, one.right)
        if not twins:
            return
        # So doubled and signed, the two sides of a congruence have the same vectors.
        lefts = 2 * np.concatenate([one.left for one in twins.values()], axis=1).T
        stack = np.concatenate([lefts, *(one.right for one in twins.values())])
        signs = np.copysign(stack.any(axis=1), stack.sum(axis=1))
        ends = list(zip(self._number(stack * signs[:, None], rows), signs.tolist()))
        ps, first = iter(ends), len(lefts)
        for one in twins.values():
            qs = ends[first : (first := first + len(one.right))]
            for variables, (p, sign) in zip(self.places[one.key].tolist(), ps):
                for variable, (q, other_sign) in zip(variables, qs):
                    if sign and other_sign:
                        self._single[variable, self._term(p, q)] += sign * other_sign / 2

    def add_weighted(self, term: Weighted, first_row: int) -> None:
        """Split the matrices by entry or by eigenvector, whichever gives fewer terms."""
        (count, side, _), variables = term.matrices.shape, self.places[term.key][term.entries]
        rows, columns = triangle(side)
        upper = term.matrices[:, rows, columns]
        used = upper.any(axis=0)
        if np.count_nonzero(used) <= count * side or count > MANY_WEIGHTS:
            rows, columns, upper = rows[used], columns[used], upper[:, used]
            units = np.array(self._number(identity(side), first_row + term.rows))
            terms = np.array(list(map(self._term, units[rows].tolist(), units[columns].tolist())), int)
            k, index = np.nonzero(upper)
            value = upper[k, index] * np.where(rows == columns, 0.5, 1.0)[index]
            return self._many.append((variables[k], terms[index], value))
        # Balancing keeps the small rows of a graded matrix accurate.
        scale = nonzero(np.sqrt(np.abs(term.matrices).max(axis=2)))[:, None]
        values, vectors = np.linalg.eigh(term.matrices / scale / scale.mT)
        numbers = self._number((vectors.mT * scale).reshape(-1, side), first_row + term.rows)
        self._add_squares(variables.repeat(side).tolist(), numbers, values.ravel().tolist())

    def add_diagonal(self, variables: Array, rows: slice) -> None:
        """Put one variable on each of these rows."""
        numbers = self._number(identity(len(variables)), rows)
        self._add_squares(variables.tolist(), numbers, [1.0] * len(numbers))

    def _add_squares(self, variables: list[int], vectors: list[int], values: list[float]) -> None:
        for variable, p, value in zip(variables, vectors, values):
            self._single[variable, self._term(p, p)] += value / 2

    def _term(self, p: int, q: int) -> int:
        return self._pairs.setdefault((p, q) if p < q else (q, p), len(self._pairs))

    def _number(self, vectors: Array, rows: slice | Array) -> list[int]:
        """Return the numbers of vectors that are zero outside these rows."""
        whole, known = np.zeros((len(vectors), self.side)), self._vectors
        # The sum turns -0 into 0.
        whole[:, rows] = vectors + 0.0
        return [known.setdefault(one, len(known)) for one in whole.view(f"V{8 * self.side}").ravel().tolist()]
