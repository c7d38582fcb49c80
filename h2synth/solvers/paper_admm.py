"""The paper's ADMM iteration, with its scalar penalty."""

from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np
from attrs.setters import NO_OP

from h2synth.agents.messenger import Poll
from h2synth.core.arrays import Array, as_number
from h2synth.lmi.program import Key, Part, Program, cvxpy_variables
from h2synth.solvers.conic import SETTINGS, attempt, cvxpy_name, read_values, require_installed
from h2synth.solvers.interface import Budget, IterativeSolver, Solution


@attrs.define(kw_only=True, eq=False, slots=False, on_setattr=NO_OP)
class PaperADMMSolver(IterativeSolver):
    """The edge-based ADMM of the paper's Theorem 2, with one conic solve per agent and round.

    It converges far more slowly than :class:`ADMMSolver`, and is here for comparison.

    Parameters
    ----------
    alpha : float
        The penalty.
    margin : float
        Each agent's LMIs hold with this margin, so that they can hold at the agreed values too.
    tolerance : float
        The dual residual, relative to the cost, at which to stop.
    solver : str
        The cvxpy solver of the agents' subproblems.
    max_rounds, time_limit, progress
        As for :class:`ADMMSolver`.
    """

    alpha: float = 2.5
    margin: float = 2e-5
    tolerance: float = 1e-4
    solver: str = attrs.field(default="CLARABEL", converter=cvxpy_name)
    built_in_name = "admm-paper"

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        for field in ("alpha", "margin", "tolerance"):
            as_number(getattr(self, field), field, positive=True)
        require_installed(self.solver)

    def _solve(self, program: Program) -> Solution:
        poll = Poll(program.messenger, [part.name for part in program.parts])
        best, least = None, np.inf
        with Budget(self, program.label) as budget:
            for agents in self._rounds(program):
                budget.rounds += 1
                for agent in agents:
                    if agent.status.startswith("infeasible"):
                        message = f"The LMIs of subsystem {agent.part.name!r} have no solution."
                        return Solution("infeasible", None, message, budget.history)
                    if not agent.values:
                        message = f"{self.solver} failed on the subproblem of {agent.part.name!r}."
                        return Solution("solver_failed", None, message, budget.history)
                failing, cost, residual = map(
                    poll.overall, poll.totals(*np.array([a.report() for a in agents]).T)
                )
                if not failing and cost < least:
                    best, least = {k: v for agent in agents for k, v in agent.agreed.items()}, cost
                budget.record(cost, least)
                if not failing and np.sqrt(residual) <= self.tolerance * cost:
                    return budget.solved(best)
                if budget.spent:
                    break
        return budget.cut_short(budget.reason, best is not None, best)

    def _rounds(self, program: Program) -> Iterator[list["_Agent"]]:
        agents = [_Agent(part, self) for part in program.parts]
        while True:
            for agent in agents:
                agent.minimize()
            outbox = {(a.part.name, peer): a.copy_for(peer) for a in agents for peer in a.part.shared}
            inbox = program.messenger.swap("iterate", outbox)
            for agent in agents:
                agent.update({peer: inbox[agent.part.name, peer] for peer in agent.part.shared})
            yield agents


class _Agent:
    """One agent. Its subproblem is compiled once, and each round changes only a parameter."""

    def __init__(self, part: Part, options: PaperADMMSolver) -> None:
        import cvxpy

        self.part, self.options, self.status = part, options, ""
        self.variables = cvxpy_variables(part.variables)
        self.values: dict[Key, Array] = {}
        cost, constraints = part.to_cvxpy(self.variables, options.margin if part.shared else 1e-7)
        # Per edge: the paper's nu and mu, and their combination mu - alpha nu as the parameter.
        self.nu, self.mu, self.linear = {}, {}, {}
        for peer, keys in part.shared.items():
            h = cvxpy.hstack([cvxpy.vec(self.variables[key], order="C") for key in keys])
            self.nu[peer] = np.concatenate([part.variables[key].start.ravel() for key in keys])
            self.mu[peer], self.linear[peer] = np.zeros(h.size), cvxpy.Parameter(h.size)
            cost = cost + self.linear[peer] @ h + options.alpha / 2 * cvxpy.sum_squares(h)
        self.problem: Any = cvxpy.Problem(cvxpy.Minimize(cost), constraints)

    def minimize(self) -> None:
        """Solve the subproblem; if the solver breaks down, keep the last iterate."""
        if self.values and not self.part.shared:
            return
        for peer, parameter in self.linear.items():
            parameter.value = self.mu[peer] - self.options.alpha * self.nu[peer]
        for settings in SETTINGS.get(self.options.solver, [{}]):
            self.status = attempt(self.problem, self.options.solver, settings)
            if self.status.startswith("optimal"):
                self.values = read_values(self.part.variables, self.variables)
                return

    def copy_for(self, peer: str) -> Array:
        if not self.values:
            return self.nu[peer]
        return np.concatenate([self.values[key].ravel() for key in self.part.shared[peer]])

    def update(self, copies: dict[str, Array]) -> None:
        """The edge variable is the average of the two copies; each dual uses its own agent's copy."""
        self.agreed, self.residual = dict(self.values), 0.0
        for peer, theirs in copies.items():
            own = self.copy_for(peer)
            nu = (own + theirs) / 2
            self.residual += float(np.sum((self.options.alpha * (nu - self.nu[peer])) ** 2))
            self.nu[peer], self.mu[peer] = nu, self.mu[peer] + self.options.alpha * (own - nu)
            start = 0
            for key in self.part.shared[peer]:
                variable = self.part.variables[key]
                counted = {None: nu, self.part.name: own}.get(variable.owner, theirs)
                self.agreed[key] = counted[start : start + variable.start.size].reshape(variable.start.shape)
                start += variable.start.size

    def report(self) -> tuple[bool, float, float]:
        return not self.part.holds(self.agreed), self.part.cost_at(self.agreed), self.residual
