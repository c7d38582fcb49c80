"""The paper's centralized methods (iii), (iv) and (v)."""

import contextlib
import itertools
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import ClassVar

import attrs
import numpy as np

from h2synth._arrays import Array
from h2synth.agents.mailbox import Post
from h2synth.certificates.check import check_certificate
from h2synth.certificates.gains import as_gains
from h2synth.certificates.kinds import CentralizedCertificate
from h2synth.errors import CertificateError, InputError
from h2synth.fitting.views import Forgotten
from h2synth.methods.interface import Proposal, SynthesisMethod, require_solver
from h2synth.methods.recovery import Attempt, DefaultRiccati, first_that_works, fitted_scale, may_be_swapped
from h2synth.programs.program import Program
from h2synth.programs.scaling import ScaledModel, in_user_units, natural_units, rescale
from h2synth.programs.synthesis import best_gain, channel_weights, lyapunov_matrix, synthesis_part
from h2synth.solvers.admm.solver import ADMMSolver
from h2synth.solvers.conic import CVXPYSolver
from h2synth.solvers.interface import Solution, Solver
from h2synth.solvers.riccati.game import play
from h2synth.solvers.riccati.solver import MARGINS, ROUNDING_COST, RiccatiSolver
from h2synth.subsystems.fingerprint import digest, fingerprint
from h2synth.subsystems.graph import Graph
from h2synth.subsystems.network import Network, stage_label
from h2synth.uncertain_models.central import MODELS

NAME = "network"
# Up to so many states, other solvers can take over from the default, and confirm that nothing is feasible.
FALLBACK_STATES = 16
# A wider margin may raise the squared bound by this share, and still count as converged.
MARGIN_COST = 5e-4


class WholeNetwork:
    """A network as one scaled model, and what to make of a solution for it."""

    def __init__(self, network: Network, uncertainty: str, scaled: ScaledModel | None = None) -> None:
        self.network, self.uncertainty = network, uncertainty
        self.stage = "design" if scaled is None else "rescaled"
        model = MODELS[uncertainty](network)
        self.scaled = scaled or rescale(model, *natural_units(model))
        self.model = self.scaled.model

    @cached_property
    def rescaled(self) -> "WholeNetwork":
        """The same in units that suit its solution; itself, if these do."""
        scaled = fitted_scale(MODELS[self.uncertainty](self.network))[0]
        same = np.array_equal(scaled.state_units, self.scaled.state_units)
        return self if same else WholeNetwork(self.network, self.uncertainty, scaled)

    def program(self) -> Program:
        """Theorem 1 for one agent with no neighbours is the centralized LMI."""
        identity = partial(digest, [self.uncertainty, *map(fingerprint, self.network)])
        part = synthesis_part(NAME, self.model, {}, (), identity)
        return Program((part,), Post(Graph({NAME: ()})), stage_label(self.network, self.stage), self.model)

    def solve(self, solver: Solver) -> Proposal:
        return first_that_works(self.network, partial(self.solve_once, solver), partial(self.retries, solver))

    def retries(self, solver: Solver, first: Solution) -> Iterator[Attempt]:
        small = self.model.states <= FALLBACK_STATES
        if not small and (first.status == "infeasible" or first.values is not None):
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
        solution = solver.solve(self.program())
        if solution.values is None:
            return Proposal(solution=solution)
        E, weights = solution.values["E", NAME], channel_weights(NAME, self.model, solution.values)
        P, K = lyapunov_matrix(E), best_gain(self.model, E, weights)
        if isinstance(solver, RiccatiSolver):
            return self.with_enough_margin(solution, P, K, weights)
        return self.proposal(solution, P, K, weights)

    def with_enough_margin(
        self, solution: Solution, P: Array, K: Array, weights: Sequence[Array], pattern: Array | None = None
    ) -> Proposal:
        """A Riccati solution has the least margin in these units, which in the user's may be too little."""
        source = self.model.B_d @ self.model.B_d.T
        # At the edge of feasibility there is no room for a margin, unless the weights give way.
        trials = (
            (margin, [w * (1 - give) for w in weights]) for margin in MARGINS for give in (0, 1e3 * margin)
        )
        games = (play(self.model, own, K, source, margin) for margin, own in trials if margin < MARGINS[-1])
        for wider, own in itertools.chain([(P, weights)], ((game.P, game.weights) for game in games if game)):
            if np.vdot(wider, source) > (1 + MARGIN_COST) * np.vdot(P, source):
                solution = attrs.evolve(solution, status="not_converged", message=ROUNDING_COST)
            proposal = self.proposal(solution, wider, K, own, pattern)
            with contextlib.suppress(CertificateError):
                check_certificate(self.network, proposal.gains, proposal.certificate)  # type: ignore[arg-type]
                break
        return proposal

    def proposal(
        self, solution: Solution, P: Array, K: Array, weights: Sequence[Array], pattern: Array | None = None
    ) -> Proposal:
        P, weights = in_user_units(P, self.scaled.state_units), self.scaled.user_weights(list(weights))
        gains = as_gains(
            self.network, self.scaled.user_gain(K), np.ones(K.shape) if pattern is None else pattern
        )
        return Proposal(gains, CentralizedCertificate(P, weights, self.uncertainty), solution)


@attrs.frozen(eq=False)
class CentralMethod(SynthesisMethod):
    """The options of the methods that see the whole network."""

    solver: Solver = attrs.field(factory=DefaultRiccati)

    def __attrs_post_init__(self) -> None:
        require_solver(self.solver)


@attrs.frozen(eq=False)
class CentralizedGrayBox(CentralMethod):
    """A full gain and a full Lyapunov matrix, with block-diagonal uncertainty: the paper's (iv).

    Parameters
    ----------
    solver : Solver
        :class:`RiccatiSolver` by default.
    per_subsystem : bool
        Give each subsystem its own data multiplier, in place of the paper's single one for the
        summed noise energy. It is never more conservative.
    """

    per_subsystem: bool = attrs.field(default=False, kw_only=True)

    @property
    def name(self) -> str:
        return "centralized-per-subsystem" if self.per_subsystem else "centralized-gray-box"

    def _design(self, network: Network) -> Proposal:
        return WholeNetwork(network, "separate" if self.per_subsystem else "pooled").solve(self.solver)


@attrs.frozen(eq=False)
class CentralizedBlackBox(CentralMethod):
    """A full gain from the data alone, without even the graph: the paper's (iii).

    Parameters
    ----------
    solver : Solver
        :class:`RiccatiSolver` by default.
    """

    _forgets: ClassVar[Forgotten] = "graph"

    @property
    def name(self) -> str:
        return "centralized-black-box"

    def _design(self, network: Network) -> Proposal:
        return WholeNetwork(network, "unstructured").solve(self.solver)


@attrs.frozen(eq=False)
class ModelBased(CentralMethod):
    """The H2-optimal state feedback for a fully known model: the paper's (v).

    Parameters
    ----------
    solver : Solver
        :class:`RiccatiSolver` by default. Any other solves the textbook LMI.
    """

    needs_model: ClassVar[bool] = True

    @property
    def name(self) -> str:
        return "model-based"

    def _design(self, network: Network) -> Proposal:
        for subsystem in network:
            if not subsystem.lft.is_known:
                raise InputError(
                    f"{subsystem._place}: model-based needs A, B and every coupling in full. "
                    "Fill them in, or use a gray-box method."
                )
        return WholeNetwork(network, "separate").solve(self.solver)
