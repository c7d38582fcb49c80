"""The two designs that auto pairs with its estimators."""

import contextlib

import attrs

from h2synth.certificates.check import check_certificate
from h2synth.controllers.closed_loop import OpenLoop, close_loop
from h2synth.controllers.controller import Controller
from h2synth.controllers.gains import as_gains
from h2synth.core.arrays import Array
from h2synth.core.errors import CertificateError
from h2synth.design.expected.route import expected_design
from h2synth.design.fixed_gain import certify_gain
from h2synth.design.method import Traits
from h2synth.design.methods.distributed import AgentMethod
from h2synth.design.methods.refined import DistributedRefined
from h2synth.design.methods.structured import Structured, allowed_entries
from h2synth.design.proposal import Proposal
from h2synth.design.retries import DefaultRiccati, is_chosen, limits_of, with_limits_of
from h2synth.design.whole_network import WholeNetwork
from h2synth.identification.multiscale.models import can_be_joint
from h2synth.model.kinds import OutputSubsystem
from h2synth.model.network import Network
from h2synth.model.specifications import has_disturbance_terms
from h2synth.solvers.interface import Stop
from h2synth.solvers.riccati.solver import RiccatiSolver
from h2synth.solvers.sparse_regulator import sparse_regulator

# With measured states, one process designs for up to so many.
CENTRAL_STATES = 120
# How far to go from the worst-case gain towards the nominal one, in the order tried.
SHARES = (1.0, 0.75, 0.5, 0.25)
# At the edge of what can be certified, a bound grows without limit. It may be this many times the least.
LOOSEST = 3.0
COSTLIER = "The best controller that can be certified is expected to cost more than no control."


def computed_by_agents(network: Network) -> bool:
    if network.host.keeps_data_apart:
        return True
    if all(isinstance(s, OutputSubsystem) for s in network):
        return not can_be_joint(network)
    return sum(len(s.stated.states) for s in network) > CENTRAL_STATES


class ExpectedCost(AgentMethod):
    """Ever more cautious LQG on a distribution of plants."""

    traits = Traits(name="auto")

    def _design(self, network: Network) -> Proposal:
        seen = {s.name: {s.name, *s.neighbors} for s in network.model.network}
        return expected_design(network.model, seen, self.specifications, self.solver)


class WorstCase(AgentMethod):
    """The least bound on a set of plants, and then as much of the nominal gain as can be certified."""

    traits = Traits(name="auto")

    def _design(self, network: Network) -> Proposal:
        wanted, solver = self.specifications, self.solver
        if network.link_delay:
            solver = with_limits_of(limits_of(solver), DefaultRiccati)
            proposal = Structured(solver=solver, specifications=wanted)._design(network)
            return attrs.evolve(proposal, method="structured", solver=solver.name)
        if self.lmi_variation.needs_lmi:
            return attrs.evolve(self.solve_theorem_one(network)[0], method="distributed-gray-box")
        if isinstance(solver, RiccatiSolver):
            network.host.require_all("riccati")
        elif not (is_chosen(solver) or computed_by_agents(network)):
            solver = with_limits_of(limits_of(solver), DefaultRiccati)
        if isinstance(solver, RiccatiSolver):
            worst = Structured(solver=solver, specifications=wanted)._design(network)
            worst = attrs.evolve(
                worst, method=worst.method or "structured", solver=worst.solver or solver.name
            )
            settled = worst.gains is None or worst.solution.interrupted or wanted.objective != "h2"
            return worst if settled else self._towards_nominal(network, worst, solver)
        if has_disturbance_terms(wanted):
            return attrs.evolve(self.solve_theorem_one(network)[0], method="distributed-gray-box")
        refined = DistributedRefined(solver, listener=self.listener, specifications=wanted)._design(network)
        return attrs.evolve(refined, method=refined.method or "distributed-refined")

    def _towards_nominal(self, network: Network, worst: Proposal, solver: RiccatiSolver) -> Proposal:
        """Move the worst-case gain towards the best for the central plant, as far as can be certified."""
        whole, pattern = WholeNetwork(network, "separate"), allowed_entries(network, 1)
        model, gains, plant = whole.model, as_gains(network, worst.gains), OpenLoop.of(network)
        start = whole.scaled_gain(gains)
        weight = model.output.T @ model.output
        source = model.B_d @ model.B_d.T
        best = sparse_regulator(model.nominal, weight, source, pattern, start) if pattern.any() else None

        def cost(K: Array) -> float:
            return close_loop(plant, Controller.static(network, whole.gains(K, pattern))).h2_norm() ** 2

        assert worst.certificate is not None
        ceiling, chosen = LOOSEST * check_certificate(network, gains, worst.certificate), (worst, start)
        for share in SHARES if best is not None else ():
            if cost(K := start + share * (best - start)) < cost(start):
                found = certify_gain(network, whole.gains(K, pattern), self.specifications, solver)
                with contextlib.suppress(CertificateError):
                    if (
                        found.certificate
                        and check_certificate(network, found.gains, found.certificate) <= ceiling
                    ):
                        chosen = attrs.evolve(found, solver=solver.name), K
                        break
        # A fitted network is judged later, on its richer model.
        if all(s.stated is s for s in network) and cost(chosen[1]) > (1 + 1e-6) * cost(0 * start):
            return Proposal.none(COSTLIER, Stop.NO_GAIN)
        return chosen[0]
