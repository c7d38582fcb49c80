"""The edges' side of ADMM: agreed values, dual variables and matrix penalties."""

from collections.abc import Sequence

import numpy as np

from h2synth._arrays import Array
from h2synth._linalg import triangle
from h2synth.agents.messenger import Messenger, Port, Route, one_way
from h2synth.solvers.admm.stacks import cholesky_factors, geometric_means, inverses, times

OVER_RELAXATION = 1.45
FIRST_PENALTY = 2000.0
# An end's stiffness counts as at most this factor from the old penalty, which keeps the mean steady.
STIFFNESS_RANGE = 200.0
# A penalty stops growing once the ends' mismatch is this large in its norm; else it can run away.
LARGEST_MISMATCH = 12.0
# Relative to its diagonal. A penalty that is nearer to singular turns the next stiffness into rounding noise.
RIDGE = 1e-9


class Links:
    """Some agents' ends of edges, all with the same number of shared entries.

    Each end adds  (x - z)' M (x - z) / 2 - force' x  to its agent's objective. Both ends hold the
    same z and M, and opposite forces.
    """

    def __init__(
        self,
        messenger: Messenger,
        ports: Sequence[Port],
        agent: Array,
        cells: Array,
        pairs: Array,
        share: Array,
    ) -> None:
        # Per end: its agent, and where its entries sit in the agents' joined vectors and matrices.
        self.ports, self.agent, self.cells, self.pairs = ports, agent, cells, pairs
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
        self.M = np.tile(FIRST_PENALTY * np.eye(cells.shape[1]), (len(ports), 1, 1))
        self.z, self.force, self.mismatch = np.zeros((3, *cells.shape))

    def start(self, x: Array) -> None:
        self.z = (x[self.cells] + self.route.exchange(x[self.cells])) / 2

    def reconcile(self) -> None:
        """Make the two ends consistent, after each has been restored by itself."""
        self.z = (self.z + self.route.exchange(self.z)) / 2
        self.force = (self.force - self.route.exchange(self.force)) / 2
        self.M = (self.M + self.route.exchange(self.M)) / 2

    def linear_term(self) -> Array:
        return times(self.M, self.z) + self.force

    def agreed(self, x: Array) -> Array:
        """Swap copies of any point, and return the value that counts for each entry."""
        own = x[self.cells]
        return self.share * own + (1 - self.share) * self.route.exchange(own)

    def update(self, x: Array) -> tuple[Array, Array]:
        """Swap copies and take the ADMM step. Returns the agreed values and the squared residuals."""
        own = x[self.cells]
        other = self.route.exchange(own)
        self.mismatch = other - own
        move = OVER_RELAXATION * ((own + other) / 2 - self.z)
        pull = times(self.M, self.mismatch)
        self.z = self.z + move
        self.force = self.force + OVER_RELAXATION / 2 * pull
        residual = np.sum(self.mismatch * pull + move * times(self.M, move), axis=1)
        return self.share * own + (1 - self.share) * other, residual

    def adapt(self, covariances: Array, boost: Array) -> None:
        """Set each penalty to the geometric mean of its ends' Hessians, reduced to the edge."""
        softened = covariances[self.pairs] + inverses(cholesky_factors(self.M)) / STIFFNESS_RANGE
        stiffness = inverses(cholesky_factors(softened)) - (1 - 2 / STIFFNESS_RANGE) * self.M
        leads = self.leads
        theirs = self._carry(self.inwards, stiffness[~leads])
        M = theirs
        if leads.any():
            M = geometric_means(stiffness[leads], theirs) * boost[self.agent[leads], None, None]
            M *= 1 + RIDGE * np.eye(M.shape[1])
            mismatch = self.mismatch[leads]
            new, old = (np.sum(mismatch * times(penalty, mismatch), axis=1) for penalty in (M, self.M[leads]))
            # Where the ends are far apart, a softer penalty would let them drift further still.
            allowed = np.clip(
                new, np.where(old > LARGEST_MISMATCH**2, old, 0.0), np.maximum(old, LARGEST_MISMATCH**2)
            )
            M *= np.divide(allowed, new, out=np.ones(len(new)), where=new > 0)[:, None, None]
        self.M[leads], self.M[~leads] = M, self._carry(self.outwards, M)

    def rescale(self, factor: Array) -> None:
        """Follow a division of each agent's mu by its factor."""
        self.force *= factor[self.agent, None]
        self.M *= np.maximum(factor, 1.0)[self.agent, None, None]

    def _carry(self, route: Route, matrices: Array) -> Array:
        """Send symmetric matrices as their upper triangles."""
        size = matrices.shape[1]
        rows, columns = triangle(size)
        received = route.exchange(matrices[:, rows, columns])
        full = np.empty((len(received), size, size))
        full[:, rows, columns] = full[:, columns, rows] = received
        return full
