"""From the logs of outputs to the certified controller with the lowest expected cost."""

import functools
import itertools
import math
from collections.abc import Collection, Iterable, Iterator, Mapping

import attrs
import numpy as np

from h2synth.controllers.controller import Controller
from h2synth.controllers.filter_bank import Bank
from h2synth.controllers.gains import Gain
from h2synth.controllers.links import with_lags
from h2synth.core.errors import UnsuitedModelError, sentences
from h2synth.design.expected.agents import agent_candidates
from h2synth.design.expected.central import FEW_DETUNINGS, central_candidates, has_pattern
from h2synth.design.expected.proof import prove, to_be_sampled
from h2synth.design.expected.reduction import is_within_order, reduced
from h2synth.design.proposal import NO_GUARANTEE, Proposal
from h2synth.design.retries import limits_of
from h2synth.identification.equations.models import TunedModel
from h2synth.identification.multiscale.models import FEW_OUTPUTS, MultiscaleModel
from h2synth.identification.projected import ProjectedModel
from h2synth.model.kinds import AUTO
from h2synth.model.specifications import PLAIN, Specifications
from h2synth.solvers.interface import Budget, Solver, Stop
from h2synth.validation.draws import JointDraws
from h2synth.validation.on_draws import draw_check, hidden_hazard
from h2synth.validation.saturation import fault_at_limits

# More caution is worth a trial if the mean over the draws exceeds their median by this factor for each
# output.
SKEWED = 1.01
# Candidates within this factor of the lowest expected cost count as equal, and the better proof decides.
EQUAL = 1.005
# A controller that is more likely unstable than not is no best effort.
LEAST_STABLE = 0.5
# What a result names as its solver: centrally, and by the agents.
SOLVERS_ON_MODELS = ("lqg", "simulation")
NOT_TAKEN = "A design on {} does not take these specifications, this pattern or stated lags."
NOT_ON_DRAWS = "No controller holds for the plants that the log leaves open: even the most cautious {}."
UNPROVEN = "Some controllers hold on plants drawn from the fitted model, but no proof was found for any."
TOO_LARGE = "No controller within max_order holds for the plants that the log leaves open. Raise it."
NO_CANDIDATE = "No controller with this pattern stabilises the plant that fits the log best."


def expected_design(
    model: MultiscaleModel,
    seen: Mapping[str, Collection[str]],
    wanted: Specifications,
    solver: Solver,
    kept: tuple[Bank, Mapping[str, Gain]] | None = None,
) -> Proposal:
    """``seen`` has the subsystems that each may read; ``kept`` a bank, and gains on it that must stay."""
    stated = not isinstance(model, ProjectedModel) and any(s.lags != AUTO for s in model.network)
    if (
        model.anywhere(stated)
        or not model.anywhere(bool(model.network.inputs))
        or (
            wanted.decay
            and not (isinstance(model, TunedModel) and model.richest_bank.poles.max() < wanted.decay)
        )
        or (wanted.objective != "h2" if model.joint else wanted != PLAIN)
    ):
        raise UnsuitedModelError(NOT_TAKEN.format(model.description))
    draws = draw_check(model).draws
    with Budget(limits_of(solver), "gain") as budget:
        if isinstance(draws, JointDraws):
            candidates = central_candidates(model, draws, seen, wanted)
        else:
            bank, gains = kept or (with_lags(model.design_bank, model.network.link_delay), {})
            candidates = agent_candidates(model, bank, budget, gains)
        # With a pattern the first candidates are on a small bank, which hides some uncertainty and may lack
        # the slowest modes. So caution, and then the richest bank, can pay even if the draws agree.
        fewest = FEW_DETUNINGS + 1 if model.joint and has_pattern(model, seen) else 1
        proposal = best_certified(model, _within(budget, model, candidates), wanted, fewest, reduces=True)
    solution = attrs.evolve(proposal.solution, history=budget.history, interrupted=budget.interrupted)
    if model.anywhere(budget.spent) and (proposal.gains is None or not model.joint):
        stop = budget.reason
        message = f"{stop.in_words}. " + (solution.message or "This is the best controller so far.")
        solution = attrs.evolve(solution, status="not_converged", message=message, stopped_by=stop)
    return attrs.evolve(proposal, solution=solution, solver=SOLVERS_ON_MODELS[not model.joint])


def _within(budget: Budget, model: MultiscaleModel, candidates: Iterable[Controller]) -> Iterator[Controller]:
    for controller in candidates:
        yield controller
        if model.anywhere(budget.spent):
            return


def best_certified(
    model: MultiscaleModel,
    candidates: Iterator[Controller],
    wanted: Specifications,
    fewest: int,
    reduces: bool = False,
) -> Proposal:
    """Go on while caution lowers the expected cost, and then until some candidate passes the test."""
    waiting, reason, tested, stuck = list[tuple[float, Controller]](), NO_CANDIDATE, 0, ""
    stop = Stop.NO_CANDIDATE
    (outputs,) = model.total(np.array([[len(part.outputs)] for part in model.parts]))
    skewed, models = SKEWED**outputs, dict.fromkeys([model, model.reference])

    def passes(controller: Controller, new: bool) -> bool:
        nonlocal reason, tested, stop
        faults = (draw_check(one, new).broken(controller, wanted, tested + 1) for one in models)
        if not (broken := next(filter(None, faults), "")) and (broken := hidden_hazard(model, controller)):
            stop = Stop.HAZARD
        if broken:
            reason, tested = reason if reason == UNPROVEN else NOT_ON_DRAWS.format(broken), tested + new
        return not broken

    @functools.cache
    def variants(controller: Controller) -> list[Controller]:
        """Return the small controller and then the full one, as far as they keep to max_order."""
        nonlocal reason

        def holds(one: Controller) -> bool:
            return not (
                any(draw_check(own).broken(one, wanted) for own in models) or hidden_hazard(model, one)
            )

        is_within = is_within_order(controller, model)
        # Specifications are met with little to spare, so only max_order may trade them for size.
        smaller = (
            reduced(model, controller, holds) if reduces and (wanted == PLAIN or not is_within) else None
        )
        reason = reason if smaller or is_within else TOO_LARGE
        return ([smaller] if smaller else []) + [controller] * (is_within or not model.joint)

    def chosen() -> Proposal | None:
        nonlocal reason, stuck
        ranked, insists = sorted(waiting, key=lambda entry: entry[0]), model.origin.guarantee == "proof"
        waiting.clear()
        equals = [one for cost, one in ranked if insists or cost <= EQUAL * ranked[0][0]]
        # With many outputs a proof is rare, and reducing each of the equals for one is dear.
        equals = equals if insists or outputs <= FEW_OUTPUTS else equals[:1]
        provable = (own for one in equals for own in variants(one)[: None if insists else 1])
        proofs = ((one, prove(model, one, wanted)) for one in provable)
        others = (own for _, one in ranked if not insists for own in variants(one))
        sampled = ((one, to_be_sampled(model, one, wanted)) for one in others)
        reason, met = UNPROVEN if insists and ranked else reason, set()
        for controller, proposal in itertools.chain(proofs, sampled):
            if proposal and controller not in met:
                # The limits come first, since each test on new draws spends some of the confidence.
                if fault := fault_at_limits(controller, model.reference):
                    stuck = fault
                elif passes(controller, new=True):
                    return attrs.evolve(proposal, tested=tested)
                met.add(controller)
        return None

    if model.origin.guarantee == NO_GUARANTEE:
        return _nearest(model, candidates)
    failures = 0
    for number, controller in enumerate(candidates, 1):
        if not passes(controller, new=False):
            failures += 1
            continue
        trial = draw_check(model).trial(controller, wanted)
        improving = trial.typical < min((cost for cost, _ in waiting), default=math.inf)
        waiting.append((trial.typical, controller))
        wary = improving and trial.typical > skewed * np.median(trial.costs)
        if number >= fewest and not wary and (proposal := chosen()):
            return attrs.evolve(proposal, is_optimal=fewest == 1 and not (failures or tested or stuck))
    if proposal := chosen():
        return proposal
    refusal = Proposal.none(stuck, Stop.SATURATION) if stuck else Proposal.none(reason, stop)
    return attrs.evolve(refusal, tested=tested)


def _nearest(model: MultiscaleModel, candidates: Iterator[Controller]) -> Proposal:
    """Propose, with no certificate, the candidate that is stable on most plants, and then the cheapest."""
    trials = {one: draw_check(model).trial(one) for one in candidates}
    for controller in sorted(trials, key=lambda one: (trials[one].unstable, trials[one].typical)):
        if (share := trials[controller].stable.mean()) >= LEAST_STABLE:
            hazard, stuck = hidden_hazard(model, controller), fault_at_limits(controller, model.reference)
            message = sentences(
                f"It is stable on {math.floor(100 * share)}% of the plants drawn from {model.description}.",
                hazard and f"Warning: it {hazard}.",
                stuck and f"Warning: {stuck}",
            )
            proposal = to_be_sampled(model, controller, PLAIN).with_solution(message=message)
            return attrs.evolve(proposal, certificate=None)
    return Proposal.none(NO_CANDIDATE, Stop.NO_CANDIDATE)
