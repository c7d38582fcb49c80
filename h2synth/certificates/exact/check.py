"""The dissipation inequalities and the bound, in ball arithmetic."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from flint import arb, ctx
from scipy.linalg import block_diag

from h2synth.certificates.exact.balls import (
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
from h2synth.certificates.exact.game import Player, played_costs
from h2synth.certificates.exact.knowledge import Knowledge
from h2synth.certificates.exact.models import Ellipsoid, local_ellipsoid, whole_ellipsoid
from h2synth.certificates.game import ImpulseGame
from h2synth.certificates.kinds import CentralizedCertificate, Certificate, DistributedCertificate
from h2synth.certificates.sectors import SectorLoop, require_sectors_covered
from h2synth.controllers.gains import Gain, Gains
from h2synth.core.arrays import Array
from h2synth.core.errors import CertificateError
from h2synth.model.network import Network, disturbance_matrix
from h2synth.model.specifications import UNIT_GAIN, Specifications, rms_limits, sharing_refusal_reason

NOT_DISSIPATIVE = "the dissipation inequality does not hold"
Edge = tuple[str, str]


class Claim(NamedTuple):
    """What an inequality is to prove. If ``silent``, the loop has no output."""

    specifications: Specifications
    silent: bool = False
    margin: float = 0.0

    def disturbances(self, B_d: Array) -> Array:
        """Return the columns of B_d that are variables of the form."""
        return exact(B_d[:, :0] if self.specifications.hinf is None else B_d)


def exact_bound(network: Network, gains: Gains, certificate: Certificate) -> float:
    """Return the least float above the H2 bound that a certificate proves, or raise CertificateError."""
    require_sectors_covered(network, certificate)
    with ctx.workprec(BITS):
        members = [Knowledge.of(subsystem, certificate.forgets != "nothing") for subsystem in network]
        prove: Any = _centralized if isinstance(certificate, CentralizedCertificate) else _distributed
        claims, second = certificate.specifications, certificate.covariance
        margin = certificate.margin if isinstance(certificate, DistributedCertificate) else 0.0
        if prove is _distributed and (refusal_reason := sharing_refusal_reason(claims, network)):
            raise CertificateError(refusal_reason)
        blocks = prove(network, members, gains, certificate, Claim(claims, margin=margin))
        if claims.input_rms is not None:
            if second is None or (isinstance(second, DistributedCertificate) and second.edge_P):
                raise CertificateError("it has no bound on the state's covariance")
            prove(network, members, gains, second, Claim(UNIT_GAIN, silent=True))
            _require_small_inputs(network, gains, claims, second)
        # The true disturbance enters through the stated B_d, whatever the method forgot.
        cost = _played(network, members, gains, certificate, blocks) if margin else _cost(network, blocks)
        return math.nextafter(float(cost.sqrt().upper()), math.inf)


def _played(
    network: Network,
    members: Sequence[Knowledge],
    gains: Gains,
    certificate: Any,
    blocks: Mapping[Edge, Array],
) -> arb:
    """Add up, over the graph's components, the lesser of the game's bound and the one-step bound."""
    if any(j != i and j not in network.graph.peers[i] for i, j in blocks):
        raise CertificateError("it couples subsystems that are not neighbours")
    players, search = {}, ImpulseGame(network, gains, certificate)
    for s, one in zip(network, members):
        own, law = (
            local_ellipsoid(one, certificate.weights.get(s.name, ())),
            _feedback(gains[s.name], s.neighborhood),
        )
        players[s.name] = Player(law, own.center, own.cost + own.weight, own.raised(blocks[s.name, s.name]))
    moves = np.dstack(list(map(search.worst, search.impulses())))
    played, total = played_costs(network, players, blocks, moves, certificate.margin), arb(0)
    for component in map(set, network.graph.components):
        plain = _cost(network, {edge: block for edge, block in blocks.items() if edge[0] in component})
        total += min(plain, sum((played[name] for name in component), arb(0)).upper())
    return total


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


def _change(
    ellipsoid: Ellipsoid, P: Array, x: Array, signals: Array, error: Array, B_d: Array, claim: Claim
) -> tuple[Array, Array]:
    """Return x+, and the form  V(x+) - V(x) + cost + (what the uncertainty may be) - (what it is).

    The form's last variables are the disturbances of B_d, which cost gamma^2, and x+ is divided by the decay.
    """
    size, level = x.shape[1], arb(claim.specifications.hinf or 0.0)
    d = identity(size)[size - B_d.shape[1] :]
    after = product(ellipsoid.center, signals) + error + (product(B_d, d) if len(d) else 0)
    after = after / arb(claim.specifications.decay or 1.0)
    weight = ellipsoid.cost * int(not claim.silent) + ellipsoid.weight
    form = sandwich(after.T, P) - sandwich(x.T, P) + sandwich(signals.T, weight)
    form = form - (product(d.T, d) * (level * level) if len(d) else 0)
    return after, form - sandwich(error.T, ellipsoid.allowance(P)) * (1 - arb(claim.margin))


def _require_small_inputs(
    network: Network, gains: Gains, claims: Specifications, covariance: Certificate
) -> None:
    for s in network:
        if isinstance(covariance, CentralizedCertificate):
            states, P = network.states, covariance.P
        else:
            assert isinstance(covariance, DistributedCertificate)
            states, P = s.neighborhood, block_diag(*(covariance.P[j] for j in (s.name, *s.neighbors)))
        rows = dict(zip(s.inputs, _feedback(gains[s.name], states)))
        for name, limit in rms_limits(claims, s.inputs).items():
            k = rows[name][None] / arb(limit)
            require_definite(
                symmetric(exact(P)) - product(k.T, k), f"the input {name!r} may exceed its limit"
            )


def _centralized(
    network: Network,
    members: Sequence[Knowledge],
    gains: Gains,
    certificate: CentralizedCertificate,
    claim: Claim,
) -> dict[Edge, Array]:
    n = len(network.states)
    P, B_d = _matrix(certificate.P, n, "P"), claim.disturbances(disturbance_matrix(network).toarray())
    last = 2 * n + len(network.sectors)
    x, error, v, _ = np.split(identity(last + B_d.shape[1]), [n, 2 * n, last])
    require_definite(P, "P is not positive definite")
    ellipsoid = whole_ellipsoid(network, members, certificate.uncertainty, certificate.weights)
    sectors, pushed, read = SectorLoop.of(network)
    added = product(exact(pushed), v) if sectors else zeros(len(pushed), x.shape[1])
    felt = x + added[:n]
    u = product(np.vstack([_feedback(gains[s.name], network.states) for s in network]), felt)
    form = _change(ellipsoid, P, x, np.vstack([felt, u + added[n:]]), error, B_d, claim)[1]
    for (name, sector), own, row in zip(sectors.items(), v, read):
        z = product(exact(row[None]), np.vstack([felt, u]))
        below, above = (own[None] - z * (arb(slope) - arb(sector.nominal)) for slope in sector.slopes)
        form = form - symmetric(product(below.T, above)) * arb(certificate.sectors[name])
    require_definite(-form, NOT_DISSIPATIVE)
    rows = {s.name: network.locate(s.states) for s in network}
    sharing = [s.name for s in network if s.channels]
    pairs = [(name, name) for name in rows] + [(i, j) for k, i in enumerate(sharing) for j in sharing[:k]]
    return {(i, j): P[np.ix_(rows[i], rows[j])] for i, j in pairs}


def _distributed(
    network: Network,
    members: Sequence[Knowledge],
    gains: Gains,
    certificate: DistributedCertificate,
    claim: Claim,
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
            form = _share(network, one, gains[name], certificate, touching[name], blocks, claim)
            require_definite(-without_idle(form, sizes[name]), NOT_DISSIPATIVE)
        except CertificateError as error:
            raise CertificateError(f"{one.subsystem.mention}: {error}") from None
    return blocks


def _share(
    network: Network,
    one: Knowledge,
    gain: Gain,
    certificate: DistributedCertificate,
    edges: Sequence[Edge],
    blocks: Mapping[Edge, Array],
    claim: Claim,
) -> Array:
    """Return one agent's form. The forms of all agents add up to the network's, since each supply cancels."""
    s, B_d = one.subsystem, claim.disturbances(one.subsystem.B_d)
    around = list(dict.fromkeys([s.name, *s.neighbors, *(end for edge in edges for end in edge)]))
    states = [state for j in around for state in network[j].states]
    names = [
        *(("now", x) for x in states),
        *(("after", x) for x in states),
        *(("now", u) for u in s.foreign_inputs),
        *(("disturbance", str(k)) for k in range(B_d.shape[1])),
    ]
    variable = dict(zip(names, identity(len(names))))

    def pick(time: str, signals: Sequence[str]) -> Array:
        return np.array([variable[time, signal] for signal in signals], object).reshape(
            len(signals), len(names)
        )

    now, after = ({j: pick(time, network[j].states) for j in around} for time in ("now", "after"))
    u = product(_feedback(gain, s.neighborhood), pick("now", s.neighborhood))
    signals = np.vstack([pick("now", s.neighborhood), u, pick("now", s.foreign_inputs)])
    ellipsoid = local_ellipsoid(one, certificate.weights.get(s.name, ()))
    after[s.name], form = _change(
        ellipsoid, blocks[s.name, s.name], now[s.name], signals, after[s.name], B_d, claim
    )
    for i, j in edges:
        other = j if i == s.name else i
        acts = {
            s.name: u if s.name in network[other].neighbor_inputs else u[:0],
            other: pick("now", s.neighbor_inputs.get(other, ())),
        }
        if (supply := certificate.supply.get((i, j))) is not None:
            short = np.vstack([now[j], acts[j]])
            long = np.vstack([now[i], now[j], after[i], after[j], acts[i], acts[j]])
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
