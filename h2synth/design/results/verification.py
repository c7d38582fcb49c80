"""Checking a stored result against its problem again: its digests, its certificate and its model class."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import attrs
import numpy as np

from h2synth.certificates.check import check_certificate
from h2synth.certificates.kinds import (
    CentralizedCertificate,
    Certificate,
    DistributedCertificate,
    LocalizedCertificate,
    Proof,
    SampledCertificate,
)
from h2synth.certificates.sectors import require_sectors_covered
from h2synth.compat.neglected_noise import neglected_noise, refit
from h2synth.controllers.controller import Dynamics
from h2synth.controllers.gains import Gains, as_gains, dense_gain
from h2synth.controllers.links import require_late_enough
from h2synth.controllers.pid import as_loops, pid_law
from h2synth.core.errors import (
    BeyondExactCheckError,
    CertificateError,
    InputError,
    UnboundedUncertaintyError,
    listing,
)
from h2synth.core.immutable import remembered
from h2synth.core.threads import single_threaded_blas
from h2synth.design.results.assumptions import taken_on_trust
from h2synth.identification.armax.structures import Structure
from h2synth.identification.armax_model import ARMAXModel
from h2synth.identification.fitting import Fit, Fitting
from h2synth.identification.multiscale.models import MOST_STORED, MultiscaleModel
from h2synth.identification.multiscale.network import closed_fit, nominal_fit, with_dynamics
from h2synth.identification.multiscale.sets import NominalStructure
from h2synth.identification.projected import ProjectedModel
from h2synth.identification.reference import reference_model
from h2synth.identification.restoring import WorkingModel, require_whole_problem, restored_model
from h2synth.identification.routine.model import CoupledGuide
from h2synth.lmi.scaling import in_log_units, in_user_units
from h2synth.model.fingerprint import digest, fingerprint
from h2synth.model.network import Network, require_network
from h2synth.model.options import FIT
from h2synth.model.specifications import sharing_refusal_reason
from h2synth.model.uncertain.central import separate_model
from h2synth.solvers.riccati.game import solve_game
from h2synth.solvers.riccati.solver import RiccatiSolver, search
from h2synth.validation.model_check import LEEWAY, ModelCheck, check_model
from h2synth.validation.on_draws import DrawCheck, decay_refusal_reason, draw_check, hidden_hazard
from h2synth.validation.sampling import ROUNDING

if TYPE_CHECKING:
    from h2synth.design.results.result import Result

# A localized certificate is first turned into a Lyapunov matrix, which is dense.
MOST_EXACT_STATES, MARGIN = 500, 1e-6
# Another machine may round the same bound differently in its last digits.
BOUND_ROUNDING = 1e-12
# And this much more so where the size of the noise is itself computed from the data.
FIT_ROUNDING = 1e6
# Gains that are rounded to single precision stay within this share.
SINGLE_ROUNDING = 1e-7
NOTHING_EXACT = "A sampled guarantee has no proof for the exact check to take."
OTHER_SIGNALS = "the result is for other subsystems or signals (or is one rank's share)"


class Restored(NamedTuple):
    """What a result is about: the ordinary network of its gains, its model, and that of its draws."""

    fitting: Fitting
    fit: Fit
    model: WorkingModel
    reference: MultiscaleModel | None


def verified(
    result: "Result",
    network: Network,
    exact: bool = False,
    always_check_model: bool = True,
    reuses: bool = False,
) -> tuple[float, "Result"]:
    """Return the bound, and the result with the grounds that it has today."""
    require_network(network)
    network = _prepared(result, network)
    bound, (fitting, fit, model, reference) = proven_bound(
        result, network, exact and has_proof(result), reuses
    )
    assert result.gains is not None and result.h2_bound is not None
    with single_threaded_blas():
        warning = neglected_noise(
            fitting, result.structures, result.gains, result.h2_bound, result.specifications
        )
        if result.confidence is None and not always_check_model:
            return bound, result
        if reference:
            drawn = reference if isinstance(model, ARMAXModel) else model
            check: Any = _on_draws(result, fit, drawn)
            bound = max(bound, result.h2_bound)
        else:
            check = check_model(fitting, fit if fit.structures or fit.dynamics else None, result.gains, bound)
    if result.confidence is not None and check is not None and check.status == "failed":
        raise CertificateError(f"it fails the check of the model class. {check.message.rstrip('.')}")
    if warning and check is not None and check.status != "failed":
        check = attrs.evolve(check, status="doubtful", message=warning, simpler=True)
    return bound, attrs.evolve(result, model_check=check, taken_on_trust=taken_on_trust(network))


def has_proof(result: "Result") -> bool:
    return not isinstance(result.certificate, SampledCertificate)


def _on_draws(result: "Result", fit: Fit, model: MultiscaleModel) -> ModelCheck:
    """If these are not the draws that the result has stored, it fails only if it is likely to be false."""
    stated, claims, bound = result.sampling, result.specifications, result.h2_bound or 0.0
    is_live = any(model is one for one in result.models)
    draws = draw_check(model, bool(stated)) if is_live else DrawCheck(model, new=bool(stated), margins=False)
    check, found, norm, peak = draws.check(fit, result.feedback, claims, stated.attempt if stated else 1)
    held = norm <= bound * (1 + ROUNDING) and peak <= (claims.hinf or 0.0) * (1 + ROUNDING)
    if found and not (held and (stated is None or stated.covers(found))):
        message = f"The loop exceeds a stated bound on plants drawn from {model.description}."
        check = attrs.evolve(check, status="failed", message=message)
    elif found and (reason := decay_refusal_reason(model, claims)):
        check = attrs.evolve(check, status="failed", message=reason)
    if is_live or (model.record and model.count <= MOST_STORED) or model.refusal_reason:
        return check
    if check.status != "failed":
        # A release that stored no model did not look for these.
        hazard = hidden_hazard(model, result.feedback)
        return attrs.evolve(check, status="doubtful", message=f"The loop {hazard}.") if hazard else check
    trial = draws.trial(result.feedback, claims)
    if trial.stable.mean() < 0.5 or trial.typical > LEEWAY * bound**2:
        return check
    return attrs.evolve(check, status="doubtful", message=f"{check.message} Design again.", simpler=True)


def proven_bound(
    result: "Result", network: Network, exact: bool, reuses: bool = False
) -> tuple[float, Restored]:
    """Return the bound that the certificate proves, and what it is about."""
    require_network(network)
    if exact and not has_proof(result):
        raise BeyondExactCheckError(NOTHING_EXACT)
    prove = exact_check() if exact else check_certificate
    if result.gains is None or result.certificate is None or result.h2_bound is None:
        raise CertificateError(f"the result has no certificate (its status is {result.status})")
    require_own_problem(result, network := _prepared(result, network))
    if result.confidence != network.confidence:
        raise CertificateError("the result states another confidence than the problem")
    if isinstance(result.certificate, DistributedCertificate) and (
        refusal_reason := sharing_refusal_reason(result.specifications, network)
    ):
        raise CertificateError(refusal_reason)
    try:
        fit = (basis := restored(result, network, reuses)).fit
        require_whole_problem(basis.model)
        if result.states != fit.network.states:
            raise CertificateError(OTHER_SIGNALS)
        require_late_enough(result.feedback, network)
        if result.pid:
            _require_same_loops(result, network)
        gains = as_gains(network, result.gains)
        require_sectors_covered(network, result.certificate)
        if isinstance(result.certificate, SampledCertificate):
            if not (result.sampling and basis.reference):
                raise CertificateError("it has neither a proof nor a test on draws")
            bound = 0.0
        else:
            bound = prove(fit.network, gains, result.certificate)
    except BeyondExactCheckError:
        raise
    except (InputError, UnboundedUncertaintyError) as error:
        raise CertificateError(str(error)) from None
    if not bound <= result.h2_bound * (1 + BOUND_ROUNDING * (1 if fit.network is network else FIT_ROUNDING)):
        raise CertificateError(
            f"the certificate proves only {bound:.9g}, not the stated {result.h2_bound:.9g}"
        )
    return bound, basis


def _prepared(result: "Result", network: Network) -> Network:
    try:
        return result.preparation.of(network)
    except InputError as error:
        raise CertificateError(str(error).rstrip(".")) from None


def require_own_problem(result: "Result", network: Network) -> None:
    network = _prepared(result, network)
    if set(result.offered_gains) != set(network.by_name) or result.inputs != network.inputs:
        raise CertificateError(OTHER_SIGNALS)
    current = fingerprints(network, result)
    for part, what in enumerate(["data, model or bounds", "gains"]):
        changed = [name for name, pair in result.fingerprints.items() if current[name][part] != pair[part]]
        if changed:
            raise CertificateError(f"the {what} of {listing(changed)} have changed since the design")


def live_model(result: "Result", network: Network) -> MultiscaleModel | None:
    """Return the model of a design that this process has made from this very network, with its trials."""
    live = result.models[-1] if result.sampling and result.models else None
    return (
        live if isinstance(live, MultiscaleModel) and live.origin.subsystems == network.subsystems else None
    )


def restored(result: "Result", network: Network, reuses: bool = False) -> Restored:
    """Check the result's model against the log, unless it ``reuses`` a live one.

    A result that has stored no model gets today's.
    """
    network = _prepared(result, network)
    return _restored(network, result, live_model(result, network) if reuses else None)


@remembered
def _restored(network: Network, result: "Result", live: MultiscaleModel | None) -> Restored:
    structures, dynamics, records = (
        result.structures,
        result.dynamics,
        [one.stored() for one in result.models],
    )
    if (structures or network.needs_fitting) and set(structures) != set(network.by_name):
        raise CertificateError(OTHER_SIGNALS)
    if not all(record.is_intact for record in records):
        raise CertificateError("its stored model has changed since the design")
    forgotten = result.forgotten if structures or not result.certificate else result.certificate.forgets
    with single_threaded_blas():
        fitting, kinds = Fitting(network, forgotten), {type(one) for one in structures.values()}
        if records and records[-1].kind not in (ARMAXModel.kind, ProjectedModel.kind):
            reference: Any = live or restored_model(fitting, records[-1])
        else:
            central = isinstance(result.certificate, CentralizedCertificate | None)
            reference = reference_model(
                fitting, all(getattr(one, "joint", central) for one in structures.values())
            )
        if reference and result.sampling:
            reference.horizon = result.sampling.steps
        if kinds <= {Structure}:
            fit = refit(fitting, structures) if structures else Fit(network)
            model: Any = ARMAXModel(network, fit, fitting if structures else None)
            closed = with_dynamics(fit.network, dynamics) if dynamics else fit.network
            return Restored(fitting, attrs.evolve(fit, network=closed, dynamics=dynamics), model, reference)
        if len(kinds) > 1 or not reference:
            raise CertificateError(
                "its model is for outputs with a confidence set, and this problem's is not"
            )
        model = reference
        if records and records[0].kind == ProjectedModel.kind:
            model = ProjectedModel(records[0], reference, records[0])
        elif len(records) > 1 and records[0].kind == CoupledGuide.kind:
            model = CoupledGuide.beside(reference, records[0])
        if kinds != {NominalStructure}:
            return Restored(
                fitting,
                closed_fit(reference, structures, dynamics, reference.uncertainty_sets(structures)),
                reference,
                reference,
            )
        if {name: one.memory for name, one in structures.items()} != model.memories or isinstance(
            result.certificate, Proof
        ):
            raise CertificateError(OTHER_SIGNALS)
        return Restored(fitting, nominal_fit(model, dynamics), model, reference)


def _require_same_loops(result: "Result", network: Network) -> None:
    """The table is what a plant installs, so it must be the controller that the certificate is about."""
    gains, dynamics = pid_law(as_loops(result.pid, network), network)
    for name, gain in gains.items():
        own = result.offered_gains[name]
        stated, kept = (one.get(name, Dynamics((), (), [])) for one in (dynamics, result.dynamics))
        same = (gain.states, stated.states, stated.columns) == (own.states, kept.states, kept.columns)
        pairs = (gain.K, own.K), (stated.rows, kept.rows)
        if not (same and all(np.allclose(one, other, rtol=SINGLE_ROUNDING, atol=0) for one, other in pairs)):
            raise CertificateError("its table of PID gains is not the controller that is certified")


def exact_check() -> Callable[[Network, Gains, Certificate], float]:
    try:
        from h2synth.certificates.exact.check import exact_bound
    except ImportError:
        raise BeyondExactCheckError(
            "The exact check needs python-flint: pip install 'h2synth[exact]'."
        ) from None

    def check(network: Network, gains: Gains, certificate: Certificate) -> float:
        if isinstance(certificate, LocalizedCertificate):
            check_certificate(network, gains, certificate)
            certificate = _lyapunov_certificate(network, gains)
        return exact_bound(network, gains, certificate)

    return check


def _lyapunov_certificate(network: Network, gains: Gains) -> CentralizedCertificate:
    """The small-gain condition implies that one exists. The exact check trusts nothing of this search."""
    if len(network.states) > MOST_EXACT_STATES:
        raise BeyondExactCheckError(
            f"The exact check takes a localized certificate for up to {MOST_EXACT_STATES} states, and this "
            f"one has {len(network.states):,}. Only the ordinary check applies."
        )
    scaled = in_log_units(separate_model(network), network)
    K = scaled.scaled_gain(dense_gain(network, gains))
    game = search(RiccatiSolver(tolerance=0.02), scaled.model, K, np.zeros(K.shape, bool)).game
    game = game and solve_game(scaled.model, game.weights, K, game.source, MARGIN)
    if game is None:
        raise BeyondExactCheckError(
            "No Lyapunov matrix was found for the exact check to take. Only the ordinary check applies."
        )
    return CentralizedCertificate(
        in_user_units(game.P, scaled.state_units), scaled.user_weights(list(game.weights))
    )


def fingerprints(network: Network, result: "Result") -> dict[str, tuple[str, str]]:
    """Hash what each subsystem knows, and its controller."""
    hashed = {}
    for s in _prepared(result, network):
        controller: list[Any] = [*attrs.astuple(result.offered_gains[s.name], recurse=False)]
        if s.name in result.structures:
            fitted_levels = result.levels.get(s.name) if s.operating_point == FIT else None
            # The digests of earlier versions lack the fields that they did not have.
            choices = attrs.astuple(
                result.structures[s.name],
                filter=lambda field, value: field.name not in ("covered", "places") or value,
            )
            controller += [choices, fitted_levels]
        for more in (result.dynamics, result.feedforward):
            controller += [attrs.astuple(more[s.name], recurse=False)] if s.name in more else []
        hashed[s.name] = fingerprint(s), digest(controller)
    return hashed
