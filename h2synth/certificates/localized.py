"""The agents' check of a loop with many states, by the small-gain theorem on truncated impulse responses.

Each agent's response is followed for some steps and over some hops. What is cut off counts as a further
uncertainty, so the truncation costs tightness and never truth. docs/mathematics.md has the proof.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import fft, sparse

from h2synth.agents.graph import Graph
from h2synth.certificates.distributed import local_gain
from h2synth.certificates.kinds import LocalizedCertificate
from h2synth.controllers.gains import Gain, Gains
from h2synth.core.arrays import Array
from h2synth.core.errors import CertificateError
from h2synth.core.immutable import remembered
from h2synth.core.linalg import block_matrix, nonzero, psd_factor
from h2synth.model.network import Network
from h2synth.model.subsystem import Subsystem
from h2synth.model.uncertain.local import local_model

# An agent's sources are what the truncation leaves over, the uncertainty's output, and the disturbance.
# Its sinks are what the truncation cuts off, the uncertainty's input, and the performance output.
LEFT_OVER, UNCERTAIN, PERFORMANCE = range(3)
# A power spectrum is evaluated at this many points for each of its lags.
OVERSAMPLING = 16
# Each step's arithmetic is taken to be wrong by this share of the state, and each gain by the second.
STEP_ROUNDING, GAIN_ROUNDING = 1e-12, 1e-6
# The levels rise by this factor above what is needed, for at most so many rounds.
SLACK, MOST_ROUNDS = 1.005, 300
# From this gain around a pair of states on, they are cut too.
OSCILLATING = 0.8


def localized_costs(network: Network, gains: Gains, certificate: LocalizedCertificate) -> list[float]:
    """Return each agent's share of the squared bound, or raise CertificateError."""
    return responses(
        network, certificate.hops, certificate.horizon, *(gains[s.name] for s in network)
    ).costs()


@remembered
def responses(network: Network, hops: int, horizon: int, *gains: Gain) -> "Responses":
    """The simulation is kept with its network, since the check repeats the design's last one."""
    return Responses(network, gains, hops, horizon)


class Responses:
    """The gains from the sources near each agent to its sinks."""

    def __init__(self, network: Network, gains: Sequence[Gain], hops: int, horizon: int) -> None:
        self.hops, self.horizon, self.host = hops, horizon, network.host
        self.wiring = network.wiring()
        self.agents = list(map(_Agent, network, gains))
        colours = _colours(network.graph, 2 * self.hops + 2)
        self.own_colour = np.eye(max(colours.values()) + 1)[[colours[s.name] for s in network]]
        widths = np.max([[source.shape[1] for source in agent.sources] for agent in self.agents], axis=0)
        self.widths = np.max(list(self.host.spread({self.host.rank: widths}).values()), axis=0)

    def _blocks(self, field: str) -> sparse.csr_array:
        return block_matrix([getattr(agent, field) for agent in self.agents])

    @cached_property
    def gains(self) -> Array:
        """(truncation in space or in time, agent, colour, sink, source): H-infinity norms, but H2 from d."""
        near = self.wiring.flood(self.own_colour, self.hops)
        both = [self._follow(own, reached) for own, reached in zip(self.own_colour.T, near.T)]
        return np.stack(both, axis=2) * (1 + GAIN_ROUNDING)

    @cached_property
    def _matrices(self) -> tuple[sparse.csr_array, ...]:
        return tuple(map(self._blocks, ("law", "step", "sinks", "to_input_sinks", "to_state_sinks", "tail")))

    def _follow(self, sending: Array, reached: Array) -> Array:
        """Simulate the impulses of one colour's agents, which are too far apart to meet."""
        law, step, sinks, to_input_sinks, to_state_sinks, tail = self._matrices
        pushes = [agent.pushes(self.widths) for agent in self.agents]
        push_u, push_x = (np.vstack([own[k] * flag for own, flag in zip(pushes, sending)]) for k in (0, 1))
        keep_u, keep_x = (np.repeat(reached, [len(own[k]) for own in pushes])[:, None] for k in (0, 1))
        cut_u = to_input_sinks @ sparse.diags_array(1 - keep_u[:, 0])
        cut_x = to_state_sinks @ sparse.diags_array(1 - keep_x[:, 0])
        x, seen = 0 * push_x, np.empty((self.horizon, sinks.shape[0], push_x.shape[1]))
        moved = 0 * x
        for time in range(self.horizon):
            x_N = self.wiring.neighborhoods(x)
            wanted = law @ x_N
            signals = self.wiring.signals(x_N, keep_u * wanted + (0 if time else push_u))
            after = step @ signals
            seen[time] = sinks @ signals + cut_u @ wanted + cut_x @ after
            x = keep_x * after + (0 if time else push_x)
            moved += np.abs(x)
        # From here on only the agents' own stable filters run, and their sums of absolute values are known.
        left = self.wiring.neighborhoods(self._blocks("settling") @ (np.abs(x) + STEP_ROUNDING * moved))
        squares = np.cumsum([0, *(count for agent in self.agents for count in agent.sink_counts)])
        rows = sparse.csr_array((np.ones(squares[-1]), np.arange(squares[-1]), squares))
        norms = np.empty((2, len(self.agents), 3, 3))
        for source, columns in enumerate(np.split(np.arange(x.shape[1]), np.cumsum(self.widths)[:2])):
            own = seen[..., columns]
            power = rows @ np.sum(own**2, axis=(0, 2)) if source == PERFORMANCE else _peak_power(own, rows)
            later = rows @ np.sum((tail @ left[:, columns]) ** 2, axis=1)
            norms[..., source] = np.sqrt([power, later]).reshape(2, -1, 3)
        return norms

    def costs(self) -> list[float]:
        """Find levels that the signals' root mean squares cannot exceed, by raising them until they hold."""
        gains, levels = self.gains.sum(axis=0), np.zeros((len(self.agents), 2))
        for _ in range(MOST_ROUNDS):
            coloured = (self.own_colour[:, :, None] * levels[:, None]).reshape(len(levels), -1)
            near = self.wiring.flood(coloured, self.hops + 1).reshape(len(levels), -1, 2)
            needed = np.einsum("acks,acs->ak", gains[..., :2], near) + gains[..., 2].sum(axis=1)
            if not self.host.anywhere(not (needed[:, :2] < levels).all()):
                return (needed[:, PERFORMANCE] ** 2).tolist()
            if self.host.anywhere(not needed.max() < 1e100):
                break
            levels = SLACK * needed[:, :2] + 1e-100
        raise CertificateError("the small-gain condition does not hold")


def _peak_power(responses: Array, rows: sparse.csr_array) -> Array:
    """Bound the squared Frobenius norm of each group of rows, at all frequencies and between them."""
    lags, power = len(responses), np.zeros((len(responses) + 1, rows.shape[0]))
    for column in range(responses.shape[2]):
        spectrum = fft.rfft(responses[..., column], 2 * lags, axis=0)
        power += (spectrum.real**2 + spectrum.imag**2) @ rows.T
    correlation = fft.irfft(power, axis=0)[:lags]
    fine = 2 * fft.rfft(correlation, OVERSAMPLING * lags, axis=0).real - correlation[0]
    # A trigonometric polynomial cannot rise further than this above its values on a grid.
    return np.abs(fine).max(axis=0) / math.cos(math.pi / OVERSAMPLING)


def _colours(graph: Graph, apart: int) -> dict[str, int]:
    """Colour the subsystems so that any two within so many edges differ."""
    colours: dict[str, int] = {}
    for name in graph.neighbors:
        taken = {colours.get(other) for other in graph.around([name], apart)}
        colours[name] = next(colour for colour in itertools.count() if colour not in taken)
    return colours


class _Agent:
    """One agent's matrices. Its inputs and its ``cut`` states are where the responses are truncated.

    All its other states are stable filters of those, so they fall silent when those do.
    """

    def __init__(self, s: Subsystem, gain: Gain) -> None:
        model, n, m, width = local_model(s), len(s.states), len(s.inputs), len(s.neighborhood)
        enclosed = model.enclosed([channel.weights.interior for channel in model.channels])
        if enclosed is None:
            raise CertificateError(f"{s.mention}: a multiplier does not bound the uncertainty")
        uncertain = np.asarray(s.lft.B_w.any(axis=1) & bool(model.channels))
        self.law, self.step = -local_gain(s, gain), np.where(uncertain[:, None], enclosed.center, model.known)
        foreign = np.delete(self.step, np.r_[:n, width : width + m], axis=1).any(axis=1)
        cut = uncertain | foreign | (np.abs(np.diag(self.step)) >= 1)
        # Nor does a sum of absolute values show that an oscillating pair of states is stable.
        own = np.abs(self.step[:, :n]) * ~cut[:, None]
        room = 1 - np.diag(own)
        cut |= ((own - np.diag(1 - room)) * own.T > OSCILLATING * np.outer(room, room)).any(axis=1)
        filters = own * ~cut[:, None]
        self.settling = np.abs(np.linalg.inv(np.eye(n) - filters))
        if not (filters @ (sums := self.settling.sum(axis=1)) < sums * (1 - STEP_ROUNDING)).all():
            raise CertificateError(f"{s.mention}: its filters are not provably stable")
        units = nonzero(s.signal_spreads)
        to_x, to_u = np.eye(n)[cut] / units[:n], np.diag(1 / units[width : width + m])
        self.sink_counts = m + len(to_x), len(enclosed.output), len(model.output)
        outputs, later = np.vstack([enclosed.output, model.output]), sum(self.sink_counts[1:])
        self.sinks = np.pad(outputs, ((m + len(to_x), 0), (0, 0)))
        self.to_input_sinks = np.pad(to_u, ((0, len(to_x) + later), (0, 0)))
        self.to_state_sinks = np.pad(to_x, ((m, later), (0, 0)))
        self.tail = np.abs(np.vstack([to_u @ self.law, (to_x @ self.step)[:, :width], outputs[:, :width]]))
        pick, spread = np.eye(m + n), enclosed.R[np.ix_(uncertain, uncertain)]
        self.inputs = m
        self.sources = [
            (pick * np.append(units[width : width + m], units[:n]))[:, np.append(np.ones(m, bool), cut)],
            pick[:, m:][:, uncertain] @ (psd_factor(spread) if len(spread) else spread),
            pick[:, m:] @ s.B_d,
        ]

    def pushes(self, widths: Array) -> list[Array]:
        """Return what the sources add to the inputs and the next state, in columns common to all agents."""
        padded = [
            np.pad(own, ((0, 0), (0, width - own.shape[1]))) for own, width in zip(self.sources, widths)
        ]
        return np.split(np.hstack(padded), [self.inputs])
