"""The paper's centralized methods (iii), (iv) and (v)."""

from collections.abc import Sequence
from functools import partial
from typing import ClassVar

import attrs
import numpy as np

from h2synth._arrays import Array
from h2synth.agents.mailbox import Post
from h2synth.certificates.gains import as_gains
from h2synth.certificates.kinds import CentralizedCertificate
from h2synth.errors import InputError
from h2synth.fitting.views import Forgotten
from h2synth.methods.interface import Proposal, SynthesisMethod, require_solver
from h2synth.programs.program import Program
from h2synth.programs.scaling import in_user_units, natural_units, rescale
from h2synth.programs.synthesis import best_gain, channel_weights, lyapunov_matrix, synthesis_part
from h2synth.solvers.interface import Solution, Solver
from h2synth.solvers.riccati.solver import RiccatiSolver
from h2synth.subsystems.fingerprint import digest, fingerprint
from h2synth.subsystems.graph import Graph
from h2synth.subsystems.network import Network, stage_label
from h2synth.uncertain_models.central import MODELS

NAME = "network"


class WholeNetwork:
    """A network as one scaled model, and what to make of a solution for it."""

    def __init__(self, network: Network, uncertainty: str) -> None:
        self.network, self.uncertainty = network, uncertainty
        model = MODELS[uncertainty](network)
        self.scaled = rescale(model, *natural_units(model))
        self.model = self.scaled.model

    def program(self) -> Program:
        """Theorem 1 for one agent with no neighbours is the centralized LMI."""
        identity = partial(digest, [self.uncertainty, *map(fingerprint, self.network)])
        part = synthesis_part(NAME, self.model, {}, (), identity)
        return Program((part,), Post(Graph({NAME: ()})), stage_label(self.network, "design"), self.model)

    def solve(self, solver: Solver) -> Proposal:
        solution = solver.solve(self.program())
        if solution.values is None:
            return Proposal(solution=solution)
        E, weights = solution.values["E", NAME], channel_weights(NAME, self.model, solution.values)
        return self.proposal(solution, lyapunov_matrix(E), best_gain(self.model, E, weights), weights)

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

    solver: Solver = attrs.field(factory=RiccatiSolver)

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
