"""ADMM on a number that a whole component shares. The polls carry it, so it reaches everyone in a round."""

from collections.abc import Sequence

import numpy as np

from h2synth.agents.messenger import Messenger, Poll
from h2synth.core.arrays import Array
from h2synth.core.threads import Workers
from h2synth.solvers.admm.links import Ends, stiffness_of

RELAXATION = 1.4


class Consensus(Ends):
    """Each agent's copy is tied to the mean of all, with a penalty like the agent's own stiffness."""

    def __init__(
        self, messenger: Messenger, names: Sequence[str], agent: Array, cells: Array, pairs: Array
    ) -> None:
        super().__init__(agent, cells, pairs)
        self.poll = Poll(messenger, names)
        self.is_root = np.array([messenger.graph.roots[name] == name for name in names])

    def start(self, x: Array) -> None:
        self.z = self.agreed(x)

    def agreed(self, x: Array) -> Array:
        """Return the root's copy, which is exact where all copies are equal."""
        return self.poll.totals(x[self.cells[:, 0]] * self.is_root).T

    def update(self, x: Array) -> tuple[Array, Array]:
        own, M = x[self.cells], self.M[:, 0]
        weighted, force, total = self.poll.totals(*np.hstack([M * own, self.force, M]).T)[..., None]
        mean = weighted / total
        move = RELAXATION * (mean - self.z) - force / total
        self.mismatch = mean - own
        self.force = self.force - M * (RELAXATION * (own - self.z) - move)
        self.z = self.z + move
        return mean, (M * (self.mismatch**2 + move**2))[:, 0]

    def adapt(self, covariances: Array, boost: Array, asymmetry: Array, workers: Workers) -> None:
        """A boost would only hold the mean back, since all agents' penalties add up in it."""
        self.M = stiffness_of(covariances, self.M)
