"""An agent's part of a program, in the form that Newton's method wants.

All its inequalities become one block-diagonal matrix

    F(x) = F0 + x_0 I + sum over t of (C' x)_t (p_t q_t' + q_t p_t'),

so the Hessian of log det F costs three small matrix products, however many neighbours it has.
The slack x_0 makes any start feasible; F has one last row that keeps it positive.
"""

import math
from functools import lru_cache

import attrs
import numpy as np
from scipy import linalg

from h2synth.core import limits
from h2synth.core.arrays import Array
from h2synth.core.linalg import spans, triangle
from h2synth.lmi.program import Key, Part, Product, Values, Weighted
from h2synth.solvers.admm.term_table import MANY_WEIGHTS, TermTable, Vectors


@attrs.frozen(eq=False)
class CompiledPart:
    """The arrays of one part.

    The variables are a vector x. Where there are many nonnegative weights w, they stay outside
    x, and its last entries are the few combinations ``mixing @ w`` that the inequalities see.
    """

    part: Part
    F0: Array
    # The distinct ones among all p and q, and the two that each term takes.
    vectors: Vectors
    pairs: Array
    # C in coordinate form, sorted by variable: (variable, term, value).
    C: tuple[Array, ...]
    cost: Array
    mixing: Array
    # For each variable, the place of each of its entries in (x, w).
    places: dict[Key, Array]
    # The sides of the blocks of F.
    blocks: list[int]

    def pack(self, values: Values) -> tuple[Array, Array]:
        """Return (x, w)."""
        size, (mixed, count) = len(self.cost), self.mixing.shape
        flat = np.zeros(size + count)
        for key, place in self.places.items():
            flat[place] = values[key]
        flat[size - mixed : size] = self.mixing @ flat[size:]
        return flat[:size], flat[size:]

    def unpack(self, x: Array, w: Array) -> dict[Key, Array]:
        flat = np.concatenate([x, w])
        return {key: flat[place] for key, place in self.places.items()}

    def entries(self, key: Key) -> range:
        """Return the places in x of a shared variable's distinct entries."""
        place = self.places[key]
        return range(place.item(0), place.item(-1) + 1)


def compile_part(part: Part) -> CompiledPart:
    """Compile a part. Its inequalities and signs all hold where w, and F(x) with no slack, are positive."""
    shared = {key for keys in part.shared.values() for key in keys}
    signed = {
        key: np.flatnonzero(v.nonnegative) for key, v in part.variables.items() if v.nonnegative is not None
    }
    bulk = next((key for key, own in signed.items() if len(own) > MANY_WEIGHTS and key not in shared), None)
    count = 0 if bulk is None else len(signed.pop(bulk))
    places, size = _number_entries(part, bulk)
    _require_small(part, size)
    sides = [*(len(one.constant) for one in part.inequalities), *map(len, signed.values()), 1]
    blocks, rows = [side for side in sides if side], spans(sides)
    F0, table = np.zeros((sum(sides),) * 2), TermTable(sum(sides), places)
    for inequality, own in zip(part.inequalities, rows):
        F0[own, own] = inequality.constant
        table.add_products([term for term in inequality.terms if isinstance(term, Product)], own)
        for weighted in (term for term in inequality.terms if isinstance(term, Weighted)):
            table.add_weighted(weighted, own.start)
    for (key, entries), own in zip(signed.items(), rows[len(part.inequalities) :]):
        table.add_diagonal(places[key][entries], own)
    vectors, pairs, (variable, term, value) = table.arrays()
    _require_small(part, total := len(pairs))
    cost = np.zeros(size + count)
    for key, weight in part.cost.items():
        np.add.at(cost, places[key], weight)
    if bulk is None:
        terms = _in_order(pairs, variable, term, value)
        return CompiledPart(part, F0, vectors, *terms, cost, np.zeros((0, 0)), places, blocks)

    # Keep the terms whose coefficients span all the others', and write the rest through them.
    inside = variable < size
    effect = np.zeros((count, total + 1))
    np.add.at(effect, (variable[~inside] - size, term[~inside]), value[~inside])
    effect[:, total] = cost[size:]
    mixing, through = _spanning_columns(effect)
    mixed, on = np.nonzero(through[:, :total])
    C = (
        np.append(variable[inside], size + mixed),
        np.append(term[inside], on),
        np.append(value[inside], through[mixed, on]),
    )
    places[bulk] = np.where(places[bulk] < size, places[bulk], places[bulk] + len(mixing))
    cost = np.append(cost[:size], through[:, total])
    return CompiledPart(part, F0, vectors, *_in_order(pairs, *C), cost, mixing, places, blocks)


def _in_order(pairs: Array, variable: Array, term: Array, value: Array) -> tuple[Array, tuple[Array, ...]]:
    """Sort C by variable, and number the terms by first use, which halves the Hessian's work."""
    order, first_use = variable.argsort(kind="stable"), dict[int, int]()
    renumbered = [first_use.setdefault(one, len(first_use)) for one in term[order].tolist()]
    C = variable[order].astype(np.intc), np.array(renumbered, np.intc), value[order]
    return pairs[list(first_use)], C


def _require_small(part: Part, size: int) -> None:
    remedy = "Split the subsystem, or use a centralized method."
    limits.require_at_most(
        f"subsystem {part.name!r}: the size of its Newton system", size, limits.AGENT_VARIABLES, remedy
    )


def _spanning_columns(matrix: Array) -> tuple[Array, Array]:
    """Return (G, T) with matrix = G' T, where the rows of G are scaled columns of the matrix."""
    norms = np.linalg.norm(matrix, axis=0)
    live = np.flatnonzero(norms > 1e-12 * norms.max())
    R, order = linalg.qr(matrix[:, live] / norms[live], mode="r", pivoting=True, check_finite=False)
    # Near-dependence only matters through the absolute error that it leaves in the inequality.
    rank = int((np.abs(np.diag(R)) > 1e-10).sum())
    live = live[order]
    through = np.zeros((rank, matrix.shape[1]))
    basis = R[:rank, :rank]
    if np.abs(basis[-1, -1]) < 1e-3:
        # Nearly parallel columns would make the weights' Hessian singular: take orthonormal ones.
        through[:, live] = R[:rank] * norms[live]
        return linalg.solve_triangular(
            basis, (matrix[:, live[:rank]] / norms[live[:rank]]).T, trans="T"
        ), through
    through[:, live] = (
        np.hstack([np.eye(rank), linalg.solve_triangular(basis, R[:rank, rank:])]) * norms[live]
    )
    return (matrix[:, live[:rank]] / norms[live[:rank]]).T, through


def _number_entries(part: Part, bulk: Key | None) -> tuple[dict[Key, Array], int]:
    places, size = {}, 1
    for key, variable in part.variables.items():
        if key == bulk:
            plain = ~np.asarray(variable.nonnegative)
            places[key], size = size + np.cumsum(plain) - 1, size + int(plain.sum())
        else:
            places[key], size = _consecutive(variable.kind == "symmetric", variable.start.shape, size)
    if bulk is not None:
        places[bulk][~plain] = size + np.arange((~plain).sum())
    return places, size


@lru_cache(1024)
def _consecutive(symmetric: bool, shape: tuple[int, ...], first: int) -> tuple[Array, int]:
    """Number a variable's distinct entries, and return the next number too. Agents share the answer."""
    place = np.arange(first, stop := first + math.prod(shape)).reshape(shape)
    if symmetric:
        rows, columns = triangle(shape[0])
        place[rows, columns] = place[columns, rows] = np.arange(first, stop := first + len(rows))
    return place, stop
