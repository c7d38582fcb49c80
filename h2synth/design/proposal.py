"""What a method offers to the check."""

from typing import Any

import attrs

from h2synth.certificates.kinds import Certificate
from h2synth.controllers.pid import Loop
from h2synth.core.arrays import as_number
from h2synth.identification.fitting import Fit
from h2synth.solvers.interface import Solution, SolverStatus, Stop

# In place of a guarantee, a design may be asked for the controller that comes nearest to one.
NO_GUARANTEE = "none"


def _as_claim(value: Any) -> float | None:
    return None if value is None else as_number(value, "claim")


@attrs.frozen(eq=False)
class Proposal:
    """What a method offers to the check.

    Parameters
    ----------
    gains : matrix, mapping or python-control system, optional
        The network's K, with u = -K x; or per subsystem a Gain, or a matrix over its neighbourhood. Or any
        discrete-time controller from the measured signals to the inputs, with the minus sign in it.
    certificate : CentralizedCertificate or DistributedCertificate, optional
        Without one, the status of a gain is ``no_guarantee``. For a system, the design looks for one.
    solution : Solution, optional
        For the status, message and history. With no gains, it says why there are none.
    claim : float, optional
        The method's own bound on the H2 norm. It is shown beside the truth, and certifies nothing.
    policy : object with ``reset`` and ``step``, optional
        What a :class:`Simulation` runs in place of the gains, if the method's real law is not linear.
    """

    gains: Any = None
    certificate: Certificate | None = None
    solution: Solution = Solution("solved")
    claim: float | None = attrs.field(default=None, kw_only=True, converter=_as_claim)
    policy: Any = attrs.field(default=None, kw_only=True)
    # The method and the solver that it really came from, if they are not the ones that were asked for.
    method: str = attrs.field(default="", kw_only=True)
    solver: str = attrs.field(default="", kw_only=True)
    changed: tuple[str, ...] | None = attrs.field(default=None, kw_only=True)
    # The closed loop that the gains are about, if it is not the network that the method was given.
    fit: Fit | None = attrs.field(default=None, kw_only=True)
    # How many controllers the method has tested on the model's new draws before this one.
    tested: int = attrs.field(default=0, kw_only=True)
    # Whether it is the optimum for its model, so that no controller of a simpler form could do better.
    is_optimal: bool = attrs.field(default=False, kw_only=True)
    # The same controller as PID loops, if it is such.
    pid: tuple[Loop, ...] = attrs.field(default=(), kw_only=True)

    @classmethod
    def none(
        cls, message: str, stopped_by: Stop | None = None, status: SolverStatus = "not_converged"
    ) -> "Proposal":
        """Return the reason why there are no gains."""
        return cls(
            solution=Solution(status, None, message, (), stopped_by is Stop.INTERRUPT, stopped_by=stopped_by)
        )

    def with_solution(self, **changes: Any) -> "Proposal":
        return attrs.evolve(self, solution=attrs.evolve(self.solution, **changes))
