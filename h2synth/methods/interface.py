"""The interface of synthesis methods."""

import itertools
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, final

import attrs
import numpy as np

from h2synth._deadline import TimeUp, deadline, seconds_left
from h2synth._extensible import Extensible
from h2synth._threads import single_threaded_blas
from h2synth.agents.host import host_of
from h2synth.certificates.check import check_certificate
from h2synth.certificates.gains import as_gains
from h2synth.certificates.kinds import forgets_model
from h2synth.errors import (
    CertificateError,
    InputError,
    UnboundedUncertaintyError,
    UnsupportedProgramError,
    located,
)
from h2synth.fitting.network import Fit, Fitting, confidence_of, needs_fitting
from h2synth.fitting.operating_point import stated_levels
from h2synth.fitting.views import Forgotten
from h2synth.identification.confidence import ConfidenceSet
from h2synth.loops.systems import is_system
from h2synth.methods.finishing import completed, with_model_check, withdrawn
from h2synth.methods.given import certified_system
from h2synth.methods.proposal import Proposal
from h2synth.methods.recovery import is_chosen
from h2synth.methods.selection import asymptotic, ranked_fits
from h2synth.results.assumptions import taken_on_trust
from h2synth.results.result import Result, fingerprints
from h2synth.solvers.budget import IterativeSolver
from h2synth.solvers.interface import TIME_LIMIT, Solution, Solver
from h2synth.subsystems.network import Network, black_box_view, require_network
from h2synth.subsystems.specifications import PLAIN, Specifications, require_known_inputs, sharing_obstacle
from h2synth.validation.model_check import ModelCheck, does_harm
from h2synth.validation.on_draws import draw_check

# Errors that mean "no controller", which is a result and not a fault of the input.
FAILURES = (UnboundedUncertaintyError, CertificateError, np.linalg.LinAlgError)
MOST_STRUCTURES = 6
# After a design for the expected cost, the worst case is minimised for at most so many structures. Where that
# design has failed, this is worth its time for up to so many signals in a neighbourhood.
FURTHER_STRUCTURES, MOST_SIGNALS = 2, 10


class SynthesisMethod(Extensible, ABC):
    """Turns a network into a :class:`Result`.

    A subclass takes its options in the constructor and writes ``_design``. It cannot declare a
    result certified: :meth:`design` does, if the independent check accepts its certificate. Outputs,
    confidence sets and integrators reach ``_design`` as ordinary subsystems, once per structure tried.
    Test it with :func:`check_method`.

    Attributes
    ----------
    needs_model : bool
        Whether :func:`compare` must hand it the true model in place of data.
    """

    needs_model: ClassVar[bool] = False
    # Whether its agents can run in separate processes.
    _distributed: ClassVar[bool] = False
    # What it forgets of a network, which must be forgotten before a confidence set is fitted.
    _forgets: ClassVar[Forgotten] = "nothing"
    # Whether it heeds the uncertainty. If not, it is handed the structure that fits best.
    _robust: ClassVar[bool] = True
    # Whether it never offers gains without a certificate.
    _always_proves: ClassVar[bool] = False
    # Whether it is a built-in method with no LMI that a subclass could add to.
    _solves_no_lmi: ClassVar[bool] = False
    # Whether it gives no controller that is worse than none, and shapes the response to set points.
    _serves_plant: ClassVar[bool] = False

    @property
    def name(self) -> str:
        """The name under which results list this method."""
        return type(self).__name__

    @final
    def design(self, network: Network) -> Result:
        """Design a controller. Bad input raises InputError; finding no controller is a status.

        Parameters
        ----------
        network : Network

        Returns
        -------
        Result
        """
        started = time.perf_counter()
        require_network(network)
        _require_specifiable(self, network)
        with single_threaded_blas(), deadline(_time_limit(self)):
            result = _design_fitted(self, network) if needs_fitting(network) else _design_plain(self, network)
        return attrs.evolve(result, seconds=time.perf_counter() - started, hooks=self._hooks)

    @abstractmethod
    def _design(self, network: Network) -> Proposal:
        """Propose gains, and a certificate if the method has one."""

    def _fits(self, fitting: Fitting) -> Iterator[Fit]:
        """Yield the fitted networks to try, in order."""
        return ranked_fits(fitting, robust=self._robust, local=self._by_agents(fitting.network))

    def _propose(self, fit: Fit, fitting: Fitting | None) -> Proposal:
        """Run ``_design``, and turn a proposed system into gains on a network with its states."""
        proposal = self._design(fit.network)
        if not isinstance(proposal, Proposal):
            raise InputError(f"{self.name}._design must return a Proposal, not {type(proposal).__name__}.")
        if not is_system(proposal.gains):
            return proposal
        with located(f"the proposal of {self.name}"):
            if host_of(fit.network).size > 1:
                raise InputError("A python-control system cannot be certified under MPI.")
            check = None if fitting is None else draw_check(fitting, central=True)
            return certified_system(proposal, fit, check, specifications_of(self))

    def _by_agents(self, network: Network) -> bool:
        """Tell whether no process may see all the data."""
        return self._distributed

    def _on_models(self, fitting: Fitting) -> Proposal | None:
        """Propose a controller from the model with many time scales, before any structure is tried."""
        return None

    def _tries_worst_case(self, network: Network, succeeded: bool) -> bool:
        """Tell whether to go on to the structures after that."""
        wide = host_of(network).anywhere(any(len(s._signals) > MOST_SIGNALS for s in network))
        asked = is_chosen(getattr(self, "solver", None))
        return asked or (not succeeded and (not wide or specifications_of(self) != PLAIN))

    @property
    def _hooks(self) -> tuple[str, ...]:
        """The hooks that a user's subclass has written."""
        kinds = [kind for kind in type(self).__mro__ if not kind.__module__.startswith("h2synth.")]
        return tuple(hook for hook in ("_constrain", "_design") if any(hook in vars(kind) for kind in kinds))


def _time_limit(method: SynthesisMethod) -> float | None:
    solver = getattr(method, "solver", None)
    return solver.time_limit if isinstance(solver, IterativeSolver) else None


def _require_specifiable(method: SynthesisMethod, network: Network) -> None:
    if method._solves_no_lmi and "_constrain" in method._hooks:
        raise UnsupportedProgramError(
            f"{method.name} solves no LMI, so it cannot honour _constrain. Subclass DistributedGrayBox or "
            "CentralizedGrayBox."
        )
    wanted, whole = specifications_of(method), host_of(network).size == 1
    if whole:
        require_known_inputs(wanted, network.inputs)
    if method._by_agents(network) and (obstacle := sharing_obstacle(wanted, network, whole)):
        raise UnsupportedProgramError(f"{method.name}: {obstacle}. Use a centralized method.")


def specifications_of(method: SynthesisMethod) -> Specifications:
    wanted = getattr(method, "specifications", PLAIN)
    return wanted if isinstance(wanted, Specifications) else PLAIN


def specifications_field() -> Any:
    def converted(value: Any) -> Specifications:
        if not isinstance(value, Specifications | None):
            raise InputError(
                f"specifications must be a Specifications, such as Specifications(decay=0.9), not {value!r}."
            )
        return value or PLAIN

    return attrs.field(default=PLAIN, kw_only=True, converter=converted)


def _attempt(
    method: SynthesisMethod, fit: Fit, fitting: Fitting | None = None, proposal: Proposal | None = None
) -> tuple[Result, Fit]:
    """Run a method on ordinary subsystems, unless its proposal is at hand, and check its certificate."""
    try:
        proposal = proposal or method._propose(fit, fitting)
        fit = proposal._fit or fit
        return _judge(method, fit, proposal), fit
    except FAILURES as error:
        if host_of(fit.network).size > 1:
            raise
        return failure(method, fit.network, error), fit


def _design_plain(method: SynthesisMethod, network: Network) -> Result:
    result, fit = _attempt(method, Fit(network))
    result = attrs.evolve(result, levels=stated_levels(network))
    if result.gains is not None and host_of(network).anywhere(any(s.data is not None for s in network)):
        fitting = Fitting(network, result._unknown_to_it, getattr(method, "listener", None))
        try:
            result = with_model_check(result, fitting, fit if fit.dynamics else None)
        except TimeUp:
            check = ModelCheck(
                "untested", f"The {TIME_LIMIT} left no time for it. `h2synth verify` makes it."
            )
            result = attrs.evolve(result, model_check=check)
    return _signed(result, network)


def _design_fitted(method: SynthesisMethod, network: Network) -> Result:
    listener, confidence = getattr(method, "listener", None), confidence_of(network)
    fitting = Fitting(network if method._robust else asymptotic(network), method._forgets, listener)
    fitting.require_suitable()
    check = draw_check(fitting, central=not method._by_agents(network)) if method._robust else None
    tried, obstacle = list[tuple[Result, Fit]](), check.obstacle if check else ""
    try:
        # A method that proves nothing may still give its gains.
        if not obstacle or not method._always_proves:
            tried.extend(_attempts(method, fitting, confidence))
    except UnboundedUncertaintyError as error:
        tried.append((failure(method, network, error), Fit(network)))
    except TimeUp:
        tried.append((out_of_time(method, network), Fit(network)))
    if obstacle and not any(result.uncertified_gains for result, _ in tried):
        refusal = _judge(method, Fit(network), Proposal(solution=Solution("infeasible", message=obstacle)))
        return attrs.evolve(
            refusal, solver="", confidence=confidence, model_check=ModelCheck("failed", obstacle)
        )
    # Of the failures, a controller that was certified and then refused tells the most.
    # A witness is for one structure, so it is the verdict only if all have one.
    result, fit = min(
        tried, key=lambda pair: (_cost(pair[0]), pair[0].model_check is None, pair[0].status == "infeasible")
    )
    if _cost(result) == math.inf and fitting.messenger.host.anywhere(seconds_left() <= 0):
        result = attrs.evolve(out_of_time(method, network), history=result.history)
    result = attrs.evolve(result, interrupted=tried[-1][0].interrupted, confidence=confidence)
    if result.gains is None and result.uncertified_gains is None:
        return result
    return _signed(completed(result, fitting, fit, method._serves_plant), network)


def _signed(result: Result, network: Network) -> Result:
    if not result.gains:
        return result
    signed = fingerprints(network, result.gains, result)
    return attrs.evolve(result, fingerprints=signed, taken_on_trust=taken_on_trust(network))


def _attempts(
    method: SynthesisMethod, fitting: Fitting, confidence: ConfidenceSet | None
) -> Iterator[tuple[Result, Fit]]:
    """Go on until a controller is certified, passes the check of the model class, and beats no control."""
    most, level = MOST_STRUCTURES, specifications_of(method).hinf or math.inf

    def checked(result: Result, fit: Fit) -> Result:
        result = attrs.evolve(
            result, structures=fit.structures, forgotten=method._forgets, confidence=confidence
        )
        result = with_model_check(result, fitting, fit) if result.certified else result
        if fitting.messenger.host.anywhere((result.hinf_bound or 0.0) > level):
            return withdrawn(result, "The loop exceeds the H-infinity level on plants that the log allows.")
        return result

    def must_stop(result: Result) -> bool:
        return fitting.messenger.host.anywhere(result.interrupted or seconds_left() <= 0)

    if (proposal := method._on_models(fitting)) is not None:
        result, fit = _attempt(method, Fit(fitting.network), fitting, proposal)
        result = checked(result, fit)
        if not result.certified and result.model_check is None:
            result = attrs.evolve(result, model_check=ModelCheck("failed", result.message))
        yield result, fit
        if must_stop(result) or not method._tries_worst_case(fitting.network, _is_good(result)):
            return
        most = FURTHER_STRUCTURES
    for fit in itertools.islice(method._fits(fitting), most):
        result, fit = _attempt(method, fit, fitting)
        yield (result := checked(result, fit)), fit
        if _is_good(result) or must_stop(result):
            return


def _is_good(result: Result) -> bool:
    return _cost(result) < math.inf and not does_harm(result.model_check)


def _cost(result: Result) -> float:
    if result.gains is None and result.uncertified_gains is None:
        return math.inf
    return (result.model_check and result.model_check.h2_norm) or 0.0


def require_solver(solver: object) -> None:
    if not isinstance(solver, Solver):
        raise InputError(
            f"solver must be a Solver, such as ADMMSolver() or CVXPYSolver('SCS'), not {solver!r}."
        )


def failure(method: SynthesisMethod, network: Network, error: Exception) -> Result:
    """Turn one of the FAILURES into a result."""
    if isinstance(error, UnboundedUncertaintyError):
        solution = Solution("infeasible", message=str(error))
    else:
        solution = Solution("solver_failed", message=f"The answer failed the certificate check: {error}.")
    return _judge(method, Fit(network), Proposal(solution=solution))


def out_of_time(method: SynthesisMethod, network: Network) -> Result:
    message = f"Stopped by the {TIME_LIMIT}, before any controller was found and checked."
    return _judge(method, Fit(network), Proposal(solution=Solution("not_converged", message=message)))


def _require_as_specified(wanted: Specifications, proven: Specifications) -> None:
    level = wanted.hinf is None or (proven.hinf or math.inf) <= wanted.hinf
    if wanted != PLAIN and not (level and attrs.evolve(proven, hinf=wanted.hinf) == wanted):
        raise CertificateError("it does not prove the specifications")


def _judge(method: SynthesisMethod, fit: Fit, proposal: Proposal) -> Result:
    network, solution, solver = fit.network, proposal.solution, getattr(method, "solver", None)
    fields: dict[str, Any] = {
        "method": str(method.name),
        "ran": proposal._method or str(method.name),
        "solver": proposal._solver or (solver.name if isinstance(solver, Solver) else ""),
        "changed": proposal._changed,
        "message": solution.message,
        "history": solution.history,
        "interrupted": solution.interrupted,
        "states": network.states,
        "inputs": network.inputs,
        "dt": network.dt,
        "dynamics": fit.dynamics,
    }
    if proposal.gains is None:
        if (solution.status == "infeasible" or solution._doubts_feasibility) and specifications_of(
            method
        ) != PLAIN:
            fields["message"] = f"The specifications may ask for too much. {solution.message}"
        return Result(status="solver_failed" if solution.status == "solved" else solution.status, **fields)
    with located(f"the proposal of {method.name}"):
        gains = as_gains(network, proposal.gains)
    fields["converged"] = solution.status == "solved"
    if proposal.certificate is None:
        return Result(status="no_guarantee", uncertified_gains=gains, **fields)
    bound = check_certificate(network, gains, proposal.certificate)
    _require_as_specified(specifications_of(method), proposal.certificate.specifications)
    seen = black_box_view(network) if forgets_model(proposal.certificate) else network
    caveats = [f"Warning: {caveat}" for s in seen if (caveat := s._plausible.caveat)]
    fields["message"] = " ".join(
        [solution.message, *caveats[:1], *["So do others."] * (len(caveats) > 1)]
    ).strip()
    return Result(status="certified", h2_bound=bound, gains=gains, certificate=proposal.certificate, **fields)
