"""An uncertainty channel in coordinates that floating point can handle.

Z Z' and M M' are never formed in the user's coordinates. Each cone is first centred on a plant
that fits and whitened, by the congruence T = [[I, Dc], [0, W]].
"""

import attrs
import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.errors import UnboundedUncertaintyError
from h2synth.core.linalg import inverse_factor, nonzero, symmetrize
from h2synth.sets.cone import Cone, Weights, combine, project, projection_error


@attrs.frozen(eq=False)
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
        return attrs.evolve(self, basis=basis, error=None)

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
    center = np.hstack([change, np.eye(n)])
    # Each summand starts with a weight that gives its ellipsoid a unit radius.
    labels = np.unique(cone.summand)
    parts = [np.where(cone.summand == label, cone.weights.interior, 0.0) for label in labels]
    radii = np.array([np.abs(np.diag(combine(cone, center, part))) @ state_size**-2.0 for part in parts])
    radii = np.maximum(radii, 1e-40)
    for _ in range(12):
        interior = np.sum(np.array(parts) / radii[:, None], axis=0)
        W = _whiten(cone, interior, n_z)
        if W is not None:
            T = np.vstack([center, np.pad(W, ((0, 0), (0, n)))])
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
    W = np.eye(n_z)
    padding = np.zeros((n_z, cone.size - n_z))
    for _ in range(5):
        Q = -symmetrize(combine(cone, np.hstack([W, padding]), w))
        scale = nonzero(np.sqrt(np.abs(np.diag(Q))))
        values, vectors = np.linalg.eigh(Q / np.outer(scale, scale))
        if values[0] < -1e-12 * n_z or not Q.diagonal().all():
            return None
        W = (vectors / np.sqrt(np.maximum(values, 1e-14))).T / scale @ W
        if values[0] > 1e-9:
            return W
    return None
