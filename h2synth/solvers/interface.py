"""The interface of solvers."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Literal, get_args

import attrs
import numpy as np

from h2synth._extensible import Extensible
from h2synth._frozen import FrozenMapping, as_tuple
from h2synth.errors import InputError
from h2synth.programs.program import Program

SolverStatus = Literal["solved", "infeasible", "not_converged", "solver_failed"]
# A solver that a user's limit has stopped names it in its message, and is then not tried again.
TIME_LIMIT, ROUND_LIMIT = "time limit", "round limit"


@attrs.frozen
class Round:
    """One entry of an iterative solver's history.

    Attributes
    ----------
    number : int
    seconds : float
        Since the solver started.
    estimate : float
        The H2 bound that the current iterate suggests. It proves nothing.
    bound : float or None
        The least H2 bound so far at which the solver found all its inequalities to hold.
    stage : str
        Which step of the method this belongs to.
    note : str
        On the last round of an attempt that another has replaced: how it ended.
    """

    number: int
    seconds: float
    estimate: float
    bound: float | None = None
    stage: str = "design"
    note: str = ""


Progress = Callable[[Round], None]


@attrs.frozen(eq=False)
class Solution:
    """What a solver claims. Values go through the certificate check, whatever the status.

    A design reports ``infeasible`` only if it then finds a dual certificate.

    Parameters
    ----------
    status : {"solved", "infeasible", "not_converged", "solver_failed"}
    values : mapping from variable key to array, optional
    message : str
    history : sequence of Round
    interrupted : bool
        Whether the user stopped the solver.
    """

    status: SolverStatus = attrs.field()
    values: Any = attrs.field(default=None, converter=attrs.converters.optional(FrozenMapping))
    message: str = ""
    history: tuple[Round, ...] = attrs.field(default=(), converter=as_tuple)
    interrupted: bool = False
    # Whether the solver took the program for infeasible, with no witness; and the agents that it blames most.
    _doubts_feasibility: bool = attrs.field(default=False, kw_only=True)
    _suspects: tuple[str, ...] = attrs.field(default=(), kw_only=True)

    @status.validator
    def _known_status(self, _: Any, status: str) -> None:
        if status not in get_args(SolverStatus):
            raise InputError(f"A Solution's status is one of {get_args(SolverStatus)}, not {status!r}.")

    def _ran_into(self, *limits: str) -> bool:
        return any(limit in self.message for limit in limits)

    @property
    def _was_stopped(self) -> bool:
        """A limit that the user has set is no breakdown."""
        return self.interrupted or self._ran_into(TIME_LIMIT, ROUND_LIMIT)


class Solver(Extensible, ABC):
    """Turns a program into values for its variables.

    A subclass writes ``_solve``, and raises :class:`UnsupportedProgramError` for a program that it
    cannot take. Test it with :func:`check_solver`.
    """

    @property
    def name(self) -> str:
        """The name under which results list this solver."""
        return type(self).__name__

    def solve(self, program: Program) -> Solution:
        """Solve a program. A numerical breakdown is a status, not an error."""
        if not isinstance(program, Program):
            raise InputError(f"solve needs a Program, not {type(program).__name__}.")
        if program._messenger.host.size > 1:
            self._require_distributed()
        try:
            solution = self._solve(program)
        except (np.linalg.LinAlgError, ArithmeticError) as error:
            if program._messenger.host.size > 1:
                raise
            return Solution("solver_failed", message=f"{self.name} broke down: {error}")
        if not isinstance(solution, Solution):
            raise InputError(f"{self.name}._solve must return a Solution, not {type(solution).__name__}.")
        problem = _defect(program, solution)
        return solution if not problem else Solution("solver_failed", message=f"{self.name} {problem}.")

    @abstractmethod
    def _solve(self, program: Program) -> Solution:
        """Minimise the program's cost, with all its inequalities strict."""

    def _require_distributed(self) -> None:
        raise InputError(f"The solver {self.name} needs the whole program in one process. Use admm with MPI.")


def _defect(program: Program, solution: Solution) -> str:
    if solution.values is None:
        return "said 'solved' but gave no values" if solution.status == "solved" else ""
    for key, variable in program.variables.items():
        value = solution.values.get(key)
        if not isinstance(value, np.ndarray) or value.shape != variable.start.shape:
            return f"gave no array of shape {variable.start.shape} for the variable {key}"
        if not np.isfinite(value).all():
            return f"gave a value that is not finite for the variable {key}"
    return ""
