"""Improving neighbour-only gains by simulation, with no central model.

The cost's gradient is a forward simulation and an adjoint one. Each agent steps its own estimated
model, and trades only simulated states and costates. A fixed number of random probes stands in for
all impulse responses, so that an agent's work does not grow with the network.
"""

import zlib
from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from h2synth.agents.messenger import Messenger, Poll
from h2synth.agents.wiring import Dimensions, Wiring, interleave
from h2synth.core.arrays import Array
from h2synth.core.linalg import block_matrix, spans
from h2synth.solvers.interface import Budget

PROBES = 24
SHORTEST_HORIZON, LONGEST_HORIZON = 16, 256
# The horizon is long enough when the cost still to come is below this share.
TAIL = 0.001
MOST_STEPS = 40
LEAST_GAIN = 3e-5


@attrs.frozen(eq=False)
class SimulatedAgent:
    """x+ = system (x_N, u), with the stage cost |output (x_N, u)|^2 and the final cost x' P x."""

    system: Array
    output: Array
    B_d: Array
    P: Array
    K: Array
    dimensions: Dimensions
    # For each state in x_N, one over its typical size, or zero if the gain on it must not change.
    freedom: Array | None = None


class Simulation:
    """The agents of one process. Block-diagonal matrices step them all at once, each by itself."""

    def __init__(self, agents: Mapping[str, SimulatedAgent], messenger: Messenger) -> None:
        self.agents, self.poll = list(agents.values()), Poll(messenger, list(agents))
        self.rows = spans(len(agent.system) for agent in self.agents)
        self.wiring = wiring = Wiring(messenger, {name: agent.dimensions for name, agent in agents.items()})
        self.crossing = messenger.host.anywhere(any(wiring.foreign))
        # An agent sees x_N, and then the foreign inputs.
        self.to_seen = interleave(wiring.widths, wiring.foreign)
        self.columns = spans(width + count for width, count in zip(wiring.widths, wiring.foreign))
        self.input_rows = spans(len(agent.K) for agent in self.agents)
        self.probes = np.vstack([_probes(name, agent.B_d) for name, agent in agents.items()])
        self.seen = np.empty((len(self.to_seen), 0, PROBES))
        self.final = block_matrix([agent.P for agent in self.agents])

    def run(self, gains: Sequence[Array], horizon: int) -> tuple[Array, Array]:
        """Simulate. Returns each agent's component's total cost, and the part of it that is final."""
        self.gain = block_matrix(gains)
        self.dynamics = block_matrix([_closed(agent.system, K) for agent, K in zip(self.agents, gains)])
        self.outputs = [_closed(agent.output, K) for agent, K in zip(self.agents, gains)]
        if self.seen.shape[1] != horizon:
            self.seen = np.empty((len(self.to_seen), horizon, PROBES))
        x = self.probes
        for step in range(horizon):
            seen = self.wiring.neighborhoods(x)
            if self.crossing:
                seen = np.vstack([seen, self.wiring.inputs.read(-(self.gain @ seen))])[self.to_seen]
            self.seen[:, step], x = seen, self.dynamics @ seen
        self.last = x
        flat = self.seen.reshape(len(self.seen), -1)
        self.moments = [flat[columns] @ flat[columns].T for columns in self.columns]
        running = np.array([np.vdot(C @ moment, C) for C, moment in zip(self.outputs, self.moments)])
        final = np.add.reduceat(np.sum(x * (self.final @ x), axis=1), [rows.start for rows in self.rows])
        total, final = self.poll.totals(running + final, final)
        return total, final

    def gradients(self) -> list[Array]:
        """Run the adjoint of the last simulation, and return half the gradient of each agent's gain."""
        count, horizon = len(self.last), self.seen.shape[1]
        weight, transposed = block_matrix([C.T @ C for C in self.outputs]), self.dynamics.T.tocsr()
        costates, costate = np.empty((count, horizon, PROBES)), self.final @ self.last
        # What each input costs at the followers that it acts on.
        effects = np.zeros((self.gain.shape[0], horizon, PROBES))
        from_seen, to_states = np.argsort(self.to_seen), self.gain.T.tocsr()
        for step in reversed(range(horizon)):
            costates[:, step] = costate
            shares = weight @ self.seen[:, step] + transposed @ costate
            if self.crossing:
                shares, foreign = np.split(shares[from_seen], [self.gain.shape[1]])
                effects[:, step] = self.wiring.inputs.refund(foreign)
                shares = shares - to_states @ effects[:, step]
            costate = self.wiring.from_neighborhoods(shares)
        gradients = []
        for k, agent in enumerate(self.agents):
            n, own = agent.K.shape[1], _own_inputs(agent)
            pull = (
                np.tensordot(agent.system[:, own].T, costates[self.rows[k]], 1) + effects[self.input_rows[k]]
            )
            cross = np.tensordot(pull, self.seen[self.columns[k]][:n], ((1, 2), (1, 2)))
            gradients.append(-(cross + agent.output[:, own].T @ self.outputs[k] @ self.moments[k][:, :n]))
        return gradients


def simulated_costs(agents: Mapping[str, SimulatedAgent], messenger: Messenger) -> Array:
    """Return the cost of each agent's component under the gains that the agents have."""
    with np.errstate(all="ignore"):
        return Simulation(agents, messenger).run(
            [agent.K for agent in agents.values()], 4 * SHORTEST_HORIZON
        )[0]


def improve_gains(
    agents: Mapping[str, SimulatedAgent],
    messenger: Messenger,
    budget: Budget,
    horizon: int = SHORTEST_HORIZON,
) -> dict[str, Array]:
    """Descend by conjugate gradients, scaled by each agent's own Gauss-Newton matrix."""
    simulation = Simulation(agents, messenger)
    poll, host = simulation.poll, messenger.host
    gains = [agent.K for agent in agents.values()]
    cost, final = simulation.run(gains, horizon)
    length, last_size = np.ones(len(gains)), np.full(len(gains), np.inf)
    directions = last_gradients = [0 * K for K in gains]
    for _ in range(MOST_STEPS):
        while horizon < LONGEST_HORIZON and host.anywhere(bool((final > TAIL * cost).any())):
            horizon, last_size = min(horizon * 3 // 2, LONGEST_HORIZON), np.full(len(gains), np.inf)
            cost, final = simulation.run(gains, horizon)
        gradients = simulation.gradients()
        scaled = [_precondition(*own) for own in zip(simulation.agents, gradients, simulation.moments)]
        size, overlap, onward = poll.totals(
            _dots(gradients, scaled), _dots(last_gradients, scaled), _dots(gradients, directions)
        )
        beta = np.maximum(size - overlap, 0) / np.maximum(last_size, 1e-300)
        beta = np.where(beta * onward < size / 2, beta, 0.0)
        directions = [b * direction - own for b, direction, own in zip(beta, directions, scaled)]
        slope, last_size, last_gradients = 2 * (beta * onward - size), size, gradients

        def moved(
            lengths: Array, gains: list[Array] = gains, directions: list[Array] = directions
        ) -> list[Array]:
            return [K + own * direction for K, own, direction in zip(gains, lengths, directions)]

        # One trial gives the curvature along the direction; its parabola gives the step.
        curvature = simulation.run(moved(length), horizon)[0] - cost - length * slope
        length = length * np.clip(-length * slope / np.maximum(2 * curvature, 1e-300), 0.1, 3.0)
        for attempt in range(8):
            new_cost, final = simulation.run(moved(length), horizon)
            if not host.anywhere(bool((new_cost > cost).any())):
                break
            length = np.where(new_cost > cost, length / 4 if attempt < 6 else 0.0, length)
        gains, gained, cost = moved(length), cost - new_cost, new_cost
        budget.rounds += 1
        budget.record(poll.overall(cost), np.inf)
        if host.anywhere(budget.spent) or not host.anywhere(bool((gained > LEAST_GAIN * cost).any())):
            break
    return dict(zip(agents, gains))


def _precondition(agent: SimulatedAgent, gradient: Array, moment: Array) -> Array:
    n, B, D = agent.K.shape[1], agent.system[:, _own_inputs(agent)], agent.output[:, _own_inputs(agent)]
    scale = 1.0 if agent.freedom is None else np.outer(agent.freedom, agent.freedom)
    return _inverse(D.T @ D + B.T @ agent.P @ B) @ gradient @ (scale * _inverse(scale * moment[:n, :n]))


def _own_inputs(agent: SimulatedAgent) -> slice:
    return slice(agent.K.shape[1], sum(agent.K.shape))


def _inverse(matrix: Array) -> Array:
    """Invert with a floor, so that a gain hardly moves on states that the probes do not reach."""
    return np.linalg.inv(matrix + (1e-6 * np.trace(matrix) + 1e-100) * np.eye(len(matrix)))


def _probes(name: str, B_d: Array) -> Array:
    """Draw initial states whose sum of squares is exactly B_d B_d', if there are few enough channels."""
    draw = np.random.default_rng(zlib.crc32(name.encode("utf-8", "replace"))).normal(
        size=(PROBES, B_d.shape[1])
    )
    return B_d @ (np.linalg.qr(draw)[0] if B_d.shape[1] <= PROBES else draw / np.sqrt(PROBES)).T


def _closed(matrix: Array, K: Array) -> Array:
    n, end = K.shape[1], sum(K.shape)
    closed = matrix[:, :n] - matrix[:, n:end] @ K
    return np.hstack([closed, matrix[:, end:]]) if end < matrix.shape[1] else closed


def _dots(first: Sequence[Array], second: Sequence[Array]) -> Array:
    return np.array([np.vdot(a, b) for a, b in zip(first, second)])
