"""A network as one scaled model, for the methods that see all of it."""

import itertools
from collections.abc import Sequence
from functools import cached_property, partial

import attrs
import numpy as np

from h2synth.agents.graph import Graph
from h2synth.agents.messenger import Messenger
from h2synth.certificates.check import check_certificate
from h2synth.certificates.kinds import CentralizedCertificate
from h2synth.controllers.gains import Gains, dense_gain, split_gain
from h2synth.core.arrays import Array
from h2synth.core.errors import CertificateError
from h2synth.core.extensible import replace
from h2synth.design.proposal import Proposal
from h2synth.design.retries import DefaultADMM, DefaultRiccati, Remedies, solve_with_retries, with_limits_of
from h2synth.lmi.natural_units import natural_units
from h2synth.lmi.program import Program
from h2synth.lmi.scaling import ScaledModel, in_log_units, in_user_units, rescale, units_for
from h2synth.lmi.synthesis import Surroundings, best_gain, channel_weights, lyapunov_matrix, own_gain
from h2synth.lmi.variation import Agent, Variation, VariedPrograms
from h2synth.model.fingerprint import digest, fingerprint
from h2synth.model.network import Network, stage_label
from h2synth.model.specifications import UNIT_GAIN, Specifications
from h2synth.model.uncertain.central import MODELS
from h2synth.model.uncertain.local import UncertainModel
from h2synth.solvers.admm.solver import ADMMSolver
from h2synth.solvers.conic import CVXPYSolver
from h2synth.solvers.interface import Solution, Solver
from h2synth.solvers.riccati.game import Game, solve_game
from h2synth.solvers.riccati.hinf import least_hinf
from h2synth.solvers.riccati.solver import MARGINS, ROUNDING_COST, Outcome, RiccatiSolver, search
from h2synth.solvers.witness.verdicts import confirmed, unconfirmed

NAME = "network"
# Up to so many states, other solvers can take over from the default.
FALLBACK_STATES = 16
# A wider margin may raise the squared bound by this share, and still count as converged.
MARGIN_COST = 5e-4
# A certificate that holds for a loop this much slower is clear of the rounding in an ill-conditioned P.
HEADROOM = 1e-10
# The margin exceeds the rounding of the multipliers by this factor.
ROUNDING_ROOM = 2.0
START_TOLERANCE = 1e-2
UNVARIED = Variation()
ROUGH = RiccatiSolver(tolerance=0.01, max_rounds=150)


# Units are fitted to the solution at most so often, until none changes by more than this factor.
REFITS, SETTLED = 4, 2.0


class WholeNetwork:
    """A network as one scaled model, and what to make of a solution for it."""

    def __init__(
        self,
        network: Network,
        uncertainty: str,
        variation: Variation = UNVARIED,
        scaled: ScaledModel | None = None,
    ) -> None:
        self.network, self.uncertainty, self.variation = network, uncertainty, variation
        self.stage = "design" if scaled is None else "rescaled"
        self.stated = MODELS[uncertainty](network)
        self.unscaled = variation.view(self.stated)
        self.scaled = scaled or rescale(self.unscaled, *natural_units(self.unscaled))
        self.model = self.scaled.model
        self.is_small = self.model.states <= FALLBACK_STATES

    @cached_property
    def rescaled(self) -> "WholeNetwork":
        """The same in units that suit its solution; itself, if these do."""
        scaled = fitted_scale(self.unscaled)[0]
        same = np.array_equal(scaled.state_units, self.scaled.state_units)
        return self if same else WholeNetwork(self.network, self.uncertainty, self.variation, scaled)

    @cached_property
    def varied(self) -> VariedPrograms:
        """Theorem 1 for one agent with no neighbours is the centralized LMI."""
        identity = partial(digest, [self.uncertainty, *map(fingerprint, self.network)])
        agent = Agent(self.scaled, self.network.states, self.network.inputs, Surroundings(), identity)
        return VariedPrograms(self.variation, {NAME: agent}, Messenger(Graph({NAME: ()})))

    def program(self) -> Program:
        model = None if self.variation.needs_lmi else self.model
        return Program(self.varied.parts, self.varied.messenger, stage_label(self.network, self.stage), model)

    def solve(self, solver: Solver) -> Proposal:
        # On a small uncertain model, the LMI finds the H-infinity optimum that the Riccati search only nears.
        small = self.variation.minimizes_hinf and self.model.channels and self.is_small
        if isinstance(solver, DefaultRiccati) and (self.variation.needs_lmi or small):
            solver = with_limits_of(solver, DefaultADMM)
        others: list[Solver] = [] if isinstance(solver, RiccatiSolver) else [RiccatiSolver()]
        if self.is_small:
            others += [CVXPYSolver()] if others else [CVXPYSolver(), ADMMSolver(max_rounds=300)]
        remedies = Remedies(
            rescaled=lambda solver: None if self.rescaled is self else self.rescaled.solve_once(solver),
            substitutes=[(f"by the solver {one.name}", partial(self._solve_rescaled, one)) for one in others],
            worth_confirming=self.is_small,
            worth_improving=self.is_small,
        )
        return solve_with_retries(self.network, solver, self.solve_once, remedies)

    def _solve_rescaled(self, solver: Solver) -> Proposal:
        return self.rescaled.solve_once(solver)

    def solve_once(self, solver: Solver) -> Proposal:
        return attrs.evolve(self._solve_once(solver), solver=solver.name)

    def _solve_once(self, solver: Solver) -> Proposal:
        if (
            isinstance(solver, RiccatiSolver)
            and self.variation.minimizes_hinf
            and not self.variation.needs_lmi
        ):
            return self.from_game(least_hinf(solver, search(roughly(solver), self.model)))
        solution = self.confirmed(solver.solve(self.program()))
        if solution.values is None:
            return Proposal(solution=solution)
        values = self.varied.meeting_equalities(solution.values)
        E, weights = values["E", NAME], channel_weights(NAME, self.model, values)
        K = (
            own_gain(self.varied.programs[NAME], values)
            if self.variation.binds_gain
            else best_gain(self.model, E, weights)
        )
        if isinstance(solver, RiccatiSolver):
            return self.with_enough_margin(solution, self.model, lyapunov_matrix(E), K, weights)
        certificate = self.certificate(lyapunov_matrix(E), weights, self.varied.proven(values))
        if self.varied.covariance_beta:
            second = self.varied.covariance_values(
                values, NAME, self.varied.least_covariance_betas(values)[NAME]
            )
            P, weights = lyapunov_matrix(second["E", NAME]), channel_weights(NAME, self.model, second)
            certificate = attrs.evolve(certificate, covariance=self.certificate(P, weights, UNIT_GAIN))
        return Proposal(self.gains(K), certificate, solution)

    def from_game(self, outcome: Outcome, pattern: Array | None = None) -> Proposal:
        if (game := outcome.game) is None:
            return Proposal(
                solution=self.confirmed(outcome.solution)
                if pattern is None
                else unconfirmed(outcome.solution)
            )
        return self.with_enough_margin(outcome.solution, game.model, game.P, game.K, game.weights, pattern)

    def confirmed(self, solution: Solution) -> Solution:
        """Look for a witness that no full gain can be certified."""
        return confirmed(solution, self.program())

    def with_enough_margin(
        self,
        solution: Solution,
        model: UncertainModel,
        P: Array,
        K: Array,
        weights: Sequence[Array],
        pattern: Array | None = None,
    ) -> Proposal:
        """A Riccati solution has the least margin in these units, which in the user's may be too little."""
        source, proven = model.B_d @ model.B_d.T, self.variation.specifications
        if self.variation.minimizes_hinf:
            proven = attrs.evolve(proven, hinf=model.beta**-0.5 / self.variation.decay)
        # At the edge of feasibility there is no room for a margin, unless the weights give way.
        least = ROUNDING_ROOM * self.rounding(self.certificate(P, weights, proven))
        margins = [margin for margin in MARGINS if margin >= least]
        trials = (
            (margin, [w * (1 - give) for w in weights]) for margin in margins for give in (0, 1e3 * margin)
        )
        games = (solve_game(model, own, K, source, margin) for margin, own in trials if margin < MARGINS[-1])
        passing = None
        solved = [(P, weights)], ((game.P, game.weights) for game in games if game)
        # If no wider margin can be had, the solver's own is still worth the check.
        order = solved if least < MARGINS[0] else solved[::-1]
        for wider, own in itertools.chain(*order):
            if np.vdot(wider, source) > (1 + MARGIN_COST) * np.vdot(P, source):
                if passing is not None:
                    break
                solution = attrs.evolve(solution, status="not_converged", message=ROUNDING_COST)
            proposal = Proposal(self.gains(K, pattern), self.certificate(wider, own, proven), solution)
            if self._passes(proposal, HEADROOM):
                return proposal
            passing = passing or (proposal if self._passes(proposal, 0.0) else None)
        return passing or proposal

    def rounding(self, certificate: CentralizedCertificate) -> float:
        """Return the share of P that the multipliers' rounding may take, beyond what widening covers."""
        size = np.diag(certificate.P)
        pairs = zip(self.stated.channels, certificate.weights)
        return max((float(c.unwidened_error(w) @ size[c.rows]) for c, w in pairs), default=0.0)

    def _passes(self, proposal: Proposal, headroom: float) -> bool:
        assert proposal.certificate is not None
        stricter = attrs.evolve(
            proposal.certificate.specifications, decay=self.variation.decay * (1 - headroom)
        )
        try:
            check_certificate(
                self.network, proposal.gains, attrs.evolve(proposal.certificate, specifications=stricter)
            )
        except CertificateError:
            return False
        return True

    def certificate(
        self, P: Array, weights: Sequence[Array], proven: Specifications
    ) -> CentralizedCertificate:
        P, weights = in_user_units(P, self.scaled.state_units), self.scaled.user_weights(list(weights))
        return CentralizedCertificate(P, weights, self.uncertainty, specifications=proven)

    def in_log_units(self) -> "WholeNetwork":
        """Return the same in units of its signals' spreads, which suit states that cost nothing."""
        return WholeNetwork(
            self.network, self.uncertainty, self.variation, in_log_units(self.unscaled, self.network)
        )

    def scaled_gain(self, gains: Gains) -> Array:
        return self.scaled.scaled_gain(dense_gain(self.network, gains))

    def gains(self, K: Array, pattern: Array | None = None) -> Gains:
        network, used = self.network, np.ones(K.shape) if pattern is None else pattern
        return split_gain(network.subsystems, self.scaled.user_gain(K), network.states, used)


def roughly(solver: RiccatiSolver, tolerance: float = START_TOLERANCE) -> RiccatiSolver:
    """Return the solver for a search that only gives another its start."""
    return replace(solver, tolerance=max(solver.tolerance, tolerance), progress=None)


def fitted_scale(model: UncertainModel) -> tuple[ScaledModel, Game | None]:
    """Scale a model with no neighbours by a rough solution, which also heeds the uncertainty."""
    scaled, game = rescale(model, *natural_units(model)), None
    for refit in range(REFITS + 1):
        try:
            outcome = search(ROUGH, scaled.model)
        except np.linalg.LinAlgError:
            return scaled, None
        if outcome.solution.interrupted:
            raise KeyboardInterrupt
        if (
            (game := outcome.last) is None
            or refit == REFITS
            or np.abs(np.log(np.diag(game.P))).max() <= 2 * np.log(SETTLED)
        ):
            break
        scaled = rescale(model, *units_for(scaled, game.P))
    return scaled, game
