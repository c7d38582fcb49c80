"""The edges' side of ADMM: what each end believes of the other, as a point, a force and a matrix penalty."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial

import numpy as np

from h2synth.agents.messenger import Messenger, Port, Route, one_way
from h2synth.core.arrays import Array
from h2synth.core.linalg import triangle
from h2synth.core.threads import Workers
from h2synth.solvers.admm.kernel import asymmetric_means, positive_inverses
from h2synth.solvers.admm.stacks import times

# The share of the way by which an end's belief follows the news. Plain ADMM has a half.
TRUST = 0.8
FIRST_PENALTY = 2000.0
# An end's stiffness counts as at most this factor from the old penalty, which keeps the mean steady.
STIFFNESS_RANGE = 200.0
# Leaning takes a penalty at most this factor from the geometric mean, and fades beyond this mismatch.
MOST_TILT, NEAR = 5.0, 5.0
# Between two agents with more neighbours than this, boosts and asymmetry fade: in a clique they run away.
# The boost comes back below this mismatch.
CROWDED, SETTLED = 16, 0.7
# A penalty stops growing once the ends' mismatch is this large in its norm; else it can run away.
LARGEST_MISMATCH = 12.0
# Relative to its diagonal. A penalty that is nearer to singular turns the next stiffness into rounding noise.
RIDGE = 1e-9


class Ends(ABC):
    """Some agents' ends of agreements, all on the same number of entries.

    Each end adds  (x - z)' M (x - z) / 2 - force' x  to its agent's objective. That is its model of the
    others' cost.
    """

    def __init__(self, agent: Array, cells: Array, pairs: Array) -> None:
        # Per end: its agent, and its entries' places in the agents' joined vectors and its batch's matrices.
        self.agent, self.cells, self.pairs = agent, cells, pairs
        self.M = np.tile(FIRST_PENALTY * np.eye(cells.shape[1]), (len(agent), 1, 1))
        self.z, self.force, self.mismatch = np.zeros((3, *cells.shape))

    def linear_term(self) -> Array:
        return times(self.M, self.z) + self.force

    def rescale(self, factor: Array) -> None:
        """Follow a division of each agent's mu by its factor."""
        self.force *= factor[self.agent, None]
        self.M *= np.maximum(factor, 1.0)[self.agent, None, None]

    @abstractmethod
    def start(self, x: Array) -> None:
        """Take the first belief from the copies at this point."""

    @abstractmethod
    def agreed(self, x: Array) -> Array:
        """Swap copies of any point, and return the value that counts for each entry."""

    @abstractmethod
    def update(self, x: Array) -> tuple[Array, Array]:
        """Swap copies and take the ADMM step. Returns the agreed values and the squared residuals."""

    @abstractmethod
    def adapt(self, covariances: Array, boost: Array, asymmetry: Array, workers: Workers) -> None:
        """Set the penalties from each end's block of its agent's inverse Hessian, and use those up."""


class Links(Ends):
    """Ends of edges. If both ends have the same M, this is over-relaxed ADMM."""

    def __init__(
        self,
        messenger: Messenger,
        ports: Sequence[Port],
        agent: Array,
        cells: Array,
        pairs: Array,
        share: Array,
    ) -> None:
        super().__init__(agent, cells, pairs)
        # The weight of this end's copy in the agreed value.
        self.share = share
        self.route = Route(messenger, "iterate", ports, [1] * len(ports))
        # The end whose name sorts first works out the edge's penalty.
        self.leads = np.array([agent < peer for agent, peer in ports])
        leading, trailing = (
            [port for port in ports if (port[0] < port[1]) == side] for side in (True, False)
        )
        self.inwards = one_way(messenger, "stiffness", trailing, leading)
        self.outwards = one_way(messenger, "penalty", leading, trailing)
        degrees = np.array([[len(messenger.graph.peers[end]) for end in port] for port in ports])
        self.room = np.minimum(CROWDED / degrees.min(axis=1), 1.0)

    def start(self, x: Array) -> None:
        self.z = (x[self.cells] + self.route.exchange(x[self.cells])) / 2

    def agreed(self, x: Array) -> Array:
        own = x[self.cells]
        return self.share * own + (1 - self.share) * self.route.exchange(own)

    def update(self, x: Array) -> tuple[Array, Array]:
        own = x[self.cells]
        slope = self.force - times(self.M, own - self.z)
        other, other_slope = self.route.exchange(own), self.route.exchange(slope)
        self.mismatch, move = other - own, TRUST * (other - self.z)
        self.z = self.z + move
        self.force = self.force - TRUST * (other_slope + self.force)
        residual = _energy(self.M, self.mismatch) + _energy(self.M, move)
        return self.share * own + (1 - self.share) * other, residual

    def adapt(self, covariances: Array, boost: Array, asymmetry: Array, workers: Workers) -> None:
        """Set each penalty to a mean of the two ends' Hessians, reduced to the edge.

        On a tree the other end's Hessian alone would be exact, and on a loop only equal penalties are sure to
        converge. ``asymmetry`` goes from those, at 0, to that, at a half.
        """
        leads, M, old = self.leads, self.M, _energy(self.M, self.mismatch)
        stiffness = workers.fill(covariances, stiffness_of, covariances, M)
        theirs = self._carry(self.inwards, stiffness[~leads])
        # A Hessian says little of where the other end is, if that is far away.
        asymmetry = self.room * asymmetry[self.agent] / (1 + old / NEAR**2)
        means, work = np.empty((len(theirs), 2, *M.shape[1:])), partial(asymmetric_means, most=MOST_TILT)
        workers.fill(means, work, stiffness[leads], theirs, asymmetry[leads])
        M[leads], M[~leads] = means[:, 0], self._carry(self.outwards, means[:, 1])
        np.einsum("bii->bi", M)[...] *= 1 + RIDGE
        new = _energy(M, self.mismatch)
        # Where the ends are far apart, a softer penalty would let them drift further still.
        least, most = np.where(old > LARGEST_MISMATCH**2, old, 0.0), np.maximum(old, LARGEST_MISMATCH**2)
        boost = boost[self.agent] ** (1 - (1 - self.room**2) * old / (old + SETTLED**2))
        M *= np.divide(np.clip(boost * new, least, most), new, out=boost, where=new > 0)[:, None, None]

    def _carry(self, route: Route, matrices: Array) -> Array:
        """Send symmetric matrices as their upper triangles."""
        size = matrices.shape[1]
        rows, columns = triangle(size)
        places = np.empty((size, size), int)
        places[rows, columns] = places[columns, rows] = np.arange(len(rows))
        sent = matrices.reshape(-1, size**2).take(size * rows + columns, axis=1)
        return route.exchange(sent).take(places, axis=1)


def _energy(M: Array, vectors: Array) -> Array:
    return np.vecdot(vectors, times(M, vectors))


def stiffness_of(covariances: Array, M: Array) -> Array:
    """Return each end's Hessian, reduced to the edge, without its own penalty."""
    softened = covariances + positive_inverses(M) / STIFFNESS_RANGE
    return positive_inverses(softened) - (1 - 2 / STIFFNESS_RANGE) * M
