"""A network as one scaled model, for the methods that see all of it."""

import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property, partial

import attrs
import numpy as np

from h2synth._arrays import Array
from h2synth._extensible import replace
from h2synth.agents.messenger import Messenger
from h2synth.certificates.check import check_certificate
from h2synth.certificates.gains import Gains, as_gains
from h2synth.certificates.kinds import CentralizedCertificate
from h2synth.errors import CertificateError
from h2synth.methods.proposal import Proposal
from h2synth.methods.recovery import (
    Attempt,
    DefaultADMM,
    DefaultRiccati,
    first_that_works,
    fitted_scale,
    may_be_swapped,
)
from h2synth.methods.verdicts import confirmed, unconfirmed
from h2synth.programs.program import Program
from h2synth.programs.scaling import ScaledModel, in_user_units, natural_units, rescale
from h2synth.programs.solutions import best_gain, channel_weights, lyapunov_matrix, own_gain
from h2synth.programs.synthesis import Surroundings
from h2synth.programs.variation import Agent, Variation, VariedPrograms
from h2synth.solvers.admm.solver import ADMMSolver
from h2synth.solvers.conic import CVXPYSolver
from h2synth.solvers.interface import Solution, Solver
from h2synth.solvers.riccati.game import solve_game
from h2synth.solvers.riccati.hinf import least_hinf
from h2synth.solvers.riccati.solver import MARGINS, ROUNDING_COST, Outcome, RiccatiSolver, search
from h2synth.subsystems.fingerprint import digest, fingerprint
from h2synth.subsystems.graph import Graph
from h2synth.subsystems.network import Network, stage_label
from h2synth.subsystems.specifications import UNIT_GAIN, Specifications
from h2synth.uncertain_models.central import MODELS
from h2synth.uncertain_models.local import UncertainModel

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
        small = self.variation.minimizes_hinf and self.model.channels and self.model.states <= FALLBACK_STATES
        if isinstance(solver, DefaultRiccati) and (self.variation.needs_lmi or small):
            solver = DefaultADMM(
                max_rounds=solver.max_rounds, time_limit=solver.time_limit, progress=solver.progress
            )
        return first_that_works(self.network, partial(self.solve_once, solver), partial(self.retries, solver))

    def retries(self, solver: Solver, first: Solution) -> Iterator[Attempt]:
        small = self.model.states <= FALLBACK_STATES
        if not small and (first._doubts_feasibility or first.values is not None):
            return
        yield (
            "a second, in other units",
            lambda: None if self.rescaled is self else self.rescaled.solve_once(solver),
        )
        if may_be_swapped(solver):
            others: list[Solver] = [RiccatiSolver()] * (not isinstance(solver, RiccatiSolver))
            others += [CVXPYSolver(), ADMMSolver(max_rounds=300)][
                : (2 if isinstance(solver, RiccatiSolver) else 1) * small
            ]
            for other in others:
                yield f"the solver {other.name}", partial(self.rescaled.solve_once, other)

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
        if (values := solution.values) is None:
            return Proposal(solution=solution)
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
        least = ROUNDING_ROOM * self._rounding(self.certificate(P, weights, proven))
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

    def _rounding(self, certificate: CentralizedCertificate) -> float:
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

    def gains(self, K: Array, pattern: Array | None = None) -> Gains:
        return as_gains(
            self.network, self.scaled.user_gain(K), np.ones(K.shape) if pattern is None else pattern
        )


def roughly(solver: RiccatiSolver, tolerance: float = START_TOLERANCE) -> RiccatiSolver:
    """Return the solver for a search that only gives another its start."""
    return replace(solver, tolerance=max(solver.tolerance, tolerance), progress=None)
