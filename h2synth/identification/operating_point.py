"""An equilibrium of the fitted plant near the log's means, found by conjugate gradients among the agents."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from h2synth.agents.wiring import Relay, interleave
from h2synth.core.arrays import Array
from h2synth.core.linalg import block_matrix, nonzero, spans
from h2synth.identification.fitting import Fitting
from h2synth.model.network import Network
from h2synth.model.options import FIT

# Relative to their spread, outputs may move this much further than inputs.
OUTPUT_FREEDOM = 10.0
MOST_STEPS, TOLERANCE = 300, 1e-16
# Lets an equation go unmet that no signal can meet, as for a drift that no input reaches.
RIDGE = 1e-9


def stated_levels(network: Network) -> dict[str, dict[str, float]]:
    """Return what each subsystem says of the operating point of its own signals."""
    return {
        s.name: {
            x: s.operating_point[x] for x in (*s.states, *s.inputs, *s.disturbances) if x in s.operating_point
        }
        for s in network
        if s.operating_point and s.operating_point != FIT
    }


class Balance(NamedTuple):
    """At rest, ``static`` times the signals less their means is ``offset``, give or take ``doubt``."""

    static: Array
    offset: Array
    doubt: Array


def operating_points(fitting: Fitting, balances: Mapping[str, Balance]) -> dict[str, dict[str, float]]:
    """Return, for each subsystem, the level of its outputs, inputs and disturbances."""
    network, poll, graph = fitting.network, fitting.poll, fitting.network.graph
    own = {s.name: (*s.states, *s.inputs) for s in network}
    theirs = {
        s.name: {j: (*s.neighbors[j], *fitting.layouts[s.name, j]["names"][2]) for j in s.neighbors}
        for s in network
    }
    wanted = {name: {j: len(names) for j, names in table.items()} for name, table in theirs.items()}
    held = {name: len(names) for name, names in own.items()}
    relay = Relay(fitting.messenger, ("operating point",) * 2, held, wanted, graph.followers)
    order = interleave(held.values(), [sum(table.values()) for table in wanted.values()])

    means, first = {}, []
    for s in network:
        log = s.resampled_data
        assert log is not None
        means[s.name] = dict(zip(s.signal_names, log.mean.tolist()))
        spread = dict(zip(s.signal_names, nonzero(log.deviation)))
        first += [
            (means[s.name][x], spread[x] * (OUTPUT_FREEDOM if x in s.states else 1)) for x in own[s.name]
        ]
    start = np.array(first)
    seen = np.vstack([start, relay.read(start)])[order]

    equations, targets, doubts = [], [], []
    for s, rows in zip(network, spans(held[name] + sum(wanted[name].values()) for name in held)):
        (static, offset, doubt), n = balances[s.name], len(s.states)
        names = [*own[s.name], *(name for names in theirs[s.name].values() for name in names)]
        G = static @ np.equal.outer(s.signal_names, names)
        # A neighbour's own mean of a signal may differ from this agent's, if their logs do.
        target = offset - G @ (seen[rows, 0] - [means[s.name].get(name, 0.0) for name in names])
        G = G * seen[rows, 1]
        size = seen[rows, 1][:n, None]
        gram = (G / size) @ (G / size).T + np.diag(RIDGE + (doubt / size[:, 0]) ** 2)
        W = np.linalg.inv(np.linalg.cholesky(gram)) / size.T
        doubts.append(W * doubt**2 @ W.T + RIDGE * np.eye(n))
        equations.append(W @ G)
        targets.append(W @ target)
    G, slack, residual = block_matrix(equations), block_matrix(doubts), np.concatenate(targets)
    counts, back = [len(target) for target in targets], np.argsort(order)

    def transposed(vector: Array) -> Array:
        shares = (G.T @ vector)[back, None]
        return shares[: len(start)] + relay.refund(shares[len(start) :])

    def dot(a: Array, b: Array) -> Array:
        return np.repeat(poll.totals(np.add.reduceat(a * b, np.cumsum(counts) - counts))[0], counts)

    solution, direction, size = 0 * residual, residual, dot(residual, residual)
    for _ in range(MOST_STEPS):
        if not poll.host.anywhere(bool((size > TOLERANCE).any())):
            break
        moved = transposed(direction)
        image = G @ np.vstack([moved, relay.read(moved)])[order, 0] + slack @ direction
        length = size / nonzero(dot(direction, image)) * (size > TOLERANCE)
        solution, residual, last = solution + length * direction, residual - length * image, size
        size = dot(residual, residual)
        direction = residual + size / nonzero(last) * direction
    levels = (start[:, 0] + start[:, 1] * transposed(solution)[:, 0]).tolist()
    return {
        s.name: dict(zip(own[s.name], levels[rows])) | {w: means[s.name][w] for w in s.disturbances}
        for s, rows in zip(network, spans(held.values()))
    }


def joint_operating_point(network: Network, balance: Balance) -> dict[str, dict[str, float]]:
    """Return the same from one balance of all signals, as far as the log tells equilibria apart."""
    (static, offset, doubt), log = balance, network.design_data
    freedom = [OUTPUT_FREEDOM if x in network.states else float(x in network.inputs) for x in log.names]
    reach = nonzero(log.deviation) * freedom
    G = static * reach / doubt[:, None]
    moves = reach * (G.T @ np.linalg.solve(G @ G.T + np.eye(len(G)), offset / doubt))
    return mean_levels(network, dict(zip(log.names, moves.tolist())))


def mean_levels(network: Network, moves: Mapping[str, float]) -> dict[str, dict[str, float]]:
    """Return the log's mean of each subsystem's own signals, plus any moves."""
    levels = {}
    for s in network:
        assert s.resampled_data is not None
        means = dict(zip(s.signal_names, s.resampled_data.mean.tolist()))
        levels[s.name] = {x: means[x] + moves.get(x, 0.0) for x in (*s.states, *s.inputs, *s.disturbances)}
    return levels
