"""Finding a set of plants, and a certificate, for a given controller."""

import contextlib
from collections.abc import Iterator

import numpy as np

from h2synth._arrays import Array
from h2synth.certificates.kinds import LONGEST_HORIZON, MOST_HOPS, Certificate, LocalizedCertificate
from h2synth.certificates.localized import LEFT_OVER, UNCERTAIN, localized_costs, responses
from h2synth.errors import CertificateError, UnboundedUncertaintyError
from h2synth.fitting.network import Fit
from h2synth.identification.banks import Bank
from h2synth.loops.controller import Controller
from h2synth.loops.draws import JointDraws
from h2synth.loops.network import closed_fit
from h2synth.loops.sets import BankStructure, plant_sets
from h2synth.methods.expected.joint_proof import LARGEST_GAIN, joint_certificate, multiplier_for
from h2synth.methods.expected.ladder import design_bank, fast_banks
from h2synth.methods.fixed_gain import certify_gain
from h2synth.methods.proposal import Proposal
from h2synth.subsystems.specifications import PLAIN, Specifications
from h2synth.validation.on_draws import DrawCheck

# If no bank that the data allow can be certified, only so many levels of the richest are left uncertain.
# With none, the uncertainty acts on the signals' changes, and so leaves a drift alone.
FREE_LEVELS = (4, 2, 1, 0)
# For such a simpler model, a loop gain above this only loosens the bound.
LARGEST_HELD_GAIN = 0.6
# The agents look further while truncation leaves a loop gain above this.
FIRST_REACH, LARGEST_TRUNCATION = LocalizedCertificate(3, 128), 0.05
# Their squared bound should not exceed this many times the expected cost, if a smaller set can help it.
LOOSEST = 15.0
# Up to so many states, one process can certify a controller that reads beyond its neighbours.
MOST_DENSE_STATES = 800


def prove(
    check: DrawCheck, controller: Controller, wanted: Specifications, whole_only: bool = False
) -> Proposal | None:
    """Certify the loop on the widest set that allows it, provided that the claims hold on the draws."""
    models, loose, reach = check.models, None, FIRST_REACH
    for bank, free in _classes(check, wanted.decay):
        if free < bank.size and (whole_only or check.broken(controller, wanted, simpler=True)):
            break
        structures = {
            s.name: BankStructure(
                models.memories[s.name], bank, free, models.joint, held if s is part.holder else None
            )
            for part, held in zip(models.parts, _held(check, bank, free))
            for s in part.members
        }
        sets = None
        with contextlib.suppress(UnboundedUncertaintyError, np.linalg.LinAlgError):
            sets = plant_sets(models, structures)
        if models.anywhere(sets is None) or sets is None:
            continue
        if models.joint:
            largest = LARGEST_GAIN if free in (0, bank.size) or bank.lags == 1 else LARGEST_HELD_GAIN
            if (multiplier := multiplier_for(models, controller, sets[0], largest)) is None:
                continue
            fit = closed_fit(models, structures, controller.filters, sets)
            certificate: Certificate | None = joint_certificate(
                fit.network, controller.gains, sets[0], multiplier, wanted
            )
        else:
            fit = closed_fit(models, structures, controller.filters, sets)
            certificate = _by_agents(fit, controller, wanted, reach)
        if isinstance(certificate, LocalizedCertificate):
            costs, reach = localized_costs(fit.network, controller.gains, certificate), certificate
            (bound,) = models.total(np.array(costs)[:, None])
            if bound > LOOSEST * check.trial(controller, wanted).expected:
                proposal = Proposal(controller.gains, certificate, fit=fit)
                loose, certificate = (
                    min(loose or (bound, proposal), (bound, proposal), key=lambda pair: pair[0]),
                    None,
                )
        if certificate is not None:
            return Proposal(controller.gains, certificate, fit=fit)
    return loose and loose[1]


def _classes(check: DrawCheck, decay: float | None) -> Iterator[tuple[Bank, int]]:
    """Yield banks with their number of uncertain levels: first those that the data do not refute."""
    models, survey = check.models, check.models.survey
    allowed = fast_banks(models, decay)
    best, standing = survey.best(among=allowed), [bank for bank in allowed if not survey.refutes(bank)]
    # Slow poles widen a set the most, and more lags can often stand in for them.
    shortest = {bank.slow: bank for bank in reversed(standing)}
    others = [shortest[slow] for slow in range(best.slow + 1, -1, -1) if slow in shortest and models.joint]
    yield from ((bank, bank.size) for bank in dict.fromkeys([best, *others]) if bank in standing)
    bank = design_bank(models, decay)
    for free in FREE_LEVELS if models.joint else FREE_LEVELS[-2:]:
        if (free or 2) <= bank.lags and free < bank.size:
            yield bank, free
    if bank.size == 1 and bank not in standing:
        yield bank, 1


def _held(check: DrawCheck, bank: Bank, free: int) -> list[Array | None]:
    models, draws = check.models, check.draws
    if free == bank.size:
        return [None] * len(models.parts)
    if isinstance(draws, JointDraws) and bank == draws.bank:
        return [draws.nominal]
    return [own.mean for own in models.posteriors(bank)]


def _by_agents(
    fit: Fit, controller: Controller, wanted: Specifications, reach: LocalizedCertificate
) -> Certificate | None:
    network = fit.network
    if wanted != PLAIN or any({*controller.gains[s.name].states} - {*s.neighborhood} for s in network):
        small = len(network.states) <= MOST_DENSE_STATES
        return certify_gain(network, controller.gains, wanted).certificate if small else None
    with contextlib.suppress(CertificateError), np.errstate(all="ignore"):
        while True:
            found = responses(network, controller.gains, reach)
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
