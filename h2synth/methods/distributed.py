"""The paper's distributed methods (i) and (ii)."""

from collections.abc import Iterator
from functools import partial
from typing import Any, ClassVar

import attrs

from h2synth.agents.host import host_of
from h2synth.certificates.kinds import CentralizedCertificate, DistributedCertificate
from h2synth.fitting.views import Forgotten
from h2synth.methods.interface import require_solver, specifications_field
from h2synth.methods.lmi import LMIMethod
from h2synth.methods.proposal import Proposal
from h2synth.methods.recovery import Attempt, DefaultADMM, first_that_works, may_be_swapped, with_few_rounds
from h2synth.methods.theorem import TheoremOne
from h2synth.methods.verdicts import confirmed
from h2synth.methods.whole_network import WholeNetwork
from h2synth.solvers.conic import CVXPYSolver
from h2synth.solvers.interface import Solution, Solver
from h2synth.solvers.riccati.solver import RiccatiSolver
from h2synth.subsystems.network import Network, black_box_view
from h2synth.subsystems.specifications import Specifications

# Up to so many subsystems, a program that only seems infeasible is tried again, for so many rounds.
FEW_SUBSYSTEMS, CONFIRMING_ROUNDS = 8, 200


@attrs.frozen(eq=False)
class AgentMethod(LMIMethod):
    """The options of the methods that agents run among themselves."""

    solver: Solver = attrs.field(factory=DefaultADMM)
    listener: Any = attrs.field(default=None, kw_only=True)
    specifications: Specifications = specifications_field()
    _distributed: ClassVar[bool] = True

    def __attrs_post_init__(self) -> None:
        require_solver(self.solver)

    def _theorem_one(self, network: Network, black_box: bool = False) -> tuple[Proposal, TheoremOne | None]:
        """Solve it, with retries. Also returns the program behind the values."""
        seen, tried = black_box_view(network) if black_box else network, list[tuple[Any, TheoremOne]]()

        def solve(stage: str, solver: Solver = self.solver) -> Proposal:
            theorem = TheoremOne(seen, self.listener, stage, self._variation)
            solution = solver.solve(program := theorem.program())
            if stage == "simplified":
                fixed = "The multipliers' weights were fixed, so a lower bound may exist."
                solution = attrs.evolve(
                    solution, status="not_converged", message=fixed if solution.values else ""
                )
            else:
                solution = confirmed(solution, program)
            proposal = attrs.evolve(theorem.proposal(solution, black_box), solver=solver.name)
            tried.append((proposal.certificate, theorem))
            return proposal

        def retries(first: Solution) -> Iterator[Attempt]:
            count, solver = len(network._graph.neighbors), self.solver
            if first._doubts_feasibility:
                if count > FEW_SUBSYSTEMS:
                    return
                solver = with_few_rounds(solver, CONFIRMING_ROUNDS)
            yield "a second, in other units", partial(solve, "rescaled", solver)
            if count == 1 and may_be_swapped(self.solver) and not self._variation.needs_lmi:
                whole = WholeNetwork(seen, "separate", self._variation).rescaled
                for other in (RiccatiSolver(), CVXPYSolver()):
                    yield f"the solver {other.name}", partial(_lone_agent, whole, other, black_box)
            if count > 1 and first.values is None:
                yield "one with simpler multipliers", partial(solve, "simplified", solver)
            # Only where one process holds everything anyway, and nobody follows the messages.
            at_hand = count <= FEW_SUBSYSTEMS and host_of(network).size == 1 and self.listener is None
            if at_hand and may_be_swapped(self.solver) and not any(made for made, _ in tried):
                for stage in ("design", "rescaled"):
                    yield (
                        "the solver clarabel, which takes all agents' LMIs at once",
                        partial(solve, stage, CVXPYSolver()),
                    )

        proposal = first_that_works(network, partial(solve, "design"), retries)
        return proposal, next((theorem for made, theorem in tried if made is proposal.certificate), None)


def _lone_agent(whole: WholeNetwork, solver: Solver, black_box: bool) -> Proposal:
    """With no neighbours, Theorem 1 is the centralized problem."""
    proposal, (name,) = whole.solve_once(solver), whole.network._by_name
    if not isinstance(central := proposal.certificate, CentralizedCertificate):
        return proposal
    certificate = DistributedCertificate(
        {name: central.P},
        {name: central.weights},
        {},
        black_box=black_box,
        specifications=central.specifications,
    )
    return attrs.evolve(proposal, certificate=certificate)


@attrs.frozen(eq=False)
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

    @property
    def name(self) -> str:
        return self._named("distributed-gray-box")

    def _design(self, network: Network) -> Proposal:
        return self._theorem_one(network)[0]


@attrs.frozen(eq=False)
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

    _forgets: ClassVar[Forgotten] = "model"

    @property
    def name(self) -> str:
        return self._named("distributed-black-box")

    def _design(self, network: Network) -> Proposal:
        return self._theorem_one(network, black_box=True)[0]
