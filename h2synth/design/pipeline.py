"""One design, from top to bottom: estimator, model, controller, certificate, result."""

import contextlib
import itertools
import time
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import attrs

from h2synth.agents.messenger import Listener
from h2synth.certificates.kinds import DistributedCertificate
from h2synth.controllers.controller import Controller
from h2synth.controllers.feedforward import shaped_feedforward
from h2synth.controllers.gains import Gain
from h2synth.controllers.systems import gains_of_system, is_system
from h2synth.core.deadline import TimeUp, deadline, seconds_left
from h2synth.core.errors import (
    UnboundedUncertaintyError,
    UnsuitedModelError,
    UnsupportedProgramError,
    located,
    require_type,
    sentences,
)
from h2synth.core.threads import single_threaded_blas
from h2synth.design.certification import FAILURES, Outcome, certify, failure, still_offered, withdrawn
from h2synth.design.installed import installed_controller
from h2synth.design.pairs import Pair
from h2synth.design.preparing import can_prepare, first_preparation, remedies
from h2synth.design.proposal import NO_GUARANTEE, Proposal
from h2synth.design.results.assumptions import taken_on_trust
from h2synth.design.results.result import Result
from h2synth.design.results.verification import fingerprints
from h2synth.design.selection import ARMAXEstimator
from h2synth.design.set_points import tuned_to_log
from h2synth.identification.armax_model import ARMAXModel
from h2synth.identification.estimator import EquationEstimator
from h2synth.identification.fitting import sharing_fits
from h2synth.identification.multiscale.models import MultiscaleModel
from h2synth.identification.operating_point import mean_levels, stated_levels
from h2synth.identification.restoring import WorkingModel, require_whole_problem, working_model
from h2synth.model.network import Network
from h2synth.model.options import FIT
from h2synth.model.preparation import Preparation
from h2synth.model.specifications import PLAIN, Specifications, require_known_inputs, sharing_refusal_reason
from h2synth.solvers.interface import USERS_LIMITS, IterativeSolver, Solver, Stop
from h2synth.validation.holding import on_idle_inputs
from h2synth.validation.model_check import ModelCheck, does_harm, share_left
from h2synth.validation.on_draws import decay_refusal_reason
from h2synth.validation.saturation import can_try_limits, fault_at_limits
from h2synth.validation.schedules import on_schedule

if TYPE_CHECKING:
    from h2synth.design.method import SynthesisMethod

# An estimator may offer so many models, or so many if another has been tried before it.
MOST_MODELS, FURTHER_MODELS = 6, 2
NO_EQUATIONS = (
    "Only the methods auto, structured and pid design on equations, and only with their usual estimators."
)
HARMFUL = (
    "Warning: on a richer model this controller costs more than no control, since it guards against all that "
    "the log leaves open. Try the method auto."
)
NO_BETTER = (
    "The best controller that can be certified is expected to do no better than no control: its H2 norm is "
    "{:.4g}, against {:.4g}."
)


def run(method: "SynthesisMethod", network: Network) -> Result:
    """Try the method's estimators in turn, and return the best certified controller."""
    started, solver = time.perf_counter(), options_of(method).solver
    if network.sectors and network.guarantee != NO_GUARANTEE:
        if network.guarantee == "sampled" or options_of(method).specifications.input_rms is not None:
            raise UnsupportedProgramError(
                "A loop with sectors takes neither input_rms nor a sampled guarantee."
            )
        network = network.attached(guarantee="proof")
    prepares = method.traits.prepares and not method.overridden_hooks and can_prepare(network)
    with single_threaded_blas(), deadline(solver.time_limit if isinstance(solver, IterativeSolver) else None):
        first = first_preparation(network) if prepares else Preparation()
        result = (design := Design(method, first.of(network))).finished()
        # A user's models, and a decay rate, are for the stated period.
        keeps_period = bool(getattr(method, "estimators", ())) or design.wanted != PLAIN
        if prepares and not _has_gains(result):
            stops = [result.stopped_by, *(one.result.stopped_by for one in design.tried)]
            for remedy in remedies(first, design.network, stops, keeps_period):
                design = Design(method, remedy.of(network), design.tested)
                if _has_gains(found := design.finished()) or found.stopped_by in USERS_LIMITS:
                    result = found
                    break
    return attrs.evolve(result, seconds=time.perf_counter() - started, hooks=method.overridden_hooks)


def expected_norm(result: Result) -> float:
    return (result.model_check and result.model_check.h2_norm) or 0.0


class Options(NamedTuple):
    solver: Solver | None
    listener: Listener | None
    specifications: Specifications
    choose_by: Callable[[Result], float]


def options_of(method: "SynthesisMethod") -> Options:
    """Return those that a method has. Declared on the base, they would be defaults of a user's dataclass."""
    solver, listener, wanted, rule = (getattr(method, name, None) for name in Options._fields)
    return Options(
        solver if isinstance(solver, Solver) else None,
        listener,
        wanted if isinstance(wanted, Specifications) else PLAIN,
        rule if callable(rule) else expected_norm,
    )


class Design:
    """The stages of one method's design for one network, in the order in which they run."""

    def __init__(self, method: "SynthesisMethod", network: Network, tested: int = 0) -> None:
        self.method, (self.solver, listener, self.wanted, self.rule) = method, options_of(method)
        self.network, self.tried = sharing_fits(network, listener, afresh=True), list[Outcome]()
        # Why the data can support no claim, and why the network's equations have not been used.
        self.refusal_reason, self.set_aside = "", NO_EQUATIONS
        # The controllers that have met test draws so far.
        self.tested = tested

    def finished(self) -> Result:
        try:
            self.try_estimators()
        except (UnboundedUncertaintyError, TimeUp) as error:
            if not (self.method.needs_fit or self.tried or isinstance(error, TimeUp)):
                return self._without_model(str(error))
            self.tried.append(self.refused(failure(error)))
        result, preparation = self.result(), self.network.preparation or Preparation()
        message = sentences(preparation.in_words(result.dt), result.message)
        return attrs.evolve(result, preparation=preparation, message=message)

    def _without_model(self, reason: str) -> Result:
        network, proposal = self.network, self.method._design(self.network)
        require_type(proposal, Proposal, f"What {self.method.name}._design returns")
        result = self.refused(attrs.evolve(proposal, gains=None)).result
        if proposal.gains is None:
            return result
        is_centred = network.subsystems[0].operating_point == FIT
        gains, dynamics = gains_of_system(proposal.gains, network, {})
        return attrs.evolve(
            result,
            status="no_guarantee",
            uncertified_gains=gains,
            dynamics=dynamics,
            states=(*network.states, *(x for own in dynamics.values() for x in own.states)),
            levels=mean_levels(network, {}) if is_centred else stated_levels(network),
            message=sentences(proposal.solution.message, "No certificate was found.", reason),
        )

    def try_estimators(self) -> None:
        pairs, unsuited = self.method.estimators_for(self.network), None
        self._require_supported(pairs)
        for pair, following in itertools.zip_longest(pairs, pairs[1:]):
            succeeded = any(map(_succeeds, self.tried))
            skipped = pair.when == "if none suits" or (pair.when == "after failure" and succeeded)
            if self.tried and (skipped or self._must_stop()):
                continue
            unsuited = self._try(pair)
            if isinstance(pair.estimator, EquationEstimator) and following and following.when != "always":
                if self.tried and (any(map(_succeeds, self.tried)) or self._must_stop()):
                    return
                failed = self.tried and f"The design on the equations failed. {self.tried[0].result.message}"
                self.set_aside, self.tried = (
                    failed or str(unsuited or "It cannot support the equations either."),
                    [],
                )
        if unsuited and not self.tried:
            raise unsuited

    def _require_supported(self, pairs: list[Pair]) -> None:
        method, network, built_in = self.method, self.network, self.method.traits.name
        if built_in and "_constrain" in method.overridden_hooks and not hasattr(method, "lmi_variation"):
            raise UnsupportedProgramError(
                f"{method.name} solves no LMI, so it cannot honour _constrain. Subclass DistributedGrayBox "
                "or CentralizedGrayBox."
            )
        if network.link_delay and built_in and not method.traits.takes_link_delay:
            raise UnsupportedProgramError(
                f"{method.name} reads its neighbours at once, so it cannot honour link_delay. Use auto, "
                "structured or pid."
            )
        if network.host.holds_all:
            require_known_inputs(self.wanted, network.inputs)
        if any(pair.estimator.local for pair in pairs) and (
            reason := sharing_refusal_reason(self.wanted, network)
        ):
            raise UnsupportedProgramError(f"{method.name}: {reason}. Use a centralized method.")

    def _try(self, pair: Pair) -> UnsupportedProgramError | None:
        """Design on an estimator's models. Returns the reason if it or they do not suit this problem."""
        written = any("_design" in one.overridden_hooks for one in (self.method, pair.method) if one)
        self.refusal_reason = (
            pair.estimator.refusal_reason(self.network) if self.network.needs_fitting else ""
        )
        # A user's method may prove nothing, and then still gives its gains.
        if self.refusal_reason and not (written or self.network.guarantee == NO_GUARANTEE):
            return None
        try:
            first = pair.estimator.fit(self.network)
            models = itertools.chain(
                [working_model(first, self.network)],
                (working_model(one, self.network) for one in first.alternatives),
            )
        except UnsupportedProgramError as error:
            return error
        for model in itertools.islice(models, FURTHER_MODELS if self.tried else MOST_MODELS):
            earlier = len(self.tried)
            try:
                proposal = self._attempt(model, pair.method, written)
            except UnsuitedModelError as error:
                return error
            for rival, may_pay in pair.rivals:
                if not self._must_stop() and may_pay(model, proposal):
                    with contextlib.suppress(UnsuitedModelError):
                        self._attempt(model, rival, written)
            if any(map(_succeeds, self.tried[earlier:])) or self._must_stop():
                break
        return None

    def _attempt(self, model: WorkingModel, paired: Any, written: bool) -> Proposal:
        """Ask the method for a controller, and certify it."""
        require_whole_problem(model)
        if reason := decay_refusal_reason(model, self.wanted):
            self.tried.append(self.refused(proposal := Proposal.none(reason, Stop.MODEL_CHECK)))
            return proposal
        ordinary = model if isinstance(model, ARMAXModel) else None
        if written and not ordinary:
            # A user's _design has the promise of ordinary subsystems, which only an ARMAX fit gives.
            with contextlib.suppress(UnboundedUncertaintyError):
                ordinary = ARMAXEstimator(local=not model.joint)._fit(self.network)
        network = ordinary.fit.network if ordinary else model.network
        try:
            proposal = self.method._design(network.attached(model=model, paired=paired, fittings=None))
        except self.network.host.recoverable(*FAILURES) as error:
            proposal = failure(error)
        require_type(proposal, Proposal, f"What {self.method.name}._design returns")
        gains = proposal.gains
        if model is not ordinary and not (
            proposal.fit or gains is None or is_system(gains) or isinstance(gains, Controller)
        ):
            if ordinary is None or _reads_beyond(gains, network):
                raise UnsuitedModelError(f"{self.method.name} gives gains that are not about this model.")
            require_whole_problem(model := ordinary)
        self.tested += proposal.tested + (gains is not None)
        with located(f"the proposal of {self.method.name}") if written else contextlib.nullcontext():
            self.tried.append(self._named(certify(proposal, model, self.wanted, self.tested)))
        return attrs.evolve(proposal, is_optimal=proposal.is_optimal and _succeeds(self.tried[-1]))

    def refused(self, proposal: Proposal) -> Outcome:
        return self._named(certify(proposal, ARMAXModel(self.network), self.wanted))

    def _named(self, outcome: Outcome) -> Outcome:
        result, name = outcome.result, str(self.method.name)
        solver = result.solver or (self.solver.name if self.solver else "")
        fields: Any = {
            "method": name,
            "ran": result.ran or name,
            "solver": solver,
            "confidence": self.network.confidence,
        }
        return outcome._replace(result=attrs.evolve(result, **fields))

    def result(self) -> Result:
        """Take the best attempt, add what it needs in operation, and tie it to its problem."""
        network, reason = self.network, self.refusal_reason
        if reason and not any(outcome.result.uncertified_gains for outcome in self.tried):
            refusal = self.refused(Proposal.none(reason, Stop.UNINFORMATIVE_DATA, "infeasible")).result
            result = attrs.evolve(refusal, solver="", model_check=ModelCheck("failed", reason))
        else:
            ranked = sorted(self.tried, key=self._rank)
            completed = (self._within_limits(self._completed(one), one.model) for one in ranked)
            if (result := next(completed)).stopped_by is Stop.SATURATION:
                result = next((other for other in completed if other.certified), result)
        if result.forgotten == "equations":
            warning = f"Warning: this result rests on the log alone. {self.set_aside}"
            result = attrs.evolve(result, message=sentences(warning, result.message))
        if not _has_gains(result):
            return result
        return attrs.evolve(
            result, fingerprints=fingerprints(network, result), taken_on_trust=taken_on_trust(network)
        )

    def _rank(self, outcome: Outcome) -> tuple[float, ...]:
        """Of the failures, a controller that was certified and then refused tells the most.

        A witness is for one model, so it is the verdict only if all have one.
        """
        if (result := outcome.result).certified:
            return 0, float(self.rule(result))
        return 1, result.uncertified_gains is None, result.model_check is None, result.status == "infeasible"

    def _completed(self, outcome: Outcome) -> Result:
        (result, fit, model), serves_plant = outcome, self.method.traits.serves_plant
        if not _has_gains(result) and model.fitting and self.network.anywhere(seconds_left() <= 0):
            result = attrs.evolve(self.refused(failure(TimeUp())).result, history=result.history)
        result, check = (
            attrs.evolve(result, interrupted=self.tried[-1].result.interrupted),
            result.model_check,
        )
        if not model.fitting or not _has_gains(result):
            return attrs.evolve(result, levels=stated_levels(self.network))
        if serves_plant and check and share_left(check) > 1:
            return withdrawn(
                result, Stop.NO_GAIN, NO_BETTER.format(check.h2_norm, check.uncontrolled_h2_norm)
            )
        feedforward: dict[str, Gain] = {}
        if serves_plant and result.gains and not result.pid:
            memories = {name: structure.memory for name, structure in fit.structures.items()}
            local = isinstance(result.certificate, DistributedCertificate)
            local |= not (isinstance(model, ARMAXModel) or model.joint)
            for region in [(s,) for s in fit.network] if local else [fit.network.subsystems]:
                feedforward |= shaped_feedforward(region, result.gains, memories)
        # The agents agree on each model's operating point now, since they may have parted when it is saved.
        _ = [one.setting for one in result.models]
        message = sentences(result.message, HARMFUL * does_harm(check))
        if isinstance(model, MultiscaleModel):
            message = sentences(message, *on_idle_inputs(model.reference), on_schedule(model.reference))
        result = attrs.evolve(result, message=message, levels=model.levels, feedforward=feedforward)
        return (
            tuned_to_log(result, result.models[-1])
            if result.sampling and self.method.traits.chooses
            else result
        )

    def _within_limits(self, result: Result, model: WorkingModel) -> Result:
        """Withdraw a controller that, as it would be exported, does not recover from its limits."""
        if not (result.certified and can_try_limits(self.network)):
            return result
        drawn = result.models[-1] if result.sampling else model
        fault = fault_at_limits(installed_controller(result, self.network), drawn, final=True)
        if fault and self.method.traits.chooses:
            refused = withdrawn(result, Stop.SATURATION, fault)
            return refused if self.method.needs_fit else still_offered(refused, result)
        return attrs.evolve(result, message=sentences(result.message, fault and f"Warning: {fault}"))

    def _must_stop(self) -> bool:
        return self.network.anywhere(self.tried[-1].result.interrupted or seconds_left() <= 0)


def _has_gains(result: Result) -> bool:
    return result.gains is not None or result.uncertified_gains is not None


def _succeeds(outcome: Outcome) -> bool:
    return _has_gains(outcome.result) and not does_harm(outcome.result.model_check)


def _reads_beyond(gains: object, network: Network) -> bool:
    own, known = (
        gains.values() if isinstance(gains, Mapping) else (),
        {x for s in network for x in s.neighborhood},
    )
    return network.anywhere(any(isinstance(gain, Gain) and {*gain.states} - known for gain in own))
