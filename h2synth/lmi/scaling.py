"""Units in which the Lyapunov matrix is near the identity, and how neighbours agree on them."""

from collections.abc import Iterable, Mapping, Sequence

import attrs
import numpy as np

from h2synth.agents.messenger import Messenger, Port
from h2synth.core.arrays import LARGEST, Array
from h2synth.core.batches import in_batches
from h2synth.core.errors import CertificateError
from h2synth.core.factorizations import lstsq
from h2synth.core.linalg import nonzero, power_of_two, symmetrize
from h2synth.lmi.natural_units import natural_units, priced_units
from h2synth.model.network import Network
from h2synth.model.subsystem import Subsystem
from h2synth.model.uncertain.local import Channel, UncertainModel, local_model
from h2synth.sets.multiplier import Weights

# A weight spreads one edge upstream in each pass.
PASSES = 3
# A follower's price for a signal matters only if it is this far above the owner's own.
OUTBID = 4.0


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
    return lstsq(stacked[:, states:], stacked[:, :states], 1e-12)[0]


def _signal_costs(models: Sequence[UncertainModel], units: Sequence[Sequence[Array]]) -> list[Array]:
    """Return what each column of each model costs in one step, to a power of two."""
    calls = []
    for model, (own, inputs) in zip(models, units):
        stacked = np.concatenate([model.nominal / own[:, None], model.output])
        calls.append((stacked, stacked[:, model.own_inputs] * inputs))
    return in_batches(_left_after_steering, calls)


def _left_after_steering(stacked: Array, steering: Array) -> Array:
    left = stacked - steering @ (np.linalg.pinv(steering, 1e-12) @ stacked)
    return power_of_two(np.maximum(np.sum(left**2, axis=1), 1e-200))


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
    return symmetrize(form) / (joined * joined[:, None])


def rescale(
    model: UncertainModel, state_units: Array, input_units: Array, *foreign_units: Array
) -> ScaledModel:
    """Express a model in these units, and balance the two sides of each uncertainty channel."""
    return _rescale_each([model], [np.concatenate([state_units, input_units, *foreign_units])])[0]


def _rescale_each(models: Sequence[UncertainModel], units: Sequence[Array]) -> list[ScaledModel]:
    calls = (
        (c.basis, c.center, c.output, c.weights.interior, columns[c.rows], columns)
        for model, columns in zip(models, units)
        for c in model.channels
    )
    balanced, scaled = iter(in_batches(_balance, calls)), []
    for model, columns in zip(models, units):
        own, inputs, channels, weight_units = columns[: len(model.known), None], model.own_inputs, [], []
        for c, (basis, center, output, interior, unit) in zip(model.channels, balanced):
            weights = Weights(c.weights.nonnegative, c.weights.constraints, interior).in_units(unit)
            channels.append(Channel(c.rows, center, output, basis, weights, c.summand))
            weight_units.append(unit)
        matrices = model.known * columns / own, model.B_d / own, model.output * columns
        model = UncertainModel(*matrices, model.inputs, tuple(channels), None, model.foreign, model.beta)
        states, foreign = columns[: inputs.start], columns[inputs.stop :]
        scaled.append(ScaledModel(model, states, columns[inputs], tuple(weight_units), foreign))
    return scaled


def _balance(
    basis: Array, center: Array, output: Array, interior: Array, rows: Array, columns: Array
) -> Iterable[tuple[Array, ...]]:
    """Return the first four in the new units, and the units of the weights."""
    n, output = rows.shape[1], output * columns[:, None]
    shape = np.sum(interior[..., None, None] * basis[..., :n, :n], axis=1) / rows[:, None] / rows[..., None]
    squared_radius, reach = (np.linalg.svd(m, compute_uv=False)[:, :1] for m in (shape, output))
    reach = np.maximum(reach, 1e-30)
    factor = reach / np.maximum(np.sqrt(squared_radius), 1e-12 / reach)
    scale = np.concatenate([1 / rows, np.repeat(factor**-0.5, output.shape[1], axis=1)], axis=1)
    basis *= (scale[:, None] * scale[..., None])[:, None]
    norms = np.linalg.norm(basis, axis=(2, 3))
    unit = np.where(norms > 0, 1 / nonzero(norms), factor * nonzero(np.abs(interior)))
    basis *= unit[..., None, None]
    center = center * columns[:, None] / rows[..., None]
    return zip(basis, center, output * factor[..., None] ** -0.5, factor * interior, unit)


def scaled_alone(subsystem: Subsystem) -> ScaledModel:
    """Return a subsystem's scaled model, with all its neighbours' signals held at zero."""
    alone = local_model(subsystem).alone()
    return rescale(alone, *natural_units(alone))


def scaled_models(
    network: Network,
    models: Mapping[str, UncertainModel],
    messenger: Messenger,
    start: Mapping[str, tuple[Array, ...]],
    absent: Mapping[Port, Array],
) -> tuple[dict[str, ScaledModel], dict[str, list[str]]]:
    """Scale each agent's model. Only powers of two pass between neighbours.

    ``start`` replaces the natural units of some agents, and ``absent`` has those of neighbours that take no
    part. Also returns, for each agent, the followers on which its inputs act.
    """
    graph = messenger.graph
    prices = {name: np.zeros(len(model.known) + model.inputs) for name, model in models.items()}
    natural = [name for name in models if name not in start]
    units = dict(start) | dict(zip(natural, priced_units((models[name], prices[name]) for name in natural)))
    changed, bids = list(models), dict[Port, Array]()
    for _ in range(PASSES):
        # An agent that has no new offer sends an empty one.
        offers = dict.fromkeys(messenger.ports(models), np.zeros(0))
        costs = _signal_costs([models[name] for name in changed], [units[name] for name in changed])
        for name, own in zip(changed, costs):
            offers |= {(name, j): _offer(network[name], j, own) for j in graph.neighbors[name]}
        news = {port: bid for port, bid in messenger.swap("price", offers).items() if len(bid)}
        bids, changed = bids | news, []
        for name in dict.fromkeys(name for name, _ in news):
            price = prices[name] = np.zeros(len(prices[name]))
            for follower in graph.followers[name]:
                price[: len(bids[name, follower])] += bids[name, follower]
            if (price * np.concatenate(units[name]) ** 2).max() > OUTBID:
                changed.append(name)
        for name, found in zip(changed, priced_units((models[name], prices[name]) for name in changed)):
            units[name] = tuple(map(np.minimum, found, start.get(name, found)))
    driven = {
        name: [j for j in graph.followers[name] if len(bids[name, j]) > len(model.known)]
        for name, model in models.items()
    }
    told = {name: (units[name][0], np.concatenate(units[name])) for name in models}
    heard = dict(absent) | messenger.swap(
        "units", {(name, peer): told[name][peer in driven[name]] for name, peer in messenger.ports(models)}
    )
    columns = [_column_units(network[name], units[name], heard) for name in models]
    return dict(zip(models, _rescale_each(list(models.values()), columns))), driven


def _offer(subsystem: Subsystem, peer: str, prices: Array) -> Array:
    """Return what the peer's states cost this agent, and then its inputs if they act here."""
    states = prices[subsystem.state_columns[peer]]
    if peer not in subsystem.foreign_columns:
        return states
    return np.append(states, prices[-len(subsystem.foreign_inputs) :][subsystem.foreign_columns[peer]])


def _column_units(subsystem: Subsystem, own: Sequence[Array], heard: Mapping[Port, Array]) -> Array:
    told = [(heard[subsystem.name, j], len(states)) for j, states in subsystem.neighbors.items()]
    states, foreign = [units[:n] for units, n in told], [units[n:] for units, n in told]
    return np.concatenate([own[0], *states, own[1], *foreign])
