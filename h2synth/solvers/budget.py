"""When an iterative solver must stop, and the record of its rounds."""

import math
import time

import attrs

from h2synth._arrays import as_count, as_number
from h2synth._deadline import seconds_left
from h2synth._interrupts import Interrupt, deferred_interrupt
from h2synth.errors import InputError
from h2synth.solvers.interface import ROUND_LIMIT, TIME_LIMIT, Progress, Round, Solver


@attrs.frozen(kw_only=True, eq=False)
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
    def reason(self) -> str:
        """Why the budget is spent, as the start of a sentence."""
        if self.interrupted:
            return "Interrupted"
        return f"Stopped by the {ROUND_LIMIT if self.rounds >= self.solver.max_rounds else TIME_LIMIT}"

    def record(self, estimate: float, best: float) -> None:
        """Note the current and the best squared bound."""
        bound = math.sqrt(max(best, 0.0)) if math.isfinite(best) else None
        estimate = math.sqrt(min(max(estimate, 0.0), 1e200)) if estimate == estimate else 1e100
        self.history.append(Round(self.rounds, self.seconds, estimate, bound, self.stage))
        if self.solver.progress is not None:
            try:
                self.solver.progress(self.history[-1])
            except KeyboardInterrupt:
                self.interrupt()
