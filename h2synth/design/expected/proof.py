"""A proof for a given controller, on a whole confidence set of a class that the data do not refute."""

import contextlib
import math
from collections.abc import Iterator, Mapping, Sequence

import attrs
import numpy as np

from h2synth.certificates.kinds import LONGEST_HORIZON, MOST_HOPS, LocalizedCertificate, SampledCertificate
from h2synth.certificates.localized import LEFT_OVER, UNCERTAIN, localized_costs, responses
from h2synth.controllers.controller import Controller
from h2synth.controllers.gains import Gains
from h2synth.core.errors import CertificateError, UnboundedUncertaintyError
from h2synth.design.expected.joint_proof import joint_certificate, prospect
from h2synth.design.fixed_gain import certify_gain
from h2synth.design.proposal import Proposal
from h2synth.identification.multiscale.models import FEW_OUTPUTS, MultiscaleModel
from h2synth.identification.multiscale.network import closed_fit, nominal_fit
from h2synth.identification.multiscale.sets import BankSet, BankStructure
from h2synth.model.network import Network
from h2synth.model.specifications import PLAIN, Specifications
from h2synth.validation.on_draws import draw_check

# In a network, a loop gain above this on the best bank leaves no hope for the others.
EXCESSIVE_GAIN = 1.4
# The agents look further while truncation leaves a loop gain above this.
FIRST_REACH, LARGEST_TRUNCATION = LocalizedCertificate(3, 128), 0.05
# A proof whose squared bound exceeds the expected cost so many times is of less use than the test on draws.
LOOSEST = 5.0
# Up to so many states, one process can certify a controller that reads beyond its neighbours.
MOST_DENSE_STATES = 800


def prove(model: MultiscaleModel, controller: Controller, wanted: Specifications) -> Proposal | None:
    """Return the controller with a proof; None if there is none, or only a loose one not asked for."""
    if model.origin.guarantee == "sampled":
        return None
    insists = model.origin.guarantee == "proof"
    loosest = math.inf if insists else LOOSEST * draw_check(model).trial(controller, wanted).typical
    return (_jointly if model.joint else _by_agents)(model, controller, wanted, loosest)


def _classes(model: MultiscaleModel) -> Iterator[tuple[Mapping[str, BankStructure], Sequence[BankSet]]]:
    """Leave out those that the log cannot bound."""
    for structures in map(model.structures, model.unrefuted_banks):
        sets = None
        with contextlib.suppress(UnboundedUncertaintyError, np.linalg.LinAlgError):
            sets = model.uncertainty_sets(structures)
        if not model.anywhere(sets is None) and sets is not None:
            yield structures, sets


def _jointly(
    model: MultiscaleModel, controller: Controller, wanted: Specifications, loosest: float
) -> Proposal | None:
    """Take the confidence set with the least bound."""
    ranked = []
    for structures, sets in _classes(model):
        if (found := prospect(model, controller, sets[0])).bound < loosest:
            ranked.append((found, structures, sets))
        if len(sets[0].known) > FEW_OUTPUTS and found.gain > EXCESSIVE_GAIN:
            break
    for found, structures, sets in sorted(ranked, key=lambda entry: entry[0].bound):
        fit = closed_fit(model, structures, controller.filters, sets)
        if certificate := joint_certificate(fit.network, controller.gains, sets[0], found.multiplier, wanted):
            return Proposal(controller.gains, certificate, fit=fit)
    return None


def _by_agents(
    model: MultiscaleModel, controller: Controller, wanted: Specifications, loosest: float
) -> Proposal | None:
    for structures, sets in _classes(model):
        fit, gains = closed_fit(model, structures, controller.filters, sets), controller.gains
        if wanted != PLAIN or any({*gains[s.name].states} - {*s.neighborhood} for s in fit.network):
            small = len(fit.network.states) <= MOST_DENSE_STATES
            if small and (dense := certify_gain(fit.network, gains, wanted)).certificate:
                return attrs.evolve(dense, fit=fit)
        elif reach := _localized(fit.network, gains, FIRST_REACH):
            (bound,) = model.total(np.array(localized_costs(fit.network, gains, reach))[:, None])
            if bound < loosest:
                return Proposal(gains, reach, fit=fit)
    return None


def to_be_sampled(model: MultiscaleModel, controller: Controller, wanted: Specifications) -> Proposal:
    certificate = SampledCertificate(specifications=wanted)
    return Proposal(controller.gains, certificate, fit=nominal_fit(model, controller.filters))


def _localized(network: Network, gains: Gains, reach: LocalizedCertificate) -> LocalizedCertificate | None:
    """Follow the responses further, until their truncation hardly counts."""
    with contextlib.suppress(CertificateError), np.errstate(all="ignore"):
        while True:
            found = responses(network, reach.hops, reach.horizon, *(gains[s.name] for s in network))
            anywhere, (in_space, in_time) = found.host.anywhere, found.gains.sum(axis=2)
            if anywhere(not in_space[:, UNCERTAIN, UNCERTAIN].min() < 1):
                return None
            wider = reach.hops < MOST_HOPS and anywhere(
                in_space[:, LEFT_OVER, LEFT_OVER].max() > LARGEST_TRUNCATION
            )
            longer = reach.horizon < LONGEST_HORIZON and anywhere(
                in_time[:, :, LEFT_OVER][:, LEFT_OVER].max() > LARGEST_TRUNCATION
            )
            if not (wider or longer):
                found.costs()
                return reach
            reach = LocalizedCertificate(
                min(reach.hops + wider * (1 + reach.hops // 2), MOST_HOPS), reach.horizon * (1 + longer)
            )
    return None
