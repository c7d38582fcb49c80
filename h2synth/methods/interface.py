"""The interface of synthesis methods."""

import itertools
import math
import time
from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, ClassVar, final

import attrs
import numpy as np

from h2synth._extensible import Extensible
from h2synth._threads import single_threaded_blas
from h2synth.agents.host import host_of
from h2synth.certificates.check import check_certificate
from h2synth.certificates.gains import as_gains
from h2synth.certificates.kinds import Certificate, forgets_model
from h2synth.errors import (
    CertificateError,
    InputError,
    UnboundedUncertaintyError,
    UnsupportedProgramError,
    located,
)
from h2synth.fitting.network import Fit, Fitting, confidence_of, needs_fitting
from h2synth.fitting.operating_point import operating_points, stated_levels
from h2synth.fitting.views import Forgotten
from h2synth.identification.confidence import ConfidenceSet
from h2synth.methods.selection import asymptotic, ranked_fits
from h2synth.results.result import Result, fingerprints
from h2synth.solvers.interface import Solution, Solver
from h2synth.subsystems.network import Network, black_box_view, require_network
from h2synth.subsystems.options import FIT
from h2synth.subsystems.specifications import PLAIN, Specifications, require_known_inputs, sharing_obstacle
from h2synth.validation.model_check import check_model, does_harm, model_warning

# Errors that mean "no controller", which is a result and not a fault of the input.
FAILURES = (UnboundedUncertaintyError, CertificateError, np.linalg.LinAlgError)
MOST_STRUCTURES = 6
HARMFUL = (
    "Warning: on a richer model this controller costs more than no control, since it guards against all that "
    "the log leaves open. Try distributed-refined or structured, or record more."
)


@attrs.frozen(eq=False)
class Proposal:
    """What a method offers to the check.

    Parameters
    ----------
    gains : matrix or mapping, optional
        The network's K, with u = -K x; or per subsystem a Gain, or a matrix over its neighbourhood.
    certificate : CentralizedCertificate or DistributedCertificate, optional
        Without one, the result's status is ``no_guarantee``.
    solution : Solution, optional
        For the status, message and history. With no gains, it says why there are none.
    """

    gains: Any = None
    certificate: Certificate | None = None
    solution: Solution = Solution("solved")
    # The method and the solver that it really came from, if they are not the ones that were asked for.
    _method: str = attrs.field(default="", kw_only=True)
    _solver: str = attrs.field(default="", kw_only=True)
    _changed: tuple[str, ...] | None = attrs.field(default=None, kw_only=True)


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
        with single_threaded_blas():
            result = _design_fitted(self, network) if needs_fitting(network) else _design_plain(self, network)
        return attrs.evolve(result, seconds=time.perf_counter() - started)

    @abstractmethod
    def _design(self, network: Network) -> Proposal:
        """Propose gains, and a certificate if the method has one."""

    def _fits(self, fitting: Fitting) -> Iterator[Fit]:
        """Yield the fitted networks to try, in order."""
        return ranked_fits(fitting, robust=self._robust, local=self._distributed)


def _require_specifiable(method: SynthesisMethod, network: Network) -> None:
    wanted, whole = specifications_of(method), host_of(network).size == 1
    if whole:
        require_known_inputs(wanted, network.inputs)
    if method._distributed and (obstacle := sharing_obstacle(wanted, network, whole)):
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


def _attempt(method: SynthesisMethod, network: Network) -> Result:
    """Run a method on ordinary subsystems, and check its certificate."""
    try:
        proposal = method._design(network)
        if not isinstance(proposal, Proposal):
            raise InputError(f"{method.name}._design must return a Proposal, not {type(proposal).__name__}.")
        return _judge(method, network, proposal)
    except FAILURES as error:
        if host_of(network).size > 1:
            raise
        return failure(method, network, error)


def _design_plain(method: SynthesisMethod, network: Network) -> Result:
    result = attrs.evolve(_attempt(method, network), levels=stated_levels(network))
    if result.gains is None or not host_of(network).anywhere(any(s.data is not None for s in network)):
        return result
    return _with_model_check(
        result, Fitting(network, result._unknown_to_it, getattr(method, "listener", None)), None
    )


def _design_fitted(method: SynthesisMethod, network: Network) -> Result:
    listener = getattr(method, "listener", None)
    fitting = Fitting(network if method._robust else asymptotic(network), method._forgets, listener)
    try:
        tried = list(_try_structures(method, fitting, confidence_of(network)))
    except UnboundedUncertaintyError as error:
        return attrs.evolve(failure(method, network, error), confidence=confidence_of(network))
    # Of the failures, a controller that was certified and then refused tells the most.
    result, fit = min(tried, key=lambda pair: (_cost(pair[0]), pair[0].model_check is None))
    result = attrs.evolve(result, interrupted=tried[-1][0].interrupted)
    if (gains := result.gains or result.uncertified_gains) is None:
        return result
    fitted_point = fitting.messenger.host.anywhere(any(s.operating_point == FIT for s in network))
    result = attrs.evolve(
        result, levels=operating_points(fitting, fit) if fitted_point else stated_levels(network)
    )
    if does_harm(result.model_check):
        result = attrs.evolve(result, message=f"{result.message} {HARMFUL}".strip())
    return attrs.evolve(result, fingerprints=fingerprints(network, gains, result) if result.certified else {})


def _try_structures(
    method: SynthesisMethod, fitting: Fitting, confidence: ConfidenceSet | None
) -> Iterator[tuple[Result, Fit]]:
    """Go on until a controller is certified, passes the check of the model class, and beats no control."""
    started, limit = time.perf_counter(), getattr(getattr(method, "solver", None), "time_limit", None)
    for fit in itertools.islice(method._fits(fitting), MOST_STRUCTURES):
        result = _attempt(method, fit.network)
        result = attrs.evolve(
            result, structures=fit.structures, forgotten=method._forgets, confidence=confidence
        )
        result = _with_model_check(result, fitting, fit) if result.certified else result
        yield result, fit
        late = limit is not None and time.perf_counter() - started >= limit
        if (
            _cost(result) < math.inf and not does_harm(result.model_check)
        ) or fitting.messenger.host.anywhere(result.interrupted or late):
            return


def _cost(result: Result) -> float:
    if result.gains is None and result.uncertified_gains is None:
        return math.inf
    return (result.model_check and result.model_check.h2_norm) or 0.0


def _with_model_check(result: Result, fitting: Fitting, fit: Fit | None) -> Result:
    assert result.gains is not None and result.h2_bound is not None
    check = check_model(fitting, fit, result.gains, result.h2_bound)
    result = attrs.evolve(result, model_check=check)
    if check is None or check.status in ("passed", "untested"):
        return result
    if check.status == "failed" and fitting.messenger.host.anywhere(result.confidence is not None):
        message = f"The controller fails the check of the model class. {check.message}"
        nothing: dict[str, Any] = dict.fromkeys(["h2_bound", "gains", "certificate"])
        return attrs.evolve(
            result, status="infeasible", message=message, converged=False, fingerprints={}, **nothing
        )
    return attrs.evolve(result, message=f"{result.message} {model_warning(check)}".strip())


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
    return _judge(method, network, Proposal(solution=solution))


def _require_as_specified(wanted: Specifications, proven: Specifications) -> None:
    level = wanted.hinf is None or (proven.hinf or math.inf) <= wanted.hinf
    if wanted != PLAIN and not (level and attrs.evolve(proven, hinf=wanted.hinf) == wanted):
        raise CertificateError("it does not prove the specifications")


def _judge(method: SynthesisMethod, network: Network, proposal: Proposal) -> Result:
    solution, solver = proposal.solution, getattr(method, "solver", None)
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
    }
    if proposal.gains is None:
        if solution.status == "infeasible" and specifications_of(method) != PLAIN:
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
    fields |= {"certificate": proposal.certificate, "fingerprints": fingerprints(network, gains)}
    return Result(status="certified", h2_bound=bound, gains=gains, **fields)
