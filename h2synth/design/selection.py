"""The ARMAX estimator, and the order in which it offers its structures."""

import contextlib
import math
from collections.abc import Iterator

import attrs
import numpy as np
from attrs.setters import NO_OP

from h2synth.core.arrays import Array
from h2synth.core.errors import InputError, UnboundedUncertaintyError
from h2synth.core.extensible import replace
from h2synth.core.threads import single_threaded_blas
from h2synth.identification.armax.structures import Candidate
from h2synth.identification.armax_model import ARMAXModel
from h2synth.identification.estimator import Estimator
from h2synth.identification.fitting import Fit, Fitting, fitting_of
from h2synth.identification.reference import reference_model
from h2synth.lmi.scaling import scaled_alone
from h2synth.model.forgetting import Forgotten, as_forgotten
from h2synth.model.network import Network
from h2synth.model.subsystem import Subsystem
from h2synth.sets.confidence import ConfidenceSet
from h2synth.solvers.riccati.solver import RiccatiSolver, search
from h2synth.validation.model_check import finding
from h2synth.validation.richer_loop import squared_cost_alone

SCREENING = RiccatiSolver(tolerance=0.1, max_rounds=40)
# The bound's weight in a structure's merit, and the most that its cost counts as, in bounds.
BOUND_SHARE, UNSTABLE = 0.25, 1e3
# A larger state makes a design slower and its certificate looser, so each lag must gain this share.
GAIN_PER_LAG = 0.02
# Once more lags have worsened the merit by this factor, still more are put off until the others have failed.
TURNED = 1.2


@attrs.define(eq=False, slots=False, on_setattr=NO_OP, kw_only=True)
class ARMAXEstimator(Estimator):
    """Each agent's ARX or ARMAX model, with the set of plants that the LMIs take.

    For measured states it is the regression on those. If a design fails, it tries further model orders.

    Parameters
    ----------
    local : bool
        Keep to orders that each agent can certify, and leave a share of the risk for agents that may join.
    robust : bool
        Rank the orders by the bounds that they promise, and not by how well they fit.
    forgets : {"nothing", "model", "graph"}
        What of the subsystems' knowledge it leaves out, as the black-box methods do.
    """

    local: bool = False
    robust: bool = True
    forgets: Forgotten = attrs.field(default="nothing", converter=as_forgotten)

    def _fit(self, network: Network) -> ARMAXModel:
        if not network.needs_fitting:
            return ARMAXModel(network)
        fitting = fitting_of(network if self.robust else asymptotic(network), self.forgets)
        models = (ARMAXModel(network, fit, fitting) for fit in self.fits(fitting))
        (first := next(models)).alternatives = models
        return first

    def fits(self, fitting: Fitting) -> Iterator[Fit]:
        return ranked_fits(fitting, robust=self.robust, local=self.local)

    def refusal_reason(self, network: Network) -> str:
        reference = self.robust and reference_model(fitting_of(network, self.forgets), central=not self.local)
        return reference.refusal_reason if reference else ""


def ranked_fits(fitting: Fitting, *, robust: bool = True, local: bool = False) -> Iterator[Fit]:
    """Yield fits, the most promising first. If there is none, raise the error of the simplest.

    They are ranked by what the agents could achieve each by itself, or unless ``robust``, by how well they
    fit. A ``local`` method cannot certify what an agent alone cannot, and leaves room for subsystems to join.
    """
    listed, errors = fitting.candidates(), list[UnboundedUncertaintyError]()

    def attempt(candidate: Candidate) -> Fit | None:
        try:
            return fitting.fit(candidate, may_grow=local)
        except UnboundedUncertaintyError as error:
            errors.append(error)
            return None

    def screened(families: list[list[Candidate]], patient: bool) -> list[tuple[float, Candidate, Fit]]:
        found = []
        for family in families:
            least = math.inf
            while family:
                if fit := attempt(candidate := family.pop(0)):
                    bound = prospect(fitting, fit).merit * (1 + GAIN_PER_LAG * candidate.order)
                    found.append((bound, candidate, fit))
                    least = min(least, bound)
                    if bound > TURNED * least and not patient:
                        break
        return sorted(found, key=lambda entry: (entry[0], entry[1].score))

    if len(listed) == 1 or not robust:
        fits = filter(None, map(attempt, listed))
        yield next(fits, None) or _raise(errors)
        return
    families, uncertifiable, offered = [_by_order(listed, filtered) for filtered in (False, True)], [], []
    for patient in (False, True):
        for bound, candidate, fit in screened(families, patient):
            if bound < math.inf:
                offered.append(candidate)
                yield fit
            else:
                uncertifiable.append((candidate.score, fit))
    # Leaving out the neighbours' present inputs is what a distributed certificate finds easier.
    for candidate in offered[:2]:
        twins = [c for c in listed if candidate.direct and not c.direct and c.filters is candidate.filters]
        yield from filter(None, map(attempt, twins))
    if uncertifiable and not (offered and local):
        yield min(uncertifiable, key=lambda entry: entry[0])[1]
    elif not offered:
        _raise(errors)


def _raise(errors: list[UnboundedUncertaintyError]) -> Fit:
    raise errors[0]


def _by_order(listed: list[Candidate], filtered: bool) -> list[Candidate]:
    """Order one kind by lags, without those that fit worse than one with no more lags."""
    family: list[Candidate] = []
    for candidate in listed:
        if candidate.filtered == filtered and (not family or candidate.order < family[0].order):
            family.insert(0, candidate)
    return family


@attrs.frozen
class Prospect:
    """Sums over the agents, each by itself: its squared bound, and its squared cost on its richer model."""

    bound: float
    cost: float

    @property
    def merit(self) -> float:
        """The cost is what counts, but near the edge of feasibility a network does far worse."""
        return (
            math.inf
            if self.bound == math.inf
            else self.bound**BOUND_SHARE * min(self.cost, UNSTABLE * self.bound) ** (1 - BOUND_SHARE)
        )


def prospect(fitting: Fitting, fit: Fit) -> Prospect:
    rows, count = np.zeros((len(fit.network), 2)), len(fitting.network.graph)
    for row, stated, fitted in zip(rows, fitting.network, fit.network):
        row[0], K = _design_alone(fitted)
        if K is None:
            break
        model = finding(stated, count).model
        row[1] = row[0] if model is None else squared_cost_alone(stated, fitted, model, K)
    totals = fitting.poll.network_totals(*np.minimum(rows, 1e200).T)
    return Prospect(*np.where(totals < 1e200, totals, math.inf).tolist())


def _design_alone(subsystem: Subsystem) -> tuple[float, Array | None]:
    """Return roughly the best squared bound and gain, if the neighbours' signals were zero."""
    with contextlib.suppress(UnboundedUncertaintyError, np.linalg.LinAlgError):
        scaled = scaled_alone(subsystem)
        outcome = search(SCREENING, scaled.model)
        if outcome.solution.interrupted:
            raise KeyboardInterrupt
        if outcome.game is not None:
            return outcome.game.bound, scaled.user_gain(outcome.game.K)
    return math.inf, None


def least_bound_alone(network: Network) -> float:
    """Return the prospective bound of the most promising structure; inf if there is none."""
    with contextlib.suppress(UnboundedUncertaintyError), single_threaded_blas():
        fitting = Fitting(network)
        return prospect(fitting, next(ranked_fits(fitting))).bound
    return math.inf


def asymptotic(network: Network) -> Network:
    """Return the network with each confidence set replaced by its asymptotic one."""
    return attrs.evolve(
        network,
        subsystems=[
            replace(s, noise=attrs.evolve(s.noise, asymptotic=True))
            if isinstance(s.noise, ConfidenceSet)
            else s
            for s in network
        ],
    )


def best_fit(network: Network, *, robust: bool = True) -> Network:
    """Return the ordinary network that a design would try first."""
    try:
        with single_threaded_blas():
            return ARMAXEstimator(robust=robust)._fit(network).fit.network
    except UnboundedUncertaintyError as error:
        raise InputError(f"{error} Record more.") from None
