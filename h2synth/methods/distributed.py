"""The paper's distributed methods (i) and (ii)."""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import attrs
import numpy as np

from h2synth._arrays import Array
from h2synth._linalg import block_diagonal
from h2synth.agents.host import host_of
from h2synth.agents.mailbox import Listener, Post
from h2synth.certificates.kinds import DistributedCertificate
from h2synth.fitting.views import Forgotten
from h2synth.methods.interface import Proposal, SynthesisMethod, require_solver
from h2synth.programs.program import Program, Values
from h2synth.programs.scaling import in_user_units
from h2synth.programs.synthesis import best_gain, channel_weights, lyapunov_matrix, synthesis_part
from h2synth.programs.units import scaled_models
from h2synth.solvers.admm.solver import ADMMSolver
from h2synth.solvers.interface import Solution, Solver
from h2synth.subsystems.fingerprint import fingerprint
from h2synth.subsystems.network import Network, black_box_view, require_consistent, stage_label


class TheoremOne:
    """The agents' shares of the paper's Theorem 1, and what they make of its solution."""

    def __init__(self, network: Network, listener: Listener | None = None) -> None:
        require_consistent(network)
        self.network, self.post = network, Post(network._graph, host_of(network), listener)
        self.scaled, self.driven = scaled_models(network, self.post)

    def program(self) -> Program:
        parts = [
            synthesis_part(
                subsystem.name,
                self.scaled[subsystem.name].model,
                {name: len(states) for name, states in subsystem.neighbors.items()},
                self.post.graph.followers[subsystem.name],
                self.fingerprint(subsystem.name),
                {name: len(inputs) for name, inputs in subsystem.neighbor_inputs.items()},
                self.driven[subsystem.name],
            )
            for subsystem in self.network
        ]
        return Program(tuple(parts), self.post, stage_label(self.network, "design"))

    def fingerprint(self, name: str) -> Callable[[], str]:
        return partial(fingerprint, self.network[name])

    def weights(self, name: str, values: Values) -> list[Array]:
        return channel_weights(name, self.scaled[name].model, values)

    def scaled_gain(self, name: str, values: Values) -> Array:
        own = [values["T", name, j] for j in self.network[name].neighbor_inputs]
        followers = [values["T", j, name] for j in self.driven[name]]
        return best_gain(
            self.scaled[name].model, values["E", name], self.weights(name, values), own, followers
        )

    def input_units(self, name: str, member: str, reader: str) -> Array:
        """Return the units of a member's inputs if they act on the reader. The agent is one of the two."""
        scaled = self.scaled[name]
        if member == name:
            return scaled.input_units if reader in self.driven[name] else np.zeros(0)
        return scaled.foreign_units[self.network[name]._foreign_columns.get(member, slice(0))]

    def units(self, name: str, member: str) -> Array:
        """Return the units of a member of an agent's neighbourhood."""
        return self.scaled[name].state_units[self.network[name]._columns[member]]

    def proposal(self, solution: Solution, black_box: bool = False) -> Proposal:
        values, graph = solution.values, self.post.graph
        if values is None:
            return Proposal(solution=solution)
        gains, P, weights, supply = {}, {}, {}, {}
        for name, scaled in self.scaled.items():
            gains[name] = scaled.user_gain(self.scaled_gain(name, values))
            P[name] = in_user_units(lyapunov_matrix(values["E", name]), self.units(name, name))
            weights[name] = scaled.user_weights(self.weights(name, values))
            for j in graph.neighbors[name]:
                P_j = lyapunov_matrix(values["E", j])
                blocks = [P_j @ values["S", name, j] @ P_j]
                blocks += [lyapunov_matrix(values["T", name, j])] if ("T", name, j) in values else []
                units = self.units(name, j), self.input_units(name, j, name)
                supply[name, j] = in_user_units(block_diagonal(blocks), *units)
        certificate = DistributedCertificate(P, weights, self.shared(supply), black_box=black_box)
        return Proposal(gains, certificate, solution)

    def shared(self, own: dict[tuple[str, str], Array]) -> dict[tuple[str, str], Array]:
        """Tell each edge's second end what its first end computed, so that both hold the same bits."""
        ports = [(name, peer) for name in self.scaled for peer in self.post.graph.peers[name]]
        inbox = self.post.swap("certificate", {port: own.get(port, np.zeros(0)) for port in ports})
        return own | {(peer, name): matrix for (name, peer), matrix in inbox.items() if matrix.size}


@attrs.frozen(eq=False)
class AgentMethod(SynthesisMethod):
    """The options of the methods that agents run among themselves."""

    solver: Solver = attrs.field(factory=ADMMSolver)
    listener: Any = attrs.field(default=None, kw_only=True)
    _distributed: ClassVar[bool] = True

    def __attrs_post_init__(self) -> None:
        require_solver(self.solver)


@attrs.frozen(eq=False)
class DistributedGrayBox(AgentMethod):
    """The paper's Theorem 1, with whatever each subsystem knows of its model.

    Each gain uses the neighbours' states only, and the Lyapunov matrix is block diagonal.

    Parameters
    ----------
    solver : Solver
        :class:`ADMMSolver` by default.
    listener : function, optional
        Called as ``listener(sender, receiver, kind, array)`` for each message between agents.
    """

    @property
    def name(self) -> str:
        return "distributed-gray-box"

    def _design(self, network: Network) -> Proposal:
        theorem = TheoremOne(network, self.listener)
        return theorem.proposal(self.solver.solve(theorem.program()))


@attrs.frozen(eq=False)
class DistributedBlackBox(AgentMethod):
    """Theorem 1 from the data and the graph alone. The parameters are those of :class:`DistributedGrayBox`.

    It forgets A, B and the coupling, replaces B_d by its norm times I, and widens any prior.
    """

    _forgets: ClassVar[Forgotten] = "model"

    @property
    def name(self) -> str:
        return "distributed-black-box"

    def _design(self, network: Network) -> Proposal:
        theorem = TheoremOne(black_box_view(network), self.listener)
        return theorem.proposal(self.solver.solve(theorem.program()), black_box=True)
