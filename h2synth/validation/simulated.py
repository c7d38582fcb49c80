"""The agents' trial of a controller on drawn plants, by a simulation that passes only simulated signals."""

import zlib
from collections.abc import Sequence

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
from h2synth.validation.draws import CLIMBING, DRIFT_FREQUENCIES, Trial
from h2synth.validation.horizon import step_weights

STEPS_PER_POLL, MOST_POLLS = 50, 60
# So many patterns of impulses stand for the noises, or half as many if the draws are fewer.
PROBES = 32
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

    def trial(self, controller: Controller | None, peaks: bool = False) -> Trial:
        idle = {s.name: Gain(s.inputs, (), []) for s in self.model.network}
        loop = _Loop(self, controller or Controller.of(idle, self.model.memories, {}))
        trial, factor = loop.trial(), self.model.fitting.correlation.factor if self.replays else 1.0
        norms = loop.peaks() ** 2 if peaks and trial.stable.any() else 0
        return attrs.evolve(trial, peaks=trial.peaks + norms, replayed=np.full(2, factor**2))

    def within(self, controller: Controller, radius: float) -> Array:
        # A filter's pole beyond the radius would hide behind rounding, so such a bank counts as a failure.
        return _Loop(self, controller, radius).trial().stable & (self.bank.poles.max() < radius)


class _Loop:
    """The first columns follow the mean plant from each probe, and the others the draws from those again."""

    def __init__(self, draws: AgentDraws, controller: Controller, rate: float = 1.0) -> None:
        model, self.count, self.rate = draws.model, draws.count, rate
        self.predictors = draws.predictors
        self.horizon, self.probes = model.horizon, PROBES if draws.count >= PROBES else PROBES // 2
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
        self.outputs = [y for s in model.network for y in s.states]
        self.measured = network.locate(self.outputs)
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
        signs, position, blocks = linalg.hadamard(self.probes), self.network.graph.position, []
        columns = np.arange(self.probes + self.count) % self.probes
        for s, own in zip(self.network, self.predictors):
            width, shared = s.B_d.shape[1], s.stated.disturbances
            rows = position[s.name] * (width - len(shared)) + np.cumsum(
                [c not in shared for c in s.channels or range(width)]
            )
            for w in shared:
                rows[s.channels.index(w)] = zlib.crc32(w.encode("utf-8", "replace"))
            blocks.append(s.B_d @ (pushes := signs[rows % self.probes][:, columns]))
            drawn = np.s_[: len(own.root), self.probes :]
            blocks[-1][drawn] = np.einsum("kij,jk->ik", own.roots, pushes[drawn])
        return np.vstack(blocks)

    def trial(self) -> Trial:
        x, agents, names = self._impulses(), len(self.network.graph), (*self.outputs, *self.network.inputs)
        frequencies, energies = np.divide(DRIFT_FREQUENCIES, self.samples), list[Array]()
        weighed, weights = self.output.shape[0], step_weights(MOST_POLLS * STEPS_PER_POLL, self.horizon)
        slow = np.zeros((2, weighed, self.probes), complex)
        squares, early = np.zeros((2, weighed + len(names), x.shape[1]))
        blown = np.zeros(x.shape[1], bool)
        with np.errstate(all="ignore"):
            for poll in range(MOST_POLLS):
                before = squares[:weighed].copy()
                for step in range(poll * STEPS_PER_POLL, (poll + 1) * STEPS_PER_POLL):
                    y, (x, z, u) = x[self.measured], self._advance(x)
                    rows = np.vstack([z, y, u])
                    slow += np.exp(-1j * step * frequencies)[:, None, None] * z[:, : self.probes]
                    squares += rows**2
                    early += weights[step] * rows**2
                energies.append(self._totals(squares[:weighed] - before, self.agent_of_output))
                blown |= ~(energies[-1] <= BLOWN_UP * energies[0].max())
                dead = energies[-1] <= np.minimum(energies[poll - 1], DEAD / agents * energies[0].mean())
                if blown.mean() > 0.5 or (poll and (dead | blown).all()):
                    break
            else:
                blown |= np.sum(energies[-8:], axis=0) > np.sum(energies[-16:-8], axis=0)
            lost = blown[self.probes :] | blown[: self.probes].any()
            slower, faster = self._totals(np.mean(np.abs(slow) ** 2, axis=2).T, self.agent_of_output)
            early, squares = (
                np.vstack([self._totals(one[:weighed], self.agent_of_output), one[weighed:]])
                for one in (early, squares)
            )
            early, squares = (
                np.where(lost, np.inf, _each_draw(one, self.probes)) for one in (early, squares)
            )
        return Trial(names, squares.T, early[0], np.where(lost, np.inf, 0), bool(slower > CLIMBING * faster))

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


def _each_draw(squares: Array, probes: int) -> Array:
    """One impulse is a rough probe, so scale the mean plant's exact figure by each draw's ratio to it."""
    mean, drawn = np.hsplit(squares, [probes])
    typical, mean = mean.mean(axis=1, keepdims=True), mean[:, np.arange(drawn.shape[1]) % probes]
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
