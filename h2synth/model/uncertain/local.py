"""One subsystem's uncertain model."""

from collections.abc import Sequence

import attrs
import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.errors import located
from h2synth.core.immutable import remembered
from h2synth.core.linalg import block_diagonal
from h2synth.model.subsystem import Subsystem
from h2synth.model.uncertain.channel import Channel, Enclosure, condition
from h2synth.model.uncertain.multipliers import DataMultiplier, PriorMultiplier
from h2synth.sets.cone import Cone, add_cones, congruent


@attrs.frozen(eq=False)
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
        return Enclosure(center, R, np.vstack(outputs))


@remembered
def local_model(subsystem: Subsystem) -> UncertainModel:
    """Return what one agent can say about its own dynamics."""
    evidence = subsystem.consistent_plants.evidence
    with located(subsystem.mention):
        channels = () if subsystem.lft.is_known else (_channel(subsystem),)
    size = None if evidence is None else evidence.state_size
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
    rank = np.linalg.matrix_rank(B_w)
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
