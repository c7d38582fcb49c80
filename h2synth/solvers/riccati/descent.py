"""Minimising the game's bound over the weights, and over the free entries of a gain.

L-BFGS runs on top of a block-diagonal Hessian, one block per channel and per input, and a
barrier keeps the weights inside their cones.
"""

from collections.abc import Callable, Sequence

import attrs
import numpy as np
from scipy.linalg import lapack

from h2synth.core.arrays import Array
from h2synth.core.linalg import inverse_factor, nonzero, spans
from h2synth.sets.multiplier import Weights
from h2synth.solvers.interface import Budget
from h2synth.solvers.riccati.game import Game
from h2synth.solvers.riccati.nearby import solve_nearby

MEMORY = 10
# The barrier's weight, as a relative gap to the optimum. It falls when a step gains little of that gap.
FIRST_GAP, GAP_STEP, CALM = 0.1, 10.0, 0.03
# A calm search has converged if scaling the weights changes the bound this slowly, or at these factors gains
# less than SHARP. Only a search for this small a gap is held to that.
BALANCED = 3e-3
RESCALINGS = (0.1, 0.3, 0.6, 0.85, 0.97, 1.03, 1.2, 2.0, 5.0)
SHARP = 1e-4
RESCUED_BELOW = 0.05
# However many weights a channel has, together they count this much in the barrier.
WEIGHTS_SHARE = 12.0
# Keeps weights that cost nothing from running away; its effect vanishes with mu.
RESTRAINT = 1e-4
Solve = Callable[[Array], Array]


class Descent:
    """Descends from a feasible game. ``pattern`` flags the free entries of K; None means the best gain.

    With a ``reward``, it minimises the bound less that times the logarithm of the last channel's one weight.
    """

    def __init__(self, game: Game, pattern: Array | None, budget: Budget, reward: float = 0.0) -> None:
        self.game, self.pattern, self.budget, self.reward = game, pattern, budget, reward
        self.cones = [channel.weights for channel in game.model.channels]
        self.columns = [] if pattern is None else [np.flatnonzero(row) for row in pattern]
        self.blocks = spans([*map(len, self.cones), *map(len, self.columns)])
        self.degree = sum(map(_degree, self.cones)) + game.model.states / 2
        self.pairs: list[tuple[Array, Array]] = []
        # The earlier solutions lie further from the edge, where rounding may spoil the last.
        self.stages: list[Game] = []

    def run(self, tolerance: float, steps: int, gap: float = FIRST_GAP) -> bool:
        """Lower the barrier until the gap is within tolerance. Tells whether that was reached."""
        gap, last, calm = max(gap, tolerance), None, 0
        self._set_gap(gap)
        for _ in range(steps):
            if not self.blocks or not self.blocks[-1].stop or self.game.covariance is None:
                return True
            if self.budget.spent:
                return False
            x, (gradient, solve) = self._pack(), self._derivatives()
            if last is not None and (x - last[0]) @ (gradient - last[1]) > 0:
                self.pairs = [*self.pairs[-MEMORY:], (x - last[0], gradient - last[1])]
            last, before, fresh = (x, gradient), self._merit(self.game), not self.pairs
            direction = -self._two_loops(gradient, solve)
            moved = self._search(x, direction, float(gradient @ direction))
            self.budget.rounds += 1
            if self.game.discount == 1:
                self.budget.record(self.game.bound, self.game.bound)
            if not moved and not fresh:
                self.pairs, last = [], None
                continue
            gain = max(-gradient @ direction / 2, before - self._merit(self.game))
            calm = calm + 1 if gain < CALM * gap * self.game.bound or not moved else 0
            if calm and gap > tolerance:
                gap, last, calm, self.pairs = max(gap / GAP_STEP, tolerance), None, 0, self.pairs[-2:]
                self._set_gap(gap)
            elif calm >= 2:
                if self._imbalance() <= max(BALANCED, 3 * gap) or gap > RESCUED_BELOW:
                    return True
                if not self._rescue():
                    return False
                gap, last, calm, self.pairs = max(FIRST_GAP / GAP_STEP, tolerance), None, 0, []
                self._set_gap(gap)
        return False

    def _imbalance(self) -> float:
        """Return the bound's relative slope under a scaling of each channel's weights."""
        slopes = [w @ self.game.weight_derivatives(k)[0] for k, w in enumerate(self.game.weights)]
        return float(np.abs(slopes).sum() / self.game.bound)

    def _rescue(self) -> bool:
        """Steps jam at the edge beyond which the game has no solution. Leave it by scaling the weights."""
        start = game = attrs.evolve(self.game, mu=0.0)
        K = None if self.pattern is None else game.K
        for k in range(len(game.weights)):
            scaled = [
                [w * (factor if j == k else 1) for j, w in enumerate(game.weights)] for factor in RESCALINGS
            ]
            trials = [solve_nearby(game, weights, K, game.bound) for weights in scaled]
            game = min(
                [game, *(one for one in trials if one and one.covariance is not None)],
                key=lambda one: one.bound,
            )
        self.game = attrs.evolve(game, mu=self.game.mu)
        return game.bound < (1 - SHARP) * start.bound

    def _set_gap(self, gap: float) -> None:
        self.stages.append(self.game)
        self.game = attrs.evolve(self.game, mu=gap * self.game.bound / self.degree)

    def _pack(self) -> Array:
        entries = [] if self.pattern is None else [self.game.K[self.pattern]]
        return np.concatenate([*self.game.weights, *entries])

    def _merit(self, game: Game) -> float:
        return game.bound + game.mu * game.entropy + self._price(game.weights, game.mu)

    def _price(self, weights: Sequence[Array], mu: float) -> float:
        earned = self.reward and self.reward * np.log(weights[-1][0])
        return mu * sum(map(_barrier, self.cones, weights)) - earned

    def _search(self, x: Array, direction: Array, slope: float) -> bool:
        game, merit = self.game, self._merit(self.game)
        own = self.blocks[: len(self.cones)]
        for length in 0.4 ** np.arange(14):
            moved = x + length * direction
            weights = [_inside(cone, x[block], moved[block]) for cone, block in zip(self.cones, own)]
            K = None if self.pattern is None else game.K.copy()
            if K is not None:
                K[self.pattern] = moved[own[-1].stop if own else 0 :]
            ceiling = merit + 1e-4 * length * slope - self._price(weights, game.mu)
            trial = solve_nearby(game, weights, K, ceiling)
            trial = trial and attrs.evolve(trial, mu=game.mu)
            if trial and trial.bound + game.mu * trial.entropy < ceiling and trial.covariance is not None:
                self.game = trial
                return True
        return False

    def _derivatives(self) -> tuple[Array, Solve]:
        game, mu, slopes, solvers = self.game, self.game.mu, [], []
        for number, (channel, w) in enumerate(zip(game.model.channels, game.weights)):
            slope, J = game.weight_derivatives(number)
            barrier_slope, diagonal, extra = _barrier_derivatives(channel.weights, w)
            # Where the gradient presses a weight against zero, it is the better estimate of the dual.
            pressed = np.divide(slope, w, out=np.zeros(len(w)), where=channel.weights.nonnegative)
            dual = np.maximum(mu * diagonal, np.minimum(pressed, 10 * mu * diagonal))
            if self.reward and channel is game.model.channels[-1]:
                slope, dual = slope - self.reward / w, dual + self.reward / w**2
            solvers.append(_low_rank_solver(dual, np.hstack([J, np.sqrt(mu) * extra])))
            slopes.append(slope + mu * barrier_slope)
        if self.pattern is not None and game.covariance is not None:
            slope, effort = game.gain_derivatives()
            slopes.append(slope[self.pattern])
            for row, columns in enumerate(self.columns):
                solvers.append(_dense_solver(effort[row, row] * game.covariance[columns[:, None], columns]))

        def solve(vector: Array) -> Array:
            return np.concatenate([solver(vector[block]) for solver, block in zip(solvers, self.blocks)])

        return np.concatenate(slopes), solve

    def _two_loops(self, gradient: Array, solve: Solve) -> Array:
        shares = []
        for step, change in reversed(self.pairs):
            shares.append(step @ gradient / (step @ change))
            gradient = gradient - shares[-1] * change
        result = solve(gradient)
        if self.pairs:
            step, change = self.pairs[-1]
            result *= min(step @ change / (change @ solve(change)), 1.0)
        for (step, change), share in zip(self.pairs, reversed(shares)):
            result += step * (share - change @ result / (step @ change))
        return result


def _share(cone: Weights) -> float:
    return min(1.0, WEIGHTS_SHARE / max(int(cone.nonnegative.sum()), 1))


def _degree(cone: Weights) -> float:
    return _share(cone) * cone.nonnegative.sum() + sum(len(c.matrices[0]) for c in cone.constraints)


def _inside(cone: Weights, old: Array, new: Array) -> Array:
    """Shorten one channel's step so that it stays well inside the cone, without holding up the others."""
    step = np.where(cone.nonnegative, np.maximum(new, 0.1 * old), new) - old
    while cone.constraints and step.any() and not cone.allows(old + step / 0.95):
        step = step / 2
    return old + step


def _barrier(cone: Weights, w: Array) -> float:
    signed = w[cone.nonnegative]
    value = _share(cone) * np.sum(RESTRAINT * signed - np.log(signed))
    for constraint in cone.constraints:
        matrix = constraint.at(w)
        value += RESTRAINT * np.trace(matrix) - np.linalg.slogdet(matrix)[1]
    return float(value)


def _barrier_derivatives(cone: Weights, w: Array) -> tuple[Array, Array, Array]:
    """Return the gradient, and the Hessian as a diagonal plus J J'."""
    inverse = np.divide(1.0, w, out=np.zeros(len(w)), where=cone.nonnegative)
    slope = _share(cone) * (RESTRAINT * cone.nonnegative - inverse)
    factors = [np.zeros((len(w), 0))]
    for constraint in cone.constraints:
        W = inverse_factor(constraint.at(w))
        if W is None:
            raise np.linalg.LinAlgError("a multiplier has left its cone")
        white = W @ constraint.matrices @ W.T
        slope[constraint.weights] += np.einsum("kii->k", RESTRAINT * constraint.matrices - white)
        factors.append(np.zeros((len(w), W.size)))
        factors[-1][constraint.weights] = white.reshape(len(white), -1)
    return slope, _share(cone) * inverse**2, np.hstack(factors)


def _dense_solver(matrix: Array) -> Solve:
    if not matrix.size:
        return np.array
    scale = nonzero(np.sqrt(np.abs(np.diag(matrix))))
    balanced = matrix / np.outer(scale, scale) + 1e-10 * np.eye(len(scale))
    factors = lapack.dgetrf(balanced)[:2]
    return lambda vector: lapack.dgetrs(*factors, vector / scale)[0] / scale


def _low_rank_solver(diagonal: Array, J: Array) -> Solve:
    """Solve with diag(diagonal) + J J', through the smaller of J's two sides."""
    if len(J) <= 2 * J.shape[1]:
        return _dense_solver(np.diag(diagonal) + J @ J.T)
    diagonal = nonzero(np.maximum(diagonal, 1e-8 * np.sum(J**2, axis=1)))
    scaled = J / diagonal[:, None]
    inner = _dense_solver(np.eye(J.shape[1]) + J.T @ scaled)
    return lambda vector: vector / diagonal - scaled @ inner(scaled.T @ vector)
