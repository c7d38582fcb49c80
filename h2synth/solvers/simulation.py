"""Improving neighbour-only gains by simulation, with no central model.

The cost's gradient is a forward simulation and an adjoint one. Each agent steps its own estimated
model, and trades only simulated states and costates. A fixed number of random probes stands in for
all impulse responses, so that an agent's work does not grow with the network.
"""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from h2synth.agents.board import Board, Signals
from h2synth.agents.messenger import Messenger, Poll
from h2synth.core.arrays import Array
from h2synth.core.linalg import spans
from h2synth.core.sweep import ADD, ADD_SQUARES, CORRELATE, LANES, Sweep
from h2synth.solvers.interface import Budget

SHORTEST_HORIZON, LONGEST_HORIZON = 16, 512
# The horizon is long enough when the cost still to come is below this share.
TAIL = 0.001
MOST_STEPS = 40
LEAST_GAIN = 3e-5
# The adjoint keeps every so many steps of the forward simulation, and simulates those between them again.
STRETCH = 16
# The share of a moment's trace below which a direction counts as not reached, and the same for a controller
# with states. With the first, its gains wandered in such directions until a hidden mode was unstable.
FLOOR, DYNAMIC_FLOOR = 1e-6, 1e-4


@attrs.frozen(eq=False, kw_only=True)
class SimulatedAgent:
    """x+ = system signals, from impulses through B_d, with the stage cost |output signals|^2.

    The final cost is x' P x. Its inputs are -K times the states that it ``reads``.
    """

    states: Sequence[str]
    inputs: Sequence[str]
    signals: Sequence[str]
    system: Array
    output: Array
    B_d: Array
    P: Array
    reads: Sequence[str]
    K: Array
    # For each state that it reads, one over its typical size, or zero if the gain on it must not change.
    freedom: Array | None = None
    # Further states, whose next values are ``rows`` times the named ``columns``.
    filters: Any = None
    # Further outputs that differ from probe to probe, as (output, signal, probe).
    sketch: Array | None = None

    def at_rest(self) -> "SimulatedAgent":
        """Return a stand-in whose signals stay zero, at the rim of a region."""
        states, inputs = _signals(self)[:2]
        n, m = len(states), len(inputs)
        shapes = {"system": (n, m), "output": (0, m), "B_d": (n, 1), "P": (n, n), "K": (m, 0)}
        zeros: dict[str, Any] = {name: np.zeros(shape) for name, shape in shapes.items()}
        return SimulatedAgent(states=states, inputs=inputs, signals=inputs, reads=(), **zeros)


class Simulation:
    """The agents of one process, all stepped at once, for LANES probes."""

    def __init__(self, agents: Mapping[str, SimulatedAgent], messenger: Messenger) -> None:
        self.agents, self.poll = list(agents.values()), Poll(messenger, list(agents))
        self.board = board = Board(messenger, {name: _signals(one) for name, one in agents.items()})
        self.start = np.zeros((board.size, LANES))
        steps, outputs, sketches, finals, self.gain_places = [], [], [], [], []
        counts = [len(one.output) + (0 if one.sketch is None else len(one.sketch)) for one in self.agents]
        for (name, one), span in zip(agents.items(), spans(counts)):
            place = partial(board.places, name)
            own, signals = place(one.states), place(one.signals)
            self.start[own] = _probes(name, one.B_d)
            steps.append((own, signals, one.system))
            steps += [(place(more.states), place(more.columns), more.rows)] if (more := one.filters) else []
            fixed, varied = np.split(np.arange(span.start, span.stop), [len(one.output)])
            outputs.append((fixed, signals, one.output))
            sketches += [] if one.sketch is None else [(varied, signals, one.sketch)]
            finals.append((own, own, one.P))
            self.gain_places.append((place(one.inputs), place(one.reads)))
        self.step, self.final = Sweep.of(steps), Sweep.of(finals)
        self.outputs = [Sweep.of(blocks) for blocks in (outputs, sketches) if blocks]
        self.pattern = Sweep.of((u, x, np.ones((len(u), len(x)))) for u, x in self.gain_places)
        self.owners = np.repeat(np.arange(len(counts)), counts)
        self.holders = np.repeat(np.arange(len(counts)), [len(one.states) for one in self.agents])

    def _forward(self, law: Sweep, now: Array, steps: int) -> Iterator[Array]:
        """Yield the rows at each step, and then the states after the last. The arrays are reused."""
        now, after = now.copy(), np.zeros(now.shape)
        for _ in range(steps):
            self.board.advance(law, [self.step], now, after)
            yield now
            now, after = after, now
        yield now

    def _law(self, gains: Sequence[Array]) -> Sweep:
        return self.pattern.with_values(-np.concatenate([K.ravel() for K in gains]))

    def run(self, gains: Sequence[Array], horizon: int) -> tuple[Array, Array]:
        """Simulate. Returns each agent's component's total cost, and the part of it that is final."""
        rows, count = self._forward(self._law(gains), self.start, horizon), len(self.agents)
        squares, price = np.zeros((len(self.owners), LANES)), np.zeros(self.start.shape)
        for _, now in zip(range(horizon), rows):
            for output in self.outputs:
                output.apply(now, squares, ADD_SQUARES)
        self.final.apply(last := next(rows), price)
        final = np.bincount(self.holders, np.vecdot(last, price)[self.final.targets], count)
        total, final = self.poll.totals(np.bincount(self.owners, squares.sum(axis=1), count) + final, final)
        return total, final

    def gradients(self, gains: Sequence[Array], horizon: int) -> tuple[list[Array], list[Array]]:
        """Return half the gradient of each agent's gain, and the moments of the states that it reads."""
        law, starts, shape = self._law(gains), [], self.start.shape
        for time, now in enumerate(self._forward(law, self.start, horizon)):
            starts += [now.copy()] if time % STRETCH == 0 and time < horizon else []
        later, costate, kept = np.zeros(shape), np.empty(shape), np.empty((STRETCH + 1, *shape))
        self.final.apply(now, later)
        products, z = (
            self.pattern.with_values(np.zeros((len(law.values), LANES))),
            np.zeros((len(self.owners), LANES)),
        )
        moments = [np.zeros((K.shape[1],) * 2) for K in gains]
        while starts:
            steps = min(horizon - (len(starts) - 1) * STRETCH, STRETCH)
            for place, now in enumerate(self._forward(law, starts.pop(), steps)):
                kept[place] = now
            for now in kept[steps - 1 :: -1]:
                costate[:] = 0
                for output in self.outputs:
                    output.apply(now, z)
                    output.transposed.apply(z, costate, ADD)
                self.board.retreat(law, [self.step], costate, later)
                products.apply(now, costate, CORRELATE)
                costate, later = later, costate
            for moment, (_, reads) in zip(moments, self.gain_places):
                seen = kept[:steps].swapaxes(0, 1)[reads].reshape(len(reads), steps * LANES)
                moment += seen @ seen.T
        slopes = -products.values.sum(axis=1)
        return [
            slopes[span].reshape(K.shape) for K, span in zip(gains, spans(K.size for K in gains))
        ], moments


def simulated_costs(agents: Mapping[str, SimulatedAgent], messenger: Messenger) -> Array:
    """Return the cost of each agent's component under the gains that the agents have."""
    with np.errstate(all="ignore"):
        return Simulation(agents, messenger).run([one.K for one in agents.values()], 4 * SHORTEST_HORIZON)[0]


def improve_gains(
    agents: Mapping[str, SimulatedAgent],
    messenger: Messenger,
    budget: Budget,
    horizon: int = SHORTEST_HORIZON,
) -> dict[str, Array]:
    """Descend by conjugate gradients, scaled by each agent's own Gauss-Newton matrix."""
    simulation = Simulation(agents, messenger)
    poll, host = simulation.poll, messenger.host
    gains, efforts = [one.K for one in agents.values()], [_inverse(_effort(one)) for one in agents.values()]
    cost, final = simulation.run(gains, horizon)
    length, last_size = np.ones(len(gains)), np.full(len(gains), np.inf)
    directions = last_gradients = [0 * K for K in gains]
    for _ in range(MOST_STEPS):
        while horizon < LONGEST_HORIZON and host.anywhere(bool((final > TAIL * cost).any())):
            horizon, last_size = min(horizon * 3 // 2, LONGEST_HORIZON), np.full(len(gains), np.inf)
            cost, final = simulation.run(gains, horizon)
        gradients, moments = simulation.gradients(gains, horizon)
        spreads = map(_unspread, simulation.agents, moments)
        scaled = [left @ own @ right for left, own, right in zip(efforts, gradients, spreads)]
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


def _signals(agent: SimulatedAgent) -> Signals:
    more, read = (agent.filters.states, agent.filters.columns) if agent.filters else ((), ())
    return Signals((*agent.states, *more), agent.inputs, 0, {*agent.signals, *agent.reads, *read})


def _effort(agent: SimulatedAgent) -> Array:
    """Return the weight that its inputs have in the cost's Hessian, as far as it can tell alone."""
    own = [agent.signals.index(u) for u in agent.inputs]
    B, D = agent.system[:, own], agent.output[:, own]
    sketch = D[:0, :, None] if agent.sketch is None else agent.sketch[:, own]
    return D.T @ D + B.T @ agent.P @ B + np.einsum("rik,rjk->ij", sketch, sketch) / LANES


def _unspread(agent: SimulatedAgent, moment: Array) -> Array:
    scale = 1.0 if agent.freedom is None else np.outer(agent.freedom, agent.freedom)
    return scale * _inverse(scale * moment, DYNAMIC_FLOOR if agent.filters else FLOOR)


def _inverse(matrix: Array, floor: float = FLOOR) -> Array:
    """Invert with a floor, so that a gain hardly moves on states that the probes do not reach."""
    return np.linalg.inv(matrix + (floor * np.trace(matrix) + 1e-100) * np.eye(len(matrix)))


def _probes(name: str, B_d: Array) -> Array:
    """Draw initial states whose sum of squares is exactly B_d B_d', if there are few enough channels."""
    draw = np.random.default_rng(zlib.crc32(name.encode("utf-8", "replace"))).normal(
        size=(LANES, B_d.shape[1])
    )
    return B_d @ (np.linalg.qr(draw)[0] if B_d.shape[1] <= LANES else draw / np.sqrt(LANES)).T


def _dots(first: Sequence[Array], second: Sequence[Array]) -> Array:
    return np.array([np.vdot(a, b) for a, b in zip(first, second)])
