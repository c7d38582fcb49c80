"""The bound of the impulses' game, in ball arithmetic. Only the uncertainty's moves come from floats."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from flint import arb

from h2synth.certificates.exact.balls import exact, product, zeros
from h2synth.core.arrays import Array
from h2synth.model.network import Network, disturbance_matrix


class Player(NamedTuple):
    """An agent's feedback, and its ellipsoid with the stage cost added to the weight."""

    law: Array
    center: Array
    weight: Array
    R: Array


def played_costs(
    network: Network,
    players: Mapping[str, Player],
    blocks: Mapping[tuple[str, str], Array],
    q: Array,
    margin: float,
) -> dict[str, arb]:
    """Return each agent's part of the bound, for these moves (step, state, column of B_d)."""
    start = exact(disturbance_matrix(network).toarray())
    (n, columns), costs = start.shape, dict.fromkeys(players, arb(0))
    rows = {s.name: tuple(map(network.locate, (s.states, s.inputs, s.signal_names))) for s in network}
    read = {s.name: network.locate(s.neighborhood) for s in network}
    moves, slopes, size = exact(q[:, :, :columns]), list[Array](), n + len(network.inputs)
    now = np.vstack([start, zeros(size - n, columns)])
    for move in moves:
        after, slope = zeros(size, columns), zeros(size, columns)
        for name, player in players.items():
            now[rows[name][1]] = product(player.law, now[read[name]])
        for name, player in players.items():
            states, _, signals = rows[name]
            weighted, push = product(player.weight, now[signals]), product(player.R, move[states])
            after[states], slope[signals] = (
                product(player.center, now[signals]) + push,
                slope[signals] + weighted,
            )
            costs[name] += (weighted * now[signals]).sum() - (push * move[states]).sum()
        now, slopes = after, [*slopes, slope]
    costate = zeros(size, columns)
    for (i, j), block in blocks.items():
        costate[rows[i][0]] += product(block, now[rows[j][0]])
        if i != j:
            costate[rows[j][0]] += product(block.T, now[rows[i][0]])
    for name, (states, *_) in rows.items():
        costs[name] += (costate[states] * now[states]).sum()
    for move, slope in zip(moves[::-1], slopes[::-1]):
        for name, player in players.items():
            states, _, signals = rows[name]
            regret = costate[states] - move[states]
            costs[name] += (product(player.R, regret) * regret).sum() / arb(margin)
            slope[signals] += product(player.center.T, costate[states])
        for name, player in players.items():
            slope[read[name]] += product(player.law.T, slope[rows[name][1]])
        costate = slope
    return costs
