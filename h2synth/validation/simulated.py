"""The agents' trial of a controller on drawn plants, by a simulation that passes only simulated signals."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from h2synth.agents.board import Board, Signals
from h2synth.controllers.controller import Controller
from h2synth.controllers.gains import Gain
from h2synth.core.arrays import Array
from h2synth.core.linalg import nonzero, spans
from h2synth.core.sweep import ADD, ADD_SQUARES, LANES, Sweep
from h2synth.core.threads import Workers
from h2synth.identification.multiscale.models import MultiscaleModel
from h2synth.identification.multiscale.network import mean_plant
from h2synth.identification.multiscale.probes import probes_of
from h2synth.identification.predictors import LocalPredictor
from h2synth.validation.draws import CLIMBING, DRIFT_FREQUENCIES, Trial
from h2synth.validation.horizon import step_weights

# After each of these numbers of polls, a response that is falling counts as stable. One that still rises is
# followed further, since the slowest stable modes can add up to a rise for thousands of steps.
STEPS_PER_POLL, VERDICTS = 50, (60, 120, 240)
MOST_POLLS = VERDICTS[-1]
# A response has died out, or blown up, at these multiples of its first energy per agent.
DEAD, BLOWN_UP = 1e-7, 1e16
# An H-infinity norm is approached from below, by so many power iterations over so many steps.
POWER_ITERATIONS, POWER_STEPS = 5, 400
# An agent takes its neighbours' signals for signs of a shared disturbance, which biases its model. On
# simulated networks, the logarithm of the cost was off by about this share of what the sharing adds to it.
BIAS = 0.5
# On chains of masses, correlation that was too weak to show moved the cost by this share.
UNSEEN = 0.02
# A batch of simulations has about so many columns times agents, which keeps it in the processor's cache.
BATCH = 4096
# The draws are stored in single precision too.
REAL = np.float32


class AgentDraws:
    """Each agent draws its own rows of the plant, and each draw meets one probe.

    The first columns follow the mean plant from independent noises, the next from any shared ones, and the
    others follow the draws.
    """

    def __init__(self, model: MultiscaleModel, predictors: Sequence[LocalPredictor], replays: bool) -> None:
        self.model, self.predictors, self.replays = model, predictors, replays
        self.bank, self.count = predictors[0].bank, len(predictors[0].draws)
        self.plant, self.probes = mean_plant(model), probes_of(model)
        plain, used = (
            np.hstack(own) for own in (self.probes.independent, self.probes.shared or self.probes.independent)
        )
        self.first = plain.shape[2] + used.shape[2] * bool(self.probes.shared)
        self.means, columns = (
            slice(self.first - used.shape[2], self.first),
            self.first + self.count + -self.count % LANES,
        )
        edges = [*range(0, columns, LANES * max(BATCH // LANES // model.count, 1)), columns]
        self.batches = list(map(slice, edges, edges[1:]))
        self.noises = np.pad(plain, ((0, len(used) - 1), (0, 0), (0, 0))).astype(REAL), used.astype(REAL)
        self.used, values = [], []
        for s, own in zip(self.plant, predictors):
            p = len(own.outputs)
            noise = np.pad(own.roots - own.root, ((0, 0), (0, 0), (0, s.B_d.shape[1] - p)))
            change = np.dstack([(own.draws - own.mean) @ s.lft.uncertain_input, noise])
            mean = np.hstack([s.lft.known_part[:p], s.B_d[:p]])
            self.used.append(used := change.any(axis=0) | (mean != 0))
            values.append(np.repeat(mean[used][:, None].astype(REAL), columns, axis=1))
            values[-1][:, self.first : self.first + self.count] += change[:, used].T
        self.values = [np.vstack([own[:, batch] for own in values]) for batch in self.batches]

    def noise_at(self, time: int, batch: slice) -> Array:
        (plain, used), columns = self.noises, np.arange(batch.start, batch.stop)
        later = used[time][:, (columns - self.first) % used.shape[2]]
        return np.where(columns < plain.shape[2], plain[time][:, columns % plain.shape[2]], later)

    def trial(self, controller: Controller | None, peaks: bool = False) -> Trial:
        idle = {s.name: Gain(s.inputs, (), []) for s in self.model.network}
        loop = _Loop(self, controller or Controller.of(idle, self.model.memories, {}))
        squares, early, lost, drifts = loop.energies()
        doubt = self._doubt(squares[0], int(controller is None))
        squares, early = (np.where(lost, np.inf, doubt * self._each_draw(one)) for one in (squares, early))
        # Any correlation is covered by independent noises that are so many times as large.
        factor = self.model.fitting.correlation.factor if self.replays else 1.0
        norms = (factor * loop.peaks()) ** 2 if peaks and not lost.all() else 0
        return Trial(loop.names, squares.T, early[0], np.where(lost, np.inf, norms), drifts)

    def within(self, controller: Controller, radius: float) -> Array:
        # A filter's pole beyond the radius would hide behind rounding, so such a bank counts as a failure.
        return ~_Loop(self, controller, radius).energies()[2] & (self.bank.poles.max() < radius)

    def _each_draw(self, squares: Array) -> Array:
        """One probe is rough, so scale the mean plant's figure by each draw's ratio to it."""
        mean, drawn = squares[:, self.means], squares[:, self.first :][:, : self.count]
        typical, mean = mean.mean(axis=1, keepdims=True), mean[:, np.arange(self.count) % mean.shape[1]]
        with np.errstate(all="ignore"):
            return np.maximum(typical + (drawn - mean) * typical / nonzero(np.maximum(mean, typical / 2)), 0)

    def _doubt(self, costs: Array, seed: int) -> Array:
        """Return each draw's factor for what the log leaves open of the noise that is shared."""
        plain, shared, deviations = costs[: self.means.start], costs[self.means], [UNSEEN]
        if self.probes.shared and np.isfinite(costs[: self.first]).all() and shared.any() and plain.any():
            sampled = shared.var() / shared.mean() ** 2 * (1 / len(shared) + 1 / self.probes.stretches)
            deviations += [sampled**0.5, BIAS * math.log(shared.mean() / plain.mean())]
        return np.exp(
            math.hypot(*deviations) * np.random.default_rng([seed, self.count]).normal(size=self.count)
        )


class _Loop:
    def __init__(self, draws: AgentDraws, controller: Controller, rate: float = 1.0) -> None:
        self.draws, self.rate, model, filters = draws, rate, draws.model, controller.filters
        self.poll, agents = model.fitting.poll, {}
        for s in draws.plant:
            held, filtered = (own.states, own.columns) if (own := filters.get(s.name)) else ((), ())
            reads = {*s.signal_names, *filtered, *controller.gains[s.name].states}
            agents[s.name] = Signals((*s.states, *held), s.inputs, s.B_d.shape[1], reads)
        self.board = board = Board(model.fitting.messenger, agents)
        laws, known, drawn, costs = [], [], [], []
        counts = [len(s.performance_map) for s in draws.plant]
        for s, used, rows in zip(draws.plant, draws.used, spans(counts)):
            place, gain, p = partial(board.places, s.name), controller.gains[s.name], len(used)
            states, signals = place(s.states), place(s.signal_names)
            columns = np.append(signals, board.noises[s.name])
            laws.append((place(s.inputs), place(gain.states), -gain.K))
            drawn.append((states[:p], columns, used))
            known.append((states[p:], columns, np.hstack([s.lft.known_part[p:], s.B_d[p:]])))
            known += (
                [(place(own.states), place(own.columns), own.rows)] if (own := filters.get(s.name)) else []
            )
            costs.append((np.arange(rows.start, rows.stop), signals, s.performance_map))
        self.names, self.owners = (
            (*model.network.states, *model.network.inputs),
            np.repeat(np.arange(len(counts)), counts),
        )
        spreads = {x: size for part in model.parts for x, size in zip(part.signals, part.log.sizes)}
        self.sizes, count = np.array([spreads[x] for x in self.names]), len(self.names)
        starts, shown = np.arange(count + 1, dtype=np.intc), board.places("", self.names).astype(np.intc)
        self.shown = Sweep(len(self.owners) + starts[:-1], starts, shown, (1 / self.sizes).astype(REAL))
        self.law, known_rows, self.cost = (
            own.with_values((own.values / scale).astype(REAL))
            for own, scale in zip(map(Sweep.of, (laws, known, costs)), (1, rate, 1))
        )
        pattern = Sweep.of(drawn)
        self.steps = [
            [known_rows, pattern.with_values(own if rate == 1 else own / REAL(rate))] for own in draws.values
        ]

    def _totals(self, rows: Array, agents: Array) -> Array:
        own = np.zeros((len(self.draws.plant), rows.shape[1]))
        own[np.unique(agents)] = np.add.reduceat(
            rows, np.flatnonzero(np.diff(agents, prepend=-1)), dtype=float
        )
        return self.poll.network_totals(*own.T)

    def energies(self) -> tuple[Array, Array, Array, bool]:
        """Return each column's cost and squared signals, and its cost over the horizon. Then tell which draws
        are unstable, and whether the cost's spectrum still climbs at the slowest frequencies.
        """
        draws, weighed, history = self.draws, len(self.owners), list[Array]()
        runs = [_Run(self, number) for number in range(len(draws.batches))]
        (blown, settled), going = np.zeros((2, draws.batches[-1].stop), bool), runs
        threads = self.poll.host.threads() if self.board.is_silent else 1
        with np.errstate(all="ignore"), Workers(threads) as workers:
            for poll in range(MOST_POLLS):
                workers.joined(partial(_Run.advance, first=poll * STEPS_PER_POLL), going)
                recent = self._totals(np.hstack([run.recent[:weighed] for run in going]), self.owners)
                history.append(np.zeros(len(blown)))
                history[-1][np.r_[tuple(run.batch for run in going)]] = recent
                first = np.median(history[0])
                blown |= ~(history[-1] <= BLOWN_UP * first)
                dead = history[-1] <= np.minimum(history[poll - 1], DEAD / draws.model.count * first)
                dead &= poll > 0
                if poll + 1 in VERDICTS:
                    before, late = np.sum(np.reshape(history, (4, -1, len(blown))), axis=1)[2:]
                    settled |= late <= before
                going = [run for run in going if not (dead | settled | blown)[run.batch].all()]
                if blown.mean() > 0.5 or not going:
                    break
            else:
                blown |= ~(dead | settled)
            squares = np.hstack([run.squares[weighed:] for run in runs]) * self.sizes[:, None] ** 2
            early = self._totals(np.hstack([run.early for run in runs]), self.owners)
            slow = np.concatenate([run.slow for run in runs if run.slow.size], axis=2)[..., draws.means]
            slower, faster = self._totals(
                np.sum(slow.reshape(2, 2, *slow.shape[1:]) ** 2, axis=(1, 3)).T, self.owners
            )
        lost = blown[draws.first :][: draws.count] | blown[: draws.first].any()
        return (
            np.vstack([np.sum(history, axis=0), squares]),
            early[None],
            lost,
            bool(slower > CLIMBING * faster),
        )

    def peaks(self) -> Array:
        """Estimate each draw's H-infinity norm by forward and adjoint simulations."""
        draws, board, noises = self.draws, self.board, self.board.noise_rows
        agents = np.repeat(np.arange(len(board.noises)), list(map(len, board.noises.values())))
        rngs = [np.random.default_rng(draws.model.network.graph.position[name]) for name in board.noises]
        found = []
        for batch, steps in zip(draws.batches, self.steps):
            width = batch.stop - batch.start
            d = np.hstack(
                [
                    rng.normal(size=(POWER_STEPS, len(own), width))
                    for rng, own in zip(rngs, board.noises.values())
                ]
            )
            d, outputs = (d + d[0]).astype(REAL), np.zeros((POWER_STEPS, len(self.owners), width), REAL)
            with np.errstate(all="ignore"):
                for _ in range(POWER_ITERATIONS):
                    d /= np.sqrt(nonzero(self._totals(np.sum(d**2, axis=0, dtype=float), agents)))
                    now, after = np.zeros((2, board.size, width), REAL)
                    for push, z in zip(d, outputs):
                        now[noises] = push
                        board.advance(self.law, steps, now, after)
                        self.cost.apply(now, z)
                        now, after = after, now
                    after[:] = 0
                    for push, z in zip(d[::-1], outputs[::-1]):
                        now[:] = 0
                        self.cost.transposed.apply(z, now, ADD)
                        board.retreat(self.law, steps, now, after)
                        push[:], now, after = now[noises], after, now
                found.append(self._totals(np.sum(np.square(d, dtype=float), axis=0), agents) ** 0.25)
        return np.concatenate(found)[draws.first :][: draws.count]


class _Run:
    """One batch of columns, with the energies of its responses so far."""

    def __init__(self, loop: _Loop, number: int) -> None:
        draws, weighed = loop.draws, len(loop.owners)
        self.loop, self.steps, self.batch = loop, loop.steps[number], draws.batches[number]
        width = self.batch.stop - self.batch.start
        self.now = np.zeros((loop.board.size, width), REAL)
        self.recent, self.squares = np.zeros((2, weighed + len(loop.names), width), REAL)
        self.early, self.slow = (
            np.zeros((weighed, width), REAL),
            np.zeros((4 * (self.batch.start < draws.first), weighed, width), REAL),
        )
        self.frequencies = np.divide(DRIFT_FREQUENCIES, min(own.samples for own in draws.predictors))
        # A stretch's last noise comes so late, and its response must count in full.
        self.late = len(draws.noises[0])
        self.weights = np.append(
            np.ones(self.late), step_weights(MOST_POLLS * STEPS_PER_POLL, draws.model.horizon)
        ).tolist()

    def advance(self, first: int) -> Array:
        loop, board, now, after = self.loop, self.loop.board, self.now, np.zeros_like(self.now)
        self.recent[:] = 0
        angles = np.outer(range(first, first + STEPS_PER_POLL), self.frequencies)
        waves = np.dstack([np.cos(angles), np.sin(angles)]).reshape(STEPS_PER_POLL, -1).tolist()
        for time, wave in enumerate(waves, first):
            if time < self.late + 2:
                now[board.noise_rows] = loop.draws.noise_at(time, self.batch) if time < self.late else 0
            board.advance(loop.law, self.steps, now, after)
            loop.cost.apply(now, self.recent, ADD_SQUARES)
            loop.shown.apply(now, self.recent, ADD_SQUARES)
            if weight := self.weights[time]:
                loop.cost.apply(now, self.early, ADD_SQUARES, weight)
            for sums, weight in zip(self.slow, wave):
                loop.cost.apply(now, sums, ADD, weight)
            now, after = after, now
        self.now = now
        self.squares += self.recent
        return np.zeros(0)
