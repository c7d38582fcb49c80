"""One design, from top to bottom: data, model, controller, certificate, check, result."""

import itertools
import math
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import attrs
import numpy as np

from h2synth.agents.messenger import Listener
from h2synth.certificates.check import check_certificate
from h2synth.controllers.gains import as_gains
from h2synth.controllers.links import require_late_enough
from h2synth.core.deadline import TimeUp, deadline, seconds_left
from h2synth.core.errors import (
    CertificateError,
    UnboundedUncertaintyError,
    UnsupportedProgramError,
    located,
    sentences,
)
from h2synth.core.threads import single_threaded_blas
from h2synth.design.finishing import completed, with_model_check, withdrawn
from h2synth.design.proposal import Proposal
from h2synth.design.results.assumptions import taken_on_trust
from h2synth.design.results.result import Result
from h2synth.design.results.verification import fingerprints
from h2synth.design.retries import rejected
from h2synth.design.selection import asymptotic
from h2synth.identification.fitting import Fit, Fitting
from h2synth.identification.operating_point import stated_levels
from h2synth.model.forgetting import Forgotten, forgetting
from h2synth.model.network import Network
from h2synth.model.specifications import PLAIN, Specifications, require_known_inputs, sharing_obstacle
from h2synth.solvers.interface import IterativeSolver, Solver, Stop
from h2synth.validation.model_check import ModelCheck, does_harm
from h2synth.validation.on_draws import DrawCheck, draw_check

if TYPE_CHECKING:
    from h2synth.design.method import SynthesisMethod

# Errors that mean "no controller", which is a result and not a fault of the input.
FAILURES = (UnboundedUncertaintyError, CertificateError, np.linalg.LinAlgError)
# So many ARMAX models are tried, or after a design for the expected cost so many.
MOST_STRUCTURES, FURTHER_STRUCTURES = 6, 2
NOT_TAKEN = "A design on equations does not take these specifications, this pattern or stated lags."
OUT_OF_TIME = Proposal.none(
    "Stopped by the time limit, before any controller was found and checked.", Stop.TIME_LIMIT
)


def run(method: "SynthesisMethod", network: Network) -> Result:
    """Try one model after another, until a controller is certified, passes the check and beats no control."""
    started, design = time.perf_counter(), Design(method, network)
    with single_threaded_blas(), deadline(design.time_limit):
        design.examine_data()
        try:
            for fit in design.models():
                if (proposal := design.controller(fit)) is not None:
                    result = design.certified(proposal, fit)
                    design.tried.append((design.checked(result, proposal.fit or fit), proposal.fit or fit))
        except (UnboundedUncertaintyError, TimeUp) as error:
            design.tried.append((design.failure(error), Fit(network)))
        result = design.result()
    return attrs.evolve(result, seconds=time.perf_counter() - started, hooks=method.overridden_hooks)


class Options(NamedTuple):
    solver: Solver | None
    listener: Listener | None
    specifications: Specifications


def options_of(method: "SynthesisMethod") -> Options:
    """Return those that a method has. Declared on the base, they would be defaults of a user's dataclass."""
    solver, listener, wanted = (getattr(method, name, None) for name in Options._fields)
    return Options(
        solver if isinstance(solver, Solver) else None,
        listener,
        wanted if isinstance(wanted, Specifications) else PLAIN,
    )


class Design:
    """The stages of one method's design for one network, in the order in which they run."""

    def __init__(self, method: "SynthesisMethod", network: Network) -> None:
        self.method, self.network, self.traits = method, network, method.traits
        self.solver, self.listener, self.wanted = options_of(method)
        self.time_limit = self.solver.time_limit if isinstance(self.solver, IterativeSolver) else None
        # Each attempt's result, with the model that it is about.
        self.tried: list[tuple[Result, Fit]] = []
        # The agents' fit, unless the network is an ordinary one; and why its data can support no claim.
        self.fitting: Fitting | None = None
        self.obstacle = ""
        # Why a network's equations have not been used.
        self.set_aside = ""
        # Stands for the model with many time scales, on which a method chooses its own structure.
        self.multiscale = Fit(network)

    def examine_data(self) -> None:
        """Refuse what the method cannot take, and see whether the data are informative."""
        method, network = self.method, self.network
        if not self.traits.takes_constraints and "_constrain" in method.overridden_hooks:
            raise UnsupportedProgramError(
                f"{method.name} solves no LMI, so it cannot honour _constrain. Subclass DistributedGrayBox "
                "or CentralizedGrayBox."
            )
        if network.link_delay and self.traits.name and not self.traits.takes_link_delay:
            raise UnsupportedProgramError(
                f"{method.name} reads its neighbours at once, so it cannot honour link_delay. Use auto, "
                "structured or pid."
            )
        if network.host.holds_all:
            require_known_inputs(self.wanted, network.inputs)
        if method._by_agents(network) and (obstacle := sharing_obstacle(self.wanted, network)):
            raise UnsupportedProgramError(f"{method.name}: {obstacle}. Use a centralized method.")
        if network.needs_fitting:
            self._fit(self.traits.forgets)

    def models(self) -> Iterator[Fit]:
        """Yield the models to design for, for as long as no attempt has settled the matter."""
        if self.fitting is None:
            yield Fit(self.network)
            return
        if self.fitting.network.has_equations:
            if not (reason := self._objection()):
                yield self.multiscale
                if self.tried and (self._has_succeeded() or self._must_stop()):
                    return
                reason = (
                    f"The design on the equations failed. {self.tried[-1][0].message}"
                    if self.tried
                    else NOT_TAKEN
                )
            self.set_aside, self.tried = f"Warning: this result rests on the log alone. {reason}".strip(), []
            self._fit("equations")
        # A method that proves nothing may still give its gains.
        if self.obstacle and self.traits.always_proves:
            return
        yield self.multiscale
        if self.tried and (
            self._must_stop() or not self.method._tries_worst_case(self.network, self._has_succeeded())
        ):
            return
        for fit in itertools.islice(
            self.method._fits(self.fitting), FURTHER_STRUCTURES if self.tried else MOST_STRUCTURES
        ):
            yield fit
            if self._has_succeeded() or self._must_stop():
                return

    def controller(self, fit: Fit) -> Proposal | None:
        """Ask the method for a controller. None means that it does not use this model."""
        try:
            if self.fitting is not None and fit is self.multiscale:
                return self.method._on_models(self.fitting)
            return self.method._propose(fit, self.fitting)
        except self.network.host.recoverable(*FAILURES) as error:
            return _failed(error)

    def certified(self, proposal: Proposal, fit: Fit) -> Result:
        """Check a proposal's certificate. Nothing else makes a result certified."""
        fit, solution, name = proposal.fit or fit, proposal.solution, str(self.method.name)
        network = fit.network
        result = Result(
            status="solver_failed" if solution.status == "solved" else solution.status,
            method=name,
            ran=proposal.method or name,
            solver=proposal.solver or (self.solver.name if self.solver else ""),
            changed=proposal.changed,
            message=solution.message,
            history=solution.history,
            interrupted=solution.interrupted,
            stopped_by=solution.stopped_by,
            states=network.states,
            inputs=network.inputs,
            dt=network.dt,
            dynamics=fit.dynamics,
        )
        if proposal.gains is None:
            if (solution.status == "infeasible" or solution.doubts_feasibility) and self.wanted != PLAIN:
                return attrs.evolve(
                    result, message=f"The specifications may ask for too much. {result.message}"
                )
            return result
        with located(f"the proposal of {name}"):
            gains = as_gains(network, proposal.gains)
        table = tuple(loop._asdict() for loop in proposal.pid)
        result = attrs.evolve(result, converged=solution.status == "solved", pid=table)
        certificate = proposal.certificate
        offered = attrs.evolve(result, status="no_guarantee", uncertified_gains=gains)
        try:
            if self.network.host.holds_all:
                require_late_enough(attrs.evolve(offered, structures=fit.structures).feedback, self.network)
            if certificate is None:
                return offered
            bound = check_certificate(network, gains, certificate)
            _require_as_specified(self.wanted, certificate.specifications)
        except network.host.recoverable(*FAILURES) as error:
            return self.failure(error)
        caveats = [s.consistent_plants.caveat for s in forgetting(network, certificate.forgets)]
        if caveats := list(filter(None, caveats)):
            others = "The same holds for other subsystems." if len(caveats) > 1 else ""
            result = attrs.evolve(result, message=sentences(result.message, f"Warning: {caveats[0]}", others))
        return attrs.evolve(result, status="certified", h2_bound=bound, gains=gains, certificate=certificate)

    def checked(self, result: Result, fit: Fit) -> Result:
        """Test the model class against the data, and the controller on a richer model."""
        if self.fitting is None:
            return self._checked_as_stated(result, fit)
        confidence, forgotten = self.network.confidence, self.fitting.forgotten
        result = attrs.evolve(result, structures=fit.structures, forgotten=forgotten, confidence=confidence)
        if result.certified:
            result = with_model_check(result, self.fitting, fit)
        elif fit is self.multiscale:
            result = attrs.evolve(result, model_check=ModelCheck("failed", result.message))
        if self.network.anywhere((result.hinf_bound or 0.0) > (self.wanted.hinf or math.inf)):
            return withdrawn(
                result,
                Stop.MODEL_CHECK,
                "The loop exceeds the H-infinity level on plants that the log allows.",
            )
        return result

    def result(self) -> Result:
        """Take the best attempt, add what it needs in operation, and tie it to its problem."""
        network = self.network
        result = (
            attrs.evolve(self.tried[0][0], levels=stated_levels(network))
            if self.fitting is None
            else self._best(self.fitting)
        )
        result = attrs.evolve(result, message=sentences(self.set_aside, result.message))
        if not result.gains:
            return result
        return attrs.evolve(
            result, fingerprints=fingerprints(network, result), taken_on_trust=taken_on_trust(network)
        )

    def failure(self, error: BaseException) -> Result:
        """Turn one of the FAILURES, or the end of the time limit, into a result."""
        return self.certified(OUT_OF_TIME if isinstance(error, TimeUp) else _failed(error), Fit(self.network))

    def _fit(self, forgotten: Forgotten) -> None:
        network = self.network if self.traits.robust else asymptotic(self.network)
        self.fitting = Fitting(network, forgotten, self.listener)
        self.fitting.require_suitable()
        self.obstacle = check.obstacle if (check := self._check()) else ""

    def _check(self) -> DrawCheck | None:
        assert self.fitting is not None
        central = not self.method._by_agents(self.fitting.network)
        return draw_check(self.fitting, central) if self.traits.robust else None

    def _objection(self) -> str:
        """Say why this design cannot rest on the network's equations; empty if it can."""
        if not self.traits.takes_equations:
            return "Only the methods auto, structured and pid design on equations."
        if (check := self._check()) is None:
            return "Equations need outputs and noise.confidence in every subsystem, and a longer log."
        return "It cannot support the equations either." if self.obstacle else check.models.objection

    def _checked_as_stated(self, result: Result, fit: Fit) -> Result:
        if result.certificate is None or not self.network.anywhere(
            any(s.data is not None for s in self.network)
        ):
            return result
        fitting = Fitting(self.network, result.certificate.forgets, self.listener)
        try:
            return with_model_check(result, fitting, fit if fit.dynamics else None)
        except TimeUp:
            message = "The time limit left no time for this check. Run `h2synth verify` to have it made."
            return attrs.evolve(result, model_check=ModelCheck("untested", message))

    def _best(self, fitting: Fitting) -> Result:
        confidence = self.network.confidence
        if self.obstacle and not any(result.uncertified_gains for result, _ in self.tried):
            refusal = self.certified(
                Proposal.none(self.obstacle, Stop.UNINFORMATIVE_DATA, "infeasible"), self.multiscale
            )
            return attrs.evolve(
                refusal, solver="", confidence=confidence, model_check=ModelCheck("failed", self.obstacle)
            )
        # Of the failures, a controller that was certified and then refused tells the most.
        # A witness is for one structure, so it is the verdict only if all have one.
        result, fit = min(
            self.tried,
            key=lambda pair: (_cost(pair[0]), pair[0].model_check is None, pair[0].status == "infeasible"),
        )
        if _cost(result) == math.inf and self.network.anywhere(seconds_left() <= 0):
            result = attrs.evolve(self.failure(TimeUp()), history=result.history)
        result = attrs.evolve(result, interrupted=self.tried[-1][0].interrupted, confidence=confidence)
        return (
            result if _cost(result) == math.inf else completed(result, fitting, fit, self.traits.serves_plant)
        )

    def _has_succeeded(self) -> bool:
        last = self.tried[-1][0]
        return _cost(last) < math.inf and not does_harm(last.model_check)

    def _must_stop(self) -> bool:
        return self.network.anywhere(self.tried[-1][0].interrupted or seconds_left() <= 0)


def _failed(error: BaseException) -> Proposal:
    if isinstance(error, UnboundedUncertaintyError):
        return Proposal.none(str(error), status="infeasible")
    return rejected(error)


def _cost(result: Result) -> float:
    if result.gains is None and result.uncertified_gains is None:
        return math.inf
    return (result.model_check and result.model_check.h2_norm) or 0.0


def _require_as_specified(wanted: Specifications, proven: Specifications) -> None:
    level = wanted.hinf is None or (proven.hinf or math.inf) <= wanted.hinf
    if wanted != PLAIN and not (level and attrs.evolve(proven, hinf=wanted.hinf) == wanted):
        raise CertificateError("it does not prove the specifications")
