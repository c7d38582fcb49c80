"""An agent's part of a program, in the form that Newton's method wants.

All its inequalities become one block-diagonal matrix

    F(x) = F0 + x_0 I + sum over t of (C' x)_t (p_t q_t' + q_t p_t'),

so the Hessian of log det F costs three small matrix products, however many neighbours it has.
The slack x_0 makes any start feasible; F has one last row that keeps it positive.
"""

from collections.abc import Hashable, Iterable, Iterator, Sequence

import attrs
import numpy as np
from scipy import linalg

from h2synth.core import limits
from h2synth.core.arrays import Array
from h2synth.core.batches import in_groups
from h2synth.core.linalg import spans, triangle
from h2synth.lmi.program import Inequality, Key, Part, Product, Values, Weighted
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


def compile_parts(parts: Iterable[Part]) -> list[CompiledPart]:
    """Compile parts. Their inequalities and signs hold where w, and F(x) with no slack, are positive."""
    return in_groups(_compile_alike, parts, _structure, _entry_count)


def _structure(part: Part) -> Hashable:
    """Return all of a part but its names and its numbers."""
    number, shared = {key: k for k, key in enumerate(part.variables)}, _shared(part)
    found: list[Hashable] = [
        (v.kind, v.start.shape, v.nonnegative is None or (v.nonnegative.tobytes(), key in shared))
        for key, v in part.variables.items()
    ]
    for inequality in part.inequalities:
        found.append(inequality.constant.shape)
        found += [
            number[t.key]
            if isinstance(t, Product)
            else (number[t.key], t.entries.tobytes(), t.rows.tobytes())
            for t in inequality.terms
        ]
    return tuple(found)


def _entry_count(part: Part) -> int:
    return sum(
        one.constant.size + sum(t.matrices.size for t in one.terms if isinstance(t, Weighted))
        for one in part.inequalities
    )


def _shared(part: Part) -> set[Key]:
    return {key for keys in part.shared.values() for key in keys}


def _compile_alike(parts: list[Part]) -> Iterator[CompiledPart]:
    """The first part's names stand for all."""
    first, shared = parts[0], _shared(parts[0])
    signed = {
        k: np.flatnonzero(v.nonnegative) for k, v in first.variables.items() if v.nonnegative is not None
    }
    bulk = next((key for key, own in signed.items() if len(own) > MANY_WEIGHTS and key not in shared), None)
    count = 0 if bulk is None else len(signed.pop(bulk))
    places, size = _number_entries(first, bulk)
    _require_small(first, size)
    sides = [*(len(one.constant) for one in first.inequalities), *map(len, signed.values()), 1]
    blocks, rows = [side for side in sides if side], spans(sides)
    F0, table = np.zeros((len(parts), sum(sides), sum(sides))), TermTable(len(parts), sum(sides))
    for alike, own in zip(zip(*(part.inequalities for part in parts)), rows):
        F0[:, own, own] = [one.constant for one in alike]
        _add_terms(table, alike, places, own)
    for (key, entries), own in zip(signed.items(), rows[len(first.inequalities) :]):
        table.add_diagonal(places[key][entries], own)
    pairs, (variable, term, values) = table.pairs(), table.coefficients()
    _require_small(first, len(pairs))
    if bulk is None:
        pairs, (variable, term, values) = _in_order(pairs, variable, term, values)
    for k, (part, vectors) in enumerate(zip(parts, table.vectors())):
        named, cost = dict(zip(part.variables, places.values())), np.zeros(size + count)
        for key, weight in part.cost.items():
            np.add.at(cost, named[key], weight)
        if bulk is None:
            C: tuple[Array, ...] = variable, term, values[k]
            yield CompiledPart(part, F0[k], vectors, pairs, C, cost, np.zeros((0, 0)), named, blocks)
        else:
            mixing, cost, C = _mixed(size, len(pairs), cost, variable, term, values[k])
            named = {key: np.where(own < size, own, own + len(mixing)) for key, own in named.items()}
            yield CompiledPart(part, F0[k], vectors, *_in_order(pairs, *C), cost, mixing, named, blocks)


def _add_terms(table: TermTable, alike: Sequence[Inequality], places: dict[Key, Array], rows: slice) -> None:
    products = []
    for terms in zip(*(one.terms for one in alike)):
        place = places[(first := terms[0]).key]
        if isinstance(first, Product):
            products.append((place, np.array([t.left for t in terms]), np.array([t.right for t in terms])))
        else:
            matrices = np.array([t.matrices for t in terms])
            table.add_weighted(place[first.entries], matrices, rows.start + first.rows)
    table.add_products(products, rows)


def _mixed(
    size: int, total: int, cost: Array, variable: Array, term: Array, value: Array
) -> tuple[Array, Array, tuple[Array, ...]]:
    """Replace the many weights, which follow the first variables, by a few combinations of them.

    Those are the terms whose coefficients span all the others'. Returns them, and the new cost and C.
    """
    inside = variable < size
    effect = np.zeros((len(cost) - size, total + 1))
    np.add.at(effect, (variable[~inside] - size, term[~inside]), value[~inside])
    effect[:, total] = cost[size:]
    mixing, through = _spanning_columns(effect)
    mixed, on = np.nonzero(through[:, :total])
    C = (
        np.append(variable[inside], size + mixed),
        np.append(term[inside], on),
        np.append(value[inside], through[mixed, on]),
    )
    return mixing, np.append(cost[:size], through[:, total]), C


def _in_order(pairs: Array, variable: Array, term: Array, value: Array) -> tuple[Array, tuple[Array, ...]]:
    """Sort C by variable, and number the terms by first use, which halves the Hessian's work."""
    order, first_use = variable.argsort(kind="stable"), dict[int, int]()
    renumbered = [first_use.setdefault(one, len(first_use)) for one in term[order].tolist()]
    C = variable[order].astype(np.intc), np.array(renumbered, np.intc), value[..., order]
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
        place = places[key] = np.empty(variable.start.shape, int)
        if variable.kind == "symmetric":
            rows, columns = triangle(len(place))
            place[rows, columns] = place[columns, rows] = size + np.arange(len(rows))
            size += len(rows)
        else:
            plain = ~np.asarray(variable.nonnegative) if key == bulk else np.ones(place.shape, bool)
            place[plain] = size + np.arange(plain.sum())
            size += int(plain.sum())
    if bulk is not None:
        signed = np.asarray(part.variables[bulk].nonnegative)
        places[bulk][signed] = size + np.arange(signed.sum())
    return places, size
