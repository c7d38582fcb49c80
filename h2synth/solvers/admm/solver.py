"""The default solver of the distributed methods."""

import math
from typing import Any

import attrs
import numpy as np
from attrs.setters import NO_OP

from h2synth.core.arrays import as_count, as_number
from h2synth.core.errors import listing, sentences
from h2synth.core.storage import require_writable
from h2synth.core.threads import Workers, single_threaded_blas
from h2synth.lmi.program import Program
from h2synth.solvers.admm.central_path import BarrierSchedule, CentralPath, schedules
from h2synth.solvers.admm.checkpoint import Checkpoint
from h2synth.solvers.admm.local_agents import LocalAgents
from h2synth.solvers.interface import Budget, IterativeSolver, Solution, Stop

ROUNDS_PER_POLL = 2
# The agents give up when, in this many polls running, some could not solve their own problems.
STUCK_POLLS = 8
# Or when nothing has moved for this many.
IDLE_POLLS = 30
DIVERGED = "The bound kept rising before the LMIs held."
# With fewer Hessian entries than this, threads cost more than they gain.
THREADED_ENTRIES = 50_000


@attrs.define(kw_only=True, eq=False, slots=False, on_setattr=NO_OP)
class ADMMSolver(IterativeSolver):
    r"""Edge-based ADMM with a barrier and matrix penalties, run by the agents themselves.

    .. math::
       x_i \leftarrow \arg\min \; c_i^\top x - \mu \log\det F_i(x) + \text{the terms of its edges}

    Agents message their neighbours only, even to decide when to stop. Stopped by a limit or by
    Ctrl-C, it returns the best iterate so far at which all agents' inequalities held.

    Parameters
    ----------
    tolerance : float
        The relative gap to the optimal squared bound at which to stop.
    max_rounds : int
    time_limit : float, optional
        In seconds, for all the stages and attempts of a design together.
    progress : function, optional
        Called with a :class:`Round` after each poll of the agents.
    checkpoint : path, optional
        A file to keep the iterates in. If it exists, the solver resumes from it.
    checkpoint_seconds : float
        The time between checkpoints.
    threads : int, optional
        By default all cores, or one under MPI.

    References
    ----------
    Boyd, Parikh, Chu, Peleato and Eckstein, "Distributed optimization and statistical learning via the
    alternating direction method of multipliers", 2011, doi:10.1561/2200000016.

    Examples
    --------
    >>> plant = h2.swing_plant([(1, 2), (2, 3)])
    >>> result = h2.DistributedGrayBox(h2.ADMMSolver(tolerance=0.01)).design(plant.experiment(0.01))
    >>> plant.h2_norm(result) <= result.h2_bound
    True
    """

    tolerance: float = 1e-3
    checkpoint: Any = None
    checkpoint_seconds: float = 5.0
    threads: int | None = None
    built_in_name = "admm"
    runs_on_ranks = True

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        as_number(self.tolerance, "tolerance", positive=True)
        as_number(self.checkpoint_seconds, "checkpoint_seconds")
        if self.threads is not None:
            as_count(self.threads, "threads")
        if self.checkpoint is not None:
            require_writable(self.checkpoint)

    def _solve(self, program: Program) -> Solution:
        checkpoint = None if self.checkpoint is None else Checkpoint(self.checkpoint, program)
        with Budget(self, program.label) as budget, single_threaded_blas():
            first, *gentler = schedules(program.wide_edges)
            solution, broke = self._follow(program, budget, checkpoint, first, resume=True)
            for schedule in gentler if broke else ():
                again, broke = self._follow(program, budget, checkpoint, schedule, resume=False)
                if solution.values is None or again.status == "solved":
                    message = sentences("admm was restarted with shorter steps.", again.message)
                    solution = attrs.evolve(again, message=message)
                else:
                    solution = attrs.evolve(solution, history=again.history, interrupted=again.interrupted)
                # A gentle try that merely stalls would stall again.
                if not broke or solution.status != "solver_failed":
                    break
            return solution

    def _follow(
        self,
        program: Program,
        budget: Budget,
        checkpoint: Checkpoint | None,
        schedule: BarrierSchedule,
        resume: bool,
    ) -> tuple[Solution, bool]:
        """Follow the central path from the start. Also tells whether that broke down with budget to spare."""
        messenger, local = program.messenger, LocalAgents(program.parts, program.messenger)
        threads = self.threads or (messenger.host.threads() if local.matrix_entries > THREADED_ENTRIES else 1)
        with Workers(threads) as local.workers:
            path = CentralPath(local, messenger, self.tolerance, schedule)
            if checkpoint is not None and resume:
                checkpoint.restore(path)
            try:
                with np.errstate(all="ignore"):
                    self._iterate(path, program, budget, checkpoint)
                stuck, idle = (messenger.host.anywhere(flag) for flag in (_stuck(path), _idle(path)))
                reason = Stop.ROUNDING if stuck else Stop.STALL if idle else None
            except messenger.host.recoverable(np.linalg.LinAlgError):
                reason = Stop.ROUNDING
        solution = _conclude(path, program, budget, reason or budget.reason)
        broke = reason is not None and solution.status != "infeasible"
        return solution, broke and not messenger.host.anywhere(budget.spent)

    def _iterate(
        self, path: CentralPath, program: Program, budget: Budget, checkpoint: Checkpoint | None
    ) -> None:
        host, saved, stop = program.messenger.host, -math.inf, False
        while not stop:
            for _ in range(min(ROUNDS_PER_POLL, self.max_rounds - budget.rounds)):
                path.advance()
                budget.rounds += 1
            due = budget.seconds - saved >= self.checkpoint_seconds
            cost, (spent, interrupted, due) = path.review(budget.spent, budget.interrupted, due)
            stop = host.anywhere(
                spent or bool(path.diverged.any()) or _stuck(path) or _idle(path)
            ) or not host.anywhere(not path.done.all())
            if checkpoint is not None and (due or stop):
                checkpoint.save(path)
                saved = budget.seconds
            budget.record(cost, path.poll.overall(path.best))
        if host.anywhere(interrupted):
            budget.interrupt()


def _stuck(path: CentralPath) -> bool:
    return bool(path.stuck.max() >= STUCK_POLLS)


def _idle(path: CentralPath) -> bool:
    return bool(path.idle.max() >= IDLE_POLLS)


def _conclude(path: CentralPath, program: Program, budget: Budget, reason: Stop) -> Solution:
    host, history = program.messenger.host, budget.history
    if host.anywhere(bool(path.diverged.any())):
        order = np.argsort(-path.slack_cost * path.diverged)
        pressed = [path.local.names[k] for k in order if path.slack_cost[k] > 0.2 * path.slack_cost[order[0]]]
        message = f"The subsystems that are hardest to certify are: {listing(pressed)}." if pressed else ""
        return Solution("infeasible", None, sentences(DIVERGED, message), history, suspects=tuple(pressed))
    if host.anywhere(not np.isfinite(path.best).all()):
        return budget.cut_short(reason, found=False)
    values = path.local.values(path.best_x, path.best_w)
    return (
        budget.cut_short(reason, True, values)
        if host.anywhere(not path.done.all())
        else budget.solved(values)
    )
