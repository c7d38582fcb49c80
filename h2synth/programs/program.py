"""A semidefinite program that is split among agents."""

from typing import Any

import attrs

from h2synth.agents.messenger import Messenger
from h2synth.programs.parts import Key, Part, Values, Variable
from h2synth.uncertain_models.local import UncertainModel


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
    _messenger: Messenger
    _label: str = "design"
    # The model behind a centralized program, for solvers that use its structure.
    _model: UncertainModel | None = None
    # Whether its edges share so many entries that admm should take another pace.
    _wide_edges: bool = False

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

        from h2synth.programs.cvxpy_form import declare, formulate

        variables = declare(self.variables)
        pieces = [formulate(part, variables, margin) for part in self.parts]
        constraints = [constraint for _, own in pieces for constraint in own]
        return cvxpy.Problem(cvxpy.Minimize(cvxpy.sum([cost for cost, _ in pieces])), constraints), variables
