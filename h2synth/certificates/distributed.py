"""Each agent's check of its own share of a distributed certificate."""

import hashlib
from collections.abc import Collection, Mapping
from typing import Any

import attrs
import numpy as np

from h2synth.agents.messenger import Messenger
from h2synth.certificates.dissipation import (
    Form,
    disturbance_cost,
    disturbances,
    next_state,
    require_positive,
    require_size,
    require_small_inputs,
    sized,
)
from h2synth.certificates.kinds import DistributedCertificate
from h2synth.controllers.gains import Gain, Gains
from h2synth.core.arrays import Array
from h2synth.core.errors import CertificateError
from h2synth.core.linalg import block_diagonal, identity, spans, symmetrize
from h2synth.model.forgetting import forgetting
from h2synth.model.network import Network
from h2synth.model.specifications import UNIT_GAIN, sharing_refusal_reason
from h2synth.model.subsystem import Subsystem
from h2synth.model.uncertain.local import local_model

Edge = tuple[str, str]


@attrs.frozen(eq=False)
class Peer:
    """What an agent must know of the other end of an edge."""

    states: int
    # Whether the agent's inputs act on it.
    driven: bool
    # The columns of its B_d for the disturbances that the two share, if V couples them.
    shared: Mapping[str, Array]


def agent_costs(network: Network, gains: Gains, certificate: DistributedCertificate) -> dict[str, float]:
    """Return each agent's share of the squared bound, or raise CertificateError."""
    if refusal_reason := sharing_refusal_reason(certificate.specifications, network):
        raise CertificateError(refusal_reason)
    if certificate.specifications.input_rms is not None:
        _require_small_inputs(network, gains, certificate)
    return _checked_costs(network, gains, certificate, silent=False)


def _require_small_inputs(network: Network, gains: Gains, certificate: DistributedCertificate) -> None:
    if (second := certificate.covariance) is None or second.edge_P:
        raise CertificateError("it has no block-diagonal bound on the state's covariance")
    _checked_costs(network, gains, attrs.evolve(second, specifications=UNIT_GAIN), silent=True)
    own = {s.name: symmetrize(second.P[s.name]) for s in network}
    heard = network.messenger().tell("certificate", own)
    for s in network:
        P = block_diagonal([own[s.name], *(heard[s.name, j] for j in s.neighbors)])
        require_small_inputs(certificate.specifications, s.inputs, local_gain(s, gains[s.name]), P)


def _checked_costs(
    network: Network, gains: Gains, certificate: DistributedCertificate, silent: bool
) -> dict[str, float]:
    if certificate.black_box and certificate.edge_P and any(subsystem.channels for subsystem in network):
        raise CertificateError("with shared disturbances, a black-box certificate may have no edge_P")
    network = forgetting(network, certificate.forgets)
    edges: dict[str, list[Edge]] = {subsystem.name: [] for subsystem in network}
    for edge in sorted({*certificate.supply, *certificate.edge_P}):
        if edge[1] not in network.graph.peers.get(edge[0], ()):
            raise CertificateError(f"it couples {edge[0]!r} and {edge[1]!r}, which are not neighbours")
        for name in edge:
            edges.get(name, []).append(edge)
    messenger = network.messenger()
    _require_agreement(messenger, certificate, edges)
    peers = _introduce(network, messenger, certificate.edge_P)
    costs = {}
    for subsystem in network:
        name = subsystem.name
        try:
            _require_dissipation(subsystem, gains[name], certificate, edges[name], peers[name], silent)
            _require_positive_share(subsystem, certificate, edges[name])
        except CertificateError as error:
            raise CertificateError(f"{subsystem.mention}: {error}") from None
        costs[name] = _cost(subsystem, certificate, edges[name], peers[name])
    return costs


def _introduce(
    network: Network, messenger: Messenger, coupled: Collection[Edge]
) -> dict[str, dict[str, Peer]]:
    ports = [(s, peer) for s in network for peer in messenger.graph.peers[s.name]]
    labels = {s.name: {_label(channel): channel for channel in s.channels or ()} for s in network}
    heard = messenger.swap(
        "certificate",
        {
            (s.name, j): np.array([len(s.states), j in s.neighbor_inputs, *labels[s.name]], float)
            for s, j in ports
        },
    )
    shared = {
        (s.name, j): [labels[s.name][label] for label in sorted({*labels[s.name]} & {*heard[s.name, j][2:]})]
        if (s.name, j) in coupled or (j, s.name) in coupled
        else []
        for s, j in ports
    }
    columns = messenger.swap(
        "certificate",
        {(s.name, j): s.B_d.T.take([s.channels.index(c) for c in shared[s.name, j]], 0) for s, j in ports},
    )
    peers: dict[str, dict[str, Peer]] = {subsystem.name: {} for subsystem in network}
    for (name, j), (states, driven, *_) in ((port, heard[port].tolist()) for port in shared):
        peers[name][j] = Peer(int(states), bool(driven), dict(zip(shared[name, j], columns[name, j])))
    return peers


def _label(channel: str) -> float:
    return float(int.from_bytes(hashlib.sha256(channel.encode("utf-8", "surrogatepass")).digest()[:6]))


def _require_agreement(
    messenger: Messenger, certificate: DistributedCertificate, edges: Mapping[str, list[Edge]]
) -> None:
    """The edges' terms cancel only if both ends hold the same ones."""
    blocks: dict[Edge, list[Any]] = {port: [[]] for port in messenger.ports(edges)}
    for name, own in edges.items():
        for kind, table in enumerate((certificate.supply, certificate.edge_P)):
            for i, j in own:
                if (matrix := table.get((i, j))) is not None:
                    blocks[name, j if name == i else i] += [[kind, i < j], matrix.ravel()]
    outbox = {port: np.concatenate(own) for port, own in blocks.items()}
    inbox = messenger.swap("certificate", outbox)
    for port, sent in outbox.items():
        if not np.array_equal(sent, inbox[port]):
            raise CertificateError(f"{port[0]!r} and {port[1]!r} hold different terms for their edge")


def _require_dissipation(
    subsystem: Subsystem,
    gain: Gain,
    certificate: DistributedCertificate,
    edges: list[Edge],
    peers: Mapping[str, Peer],
    silent: bool,
) -> None:
    """Check that the agent's share of V(x+) - V(x) + |y|^2 is negative, whatever its neighbours do."""
    name, claims = subsystem.name, certificate.specifications
    model = local_model(subsystem).silent() if silent else local_model(subsystem)
    sizes = {name: len(subsystem.states), **{j: peer.states for j, peer in peers.items()}}
    P, total = sized(certificate.P.get(name), sizes[name], "P"), sum(sizes.values())
    form = Form(2 * total + model.foreign + disturbances(model, claims))
    variables, places = identity(len(form.total)), spans([*sizes.values()] * 2 + [model.foreign])
    now, after = ({j: variables[span] for j, span in zip(sizes, places[k:])} for k in (0, len(sizes)))
    x_N, foreign = np.concatenate([now[j] for j in subsystem.state_columns]), variables[places[-1]]
    u = -local_gain(subsystem, gain) @ x_N
    # The variables that would be the agent's own next state serve as the uncertainty's output.
    weights = certificate.weights.get(name, ())
    if certificate.margin:
        form.add(certificate.margin, after[name])
    after[name] = next_state(form, model, weights, np.concatenate([x_N, u, foreign]), after[name], claims)
    # Each term is a sign, a matrix and the signals that it weighs.
    terms = [(1, P, [after[name]]), (-1, P, [now[name]])]
    for i, j in edges:
        other, n = j if name == i else i, sizes[i]
        crossing = {
            name: [u] * peers[other].driven,
            other: [foreign[subsystem.foreign_columns[other]]] if other in subsystem.foreign_columns else [],
        }
        pair, pair_after = [now[i], now[j]], [after[i], after[j]]
        if (supply := certificate.supply.get((i, j))) is not None:
            signals = [now[j], *crossing[j]]
            if len(supply) != sum(map(len, signals)):
                signals = [*pair, *pair_after, *crossing[i], *crossing[j]]
            require_size(supply, sum(map(len, signals)), "a supply")
            terms.append((-1 if name == i else 1, supply, signals))
        if (i, j) in certificate.edge_P:
            cross = sized(certificate.edge_P[i, j], n + sizes[j], "an edge_P")
            cross[:n, :n] = cross[n:, n:] = 0
            terms += [(1, cross, pair_after), (-1, cross, pair)] if name == i else []
    matrices = block_diagonal([matrix if sign > 0 else -matrix for sign, matrix, _ in terms])
    form.add(symmetrize(matrices), np.concatenate([rows for *_, signals in terms for rows in signals]))
    form.require_negative(sizes[name], "the dissipation inequality does not hold")


def _own_blocks(subsystem: Subsystem, certificate: DistributedCertificate, edges: list[Edge]) -> list[Array]:
    n = len(subsystem.states)
    coupled = [(i, symmetrize(certificate.edge_P[i, j])) for i, j in edges if (i, j) in certificate.edge_P]
    return [V[:n, :n] if i == subsystem.name else V[-n:, -n:] for i, V in coupled]


def _require_positive_share(
    subsystem: Subsystem, certificate: DistributedCertificate, edges: list[Edge]
) -> None:
    """V is a sum of positive definite forms: one on each edge, and what they leave of each P."""
    for edge in edges:
        if edge in certificate.edge_P:
            require_positive("an edge_P is not positive definite", symmetrize(certificate.edge_P[edge]))
    taken = [-block for block in _own_blocks(subsystem, certificate, edges)]
    require_positive(
        "the Lyapunov function is not positive definite", symmetrize(certificate.P[subsystem.name]), *taken
    )


def _cost(
    subsystem: Subsystem, certificate: DistributedCertificate, edges: list[Edge], peers: Mapping[str, Peer]
) -> float:
    """Add up V over the columns of B_d. For a shared column, an edge's whole form counts at its first end."""
    name = subsystem.name
    cost = disturbance_cost(symmetrize(certificate.P[name]), subsystem.B_d)
    coupled = [edge for edge in edges if edge in certificate.edge_P]
    for (i, j), block in zip(coupled, _own_blocks(subsystem, certificate, edges)):
        for channel, theirs in peers[j if name == i else i].shared.items():
            own = subsystem.B_d[:, [subsystem.channels.index(channel)]]
            cost += disturbance_cost(-block, own)
            if name == i:
                cost += disturbance_cost(
                    symmetrize(certificate.edge_P[i, j]), np.append(own, theirs)[:, None]
                )
    return cost


def local_gain(subsystem: Subsystem, gain: Gain) -> Array:
    if gain.states == subsystem.neighborhood:
        return gain.K
    K = np.zeros((len(gain.inputs), len(subsystem.neighborhood)))
    for state, column in zip(gain.states, gain.K.T):
        if state not in subsystem.neighborhood:
            raise CertificateError(f"its gain uses {state!r}, which is no neighbour's state")
        K[:, subsystem.neighborhood.index(state)] = column
    return K
