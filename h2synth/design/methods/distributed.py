"""The paper's distributed methods (i) and (ii)."""

from functools import partial
from typing import Any

import attrs
from attrs.setters import NO_OP

from h2synth.certificates.kinds import CentralizedCertificate, DistributedCertificate
from h2synth.design.method import LMIMethod, Traits, specifications_field
from h2synth.design.pairs import Pair
from h2synth.design.proposal import Proposal
from h2synth.design.retries import DefaultADMM, Remedies, solve_with_retries
from h2synth.design.selection import ARMAXEstimator
from h2synth.design.theorem import TheoremOne
from h2synth.design.whole_network import WholeNetwork
from h2synth.lmi.variation import Variation
from h2synth.model.forgetting import forgetting
from h2synth.model.network import Network
from h2synth.model.specifications import Specifications
from h2synth.solvers.conic import CVXPYSolver
from h2synth.solvers.interface import Solver
from h2synth.solvers.riccati.solver import RiccatiSolver
from h2synth.solvers.witness.verdicts import confirmed

# Up to so many subsystems, a program that only seems infeasible is tried again, and Clarabel can take over.
FEW_SUBSYSTEMS = 8


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class AgentMethod(LMIMethod):
    """The options of the methods that agents run among themselves."""

    solver: Solver = attrs.field(factory=DefaultADMM)
    listener: Any = attrs.field(default=None, kw_only=True)
    specifications: Specifications = specifications_field()

    def solve_theorem_one(self, network: Network) -> tuple[Proposal, TheoremOne | None]:
        """Solve it, with retries. Also returns the program behind the values."""
        tried, count, variation = list[tuple[Any, TheoremOne]](), len(network.graph), self.lmi_variation

        def solve(stage: str, solver: Solver) -> Proposal:
            theorem = TheoremOne(network, self.listener, stage, variation)
            solution = solver.solve(program := theorem.program())
            if stage == "simplified":
                fixed = (
                    "The multipliers' weights were fixed, so a lower bound may exist."
                    if solution.values
                    else ""
                )
                solution = attrs.evolve(solution, status="not_converged", message=fixed, stopped_by=None)
            else:
                solution = confirmed(solution, program)
            proposal = attrs.evolve(theorem.proposal(solution), solver=solver.name)
            tried.append((proposal.certificate, theorem))
            return proposal

        def at_once(stage: str) -> Proposal | None:
            return None if any(made for made, _ in tried) else solve(stage, CVXPYSolver())

        substitutes: list[tuple[str, Any]] = []
        if count == 1 and not variation.needs_lmi:
            for other in (RiccatiSolver(), CVXPYSolver()):
                substitutes.append(
                    (f"by the solver {other.name}", partial(_lone_agent, network, variation, other))
                )
        # Only where one process holds everything anyway, and nobody follows the messages.
        if count <= FEW_SUBSYSTEMS and network.host.holds_all and self.listener is None:
            how = "by the solver clarabel, which takes all agents' LMIs at once"
            substitutes += [(how, partial(at_once, stage)) for stage in ("design", "rescaled")]
        remedies = Remedies(
            rescaled=partial(solve, "rescaled"),
            simplified=partial(solve, "simplified") if count > 1 else None,
            substitutes=substitutes,
            worth_confirming=count <= FEW_SUBSYSTEMS,
        )
        proposal = solve_with_retries(network, self.solver, partial(solve, "design"), remedies)
        return proposal, next((theorem for made, theorem in tried if made is proposal.certificate), None)


def _lone_agent(network: Network, variation: Variation, solver: Solver) -> Proposal:
    """With no neighbours, Theorem 1 is the centralized problem."""
    proposal = WholeNetwork(network, "separate", variation).rescaled.solve_once(solver)
    (name,) = network.by_name
    if not isinstance(own := proposal.certificate, CentralizedCertificate):
        return proposal
    certificate = DistributedCertificate(
        {name: own.P}, {name: own.weights}, {}, specifications=own.specifications
    )
    return attrs.evolve(proposal, certificate=certificate)


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class DistributedGrayBox(AgentMethod):
    r"""The paper's Theorem 1, with whatever each subsystem knows of its model.

    .. math::
       \min \sum_i \operatorname{tr}(B_{d,i}^\top E_i^{-1} B_{d,i}) \quad \text{subject to each agent's
       LMI in } E, Y, S, \Pi

    Each gain uses the neighbours' states only, and the Lyapunov matrix is block diagonal.

    Parameters
    ----------
    solver : Solver
        :class:`ADMMSolver` by default.
    listener : function, optional
        Called as ``listener(sender, receiver, kind, array)`` for each message between agents.
    specifications : Specifications, optional

    References
    ----------
    Nestor and Teng, "Distributed Synthesis of Gray-Box Distributed H2 Controllers", Theorem 1.

    Examples
    --------
    >>> plant = h2.swing_plant([(1, 2), (2, 3)])
    >>> result = h2.DistributedGrayBox().design(plant.experiment(0.01))
    >>> plant.h2_norm(result) <= result.h2_bound
    True
    """

    traits = Traits(name="distributed-gray-box", distributed=True)

    def _design(self, network: Network) -> Proposal:
        return self.solve_theorem_one(network)[0]


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class DistributedBlackBox(AgentMethod):
    r"""Theorem 1 from the data and the graph alone.

    .. math::
       [A_i \; B_i] = \Delta_i, \qquad X_i^+ = \Delta_i [X_{N_i}; U_i] + \|B_{d,i}\| D_i

    It forgets A, B and the coupling, replaces B_d by its norm times I, and widens any prior.

    Parameters
    ----------
    solver : Solver
    listener : function, optional
    specifications : Specifications, optional
        As for :class:`DistributedGrayBox`.

    References
    ----------
    Nestor and Teng, "Distributed Synthesis of Gray-Box Distributed H2 Controllers", method (i).

    Examples
    --------
    >>> plant = h2.swing_plant([(1, 2), (2, 3)])
    >>> result = h2.DistributedBlackBox().design(plant.experiment(0.01))
    >>> plant.h2_norm(result) <= result.h2_bound
    True
    """

    traits = Traits(name="distributed-black-box", distributed=True)

    def usual_estimators(self, network: Network) -> list[Pair]:
        return [Pair(ARMAXEstimator(local=True, forgets="model"))]

    def _design(self, network: Network) -> Proposal:
        proposal = self.solve_theorem_one(forgetting(network, "model"))[0]
        return attrs.evolve(proposal, certificate=_as_black_box(proposal.certificate))


def _as_black_box(certificate: Any) -> Any:
    """Mark a certificate as one for the network without its models, so that the check forgets them too."""
    return certificate and attrs.evolve(
        certificate, black_box=True, covariance=_as_black_box(certificate.covariance)
    )
