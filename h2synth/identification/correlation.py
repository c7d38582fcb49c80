"""How far the noises of different subsystems, and the measured disturbances, move together.

If the largest eigenvalue of their correlation matrix is L, then independent noises of L times the variance
cover them. The agents find L by power iteration. Each first adds up its whitened residuals, with random
signs, into at most half as many sums, and then only weighted totals of those sums travel.
"""

import math
from typing import NamedTuple

import numpy as np

from h2synth.agents.messenger import Poll
from h2synth.core.arrays import Array
from h2synth.core.factorizations import svd
from h2synth.core.linalg import nonzero
from h2synth.data.dataset import Dataset
from h2synth.data.regression import without
from h2synth.identification.disturbances import innovations, likeliest
from h2synth.identification.lags import NEGLIGIBLE, affordable_lags
from h2synth.model.kinds import OutputSubsystem
from h2synth.model.network import Network
from h2synth.model.subsystem import Subsystem

FEWEST_SUMS, MOST_SUMS, SUMS_PER_MESSAGE = 24, 2048, 128
MOST_STEPS, MOST_LAGS, ITERATIONS = 20_000, 6, 8
# With independent noises, sqrt(L) passes 1 + (sqrt(channels) + this) / sqrt(sums) in under 0.1% of logs.
CHANCE = 2.5
# A factor is rounded up to a power of this, so that every machine arrives at the same.
GRAIN = 1.02
_SIGNS = np.random.default_rng(0).choice([-1.0, 1.0], MOST_STEPS)


class Correlation(NamedTuple):
    """``factor`` on the size of every noise covers them. It is 1 unless it would exceed ``unseen``."""

    factor: float = 1.0
    # Up to this factor, the logs cannot tell correlation from chance. It is 1 if nothing could correlate.
    unseen: float = 1.0


def correlation_of(network: Network, poll: Poll) -> Correlation:
    logs = [None if (log := s.design_data) is None else log.excerpt(MOST_STEPS) for s in network]
    steps = np.array([0 if log is None else len(log.continues) for log in logs])
    listed = poll.host.spread({(w, s.name): None for s in network for w in s.disturbances})
    first_reader = dict(sorted(listed, reverse=True))
    sources = [(not s.channels) + sum(first_reader[w] == s.name for w in s.disturbances) for s in network]
    total, recorded, stated = poll.network_totals(steps, steps > 0, np.array(sources))
    if stated < 2:
        return Correlation()
    width = int(min(total / max(recorded, 1) / 2, MOST_SUMS))
    if width < FEWEST_SUMS:
        return Correlation(unseen=math.inf)
    blocks = [
        (agent, block)
        for agent, (s, log) in enumerate(zip(network, logs))
        if log is not None and len(log.steps(1)) >= width
        for noise in _noises(s, log, first_reader)
        if len(block := _whitened_sums(noise, width))
    ]
    sums = np.vstack([np.zeros((0, width)), *(block for _, block in blocks)])
    agents = np.array([agent for agent, block in blocks for _ in block], int)
    holders = np.array([agent for agent, _ in blocks], int)
    channels, tested = poll.network_totals(
        *(np.bincount(a, minlength=len(network)) for a in (agents, holders))
    )
    if tested < 2:
        return Correlation(unseen=math.inf)
    root = math.sqrt(_largest_eigenvalue(sums, agents, len(network), poll))
    unseen = 1 + (math.sqrt(channels) + CHANCE) / math.sqrt(width)
    upper = min(root * (1 + math.sqrt(2 / width)), math.sqrt(tested))
    return Correlation(GRAIN ** math.ceil(math.log(upper, GRAIN)) if root > unseen else 1.0, unseen)


def _noises(s: Subsystem, log: Dataset, first_reader: dict[str, str]) -> list[Array]:
    """Return groups of rows over the steps, each in units of its signal. Named channels are as stated."""
    rows = [s.signal_names.index(w) for w in s.disturbances if first_reader[w] == s.name]
    noises = [innovations(log, row, likeliest(log, row))[None] for row in rows]
    lags = [
        lags for lags in affordable_lags(log) if lags <= (MOST_LAGS if isinstance(s, OutputSubsystem) else 1)
    ]
    if lags and not s.channels:
        regression, residual = log.regression(lags[-1], True), np.zeros((log.predicted, len(log.continues)))
        residual[:, regression.steps] = without(regression.regressors, regression.after)
        noises.append(residual / nonzero(log.deviation[: log.predicted, None]))
    return noises


def _whitened_sums(noise: Array, width: int) -> Array:
    """Return orthonormal rows. Every agent takes the same signs, so the sums keep the correlation."""
    steps = noise.shape[1]
    signed = np.zeros((len(noise), steps + -steps % width))
    signed[:, :steps] = noise * _SIGNS[:steps]
    _, sizes, rows = svd(signed.reshape(len(noise), -1, width).sum(axis=1), full_matrices=False)
    return rows[sizes > NEGLIGIBLE * math.sqrt(steps)]


def _largest_eigenvalue(sums: Array, agents: Array, count: int, poll: Poll) -> float:
    direction, width, largest = _SIGNS[::-1][: sums.shape[1]] / math.sqrt(sums.shape[1]), sums.shape[1], 1.0
    firsts = np.flatnonzero(np.diff(agents, prepend=-1))
    for _ in range(ITERATIONS):
        own = np.zeros((count, width + -width % SUMS_PER_MESSAGE))
        if len(agents):
            own[agents[firsts], :width] = np.add.reduceat((sums @ direction)[:, None] * sums, firsts)
        messages = np.hsplit(own, own.shape[1] // SUMS_PER_MESSAGE)
        total = np.concatenate([poll.network_totals(*message.T) for message in messages])[:width]
        largest = float(np.linalg.norm(total))
        direction = total / largest
    return largest
