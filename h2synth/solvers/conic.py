"""The whole program at once, through cvxpy."""

from typing import Any

import attrs
import numpy as np
from attrs.setters import NO_OP

from h2synth.core.arrays import Array
from h2synth.core.deadline import seconds_left
from h2synth.core.errors import InputError, UnsupportedProgramError, require_among
from h2synth.core.immutable import FrozenMapping
from h2synth.core.linalg import bisect
from h2synth.lmi.program import Inequality, Key, Program
from h2synth.solvers.interface import Solution, Solver

# Settings to try in turn. Clarabel's chordal decomposition is faster, and fails more often.
SETTINGS: dict[str, list[dict[str, Any]]] = {
    "CLARABEL": [{}, {"chordal_decomposition_enable": False}],
    "SCS": [{"eps_abs": 1e-6, "eps_rel": 1e-6, "max_iters": 10_000}],
}
# A solution may lie outside by the solver's tolerance. One with a wider margin then pulls it inside.
MARGINS = (1e-7, 1e-4, 3e-3)
# If that costs more than this share, the solver starts again so often, with finer settings if it has any, and
# with inequalities up to this wide stretched by up to this factor.
TOLERANCE, REFINEMENTS, WIDEST_PRECONDITIONED, MOST_STRETCH = 5e-4, 2, 40, 1e4
FINER: dict[str, dict[str, Any]] = {"SCS": {"eps_abs": 1e-9, "eps_rel": 1e-9, "max_iters": 50_000}}
SCS_INTERRUPTED = -5
TIME_OPTIONS = {"CLARABEL": "time_limit", "SCS": "time_limit_secs"}
# SCS needs a small objective, per part, to get the constraints right.
OBJECTIVE_SIZE = {"SCS": 5e-3}
# The search for any solution at all goes up to this multiple of the first guess's cost.
LARGEST_COST = 100.0
# An interior-point method stores the fourth power of this.
WIDEST_FOR_CLARABEL = 160


def cvxpy_name(name: str) -> str:
    return str(name).upper()


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class CVXPYSolver(Solver):
    """Any conic solver that cvxpy has installed. It sees the whole program.

    Parameters
    ----------
    solver : str
        Such as "CLARABEL", "SCS" or "MOSEK".
    options : mapping, optional
        Passed on to that solver.
    """

    solver: str = attrs.field(default="CLARABEL", converter=cvxpy_name)
    options: Any = attrs.field(factory=dict, converter=FrozenMapping)

    def __attrs_post_init__(self) -> None:
        require_installed(self.solver)

    @property
    def name(self) -> str:
        return self.solver.lower()

    def _solve(self, program: Program) -> Solution:
        widest = max(len(inequality.constant) for part in program.parts for inequality in part.inequalities)
        if self.solver == "CLARABEL" and widest > WIDEST_FOR_CLARABEL:
            raise UnsupportedProgramError(
                f"An LMI is {widest} wide, and above {WIDEST_FOR_CLARABEL} Clarabel runs out of memory. "
                "Use the method's default solver, or scs."
            )
        first_cost = program.cost({key: variable.start for key, variable in program.variables.items()}) or 1.0
        found, statuses, near = self._descend(program, program, first_cost, {})
        widest_margin = None
        if near is None:
            # With no answer at all, the deepest point shows where the inequalities are thin.
            widest_margin, deepest = self._widest_margin(program, first_cost)
            near = deepest if widest_margin >= -MARGINS[0] and widest <= WIDEST_PRECONDITIONED else None
        finer = {key: value for key, value in FINER.get(self.solver, {}).items() if key not in self.options}
        for _ in range(REFINEMENTS):
            if (
                near is None
                or (found and found.status == "solved")
                or "max_iters" in self.options
                or "max_iter" in self.options
            ):
                break
            posed = _preconditioned(program, near) if widest <= WIDEST_PRECONDITIONED else program
            again, _, near = self._descend(program, posed, first_cost, finer)
            found = min(
                filter(None, [found, again]),
                key=lambda one: program.cost(one.values) / (1 + TOLERANCE * (one.status == "solved")),
                default=None,
            )
            if posed is program:
                break
        if found is not None:
            return found
        if (
            self._widest_margin(program, first_cost)[0] if widest_margin is None else widest_margin
        ) < -MARGINS[0]:
            message = (
                f"{self.name} found no solution with a bound below {np.sqrt(LARGEST_COST * first_cost):.1g}."
            )
            return Solution("infeasible", message=message)
        message = f"{self.name} found no point at which the LMIs hold (it said: {', '.join(statuses)})."
        broke = set(statuses) == {"solver_error"}
        return Solution("solver_failed" if broke else "not_converged", message=message)

    def _descend(
        self, program: Program, posed: Program, first_cost: float, settings: dict[str, Any]
    ) -> tuple[Solution | None, list[str], dict[Key, Array] | None]:
        """Widen the margin of ``posed`` until the answer holds for the program, which is equivalent.

        Returns any solution, what the solver said, and its first answer.
        """
        import cvxpy

        margin = cvxpy.Parameter(nonneg=True)
        problem, variables = posed.to_cvxpy(margin)
        size = OBJECTIVE_SIZE.get(self.solver, 5.0) * len(program.parts)
        problem = cvxpy.Problem(
            cvxpy.Minimize(size / first_cost * problem.objective.expr), problem.constraints
        )
        outside: dict[Key, Array] | None = None
        statuses: list[str] = []
        for margin.value in MARGINS:
            statuses.append(self._attempt(problem, settings))
            if statuses[-1] == "infeasible":
                break
            if statuses[-1] not in ("optimal", "optimal_inaccurate", "user_limit"):
                continue
            values = read_values(program.variables, variables)
            if program.holds(values):
                values = values if outside is None else _pull_inside(program, outside, values)
                # Clarabel calls a gap of 5e-5 inaccurate; others say so when they run out of steps.
                accurate = statuses[0] == "optimal" or (statuses[0], self.solver) == (
                    "optimal_inaccurate",
                    "CLARABEL",
                )
                if accurate and program.cost(values) <= (1 + TOLERANCE) * program.cost(outside or values):
                    return Solution("solved", values), statuses, values
                message = f"{self.name} was inaccurate, so a lower bound may exist."
                return Solution("not_converged", values, message), statuses, outside or values
            outside = outside or values
        return None, statuses, outside

    def _attempt(self, problem: Any, finer: dict[str, Any] | None = None) -> str:
        for settings in SETTINGS.get(self.solver, [{}]):
            if self.solver in TIME_OPTIONS and seconds_left() < np.inf:
                settings = settings | {TIME_OPTIONS[self.solver]: max(seconds_left(), 1e-3)}
            status = attempt(problem, self.solver, {**settings, **(finer or {}), **self.options})
            if status != "solver_error":
                break
        return status

    def _widest_margin(self, program: Program, first_cost: float) -> tuple[float, dict[Key, Array] | None]:
        """These LMIs are infeasible only in the limit, which breaks solvers. This problem is well posed."""
        import cvxpy

        margin = cvxpy.Variable()
        problem, variables = program.to_cvxpy(margin)
        constraints = [*problem.constraints, problem.objective.expr / first_cost <= LARGEST_COST]
        if self._attempt(cvxpy.Problem(cvxpy.Maximize(margin), constraints)) != "optimal":
            return 0.0, None
        return float(margin.value), read_values(program.variables, variables)


def _preconditioned(program: Program, near: dict[Key, Array]) -> Program:
    """Stretch each inequality where it is nearly singular at a rough answer, so that errors count less."""

    def stretched(inequality: Inequality) -> Inequality:
        values, vectors = np.linalg.eigh(inequality.at(near))
        size = np.clip(np.abs(values), np.abs(values).max() / MOST_STRETCH + 1e-100, None)
        return inequality.congruent(vectors.T / np.sqrt(size)[:, None])

    parts = (
        attrs.evolve(part, inequalities=tuple(map(stretched, part.inequalities))) for part in program.parts
    )
    return attrs.evolve(program, parts=tuple(parts))


def require_installed(solver: str) -> None:
    """Refuse a solver that cvxpy does not have, or that cannot take an LMI."""
    if solver not in SETTINGS:
        import cvxpy

        installed = cvxpy.installed_solvers()
        require_among(solver, installed, f"cvxpy has no solver {solver!r} installed.")
        try:
            cvxpy.Problem(cvxpy.Minimize(0), [cvxpy.Variable((3, 3), symmetric=True) >> 0]).get_problem_data(
                solver
            )
        except cvxpy.SolverError:
            raise UnsupportedProgramError(f"{solver} cannot solve LMIs. Use clarabel or scs.") from None


def attempt(problem: Any, solver: str, settings: dict[str, Any]) -> str:
    """Solve a cvxpy problem, and return its status even if the solver crashes."""
    import cvxpy

    try:
        # Step by step, since cvxpy's own solve warns, and silencing that would affect all threads.
        data, chain, inverse = problem.get_problem_data(solver, solver_opts=dict(settings))
        raw = chain.solve_via_data(problem, data, solver == "SCS", False, dict(settings))
        # SCS catches Ctrl-C itself.
        if solver == "SCS" and raw["info"]["status_val"] == SCS_INTERRUPTED:
            raise KeyboardInterrupt
        solution = chain.invert(raw, inverse)
        if solution.status in cvxpy.settings.ERROR:
            return "solver_error"
        problem.unpack(solution)
    except cvxpy.SolverError:
        return "solver_error"
    except Exception as error:
        if all(
            any(ours.get(key) == value for ours in (*SETTINGS.get(solver, ()), FINER.get(solver, {})))
            for key, value in settings.items()
            if key not in TIME_OPTIONS.values()
        ):
            return "solver_error"
        raise InputError(f"{solver} refused its options: {error}") from None
    except BaseException as error:
        # A solver written in Rust reports a breakdown as a panic, which is no Exception.
        if type(error).__name__ != "PanicException":
            raise
        return "solver_error"
    if solver == "SCS" and raw["info"]["iter"] >= settings.get("max_iters", np.inf):
        return "user_limit" if solution.status in cvxpy.settings.SOLUTION_PRESENT else "out of steps"
    return str(problem.status)


def read_values(declared: Any, variables: dict[Key, Any]) -> dict[Key, Array]:
    """Return the solution, with each sign constraint restored."""
    values = {}
    for key, variable in declared.items():
        value = variable.start if variables[key].value is None else np.array(variables[key].value)
        signed = variable.nonnegative
        values[key] = value if signed is None else np.where(signed, np.maximum(value, 0), value)
    return values


def _pull_inside(program: Program, outside: dict[Key, Array], inside: dict[Key, Array]) -> dict[Key, Array]:
    """Return a point that holds on the line between the two, about as near the outer one as any."""

    def blend(share: float) -> dict[Key, Array]:
        return {key: outside[key] + share * (inside[key] - outside[key]) for key in inside}

    share = bisect(lambda t: program.holds(blend(t)), 1.0, 0.0, 20)[0]
    # On the very edge, rounding in the check would decide.
    return blend(min(1.2 * share + 1e-4, 1.0))
