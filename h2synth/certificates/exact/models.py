"""Ellipsoids that provably hold every plant that fits, for one agent or for a whole network."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from flint import arb

from h2synth.certificates.exact.balls import definite_inverse, diagonal, identity, product, sandwich, zeros
from h2synth.certificates.exact.knowledge import Knowledge, Samples, round_sets, two_blocks
from h2synth.certificates.exact.sets import Ball, Weights, radius, sample_radius
from h2synth.core.arrays import Array
from h2synth.core.errors import CertificateError
from h2synth.data.dataset import joint_recording
from h2synth.model.kinds import FittedSubsystem
from h2synth.model.network import Network
from h2synth.model.uncertain.central import pooled_evidence, pooled_subsystems, unstructured_evidence
from h2synth.model.uncertain.multipliers import young_factors

# Relative to the Lyapunov matrix, each state's uncertainty is raised by this much, so that it has an inverse.
FLOOR = 2.0**-140


@attrs.define(eq=False)
class Ellipsoid:
    """Each plant that fits has x+ = center s + e with e' R^-1 e <= s' Z s, channel by channel.

    ``cost`` is the stage cost, ``weight`` the sum of the channels' Z, and R is block diagonal over the
    channels.
    """

    center: Array
    cost: Array
    R: Array
    weight: Any = 0

    def add(self, rows: Array, Pi: Array, z: Array, weights: Weights) -> None:
        """Add the channel with [Delta I] Pi [Delta I]' >= 0, which adds Delta z s to these rows of x+."""
        if weights.left:
            raise CertificateError("a multiplier has too many weights")
        inverse = definite_inverse(-Pi[: len(z), : len(z)])
        if inverse is None:
            raise CertificateError("a multiplier does not bound the uncertainty")
        middle = product(Pi[len(z) :, : len(z)], inverse)
        self.center[rows] += product(middle, z)
        self.R[np.ix_(rows, rows)] += Pi[len(z) :, len(z) :] + product(middle, Pi[: len(z), len(z) :])
        self.weight = self.weight + sandwich(z.T, inverse)

    def raised(self, P: Array) -> Array:
        return self.R + diagonal(arb(FLOOR) / np.diag(P))

    def allowance(self, P: Array) -> Array:
        """Return the inverse of R. There is none if the multiplier proves that no plant fits."""
        inverse = definite_inverse(self.raised(P))
        if inverse is None:
            raise CertificateError("its multiplier shows that no plant fits the data and the bounds")
        return inverse


def _readers(weights: Sequence[Array], count: int) -> list[Weights]:
    if len(weights) != count:
        raise CertificateError(f"it has {len(weights)} multipliers, where {count} are needed")
    return list(map(Weights, weights))


def local_ellipsoid(knowledge: Knowledge, weights: Sequence[Array]) -> Ellipsoid:
    n = len(knowledge.known)
    ellipsoid = Ellipsoid(knowledge.known.copy(), knowledge.weight(), zeros(n, n))
    for reader in _readers(weights, int(not knowledge.subsystem.lft.is_known)):
        ellipsoid.add(np.arange(n), *knowledge.channel(reader), reader)
    return ellipsoid


def whole_ellipsoid(
    network: Network, members: Sequence[Knowledge], kind: str, weights: Sequence[Array]
) -> Ellipsoid:
    n, width = len(network.states), len(network.states) + len(network.inputs)
    ellipsoid, pick = Ellipsoid(zeros(n, width), zeros(width, width), zeros(n, n)), identity(width)
    rows = {one: network.locate(one.subsystem.states) for one in members}
    columns = {one: network.locate(one.subsystem.signal_names) for one in members}
    for one in members:
        ellipsoid.center[np.ix_(rows[one], columns[one])] = one.known
        ellipsoid.cost[np.ix_(columns[one], columns[one])] += one.weight()
    if kind == "unstructured" and not all(isinstance(s, FittedSubsystem) for s in network):
        (reader,) = _readers(weights, 1)
        ellipsoid.add(np.arange(n), _unstructured(network, members, reader), pick, reader)
        return ellipsoid
    pooled = [one for one in members if kind == "pooled" and one.subsystem in pooled_subsystems(network)]
    separate = [one for one in members if one not in pooled and not one.subsystem.lft.is_known]
    readers = _readers(weights, len(separate) + bool(pooled))
    for one, reader in zip(separate, readers):
        Pi, z = one.channel(reader)
        ellipsoid.add(rows[one], Pi, product(z, pick[columns[one]]), reader)
    if pooled:
        Pi, z = _pooled(network, pooled, [product(one.z, pick[columns[one]]) for one in pooled], readers[-1])
        ellipsoid.add(np.concatenate([rows[one] for one in pooled]), Pi, z, readers[-1])
    return ellipsoid


def stacked_B_d(members: Sequence[Knowledge]) -> Array:
    B_d = members[0].B_d
    for one in members[1:]:
        B_d = two_blocks(B_d, one.B_d)
    return B_d


def _noise_shape(one: Knowledge) -> tuple[int, int]:
    assert one.subsystem.consistent_plants.evidence is not None
    return one.subsystem.consistent_plants.evidence.noise_shape


def _pooled(
    network: Network, members: Sequence[Knowledge], maps: Sequence[Array], weights: Weights
) -> tuple[Array, Array]:
    """One bound on the summed energy. Rows of Z for one signal merge, unless a prior tells them apart."""
    recorded = [samples for one in members if (samples := one.samples()) is not None]
    count = max(samples.G.shape[1] for samples in recorded)
    merged: dict[object, int] = {}
    z_rows, Z, Z_errors, M, M_errors = [], list[Array](), [], [], []
    places: list[list[int]] = []
    for one, samples, z in zip(members, recorded, maps):
        G = np.hstack([samples.G, zeros(len(samples.G), count - samples.G.shape[1])])
        places.append([])
        for row, values, error in zip(z, G, samples.errors):
            same = tuple(entry.mid().man_exp() for entry in (*row, *values))
            key = (
                same if one.prior is None and all(entry.is_exact() for entry in (*row, *values)) else object()
            )
            if key not in merged:
                merged[key] = len(Z)
                z_rows.append(row)
                Z.append(values)
                Z_errors.append(error)
            Z_errors[merged[key]] = max(Z_errors[merged[key]].upper(), error.upper())
            places[-1].append(merged[key])
        M += list(G[len(z) :])
        M_errors += list(samples.errors[len(z) :])
    joint = Samples(np.array([*Z, *M]), np.array([*Z_errors, *M_errors]), stacked_B_d(members))
    energy = sum(radius(one.noise, _noise_shape(one)) ** 2 for one in members)
    Pi, first = joint.multiplier(Ball(energy), weights, young_factors(*pooled_evidence(network)[:2])), len(Z)
    for one, place in zip(members, places):
        if one.prior is not None:
            own = [*place, *range(first, first + len(one.known))]
            Pi[np.ix_(own, own)] += one.prior_multiplier(weights)
        first += len(one.known)
    return Pi, np.array(z_rows)


def _unstructured(network: Network, members: Sequence[Knowledge], weights: Weights) -> Array:
    """All of [A B] is unknown. The noise and the priors keep only the sums of their squared norms."""
    (evidence, like), names = unstructured_evidence(network), (*network.states, *network.inputs)
    data = joint_recording({s.name: s.data for s in network if s.data is not None}).select(names)
    n, width = len(network.states), len(names)
    assert evidence.errors is not None
    samples = Samples.recorded(data, zeros(n, width), identity(width), stacked_B_d(members), evidence.errors)
    each = [sample_radius(one.noise, _noise_shape(one)) for one in members]
    sample = None if any(own is None for own in each) else sum((own * own for own in each), arb(0)).sqrt()
    noise = round_sets(like, sum(radius(one.noise, _noise_shape(one)) ** 2 for one in members), sample)
    Pi = samples.multiplier(noise, weights, young_factors(evidence, like))
    if all(one.prior is not None for one in members):
        squared = sum(radius(one.prior, one.known.shape) ** 2 for one in members)
        (w,) = weights.take(1)
        Pi = Pi + w * two_blocks(-identity(width), squared * identity(n))
    return Pi
