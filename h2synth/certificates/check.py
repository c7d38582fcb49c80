"""The check that alone makes a result certified."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from h2synth._arrays import Array
from h2synth._linalg import spans
from h2synth._threads import single_threaded_blas
from h2synth.agents.host import host_of
from h2synth.agents.mailbox import Post
from h2synth.certificates.dissipation import Form, close_loop, disturbance_cost, require_positive, sized
from h2synth.certificates.gains import Gain, Gains, as_gains, gain_matrix
from h2synth.certificates.kinds import CentralizedCertificate, Certificate, DistributedCertificate
from h2synth.errors import CertificateError, InputError, UnboundedUncertaintyError
from h2synth.subsystems.interface import Subsystem
from h2synth.subsystems.network import Network, black_box_view, require_network
from h2synth.uncertain_models.central import MODELS
from h2synth.uncertain_models.local import local_model

Edge = tuple[str, str]


def check_certificate(network: Network, gains: Any, certificate: Certificate) -> float:
    """Return the H2 bound that a certificate proves for these gains, or raise CertificateError.

    The check uses no solver: it forms the closed loop's dissipation inequality in NumPy, from the
    network's own data, and requires it to hold strictly.
    """
    require_network(network)
    gains = as_gains(network, gains)
    try:
        with single_threaded_blas(), np.errstate(all="ignore"):
            if isinstance(certificate, CentralizedCertificate):
                squared = _check_centralized(network, gains, certificate)
            elif isinstance(certificate, DistributedCertificate):
                squared = _check_distributed(network, gains, certificate)
            else:
                raise InputError(f"A certificate is needed, not {type(certificate).__name__}.")
    except (UnboundedUncertaintyError, np.linalg.LinAlgError) as error:
        raise CertificateError(str(error)) from None
    return math.sqrt(squared) * (1 + 1e-14)


def _check_centralized(network: Network, gains: Gains, certificate: CentralizedCertificate) -> float:
    model, n = MODELS[certificate.uncertainty](network), len(network.states)
    P = sized(certificate.P, n, "P")
    require_positive("P is not positive definite", P)
    form, (x, p) = Form(2 * n), np.eye(2 * n).reshape(2, n, 2 * n)
    K = gain_matrix(gains, network.states, network.inputs).toarray()
    form.add(P, close_loop(form, model, certificate.weights, K, x, p))
    form.add(-P, x)
    form.require_negative(n, "the dissipation inequality does not hold")
    return disturbance_cost(P, model.B_d)


def _check_distributed(network: Network, gains: Gains, certificate: DistributedCertificate) -> float:
    network = black_box_view(network) if certificate.black_box else network
    edges: dict[str, list[Edge]] = {subsystem.name: [] for subsystem in network}
    peers = network._graph.peers
    for edge in sorted({*certificate.supply, *certificate.edge_P}):
        if edge[1] not in peers.get(edge[0], ()):
            raise CertificateError(f"it couples {edge[0]!r} and {edge[1]!r}, which are not neighbours")
        for name in edge:
            edges.get(name, []).append(edge)
    sizes = _agree_on_edges(network, certificate, edges)
    costs = []
    for subsystem in network:
        try:
            name = subsystem.name
            own = {name: len(subsystem.states), **{peer: int(sizes[name, peer][0]) for peer in peers[name]}}
            costs.append(_check_agent(subsystem, gains[name], certificate, edges[name], own))
        except CertificateError as error:
            raise CertificateError(f"{subsystem._place}: {error}") from None
    return math.fsum(costs)


def _agree_on_edges(
    network: Network, certificate: DistributedCertificate, edges: Mapping[str, list[Edge]]
) -> dict[Edge, Array]:
    """The edges' terms cancel only if both ends hold the same ones. Also tells each end the other's size."""
    outbox = {}
    for subsystem in network:
        for peer in network._graph.peers[subsystem.name]:
            shared = [edge for edge in edges[subsystem.name] if peer in edge]
            tables = certificate.supply, certificate.edge_P
            blocks = [
                np.append([kind, edge[0] < edge[1]], table[edge])
                for kind, table in enumerate(tables)
                for edge in shared
                if edge in table
            ]
            outbox[subsystem.name, peer] = np.concatenate([[len(subsystem.states)], *blocks])
    inbox = Post(network._graph, host_of(network)).swap("certificate", outbox)
    for port, sent in outbox.items():
        if not np.array_equal(sent[1:], inbox[port][1:]):
            raise CertificateError(f"{port[0]!r} and {port[1]!r} hold different terms for their edge")
    return inbox


def _check_agent(
    subsystem: Subsystem,
    gain: Gain,
    certificate: DistributedCertificate,
    edges: list[Edge],
    sizes: dict[str, int],
) -> float:
    """Check that the agent's share of V(x+) - V(x) + |y|^2 is negative, whatever its neighbours' x+."""
    name, model, total = subsystem.name, local_model(subsystem), sum(sizes.values())
    P = sized(certificate.P.get(name), sizes[name], "P")
    form, pick = Form(2 * total), np.eye(2 * total)
    now, after = (
        {j: half[span] for j, span in zip(sizes, spans(sizes.values()))} for half in np.split(pick, 2)
    )
    x_N = np.vstack([now[j] for j in subsystem._columns])
    # The variables that would be the agent's own next state serve as the uncertainty's output.
    weights = certificate.weights.get(name, ())
    after[name] = close_loop(form, model, weights, _local_gain(subsystem, gain), x_N, after[name])
    form.add(P, after[name])
    form.add(-P, now[name])
    own_blocks = []
    for i, j in edges:
        pair, pair_after, n = np.vstack([now[i], now[j]]), np.vstack([after[i], after[j]]), sizes[i]
        if (supply := certificate.supply.get((i, j))) is not None:
            signals = now[j] if len(supply) == sizes[j] else np.vstack([pair, pair_after])
            form.add(sized(supply, len(signals), "a supply") * (-1 if name == i else 1), signals)
        if (i, j) in certificate.edge_P:
            V = sized(certificate.edge_P[i, j], len(pair), "an edge_P")
            require_positive("an edge_P is not positive definite", V)
            own_blocks.append(-V[:n, :n] if name == i else -V[n:, n:])
            if name == i:
                cross = V.copy()
                cross[:n, :n] = cross[n:, n:] = 0
                form.add(cross, pair_after)
                form.add(-cross, pair)
    require_positive("the Lyapunov function is not positive definite", P, *own_blocks)
    form.require_negative(sizes[name], "the dissipation inequality does not hold")
    return disturbance_cost(P, model.B_d)


def _local_gain(subsystem: Subsystem, gain: Gain) -> Array:
    if gain.states == subsystem.neighborhood:
        return gain.K
    K = np.zeros((len(gain.inputs), len(subsystem.neighborhood)))
    for state, column in zip(gain.states, gain.K.T):
        if state not in subsystem.neighborhood:
            raise CertificateError(f"its gain uses {state!r}, which is no neighbour's state")
        K[:, subsystem.neighborhood.index(state)] = column
    return K
