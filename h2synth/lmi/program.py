"""A semidefinite program that is split among agents: each one's variables, inequalities and cost."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import attrs
import numpy as np
from scipy import sparse

from h2synth.agents.messenger import Messenger
from h2synth.core.arrays import Array
from h2synth.core.linalg import is_positive_definite
from h2synth.model.uncertain.local import UncertainModel

Key = tuple[str, ...]
Values = Mapping[Key, Array]


@attrs.frozen(eq=False)
class Variable:
    """A symmetric matrix, a full matrix or a vector.

    ``start`` gives its shape and a first guess. ``nonnegative`` flags entries of a vector.
    ``owner`` is the agent whose copy counts, for a variable that several neighbours share.
    A ``common`` one is a single number that a whole component shares, along the edges of the polls' tree.
    """

    kind: Literal["symmetric", "full", "vector"]
    start: Array
    nonnegative: Array | None = None
    owner: str | None = None
    common: bool = False


@attrs.frozen(eq=False)
class Product:
    """The term  left X right + (left X right)'  in a matrix variable X."""

    key: Key
    left: Array
    right: Array

    def at(self, X: Array) -> Array:
        half = self.left @ X @ self.right
        return half + half.T


@attrs.frozen(eq=False)
class Weighted:
    """The term  sum over k of w[entries[k]] matrices[k]  in a vector w, on some rows and columns."""

    key: Key
    entries: Array
    rows: Array
    matrices: Array


@attrs.frozen(eq=False)
class Inequality:
    """The constant plus the terms is positive definite."""

    constant: Array
    terms: tuple[Product | Weighted, ...]

    def at(self, values: Values) -> Array:
        """Return the matrix at these values of the variables."""
        matrix = self.constant.copy()
        for term in self.terms:
            if isinstance(term, Product):
                matrix += term.at(values[term.key])
            else:
                matrix[np.ix_(term.rows, term.rows)] += np.tensordot(
                    values[term.key][term.entries], term.matrices, 1
                )
        return matrix

    def congruent(self, W: Array) -> "Inequality":
        """Return the same condition on W F W'."""
        terms = [
            Product(term.key, W @ term.left, term.right @ W.T)
            if isinstance(term, Product)
            else Weighted(
                term.key, term.entries, np.arange(len(W)), W[:, term.rows] @ term.matrices @ W[:, term.rows].T
            )
            for term in self.terms
        ]
        return Inequality(W @ self.constant @ W.T, tuple(terms))

    def linear_maps(self, sizes: Mapping[Key, int]) -> dict[Key, Any]:
        """Return, for each variable, the sparse map from its entries to those of the matrix."""
        size = len(self.constant)
        maps: dict[Key, Any] = {}
        transpose = np.arange(size**2).reshape(size, size).T.ravel()
        for term in self.terms:
            if isinstance(term, Product):
                half = sparse.kron(sparse.coo_array(term.left), sparse.coo_array(term.right.T), format="csr")
                linear = half + half[transpose]
            else:
                k, i, j = np.nonzero(term.matrices)
                where = (term.rows[i] * size + term.rows[j], term.entries[k])
                linear = sparse.csr_array((term.matrices[k, i, j], where), (size**2, sizes[term.key]))
            maps[term.key] = maps[term.key] + linear if term.key in maps else linear
        return maps


@attrs.frozen(eq=False)
class Part:
    """One agent's share: minimise the sum of <cost[key], variable> subject to its inequalities.

    ``shared`` lists, per neighbour, the variables on which the two must agree.
    """

    name: str
    variables: Mapping[Key, Variable]
    cost: Mapping[Key, Array]
    inequalities: tuple[Inequality, ...]
    shared: Mapping[str, tuple[Key, ...]]
    # Identifies the problem behind the part, for checkpoints.
    fingerprint: Callable[[], str] | None = None
    # The parts' ceilings add up to a cost above which a solution is of no use.
    ceiling: float = np.inf
    # A barrier method holds eigenvalues that cost nothing below about this.
    spread: float = 1e4
    # In checkpoints from before there were common variables, so many more entries follow each of these.
    retired: Mapping[Key, int] = attrs.field(factory=dict)

    def cost_at(self, values: Values) -> float:
        """Return this part's share of the objective."""
        return float(sum(np.vdot(cost, values[key]) for key, cost in self.cost.items()))

    def with_constants(self, values: Values) -> "Part":
        """Return the part with some matrix variables, which cost nothing, held at these values."""
        inequalities = []
        for one in self.inequalities:
            held = sum(
                term.at(values[term.key])
                for term in one.terms
                if term.key in values and isinstance(term, Product)
            )
            if free := tuple(term for term in one.terms if term.key not in values):
                inequalities.append(Inequality(one.constant + held, free))
        variables = {key: variable for key, variable in self.variables.items() if key not in values}
        shared = {
            peer: kept
            for peer, keys in self.shared.items()
            if (kept := tuple(k for k in keys if k not in values))
        }
        return attrs.evolve(self, variables=variables, inequalities=tuple(inequalities), shared=shared)

    def holds(self, values: Values) -> bool:
        """Tell whether this part's signs hold, and its inequalities strictly."""
        signed = [values[k][v.nonnegative] for k, v in self.variables.items() if v.nonnegative is not None]
        definite = (is_positive_definite(inequality.at(values)) for inequality in self.inequalities)
        return all((entries >= 0).all() for entries in signed) and all(definite)

    def to_cvxpy(self, variables: Mapping[Key, Any], margin: Any) -> tuple[Any, list[Any]]:
        """Return the cost and the constraints in these cvxpy variables."""
        import cvxpy

        costs = (cvxpy.sum(cvxpy.multiply(c, variables[key])) for key, c in self.cost.items())
        constraints, sizes = [], {key: variable.start.size for key, variable in self.variables.items()}
        for one in self.inequalities:
            # One sparse map per variable compiles far faster than a tree of matrix products.
            maps = one.linear_maps(sizes).items()
            flat = sum(cvxpy.Constant(linear) @ cvxpy.vec(variables[key], order="C") for key, linear in maps)
            constant = one.constant.ravel() - margin * np.eye(len(one.constant)).ravel()
            constraints.append(cvxpy.reshape(flat + constant, one.constant.shape, order="C") >> 0)
        for key, variable in self.variables.items():
            if variable.nonnegative is not None and variable.nonnegative.any():
                constraints.append(variables[key][np.flatnonzero(variable.nonnegative)] >= 0)
        return sum(costs, cvxpy.Constant(0)), constraints


def congruence(key: Key, outer: Array, sign: float = 1.0) -> Product:
    """Return the term  sign * outer' X outer."""
    return Product(key, sign / 2 * outer.T, outer)


@attrs.frozen(eq=False)
class Program:
    """Minimise the sum of the parts' costs subject to all their inequalities.

    A key that appears in several parts is one variable. The cost is the squared H2 bound, and the
    variables are scaled to be near 1.

    Attributes
    ----------
    parts : tuple of Part
        Each has ``variables``, ``cost`` and ``inequalities``; see docs/extending.md.
    """

    parts: tuple[Part, ...]
    messenger: Messenger
    label: str = "design"
    # The model behind a centralized program, for solvers that use its structure.
    model: UncertainModel | None = None
    # Whether its edges share so many entries that admm should take another schedule.
    wide_edges: bool = False

    @property
    def variables(self) -> dict[Key, Variable]:
        """All variables, each once."""
        return {key: variable for part in self.parts for key, variable in part.variables.items()}

    def cost(self, values: Values) -> float:
        """Return the objective at these values."""
        return sum(part.cost_at(values) for part in self.parts)

    def holds(self, values: Values) -> bool:
        """Tell whether all signs hold, and all inequalities strictly."""
        return all(part.holds(values) for part in self.parts)

    def to_cvxpy(self, margin: Any = 0.0) -> tuple[Any, dict[Key, Any]]:
        """Return a cvxpy problem, with every inequality at least ``margin * I``, and its variables."""
        import cvxpy

        variables = cvxpy_variables(self.variables)
        pieces = [part.to_cvxpy(variables, margin) for part in self.parts]
        constraints = [constraint for _, own in pieces for constraint in own]
        return cvxpy.Problem(cvxpy.Minimize(cvxpy.sum([cost for cost, _ in pieces])), constraints), variables


def cvxpy_variables(variables: Mapping[Key, Variable]) -> dict[Key, Any]:
    import cvxpy

    return {k: cvxpy.Variable(v.start.shape, symmetric=v.kind == "symmetric") for k, v in variables.items()}
