"""Primal-dual Newton steps for a batch of agents of equal shape.

Each agent minimises  cost' x / mu - log det F(x) + trace F(x) / spread + x' M x / 2 - h' x,
where M and h come from its neighbours, and h also weighs the slack x_0. It carries a dual matrix
Z, which tends to F^-1, and scales its Hessian by the Nesterov-Todd point of the two: a purely
primal step jams at the boundary when the neighbours pull hard.

Agents share arrays here for speed, never numbers. c/newton.c takes the same steps, so change both together.
"""

import copy
from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from h2synth.core.arrays import Array
from h2synth.solvers.admm.compile import CompiledPart
from h2synth.solvers.admm.stacks import (
    cholesky_factors,
    inverse_factors,
    inverses,
    solve_each,
    succeeds,
    times,
    turn,
)
from h2synth.solvers.admm.terms import Terms

# However many weights an agent has, together they count this much in its barrier.
WEIGHTS_SHARE = 12.0
FIRST_SLACK = 3e-3
# No step goes further than this share of the way to the boundary.
TO_BOUNDARY = 0.85
# While F Z is far above the identity, a step aims at this share of it, which keeps the iterate central.
CENTERING = 0.3
# An agent that could take this share of a step has done enough for the round.
GOOD_STEP = 0.6
# Where F is the identity, Z counts as diagonal if the rest of it, relative to that, has at most this norm.
# That spares the eigenvectors. Above 1 the steps break down.
BALANCED = 0.7
MOST_STEPS = 25
STATE = ("x", "w", "dual", "F", "W", "Z", "factors")
TRIAL_LENGTHS = np.array([0.03, 0.1, 0.25, 0.45, 0.65, 0.85, 1.0])


class Batch:
    """The iterates of some agents, and the arrays to improve them."""

    def __init__(self, parts: Sequence[CompiledPart]) -> None:
        size = len(parts[0].cost)
        self.F0, self.cost = np.array([part.F0 for part in parts]), np.array([part.cost for part in parts])
        # The parts keep views into the batch's arrays, and no copies.
        self.parts = [attrs.evolve(part, F0=F0) for part, F0 in zip(parts, self.F0)]
        # Keeps directions that cost nothing from running away; its effect vanishes with mu.
        self.restraint = self.terms.traces(
            np.array([np.eye(len(part.F0)) / part.part.spread for part in parts])
        )
        self.mixing = np.array([part.mixing for part in parts])
        self.mixed = slice(size - self.mixing.shape[1], size)
        self.share = min(1.0, WEIGHTS_SHARE / max(self.mixing.shape[2], 1))
        # The gap to the optimum is at most mu times this, on the central path.
        self.degree = len(self.F0[0]) + self.share * self.mixing.shape[2]
        starts = [part.pack({key: v.start for key, v in part.part.variables.items()}) for part in parts]
        self.place(np.array([x for x, _ in starts]), np.array([w for _, w in starts]))

    @cached_property
    def terms(self) -> Terms:
        return Terms(self.parts)

    def place(self, x: Array, w: Array) -> None:
        """Move to a point, with as much slack as it needs."""
        self.x, self.w, self.dual = x.copy(), w.copy(), self.share / w
        self.F = self.F0 + self.terms.combine(x)
        self.W, failed = inverse_factors(self.F)
        if failed.any():
            least = np.linalg.eigvalsh(self.F[failed])[:, 0]
            self.x[failed, 0] += FIRST_SLACK + 1.5 * np.abs(least)
            self.F = self.F0 + self.terms.combine(self.x)
            self.W = inverse_factors(self.F)[0]
        self.Z = turn(self.W) @ self.W

    def rescale_duals(self, factor: Array) -> None:
        """Keep the duals as they are in the cost's units, when mu is divided by this factor."""
        self.Z *= factor[:, None, None]
        self.dual *= factor[:, None]

    def holds(self, x: Array, known: Array) -> Array:
        """Tell which agents' inequalities hold strictly at x, with no slack. Some are known to."""
        unaided = x * (np.arange(x.shape[1]) > 0)
        definite = succeeds((self.F0 + self.terms.combine(unaided))[:, :-1, :-1])
        return known | definite & np.isfinite(x).all(axis=1)

    def pressure(self) -> Array:
        """Return trace Z, the weight at which an agent would buy slack."""
        return np.einsum("bii->b", self.Z[:, :-1, :-1])

    def improve(self, mu: Array, M: Array, h: Array, invert: bool) -> Array:
        """Step until each agent is near its minimiser. Returns those that have not got there.

        With ``invert``, M becomes the inverse of the last step's Hessian.
        """
        behind = self.approach(mu, M, h, MOST_STEPS)
        if invert:
            M[...] = inverses(self.factors)
        return behind

    def approach(self, mu: Array, M: Array, h: Array, steps: int) -> Array:
        behind = self._step(mu, M, h) < GOOD_STEP
        if steps == 1 or not behind.any():
            return behind
        if behind.all():
            return self.approach(mu, M, h, steps - 1)
        who = np.flatnonzero(behind)
        some = self._subset(who)
        behind[who] = some.approach(mu[who], M[who], h[who], steps - 1)
        for name in STATE:
            getattr(self, name)[who] = getattr(some, name)
        return behind

    def _subset(self, who: Array) -> "Batch":
        some = copy.copy(self)
        for name in (*STATE, "F0", "cost", "restraint", "mixing"):
            setattr(some, name, getattr(self, name)[who])
        some.parts = [self.parts[k] for k in who]
        some.terms = Terms(some.parts)
        return some

    def _step(self, mu: Array, M: Array, h: Array) -> Array:
        """Take one step, and return what share of the way each agent could go."""
        # In the coordinates G, F is the identity and Z is diagonal.
        root = self.F @ turn(self.W)
        product, G = turn(root) @ self.Z @ root, self.W.copy()
        balance = product.diagonal(0, 1, 2).copy()
        rest = np.sum(product**2 / balance[:, None] / balance[..., None], axis=(1, 2)) - len(G[0])
        apart = ~((rest < BALANCED**2) & (balance > 0).all(axis=1))
        balance[apart], rotation = np.linalg.eigh(product[apart])
        G[apart], balance = turn(rotation) @ G[apart], np.maximum(balance, 1e-6)
        stretch = np.sqrt(balance)
        gradient = -self.terms.traces(turn(G) @ G.copy())
        hessian = self.terms.hessian(turn(G) @ (G * stretch[..., None]))
        smooth = self.cost / mu[:, None] + self.restraint + times(M, self.x) - h
        aim = np.maximum(CENTERING * balance.mean(axis=1), 1.0)[:, None]
        hessian += M
        dx, dw = self._direction(aim * gradient + smooth, hessian, aim)
        dF = self.terms.combine(dx)
        relative = G @ dF @ turn(G)
        length = np.ones(len(dx))
        far = np.flatnonzero(_long(relative) | (dw < -0.5 * self.w).any(axis=1))
        if len(far):
            slope = np.einsum("bv,bv->b", smooth[far] / aim[far], dx[far])
            curvature = np.einsum("bv,bv->b", dx[far], times(M[far], dx[far]) / aim[far])
            length[far] = self._search(relative[far], dw[far] / self.w[far], slope, curvature)
        self._advance_dual(G * stretch[..., None], balance / aim, relative)
        self._advance(length, dx, dw, dF, aim)
        return length / aim[:, 0]

    def _direction(self, gradient: Array, hessian: Array, aim: Array) -> tuple[Array, Array]:
        """Solve the Newton system, with the many weights (if any) eliminated."""
        if not self.w.size:
            self.factors = cholesky_factors(hessian)
            return solve_each(self.factors, -gradient), self.w
        spread = self.mixing * (self.w / self.dual)[:, None]
        stiffness = inverses(cholesky_factors(spread @ turn(self.mixing)))
        drift = aim * self.share / self.dual
        pull = times(stiffness, times(self.mixing, drift))
        gradient[:, self.mixed] -= pull
        hessian[:, self.mixed, self.mixed] += stiffness
        self.factors = cholesky_factors(hessian)
        dx = solve_each(self.factors, -gradient)
        dw = drift + times(turn(spread), times(stiffness, dx[:, self.mixed]) - pull)
        dx[:, self.mixed] = times(self.mixing, dw)
        return dx, dw

    def _search(self, relative: Array, ratios: Array, slope: Array, curvature: Array) -> Array:
        """Minimise along the step; the eigenvalues make each trial length cheap."""
        values = np.linalg.eigvalsh(relative)
        longest = _safe_length(np.minimum(values[:, 0], ratios.min(axis=1, initial=0.0)))
        trials = longest[:, None] * TRIAL_LENGTHS
        change = trials * slope[:, None] + trials**2 * curvature[:, None] / 2
        change -= np.log1p(trials[..., None] * values[:, None]).sum(axis=2)
        if ratios.size:
            change -= self.share * np.log1p(trials[..., None] * ratios[:, None]).sum(axis=2)
        return trials[np.arange(len(trials)), change.argmin(axis=1)]

    def _advance_dual(self, root: Array, balance: Array, relative: Array) -> None:
        """Z = root' root moves towards F^-1, less the change that the step makes to that."""
        identity = np.eye(balance.shape[1])
        change = identity * (1 / balance - 1)[:, None] - relative
        far = np.flatnonzero(_long(change))
        if len(far):
            change[far] *= _safe_length(np.linalg.eigvalsh(change[far])[:, 0])[:, None, None]
        self.Z = turn(root) @ (identity + change) @ root

    def _advance(self, length: Array, dx: Array, dw: Array, dF: Array, aim: Array) -> None:
        F = self.F + length[:, None, None] * dF
        W, failed = inverse_factors(F)
        if failed.any():
            # Rounding has spoilt these agents' steps; they stay where they are.
            length[failed], F[failed], W[failed] = 0, self.F[failed], self.W[failed]
        if self.w.size:
            change = aim * self.share / self.w - self.dual * (1 + dw / self.w)
            self.w = self.w + length[:, None] * dw
            central = aim * self.share / self.w
            self.dual = np.clip(np.maximum(self.dual + change, 0.1 * self.dual), central / 100, central * 100)
        self.x, self.F, self.W = self.x + length[:, None] * dx, F, W


def _long(relative: Array) -> Array:
    """Tell which steps go too near the boundary; a small norm saves the factorisation."""
    long = np.einsum("bij,bij->b", relative, relative) > TO_BOUNDARY**2
    if long.any():
        long[long] = ~succeeds(relative[long] + TO_BOUNDARY * np.eye(relative.shape[1]))
    return long


def _safe_length(least_eigenvalue: Array) -> Array:
    return TO_BOUNDARY / np.maximum(-least_eigenvalue, TO_BOUNDARY)
