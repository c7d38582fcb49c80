"""The agents' trial of a controller on drawn plants, by a simulation that passes only simulated signals."""

import math
import zlib
from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np
from scipy import linalg, sparse

from h2synth.agents.messenger import Poll
from h2synth.controllers.controller import Controller
from h2synth.controllers.gains import Gain, simulated_gain
from h2synth.core.arrays import Array
from h2synth.core.linalg import block_matrix, nonzero, spans
from h2synth.identification.multiscale.models import MultiscaleModel
from h2synth.identification.multiscale.network import plant_network, with_dynamics
from h2synth.identification.multiscale.sets import BankSet
from h2synth.identification.predictors import LocalPredictor
from h2synth.model.network import Network
from h2synth.validation.draws import DRIFT_FREQUENCIES, Trial

STEPS_PER_POLL, MOST_POLLS = 50, 60
# A response has died out, or blown up, at these multiples of its first energy per agent.
DEAD, BLOWN_UP = 1e-7, 1e16
# An H-infinity norm is approached from below, by so many power iterations over so many steps.
POWER_ITERATIONS, POWER_STEPS = 5, 400


class AgentDraws:
    """Each agent draws its own rows of the plant. Noises are simulated as independent, and the
    figures are then raised to cover the correlation that the logs show.
    """

    def __init__(self, model: MultiscaleModel, predictors: Sequence[LocalPredictor], replays: bool) -> None:
        self.model, self.predictors, self.replays = model, predictors, replays
        self.bank, self.count = predictors[0].bank, len(predictors[0].draws)
        self.errors = [own.draws - own.mean for own in predictors]
        self.plant = plant_network(model, [BankSet(self.bank, own.mean, own.root) for own in predictors])

    @cached_property
    def open_loop_cost(self) -> float:
        if self.model.network.integrates:
            return math.inf
        gains = {s.name: Gain(s.inputs, (), []) for s in self.model.network}
        loop = _Loop(self, Controller.of(gains, self.model.memories, {}), spread=0.0)
        return loop.trial().typical

    def trial(self, controller: Controller, peaks: bool = False) -> Trial:
        loop = _Loop(self, controller)
        trial, factor = loop.trial(), self.model.fitting.correlation.factor if self.replays else 1.0
        sizes = {name: factor * size for name, size in trial.input_rms.items()}
        trial = attrs.evolve(trial, replayed=factor**2, input_rms=sizes)
        return attrs.evolve(trial, peaks=loop.peaks()) if peaks and not trial.unstable else trial

    def decays(self, controller: Controller, rate: float) -> bool:
        # A filter's pole beyond the rate would hide behind rounding, so such a bank counts as a failure.
        return self.bank.poles.max() < rate and not _Loop(self, controller, rate=rate).trial().unstable


class _Loop:
    """Half of the columns follow the mean plant and then half the draws, from the same impulses."""

    def __init__(
        self, draws: AgentDraws, controller: Controller, spread: float = 1.0, rate: float = 1.0
    ) -> None:
        model, self.count, self.rate = draws.model, draws.count, rate
        fitting, self.samples = model.fitting, min(own.samples for own in draws.predictors)
        self.network = network = with_dynamics(draws.plant, controller.filters, fitting)
        self.wiring = network.wiring(fitting.messenger.listener)
        self.poll = Poll(self.wiring.messenger, [s.name for s in network])
        gain, self.is_local = simulated_gain(network, controller.gains)
        self.law = -gain
        self.step = block_matrix([s.lft.known_part for s in network])
        self.output = block_matrix([s.performance_map for s in network])
        self.agent_of_output = np.repeat(np.arange(len(network)), [len(s.performance_map) for s in network])
        self.rows, self.columns, self.errors = _entries(network, draws.errors)
        self.errors *= spread
        entries = np.ones(len(self.rows)), (self.rows, np.arange(len(self.rows)))
        self.add_up = sparse.csr_array(entries, (len(network.states), len(self.rows)))

    def _advance(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the next state, the performance output and the inputs."""
        x_N = self.wiring.neighborhoods(x)
        u = self.law @ (x_N if self.is_local else x)
        signals = self.wiring.signals(x_N, u)
        after = self.step @ signals
        after[:, -self.count :] += self.add_up @ (self.errors * signals[self.columns, -self.count :])
        return after / self.rate, self.output @ signals, u

    def _totals(self, rows: Array, agents: Array) -> Array:
        own = np.zeros((len(self.network), rows.shape[1]))
        np.add.at(own, agents, rows)
        return self.poll.network_totals(*own.T)

    def _impulses(self) -> Array:
        """Each channel takes a row of a Hadamard matrix, so that nearby ones are orthogonal."""
        signs, position, blocks = linalg.hadamard(self.count), self.network.graph.position, []
        for s in self.network:
            width, shared = s.B_d.shape[1], s.stated.disturbances
            rows = position[s.name] * (width - len(shared)) + np.cumsum(
                [c not in shared for c in s.channels or range(width)]
            )
            for w in shared:
                rows[s.channels.index(w)] = zlib.crc32(w.encode("utf-8", "replace"))
            blocks.append(s.B_d @ signs[rows % self.count])
        return np.tile(np.vstack(blocks), 2)

    def trial(self) -> Trial:
        x, count, agents = self._impulses(), self.count, len(self.network.graph)
        frequencies, energies = np.divide(DRIFT_FREQUENCIES, self.samples), list[Array]()
        slow = np.zeros((2, self.output.shape[0], count), complex)
        effort = np.zeros((self.law.shape[0], 2 * count))
        with np.errstate(all="ignore"):
            for poll in range(MOST_POLLS):
                outputs = np.empty((STEPS_PER_POLL, self.output.shape[0], 2 * count))
                for output in outputs:
                    x, output[:], u = self._advance(x)
                    effort += u**2
                turns = np.exp(-1j * np.outer(frequencies, poll * STEPS_PER_POLL + np.arange(STEPS_PER_POLL)))
                slow += np.tensordot(turns, outputs[..., :count], 1)
                energies.append(self._totals(np.sum(outputs**2, axis=0), self.agent_of_output))
                if (blown := ~(energies[-1] <= BLOWN_UP * energies[0].max())).any():
                    return Trial(count, max(int(blown[count:].sum()), 1))
                falling = energies[-1] <= energies[max(poll - 1, 0)]
                if poll and ((energies[-1] <= DEAD / agents * energies[0].mean()) & falling).all():
                    break
            else:
                last, before = np.sum(energies[-8:], axis=0), np.sum(energies[-16:-8], axis=0)
                if (growing := last > before).any():
                    return Trial(count, max(int(growing[count:].sum()), 1))
        spectrum = self._totals(np.mean(np.abs(slow) ** 2, axis=2).T, self.agent_of_output)
        sizes = dict(zip(self.network.inputs, np.sqrt(_each_draw(effort).max(axis=1)).tolist()))
        costs = _each_draw(np.sum(energies, axis=0)[None])[0]
        return Trial(
            count, 0, costs, np.zeros(0), sizes, (float(spectrum[0]), float(spectrum[1])), self.samples
        )

    def peaks(self) -> Array:
        """Estimate each draw's H-infinity norm by forward and adjoint simulations."""
        B_d, network = block_matrix([s.B_d for s in self.network]), self.network
        agents = np.repeat(np.arange(len(network)), [s.B_d.shape[1] for s in network])
        rngs = [np.random.default_rng(network.graph.position[s.name]) for s in network]
        d = np.hstack(
            [rng.normal(size=(POWER_STEPS, s.B_d.shape[1], self.count)) for s, rng in zip(network, rngs)]
        )
        d += d[0]
        entries = np.ones(len(self.columns)), (self.columns, np.arange(len(self.columns)))
        scatter = sparse.csr_array(entries, (self.step.shape[1], len(self.columns)))
        step, output, law, from_x = (matrix.T.tocsr() for matrix in (self.step, self.output, self.law, B_d))
        for _ in range(POWER_ITERATIONS):
            d /= np.sqrt(nonzero(self._totals(np.sum(d**2, axis=0), agents)))
            x, outputs = np.zeros((len(network.states), self.count)), []
            for push in d:
                x, y, _ = self._advance(x + B_d @ push)
                outputs.append(y)
            costate = 0 * x
            for push, y in zip(d[::-1], outputs[::-1]):
                shares = step @ costate + output @ y + scatter @ (self.errors * costate[self.rows])
                x_N, u = self.wiring.from_signals(shares)
                costate = self.wiring.from_neighborhoods(x_N + law @ u if self.is_local else x_N)
                costate = costate if self.is_local else costate + law @ u
                push[:] = from_x @ costate
        return self._totals(np.sum(d**2, axis=0), agents) ** 0.25


def _each_draw(squares: Array) -> Array:
    """One impulse is a rough probe, so scale the mean plant's exact figure by each draw's ratio to it."""
    mean, drawn = np.hsplit(squares, 2)
    typical = mean.mean(axis=1, keepdims=True)
    return np.maximum(typical + (drawn - mean) * typical / nonzero(np.maximum(mean, typical / 2)), 0)


def _entries(network: Network, errors: list[Array]) -> tuple[Array, Array, Array]:
    """Return the rows, the columns and each draw's values of the changes to the step's matrix."""
    rows, columns, values = [], [], []
    places = zip(spans(len(s.states) for s in network), spans(len(s.signal_names) for s in network))
    for s, own, (states, signals) in zip(network, errors, places):
        change = own @ s.lft.uncertain_input
        i, j = np.nonzero(change.any(axis=0))
        rows.append(states.start + i)
        columns.append(signals.start + j)
        values.append(change[:, i, j].T)
    return np.concatenate(rows), np.concatenate(columns), np.vstack(values)
