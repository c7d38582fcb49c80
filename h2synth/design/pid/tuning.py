"""Tuning all PID loops together, for the least mean cost on some plants.

The cost is a sum of squares over frequency, so Gauss-Newton steps suit it. They start from zero gains on a
circle so large that the loop counts as stable, and that circle then shrinks to the unit one.
"""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from h2synth.controllers.pid import Loop
from h2synth.core.arrays import Array
from h2synth.design.pid.plants import Plants

GRID = np.concatenate(
    [np.geomspace(1e-5, 1e-3, 9)[:-1], np.geomspace(1e-3, 0.3, 70), np.linspace(0.3, np.pi, 72)[1:]]
)
WIDTHS = np.diff(np.concatenate([[0], (GRID[1:] + GRID[:-1]) / 2, [np.pi]])) / np.pi
# The circle's margin starts at the first, is divided by the second, and drops to zero below the third.
FIRST_MARGIN, SHRINKING, LAST_MARGIN = 0.2, 3.0, 1e-3
MOST_STAGES, HALVINGS = 40, 10
# The steps on the way and on the unit circle, with the gain in cost at which they end.
ON_THE_WAY, AT_LAST = (4, 0.01), (40, 2e-4)
# Between two points of the grid, a larger turn of the characteristic function may hide a pole's crossing.
LARGEST_TURN = 2.2
# In radians a step, the bandwidth of the faintest loop that the grid still resolves.
FAINT = 1e-4
# The derivative's filter, in steps. It halves the gain at the highest frequency, and keeps most of the lead.
FILTER = 0.5
PROPORTIONAL, INTEGRAL, DERIVATIVE = range(3)


@attrs.frozen(eq=False)
class Task:
    """Each loop is (input, output), and ``free`` says which of its three gains may differ from zero.

    The gains are for a period of 1 and the plants' own units. With ``signs``, a loop's gains share one.
    """

    plants: Plants
    pairs: Sequence[tuple[str, str]]
    free: Array
    # The weight of each output's sum, in the log's units, and a factor on the inputs' weights.
    sums: Mapping[str, float]
    effort: float = 1.0
    signs: Array | None = None
    # A further weight on some inputs at each point of the grid, in the log's units.
    roll_off: Mapping[str, Array] = attrs.field(factory=dict)

    def loops(self, gains: Array, dt: float) -> tuple[Loop, ...]:
        sizes = self.plants.sizes
        stated = [own * [1, 1 / dt, dt] * sizes[u] / sizes[y] for (u, y), own in zip(self.pairs, gains)]
        return tuple(
            Loop(u, y, *(float(f"{k:.5g}") + 0.0 for k in (*own, FILTER * dt * bool(own[DERIVATIVE]))))
            for (u, y), own in zip(self.pairs, stated)
        )


class Tuned(NamedTuple):
    cost: float
    gains: Array


class _Circle:
    """The loop's responses on one circle, where it counts as stable if all its poles lie inside."""

    def __init__(self, task: Task, margin: float) -> None:
        plants, z = task.plants, (1 + margin) * np.exp(1j * GRID)
        (self.A, B, self.N), p, self.task = plants.at(z), len(plants.outputs), task
        driven = [plants.inputs.index(u) for u, _ in task.pairs]
        self.read = np.eye(p)[[plants.outputs.index(y) for _, y in task.pairs]]
        self.B, change = B[..., driven], 1 - 1 / z
        self.terms = np.column_stack([np.ones(len(z)), 1 / change, change / (1 + FILTER * change)])
        # An integrator's pole lies inside, and is taken out since it turns too fast for the grid.
        self.cleared = np.angle(change) * task.free[:, INTEGRAL].sum()
        sums = np.array([task.sums.get(y, 0.0) * plants.sizes[y] ** 2 for y in plants.outputs])
        on_y, on_u = plants.weighted[:, :p], task.effort**0.5 * plants.weighted[:, p:][:, driven]
        self.Q = on_y.T @ on_y + np.diag(sums) / np.abs(z - 1)[:, None, None] ** 2
        more = np.transpose([task.roll_off.get(u, 0 * GRID) * plants.sizes[u] ** 2 for u, _ in task.pairs])
        self.S, self.R = on_y.T @ on_u, on_u.T @ on_u + more[:, None] * np.eye(len(driven))
        self.Q, self.R = (
            self.Q + plants.priced(plants.outputs, z),
            self.R + plants.priced([u for u, _ in task.pairs], z),
        )

    def evaluate(self, gains: Array) -> tuple[float, tuple[Array, ...]]:
        """Return the mean cost, which is infinite unless all loops are stable, and what a step needs."""
        K = (self.terms @ gains.T)[:, :, None] * self.read
        difference = self.A + self.B @ K
        turns = (np.diff(np.angle(np.linalg.slogdet(difference)[0]) + self.cleared) + np.pi) % (
            2 * np.pi
        ) - np.pi
        if not (np.abs(turns).max() < LARGEST_TURN and np.abs(turns.sum(axis=1)).max() < np.pi / 4):
            return math.inf, ()
        inverse, cross = np.linalg.inv(difference), self.S @ K
        y, weight = inverse @ self.N, self.Q - cross - cross.mT.conj() + K.mT.conj() @ self.R @ K
        spectrum = y @ y.mT.conj() * (WIDTHS / len(y))[:, None, None]
        return float(np.sum(weight * spectrum.mT).real), (K, inverse, weight, spectrum)

    def step(self, gains: Array, K: Array, inverse: Array, weight: Array, spectrum: Array) -> Array:
        # A change of one loop's gain acts as its output's value, added to its command.
        T, by_command = inverse @ self.B, self.S - K.mT.conj() @ self.R
        pull = T.mT.conj() @ weight + by_command.mT.conj()
        gram = pull @ T + T.mT.conj() @ by_command + self.R
        slope = -(np.einsum("kflp,kfpl->fl", pull, spectrum @ self.read.T).T @ self.terms.conj()).real.ravel()
        both = np.sum(gram * (self.read @ spectrum @ self.read.T).mT, axis=0)
        curvature = np.einsum("fij,fs,ft->isjt", both, self.terms.conj(), self.terms, optimize=True).real
        curvature, free = curvature.reshape(len(slope), -1), self.task.free.ravel().copy()
        if self.task.signs is not None:
            free &= (gains.ravel() != 0) | (np.repeat(self.task.signs, 3) * slope < 0)
        scale = np.sqrt(np.abs(np.diag(curvature)[free])) + 1e-150
        scaled = curvature[np.ix_(free, free)] / np.outer(scale, scale) + 1e-8 * np.eye(len(scale))
        step = np.zeros(len(slope))
        step[free] = -np.linalg.solve(scaled, slope[free] / scale) / scale
        return step.reshape(gains.shape)

    def descend(self, gains: Array, steps: int, least: float) -> Tuned:
        (cost, parts), signs = self.evaluate(gains), self.task.signs
        for _ in range(steps if cost < math.inf else 0):
            step, before = self.step(gains, *parts), cost
            for length in 0.5 ** np.arange(HALVINGS):
                trial = gains + length * step
                trial *= True if signs is None else trial * signs[:, None] > 0
                if (found := self.evaluate(trial))[0] < cost:
                    gains, (cost, parts) = trial, found
                    break
            if cost >= (1 - least) * before:
                break
        return Tuned(cost, gains)


def tune_from_rest(task: Task) -> Tuned | None:
    """Start from a faint integral action with the sign of the gain at rest, which a stable plant bears.

    The shrinking circle misses that where a slow mode turns the response round.
    """
    circle = _Circle(task, 0.0)
    at_rest = (circle.read @ np.linalg.pinv(circle.A[0, 0]) @ circle.B[0, 0]).real
    return tune(task, np.outer(FAINT * np.diag(np.linalg.pinv(at_rest)), np.arange(3) == INTEGRAL))


def tune(task: Task, start: Array | None = None) -> Tuned | None:
    """Return a local optimum; None if no gains were found that stabilise all the plants."""
    gains, margin = (np.zeros(task.free.shape), FIRST_MARGIN) if start is None else (start * task.free, 0.0)
    if task.signs is not None:
        gains = gains * (gains * task.signs[:, None] > 0)
    reached, shrinking = math.inf, SHRINKING
    with np.errstate(all="ignore"):
        for _ in range(MOST_STAGES):
            found = _Circle(task, margin).descend(gains, *(ON_THE_WAY if margin else AT_LAST))
            if found.cost < math.inf and not margin:
                return found
            if found.cost < math.inf:
                gains, reached, shrinking = found.gains, margin, min(shrinking**2, SHRINKING)
                margin = reached / shrinking * (reached > LAST_MARGIN)
            elif reached == math.inf:
                margin = max(SHRINKING * margin, 3 * LAST_MARGIN)
            elif (shrinking := shrinking**0.5) < 1.02:
                break
            else:
                margin = reached / shrinking
    return None
