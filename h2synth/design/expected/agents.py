"""Candidates that the agents compute: each descends on the network's expected cost, by simulation."""

import copy
import zlib
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial, reduce

import attrs
import numpy as np

from h2synth.agents.messenger import Messenger
from h2synth.controllers.controller import Controller, Dynamics
from h2synth.controllers.filter_bank import Bank, bank_dynamics
from h2synth.controllers.gains import Gain
from h2synth.controllers.links import first_heard
from h2synth.core.arrays import Array
from h2synth.core.immutable import FrozenMapping
from h2synth.core.linalg import doubling, symmetrize
from h2synth.core.sweep import LANES
from h2synth.design.expected.detuning import DETUNINGS, Detuning
from h2synth.design.expected.roll_off import RollOff
from h2synth.identification.multiscale.models import MultiscaleModel
from h2synth.identification.multiscale.network import (
    CONTROLLER,
    PLANT,
    Layout,
    layouts,
    plant_network,
)
from h2synth.identification.multiscale.posterior import Posterior
from h2synth.identification.multiscale.sets import BankSet
from h2synth.model.subsystem import Subsystem
from h2synth.solvers.interface import Budget
from h2synth.solvers.simulation import SimulatedAgent, improve_gains, simulated_costs

# An agent's own regulator, from which it starts, looks 2 to this power steps ahead.
DOUBLINGS = 8
LEAST_WEIGHT = 1e-9
# With so many random errors for each probe and output, their mean weight is within a few percent.
SKETCHED = 2
# Over fewer steps, the descent could not see a slow instability that it brings about.
HORIZON = 128
# A roll-off is the matter of one input. Agents within so many edges adapt to it, and simulate so many.
FREE_HOPS, LIVE_HOPS = 2, 6
# The horizon is too short to show uncertainty at low frequencies. Against that, each input is lowered by a
# multiple of its own running mean.
MEAN_POLE, LEAKS = 0.992, (0.3, 1.0, 3.0)


def controller_banks(model: MultiscaleModel, bank: Bank) -> dict[str, Dynamics]:
    """Each subsystem filters its own signals, and its neighbours read the filters' states."""
    found = {}
    for name, near in layouts(model, bank).items():
        own, inputs = near[name], near[name].memory.inputs
        means, one = list(map(_mean_state, inputs)), np.eye(len(inputs))
        slow = Dynamics(means, (*means, *inputs), np.hstack([MEAN_POLE * one, (1 - MEAN_POLE) * one]))
        banks = [bank_dynamics(bank, own.levels(x, CONTROLLER), own.present(x)) for x in own.banked]
        found[name] = reduce(Dynamics.joined, [*banks, slow])
    return found


def _mean_state(signal: str) -> str:
    return f"{signal}[mean]"


def agent_candidates(
    model: MultiscaleModel, bank: Bank, budget: Budget, kept: Mapping[str, Gain]
) -> Iterator[Controller]:
    """The agents in ``kept`` stay with the gains given there.

    The noises count as independent here: on the shared ones, the gains came out no better.
    """
    posteriors, fitting, near = model.posteriors(bank), model.fitting, layouts(model, bank)
    dynamics = controller_banks(model, bank)
    plant = plant_network(model, [BankSet(bank, own.mean, own.root) for own in posteriors])
    agents = {
        s.name: _Agent(s, near[s.name], own, dynamics[s.name], kept.get(s.name))
        for s, own in zip(plant, posteriors)
    }
    K = {name: agent.start for name, agent in agents.items()}
    # Where the inputs mainly drive other subsystems, each agent's own regulator is a worse start than none.
    starts = [K, {name: own * (name in kept) for name, own in K.items()}]
    costs = [
        simulated_costs(
            {name: one.simulated(DETUNINGS[0], start[name]) for name, one in agents.items()},
            fitting.messenger,
        )
        for start in starts
    ]
    K = {name: starts[int(not alone < idle)][name] for name, alone, idle in zip(agents, *costs)}
    integrates = model.network.integrates

    parts, descended_for = dict(zip(agents, model.parts)), dict[Detuning, Mapping[str, Array]]()

    def controller(leak: float) -> Controller:
        # Trials are remembered by their gains' identity, so each is new, on all ranks alike.
        gains = {name: copy.copy(kept.get(name)) or one.gain(K[name], leak) for name, one in agents.items()}
        return Controller.of(FrozenMapping(gains), model.memories, dynamics)

    def simulated(name: str, detuning: Detuning) -> SimulatedAgent:
        weighed = sorted(roll_off.weights.keys() & {*agents[name].s.inputs})
        rows = (np.kron(roll_off.root(u, bank), np.equal(parts[name].signals, u)) for u in weighed)
        return agents[name].simulated(detuning, K[name], *rows)

    def descended(detuning: Detuning) -> Controller | None:
        """All descend for a new detuning. For new weights of the roll-off, only those near them do."""
        seeds: Collection[str] = model.network.graph.peers
        if (old := descended_for.get(detuning)) is not None:
            grown = {u for u, own in roll_off.weights.items() if own is not old.get(u)}
            seeds = fitting.messenger.host.spread(
                {i: None for i, one in agents.items() if grown & {*one.s.inputs}}
            )
        descended_for[detuning] = roll_off.weights
        found = _improved_near(
            seeds, agents, partial(simulated, detuning=detuning), fitting.messenger, budget
        )
        if model.anywhere(not all(np.isfinite(own).all() for own in found.values())):
            return None
        K.update(found)
        return controller(0.0)

    roll_off = RollOff(model, {u for name in kept for u in model.network[name].inputs})
    leaking: list[Controller] = []
    for number, detuning in enumerate(DETUNINGS[1:]):
        if (found := roll_off.applied(partial(descended, detuning))) is None:
            break
        yield found
        # A leak often costs more than three steps of caution, so it waits for those.
        if not number % 3:
            yield from leaking
            leaking = [] if integrates else list(map(controller, LEAKS))
    yield from leaking


def _improved_near(
    seeds: Collection[str],
    held: Collection[str],
    simulated: Callable[[str], SimulatedAgent],
    messenger: Messenger,
    budget: Budget,
) -> dict[str, Array]:
    """Return new gains for the agents near the seeds, from a simulation of their surroundings alone."""
    free, live, region = (
        messenger.graph.around(seeds, hops) for hops in (FREE_HOPS, LIVE_HOPS, LIVE_HOPS + 1)
    )
    agents = {name: simulated(name) for name in held if name in region}
    for name in agents.keys() - free:
        one = agents[name]
        agents[name] = attrs.evolve(one, freedom=np.zeros(len(one.reads))) if name in live else one.at_rest()
    if not agents:
        return {}
    graph = messenger.graph.among(region)
    with np.errstate(all="ignore"):
        found = improve_gains(
            agents, Messenger(graph, messenger.host.within(graph), messenger.listener), budget, HORIZON
        )
    return {name: K for name, K in found.items() if name in free}


class _Agent:
    def __init__(
        self,
        s: Subsystem,
        near: Mapping[str, Layout],
        posterior: Posterior,
        filters: Dynamics,
        kept: Gain | None,
    ) -> None:
        self.s, self.posterior, self.filters = s, posterior, filters
        sizes, delay = dict(zip(s.signal_names, s.signal_spreads)), s.stated.link_delay
        # Each state that it may read, with the plant's state that holds the same.
        twins: dict[str, str] = {}
        for name, one in near.items():
            late = delay * (name != s.name)
            twins |= {} if late else {x: x for x in one.memory.states}
            for x in one.banked:
                first = late and first_heard(late, x in one.memory.inputs)
                twins |= zip(one.levels(x, CONTROLLER)[first:], one.levels(x, PLANT)[first:])
        self.P, K = self._regulator_alone()
        alone = dict(zip(s.states, K.T))
        self.reads, self.freedom = list(twins), 1 / np.array([sizes[x] for x in twins.values()])
        self.start = np.transpose([alone.get(x, np.zeros(len(K))) for x in twins.values()])
        if kept is not None:
            self.reads, self.freedom, self.start = list(kept.states), np.zeros(len(kept.states)), kept.K

    def _regulator_alone(self) -> tuple[Array, Array]:
        """Return P and K over its own states, as if its neighbours' signals were zero."""
        s, n = self.s, len(self.s.states)
        own = np.r_[:n, len(s.neighborhood) : len(s.neighborhood) + len(s.inputs)]
        units = s.signal_spreads[own]
        (A, B) = np.hsplit(s.lft.known_part[:, own] * units / units[:n, None], [n])
        output = s.performance_map[:, own] * units
        weight = output.T @ output
        weight += LEAST_WEIGHT * (weight.max() or 1.0) * np.eye(len(weight))
        P = doubling(A, symmetrize(B @ np.linalg.solve(weight[n:, n:], B.T)), weight[:n, :n], DOUBLINGS)[0]
        K = np.linalg.solve(weight[n:, n:] + B.T @ P @ B, B.T @ P @ A)
        return P / np.outer(units[:n], units[:n]), units[n:, None] * K / units[:n]

    def simulated(self, detuning: Detuning, K: Array, *roll_off: Array) -> SimulatedAgent:
        s, posterior, width = self.s, self.posterior, len(self.s.neighborhood)
        lasting = np.repeat(
            (1 - posterior.bank.poles) ** -0.5, len(s.lft.uncertain_input) // posterior.bank.size
        )
        prices = np.sqrt(detuning.weight * np.diag(self.P)[: len(posterior.mean), None, None])
        # Each probe weighs a few random errors of the coefficients, which costs far less than all of them.
        rng = np.random.default_rng([zlib.crc32(s.name.encode("utf-8", "replace")), 1])
        sources = rng.normal(size=(SKETCHED, len(prices), posterior.spread.shape[2], LANES)) / SKETCHED**0.5
        errors = np.concatenate(prices * posterior.spread @ sources) * lasting[:, None] ** detuning.persistent
        output = s.performance_map.copy()
        output[:, width:] *= detuning.effort**0.5
        return SimulatedAgent(
            states=s.states,
            inputs=s.inputs,
            signals=s.signal_names,
            system=s.lft.known_part,
            output=np.vstack([output, *(rows @ s.lft.uncertain_input for rows in roll_off)]),
            B_d=s.B_d,
            P=self.P,
            reads=self.reads,
            K=K,
            freedom=self.freedom,
            filters=self.filters,
            sketch=s.lft.uncertain_input.T @ errors,
        )

    def gain(self, K: Array, leak: float) -> Gain:
        inputs = self.s.inputs
        return Gain(
            inputs, [*self.reads, *map(_mean_state, inputs)], np.hstack([K, leak * np.eye(len(inputs))])
        )
