"""The PID loops that a plant runs today, beside a new design."""

import math
import os
from typing import Any, NamedTuple

from h2synth.controllers.closed_loop import OpenLoop, close_loop
from h2synth.controllers.controller import Controller
from h2synth.controllers.gains import Gains
from h2synth.controllers.pid import as_loops, untracked
from h2synth.core.errors import listing, require_type, sentences
from h2synth.core.text import round_up
from h2synth.core.threads import single_threaded_blas
from h2synth.data.pid_table import load_pid_table
from h2synth.design.given import as_controller, closed_with
from h2synth.design.methods.analysis import certify
from h2synth.design.results.result import Result
from h2synth.design.results.verification import restored
from h2synth.design.selection import ARMAXEstimator
from h2synth.identification.fitting import fitting_of
from h2synth.identification.multiscale.models import MultiscaleModel
from h2synth.identification.reference import reference_model
from h2synth.model.network import Network, require_network
from h2synth.model.specifications import PLAIN
from h2synth.validation.on_draws import draw_check

# A change is worth making if it takes this share off the H2 norm.
WORTH = 0.03


class Baseline(NamedTuple):
    """The expected H2 norms of the loops and of the new controller on the same plants, and their bound."""

    norm: float
    new_norm: float | None = None
    bound: float | None = None
    remark: str = ""

    def __str__(self) -> str:
        expected = "" if self.norm == math.inf else f"H2 norm expected {self.norm:.4g}, "
        proof = "not certified" if self.bound is None else f"bound {round_up(self.bound, 4)}"
        return sentences(f"Baseline: {expected}{proof}.", self.remark, self._verdict)

    @property
    def _verdict(self) -> str:
        if self.new_norm is None:
            return ""
        if self.norm == math.inf:
            return "The new controller is certified, so a change gains that."
        saved = 1 - self.new_norm / (self.norm or math.inf)
        change = (
            f"The new controller's expected norm is {abs(saved):.1%} {'lower' if saved > 0 else 'higher'}"
        )
        if saved >= WORTH:
            return f"{change}, so the change is worth making."
        return f"{change}, so " + (
            "keep the baseline." if self.bound else "all that a change gains is a certificate."
        )


def compare_with_baseline(result: Result, network: Network, table: Any) -> Baseline:
    """Score a design and the PID loops of a table, as :func:`analyze` takes it, on the same plants."""
    require_type(result, Result, "result")
    require_network(network)
    loops, new = (
        as_loops(load_pid_table(table) if isinstance(table, str | os.PathLike) else table, network),
        None,
    )
    model: Any
    with single_threaded_blas():
        if result.gains:
            _, fit, model, reference = restored(result, network)
            new = _norm(result.feedback, reference) if reference else _central_norm(fit.network, result.gains)
        else:
            model = reference = reference_model(fitting_of(network), central=True)
        if lacking := untracked(loops, network):
            return Baseline(
                math.inf, new, None, f"It does not integrate {listing(lacking)}, so an offset remains."
            )
        model = reference or model or ARMAXEstimator().fit(network)
        controller, remark = as_controller(loops, model), "It is unstable on the plant that fits best."
        if reference:
            norm, trial = _norm(controller, reference), draw_check(reference).trial(controller, PLAIN)
            remark = f"It is unstable on {trial.unstable} of {trial.draws} drawn plants."
        else:
            norm = _central_norm(closed_with(controller, model).network, controller.gains)
    if norm == math.inf:
        return Baseline(norm, new, None, remark)
    return Baseline(norm, new, certify(network, [loop._asdict() for loop in loops], model=reference).h2_bound)


def _norm(controller: Controller, model: MultiscaleModel) -> float:
    return math.sqrt(draw_check(model).trial(controller, PLAIN).typical)


def _central_norm(network: Network, gains: Gains) -> float:
    return float(close_loop(OpenLoop.of(network), Controller.static(network, gains)).h2_norm())
