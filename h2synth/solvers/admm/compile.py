"""An agent's part of a program, in the form that Newton's method wants.

All its inequalities become one block-diagonal matrix

    F(x) = F0 + x_0 I + sum over t of (C' x)_t (p_t q_t' + q_t p_t'),

so the Hessian of log det F costs three small matrix products, however many neighbours it has.
The slack x_0 makes any start feasible; F has one last row that keeps it positive.
"""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
from scipy import linalg

from h2synth.core import limits
from h2synth.core.arrays import Array
from h2synth.core.linalg import block_diagonal, nonzero, spans, triangle
from h2synth.lmi.program import Inequality, Key, Part, Product, Values, Variable, Weighted

# With more nonnegative weights than this, Newton's method works on their sum alone.
MANY_WEIGHTS = 24


@attrs.frozen(eq=False)
class CompiledPart:
    """The arrays of one part.

    The variables are a vector x. Where there are many nonnegative weights w, they stay outside
    x, and its last entries are the few combinations ``mixing @ w`` that the inequalities see.
    """

    part: Part
    F0: Array
    # The distinct ones among all p and q, as rows, and the two that each term takes.
    vectors: Array
    pairs: Array
    # C in coordinate form, sorted by variable: (variable, term, value).
    C: tuple[Array, Array, Array]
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

    def entries(self, key: Key) -> Array:
        """Return the places in x of a variable's distinct entries."""
        place = self.places[key]
        return place[triangle(len(place))] if self.part.variables[key].kind == "symmetric" else place.ravel()


def compile_part(part: Part) -> CompiledPart:
    """Compile a part. Its inequalities and signs all hold where w, and F(x) with no slack, are positive."""
    shared = {key for keys in part.shared.values() for key in keys}
    bulk = next(
        (k for k, v in part.variables.items() if _signed(v).sum() > MANY_WEIGHTS and k not in shared), None
    )
    inequalities = [*part.inequalities, *_sign_inequalities(part, bulk)]
    F0 = block_diagonal([*(inequality.constant for inequality in inequalities), np.zeros((1, 1))])
    blocks = [*(len(inequality.constant) for inequality in inequalities if len(inequality.constant)), 1]
    places, size = _number_entries(part, bulk)
    _require_small(part, size)
    count = 0 if bulk is None else int(_signed(part.variables[bulk]).sum())
    vectors, coefficients, total = [], [], 0
    for inequality, rows in zip(inequalities, spans(len(inequality.constant) for inequality in inequalities)):
        for p, q, variable, term, value in _rank_two_terms(inequality, part, places):
            vectors.append((rows, slice(total, total + p.shape[1]), p, q))
            coefficients.append((variable, term + total, value))
            total += p.shape[1]
    _require_small(part, total)
    ends = np.zeros((total, 2, len(F0)))
    for rows, columns, p, q in vectors:
        ends[columns, 0, rows], ends[columns, 1, rows] = p.T, q.T
    variable, term, value = map(np.concatenate, zip(*coefficients))
    cost = np.zeros(size + count)
    for key, weight in part.cost.items():
        np.add.at(cost, places[key], weight)
    if bulk is None:
        return CompiledPart(
            part, F0, *_compact(ends, variable, term, value), cost, np.zeros((0, 0)), places, blocks
        )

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
    return CompiledPart(part, F0, *_compact(ends, *C), cost, mixing, places, blocks)


def _compact(ends: Array, *C: Array) -> tuple[Array, Array, tuple[Array, Array, Array]]:
    """Given each term's (p, q), return the fields ``vectors``, ``pairs`` and ``C``."""
    order = np.argsort(C[0], kind="stable")
    variable, term, value = (column[order] for column in C)
    # Numbered by first use, the terms of the early variables come first, which halves the Hessian's work.
    used, term = _number(term.tolist())
    distinct, pairs = _number((ends[used] + 0.0).view(f"V{ends[0, 0].nbytes}").ravel().tolist())
    vectors = np.frombuffer(b"".join(distinct)).reshape(len(distinct), -1)
    return vectors, pairs.reshape(-1, 2), (variable.astype(np.intc), term, value)


def _number(items: list[Any]) -> tuple[list[Any], Array]:
    """Return the distinct items in order of appearance, and each item's place among them."""
    places = {item: place for place, item in enumerate(dict.fromkeys(items))}
    return list(places), np.array([places[item] for item in items], np.intc)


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


def _signed(variable: Variable) -> Array:
    return np.zeros(0, bool) if variable.nonnegative is None else variable.nonnegative


def _sign_inequalities(part: Part, bulk: Key | None) -> Iterator[Inequality]:
    for key, variable in part.variables.items():
        entries = np.flatnonzero(_signed(variable))
        if key != bulk and len(entries):
            unit = np.eye(len(entries))
            yield Inequality(
                0 * unit, (Weighted(key, entries, np.arange(len(unit)), unit[:, None] * unit[..., None]),)
            )


def _number_entries(part: Part, bulk: Key | None) -> tuple[dict[Key, Array], int]:
    places, size = {}, 1
    for key, variable in part.variables.items():
        place = np.empty(variable.start.shape, int)
        if variable.kind == "symmetric":
            rows, columns = triangle(len(place))
            count = len(rows)
            place[rows, columns] = place[columns, rows] = np.arange(size, size + count)
        else:
            plain = ~_signed(variable) if key == bulk else np.ones(place.shape, bool)
            count = int(plain.sum())
            place[plain] = np.arange(size, size + count)
        places[key], size = place, size + count
    if bulk is not None:
        signed = _signed(part.variables[bulk])
        places[bulk][signed] = size + np.arange(signed.sum())
    return places, size


def _rank_two_terms(
    inequality: Inequality, part: Part, places: dict[Key, Array]
) -> Iterator[tuple[Array, ...]]:
    """Yield groups of terms as (p, q, variable, term, value)."""
    lefts: dict[tuple[Key, bytes], tuple[Array, Array]] = {}
    for term in inequality.terms:
        if isinstance(term, Weighted):
            yield _weighted_terms(term, places[term.key], len(inequality.constant))
        else:
            twin = (term.key, term.right.tobytes())
            lefts[twin] = (term.left + lefts[twin][0] if twin in lefts else term.left, term.right)
    # Congruences on the same rows, such as the followers' blocks of S, share their terms.
    congruences: dict[bytes, tuple[Array, list[tuple[Array, float]]]] = {}
    for (key, same_right), (left, right) in lefts.items():
        sign = _congruence_sign(Product(key, left, right)) if part.variables[key].kind == "symmetric" else 0
        if sign:
            congruences.setdefault(same_right, (right, []))[1].append((places[key], sign))
        else:
            place = places[key]
            index = np.arange(place.size)
            yield (
                left[:, index // place.shape[1]],
                right.T[:, index % place.shape[1]],
                place.ravel(),
                index,
                np.ones(place.size),
            )
    for right, users in congruences.values():
        rows, columns = triangle(len(right))
        half = np.where(rows == columns, 0.5, 1.0)
        variable = np.concatenate([place[rows, columns] for place, _ in users])
        index = np.arange(len(variable)) % len(rows)
        yield (
            right.T[:, rows],
            right.T[:, columns],
            variable,
            index,
            np.concatenate([half * sign for _, sign in users]),
        )


def _congruence_sign(term: Product) -> float:
    if term.left.shape == term.right.T.shape:
        for sign in (1.0, -1.0):
            if (2 * sign * term.left == term.right.T).all():
                return sign
    return 0.0


def _weighted_terms(term: Weighted, place: Array, size: int) -> tuple[Array, ...]:
    """Split the matrices by entry or by eigenvector, whichever gives fewer terms."""
    count, side = term.matrices.shape[:2]
    rows, columns = triangle(side)
    upper = term.matrices[:, rows, columns]
    used = upper.any(axis=0)
    if used.sum() <= count * side or count > MANY_WEIGHTS:
        rows, columns, upper = rows[used], columns[used], upper[:, used]
        pick = np.eye(size)[:, term.rows]
        k, index = np.nonzero(upper)
        value = upper[k, index] * np.where(rows == columns, 0.5, 1.0)[index]
        return pick[:, rows], pick[:, columns], place[term.entries[k]], index, value
    # Balancing keeps the small rows of a graded matrix accurate.
    scale = nonzero(np.sqrt(np.abs(term.matrices).max(axis=2)))
    values, vectors = np.linalg.eigh(term.matrices / scale[:, None] / scale[..., None])
    p = np.zeros((size, count * side))
    p[term.rows] = (scale[..., None] * vectors).swapaxes(0, 1).reshape(side, -1)
    return p, p, np.repeat(place[term.entries], side), np.arange(count * side), values.ravel() / 2
