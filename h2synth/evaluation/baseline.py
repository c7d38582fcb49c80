"""The PID loops that a plant runs today, beside a new design."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from h2synth.controllers.closed_loop import OpenLoop, close_loop
from h2synth.controllers.controller import Controller
from h2synth.controllers.gains import Gains
from h2synth.controllers.pid import Loop, pid_law, untracked
from h2synth.core.errors import listing, sentences
from h2synth.core.text import round_up
from h2synth.core.threads import single_threaded_blas
from h2synth.design.methods.analysis import analyze
from h2synth.design.results.result import Result
from h2synth.design.results.verification import refit
from h2synth.design.selection import best_fit
from h2synth.identification.fitting import Fitting
from h2synth.identification.multiscale.network import with_dynamics
from h2synth.model.network import Network
from h2synth.model.specifications import PLAIN
from h2synth.validation.on_draws import draw_check, is_central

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


def compare_with_baseline(result: Result, network: Network, loops: Sequence[Loop]) -> Baseline:
    with single_threaded_blas():
        fitting, fit = refit(result, network) if result.certified else (Fitting(network, "equations"), None)
        check = draw_check(fitting, fit is None or is_central(result.certificate, fit))
        new = None
        if result.gains and check:
            new = math.sqrt(check.trial(result.feedback, PLAIN).typical)
        elif result.gains:
            new = _central_norm(fit.network if fit else network, result.gains)
        if lacking := untracked(loops, network):
            return Baseline(
                math.inf, new, None, f"It does not integrate {listing(lacking)}, so an offset remains."
            )
        gains, dynamics = pid_law(loops, network)
        if check:
            trial = check.trial(Controller.of(gains, check.models.memories, dynamics), PLAIN)
            norm, remark = (
                math.sqrt(trial.typical),
                f"It is unstable on {trial.unstable} of {trial.draws} drawn plants.",
            )
        else:
            # The plant alone is wanted, without the new controller's own states.
            plant = fitting.refit(result.structures).network if fit and fit.structures else best_fit(network)
            norm = _central_norm(with_dynamics(plant, dynamics), gains)
            remark = "It is unstable on the plant that fits best."
    if norm == math.inf:
        return Baseline(norm, new, None, remark)
    return Baseline(
        norm, new, analyze(network, [loop._asdict() for loop in loops], bad_plant=False).result.h2_bound
    )


def _central_norm(network: Network, gains: Gains) -> float:
    return float(close_loop(OpenLoop.of(network), Controller.static(network, gains)).h2_norm())
