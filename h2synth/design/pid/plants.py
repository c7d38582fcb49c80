"""Plants as the tuning of PID loops sees them:  A y = B u + N w,  frequency by frequency."""

from collections.abc import Callable, Mapping, Sequence

import attrs
import numpy as np

from h2synth.controllers.controller import sum_state
from h2synth.core.arrays import Array
from h2synth.core.linalg import block_diagonal, nonzero, selection
from h2synth.identification.multiscale.models import MultiscaleModel
from h2synth.model.frequency_weights import FrequencyWeight, weights_of
from h2synth.model.network import Network, disturbance_matrix


@attrs.frozen(eq=False)
class Plants:
    """All signals are in units of their ``sizes``. The first plant is the likeliest.

    ``at`` gives A, B and N as (plant, point, output, column). A tends to the identity far from the origin.
    """

    outputs: Sequence[str]
    inputs: Sequence[str]
    sizes: dict[str, float]
    # The performance output, over the outputs and then the inputs.
    weighted: Array
    at: Callable[[Array], tuple[Array, Array, Array]]
    frequency_weights: Mapping[str, FrequencyWeight] = attrs.field(factory=dict)

    def priced(self, signals: Sequence[str], z: Array) -> Array:
        """Return what the frequency weights add to the cost, as a diagonal matrix at each point."""
        gains = [own.response(z) if (own := self.frequency_weights.get(x)) else 0 * z for x in signals]
        return (np.abs(np.transpose(gains) * [self.sizes[x] for x in signals]) ** 2)[:, None] * np.eye(
            len(signals)
        )


def on_bank(model: MultiscaleModel, coefficients: Sequence[Array]) -> Plants:
    """``coefficients`` has, for each part, a stack of plants."""
    network, bank = model.network, model.richest_bank
    sizes = {x: size for part in model.parts for x, size in zip(part.signals, part.log.sizes.tolist())}
    weather = {w: model for part in model.parts for w, model in part.disturbances.items()}
    names, (p, m) = [*network.states, *network.inputs, *weather], map(len, (network.states, network.inputs))
    units, (poles, pushes) = (
        np.array([sizes[x] for x in names]),
        np.reshape(list(weather.values()), (-1, 2)).T,
    )
    loads = np.array([s.load.get(u, 0.0) for s in network for u in s.inputs]) / units[p : p + m]
    root = block_diagonal([own.root for own in model.predictors]) / units[:p, None]

    def at(z: Array) -> tuple[Array, Array, Array]:
        whole = np.zeros((len(coefficients[0]), len(z), p, len(names)), complex)
        for part, own in zip(model.parts, coefficients):
            rows, columns = network.locate(part.outputs), [names.index(x) for x in part.signals]
            whole[:, :, rows[:, None], columns] = bank.predictor(z, own)
        fed, B, measured = np.split(whole * units / units[:p, None], [p, p + m], axis=3)
        drifting = measured * (pushes / units[p + m :] / (z[:, None] - poles))[:, None]
        return np.eye(p) - fed, B, np.concatenate([root + 0 * fed, (B * loads)[..., loads > 0], drifting], 3)

    weighted = np.vstack([s.performance_map @ selection(s.signal_names, names)[:, : p + m] for s in network])
    return Plants(network.states, network.inputs, sizes, weighted * units[: p + m], at, weights_of(network))


def of_states(network: Network) -> Plants:
    """Return the central plant of an ordinary network, without its integrators."""
    sums = {sum_state(y) for s in network for y in s.stated.integral}
    states = [x for x in network.states if x not in sums]
    sizes = dict.fromkeys(network.position, 1.0)
    for s in network:
        spreads = s.signal_spreads if s.design_data is None else nonzero(s.design_data.deviation)
        sizes |= zip(s.signal_names, spreads.tolist())
    names, n = [*states, *network.inputs], len(states)
    units, rows = np.array([sizes[x] for x in names]), network.locate(states)
    system, weighted = (
        network.stacked(blocks).toarray()[:, network.locate(names)] * units
        for blocks in ([s.central_model for s in network], [s.performance_map for s in network])
    )
    whole = np.hstack([system, disturbance_matrix(network).toarray()])[rows] / units[:n, None]

    def at(z: Array) -> tuple[Array, Array, Array]:
        fed, B, N = np.split(whole / z[None, :, None, None], [n, len(names)], axis=3)
        return np.eye(n) - fed, B, N

    return Plants(states, network.inputs, sizes, weighted, at)
