"""How agents settle on units that suit their neighbours too."""

from collections.abc import Mapping

import numpy as np

from h2synth.agents.messenger import Messenger, Port
from h2synth.core.arrays import Array
from h2synth.lmi.scaling import ScaledModel, natural_units, rescale, signal_costs
from h2synth.model.network import Network
from h2synth.model.subsystem import Subsystem
from h2synth.model.uncertain.local import UncertainModel

# A weight spreads one edge upstream in each pass.
PASSES = 3
# A follower's price for a signal matters only if it is this far above the owner's own.
OUTBID = 4.0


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
