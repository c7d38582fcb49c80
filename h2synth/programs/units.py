"""How agents settle on units that suit their neighbours too."""

import numpy as np

from h2synth.agents.mailbox import Post
from h2synth.programs.scaling import ScaledModel, natural_units, rescale, state_prices
from h2synth.subsystems.network import Network
from h2synth.uncertain_models.local import local_model

# A weight spreads one edge upstream in each pass.
PASSES = 3
# A follower's price for a state matters only if it is this far above the owner's own.
OUTBID = 4.0


def scaled_models(network: Network, post: Post) -> dict[str, ScaledModel]:
    """Scale each agent's model. Only powers of two pass between neighbours."""
    graph, nothing = post.graph, np.zeros(0)
    models = {subsystem.name: local_model(subsystem) for subsystem in network}
    units = {name: natural_units(model) for name, model in models.items()}
    prices = {name: state_prices(model, *units[name]) for name, model in models.items()}
    for _ in range(PASSES):
        offers = {
            (s.name, peer): prices[s.name][s._columns[peer]] if peer in s.neighbors else nothing
            for s in network
            for peer in graph.peers[s.name]
        }
        bids = post.swap("price", offers)
        for name, model in models.items():
            price = sum(
                (bids[name, follower] for follower in graph.followers[name]), np.zeros(len(model.known))
            )
            if (price * units[name][0] ** 2 > OUTBID).any():
                units[name] = natural_units(model, price)
                prices[name] = state_prices(model, *units[name])
    heard = post.swap(
        "units", {(name, peer): units[name][0] for name in models for peer in graph.peers[name]}
    )
    return {
        name: rescale(
            model,
            np.concatenate([units[name][0], *(heard[name, neighbor] for neighbor in graph.neighbors[name])]),
            units[name][1],
        )
        for name, model in models.items()
    }
