"""Closing the loop on the agents' richer models, by a simulation that passes only simulated signals."""

import math
import zlib
from collections.abc import Mapping

import numpy as np
from scipy import linalg

from h2synth.agents.wiring import Wiring, interleave
from h2synth.controllers.gains import Gains, simulated_gain
from h2synth.core.arrays import Array
from h2synth.core.linalg import block_matrix, gramian, nonzero, spans
from h2synth.identification.fitting import Fitting
from h2synth.identification.richer import RicherModel
from h2synth.model.network import Network
from h2synth.model.subsystem import Subsystem

# Each channel of the disturbance takes a row of these signs, so that nearby channels are orthogonal.
PROBES, STRIDE = 64, 8
SIGNS = linalg.hadamard(PROBES) / math.sqrt(PROBES)
STEPS_PER_POLL, MOST_STEPS = 40, 6000
# A run from a random state counts as dead, or as blown up, at these multiples of its largest or first energy.
DEAD, BLOWN_UP = 1e-11, 1e24


def squared_cost(fitting: Fitting, fitted: Network, models: Mapping[str, RicherModel], gains: Gains) -> float:
    """Return the squared H2 norm of the loop on these models, or inf if it is unstable."""
    stated, poll = fitting.network, fitting.poll
    agents = [
        _Agent(s, fitted[s.name], models[s.name], fitting.network.graph.position[s.name]) for s in stated
    ]
    # A controller that was designed elsewhere may have widened the graph.
    sizes = {s.name: s.dimensions._replace(acting=stated[s.name].dimensions.acting) for s in fitted}
    wiring = Wiring(fitted.messenger(fitting.messenger.listener), sizes)
    states, inputs = [len(s.states) for s in fitted], [len(s.inputs) for s in fitted]
    hidden = [len(agent.hidden) for agent in agents]
    to_columns = interleave(wiring.widths, inputs, inputs, wiring.foreign, hidden)
    from_rows = np.argsort(interleave(states, hidden))
    step, output = block_matrix([a.step for a in agents]), block_matrix([a.output for a in agents])
    gain, local = simulated_gain(fitted, gains)
    x, h, load = map(np.vstack, zip(*((agent.start, agent.hidden, agent.load) for agent in agents)))
    size = np.concatenate([agent.size for agent in agents])
    agent_of_state, agent_of_output = (
        np.repeat(np.arange(len(agents)), counts) for counts in (states, [len(a.output) for a in agents])
    )
    costs, energies = np.zeros(output.shape[0]), []
    for _ in range(MOST_STEPS // STEPS_PER_POLL):
        energy = np.zeros(len(x))
        for _ in range(STEPS_PER_POLL):
            x_N = wiring.neighborhoods(x)
            u = -(gain @ (x_N if local else x))
            columns = np.vstack([x_N, u, u + load, wiring.inputs.read(u + load), h])[to_columns]
            costs += np.sum((output @ columns)[:, :PROBES] ** 2, axis=1)
            energy += (x[:, PROBES] / size) ** 2
            (x, h), load = np.split((step @ columns)[from_rows], [len(x)]), 0 * load
        cost, total = poll.network_totals(
            np.bincount(agent_of_output, costs, len(agents)), np.bincount(agent_of_state, energy)
        )
        energies.append(total)
        if not total < min(BLOWN_UP * energies[0], 1e150):
            return math.inf
        if total <= DEAD * max(energies):
            return float(cost)
    quarter = len(energies) // 4
    return float(cost) if sum(energies[-quarter:]) < sum(energies[-2 * quarter : -quarter]) else math.inf


def squared_cost_alone(stated: Subsystem, fitted: Subsystem, model: RicherModel, K: Array) -> float:
    """Return the same for one agent with u = -K x on its own states, if its neighbours' signals were zero."""
    agent, (m, n) = _Agent(stated, fitted, model, 0), K.shape
    x, hidden = np.split(np.eye(len(agent.step)), [n])
    others, foreign = (
        np.zeros((count, len(agent.step)))
        for count in (len(fitted.neighborhood) - n, len(stated.foreign_inputs))
    )
    columns = np.vstack([x, others, -K @ x, -K @ x, foreign, hidden])
    applied = agent.step[:, len(fitted.neighborhood) + m :][:, :m]
    start = np.hstack([np.vstack([agent.start, agent.hidden])[:, :PROBES], applied @ agent.load])
    covariance = gramian(agent.step @ columns, start @ start.T)
    output = agent.output @ columns
    return math.inf if covariance is None else float(np.vdot(output @ covariance, output))


class _Agent:
    """One agent's matrices, over (x_N, u, u with its load, foreign inputs with theirs, hidden states).

    The hidden states are the richer model's lags, and the noise that its filter has yet to let through.
    Each start has a column per probe, and a last one that is random.
    """

    def __init__(self, stated: Subsystem, fitted: Subsystem, model: RicherModel, position: int) -> None:
        n, width, m = len(stated.states), len(stated.signal_names), len(stated.inputs)
        lags, pending = model.coefficients.shape[1] - width, n * (len(model.C) - 1)
        sizes = [len(fitted.neighborhood), m, m + len(stated.foreign_inputs), lags, pending]
        x_N, u, applied, past, noise = (np.eye(sum(sizes))[span] for span in spans(sizes))
        measured = x_N[[fitted.neighborhood.index(name) for name in stated.neighborhood]]
        history = np.vstack([measured, applied, x_N[n : n + len(stated.disturbances)], past])
        waiting = np.vstack([noise, np.zeros((n, sum(sizes)))])
        own = np.vstack([x_N, u])
        exact = fitted.lft.known_part[n:, : len(own)] @ own
        self.step = np.vstack(
            [model.coefficients @ history + waiting[:n], exact, history[:lags], waiting[n:]]
        )
        self.output = fitted.performance_map[:, : len(own)] @ own

        count, named = model.root.shape[1], stated.channels or ()
        signs = SIGNS[(position * STRIDE + np.arange(count + m)) % PROBES]
        shared = SIGNS[
            [zlib.crc32(name.encode("utf-8", "replace")) % PROBES for name in (*named, *stated.disturbances)]
        ]
        kick = model.root @ (shared[:count] if named else signs[:count])
        weather = fitted.B_d[n:, fitted.B_d.shape[1] - len(stated.disturbances) :] @ shared[len(named) :]
        evidence = fitted.consistent_plants.evidence
        self.size = np.ones(len(fitted.states)) if evidence is None else nonzero(evidence.state_size)
        random = self.size * np.random.default_rng(position).normal(size=len(self.size))
        self.start = np.column_stack([np.vstack([kick, weather]), random])
        last = (0, 0), (0, 1)
        self.hidden = np.pad(np.vstack([np.zeros((lags, PROBES)), *(c * kick for c in model.C[1:])]), last)
        self.load = np.pad(
            np.array([stated.load.get(name, 0.0) for name in stated.inputs])[:, None] * signs[count:], last
        )
