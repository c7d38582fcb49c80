"""Units in which the Lyapunov matrix is near the identity, and how neighbours agree on them."""

from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from h2synth.agents.messenger import Messenger, Port
from h2synth.core.arrays import LARGEST, Array
from h2synth.core.errors import CertificateError
from h2synth.core.linalg import doubling, gramian, nonzero, norm2, power_of_two, spectral_radius, symmetrize
from h2synth.model.network import Network
from h2synth.model.subsystem import Subsystem
from h2synth.model.uncertain.local import Channel, UncertainModel, local_model
from h2synth.sets.multiplier import Weights

# The local cost is summed over 2^10 steps, or to the end if that is finite and so many times as large.
DOUBLINGS, SLOW = 10, 16.0
# A weight spreads one edge upstream in each pass.
PASSES = 3
# A follower's price for a signal matters only if it is this far above the owner's own.
OUTBID = 4.0


def natural_units(
    model: UncertainModel, price: Array | float = 0.0, input_price: Array | float = 0.0
) -> tuple[Array, Array]:
    """Return units for the model's own states and inputs, from its regulator with no coupling.

    The prices are further weights on each state and input, for what they cost other subsystems.
    The units are powers of two, so that scaling loses no digit.
    """
    n, nominal = len(model.known), model.nominal
    A = nominal[:, :n]
    B = nominal[:, model.own_inputs]
    C = model.output[:, :n]
    D = model.output[:, model.own_inputs]
    size = _typical_size(A, B, model) if model.state_size is None else model.state_size
    A, B, C = A * size / size[:, None], B / size[:, None], C * size
    Q = C.T @ C + np.diag(price * size**2)
    effort = np.sum(D**2, axis=0) + input_price
    if not Q.any():
        # With no weight on the states, steering them by their usual size is what costs.
        reach = np.sum(B**2, axis=0)
        Q = np.eye(n) * nonzero(np.max(effort[reach > 0] / reach[reach > 0], initial=0.0))
    effort = nonzero(np.maximum(effort, 1e-6 * Q.max() * np.sum(B**2, axis=0)))
    G = B / effort @ B.T
    P, settled = doubling(A, G, Q, DOUBLINGS)
    whole, finite = (P, True) if settled else doubling(A, G, Q, 40)
    if finite and whole.max() > SLOW * P.max():
        P = whole
    elif not P.max() < 1e12 * Q.max():
        # The subsystem cannot hold itself; discount its growth.
        P = doubling(A / max(1.05 * spectral_radius(A), 1.0), G, Q, DOUBLINGS)[0]
    weight = np.diag(P)
    weight = np.where((weight > 1e-10 * weight.max()) | (np.diag(Q) > 1e-10 * Q.max()), weight, weight.max())
    input_weight = nonzero(np.sum(D**2, axis=0) + input_price + np.sum(B**2 * weight[:, None], axis=0))
    return power_of_two(size / np.sqrt(weight)), power_of_two(input_weight**-0.5)


def in_log_units(model: UncertainModel, network: Network) -> "ScaledModel":
    """Scale a fitted network's model by the spreads of its signals, which suits states that cost nothing."""
    size = {(s.name, x): spread for s in network for x, spread in zip(s.signal_names, s.signal_spreads)}
    states = [(s.name, x) for s in network for x in s.states]
    inputs = [(s.name, u) for s in network for u in s.inputs]
    units = np.array([size[own] for own in (*states, *inputs)])
    units = power_of_two(units / (np.abs(model.output * units).max(initial=0.0) or 1.0))
    return rescale(model, *np.split(units, [model.states]))


def units_for(scaled: "ScaledModel", P: Array) -> tuple[Array, Array]:
    """Return units for the own states and inputs in which this P of the scaled model has a unit diagonal."""
    model, n = scaled.model, len(P)
    B, D = model.nominal[:, model.own_inputs], model.output[:, model.own_inputs]
    effort = nonzero(np.sum(D**2, axis=0) + np.sum(B**2 * np.diag(P)[:, None], axis=0))
    return scaled.state_units[:n] * power_of_two(np.diag(P) ** -0.5), scaled.input_units * power_of_two(
        effort**-0.5
    )


def one_step_gain(stacked: Array, states: int) -> Array:
    """Return the K that minimises the norm of stacked @ (x, -K x) for every x."""
    return np.linalg.lstsq(stacked[:, states:], stacked[:, :states], rcond=1e-12)[0]


def signal_costs(model: UncertainModel, own_units: Array, input_units: Array) -> Array:
    """Return what each column of the model costs in one step, to a power of two."""
    stacked = np.vstack([model.nominal / own_units[:, None], model.output])
    steering = stacked[:, model.own_inputs] * input_units
    left = stacked - steering @ np.linalg.lstsq(steering, stacked, rcond=1e-12)[0]
    return power_of_two(np.maximum(np.sum(left**2, axis=0), 1e-200))


def _typical_size(A: Array, B: Array, model: UncertainModel) -> Array:
    damped = A / max(1.1 * spectral_radius(A), 1.0)
    size = np.zeros(len(A))
    for source in (model.B_d, B):
        covariance = gramian(damped, source @ source.T)
        size = size if covariance is None else np.where(size > 0, size, np.sqrt(np.abs(np.diag(covariance))))
    return nonzero(size)


@attrs.frozen(eq=False)
class ScaledModel:
    """A model in other units: a user's value is the scaled one times its unit."""

    model: UncertainModel
    state_units: Array
    input_units: Array
    weight_units: tuple[Array, ...]
    foreign_units: Array

    def user_gain(self, K: Array) -> Array:
        return self.input_units[:, None] * K / self.state_units

    def scaled_gain(self, K: Array) -> Array:
        return K * self.state_units / self.input_units[:, None]

    def user_weights(self, weights: list[Array]) -> list[Array]:
        weights = [w * unit for w, unit in zip(weights, self.weight_units)]
        if not all((np.abs(w) < LARGEST).all() for w in weights):
            raise CertificateError("a multiplier's weight has grown without bound")
        return weights


def with_fixed_multipliers(scaled: ScaledModel, weights: Sequence[Array]) -> ScaledModel:
    """Leave each channel one weight, which scales these. That is more conservative, and far easier."""
    channels, single = [], Weights(np.ones(1, bool), (), np.ones(1))
    for channel, w in zip(scaled.model.channels, weights):
        basis = np.tensordot(w, channel.basis, 1)[None]
        channels.append(attrs.evolve(channel, basis=basis, weights=single, summand=np.zeros(1, int)))
    model = attrs.evolve(scaled.model, channels=tuple(channels))
    return attrs.evolve(scaled, model=model, weight_units=tuple(scaled.user_weights(list(weights))))


def starting_at(scaled: ScaledModel, weights: Sequence[Array]) -> ScaledModel:
    """Make these weights each channel's first guess, and their own units."""
    channels, units = [], []
    for channel, w, old in zip(scaled.model.channels, weights, scaled.weight_units):
        unit = np.where(channel.weights.positive, nonzero(w), 1.0)
        own = attrs.evolve(channel.weights, interior=w).in_units(unit)
        basis = channel.basis * unit[:, None, None]
        channels.append(attrs.evolve(channel, basis=basis, weights=own, summand=0 * channel.summand))
        units.append(old * unit)
    model = attrs.evolve(scaled.model, channels=tuple(channels))
    return attrs.evolve(scaled, model=model, weight_units=tuple(units))


def in_user_units(form: Array, *units: Array) -> Array:
    """Convert a quadratic form in scaled states, listed block by block, to the user's units."""
    joined = np.concatenate(units)
    return symmetrize(form) / np.outer(joined, joined)


def rescale(
    model: UncertainModel, state_units: Array, input_units: Array, *foreign_units: Array
) -> ScaledModel:
    """Express a model in these units, and balance the two sides of each uncertainty channel."""
    columns = np.concatenate([state_units, input_units, *foreign_units])
    own = state_units[: len(model.known), None]
    balanced = [_balance(channel, state_units[channel.rows], columns) for channel in model.channels]
    channels = tuple(channel for channel, _ in balanced)
    scaled = UncertainModel(
        model.known * columns / own,
        model.B_d / own,
        model.output * columns,
        model.inputs,
        channels,
        None,
        model.foreign,
        model.beta,
    )
    weight_units = tuple(unit for _, unit in balanced)
    return ScaledModel(scaled, state_units, input_units, weight_units, columns[model.own_inputs.stop :])


def _balance(channel: Channel, rows: Array, columns: Array) -> tuple[Channel, Array]:
    n, interior = len(rows), channel.weights.interior
    output = channel.output * columns
    radius = np.sqrt(norm2(np.tensordot(interior, channel.basis[:, :n, :n], 1) / np.outer(rows, rows)))
    reach = max(norm2(output), 1e-30)
    factor = reach / max(radius, 1e-12 / reach)
    scale = np.concatenate([1 / rows, np.full(len(output), factor**-0.5)])
    basis = channel.basis * np.outer(scale, scale)
    norms = np.linalg.norm(basis, axis=(1, 2))
    unit = np.where(norms > 0, 1 / nonzero(norms), factor * nonzero(np.abs(interior)))
    weights = attrs.evolve(channel.weights, interior=factor * interior).in_units(unit)
    center = channel.center * columns / rows[:, None]
    basis *= unit[:, None, None]
    return Channel(channel.rows, center, output * factor**-0.5, basis, weights, channel.summand), unit


def scaled_alone(subsystem: Subsystem) -> ScaledModel:
    """Return a subsystem's scaled model, with all its neighbours' signals held at zero."""
    alone = local_model(subsystem).alone()
    return rescale(alone, *natural_units(alone))


def scaled_models(
    network: Network,
    models: Mapping[str, UncertainModel],
    messenger: Messenger,
    start: Mapping[str, tuple[Array, Array]],
    absent: Mapping[Port, Array],
) -> tuple[dict[str, ScaledModel], dict[str, list[str]]]:
    """Scale each agent's model. Only powers of two pass between neighbours.

    ``start`` replaces the natural units of some agents, and ``absent`` has those of neighbours that take no
    part. Also returns, for each agent, the followers on which its inputs act.
    """
    graph = messenger.graph
    units = {name: start.get(name) or natural_units(model) for name, model in models.items()}
    prices = {name: signal_costs(model, *units[name]) for name, model in models.items()}
    for _ in range(PASSES):
        offers = {(s.name, j): _offer(s, j, prices[s.name]) for s in network for j in graph.peers[s.name]}
        bids = messenger.swap("price", offers)
        for name, model in models.items():
            n, price = len(model.known), np.zeros(len(model.known) + model.inputs)
            for follower in graph.followers[name]:
                price[: len(bids[name, follower])] += bids[name, follower]
            if (price * np.concatenate(units[name]) ** 2 > OUTBID).any():
                states, inputs = natural_units(model, price[:n], price[n:])
                own = start.get(name, (states, inputs))
                units[name] = np.minimum(states, own[0]), np.minimum(inputs, own[1])
                prices[name] = signal_costs(model, *units[name])
    driven = {
        name: [j for j in graph.followers[name] if len(bids[name, j]) > len(model.known)]
        for name, model in models.items()
    }
    heard = dict(absent) | messenger.swap(
        "units",
        {
            (name, peer): np.concatenate(units[name][: 1 + (peer in driven[name])])
            for name in models
            for peer in graph.peers[name]
        },
    )
    return {s.name: _rescaled(s, models[s.name], units[s.name], heard) for s in network}, driven


def _offer(subsystem: Subsystem, peer: str, prices: Array) -> Array:
    """Return what the peer's states cost this agent, and then its inputs if they act here."""
    foreign = prices[len(prices) - len(subsystem.foreign_inputs) :]
    nothing = slice(0)
    return np.append(
        prices[subsystem.state_columns.get(peer, nothing)],
        foreign[subsystem.foreign_columns.get(peer, nothing)],
    )


def _rescaled(
    subsystem: Subsystem, model: UncertainModel, own: tuple[Array, Array], heard: dict[Port, Array]
) -> ScaledModel:
    split = [np.split(heard[subsystem.name, j], [len(states)]) for j, states in subsystem.neighbors.items()]
    states = np.concatenate([own[0], *(pair[0] for pair in split)])
    return rescale(model, states, own[1], *(pair[1] for pair in split))
