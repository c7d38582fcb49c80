"""What a method's ``_constrain`` is given."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from h2synth.core.arrays import Array, as_count
from h2synth.core.errors import InputError, require_type
from h2synth.core.linalg import block_diagonal, nonzero, spans
from h2synth.lmi.expressions import Expression, Term, as_expression, positive_definite
from h2synth.lmi.program import Inequality
from h2synth.lmi.scaling import ScaledModel
from h2synth.lmi.synthesis import AgentProgram, weight_key


class LMI:
    r"""One agent's variables of Theorem 1, in the user's units, for further constraints and another
    objective.

    .. math:: V(x) = \sum_i x_i^\top E_i^{-1} x_i, \qquad u_i = Y_i E_{N_i}^{-1} x_{N_i}.

    So the gain that is returned is ``K = -Y @ inv(E_N)``. A centralized method has one agent, for the whole
    network. The variables take ``+``, ``-``, ``*``, ``/``, ``@``, ``.T``, indices and ``.trace()``.

    Attributes
    ----------
    name : str
        The subsystem's, or "network".
    states, inputs, neighborhood : tuple of str
        The rows of E, the rows of Y, and the rows of E_N.
    E, E_N, Y : expressions
        E_N is block diagonal, with the agent's own E first and then its neighbours'.
    A, B, C_z, D_z : array
        Every plant that fits is ``x+ = A x_N + B u + Delta (C_z x_N + D_z u)`` for some Delta. Terms in the
        neighbours' inputs and in the disturbance are left out here.
    multiplier : expression
        The matrix Pi of Theorem 1, with ``[I Delta] Pi [I Delta]' >= 0`` for each such Delta.
    squared_h2_bound : expression
        The agent's share of it, which is the objective unless that is changed.

    Examples
    --------
    >>> class Gentle(h2.DistributedGrayBox):
    ...     def _constrain(self, lmi):
    ...         lmi.require([[0.5 * np.eye(len(lmi.inputs)), lmi.Y], [..., lmi.E_N]])
    >>> Gentle().design(h2.swing_plant([(1, 2)]).experiment(0.01)).certified
    True
    """

    name: str
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    neighborhood: tuple[str, ...]
    E: Expression
    E_N: Expression
    Y: Expression
    A: Array
    B: Array
    C_z: Array
    D_z: Array
    multiplier: Expression
    squared_h2_bound: Expression
    program: AgentProgram

    def variable(
        self, name: str, rows: int = 1, columns: int | None = None, *, size: float = 1.0
    ) -> Expression:
        """Return a new variable of this agent: symmetric unless ``columns`` is given, and about
        ``size`` large.
        """
        key, rows = ("own", self.name, str(name)), as_count(rows, "rows")
        if key in self.program.variables:
            raise InputError(f"There is a variable {name!r} already. Choose another name.")
        start = np.eye(rows) if columns is None else np.zeros((rows, as_count(columns, "columns")))
        return size * self.program.declare(key, start, symmetric=columns is None)

    def require(self, matrix: Any) -> None:
        """Require that a symmetric expression, or a list of rows of blocks, is positive definite.

        Off the diagonal, 0 is a zero block, and ``...`` the transpose of the block opposite.
        """
        blocks = matrix if isinstance(matrix, list | tuple) else [[matrix]]
        if not all(isinstance(row, list | tuple) for row in blocks):
            raise InputError("require needs an expression, or a list of rows of blocks.")
        inequality = positive_definite(blocks)
        self._require_symmetric(blocks)
        if not inequality.terms:
            raise InputError("This constraint holds no variable.")
        self.program.further.append(inequality.congruent(np.diag(self._diagonal_sizes(inequality) ** -0.5)))

    def require_equal(self, expression: Expression, value: Any = 0) -> None:
        """Require that an expression equals another, a matrix or zero. It then holds to rounding.

        An equality may not hold the multiplier. It may restrict a neighbour's E only as that neighbour does.
        """
        require_type(expression, Expression, "The first argument of require_equal")
        difference = expression - value
        if any(term.basis is not None for term in difference.terms):
            raise InputError("An equality cannot hold the multiplier. Use an inequality.")
        self.program.equalities.append(difference)

    def minimize(self, cost: Expression) -> None:
        """Make a 1 x 1 expression this agent's share of the objective. The H2 bound is still certified."""
        if not isinstance(cost, Expression) or cost.shape != (1, 1):
            raise InputError("minimize needs a 1 x 1 expression. Take a trace or an entry.")
        self.program.objective = cost

    def _diagonal_sizes(self, inequality: Inequality) -> Array:
        """The solvers want a diagonal near 1 at the first guess, whatever the user's units."""
        start = {key: variable.start for key, variable in self.program.variables.items()}
        terms = (Inequality(0 * inequality.constant, (term,)).at(start) for term in inequality.terms)
        return nonzero(np.sum([np.abs(np.diag(matrix)) for matrix in (inequality.constant, *terms)], axis=0))

    def _require_symmetric(self, blocks: Sequence[Sequence[Any]]) -> None:
        rng, values = np.random.default_rng(0), {}
        for key, variable in self.program.variables.items():
            X = rng.normal(size=variable.start.shape)
            values[key] = X + X.T if variable.kind == "symmetric" else X
        for i, j in itertools.combinations_with_replacement(range(len(blocks)), 2):
            if blocks[i][j] is not ... and blocks[j][i] is not ...:
                upper, lower = (as_expression(block).at(values) for block in (blocks[i][j], blocks[j][i]))
                if np.abs(upper - lower.T).max(initial=0) > 1e-9 * np.abs(upper).max(initial=0):
                    raise InputError(
                        f"The matrix is not symmetric: block ({j}, {i}) is not the transpose of ({i}, {j})."
                    )


def in_users_terms(
    program: AgentProgram,
    scaled: ScaledModel,
    neighborhood: Sequence[str],
    inputs: Sequence[str],
    decay: float,
) -> LMI:
    lmi, n = LMI(), len(scaled.model.known)
    x, u = np.diag(scaled.state_units), np.diag(scaled.input_units)
    lmi.name, lmi.program = program.name, program
    lmi.states, lmi.neighborhood, lmi.inputs = tuple(neighborhood[:n]), tuple(neighborhood), tuple(inputs)
    lmi.E, lmi.E_N, lmi.Y = x[:n, :n] @ program.E @ x[:n, :n], x @ program.E_N @ x, u @ program.Y @ x
    lmi.squared_h2_bound, model = program.squared_h2_bound, scaled.model.times(decay)
    units = np.append(scaled.state_units, scaled.input_units)
    z = np.vstack([model.known[:0], *(channel.output for channel in model.channels)])
    lmi.A, lmi.B = np.hsplit(x[:n, :n] @ model.nominal[:, : len(units)] / units, [len(x)])
    lmi.C_z, lmi.D_z = np.hsplit(z[:, : len(units)] / units, [len(x)])
    place = block_diagonal([x[:n, :n], np.eye(len(z))])
    _, *z_rows = spans([n, *(len(channel.output) for channel in model.channels)])
    terms = []
    for number, (channel, rows) in enumerate(zip(model.channels, z_rows)):
        outer = place[:, np.r_[channel.rows, rows]]
        terms.append(Term(weight_key(program.name, number), outer, outer.T, basis=channel.basis))
    lmi.multiplier = Expression(0 * place, tuple(terms))
    return lmi
