"""From a network to the agents' programs of Theorem 1, and from their solution to a certificate."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial

import attrs
import numpy as np

from h2synth.agents.messenger import Listener, Port
from h2synth.certificates.kinds import DistributedCertificate
from h2synth.core.arrays import Array
from h2synth.core.batches import in_batches
from h2synth.core.errors import CertificateError
from h2synth.core.linalg import block_diagonal, symmetrize
from h2synth.design.proposal import Proposal
from h2synth.design.whole_network import UNVARIED, fitted_scale
from h2synth.lmi.program import Program, Values
from h2synth.lmi.scaling import in_user_units, scaled_models, starting_at, with_fixed_multipliers
from h2synth.lmi.synthesis import (
    INDEFINITE,
    Surroundings,
    best_gain,
    channel_weights,
    lyapunov_matrix,
    own_gain,
)
from h2synth.lmi.variation import Agent, Variation, VariedPrograms
from h2synth.model.fingerprint import fingerprint
from h2synth.model.network import Network, require_consistent, stage_label
from h2synth.model.specifications import UNIT_GAIN, Specifications
from h2synth.model.subsystem import Subsystem
from h2synth.model.uncertain.local import UncertainModel, local_model
from h2synth.solvers.interface import Solution


class TheoremOne:
    """The agents' shares of the paper's Theorem 1, and what they make of its solution.

    At the stage "rescaled", each agent takes its units and its first weights from a rough solution for itself
    alone. At "simplified", it keeps the ratios of those weights.
    """

    def __init__(
        self,
        network: Network,
        listener: Listener | None = None,
        stage: str = "design",
        variation: Variation = UNVARIED,
    ) -> None:
        require_consistent(network)
        self.network = network
        self.messenger = network.messenger(listener)
        self.stage = stage
        self.variation = variation
        models = {s.name: self.model(variation.view(local_model(s)), s) for s in network}
        alone = (
            {}
            if stage not in ("rescaled", "simplified")
            else {name: fitted_scale(model.alone()) for name, model in models.items()}
        )
        start = {name: (scaled.state_units, scaled.input_units) for name, (scaled, _) in alone.items()}
        self.scaled, self.driven = scaled_models(network, models, self.messenger, start, self.absent_units())
        for name, (own, game) in alone.items():
            scaled = self.scaled[name]
            # Where only the coupling is uncertain, the agent alone says nothing of the weights.
            informed = game is not None and all(c.output.any() for c in own.model.channels)
            weights = (
                [w / unit for w, unit in zip(own.user_weights(list(game.weights)), scaled.weight_units)]
                if game and informed
                else [c.weights.interior for c in scaled.model.channels]
            )
            if stage == "simplified":
                self.scaled[name] = with_fixed_multipliers(scaled, weights)
            elif informed:
                self.scaled[name] = starting_at(scaled, weights)

    def model(self, model: UncertainModel, subsystem: Subsystem) -> UncertainModel:
        """A redesign overrides this and the next, to account for the agents that take no part."""
        return model

    def absent_units(self) -> dict[Port, Array]:
        return {}

    @cached_property
    def varied(self) -> VariedPrograms:
        agents = {}
        for s in self.network:
            around = Surroundings(
                *s.dimensions[2:], self.messenger.graph.followers[s.name], self.driven[s.name]
            )
            agents[s.name] = Agent(
                self.scaled[s.name], s.neighborhood, s.inputs, around, self.fingerprint(s.name)
            )
        return VariedPrograms(self.variation, agents, self.messenger)

    def program(self) -> Program:
        return Program(self.varied.parts, self.messenger, stage_label(self.network, self.stage))

    def fingerprint(self, name: str) -> Callable[[], str]:
        return partial(fingerprint, self.network[name])

    def weights(self, name: str, values: Values) -> list[Array]:
        return channel_weights(name, self.scaled[name].model, values)

    def scaled_gain(self, name: str, values: Values) -> Array:
        if self.variation.binds_gain:
            return own_gain(self.varied.programs[name], values)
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
        return scaled.foreign_units[self.network[name].foreign_columns.get(member, slice(0))]

    def units(self, name: str, member: str) -> Array:
        """Return the units of a member of an agent's neighbourhood."""
        return self.scaled[name].state_units[self.network[name].state_columns[member]]

    def proposal(self, solution: Solution) -> Proposal:
        if solution.values is None:
            return Proposal(solution=solution)
        values = self.varied.meeting_equalities(solution.values)
        gains = {
            name: scaled.user_gain(self.scaled_gain(name, values)) for name, scaled in self.scaled.items()
        }
        certificate = self.certificate(dict.fromkeys(self.scaled, values), self.varied.proven(values))
        if self.varied.covariance_beta:
            betas = self.varied.least_covariance_betas(values)
            second = {name: self.varied.covariance_values(values, name, beta) for name, beta in betas.items()}
            certificate = attrs.evolve(certificate, covariance=self.certificate(second, UNIT_GAIN))
        return Proposal(gains, certificate, solution)

    def certificate(self, held: Mapping[str, Values], proven: Specifications) -> DistributedCertificate:
        """Convert the values that each agent holds to the user's units."""
        P, weights, supply = {}, {}, {}
        for name, values in held.items():
            P[name] = in_user_units(lyapunov_matrix(values["E", name]), self.units(name, name))
            weights[name] = self.scaled[name].user_weights(self.weights(name, values))
        arcs = [(name, j) for name in held for j in self.messenger.graph.neighbors[name]]
        calls = ((held[i]["E", j], held[i]["S", i, j], self.units(i, j)) for i, j in arcs)
        for (name, j), matrix in zip(arcs, in_batches(_supplies, calls)):
            if (T := held[name].get(("T", name, j))) is not None:
                acting = in_user_units(lyapunov_matrix(T), self.input_units(name, j, name))
                matrix = block_diagonal([matrix, acting])
            supply[name, j] = matrix
        return DistributedCertificate(P, weights, self.shared(supply), specifications=proven)

    def shared(self, own: dict[tuple[str, str], Array]) -> dict[tuple[str, str], Array]:
        """Tell each edge's second end what its first end computed, so that both hold the same bits."""
        inbox = self.messenger.swap(
            "certificate", {port: own.get(port, np.zeros(0)) for port in self.messenger.ports(self.scaled)}
        )
        return own | {(peer, name): matrix for (name, peer), matrix in inbox.items() if matrix.size}


def _supplies(E: Array, S: Array, units: Array) -> Array:
    """Return E^-1 S E^-1 in the user's units."""
    try:
        W = np.linalg.inv(np.linalg.cholesky(symmetrize(E)))
    except np.linalg.LinAlgError:
        raise CertificateError(INDEFINITE) from None
    P = W.mT @ W / units[..., None]
    return symmetrize(P @ S @ P.mT)
