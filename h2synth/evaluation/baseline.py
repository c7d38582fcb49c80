"""The controller that a plant runs today, beside a new design."""

import math
from typing import Any

from h2synth.controllers.closed_loop import OpenLoop, close_loop
from h2synth.controllers.controller import Controller
from h2synth.controllers.gains import Gains
from h2synth.controllers.pid import as_loops, untracked
from h2synth.core.errors import listing, require_type
from h2synth.core.threads import single_threaded_blas
from h2synth.design.given import closed_with, given_controller
from h2synth.design.methods.analysis import certify
from h2synth.design.methods.today import load_baseline
from h2synth.design.results.baseline import Baseline
from h2synth.design.results.result import Result
from h2synth.design.results.verification import restored
from h2synth.design.selection import ARMAXEstimator
from h2synth.identification.fitting import fitting_of
from h2synth.identification.reference import reference_model
from h2synth.model.network import Network, require_network
from h2synth.model.specifications import PLAIN
from h2synth.validation.on_draws import draw_check


def compare_with_baseline(result: Result, network: Network, table: Any) -> Baseline:
    """Score a design and today's controller on the same plants.

    That is a table of PID gains as :func:`analyze` takes it, an earlier Result, or the path of either.
    """
    require_type(result, Result, "result")
    require_network(network)
    given, new, network = load_baseline(table, network), None, result.preparation.of(network)
    model: Any
    with single_threaded_blas():
        if result.gains:
            _, fit, model, reference = restored(result, network)
        else:
            model = reference = reference_model(fitting_of(network), central=True)
        check, feedback = reference and draw_check(reference, True), result.feedback if result.gains else None
        if feedback:
            new = (
                math.sqrt(check.trial(feedback).typical)
                if check
                else _central_norm(fit.network, feedback.gains)
            )
        if isinstance(given, list) and (lacking := untracked(as_loops(given), network)):
            return Baseline(
                math.inf, new, None, f"It does not integrate {listing(lacking)}, so an offset remains."
            )
        model = reference or model or ARMAXEstimator().fit(network)
        old, remark, ratio = given_controller(given, model)[0], "", tuple[Any, ...]()
        if check:
            trial = check.trial(old)
            norm = math.sqrt(trial.typical) if trial.stable.mean() > 0.5 else math.inf
            remark = f"It is stable on {trial.stable.sum()} of {len(trial.costs)} drawn plants." * bool(
                trial.unstable
            )
            if feedback and result.sampling and norm < math.inf and not network.sectors:
                ratio = check.ratio(feedback, old, PLAIN, result.sampling.attempt)
        elif (norm := _central_norm(closed_with(old, model).network, old.gains)) == math.inf:
            remark = "It is unstable on the plant that fits best."
    bound = None if norm == math.inf else certify(network, old if check else given, model=reference).h2_bound
    signals = check.trial(old).typical_signals if check and norm < math.inf else None
    return Baseline(norm, new, bound, remark, *ratio)._replace(signals=signals)


def _central_norm(network: Network, gains: Gains) -> float:
    return float(close_loop(OpenLoop.of(network), Controller.static(network, gains)).h2_norm())
