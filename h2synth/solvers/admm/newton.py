"""Damped Newton steps for a batch of agents of equal shape.

Each agent minimises  cost' x / mu - log det F(x) + RESTRAINT * trace F(x) + x' M x / 2 - h' x,
where M and h come from its neighbours. Agents share arrays here for speed, never numbers.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from h2synth._arrays import Array
from h2synth.solvers.admm.compile import CompiledPart

# Keeps directions that cost nothing from running away; its effect vanishes with mu.
RESTRAINT = 1e-4
# However many weights an agent has, together they count this much in its barrier.
WEIGHTS_SHARE = 12.0
# Below this Newton decrement the full step is safe and nearly exact.
FULL_STEP = 0.5
STEP_LENGTHS = np.array([0.01, 0.03, 0.08, 0.15, 0.25, 0.35, 0.45, 0.55, 0.65, 0.75, 0.85, 0.93])
LONGEST_STEP = 4.0
EVERYONE = slice(None)


class Batch:
    """The iterates of some agents, and the arrays to improve them."""

    def __init__(self, parts: Sequence[CompiledPart]) -> None:
        self.parts = parts
        count, size, terms = len(parts), len(parts[0].cost), max(part.p.shape[1] for part in parts)
        self.F0 = np.array([part.F0 for part in parts])
        self.pq = np.zeros((count, len(self.F0[0]), 2 * terms))
        for own, part in zip(self.pq, parts):
            own[:, : part.p.shape[1]], own[:, terms : terms + part.p.shape[1]] = part.p, part.q
        self.terms = terms
        rows = np.concatenate([part.C[0] + k * size for k, part in enumerate(parts)])
        columns = np.concatenate([part.C[1] + k * terms for k, part in enumerate(parts)])
        values = np.concatenate([part.C[2] for part in parts])
        self.C = sparse.csr_array((values, (rows, columns)), (count * size, count * terms))
        self.C_transposed = self.C.T.tocsr()
        self.cost = np.array([part.cost for part in parts])
        self.trace = self.adjoint(self.pq)
        self.mixing = np.array([part.mixing for part in parts])
        self.mixed = slice(size - self.mixing.shape[1], size)
        self.share = min(1.0, WEIGHTS_SHARE / max(self.mixing.shape[2], 1))
        # The gap to the optimum is at most mu times this, on the central path.
        self.degree = len(self.F0[0]) + self.share * self.mixing.shape[2]
        starts = [part.pack({key: v.start for key, v in part.part.variables.items()}) for part in parts]
        self.place(np.array([x for x, _ in starts]), np.array([w for _, w in starts]))

    def place(self, x: Array, w: Array) -> Array:
        """Move to a point, and return which agents' inequalities hold there."""
        self.x, self.w, self.dual = x, w, self.share / np.maximum(w, 1e-300)
        self.F = self.F0 + self.linear(x)
        self.W, failed = inverse_factors(self.F)
        return ~failed & (w > 0).all(axis=1)

    def linear(self, x: Array) -> Array:
        """Return F(x) - F0."""
        weights = (self.C_transposed @ x.ravel()).reshape(len(x), 1, -1)
        half = (self.pq[..., : self.terms] * weights) @ self.pq[..., self.terms :].swapaxes(1, 2)
        return half + half.swapaxes(1, 2)

    def adjoint(self, pq: Array) -> Array:
        """Return the trace of each variable's matrix, given the terms' vectors."""
        traces = np.einsum("bnt,bnt->bt", pq[..., : self.terms], pq[..., self.terms :])
        return 2 * (self.C @ traces.ravel()).reshape(len(pq), -1)

    def holds(self, x: Array) -> Array:
        """Tell which agents' inequalities hold strictly at x."""
        return np.array(
            [lapack.dpotrf(F.T, overwrite_a=1, clean=0)[1] == 0 for F in self.F0 + self.linear(x)]
        )

    def barrier_derivatives(self) -> tuple[Array, Array]:
        """Return the gradient and Hessian of -log det F."""
        (count, size), terms = self.x.shape, self.terms
        white = self.W @ self.pq
        p, q = white[..., :terms], white[..., terms:]
        p_transposed = np.ascontiguousarray(p.swapaxes(1, 2))
        pairs = p_transposed @ p
        pairs *= np.ascontiguousarray(q.swapaxes(1, 2)) @ q
        cross = p_transposed @ q
        pairs += cross * cross.swapaxes(1, 2)
        half = (self.C @ pairs.reshape(-1, terms)).reshape(count, size, terms)
        hessian = (self.C @ half.swapaxes(1, 2).reshape(-1, size)).reshape(count, size, size)
        hessian *= 2
        return -self.adjoint(white), hessian

    def step(self, mu: float | Array, M: Array, h: Array) -> Array:
        """Take one step, and return each agent's Newton decrement before it."""
        gradient, hessian = self.barrier_derivatives()
        smooth = self.cost / mu + RESTRAINT * self.trace + (M @ self.x[..., None])[..., 0] - h
        gradient += smooth
        hessian += M
        if self.w.size:
            # The weights are eliminated, scaled by their duals as in a primal-dual method.
            spread = self.mixing * (self.w / self.dual)[:, None]
            stiffness = inverses(spread @ self.mixing.swapaxes(1, 2))
            drift = self.share / self.dual
            pull = stiffness @ (self.mixing @ drift[..., None])
            gradient[:, self.mixed] -= pull[..., 0]
            hessian[:, self.mixed, self.mixed] += stiffness
        self.factors = cholesky_factors(hessian)
        dx = np.array([lapack.dpotrs(factor, -g)[0] for factor, g in zip(self.factors, gradient)])
        self.target = self.x + dx
        dw = self.w
        decrease = -np.einsum("bv,bv->b", gradient, dx)
        if self.w.size:
            dw = drift + ((stiffness @ dx[:, self.mixed, None] - pull).swapaxes(1, 2) @ spread)[:, 0]
            dx[:, self.mixed] = (self.mixing @ dw[..., None])[..., 0]
            decrease += np.einsum("bk,bk->b", drift, self.share / self.w)
            decrease -= np.einsum("bk,bk->b", drift, (pull.swapaxes(1, 2) @ self.mixing)[:, 0])
        decrement = np.sqrt(np.abs(decrease))
        dF = self.linear(dx)
        length = np.ones(len(dx))
        far = np.flatnonzero((decrement > FULL_STEP) | (dw < -0.5 * self.w).any(axis=1))
        if len(far):
            slope = np.einsum("bv,bv->b", smooth[far], dx[far])
            curvature = np.einsum("bv,bv->b", dx[far], (M[far] @ dx[far, :, None])[..., 0])
            length[far] = self._search(far, dF[far], dw[far], slope, curvature)
        self._advance(length, dx, dw, dF)
        return decrement

    def _search(self, who: Array, dF: Array, dw: Array, slope: Array, curvature: Array) -> Array:
        """Minimise along the step; the eigenvalues make each trial length cheap."""
        values = np.linalg.eigvalsh(self.W[who] @ dF @ self.W[who].swapaxes(1, 2))
        ratios = dw / self.w[who]
        room = -1 / np.minimum(np.minimum(values[:, 0], ratios.min(axis=1, initial=0.0)), -1 / LONGEST_STEP)
        trials = np.column_stack([room[:, None] * STEP_LENGTHS, np.minimum(0.93 * room, 1.0)])
        change = trials * slope[:, None] + trials**2 * curvature[:, None] / 2
        change -= np.log1p(trials[..., None] * values[:, None]).sum(axis=2)
        if ratios.size:
            change -= self.share * np.log1p(trials[..., None] * ratios[:, None]).sum(axis=2)
        return trials[np.arange(len(who)), change.argmin(axis=1)]

    def _advance(self, length: Array, dx: Array, dw: Array, dF: Array) -> None:
        F = self.F + length[:, None, None] * dF
        W, failed = inverse_factors(F)
        if failed.any():
            # Rounding has spoilt these agents' steps; they stay where they are.
            length[failed], F[failed], W[failed] = 0, self.F[failed], self.W[failed]
        if self.w.size:
            change = self.share / self.w - self.dual * (1 + dw / self.w)
            self.w = self.w + length[:, None] * dw
            central = self.share / self.w
            self.dual = np.clip(np.maximum(self.dual + change, 0.1 * self.dual), central / 100, central * 100)
        self.x, self.F, self.W = self.x + length[:, None] * dx, F, W

    def covariance(self) -> Array:
        """Return the inverse of the last step's Hessian."""
        roots = np.array([lapack.dtrtri(factor)[0] for factor in self.factors])
        return roots @ roots.swapaxes(1, 2)


def inverse_factors(stack: Array) -> tuple[Array, Array]:
    """Return, for each matrix, W with W F W' = I, and which matrices are not positive definite."""
    inverse, failed = np.empty_like(stack), np.zeros(len(stack), bool)
    for k, matrix in enumerate(stack):
        factor, failed[k] = lapack.dpotrf(matrix.T)
        inverse[k] = lapack.dtrtri(factor, overwrite_c=1)[0].T
    return inverse, failed | ~np.isfinite(inverse[:, -1, -1])


def cholesky_factors(stack: Array) -> list[Array]:
    """Return upper Cholesky factors, adding to the diagonal of any matrix that has none."""
    factors = []
    for matrix in stack:
        factor, failed = lapack.dpotrf(matrix.T)
        ridge = 1e-14
        while failed:
            if ridge > 1e3 or not np.isfinite(matrix).all():
                raise FloatingPointError("a Newton system has lost all precision")
            diagonal = np.abs(np.diag(matrix))
            factor, failed = lapack.dpotrf(matrix + np.diag(ridge * np.where(diagonal > 0, diagonal, 1e6)))
            ridge *= 30
        factors.append(factor)
    return factors


def inverses(stack: Array) -> Array:
    """Invert positive definite matrices."""
    roots = np.array([lapack.dtrtri(factor, overwrite_c=1)[0] for factor in cholesky_factors(stack)])
    return roots @ roots.swapaxes(1, 2)
