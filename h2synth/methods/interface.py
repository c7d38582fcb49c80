"""The interface of synthesis methods."""

import time
from abc import ABC, abstractmethod
from typing import Any, ClassVar, final

import attrs
import numpy as np

from h2synth._threads import single_threaded_blas
from h2synth.agents.host import host_of
from h2synth.certificates.check import check_certificate
from h2synth.certificates.gains import as_gains
from h2synth.certificates.kinds import Certificate
from h2synth.errors import CertificateError, InputError, UnboundedUncertaintyError, located
from h2synth.results.result import Result, fingerprints
from h2synth.solvers.interface import Solution, Solver
from h2synth.subsystems.network import Network, require_network

# Errors that mean "no controller", which is a result and not a fault of the input.
FAILURES = (UnboundedUncertaintyError, CertificateError, np.linalg.LinAlgError)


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


class SynthesisMethod(ABC):
    """Turns a network into a :class:`Result`.

    A subclass takes its options in the constructor and writes ``_design``. It cannot declare a
    result certified: :meth:`design` does, if the independent check accepts its certificate.
    Test it with :func:`check_method`.

    Attributes
    ----------
    needs_model : bool
        Whether :func:`compare` must hand it the true model in place of data.
    """

    needs_model: ClassVar[bool] = False
    # Whether its agents can run in separate processes.
    _distributed: ClassVar[bool] = False

    @property
    def name(self) -> str:
        """The name under which results list this method."""
        return type(self).__name__

    @final
    def design(self, network: Network) -> Result:
        """Design a controller. Bad input raises InputError; finding no controller is a status."""
        started = time.perf_counter()
        require_network(network)
        try:
            with single_threaded_blas():
                proposal = self._design(network)
            if not isinstance(proposal, Proposal):
                raise InputError(
                    f"{self.name}._design must return a Proposal, not {type(proposal).__name__}."
                )
            result = _judge(self, network, proposal)
        except FAILURES as error:
            if host_of(network).size > 1:
                raise
            result = failure(self, network, error)
        return attrs.evolve(result, seconds=time.perf_counter() - started)

    @abstractmethod
    def _design(self, network: Network) -> Proposal:
        """Propose gains, and a certificate if the method has one."""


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


def _judge(method: SynthesisMethod, network: Network, proposal: Proposal) -> Result:
    solution, solver = proposal.solution, getattr(method, "solver", None)
    fields: dict[str, Any] = {
        "method": str(method.name),
        "solver": solver.name if isinstance(solver, Solver) else "",
        "message": solution.message,
        "history": solution.history,
        "interrupted": solution.interrupted,
        "states": network.states,
        "inputs": network.inputs,
        "dt": network.dt,
    }
    if proposal.gains is None:
        return Result(status="solver_failed" if solution.status == "solved" else solution.status, **fields)
    with located(f"the proposal of {method.name}"):
        gains = as_gains(network, proposal.gains)
    fields["converged"] = solution.status == "solved"
    if proposal.certificate is None:
        return Result(status="no_guarantee", uncertified_gains=gains, **fields)
    bound = check_certificate(network, gains, proposal.certificate)
    fields |= {"certificate": proposal.certificate, "fingerprints": fingerprints(network, gains)}
    return Result(status="certified", h2_bound=bound, gains=gains, **fields)
