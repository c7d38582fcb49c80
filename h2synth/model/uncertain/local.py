"""One subsystem's uncertain model, in coordinates that floating point can handle.

Z Z' and M M' are never formed in the user's coordinates. Each cone is first centred on a plant
that fits and whitened, by the congruence T = [[I, Dc], [0, W]].
"""

from collections.abc import Sequence

import attrs
import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.errors import UnboundedUncertaintyError, located
from h2synth.core.factorizations import eigh
from h2synth.core.immutable import remembered
from h2synth.core.linalg import block_diagonal, identity, inverse_factor, nonzero, symmetrize
from h2synth.model.subsystem import Subsystem
from h2synth.model.uncertain.multipliers import DataMultiplier, PriorMultiplier
from h2synth.sets.multiplier import (
    Cone,
    Weights,
    add_cones,
    combine,
    congruent,
    diagonals,
    project,
    projection_error,
)


@attrs.frozen(eq=False, slots=False)
class Channel:
    """x+[rows] gains (center + Delta output) (x, u), where [I Delta] Pi [I Delta]' >= 0.

    Pi is any allowed weighting of ``basis``, ordered (x, z) as the paper's mirrored multiplier.
    At the interior weights, its z block is about -I.
    """

    rows: Array
    center: Array
    output: Array
    basis: Array
    weights: Weights
    summand: Array
    # For each matrix of the basis, a diagonal above its rounding error.
    error: Array | None = None

    def widened(self) -> "Channel":
        """Return the channel to design for: a certificate for it also holds in exact arithmetic."""
        if self.error is None:
            return self
        basis = self.basis.copy()
        np.einsum("kii->ki", basis)[...] += self.error * self.weights.positive[:, None]
        return Channel(self.rows, self.center, self.output, basis, self.weights, self.summand)

    def unwidened_error(self, w: Array) -> Array:
        """Return the rounding of each state's row that comes from weights of either sign."""
        if self.error is None:
            return np.zeros(len(self.rows))
        return (np.abs(w) * ~self.weights.positive) @ self.error[:, : len(self.rows)]

    def embedded(self, rows: Array, columns: Array, width: int) -> "Channel":
        """Return the channel as part of a larger model, at these rows and columns."""
        center, output = np.zeros((len(self.center), width)), np.zeros((len(self.output), width))
        center[:, columns], output[:, columns] = self.center, self.output
        return attrs.evolve(self, rows=rows[self.rows], center=center, output=output)

    def shape(self, w: Array) -> tuple[Array, Array, Array] | None:
        """Return one multiplier's ellipsoid in the coordinates W z, as its centre, its R and that W."""
        n = len(self.rows)
        Pi = symmetrize(self.multiplier(w))
        W = inverse_factor(-Pi[n:, n:])
        if W is None:
            return None
        shift = Pi[:n, n:] @ W.T
        return shift, Pi[:n, :n] + shift @ shift.T, W

    def multiplier(self, w: Array) -> Array:
        return (w @ self.basis.reshape(len(w), -1)).reshape(self.basis.shape[1:])

    def enclosure(self, w: Array) -> "Enclosure | None":
        """Return the ellipsoid of one multiplier, or None if it is unbounded."""
        if (shape := self.shape(w)) is None:
            return None
        shift, R, W = shape
        output = W @ self.output
        return Enclosure(self.center + shift @ output, R, output)


@attrs.frozen(eq=False)
class Enclosure:
    """The changes center + R^(1/2) U output to the model, over all U of norm at most 1."""

    center: Array
    R: Array
    output: Array


def condition(cone: Cone, change: Array, z: Array, state_size: Array, blame: str) -> Channel:
    """Turn the cone for a block into a channel, given one plausible value of the block.

    ``z`` maps (x, u) to the block's input, and ``blame`` explains an unbounded set.
    """
    n, n_z = change.shape
    center = np.concatenate([change, identity(n)], 1)
    # Each summand starts with a weight that gives its ellipsoid a unit radius.
    labels = np.array(sorted(set(cone.summand.tolist())))
    parts = (cone.summand == labels[:, None]) * cone.weights.interior
    radii = np.maximum(np.abs(diagonals(cone, center, parts)) @ state_size**-2.0, 1e-40)
    for _ in range(12):
        interior = (1 / radii) @ parts
        W = _whiten(cone, interior, n_z)
        if W is not None:
            T = np.concatenate([center, W @ identity(n_z + n)[:n_z]])
            basis, error = symmetrize(project(cone, T)), projection_error(cone, T)
            weights = attrs.evolve(cone.weights, interior=interior)
            return Channel(np.arange(n), change @ z, W @ z, basis, weights, cone.summand, error)
        if len(parts) == 1:
            break
        # Where the data are silent, their rounding term can outweigh the prior: trust them less.
        radii = np.maximum(radii, 100 * radii.min())
    raise UnboundedUncertaintyError(blame)


def _whiten(cone: Cone, w: Array, n_z: int) -> Array | None:
    """Find W that makes the z block -I. Each pass wins about seven digits of its conditioning."""
    W = identity(n_z)
    for _ in range(5):
        Q = -symmetrize(combine(cone, W @ identity(cone.size)[:n_z], w))
        scale = nonzero(np.sqrt(np.abs(Q.diagonal())))
        values, vectors = eigh(Q / (scale * scale[:, None]))
        if values[0] < -1e-12 * n_z or not Q.diagonal().all():
            return None
        W = (vectors / np.sqrt(np.maximum(values, 1e-14))).T / scale @ W
        if values[0] > 1e-9:
            return W
    return None


@attrs.frozen(eq=False, slots=False)
class UncertainModel:
    """x+ = known (x, u) + B_d d + the channels' terms, and y = output (x, u).

    x is a neighbourhood's states, led by those that the rows describe, or a whole network's.
    u is its own inputs, and then any ``foreign`` ones that its neighbours set.
    """

    known: Array
    B_d: Array
    output: Array
    inputs: int
    channels: tuple[Channel, ...]
    # A size for each described state that changes with its unit, where the data give one.
    state_size: Array | None = None
    foreign: int = 0
    # For an H-infinity level gamma, this is 1 / gamma^2. The disturbance then counts as uncertainty.
    beta: float = 0.0

    @property
    def states(self) -> int:
        return int(self.known.shape[1]) - self.inputs - self.foreign

    @property
    def own_inputs(self) -> slice:
        return slice(self.states, self.states + self.inputs)

    @property
    def nominal(self) -> Array:
        """[A B] of a plant that fits."""
        nominal = self.known.copy()
        for channel in self.channels:
            nominal[channel.rows] += channel.center
        return nominal

    def alone(self) -> "UncertainModel":
        """Return the model with all its neighbours' signals held at zero."""
        kept = np.r_[: len(self.known), self.own_inputs]
        channels = tuple(
            attrs.evolve(c, center=c.center[:, kept], output=c.output[:, kept]) for c in self.channels
        )
        return attrs.evolve(
            self, known=self.known[:, kept], output=self.output[:, kept], channels=channels, foreign=0
        )

    def times(self, factor: float) -> "UncertainModel":
        """Return the model with A and B multiplied by a factor, for all plants that fit."""
        if factor == 1:
            return self
        channels = []
        for c in self.channels:
            scale = np.repeat([factor, 1.0], [len(c.rows), len(c.output)])
            channels.append(attrs.evolve(c, center=factor * c.center, basis=c.basis * np.outer(scale, scale)))
        return attrs.evolve(self, known=factor * self.known, channels=tuple(channels))

    def silent(self) -> "UncertainModel":
        """Return the model with no performance output."""
        return attrs.evolve(self, output=self.output[:0])

    def enclosed(self, weights: Sequence[Array]) -> Enclosure | None:
        """Return the ellipsoid of [A B] for one multiplier per channel; None if it is unbounded."""
        center, R = self.known.copy(), np.zeros((len(self.known),) * 2)
        outputs = [self.known[:0]]
        if self.beta:
            R += self.beta * self.B_d @ self.B_d.T
        for channel, w in zip(self.channels, weights):
            enclosure = channel.enclosure(w)
            if enclosure is None:
                return None
            center[channel.rows] += enclosure.center
            R[channel.rows[:, None], channel.rows] += enclosure.R
            outputs.append(enclosure.output)
        return Enclosure(center, R, np.concatenate(outputs))


@remembered
def local_model(subsystem: Subsystem) -> UncertainModel:
    """Return what one agent can say about its own dynamics."""
    evidence = subsystem.consistent_plants.evidence
    with located(subsystem.mention):
        channels = () if subsystem.lft.is_known else (_channel(subsystem),)
    size = None if evidence is None else evidence.state_size
    if evidence is not None:
        evidence.release()
    known, inputs = subsystem.lft.known_part, len(subsystem.inputs)
    return UncertainModel(
        known, subsystem.B_d, subsystem.performance_map, inputs, channels, size, len(subsystem.foreign_inputs)
    )


def _channel(subsystem: Subsystem) -> Channel:
    lft, plants = subsystem.lft, subsystem.consistent_plants
    n, n_z = len(lft.A), len(lft.C_z)
    evidence = plants.evidence
    parts = [] if evidence is None else [DataMultiplier(subsystem).cone((n, n_z))]
    parts += [] if plants.prior is None else [PriorMultiplier(subsystem).cone((n, n_z))]
    size = np.ones(n) if evidence is None else evidence.state_size
    blame = f"{subsystem.mention}: the data do not determine the unknown entries"
    if evidence is not None:
        blame += f" (excitation rank {evidence.rank} of {n_z}, from {evidence.Z.shape[1]} samples)"
    blame += ". Record richer data, or give a prior."
    cone, change, z = _exploit_pattern(add_cones(parts), subsystem, size)
    return condition(cone, change, z, size, blame)


def _exploit_pattern(cone: Cone, subsystem: Subsystem, size: Array) -> tuple[Cone, Array, Array]:
    """Add what follows from the zeros of Delta and the rows that it does not reach.

    Rows with the same unknown columns form a block with its own copy of those z. The cone of the
    covering rectangle still holds, and so does its restriction to each block.
    """
    lft, Delta = subsystem.lft, subsystem.consistent_plants.member
    n, n_z = len(lft.A), len(lft.C_z)
    B_w = lft.B_w / size[:, None]
    rank = n if lft.is_plain and size.max() < 1e12 * size.min() else np.linalg.matrix_rank(B_w)
    independent = rank == B_w.shape[1]
    if (lft.pattern.all() and rank == n) or not (independent or lft.pattern.all()):
        return cone, lft.B_w @ Delta, lft.uncertain_input
    to_Delta = np.linalg.pinv(B_w) / size
    patterns, group = np.unique(lft.pattern, axis=0, return_inverse=True)
    blocks = [(group.ravel() == k, pattern) for k, pattern in enumerate(patterns) if pattern.any()]
    copies = [np.eye(n_z)[columns] for _, columns in blocks]
    cones = [congruent(cone, block_diagonal([np.vstack(copies), np.eye(n)]))]
    for k, (rows, _) in enumerate(blocks):
        own_copy = np.vstack([copy * (k == other) for other, copy in enumerate(copies)])
        cones.append(congruent(cone, block_diagonal([own_copy, lft.B_w[:, rows] @ to_Delta[rows]])))
    change = np.hstack([lft.B_w[:, rows] @ Delta[rows][:, columns] for rows, columns in blocks])
    return add_cones(cones), change, np.vstack(copies) @ lft.uncertain_input
