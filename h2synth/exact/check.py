"""The dissipation inequalities and the bound, in ball arithmetic."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from flint import arb, ctx

from h2synth._arrays import Array
from h2synth.certificates.gains import Gain, Gains
from h2synth.certificates.kinds import (
    CentralizedCertificate,
    Certificate,
    DistributedCertificate,
    forgets_model,
)
from h2synth.errors import CertificateError
from h2synth.exact.balls import (
    BITS,
    exact,
    identity,
    product,
    require_definite,
    sandwich,
    symmetric,
    without_idle,
    zeros,
)
from h2synth.exact.knowledge import Knowledge
from h2synth.exact.models import Ellipsoid, local_ellipsoid, whole_ellipsoid
from h2synth.subsystems.network import Network

NOT_DISSIPATIVE = "the dissipation inequality does not hold"
Edge = tuple[str, str]


def exact_bound(network: Network, gains: Gains, certificate: Certificate) -> float:
    """Return the least float above the H2 bound that a certificate proves, or raise CertificateError."""
    with ctx.workprec(BITS):
        members = [Knowledge.of(subsystem, forgets_model(certificate)) for subsystem in network]
        if isinstance(certificate, CentralizedCertificate):
            blocks = _centralized(network, members, gains, certificate)
        else:
            blocks = _distributed(network, members, gains, certificate)
        # The true disturbance enters through the stated B_d, whatever the method forgot.
        return math.nextafter(float(_cost(network, blocks).sqrt().upper()), math.inf)


def _matrix(matrix: Array | None, size: int, name: str) -> Array:
    if matrix is None or matrix.shape != (size, size):
        raise CertificateError(f"{name} is missing, or not {size} x {size}")
    return symmetric(exact(matrix))


def _feedback(gain: Gain, states: Sequence[str]) -> Array:
    """Return the map from these states to the inputs."""
    place, law = {state: k for k, state in enumerate(states)}, zeros(len(gain.inputs), len(states))
    for state, column in zip(gain.states, gain.K.T):
        if state not in place:
            raise CertificateError(f"a gain uses {state!r}, which the certificate does not cover")
        law[:, place[state]] = -exact(column)
    return law


def _change(ellipsoid: Ellipsoid, P: Array, x: Array, signals: Array, error: Array) -> tuple[Array, Array]:
    """Return x+, and the form  V(x+) - V(x) + cost + (what the uncertainty may be) - (what it is)."""
    after = product(ellipsoid.center, signals) + error
    form = sandwich(after.T, P) - sandwich(x.T, P) + sandwich(signals.T, ellipsoid.weight)
    return after, form - sandwich(error.T, ellipsoid.allowance(P))


def _centralized(
    network: Network, members: Sequence[Knowledge], gains: Gains, certificate: CentralizedCertificate
) -> dict[Edge, Array]:
    n = len(network.states)
    P, (x, error) = _matrix(certificate.P, n, "P"), np.split(identity(2 * n), 2)
    require_definite(P, "P is not positive definite")
    ellipsoid = whole_ellipsoid(network, members, certificate.uncertainty, certificate.weights)
    u = product(np.vstack([_feedback(gains[s.name], network.states) for s in network]), x)
    require_definite(-_change(ellipsoid, P, x, np.vstack([x, u]), error)[1], NOT_DISSIPATIVE)
    rows = {s.name: network._locate(s.states) for s in network}
    sharing = [s.name for s in network if s.channels]
    pairs = [(name, name) for name in rows] + [(i, j) for k, i in enumerate(sharing) for j in sharing[:k]]
    return {(i, j): P[np.ix_(rows[i], rows[j])] for i, j in pairs}


def _distributed(
    network: Network, members: Sequence[Knowledge], gains: Gains, certificate: DistributedCertificate
) -> dict[Edge, Array]:
    sizes, blocks = {s.name: len(s.states) for s in network}, {}
    touching: dict[str, list[Edge]] = {name: [] for name in sizes}
    for edge in sorted({*certificate.supply, *certificate.edge_P}):
        if edge[0] == edge[1] or not set(edge) <= sizes.keys():
            raise CertificateError(f"it couples {edge[0]!r} and {edge[1]!r}, which are not neighbours")
        for name in edge:
            touching[name].append(edge)
    left = {name: _matrix(certificate.P.get(name), size, "P") for name, size in sizes.items()}
    blocks = {(name, name): P for name, P in left.items()}
    for (i, j), stated in certificate.edge_P.items():
        V, n = _matrix(stated, sizes[i] + sizes[j], "an edge_P"), sizes[i]
        require_definite(V, "an edge_P is not positive definite")
        left[i], left[j], blocks[i, j] = left[i] - V[:n, :n], left[j] - V[n:, n:], V[:n, n:]
    for one in members:
        name = one.subsystem.name
        try:
            require_definite(left[name], "the Lyapunov function is not positive definite")
            form = _share(network, one, gains[name], certificate, touching[name], blocks)
            require_definite(-without_idle(form, sizes[name]), NOT_DISSIPATIVE)
        except CertificateError as error:
            raise CertificateError(f"{one.subsystem._place}: {error}") from None
    return blocks


def _share(
    network: Network,
    one: Knowledge,
    gain: Gain,
    certificate: DistributedCertificate,
    edges: Sequence[Edge],
    blocks: Mapping[Edge, Array],
) -> Array:
    """Return one agent's form. The forms of all agents add up to the network's, since each supply cancels."""
    s = one.subsystem
    around = list(dict.fromkeys([s.name, *s.neighbors, *(end for edge in edges for end in edge)]))
    states = [state for j in around for state in network[j].states]
    names = [
        *(("now", x) for x in states),
        *(("after", x) for x in states),
        *(("now", u) for u in s._foreign_inputs),
    ]
    variable = dict(zip(names, identity(len(names))))

    def pick(time: str, signals: Sequence[str]) -> Array:
        return np.array([variable[time, signal] for signal in signals], object).reshape(
            len(signals), len(names)
        )

    now, after = ({j: pick(time, network[j].states) for j in around} for time in ("now", "after"))
    u = product(_feedback(gain, s.neighborhood), pick("now", s.neighborhood))
    signals = np.vstack([pick("now", s.neighborhood), u, pick("now", s._foreign_inputs)])
    ellipsoid = local_ellipsoid(one, certificate.weights.get(s.name, ()))
    after[s.name], form = _change(ellipsoid, blocks[s.name, s.name], now[s.name], signals, after[s.name])
    for i, j in edges:
        other = j if i == s.name else i
        acts = {
            s.name: u if s.name in network[other].neighbor_inputs else u[:0],
            other: pick("now", s.neighbor_inputs.get(other, ())),
        }
        if (supply := certificate.supply.get((i, j))) is not None:
            short, long = (
                np.vstack([now[j], acts[j]]),
                np.vstack([now[i], now[j], after[i], after[j], acts[i], acts[j]]),
            )
            arguments = short if len(supply) == len(short) else long
            form = form + (1 if s.name == j else -1) * sandwich(
                arguments.T, _matrix(supply, len(arguments), "a supply")
            )
        if i == s.name and (i, j) in certificate.edge_P:
            cross = product(after[i].T, blocks[i, j], after[j]) - product(now[i].T, blocks[i, j], now[j])
            form = form + cross + cross.T
    return form


def _cost(network: Network, blocks: Mapping[Edge, Array]) -> arb:
    """Add up V over the columns of the network's B_d. An off-diagonal block stands for its transpose too."""
    total = arb(0)
    for (i, j), block in blocks.items():
        first, second = network[i], network[j]
        terms = product(exact(first.B_d).T, block, exact(second.B_d))
        if i == j:
            total += np.diag(terms).sum()
        elif first.channels and second.channels:
            total += 2 * sum(terms[np.equal.outer(first.channels, second.channels)], arb(0))
    return total.upper()
