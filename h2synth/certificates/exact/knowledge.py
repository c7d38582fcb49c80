"""What a subsystem knows, and the inequalities that follow for its unknown block, from the raw data."""

from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np
from flint import arb

from h2synth.certificates.exact.balls import (
    definite_inverse,
    diagonal,
    exact,
    identity,
    independent_columns,
    norm,
    product,
    require_definite,
    sandwich,
    symmetric,
    zeros,
)
from h2synth.certificates.exact.sets import (
    OUTSIDE,
    Ball,
    Weights,
    has_free_cross_term,
    parts,
    quadrics,
    radius,
    restricted,
    sample_radius,
)
from h2synth.core.arrays import Array
from h2synth.core.errors import CertificateError
from h2synth.data.dataset import Dataset
from h2synth.model.data_matrices import DataMatrices
from h2synth.model.forgetting import forget_model
from h2synth.model.kinds import FittedSubsystem
from h2synth.model.subsystem import Subsystem
from h2synth.model.uncertain.multipliers import young_factors
from h2synth.sets.quadratic import EnergyBound


@attrs.frozen(eq=False)
class Samples:
    """M = B_w Delta Z + B_d D, where each entry of row r of G = [-Z; M] is off by at most ``errors[r]``."""

    G: Array
    errors: Array
    B_d: Array
    # For hard sensor errors: a column for each, by which it enters G.
    sensors: Array | None = None

    @classmethod
    def recorded(
        cls, data: Dataset, known: Array, z: Array, B_d: Array, errors: Array, sensors: bool = False
    ) -> "Samples":
        n, present = len(known), ~np.isnan(data.signals)
        steps = np.flatnonzero(data.continues & present[:, :-1].all(axis=0) & present[:n, 1:].all(axis=0))
        # G and its errors are the same linear map of the signals now and of the states one step later.
        mix = np.block([[-z, zeros(len(z), n)], [-known, identity(n)]])
        signals = exact(np.vstack([data.signals[:, steps], data.signals[:n, steps + 1]]))
        effects = mix * exact(np.append(errors, errors[:n]))
        return cls(product(mix, signals), np.abs(effects).sum(axis=1), B_d, effects if sensors else None)

    @classmethod
    def fitted(cls, evidence: DataMatrices) -> "Samples":
        G, errors = np.vstack([-evidence.Z, evidence.M]), np.append(evidence.Z_error, evidence.M_error)
        return cls(
            exact(G),
            exact(errors),
            exact(evidence.B_d),
            None if evidence.sensors is None else exact(evidence.sensors),
        )

    def multiplier(self, noise: Any, weights: Weights, young: tuple[float, float]) -> Array:
        """Return Pi with [B_w Delta, I] Pi [B_w Delta, I]' >= 0. ``young`` lies in (0, 1) x (0, inf)."""
        (size, count), (alpha, beta) = self.G.shape, exact(young)
        shape = (self.B_d.shape[1], count)
        B = np.vstack([zeros(size - len(self.B_d), self.B_d.shape[1]), self.B_d])
        Pi = zeros(size, size)
        assert 0 < alpha < 1 and beta > 0
        for quadric in quadrics(noise, shape, weights):
            centered = np.any(quadric.center) if np.ndim(quadric.center) == 0 else True
            G = self.G - product(B, exact(np.broadcast_to(quadric.center, shape))) if centered else self.G
            weighted = G * quadric.Q if quadric.Q.ndim == 1 else product(G, quadric.Q)
            # Young's inequality moves the errors' cross terms into a multiple of their squares.
            blur, R = (1 / alpha - 1) * np.abs(quadric.Q).sum(), quadric.R
            if quadric.S is not None:
                cross = product(G, quadric.S, B.T)
                blur = blur + np.abs(quadric.S).sum() / beta
                R = R + diagonal(beta * np.abs(quadric.S).sum(axis=0))
                Pi = Pi + cross + cross.T
            Pi = (
                Pi
                + (1 - alpha) * product(weighted, G.T)
                + sandwich(B, R)
                + diagonal(size * blur * self.errors * self.errors)
            )
        # The design has one more weight here, above all entries of S. Their true sizes replace it.
        weights.take(int(has_free_cross_term(noise, shape)), free=True)
        if self.sensors is not None:
            terms = [arb(count).sqrt() * column[:, None] for column in self.sensors.T] + [
                radius(noise, shape) * B
            ]
            terms = [term for term in terms if not all(entry.is_zero() for entry in term.ravel())]
            (total,), r = weights.take(1), weights.take(len(terms), free=True)
            require_definite(diagonal(r) - total, OUTSIDE)
            Pi = (
                Pi
                - total * product(self.G, self.G.T)
                + sum(own * product(term, term.T) for own, term in zip(r, terms))
            )
        return Pi


@attrs.frozen(eq=False)
class Knowledge:
    """x+ = known s + B_w Delta z s + B_d d, at the cost s' weight s, for the signals s."""

    subsystem: Subsystem
    known: Array
    z: Array
    B_d: Array
    noise: Any
    prior: Any

    @classmethod
    def of(cls, stated: Subsystem, black_box: bool) -> "Knowledge":
        s = forget_model(stated) if black_box else stated
        prior: Any
        noise, prior = (
            (s.consistent_plants.noise, s.consistent_plants.prior)
            if isinstance(s, FittedSubsystem)
            else (s.recorded_noise, s.prior)
        )
        B_d, lft = exact(s.B_d), stated.lft
        if s is not stated and s.noise is not stated.noise:
            assert s.consistent_plants.evidence is not None
            shape = stated.B_d.shape[1], s.consistent_plants.evidence.Z.shape[1]
            B_d = norm(exact(stated.B_d)) * identity(len(B_d))
            noise = round_sets(
                noise,
                radius(stated.recorded_noise, shape) ** 2,
                sample_radius(stated.recorded_noise, shape),
            )
        if s is not stated and prior is not None and prior is not stated.prior:
            block = radius(restricted(stated.prior, lft.pattern), lft.pattern.shape)
            prior = Ball(
                (
                    norm(exact(lft.known_part))
                    + norm(exact(lft.B_w)) * block * norm(exact(lft.uncertain_input))
                )
                ** 2
            )
        prior = None if prior is None or s.lft.is_known else restricted(prior, s.lft.pattern)
        return cls(s, exact(s.lft.known_part), exact(s.lft.uncertain_input), B_d, noise, prior)

    def samples(self) -> Samples | None:
        """The level of rounding is taken from the design, since it is an assumption and not a result."""
        s, evidence = self.subsystem, self.subsystem.consistent_plants.evidence
        if evidence is None or isinstance(s, FittedSubsystem):
            return None if evidence is None else Samples.fitted(evidence)
        assert s.data is not None and evidence.errors is not None
        return Samples.recorded(s.data, self.known, self.z, self.B_d, evidence.errors, bool(s.sensor_error))

    def prior_multiplier(self, weights: Weights) -> Array:
        lft = self.subsystem.lft
        P: Any = sum(quadric.matrix() for quadric in quadrics(self.prior, lft.pattern.shape, weights))
        return sandwich(two_blocks(identity(len(self.z)), exact(lft.B_w)), P)

    def channel(self, weights: Weights) -> tuple[Array, Array]:
        """Return Pi and the map from the signals to z, with a copy of z per pattern of unknowns."""
        lft, plants, samples = self.subsystem.lft, self.subsystem.consistent_plants, self.samples()

        def multiplier() -> Array:
            Pi = zeros(*[len(self.z) + len(self.known)] * 2)
            if samples is not None and plants.evidence is not None and plants.noise is not None:
                Pi = Pi + samples.multiplier(
                    self.noise, weights, young_factors(plants.evidence, plants.noise)
                )
            return Pi if self.prior is None else Pi + self.prior_multiplier(weights)

        Pi = multiplier()
        if not weights.left:
            return Pi, self.z
        patterns = [pattern for pattern in np.unique(lft.pattern, axis=0) if pattern.any()]
        copies = [identity(len(self.z))[pattern] for pattern in patterns]
        Pi = sandwich(two_blocks(np.vstack(copies), identity(len(self.known))), Pi)
        for pattern in patterns:
            own = np.vstack([copy * int(other is pattern) for copy, other in zip(copies, patterns)])
            Pi = Pi + sandwich(
                two_blocks(own, self._keeping((lft.pattern == pattern).all(axis=1))), multiplier()
            )
        return Pi, product(np.vstack(copies), self.z)

    def _keeping(self, rows: Array) -> Array:
        """Return L for which L B_w Delta keeps only these rows of Delta."""
        B_w, evidence = self.subsystem.lft.B_w, self.subsystem.consistent_plants.evidence
        basis = independent_columns(B_w)
        if len(basis) < len(rows) and not rows.all():
            raise CertificateError("a multiplier has too many weights")
        # Any left inverse is valid. The design weighs the states by their size.
        B = exact(B_w[:, basis])
        weighted = B.T * exact(np.ones(len(B)) if evidence is None else evidence.state_size**-2.0)
        inverse = definite_inverse(product(weighted, B))
        if inverse is None:
            raise CertificateError("the columns of B_w are too nearly dependent")
        return product(B * exact(rows[basis]), inverse, weighted)

    def weight(self) -> Array:
        """Return the positive semidefinite matrix of the stage cost, over the signals."""
        s, width = self.subsystem, len(self.subsystem.signal_names)
        n, inputs = len(s.states), slice(len(s.neighborhood), len(s.neighborhood) + len(s.inputs))
        if s.C is None and s.D is None:
            weight = zeros(width, width)
            weight[:n, :n], weight[inputs, inputs] = _semidefinite(s.Q, n), _semidefinite(s.R, len(s.inputs))
            return weight
        output = zeros(len(s.D if s.C is None else s.C), width)
        if s.C is not None:
            output[:, : s.C.shape[1]] = exact(s.C)
        if s.D is not None:
            output[:, inputs] = exact(s.D)
        return product(output.T, output)


def _semidefinite(weight: Array | None, size: int) -> Array:
    """A weight may be indefinite by its own rounding. Return one that provably is not, and is no smaller."""
    if weight is None:
        return identity(size)
    matrix, used = symmetric(exact(weight)), np.flatnonzero(weight.any(axis=0) | weight.any(axis=1))
    for share in (0.0, 1e-15, 1e-13, 1e-11, 2e-9):
        raised = matrix + diagonal(arb(share) * np.diag(matrix))
        if definite_inverse(raised[np.ix_(used, used)]) is not None:
            return raised
    raise CertificateError("a weight Q or R is not positive semidefinite")


def round_sets(like: Any, energy: arb, sample: arb | None) -> Sequence[Ball]:
    """Return proven bounds on the noise's norms, of the same kinds as the design's ``like``."""
    return [
        Ball(energy) if type(part) is EnergyBound or sample is None else Ball(sample * sample, True)
        for part in parts(like)
    ]


def two_blocks(first: Array, second: Array) -> Array:
    return np.block(
        [[first, zeros(len(first), second.shape[1])], [zeros(len(second), first.shape[1]), second]]
    )
