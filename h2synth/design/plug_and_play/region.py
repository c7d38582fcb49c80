"""Theorem 1 and its refinement for a region, with the certificate's terms on its boundary held as they are.

An agent outside checks its own P, its own gain and the terms on its edges. If none of those changes, its
inequality stays true, whatever the agents inside do.
"""

from functools import cached_property
from itertools import compress

import attrs
import numpy as np

from h2synth.agents.messenger import Listener, Port
from h2synth.certificates.kinds import DistributedCertificate
from h2synth.controllers.gains import Gains
from h2synth.core.arrays import Array
from h2synth.core.linalg import nonzero, power_of_two, psd_factor, symmetrize
from h2synth.design.methods.refined import Refinement
from h2synth.design.proposal import Proposal
from h2synth.design.theorem import TheoremOne
from h2synth.lmi.edge_certificate import edge_of
from h2synth.lmi.program import Key, Program, Values
from h2synth.lmi.variation import Variation
from h2synth.model.network import Network, NetworkShare
from h2synth.model.subsystem import Subsystem
from h2synth.model.uncertain.local import UncertainModel
from h2synth.solvers.interface import Solution
from h2synth.solvers.simulation import SimulatedAgent

# In scaled units, a supply under which a neighbour outside hardly counts.
GENEROUS = 100.0
# A region whose bound must be this many times the old one's is too small.
TOO_COSTLY = 3.0


class Region:
    """Some agents of a network, and what the old design fixes on the edges that leave them."""

    def __init__(
        self, whole: Network, names: set[str], gains: Gains, certificate: DistributedCertificate
    ) -> None:
        self.whole, self.names, self.gains, self.old = whole, names, gains, certificate
        self.graph = whole.graph.among(names)
        self.outside = {name: [j for j in whole.graph.peers[name] if j not in names] for name in names}
        self.boundary = [(name, j) for name, peers in self.outside.items() for j in peers]

    @cached_property
    def network(self) -> Network:
        own = [s for s in self.whole if s.name in self.names]
        return NetworkShare(
            subsystems=own, dt=self.whole.dt, graph=self.graph, host=self.whole.host.within(self.graph)
        )

    @property
    def is_coupled(self) -> bool:
        """Whether the old Lyapunov matrix couples the region with the rest, as a refined one does."""
        return any(edge_of(*port) in self.old.edge_P for port in self.boundary)

    def units(self, name: str) -> Array:
        return power_of_two(np.diag(self.old.P[name]) ** -0.5)


class RegionalTheorem(TheoremOne):
    """What an agent owes a follower outside is one more output. What a neighbour outside allows it is a
    constant.

    Behind a coupled boundary there are no such terms, and the region is designed almost as if it were alone.
    """

    def __init__(self, region: Region, listener: Listener | None, variation: Variation) -> None:
        self.region = region
        super().__init__(region.network, listener, f"region of {len(region.names)}", variation)

    def model(self, model: UncertainModel, subsystem: Subsystem) -> UncertainModel:
        name, old, pick = subsystem.name, self.region.old, np.eye(model.known.shape[1])
        own = np.vstack([pick[: len(model.known)], pick[model.own_inputs]])
        owed = [
            old.supply[k, name]
            for k in self.region.outside[name]
            if (k, name) in old.supply and not self.region.is_coupled
        ]
        return attrs.evolve(
            model, output=np.vstack([model.output, *(psd_factor(W).T @ own[: len(W)] for W in owed)])
        )

    def absent_units(self) -> dict[Port, Array]:
        units = {}
        for s in self.network:
            for j in set(s.neighbors) - self.region.names:
                # An input is about as large as the old gain makes it.
                gain, inputs = self.region.gains[j], len(s.neighbor_inputs.get(j, ()))
                states = self.region.units(j)
                sizes = nonzero(np.abs(gain.K[:inputs, : len(states)]) @ states)
                units[s.name, j] = np.append(states, power_of_two(sizes))
        return units

    @cached_property
    def given(self) -> dict[Key, Array]:
        values: dict[Key, Array] = {}
        for (name, j), units in self.absent_units().items():
            n, old = len(self.network[name].neighbors[j]), self.region.old
            W = (
                GENEROUS * np.eye(len(units))
                if self.region.is_coupled
                else old.supply[name, j] * np.outer(units, units)
            )
            values |= {("E", j): np.eye(n), ("S", name, j): W[:n, :n]}
            values |= {("T", name, j): symmetrize(np.linalg.inv(W[n:, n:]))} if len(W) > n else {}
        return values

    def program(self) -> Program:
        program, old = super().program(), self.region.old.P
        costs = {
            s.name: np.vdot(s.B_d, old[s.name] @ s.B_d)
            for s in self.network
            if np.shape(old.get(s.name))[:1] == (len(s.states),)
        }
        ceilings = {
            s.name: TOO_COSTLY * costs.get(s.name, max(costs.values(), default=np.inf)) for s in self.network
        }
        parts = [part.with_constants(self.given) for part in program.parts]
        if not self.region.is_coupled:
            parts = [attrs.evolve(part, ceiling=ceilings[part.name]) for part in parts]
        return attrs.evolve(program, parts=tuple(parts))

    def completed(self, solution: Solution) -> Solution:
        return (
            solution
            if solution.values is None
            else attrs.evolve(solution, values={**solution.values, **self.given})
        )


class RegionalRefinement(Refinement):
    """The gains are improved as if the region were alone. The agents on its rim keep their old ones."""

    def __init__(self, theorem: RegionalTheorem, values: Values) -> None:
        super().__init__(theorem, values)
        self.region = region = theorem.region
        self.rim = [name for name in self.models if region.outside[name]]
        self.inner = {s.name: _inner_columns(s, region.names) for s in theorem.network}
        self.gains = {name: K[:, self.inner[name][: K.shape[1]]] for name, K in self.gains.items()}
        for name, j in (port for port in region.boundary if port[0] in self.models):
            units = self.units[name, j] = region.units(j)
            self.peer_P[name, j] = region.old.P[j] * np.outer(units, units)

    def peers(self, name: str) -> list[str]:
        return self.region.whole.graph.peers[name]

    def _agents(self, cautions: Array) -> dict[str, SimulatedAgent]:
        return {
            name: attrs.evolve(
                one,
                system=one.system[:, self.inner[name]],
                output=one.output[:, self.inner[name]],
                signals=list(compress(one.signals, self.inner[name])),
                reads=list(compress(one.reads, self.inner[name])),
            )
            for name, one in super()._agents(cautions).items()
        }

    def program(self, gains: dict[str, Array], label: str) -> Program:
        given: dict[Key, Array] = {}
        for name in self.rim:
            self._restore(name)
            for j in self.region.outside[name]:
                given |= self._boundary_terms(name, j)
        program = super().program(self._with_old_gains(gains), f"{label}, {self.theorem.stage}")
        parts = [
            attrs.evolve(part.with_constants(given), ceiling=TOO_COSTLY * part.ceiling)
            for part in program.parts
        ]
        return attrs.evolve(program, parts=tuple(parts))

    def proposal(self, gains: dict[str, Array], values: Values) -> Proposal:
        user_gains, certificate = self.in_user_units(self._with_old_gains(gains), values)
        return Proposal(user_gains, certificate)

    def _with_old_gains(self, gains: dict[str, Array]) -> dict[str, Array]:
        """The units are powers of two, so these come back bit for bit."""
        return gains | {
            name: self.theorem.scaled[name].scaled_gain(self.region.gains[name].K) for name in self.rim
        }

    def _restore(self, name: str) -> None:
        """Give a rim agent its old multiplier, and its old P to start from."""
        old, scaled, units = self.region.old, self.theorem.scaled[name], self.units[name, name]
        self.weights[name] = [w / unit for w, unit in zip(old.weights[name], scaled.weight_units)]
        self.enclosed[name] = scaled.model.enclosed(self.weights[name]) or self.enclosed[name]
        self.P[name] = old.P[name] * np.outer(units, units)

    def _boundary_terms(self, name: str, peer: str) -> dict[Key, Array]:
        (i, j), old, theorem = edge_of(name, peer), self.region.old, self.theorem
        states, n = np.append(self.units[name, i], self.units[name, j]), len(self.units[name, i])
        # Any rows beyond the states and the peer's inputs are for the agent's own inputs.
        if len(old.supply[i, j]) > 2 * len(states) + len(theorem.input_units(name, peer, name)):
            theorem.driven[name] = list(dict.fromkeys([*theorem.driven[name], peer]))
        units = np.concatenate(
            [states, states, theorem.input_units(name, i, j), theorem.input_units(name, j, i)]
        )
        V, W = old.edge_P[i, j] * np.outer(states, states), old.supply[i, j] * np.outer(units, units)
        return {("W", i, j): W, ("C", i, j): V[:n, n:], ("D", i, j): V[:n, :n], ("D", j, i): V[n:, n:]}


def _inner_columns(subsystem: Subsystem, names: set[str]) -> Array:
    """Flag the columns of a model that belong to the region."""
    s = subsystem
    outer = {
        x for table in (s.neighbors, s.neighbor_inputs) for j in table if j not in names for x in table[j]
    }
    return np.array([signal not in outer for signal in s.signal_names])
