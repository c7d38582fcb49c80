"""What follows a certificate: the check of the model class, the operating point and the set points."""

from typing import Any

import attrs

from h2synth.certificates.kinds import CentralizedCertificate
from h2synth.controllers.feedforward import shaped_feedforward
from h2synth.controllers.gains import Gain
from h2synth.design.results.result import Result
from h2synth.identification.fitting import Fit, Fitting
from h2synth.identification.operating_point import Balance, fitted_levels, operating_points, stated_levels
from h2synth.model.options import FIT
from h2synth.solvers.interface import Stop
from h2synth.validation.model_check import check_model, does_harm, model_warning, share_left
from h2synth.validation.on_draws import draw_check, is_central

HARMFUL = (
    "Warning: on a richer model this controller costs more than no control, since it guards against all that "
    "the log leaves open. Try the method auto."
)


NO_BETTER = (
    "The best controller that can be certified is expected to do no better than no control: its H2 norm is "
    "{:.4g}, against {:.4g}."
)


def with_model_check(result: Result, fitting: Fitting, fit: Fit | None) -> Result:
    """Attach the check, raise a bound that the draws exceed, and withdraw a result that fails."""
    assert result.gains is not None and result.h2_bound is not None and result.certificate is not None
    gains, bound = result.gains, result.h2_bound
    if fit is not None and (draws := draw_check(fitting, is_central(result.certificate, fit))):
        checked = draws.check(fit, result.feedback, bound, result.specifications)
        # A certificate for one H-infinity level holds for any larger one.
        claims = attrs.evolve(result.specifications, hinf=checked.hinf_bound)
        certificate = attrs.evolve(result.certificate, specifications=claims)
        result = attrs.evolve(
            result, h2_bound=checked.h2_bound, certificate=certificate, model_check=checked.check
        )
    else:
        result = attrs.evolve(result, model_check=check_model(fitting, fit, gains, bound))
    check = result.model_check
    if check is None or check.status in ("passed", "untested"):
        return result
    if check.status == "failed" and fitting.network.anywhere(result.confidence is not None):
        return withdrawn(
            result, Stop.MODEL_CHECK, f"The controller fails the check of the model class. {check.message}"
        )
    return attrs.evolve(result, message=f"{result.message} {model_warning(check)}".strip())


def withdrawn(result: Result, reason: Stop, message: str) -> Result:
    nothing: dict[str, Any] = dict.fromkeys(["h2_bound", "gains", "certificate"]) | {"pid": ()}
    return attrs.evolve(
        result, status="not_converged", message=message, stopped_by=reason, converged=False, **nothing
    )


def completed(result: Result, fitting: Fitting, fit: Fit, serves_plant: bool) -> Result:
    """Add what a controller with gains needs in closed-loop operation. See ``Traits.serves_plant``."""
    check, network = result.model_check, fitting.network
    if serves_plant and check and share_left(check) > 1:
        return withdrawn(result, Stop.NO_GAIN, NO_BETTER.format(check.h2_norm, check.uncontrolled_h2_norm))
    if does_harm(check):
        result = attrs.evolve(result, message=f"{result.message} {HARMFUL}".strip())
    if not fitting.network.anywhere(any(s.operating_point == FIT for s in network)):
        levels = stated_levels(network)
    elif not fit.estimates and (draws := draw_check(fitting, is_central(result.certificate, fit))):
        levels = fitted_levels(draws.models)
    else:
        levels = operating_points(
            fitting, {s.name: Balance.of(fit.estimates[s.name], len(s.signal_names)) for s in network}
        )
    feedforward: dict[str, Gain] = {}
    if serves_plant and result.gains:
        memories = {name: structure.memory for name, structure in fit.structures.items()}
        central = isinstance(result.certificate, CentralizedCertificate)
        for region in [fit.network.subsystems] if central else [(s,) for s in fit.network]:
            feedforward |= shaped_feedforward(region, result.gains, memories)
    return attrs.evolve(result, levels=levels, feedforward=feedforward)
