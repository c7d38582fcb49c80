"""The game of a large network, solved from a nearby one.

Newton's method on the Riccati equation needs products with the sparse plant, and one Lyapunov equation a
step. That only gives a correction, so single precision does for it. A certificate never comes from here.
"""

import math
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any

import attrs
import numpy as np
from scipy import linalg, sparse

from h2synth.core.arrays import Array
from h2synth.core.linalg import block_matrix, is_positive_definite, spans, symmetrize, with_gain
from h2synth.core.threads import Workers, cores
from h2synth.model.uncertain.local import UncertainModel
from h2synth.solvers.riccati.game import LEAST_EFFORT, SEARCH_MARGIN, Game, solve_game

# With fewer states, dense doubling is as quick.
LARGE_STATES, THREADED_STATES = 100, 200
MOST_STEPS = 8
# Relative to the diagonal of P. After so small a correction, the error is about its square.
LAST_CORRECTION = 1e-3
# A loop that outlasts 2 to this power of steps is too slow for single precision.
MOST_SQUARINGS = 12
EXPLODED, VANISHED, FLUSHED = 1e6, 1e-3, 1e-12


class SparseModel:
    """A model's matrices without their zeros."""

    def __init__(self, model: UncertainModel) -> None:
        self.model = model
        self.nominal, self.output = sparse.csr_array(model.nominal), sparse.csr_array(model.output)
        self.z = sparse.csr_array(np.vstack([channel.output for channel in model.channels]))
        self.z_rows = spans(len(channel.output) for channel in model.channels)
        rows = np.concatenate([channel.rows for channel in model.channels])
        self.x_rows = spans(len(channel.rows) for channel in model.channels)
        self.entry = sparse.eye_array(model.states, format="csr")[rows].T
        self.disturbance = sparse.csr_array(model.beta * model.B_d @ model.B_d.T)

    def enclosed(self, weights: Sequence[Array]) -> tuple[Any, Any, Any] | None:
        """Return [A B], R and the whole output, as ``UncertainModel.enclosed`` would."""
        shapes = []
        for channel, w in zip(self.model.channels, weights):
            if (shape := channel.shape(w)) is None:
                return None
            shapes.append(shape)
        shift, R, W = map(block_matrix, zip(*shapes))
        z = W @ self.z
        R = self.entry @ R @ self.entry.T + self.disturbance
        return self.nominal + self.entry @ shift @ z, R, sparse.vstack([self.output, z], "csr")


@attrs.frozen(eq=False, slots=False)
class SparseGame(Game):
    """Its ``system``, ``output`` and ``R`` are sparse."""

    plant: SparseModel = attrs.field(kw_only=True)
    # The worst closed loop, to the powers 1, 2, 4 and so on.
    powers: list[Array] = attrs.field(kw_only=True)

    def close(self, matrix: Any) -> Any:
        return _closed(matrix, self.K)

    @cached_property
    def covariance(self) -> Array | None:
        source = self.source + self.mu * (self.R + self.R @ self.P_worst @ self.R)
        return _lyapunov(self.powers, source)

    @cached_property
    def _z_moments(self) -> tuple[Array, Array, Array]:
        z, x = self.close(self.plant.z), self.plant.entry.T @ self.costate
        return x @ self.covariance, z @ self.covariance, np.vstack([x, _dense(z)])

    def moment(self, number: int) -> Array:
        x_times, z_times, signals = self._z_moments
        x, z = self.plant.x_rows[number], self.plant.z_rows[number]
        own = np.concatenate([signals[x], signals[len(x_times) :][z]])
        return np.concatenate([x_times[x], z_times[z]]) @ own.T


def solve_nearby(
    game: Game, weights: Sequence[Array], K: Array | None, ceiling: float = math.inf
) -> Game | None:
    """Solve a game like this one, well enough for a search. It may give up on a bound above the ceiling."""
    if game.model.states >= LARGE_STATES and game.model.channels:
        try:
            return _newton(game, weights, K, ceiling)
        except np.linalg.LinAlgError:
            pass
    return solve_game(game.model, weights, K, game.source, SEARCH_MARGIN, game.discount)


def _newton(game: Game, weights: Sequence[Array], K: Array | None, ceiling: float) -> Game | None:
    """Raises LinAlgError where it cannot tell whether there is a solution."""
    plant = game.plant if isinstance(game, SparseGame) else SparseModel(game.model)
    if (enclosed := plant.enclosed(weights)) is None:
        return None
    system, R, output = game.discount * enclosed[0], game.discount**2 * enclosed[1], enclosed[2]
    P, gram = game.P, (output.T @ output).tocsr()
    for step in range(MOST_STEPS):
        if (worst := _worst(P, R)) is not None:
            gain = _best_gain(system, gram, worst[0]) if K is None else K
            A = _closed(system, gain)
            costate = worst[0] @ A
            powers = _powers(A + R @ costate)
        if worst is None or powers is None:
            if K is None:
                break
            # For a given gain the equation is convex, so every step ends below the solution, as zero is.
            if step and is_positive_definite(P):
                return None
            P = FLUSHED * game.P
            continue
        weighted = _closed(_closed(gram, gain).T, gain)
        residual = symmetrize(A.T @ costate + weighted - P) + SEARCH_MARGIN * np.eye(len(P))
        correction = _lyapunov([power.T for power in powers], residual)
        P = P + correction
        if K is not None and np.vdot(P, game.source) > ceiling + 1e-4 * abs(np.vdot(correction, game.source)):
            return None
        if (np.abs(np.diag(correction)) <= LAST_CORRECTION * np.diag(P)).all() and (worst := _worst(P, R)):
            fields = game.model, weights, game.discount, game.source, gain, P, worst[0], system, output, R
            return SparseGame(*fields, worst[1], plant=plant, powers=powers)
    raise np.linalg.LinAlgError


def _worst(P: Array, R: Any) -> tuple[Array, float] | None:
    """Return (P^-1 - R)^-1 and the entropy, if that is positive definite."""
    try:
        root = np.linalg.cholesky(P)
        room = np.linalg.cholesky(np.eye(len(P)) - root.T @ (R @ root))
    except np.linalg.LinAlgError:
        return None
    half = linalg.solve_triangular(room, root.T, lower=True, check_finite=False)
    return half.T @ half, -2 * np.log(np.diag(room)).sum()


def _best_gain(system: Any, gram: Any, P_worst: Array) -> Array:
    n = len(P_worst)
    rows = gram[n:] + (system[:, n:].T @ P_worst) @ system
    return np.linalg.solve(rows[:, n:] + LEAST_EFFORT * np.eye(len(rows)), rows[:, :n])


def _closed(matrix: Any, K: Array) -> Any:
    """Substitute u = -K x. The result is sparse if both are."""
    few = sparse.issparse(matrix) and 10 * np.count_nonzero(K) < K.size
    return with_gain(matrix, sparse.csr_array(K) if few else K)


def _dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _powers(A: Array) -> list[Array] | None:
    """Square a matrix until its next power vanishes. Returns None if it explodes."""
    powers: list[Array] = []
    power = A.astype(np.float32)
    for _ in range(MOST_SQUARINGS):
        if not (size := _flush(power)) < EXPLODED:
            return None
        if size < VANISHED:
            return powers
        powers.append(power)
        power = _product(power, power)
    raise np.linalg.LinAlgError


def _lyapunov(powers: Sequence[Array], source: Array) -> Array:
    """Return the sum of A^k source A'^k."""
    scale = np.abs(source).max() or 1.0
    total = (source / scale).astype(np.float32)
    _flush(total)
    for power in powers:
        total += _product(power, total, power.T)
    return scale * symmetrize(total.astype(float))


def _product(first: Array, *others: Array) -> Array:
    """Multiply on all cores. BLAS is held to one thread, for the sake of the many small products."""
    with Workers(threads := cores() if len(first) >= THREADED_STATES else 1) as workers:
        return workers.joined(lambda rows: reduce(np.matmul, others, rows), np.array_split(first, threads))


def _flush(matrix: Array) -> float:
    """Zero the tiny entries, whose products would be slow subnormal numbers. Returns the largest entry."""
    sizes = np.abs(matrix)
    matrix *= sizes > FLUSHED
    return float(sizes.max())
