"""The one road to a guarantee: the check of a certificate, and then that of the model class."""

import math
from typing import Any, NamedTuple

import attrs
import numpy as np

from h2synth.certificates.check import check_certificate
from h2synth.certificates.kinds import CentralizedCertificate, SampledCertificate
from h2synth.controllers.controller import Controller
from h2synth.controllers.gains import as_gains
from h2synth.controllers.links import require_late_enough
from h2synth.controllers.systems import is_system
from h2synth.controllers.truncation import orders_of
from h2synth.core.deadline import TimeUp
from h2synth.core.errors import CertificateError, InputError, UnboundedUncertaintyError, sentences
from h2synth.design.given import as_controller, closed_with, find_certificate
from h2synth.design.proposal import Proposal
from h2synth.design.results.result import Result
from h2synth.design.retries import rejected
from h2synth.identification.armax_model import ARMAXModel
from h2synth.identification.equations.models import TunedModel
from h2synth.identification.fitting import Fit, Fitting
from h2synth.identification.reference import reference_model
from h2synth.identification.restoring import WorkingModel
from h2synth.model.forgetting import forgetting
from h2synth.model.specifications import PLAIN, Specifications
from h2synth.solvers.interface import Stop
from h2synth.validation.model_check import ModelCheck, check_model, model_warning
from h2synth.validation.on_draws import HIDDEN_POLES, draw_check

# Errors that mean "no controller", which is a result and not a fault of the input.
FAILURES = (UnboundedUncertaintyError, CertificateError, np.linalg.LinAlgError)
OUT_OF_TIME = "Stopped by the time limit, before any controller was found and checked."
WHO_REDUCES = (
    "Only auto and structured reduce the order, for outputs with no stated lags and in one process. Raise "
    "max_order, or use pid."
)
NO_PROOF = (
    "No proof was found for the whole confidence set of a class that the data do not refute. The controller "
    "passes the test on new draws, so without asking for a proof you get a sampled guarantee."
)


class Outcome(NamedTuple):
    """A result, with the ordinary network that its gains are about, and its model."""

    result: Result
    fit: Fit
    model: WorkingModel


def certify(proposal: Proposal, model: WorkingModel, wanted: Specifications, attempt: int = 1) -> Outcome:
    """Check a proposal. Nothing else makes a result certified.

    It is the ``attempt``-th controller of its design to be tested on new draws.
    """
    is_only_offered = is_system(proposal.gains)
    try:
        if is_only_offered or isinstance(proposal.gains, Controller):
            proposal, model = _with_certificate(proposal, model, wanted)
        fit = proposal.fit or (model.fit if isinstance(model, ARMAXModel) else Fit(model.network))
        result = _proven(proposal, fit, model, wanted)
    except model.network.host.recoverable(*FAILURES) as error:
        return certify(failure(error), model, wanted)
    result = proven = attrs.evolve(result, claim=proposal.claim, policy=proposal.policy)
    if result.certified:
        result = _with_model_check(result, fit, model, attempt)
    elif not isinstance(model, ARMAXModel) and proposal.gains is None:
        result = attrs.evolve(result, model_check=ModelCheck("failed", result.message))
    if model.fitting and model.network.anywhere((result.hinf_bound or 0.0) > (wanted.hinf or math.inf)):
        message = "The loop exceeds the H-infinity level on plants that the log allows."
        result = withdrawn(result, Stop.MODEL_CHECK, message)
    if result.certified and (message := _beyond_order(result, model)):
        result = withdrawn(result, Stop.NO_CANDIDATE, message)
    if result.certified and result.guarantee != {"kind": "proof"}:
        if model.origin.guarantee == "proof":
            result = withdrawn(result, Stop.MODEL_CHECK, NO_PROOF)
        elif wanted.decay and result.sampling and not isinstance(model, TunedModel):
            result = withdrawn(result, Stop.MODEL_CHECK, f"The log refutes the stated lags. {HIDDEN_POLES}")
    if is_only_offered and proven.certified and not result.certified:
        # The certificate was not the method's, so its controller stays on offer, to be scored.
        result = still_offered(result, proven)
    return Outcome(result, fit, model)


def _beyond_order(result: Result, model: WorkingModel) -> str:
    most = {s.name: s.max_order for s in model.origin if s.max_order is not None}
    orders = orders_of(result.feedback) if most else {}
    beyond = [f"{name!r} has {orders[name]}" for name in most if orders.get(name, 0) > most[name]]
    if not model.network.anywhere(bool(beyond)):
        return ""
    return sentences(
        f"The controller has more states than max_order allows: {', '.join(beyond[:3])}.", WHO_REDUCES
    )


def failure(error: BaseException) -> Proposal:
    """Turn one of the FAILURES, or the end of the time limit, into a proposal with no gains."""
    if isinstance(error, UnboundedUncertaintyError):
        return Proposal.none(str(error), status="infeasible")
    return Proposal.none(OUT_OF_TIME, Stop.TIME_LIMIT) if isinstance(error, TimeUp) else rejected(error)


def withdrawn(result: Result, reason: Stop, message: str) -> Result:
    nothing: dict[str, Any] = dict.fromkeys(["h2_bound", "gains", "certificate", "sampling"]) | {
        "pid": (),
        "models": (),
    }
    return attrs.evolve(
        result, status="not_converged", message=message, stopped_by=reason, converged=False, **nothing
    )


def still_offered(result: Result, before: Result) -> Result:
    """Give a withdrawn result its gains back, with no guarantee."""
    return attrs.evolve(result, status="no_guarantee", uncertified_gains=before.gains, models=before.models)


def _with_certificate(
    proposal: Proposal, model: WorkingModel, wanted: Specifications
) -> tuple[Proposal, WorkingModel]:
    """Turn a proposed system into gains. For outputs, its certificate is for the richest model."""
    model.network.host.require_all("Certifying a python-control system")
    if proposal.certificate is not None:
        raise InputError(
            "A Proposal with a python-control system takes no certificate: the design finds one."
        )
    controller, basis = as_controller(proposal.gains, model), model
    if isinstance(model, ARMAXModel) and model.fitting:
        basis = reference_model(model.fitting, central=True) or model
    if (found := find_certificate(controller, basis, wanted)).certificate is not None:
        return attrs.evolve(proposal, gains=found.gains, certificate=found.certificate, fit=found.fit), basis
    message = sentences(proposal.solution.message, "No certificate was found.", found.solution.message)
    return attrs.evolve(
        proposal.with_solution(message=message), gains=controller.gains, fit=closed_with(controller, model)
    ), model


def _proven(proposal: Proposal, fit: Fit, model: WorkingModel, wanted: Specifications) -> Result:
    network, solution, certificate, bound = fit.network, proposal.solution, proposal.certificate, 0.0
    result = Result(
        status="solver_failed" if solution.status == "solved" else solution.status,
        method="",
        **{field: getattr(solution, field) for field in ("message", "history", "interrupted", "stopped_by")},
        **{field: getattr(network, field) for field in ("states", "inputs", "dt")},
        ran=proposal.method,
        solver=proposal.solver,
        changed=proposal.changed,
        dynamics=fit.dynamics,
        structures=fit.structures,
        forgotten=model.fitting.forgotten if model.fitting else "nothing",
    )
    if proposal.gains is None:
        too_much = (solution.status == "infeasible" or solution.doubts_feasibility) and wanted != PLAIN
        return attrs.evolve(
            result, message=sentences("The specifications may ask for too much." * too_much, result.message)
        )
    gains, table = as_gains(network, proposal.gains), tuple(loop.row for loop in proposal.pid)
    result = attrs.evolve(
        result, converged=solution.status == "solved", pid=table, models=(model,) * bool(result.lags)
    )
    offered = attrs.evolve(result, status="no_guarantee", uncertified_gains=gains)
    if network.host.holds_all:
        require_late_enough(offered.feedback, model.network)
    if certificate is None:
        return offered
    if not isinstance(certificate, SampledCertificate):
        bound = check_certificate(network, gains, certificate)
    elif isinstance(model, ARMAXModel):
        raise CertificateError("its model has no draws for a sampled guarantee")
    proven = certificate.specifications
    level = wanted.hinf is None or (proven.hinf or math.inf) <= wanted.hinf
    if wanted != PLAIN and not (level and attrs.evolve(proven, hinf=wanted.hinf) == wanted):
        raise CertificateError("it does not prove the specifications")
    caveats = [s.consistent_plants.caveat for s in forgetting(network, certificate.forgets)]
    if caveats := list(filter(None, caveats)):
        others = "The same holds for other subsystems." if len(caveats) > 1 else ""
        result = attrs.evolve(result, message=sentences(result.message, f"Warning: {caveats[0]}", others))
    return attrs.evolve(result, status="certified", h2_bound=bound, gains=gains, certificate=certificate)


def _with_model_check(result: Result, fit: Fit, model: WorkingModel, attempt: int) -> Result:
    """Attach the check, raise a bound that the draws exceed, and withdraw a result that fails."""
    assert result.gains is not None and result.h2_bound is not None and result.certificate is not None
    network, certificate, gains, bound = model.network, result.certificate, result.gains, result.h2_bound
    drawn: Any = model
    if isinstance(model, ARMAXModel):
        central = isinstance(certificate, CentralizedCertificate)
        drawn = model.fitting and reference_model(model.fitting, central)
    check = None
    if drawn:
        claims = result.specifications
        check, sampling, norm, peak = draw_check(drawn, True).check(fit, result.feedback, claims, attempt)
        if sampling:
            # Each process states its share of a bound. One for an H-infinity level holds for any larger one.
            firsts = np.arange(len(drawn.parts)) == 0
            proven, parts = drawn.total(np.column_stack([bound**2 * firsts, np.ones(len(firsts))]))
            share = math.sqrt(len(firsts) / parts)
            claims = attrs.evolve(claims, hinf=claims.hinf and max(claims.hinf, peak))
            result = attrs.evolve(
                result,
                h2_bound=bound * max(norm / math.sqrt(proven), 1) if proven else norm * share,
                sampling=attrs.evolve(sampling, h2_bound=sampling.h2_bound * share),
                certificate=attrs.evolve(certificate, specifications=claims),
                models=tuple(dict.fromkeys((model, drawn.reference))),
            )
    elif model.fitting:
        check = check_model(model.fitting, fit, gains, bound)
    elif network.anywhere(any(s.data is not None for s in network)):
        try:
            fitting = Fitting(network, certificate.forgets, network.listener)
            check = check_model(fitting, fit if fit.dynamics else None, gains, bound)
        except TimeUp:
            message = "The time limit left no time for this check. Run `h2synth verify` to have it made."
            check = ModelCheck("untested", message)
    if network.sectors and result.sampling:
        # The draws are linear, so only the proof speaks for the plant. Its bound holds over any horizon too.
        linear: dict[str, Any] = {"h2_bound": result.h2_bound, "signals": {}, "over_no_control": None}
        result = attrs.evolve(result, sampling=attrs.evolve(result.sampling, **linear))
    result = attrs.evolve(result, model_check=check)
    if check is None or check.status in ("passed", "untested"):
        return result
    if check.status == "failed" and network.anywhere(network.confidence is not None):
        return withdrawn(
            result, Stop.MODEL_CHECK, f"The controller fails the check of the model class. {check.message}"
        )
    return attrs.evolve(result, message=sentences(result.message, model_warning(check)))
