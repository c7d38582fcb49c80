"""Checking a stored result against its problem again: its digests, its certificate and its model class."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from h2synth.certificates.check import check_certificate
from h2synth.certificates.kinds import (
    CentralizedCertificate,
    Certificate,
    DistributedCertificate,
    LocalizedCertificate,
)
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
from h2synth.core.threads import single_threaded_blas
from h2synth.design.results.assumptions import taken_on_trust
from h2synth.identification.armax.structures import Structure
from h2synth.identification.equations.models import covered_sets
from h2synth.identification.fitting import Fit, Fitting
from h2synth.identification.multiscale.network import closed_fit, with_dynamics
from h2synth.identification.multiscale.sets import BankStructure
from h2synth.lmi.scaling import in_log_units, in_user_units
from h2synth.model.fingerprint import digest, fingerprint
from h2synth.model.network import Network, require_network
from h2synth.model.options import FIT
from h2synth.model.specifications import sharing_obstacle
from h2synth.model.uncertain.central import separate_model
from h2synth.solvers.riccati.game import solve_game
from h2synth.solvers.riccati.solver import RiccatiSolver, search
from h2synth.validation.model_check import ModelCheck, check_model
from h2synth.validation.on_draws import draw_check, is_central
from h2synth.validation.released import false_claim, neglected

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
OTHER_SIGNALS = "the result is for other subsystems or signals (or is one rank's share)"


def verified(
    result: "Result", network: Network, exact: bool = False, always_check_model: bool = True
) -> tuple[float, "Result"]:
    """Return the bound, and the result with the grounds that it has today."""
    bound, fitting, fit = proven_bound(result, network, exact_check() if exact else check_certificate)
    assert result.gains is not None and result.h2_bound is not None
    if left_out := neglected(fitting) if _is_of_0_2(result) else "":
        with single_threaded_blas():
            false = false_claim(
                fitting, result.structures, result.gains, result.h2_bound, result.specifications
            )
        if false:
            raise CertificateError(f"version 0.2.0 left out {left_out}, and with that {false}. Design again")
    if result.confidence is None and not always_check_model:
        return bound, result
    with single_threaded_blas():
        if fit is not None and (draws := draw_check(fitting, is_central(result.certificate, fit))):
            strict = result.model_check is not None and result.model_check.draws > 0
            checked = draws.recheck(fit, result.feedback, result.h2_bound, result.specifications, strict)
            check: ModelCheck | None = checked.check
            bound = max(bound, checked.h2_bound)
        else:
            check = check_model(fitting, fit, result.gains, bound)
    if result.confidence is not None and check is not None and check.status == "failed":
        raise CertificateError(f"it fails the check of the model class. {check.message.rstrip('.')}")
    if left_out and check is not None and check.status != "failed":
        message = (
            f"Version 0.2.0 left out {left_out}, so some plants that fit may exceed the bound. Design again."
        )
        check = attrs.evolve(check, status="doubtful", message=message, simpler=True)
    return bound, attrs.evolve(result, model_check=check, taken_on_trust=taken_on_trust(network))


def proven_bound(
    result: "Result", network: Network, prove: Callable[[Network, Gains, Certificate], float]
) -> tuple[float, Fitting, Fit | None]:
    """Return the bound that the certificate proves, and what it is about."""
    require_network(network)
    if result.gains is None or result.certificate is None or result.h2_bound is None:
        raise CertificateError(f"the result has no certificate (its status is {result.status})")
    if set(result.gains) != set(network.by_name) or result.inputs != network.inputs:
        raise CertificateError(OTHER_SIGNALS)
    current = fingerprints(network, result)
    for part, what in enumerate(["data, model or bounds", "gains"]):
        changed = [name for name, pair in result.fingerprints.items() if current[name][part] != pair[part]]
        if changed:
            raise CertificateError(f"the {what} of {listing(changed)} have changed since the design")
    if result.confidence != network.confidence:
        raise CertificateError("the result states another confidence than the problem")
    if isinstance(result.certificate, DistributedCertificate) and (
        obstacle := sharing_obstacle(result.specifications, network)
    ):
        raise CertificateError(obstacle)
    try:
        fitting, fit = refit(result, network)
        if result.states != (network if fit is None else fit.network).states:
            raise CertificateError(OTHER_SIGNALS)
        require_late_enough(result.feedback, network)
        if result.pid:
            _require_same_loops(result, network)
        bound = prove(
            network if fit is None else fit.network, as_gains(network, result.gains), result.certificate
        )
    except BeyondExactCheckError:
        raise
    except (InputError, UnboundedUncertaintyError) as error:
        raise CertificateError(str(error)) from None
    if not bound <= result.h2_bound * (1 + BOUND_ROUNDING * (1 if fit is None else FIT_ROUNDING)):
        raise CertificateError(
            f"the certificate proves only {bound:.9g}, not the stated {result.h2_bound:.9g}"
        )
    return bound, fitting, fit


def refit(result: "Result", network: Network) -> tuple[Fitting, Fit | None]:
    """Return the network that the certificate is about; None if that is the stated one."""
    structures, dynamics = result.structures, result.dynamics
    if not structures and not network.needs_fitting:
        fit = Fit(with_dynamics(network, dynamics), dynamics=dynamics) if dynamics else None
        return Fitting(network, result.certificate.forgets if result.certificate else "nothing"), fit
    if set(structures) != set(network.by_name):
        raise CertificateError(OTHER_SIGNALS)
    with single_threaded_blas():
        fitting = Fitting(network, result.forgotten)
        banks = [one for one in structures.values() if isinstance(one, BankStructure)]
        if not banks:
            fit = (fitting.refit_as_released if _is_of_0_2(result) else fitting.refit)(structures)
            closed = with_dynamics(fit.network, dynamics) if dynamics else fit.network
            return fitting, attrs.evolve(fit, network=closed, dynamics=dynamics)
        check = len(banks) == len(structures) and draw_check(fitting, banks[0].joint)
        if not check:
            raise CertificateError(
                "its model is for outputs with a confidence set, and this problem's is not"
            )
        return fitting, closed_fit(check.models, structures, dynamics, covered_sets(check.models, structures))


def _require_same_loops(result: "Result", network: Network) -> None:
    """The table is what a plant installs, so it must be the controller that the certificate is about."""
    gains, dynamics = pid_law(as_loops(result.pid, network), network)
    for name, gain in gains.items():
        own, rows = result.offered_gains[name], (one.get(name) for one in (dynamics, result.dynamics))
        same = gain.states == own.states and np.allclose(gain.K, own.K, rtol=SINGLE_ROUNDING, atol=0)
        if not same or len({one and digest(attrs.astuple(one, recurse=False)) for one in rows}) > 1:
            raise CertificateError("its table of PID gains is not the controller that is certified")


def _is_of_0_2(result: "Result") -> bool:
    return any(isinstance(one, Structure) and not one.covered for one in result.structures.values())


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
    for s in network:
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
