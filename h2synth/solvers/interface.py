"""The interface of solvers, and the limits that stop an iterative one."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from enum import StrEnum
from typing import Any, ClassVar, Literal, get_args

import attrs
import numpy as np
from attrs.setters import NO_OP

from h2synth.core.arrays import as_count, as_number
from h2synth.core.deadline import seconds_left
from h2synth.core.errors import InputError, require_type
from h2synth.core.extensible import Extensible
from h2synth.core.immutable import FrozenMapping, as_tuple
from h2synth.interrupts import Interrupt, deferred_interrupt
from h2synth.lmi.program import Program, Values

SolverStatus = Literal["solved", "infeasible", "not_converged", "solver_failed"]
Progress = Callable[["Round"], None]


class Stop(StrEnum):
    """Why a solver or a design has ended short of its goal."""

    TIME_LIMIT = "time limit"
    ROUND_LIMIT = "round limit"
    INTERRUPT = "interrupt"
    STALL = "lack of progress"
    ROUNDING = "loss of precision"
    UNINFORMATIVE_DATA = "uninformative data"
    NO_CANDIDATE = "lack of a robust candidate"
    MODEL_CHECK = "model check"
    NO_GAIN = "lack of a gain over no control"
    SATURATION = "test of the limits"
    HAZARD = "signs of a mode that no fitted plant has"

    @property
    def in_words(self) -> str:
        """The start of a sentence."""
        return {Stop.INTERRUPT: "Interrupted", Stop.STALL: "Stalled"}.get(self, f"Stopped by the {self}")


# These are the user's own wishes, so they call for neither another attempt nor advice.
USERS_LIMITS = (Stop.TIME_LIMIT, Stop.ROUND_LIMIT, Stop.INTERRUPT)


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
    doubts_feasibility: bool = attrs.field(default=False, kw_only=True)
    suspects: tuple[str, ...] = attrs.field(default=(), kw_only=True)
    stopped_by: Stop | None = attrs.field(default=None, kw_only=True)

    @status.validator
    def _known_status(self, _: Any, status: str) -> None:
        if status not in get_args(SolverStatus):
            raise InputError(f"A Solution's status is one of {get_args(SolverStatus)}, not {status!r}.")

    @property
    def was_stopped(self) -> bool:
        """A limit that the user has set is no breakdown."""
        return self.interrupted or self.stopped_by in USERS_LIMITS


class Solver(Extensible, ABC):
    """Turns a program into values for its variables.

    A subclass writes ``_solve``, and raises :class:`UnsupportedProgramError` for a program that it
    cannot take. Test it with :func:`check_solver`.
    """

    # What a built-in solver is called, and whether its agents can run in separate processes.
    built_in_name: ClassVar[str] = ""
    runs_on_ranks: ClassVar[bool] = False

    @property
    def name(self) -> str:
        """The name under which results list this solver."""
        return self.built_in_name or type(self).__name__

    def solve(self, program: Program) -> Solution:
        """Solve a program. A numerical breakdown is a status, not an error."""
        require_type(program, Program, "The argument of solve")
        host = program.messenger.host
        if not self.runs_on_ranks:
            host.require_all(f"The solver {self.name}")
        try:
            solution = self._solve(program)
        except host.recoverable(np.linalg.LinAlgError, ArithmeticError) as error:
            return Solution("solver_failed", message=f"{self.name} broke down: {error}")
        require_type(solution, Solution, f"What {self.name}._solve returns")
        problem = _defect(program, solution)
        return solution if not problem else Solution("solver_failed", message=f"{self.name} {problem}.")

    @abstractmethod
    def _solve(self, program: Program) -> Solution:
        """Minimise the program's cost, with all its inequalities strict."""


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


@attrs.define(kw_only=True, eq=False, slots=False, on_setattr=NO_OP)
class IterativeSolver(Solver):
    """The options that all of h2synth's own solvers take."""

    max_rounds: int = 1000
    time_limit: float | None = None
    progress: Progress | None = None

    def __attrs_post_init__(self) -> None:
        as_count(self.max_rounds, "max_rounds")
        if self.time_limit is not None:
            as_number(self.time_limit, "time_limit")
        if self.progress is not None and not callable(self.progress):
            raise InputError("progress must be a function that takes a Round.")


class Budget:
    """Counts rounds and time. While it is open, a first Ctrl-C only asks the solver to stop."""

    def __init__(self, solver: IterativeSolver, stage: str = "design") -> None:
        self.solver, self.stage = solver, stage
        self.started = time.perf_counter()
        self.rounds = 0
        self.history: list[Round] = []
        self._interrupt, self._deferral = Interrupt(), deferred_interrupt()

    def __enter__(self) -> "Budget":
        self._interrupt = self._deferral.__enter__()
        return self

    def __exit__(self, *_: object) -> None:
        self._deferral.__exit__(None, None, None)

    @property
    def interrupted(self) -> bool:
        return self._interrupt.requested

    def interrupt(self) -> None:
        self._interrupt.requested = True

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    @property
    def spent(self) -> bool:
        late = self.solver.time_limit is not None and self.seconds >= self.solver.time_limit
        return self.interrupted or late or seconds_left() <= 0 or self.rounds >= self.solver.max_rounds

    @property
    def reason(self) -> Stop:
        """Why the budget is spent. If that is so on another rank alone, it is for the time."""
        if self.interrupted:
            return Stop.INTERRUPT
        return Stop.ROUND_LIMIT if self.rounds >= self.solver.max_rounds else Stop.TIME_LIMIT

    def solved(self, values: Values | None = None) -> Solution:
        return Solution("solved", values, "", self.history, self.interrupted)

    def cut_short(self, reason: Stop, found: bool, values: Values | None = None) -> Solution:
        """Return the solution of a search that has not converged, with or without a controller."""
        outcome = (
            ". This is the best controller so far" if found else ", before any certified controller was found"
        )
        status: SolverStatus = "solver_failed" if reason is Stop.ROUNDING and not found else "not_converged"
        message = f"{reason.in_words} after {self.rounds} rounds{outcome}."
        return Solution(status, values, message, self.history, self.interrupted, stopped_by=reason)

    def record(self, estimate: float, best: float) -> None:
        """Note the current and the best squared bound."""
        bound = math.sqrt(max(best, 0.0)) if math.isfinite(best) else None
        self._interrupt.has_controller |= bound is not None
        estimate = math.sqrt(min(max(estimate, 0.0), 1e200)) if estimate == estimate else 1e100
        self.history.append(Round(self.rounds, self.seconds, estimate, bound, self.stage))
        if self.solver.progress is not None:
            try:
                self.solver.progress(self.history[-1])
            except KeyboardInterrupt:
                self.interrupt()
