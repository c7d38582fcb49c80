"""Beyond Theorem 1, still with no central computation."""

from collections.abc import Sequence

import attrs
import numpy as np
from attrs.setters import NO_OP

from h2synth.agents.messenger import Poll
from h2synth.certificates.distributed import agent_costs
from h2synth.certificates.kinds import DistributedCertificate
from h2synth.controllers.gains import as_gains
from h2synth.core.arrays import Array
from h2synth.core.deadline import seconds_left
from h2synth.core.errors import CertificateError, UnsupportedProgramError, sentences
from h2synth.core.extensible import replace
from h2synth.core.linalg import nonzero, psd_factor, symmetrize
from h2synth.design.expected.route import expected_design
from h2synth.design.method import Traits
from h2synth.design.methods.distributed import AgentMethod
from h2synth.design.pairs import Pair, usual_pairs, when_worst_case
from h2synth.design.proposal import Proposal
from h2synth.design.retries import limits_of, with_few_rounds
from h2synth.design.selection import ARMAXEstimator
from h2synth.design.theorem import TheoremOne
from h2synth.identification.multiscale.models import MultiscaleModel
from h2synth.lmi.edge_certificate import edge_certificate_part, edge_of, variable_count
from h2synth.lmi.program import Program, Values
from h2synth.lmi.scaling import in_user_units
from h2synth.lmi.synthesis import lyapunov_matrix
from h2synth.model.network import Network, stage_label
from h2synth.model.specifications import has_disturbance_terms
from h2synth.solvers.admm.solver import ADMMSolver
from h2synth.solvers.interface import Budget, Round, Solver, Stop
from h2synth.solvers.simulation import SimulatedAgent, improve_gains, simulated_costs

# How far to go from Theorem 1's gain towards the improved one, in the order tried.
SHARES = (1.0, 0.5, 0.0)
MOST_VARIABLES = 4000
# The certificate's bound lies tens of percent above the cost, so its last digits are not worth many rounds.
CERTIFICATE_TOLERANCE, CERTIFICATE_ROUNDS = 3e-3, 200
# The edge-coupled Lyapunov matrix is typically this share of Theorem 1's.
EXPECTED_SHARE = 0.5
# The gain is improved with at most this share of the weight that Theorem 1 puts on the uncertainty.
CAUTION = 0.5
# The certificate keeps this margin on the uncertainty, with which the check tightens its bound. The time of
# that grows with the square of the network's size, and is a few seconds at so many agents.
MARGIN, MOST_PLAYERS = 0.01, 400


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class DistributedRefined(AgentMethod):
    r"""Neighbour-only gains close to the optimum, computed and certified by the agents.

    .. math::
       V(x) = \sum_i x_i^\top P_i x_i + \sum_{(i,j)} 2 x_i^\top C_{ij} x_j

    It solves Theorem 1, improves the gains by distributed simulation, and certifies them with a
    Lyapunov matrix that is coupled along the edges. If that fails or does not lower the bound, it
    keeps Theorem 1's result. The solver's time limit holds for all stages together, and its round
    limit for each. For outputs with ``lags="auto"``, the agents first minimise the expected cost on their
    models with many time scales, as in :class:`Auto`.

    Parameters
    ----------
    solver : Solver
    listener : function, optional
    specifications : Specifications, optional
        As for :class:`DistributedGrayBox`. Of the specifications, it takes ``decay``.

    References
    ----------
    Its certificate is proved in docs/mathematics.md.

    Examples
    --------
    >>> plant = h2.swing_plant([(1, 2), (2, 3)])
    >>> result = h2.DistributedRefined().design(plant.experiment(0.01))
    >>> plant.h2_norm(result) <= result.h2_bound
    True
    """

    traits = Traits(name="distributed-refined", distributed=True)

    def usual_estimators(self, network: Network) -> list[Pair]:
        pairs = usual_pairs(network, ARMAXEstimator(local=True), when_worst_case(self, network), local=True)
        return pairs[-2:]

    def _design(self, network: Network) -> Proposal:
        if self.lmi_variation.constrain is not None or has_disturbance_terms(self.specifications):
            raise UnsupportedProgramError(
                "distributed-refined changes the gain after the LMI is solved, so it takes a decay rate "
                "and no other constraint. Use distributed-gray-box."
            )
        if isinstance(model := network.model, MultiscaleModel):
            return expected_design(
                model, {s.name: {s.name} for s in network}, self.specifications, self.solver
            )
        kept, theorem = self.solve_theorem_one(network)
        first = kept.solution
        if (
            theorem is None
            or first.values is None
            or first.interrupted
            or not any(network.graph.peers.values())
        ):
            return kept
        history = list(first.history)
        try:
            refined = refine(self.solver, Refinement(theorem, first.values), history)
        # Between two stages no solver is there to catch Ctrl-C.
        except network.host.recoverable(KeyboardInterrupt):
            refined = _kept(Stop.INTERRUPT)
        # A retry of Theorem 1 is reported too.
        retried = first.message if any(entry.note for entry in first.history) else ""
        message = sentences(retried, refined.solution.message)
        solution = attrs.evolve(refined.solution, history=history, message=message)
        if refined.gains is None:
            return attrs.evolve(kept, solution=solution, method="distributed-gray-box")
        return attrs.evolve(refined, solution=solution)


def refine(
    solver: Solver, refinement: "Refinement", history: list[Round], shares: Sequence[float] = SHARES
) -> Proposal:
    """Return the refined design, or no gains and the reason. Each stage adds to the history."""
    if refinement.too_large():
        return _kept("Some agent has too many neighbours' states.")
    with Budget(limits_of(solver), "gain") as budget, np.errstate(all="ignore"):
        improved = improve_gains(refinement.simulated_agents(), refinement.messenger, budget)
    history += budget.history
    if refinement.messenger.host.anywhere(budget.interrupted):
        return _kept(Stop.INTERRUPT)
    certifier = with_few_rounds(solver, CERTIFICATE_ROUNDS)
    if isinstance(certifier, ADMMSolver):
        certifier = replace(certifier, tolerance=max(certifier.tolerance, CERTIFICATE_TOLERANCE))
    for number, share in enumerate(shares, 1):
        gains = {name: K + share * (improved[name] - K) for name, K in refinement.gains.items()}
        solution = certifier.solve(refinement.program(gains, f"certificate {number}"))
        history += solution.history
        if solution.values is not None and (proposal := refinement.proposal(gains, solution.values)):
            return attrs.evolve(proposal, solution=solution)
        if solution.interrupted:
            return _kept(Stop.INTERRUPT)
        if refinement.messenger.host.anywhere(seconds_left() <= 0):
            return _kept(Stop.TIME_LIMIT)
    return _kept("No improved gain could be certified with a lower bound.")


def _kept(reason: str | Stop) -> Proposal:
    stop = reason if isinstance(reason, Stop) else None
    return Proposal.none(f"{stop.in_words + '.' if stop else reason} This is Theorem 1's controller.", stop)


class Refinement:
    """What each agent takes from Theorem 1's solution: its gain, its P and its multiplier."""

    def __init__(self, theorem: TheoremOne, values: Values) -> None:
        self.theorem, self.messenger = theorem, theorem.messenger
        self.models = {name: scaled.model for name, scaled in theorem.scaled.items()}
        self.poll = Poll(self.messenger, list(self.models))
        self.gains = {name: theorem.scaled_gain(name, values) for name in self.models}
        self.P = {name: lyapunov_matrix(values["E", name]) for name in self.models}
        self.weights = {name: theorem.weights(name, values) for name in self.models}
        self.enclosed = {name: e for name, m in self.models.items() if (e := m.enclosed(self.weights[name]))}
        self.costs = {name: float(np.vdot(m.B_d, self.P[name] @ m.B_d)) for name, m in self.models.items()}
        self.units = self.messenger.tell("units", {name: theorem.units(name, name) for name in self.models})
        self.units |= {(name, name): theorem.units(name, name) for name in self.models}
        self.peer_P = self.messenger.tell("iterate", self.P)

    @property
    def margin(self) -> float:
        return MARGIN * (len(self.messenger.graph.peers) <= MOST_PLAYERS)

    def too_large(self) -> bool:
        peers = self.messenger.graph.peers
        counts = [
            variable_count(len(P), [len(self.units[i, j]) for j in peers[i]]) for i, P in self.P.items()
        ]
        return self.messenger.host.anywhere(max(counts) > MOST_VARIABLES)

    def simulated_agents(self) -> dict[str, SimulatedAgent]:
        """Give each agent its central model, with the weight of its uncertainty as a further output.

        That weight is on the scale of Theorem 1's bound, so it shrinks by as much as that bound is loose.
        """
        costs = simulated_costs(self._agents(np.zeros(len(self.models))), self.messenger)
        (bounds,) = self.poll.totals(np.array(list(self.costs.values())))
        return self._agents(np.minimum(costs / nonzero(bounds), CAUTION))

    def _agents(self, cautions: Array) -> dict[str, SimulatedAgent]:
        agents = {}
        for (name, model), caution in zip(self.models.items(), cautions):
            enclosed, P = self.enclosed[name], self.P[name]
            spread = psd_factor(enclosed.R).T @ P @ enclosed.center
            output = np.vstack([model.output, np.sqrt(caution) * np.vstack([enclosed.output, spread])])
            s = self.theorem.network[name]
            agents[name] = SimulatedAgent(
                states=s.states,
                inputs=s.inputs,
                signals=s.signal_names,
                system=enclosed.center,
                output=output,
                B_d=model.B_d,
                P=EXPECTED_SHARE * P,
                reads=s.neighborhood,
                K=self.gains[name],
            )
        return agents

    def peers(self, name: str) -> Sequence[str]:
        return self.messenger.graph.peers[name]

    def program(self, gains: dict[str, Array], label: str) -> Program:
        parts = []
        for name, model in self.models.items():
            P_start = {name: self.P[name], **{peer: self.peer_P[name, peer] for peer in self.peers(name)}}
            enclosed = attrs.evolve(self.enclosed[name], R=self.enclosed[name].R / (1 - self.margin))
            own = model, enclosed, gains[name], tuple(self.theorem.network[name].state_columns)
            crossing = self.theorem.network[name].dimensions.acting, self.theorem.driven[name]
            parts.append(
                edge_certificate_part(
                    name, *own, P_start, self.costs[name], self.theorem.fingerprint(name), *crossing
                )
            )
        return Program(
            tuple(parts), self.messenger, stage_label(self.theorem.network, label), wide_edges=True
        )

    def proposal(self, gains: dict[str, Array], values: Values) -> Proposal | None:
        """Return the refined design if it passes the check and has the lower bound."""
        user_gains, certificate = self.in_user_units(gains, values)
        try:
            shares = agent_costs(
                self.theorem.network, as_gains(self.theorem.network, user_gains), certificate
            )
            failed = False
        except CertificateError:
            shares, failed = dict.fromkeys(self.costs, 0.0), True
        gained = np.array([self.costs[name] - shares[name] for name in self.costs])
        lower = self.poll.overall(self.poll.totals(gained)[0]) > 0 and not failed
        return None if self.messenger.host.anywhere(not lower) else Proposal(user_gains, certificate)

    def in_user_units(
        self, gains: dict[str, Array], values: Values
    ) -> tuple[dict[str, Array], DistributedCertificate]:
        P, weights, supply, edge_P, user_gains = {}, {}, {}, {}, {}
        for name, scaled in self.theorem.scaled.items():
            user_gains[name] = scaled.user_gain(gains[name])
            P[name] = in_user_units(values["P", name], self.units[name, name])
            sigma = max(float(values["sigma", name][0]), 1e-30) if scaled.model.channels else 1.0
            weights[name] = scaled.user_weights([w / sigma for w in self.weights[name]])
            for j in self.messenger.graph.peers[name]:
                if edge_of(name, j)[0] == name:
                    units, C = (self.units[name, name], self.units[name, j]), values["C", name, j]
                    V = np.block([[values["D", name, j], C], [C.T, values["D", j, name]]])
                    edge_P[name, j] = in_user_units(symmetrize(V), *units)
                    inputs = self.theorem.input_units(name, name, j), self.theorem.input_units(name, j, name)
                    supply[name, j] = in_user_units(values["W", name, j], *units, *units, *inputs)
        certificate = DistributedCertificate(
            P,
            weights,
            self.theorem.shared(supply),
            self.theorem.shared(edge_P),
            specifications=self.theorem.variation.specifications,
            margin=self.margin,
        )
        return user_gains, certificate
