"""The method that chooses: the lowest expected cost that can be certified."""

import math
from typing import ClassVar

import attrs
import numpy as np

from h2synth._arrays import Array
from h2synth._linalg import gramian
from h2synth.agents.host import NetworkShare
from h2synth.certificates.check import check_certificate
from h2synth.certificates.gains import as_gains, gain_matrix
from h2synth.errors import CertificateError, UnsupportedProgramError
from h2synth.fitting.network import Fitting
from h2synth.loops.models import can_be_joint
from h2synth.methods.distributed import AgentMethod
from h2synth.methods.expected.route import expected_design, takes
from h2synth.methods.fixed_gain import certify_gain
from h2synth.methods.proposal import Proposal
from h2synth.methods.recovery import DefaultRiccati, is_chosen
from h2synth.methods.refined import DistributedRefined
from h2synth.methods.structured import Structured, allowed_entries
from h2synth.methods.whole_network import WholeNetwork
from h2synth.solvers.budget import IterativeSolver
from h2synth.solvers.interface import Solution
from h2synth.solvers.riccati.solver import RiccatiSolver
from h2synth.solvers.sparse_regulator import sparse_regulator
from h2synth.subsystems.network import Network
from h2synth.subsystems.outputs import OutputSubsystem
from h2synth.subsystems.specifications import has_disturbance_terms
from h2synth.uncertain_models.local import UncertainModel
from h2synth.validation.on_draws import draw_check

# With measured states, one process designs for up to so many.
CENTRAL_STATES = 120
# How far to go from the worst-case gain towards the nominal one, in the order tried.
SHARES = (1.0, 0.75, 0.5, 0.25)
# At the edge of what can be certified, a bound grows without limit. It may be this many times the least.
LOOSEST = 3.0
NO_BETTER = "The best controller that can be certified is expected to cost more than no control."


@attrs.frozen(eq=False)
class Auto(AgentMethod):
    r"""The neighbour-only controller with the lowest expected cost that can be certified.

    .. math::
       \min_K \; \mathbb{E}\, \|T_{d \to y}\|_2^2 \quad \text{subject to a certificate for } K

    For outputs, it designs on a model with many time scales, and certifies the closed loop afterwards. The
    worst-case designs are its further candidates. One process computes for a small network, and the agents
    for a large one and under MPI. It returns no controller that it expects to be worse than none. Set points
    act through shaped feedforward as well as through their integrators.

    Parameters
    ----------
    solver : Solver
        Its limits hold for all candidates. If you name one, it solves a worst-case candidate in any case.
    listener : function, optional
    specifications : Specifications, optional
        As for :class:`DistributedGrayBox`.

    References
    ----------
    The model, the candidates and the certificates are derived in docs/mathematics.md.

    Examples
    --------
    >>> u, e = np.random.default_rng(0).normal(size=(2, 400))
    >>> y = np.convolve(u, np.append(0, 0.8 ** np.arange(40)))[:400] + 0.1 * e
    >>> data = h2.Dataset(y, u, ["y"], ["u"])
    >>> one = h2.OutputSubsystem(name="s", outputs=["y"], inputs=["u"], load={"u": 0.2}, data=data,
    ...                          noise=h2.ConfidenceSet())
    >>> check = h2.Auto().design(h2.Network([one])).model_check
    >>> check.h2_norm < check.uncontrolled_h2_norm
    True
    """

    _serves_plant: ClassVar[bool] = True

    @property
    def name(self) -> str:
        return self._named("auto")

    def _by_agents(self, network: Network) -> bool:
        if isinstance(network, NetworkShare):
            return True
        if all(isinstance(s, OutputSubsystem) for s in network):
            return not can_be_joint(network)
        return sum(len(getattr(s, "origin", s).states) for s in network) > CENTRAL_STATES

    def _on_models(self, fitting: Fitting) -> Proposal | None:
        check = draw_check(fitting, central=True)
        if check is None or self._hooks or not takes(check, self.specifications):
            return None
        seen = {s.name: {s.name, *s.neighbors} for s in fitting.network}
        return expected_design(check, seen, self.specifications, self.solver)

    def _design(self, network: Network) -> Proposal:
        wanted, solver = self.specifications, self.solver
        if self._variation.needs_lmi:
            return attrs.evolve(self._theorem_one(network)[0], method="distributed-gray-box")
        if isinstance(solver, RiccatiSolver) and isinstance(network, NetworkShare):
            raise UnsupportedProgramError(
                "riccati needs the whole network in one process. Use admm with MPI."
            )
        if isinstance(solver, RiccatiSolver) or not (is_chosen(solver) or self._by_agents(network)):
            if not isinstance(solver, RiccatiSolver) and isinstance(solver, IterativeSolver):
                solver = DefaultRiccati(
                    max_rounds=solver.max_rounds, time_limit=solver.time_limit, progress=solver.progress
                )
            assert isinstance(solver, RiccatiSolver)
            worst = Structured(solver=solver, specifications=wanted)._design(network)
            worst = attrs.evolve(
                worst, method=worst._method or "structured", solver=worst._solver or solver.name
            )
            return (
                worst
                if worst.gains is None or worst.solution.interrupted or wanted.objective != "h2"
                else self._towards_nominal(network, worst, solver)
            )
        if has_disturbance_terms(wanted):
            return attrs.evolve(self._theorem_one(network)[0], method="distributed-gray-box")
        refined = DistributedRefined(solver, listener=self.listener, specifications=wanted)._design(network)
        return attrs.evolve(refined, method=refined._method or "distributed-refined")

    def _towards_nominal(self, network: Network, worst: Proposal, solver: RiccatiSolver) -> Proposal:
        """Move the worst-case gain towards the best for the central plant, as far as can be certified."""
        whole, pattern = WholeNetwork(network, "separate"), allowed_entries(network, 1)
        model, gains = whole.model, as_gains(network, worst.gains)
        start = whole.scaled.scaled_gain(gain_matrix(gains, network.states, network.inputs).toarray())
        weight, source = model.output.T @ model.output, model.B_d @ model.B_d.T
        best = sparse_regulator(model.nominal, weight, source, pattern, start) if pattern.any() else None
        assert worst.certificate is not None
        ceiling, chosen = LOOSEST * check_certificate(network, gains, worst.certificate), (worst, start)
        for share in SHARES if best is not None else ():
            K = start + share * (best - start)
            if _nominal_cost(model, K) < _nominal_cost(model, start):
                proposal = certify_gain(network, whole.gains(K, pattern), self.specifications, solver)
                if _bound(network, proposal) <= ceiling:
                    chosen = attrs.evolve(proposal, solver=solver.name), K
                    break
        if _nominal_cost(model, chosen[1]) > (1 + 1e-6) * _nominal_cost(model, 0 * start) and not hasattr(
            network.subsystems[0], "origin"
        ):
            return Proposal(solution=Solution("not_converged", message=NO_BETTER))
        return chosen[0]


def _nominal_cost(model: UncertainModel, K: Array) -> float:
    closing = np.vstack([np.eye(model.states), -K])
    covariance, output = gramian(model.nominal @ closing, model.B_d @ model.B_d.T), model.output @ closing
    return math.inf if covariance is None else float(np.vdot(output @ covariance, output))


def _bound(network: Network, proposal: Proposal) -> float:
    try:
        return (
            math.inf
            if proposal.certificate is None
            else check_certificate(network, proposal.gains, proposal.certificate)
        )
    except CertificateError:
        return math.inf
