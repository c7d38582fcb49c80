"""Linear equalities among an agent's variables, removed by substitution so that any solver can take them.

Each variable is replaced by its projection on the equalities. An agent projects its own E, and tells its
neighbours how. Its private variables then make up for the rest.
"""

from collections.abc import Iterable, Mapping

import attrs
import numpy as np

from h2synth.agents.messenger import Messenger
from h2synth.core.arrays import Array
from h2synth.core.errors import InputError
from h2synth.core.linalg import nonzero, spans, symmetrize
from h2synth.lmi.expressions import Expression, Term, positive_definite
from h2synth.lmi.program import Inequality, Key, Part, Product, Values
from h2synth.lmi.synthesis import AgentProgram

# Relative to an equality's coefficients, less than this is rounding.
NEGLIGIBLE = 1e-10


class Projection:
    """One agent's map from the solver's variables to those that meet its equalities.

    Equalities are rows over the entries of its matrix variables, with the constant in a last column.
    """

    def __init__(self, program: AgentProgram) -> None:
        self.name = program.name
        self.variables = {k: v for k, v in program.variables.items() if v.kind != "vector"}
        self.places = dict(zip(self.variables, spans(v.start.size for v in self.variables.values())))
        self.width = sum(variable.start.size for variable in self.variables.values())
        rows = np.vstack([np.zeros((0, self.width + 1)), *map(self._rows, program.equalities)])
        shared = {("E", j) for j in (self.name, *program.around.neighbors)} if program.shared else set()
        self.private = self._columns(self.variables.keys() - shared)
        self.by_private, self.rest = _solved_for(
            rows / nonzero(np.linalg.norm(rows, axis=1))[:, None], self.private
        )
        # Each map subtracts ``lift @ (rows @ (x, 1))`` from x.
        self.lift, self.rows = np.zeros((self.width, 0)), rows[:0]

    def own_rows(self) -> Array:
        """Return the equalities that its own E must meet by itself."""
        own = self._columns([("E", self.name)])
        alone = _solved_for(self.rest, np.setdiff1d(np.arange(self.width), own))[1]
        return _solved_for(alone, own)[0][:, np.append(own, -1)]

    def settle(self, rows_of_E: Mapping[str, Array]) -> None:
        """Compose the map, given what each member of the neighbourhood asks of its own E."""
        steps = []
        for j, own in rows_of_E.items():
            steps.append((np.zeros((len(own), self.width + 1)), self._columns([("E", j)])))
            steps[-1][0][:, np.append(steps[-1][1], -1)] = own
        for rows, columns in [*steps, (self.by_private, self.private)]:
            lift = np.zeros((self.width, len(rows)))
            lift[columns] = rows[:, columns].T
            self.lift, self.rows = np.hstack([self.lift, lift]), np.vstack([self.rows, self._after(rows)])
        if np.abs(self._after(self.rest)).max(initial=0.0) > NEGLIGIBLE**0.5:
            raise InputError(
                f"The equalities of {self.name!r} contradict each other, or restrict a neighbour's E "
                "further than that neighbour does."
            )

    def substituted(self, part: Part) -> Part:
        """Return the part in the solver's variables. One more LMI bounds what the map discards."""
        change = self.lift @ self.rows
        change[np.abs(change) < 1e-14] = 0
        inequalities = [self._inequality(one, change) for one in part.inequalities]
        own = sum(
            (self._scalar(row) * np.eye(len(self.rows))[[k]] for k, row in enumerate(self.rows)),
            0 * self.rows[:, :1].T,
        )
        inequalities.append(positive_definite([[10.0, own], [..., 10 * np.eye(len(self.rows))]]))
        flat = self._flat(
            {key: part.cost.get(key, 0 * variable.start) for key, variable in self.variables.items()}
        )
        cost = {key: own for key, own in self._split(flat - flat @ change[:, :-1]).items() if own.any()}
        kept = {key: own for key, own in part.cost.items() if key not in self.variables}
        return attrs.evolve(part, inequalities=tuple(inequalities), cost=cost | kept)

    def applied(self, values: Values) -> dict[Key, Array]:
        flat = self._flat(values)
        return self._split(flat - self.lift @ (self.rows @ np.append(flat, 1)))

    def _after(self, rows: Array) -> Array:
        """Return rows as they act on the variables before the map so far."""
        return rows - rows[:, :-1] @ self.lift @ self.rows

    def _inequality(self, inequality: Inequality, change: Array) -> Inequality:
        constant, terms = inequality.constant.copy(), list(inequality.terms)
        for term in (term for term in inequality.terms if isinstance(term, Product)):
            own = change[self.places[term.key]].reshape(*self.variables[term.key].start.shape, -1)
            constant -= term.at(own[..., -1])
            for key, place in self.places.items():
                # Column b of the term's variable takes from column d of this one.
                blocks = own[..., place].reshape(*own.shape[:2], *self.variables[key].start.shape)
                for b, d in np.argwhere(blocks.any(axis=(0, 2))):
                    right = np.outer(np.eye(blocks.shape[3])[d], term.right[b])
                    terms.append(Product(key, -term.left @ blocks[:, b, :, d], right))
        return Inequality(constant, tuple(terms))

    def _scalar(self, row: Array) -> Expression:
        entries = self._split(row[:-1]).items()
        terms = [
            Term(key, C[None, :, d], np.eye(C.shape[1])[:, [d]])
            for key, C in entries
            for d in np.flatnonzero(np.abs(C).max(axis=0) > 1e-14)
        ]
        return Expression(row[None, -1:], tuple(terms))

    def _rows(self, expression: Expression) -> Array:
        rows = np.zeros((expression.constant.size, self.width + 1))
        rows[:, -1] = expression.constant.ravel()
        for term in expression.terms:
            own = (
                symmetrize(term.coefficients())
                if self.variables[term.key].kind == "symmetric"
                else term.coefficients()
            )
            rows[:, self.places[term.key]] += own.reshape(len(rows), -1)
        return rows

    def _columns(self, keys: Iterable[Key]) -> Array:
        return np.sort(np.r_[(np.zeros(0, int), *(self.places[key] for key in keys))])

    def _flat(self, values: Values) -> Array:
        return np.concatenate([values[key].ravel() for key in self.variables])

    def _split(self, flat: Array) -> dict[Key, Array]:
        return {key: flat[self.places[key]].reshape(one.start.shape) for key, one in self.variables.items()}


def _solved_for(rows: Array, columns: Array) -> tuple[Array, Array]:
    """Mix rows into some that are orthonormal on these columns, and others that are zero there."""
    left, values, _ = np.linalg.svd(rows[:, columns], full_matrices=len(rows) > len(columns))
    rank = int((values > NEGLIGIBLE).sum())
    return left[:, :rank].T @ rows / values[:rank, None], left[:, rank:].T @ rows


def projections(programs: Mapping[str, AgentProgram], messenger: Messenger) -> dict[str, Projection]:
    """Return the maps of the agents that need one."""
    if not messenger.host.anywhere(any(program.equalities for program in programs.values())):
        return {}
    found = {name: Projection(program) for name, program in programs.items()}
    own = {name: projection.own_rows() for name, projection in found.items()}
    heard = messenger.tell("equalities", own)
    for name, projection in found.items():
        theirs = {j: heard[name, j] for j in programs[name].around.neighbors if (name, j) in heard}
        projection.settle({name: own[name]} | theirs)
    return {name: projection for name, projection in found.items() if len(projection.rows)}
