"""The bound for one multiplier, from the game Riccati equation

    Ac' (P^-1 - R)^-1 Ac + Cz' Cz + Cy' Cy = P,      P^-1 - R > 0,

and its derivatives with respect to the multiplier's weights and the gain.
"""

from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np
from scipy import linalg

from h2synth.core.arrays import Array
from h2synth.core.linalg import doubling, gramian, inverse_factor, psd_factor, symmetrize, with_gain
from h2synth.model.uncertain.local import UncertainModel

# Lets doubling take an input that costs nothing. The gain that results is then evaluated exactly.
LEAST_EFFORT = 1e-9
# The Hessian only guides the search, so a wide channel's is estimated from this many directions.
SKETCH = 16
SEARCH_MARGIN = 1e-9


@attrs.frozen(eq=False, slots=False)
class Game:
    """A solution of the equation for u = -K x, with the dynamics multiplied by a discount."""

    model: UncertainModel
    weights: Sequence[Array]
    discount: float
    # The covariance of the disturbance: the bound is trace(P source).
    source: Array
    K: Array
    P: Array
    # (P^-1 - R)^-1, [A B] at the centre of the ellipsoid, and [Cy Dy; Cz Dz].
    P_worst: Array
    system: Array
    output: Array
    R: Array
    # -log det(I - R P). The optimum may lie where this is infinite and the bound is not.
    entropy: float
    # The derivatives are those of bound + mu * entropy.
    mu: float = 0.0

    @property
    def bound(self) -> float:
        return float(np.vdot(self.P, self.source))

    def close(self, matrix: Array) -> Array:
        return with_gain(matrix, self.K)

    @cached_property
    def costate(self) -> Array:
        return self.P_worst @ self.close(self.system)

    @cached_property
    def covariance(self) -> Array | None:
        """The state's covariance in the worst-case closed loop."""
        source = self.source + self.mu * (self.R + self.R @ self.P_worst @ self.R)
        return gramian(np.linalg.solve(self.P, self.costate), source)

    def residual(self) -> Array:
        output = self.close(self.output)
        return symmetrize(self.P - self.close(self.system).T @ self.costate - output.T @ output)

    def gain_derivatives(self) -> tuple[Array, Array]:
        """Return the gradient with respect to K, and the weight that the inputs have in its Hessian."""
        B, D = self.system[:, len(self.P) :], self.output[:, len(self.P) :]
        slope = B.T @ self.costate + D.T @ self.close(self.output)
        return -2 * slope @ self.covariance, 2 * (D.T @ D + B.T @ self.P_worst @ B)

    def moment(self, number: int) -> Array:
        """Return the covariance of a channel's costates and outputs."""
        channel = self.model.channels[number]
        signals = np.vstack([self.costate[channel.rows], self.close(channel.output)])
        return signals @ self.covariance @ signals.T

    def weight_derivatives(self, number: int) -> tuple[Array, Array]:
        """Return the gradient for one channel's weights, and J with J J' their Hessian at fixed P."""
        channel, w = self.model.channels[number], self.weights[number]
        n, rows = len(channel.rows), channel.rows
        Pi = channel.multiplier(w)
        W = inverse_factor(-Pi[n:, n:])
        if W is None or self.covariance is None:
            raise np.linalg.LinAlgError("the game has no derivative here")
        lift = np.zeros(Pi.shape)
        lift[:n, :n], lift[n:, :n] = self.discount * np.eye(n), self.discount * W.T @ (W @ Pi[n:, :n])
        lift[n:, n:] = W.T @ W
        left = np.zeros(Pi.shape)
        left[:, :n], left[n:, n:] = lift[:, :n] @ psd_factor(self.P_worst[rows[:, None], rows]), W.T
        moment = lift @ self.moment(number) @ lift.T + self.mu * left[:, :n] @ left[:, :n].T
        right = psd_factor(moment)
        if len(right) > 2 * SKETCH:
            right = right @ np.random.default_rng(0).normal(size=(len(right), SKETCH)) / np.sqrt(SKETCH)
        J = np.sqrt(2) * left.T @ (channel.basis @ right)
        return channel.basis.reshape(len(w), -1) @ moment.ravel(), J.reshape(len(w), -1)


def solve_game(
    model: UncertainModel,
    weights: Sequence[Array],
    K: Array | None,
    source: Array,
    margin: float,
    discount: float = 1.0,
) -> Game | None:
    """Solve the equation with ``margin * I`` to spare, for the best gain if K is None.

    Returns None if it has no solution.
    """
    enclosed = model.enclosed(weights)
    if enclosed is None:
        return None
    n = model.states
    system, R = discount * enclosed.center, discount**2 * enclosed.R
    output = np.vstack([model.output, enclosed.output])
    B, D = system[:, n:], output[:, n:]
    effort, cross, G = D.T @ D + LEAST_EFFORT * np.eye(model.inputs), D.T @ output[:, :n], -R
    gain = K
    if gain is None:
        gain, G = np.linalg.solve(effort, cross), G + B @ np.linalg.solve(effort, B.T)
    C = output[:, :n] - D @ gain
    P, converged = doubling(system[:, :n] - B @ gain, symmetrize(G), C.T @ C + margin * np.eye(n))
    if not converged or (W := inverse_factor(P)) is None:
        return None
    root = linalg.solve_triangular(W, np.eye(n), lower=True, check_finite=False)
    if (room := inverse_factor(np.eye(n) - root.T @ R @ root)) is None:
        return None
    half = room @ root.T
    P_worst = half.T @ half
    if K is None:
        K = np.linalg.solve(effort + B.T @ P_worst @ B, cross + B.T @ P_worst @ system[:, :n])
    game = Game(
        model, weights, discount, source, K, P, P_worst, system, output, R, 2 * np.log(np.diag(room)).sum()
    )
    # Past the edge of feasibility, doubling can settle on a matrix that solves nothing.
    return game if np.abs(game.residual()).max() <= 1e-4 * P.max() else None
