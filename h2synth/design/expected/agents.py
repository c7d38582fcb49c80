"""Candidates that the agents compute: each descends on the network's expected cost, by simulation."""

from collections.abc import Iterator, Mapping
from functools import partial, reduce

import numpy as np

from h2synth.controllers.controller import Controller, Dynamics
from h2synth.controllers.filter_bank import Bank, bank_dynamics
from h2synth.controllers.gains import Gain, gain_matrix
from h2synth.controllers.links import first_heard
from h2synth.core.arrays import Array
from h2synth.core.immutable import FrozenMapping
from h2synth.core.linalg import doubling, symmetrize
from h2synth.design.expected.detuning import DETUNINGS, Detuning
from h2synth.design.expected.roll_off import RollOff
from h2synth.identification.multiscale.models import MultiscaleModel
from h2synth.identification.multiscale.network import (
    CONTROLLER,
    PLANT,
    Layout,
    layouts,
    plant_network,
    with_dynamics,
)
from h2synth.identification.multiscale.posterior import Posterior
from h2synth.identification.multiscale.sets import BankSet
from h2synth.model.subsystem import Subsystem
from h2synth.solvers.interface import Budget
from h2synth.solvers.simulation import SimulatedAgent, improve_gains, simulated_costs

# An agent's own regulator, from which it starts, looks 2 to this power steps ahead.
DOUBLINGS = 8
LEAST_WEIGHT = 1e-9
# Over fewer steps, the descent could not see a slow instability that it brings about.
HORIZON = 128
# The horizon is too short to show uncertainty at low frequencies. Against that, each input is lowered by a
# multiple of its own running mean.
MEAN_POLE, LEAKS = 0.992, (1.0, 3.0)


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
    """The agents in ``kept`` stay with the gains given there."""
    posteriors, fitting, near = model.posteriors(bank), model.fitting, layouts(model, bank)
    dynamics = controller_banks(model, bank)
    plant = plant_network(model, [BankSet(bank, own.mean, own.root) for own in posteriors])
    network = with_dynamics(plant, dynamics, fitting)
    agents = {s.name: _Agent(s, near[s.name], own, kept.get(s.name)) for s, own in zip(network, posteriors)}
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

    def controller(leak: float) -> Controller:
        gains = {name: kept.get(name) or agent.gain(K[name], leak) for name, agent in agents.items()}
        return Controller.of(FrozenMapping(gains), model.memories, dynamics)

    def descended(detuning: Detuning) -> Controller | None:
        simulated = {}
        for (name, one), part in zip(agents.items(), model.parts):
            weighed = roll_off.weights.keys() & {*one.s.inputs}
            rows = (np.kron(roll_off.root(u, bank), np.equal(part.signals, u)) for u in sorted(weighed))
            simulated[name] = one.simulated(detuning, K[name], *rows)
        with np.errstate(all="ignore"):
            found = improve_gains(simulated, fitting.messenger, budget, HORIZON)
        if model.anywhere(not all(np.isfinite(own).all() for own in found.values())):
            return None
        K.update(found)
        return controller(0.0)

    roll_off = RollOff(model, {u for name in kept for u in model.network[name].inputs})
    for detuning in DETUNINGS[1:]:
        if (first := roll_off.applied(partial(descended, detuning))) is None:
            return
        yield first
        yield from map(controller, LEAKS if detuning in DETUNINGS[1::3] and not integrates else ())


class _Agent:
    def __init__(
        self, s: Subsystem, near: Mapping[str, Layout], posterior: Posterior, kept: Gain | None
    ) -> None:
        self.s, self.posterior, self.is_kept = s, posterior, kept is not None
        twins = {
            a: b
            for one in near.values()
            for x in one.banked
            for a, b in zip(one.levels(x, PLANT), one.levels(x, CONTROLLER))
        }
        sizes = dict(zip(s.signal_names, s.signal_spreads))
        self.units = np.array(list((sizes | {twin: sizes[state] for state, twin in twins.items()}).values()))
        hidden = {x for layout in near.values() for x in layout.states} - {
            x for one in near.values() for x in one.memory.states
        }
        hidden |= {_mean_state(u) for one in near.values() for u in one.memory.inputs}
        if delay := s.stated.link_delay:
            others = [one for name, one in near.items() if name != s.name]
            hidden |= {x for one in others for x in one.memory.states}
            for one in others:
                for x in one.banked:
                    hidden.update(one.levels(x, CONTROLLER)[: first_heard(delay, x in one.memory.inputs)])
        self.readable = np.array([x not in hidden for x in s.neighborhood])
        self.P, K = self._regulator_alone()
        self.start = np.zeros((len(s.inputs), len(s.neighborhood)))
        for state, column in zip(s.states, K.T):
            self.start[:, s.neighborhood.index(twins.get(state, state))] += column
        self.start *= self.readable
        if kept is not None:
            self.start = gain_matrix({s.name: kept}, s.neighborhood, s.inputs).toarray()

    def _regulator_alone(self) -> tuple[Array, Array]:
        """Return P and K over its own states, as if its neighbours' signals were zero."""
        s, n = self.s, len(self.s.states)
        own = np.r_[:n, len(s.neighborhood) : len(s.neighborhood) + len(s.inputs)]
        units = self.units[own]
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
        uncertainty = (
            np.vstack(prices * posterior.spread.swapaxes(1, 2))
            * lasting**detuning.persistent
            @ s.lft.uncertain_input
        )
        output = s.performance_map.copy()
        output[:, width:] *= detuning.effort**0.5
        return SimulatedAgent(
            s.lft.known_part,
            np.vstack([output, uncertainty, *(rows @ s.lft.uncertain_input for rows in roll_off)]),
            s.B_d,
            self.P,
            K,
            s.dimensions,
            np.where(self.readable & (not self.is_kept), 1 / self.units[:width], 0.0),
        )

    def gain(self, K: Array, leak: float) -> Gain:
        states, inputs = np.array(self.s.neighborhood)[self.readable].tolist(), self.s.inputs
        return Gain(
            inputs,
            [*states, *map(_mean_state, inputs)],
            np.hstack([K[:, self.readable], leak * np.eye(len(inputs))]),
        )
