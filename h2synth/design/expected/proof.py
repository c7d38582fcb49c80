"""Finding a set of plants, and a certificate, for a given controller."""

import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from h2synth.certificates.kinds import LONGEST_HORIZON, MOST_HOPS, LocalizedCertificate, SampledCertificate
from h2synth.certificates.localized import LEFT_OVER, UNCERTAIN, localized_costs, responses
from h2synth.controllers.controller import Controller
from h2synth.controllers.filter_bank import Bank
from h2synth.controllers.gains import Gains
from h2synth.core.arrays import Array
from h2synth.core.errors import CertificateError, UnboundedUncertaintyError
from h2synth.design.expected.joint_proof import Prospect, joint_certificate, prospect
from h2synth.design.fixed_gain import certify_gain
from h2synth.design.proposal import Proposal
from h2synth.identification.equations.models import EquationModel
from h2synth.identification.multiscale.models import FEW_OUTPUTS
from h2synth.identification.multiscale.network import closed_fit, nominal_fit
from h2synth.identification.multiscale.sets import BankSet, BankStructure
from h2synth.identification.projected import ProjectedModel
from h2synth.model.network import Network
from h2synth.model.specifications import PLAIN, Specifications
from h2synth.validation.on_draws import DrawCheck, sampled_bound

# If no bank that the data allow can be certified, only so many levels of the richest are left uncertain.
# With none, the uncertainty acts on the signals' changes, and so leaves a drift alone.
FREE_LEVELS = (4, 2, 1, 0)
# With equations, the band is narrowed to these shares instead.
NARROWER = (0.6, 0.35, 0.2)
# For such a simpler model, a loop gain above this only loosens the bound.
FAIR_GAIN = 0.6
# In a network, a loop gain above this on the best bank leaves no hope for the others.
EXCESSIVE_GAIN = 1.4
# The agents look further while truncation leaves a loop gain above this.
FIRST_REACH, LARGEST_TRUNCATION = LocalizedCertificate(3, 128), 0.05
# Their squared bound should not exceed this many times the expected cost, if a smaller set can help it.
LOOSEST = 15.0
# Up to so many states, one process can certify a controller that reads beyond its neighbours.
MOST_DENSE_STATES = 800
Structures = Mapping[str, BankStructure]


def prove(
    check: DrawCheck, controller: Controller, wanted: Specifications, whole_only: bool = False
) -> Proposal | None:
    """Certify the loop on the widest set that allows it, or by sampling if the model has no sets."""
    if isinstance(model := check.model, ProjectedModel):
        return None if whole_only else _by_sampling(model, controller, wanted)
    search, (whole, simpler) = _jointly if check.model.joint else _by_agents, _choices(check, wanted.decay)
    if (found := search(check, controller, wanted, _sets(check, whole), False)) or whole_only:
        return found
    return search(check, controller, wanted, _sets(check, simpler), True)


def _by_sampling(model: ProjectedModel, controller: Controller, wanted: Specifications) -> Proposal:
    certificate = SampledCertificate(next(model.attempts), specifications=wanted)
    try:
        sampled_bound(model, controller, certificate)
    except CertificateError as error:
        return Proposal.none(f"{str(error)[0].upper()}{str(error)[1:]}.")
    return Proposal(controller.gains, certificate, fit=nominal_fit(model, controller.filters))


class _Class(NamedTuple):
    structures: Structures
    sets: Sequence[BankSet]


def _choices(check: DrawCheck, decay: float | None) -> tuple[Iterable[Structures], Iterable[Structures]]:
    """Return the confidence sets to try, and the simpler models that come after them."""
    model, order_selection = check.model, check.model.order_selection
    if isinstance(model, EquationModel):
        return [model.structures(1.0)], map(model.structures, NARROWER)
    allowed = model.fast_banks(decay)
    standing = [bank for bank in allowed if not order_selection.refutes(bank)]
    # Slow poles widen a set the most, and more lags can often stand in for them.
    shortest = {bank.slow: bank for bank in reversed(standing)}
    others = sorted(shortest.values(), key=lambda bank: bank.size) if model.joint else []
    whole = [one for one in dict.fromkeys([order_selection.best(among=allowed), *others]) if one in standing]
    bank, levels = model.design_bank(decay), FREE_LEVELS if model.joint else FREE_LEVELS[-2:]
    held = [free for free in levels if (free or 2) <= bank.lags and free < bank.size] or [bank.size]
    return (_on_bank(check, one, one.size) for one in whole), (_on_bank(check, bank, free) for free in held)


def _on_bank(check: DrawCheck, bank: Bank, free: int) -> Structures:
    model = check.model
    return {
        s.name: BankStructure(
            model.memories[s.name], bank, free, model.joint, held if s is part.first_member else None
        )
        for part, held in zip(model.parts, _held(check, bank, free))
        for s in part.members
    }


def _sets(check: DrawCheck, choices: Iterable[Structures]) -> Iterator[_Class]:
    """Leave out the choices that the log cannot bound."""
    for structures in choices:
        sets = None
        with contextlib.suppress(UnboundedUncertaintyError, np.linalg.LinAlgError):
            sets = check.model.uncertainty_sets(structures)
        if not check.model.anywhere(sets is None) and sets is not None:
            yield _Class(structures, sets)


def _jointly(
    check: DrawCheck, controller: Controller, wanted: Specifications, classes: Iterator[_Class], simpler: bool
) -> Proposal | None:
    """Take the confidence set with the least bound, or the widest simpler model with a fair one."""
    ranked = []
    for one in classes:
        found = prospect(check.model, controller, one.sets[0])
        ranked.append((max(found.gain, FAIR_GAIN) if simpler else found.bound, found, one))
        if (
            found.gain <= FAIR_GAIN
            and simpler
            and (proposal := _certified(check, controller, wanted, ranked.pop()))
        ):
            return proposal
        if len(one.sets[0].known) > FEW_OUTPUTS and found.gain > EXCESSIVE_GAIN and not simpler:
            break
    ranked.sort(key=lambda entry: entry[0])
    return next(filter(None, (_certified(check, controller, wanted, entry) for entry in ranked)), None)


def _certified(
    check: DrawCheck, controller: Controller, wanted: Specifications, entry: tuple[float, Prospect, _Class]
) -> Proposal | None:
    _, found, (structures, sets) = entry
    if found.bound == math.inf:
        return None
    fit = closed_fit(check.model, structures, controller.filters, sets)
    certificate = joint_certificate(fit.network, controller.gains, sets[0], found.multiplier, wanted)
    return None if certificate is None else Proposal(controller.gains, certificate, fit=fit)


def _by_agents(
    check: DrawCheck, controller: Controller, wanted: Specifications, classes: Iterator[_Class], simpler: bool
) -> Proposal | None:
    """Take the first class with a fair bound; of simpler models, failing that, the one with the least."""
    model, loose, reach = check.model, [], FIRST_REACH
    for structures, sets in classes:
        fit = closed_fit(model, structures, controller.filters, sets)
        if wanted != PLAIN or any(
            {*controller.gains[s.name].states} - {*s.neighborhood} for s in fit.network
        ):
            small = len(fit.network.states) <= MOST_DENSE_STATES
            if small and (dense := certify_gain(fit.network, controller.gains, wanted)).certificate:
                return attrs.evolve(dense, fit=fit)
        elif found := _localized(fit.network, controller.gains, reach):
            reach = found
            (bound,) = model.total(np.array(localized_costs(fit.network, controller.gains, found))[:, None])
            loose.append((bound, Proposal(controller.gains, reach, fit=fit)))
            if bound <= LOOSEST * check.trial(controller, wanted).expected:
                return loose[-1][1]
    return min(loose, key=lambda entry: entry[0])[1] if loose and simpler else None


def _held(check: DrawCheck, bank: Bank, free: int) -> list[Array | None]:
    model = check.model
    if free == bank.size:
        return [None] * len(model.parts)
    if bank == model.richest_bank:
        return [own.mean for own in model.predictors]
    return [own.mean for own in model.posteriors(bank)]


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
