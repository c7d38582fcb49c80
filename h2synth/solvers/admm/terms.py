"""The linear map from a batch's variables to its matrices, as sums of rank-two terms."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from h2synth.core.arrays import Array
from h2synth.solvers.admm.compile import CompiledPart
from h2synth.solvers.admm.stacks import turn

# Up to this many variables times terms, dense coefficients are faster than sparse ones.
DENSE_ENTRIES = 12_000


class Terms:
    """A_k = sum over t of C[k, t] (p_t q_t' + q_t p_t'), for each agent; A_0 is the identity."""

    def __init__(self, parts: Sequence[CompiledPart]) -> None:
        count, size, terms = len(parts), len(parts[0].cost), max(len(part.pairs) for part in parts)
        self.p, self.q = np.zeros((2, count, terms, len(parts[0].F0)))
        for p, q, part in zip(self.p, self.q, parts):
            p[: len(part.pairs)], q[: len(part.pairs)] = part.vectors.rows(len(part.F0))[part.pairs.T]
        agent = np.repeat(np.arange(count), [len(part.C[0]) for part in parts])
        variable, term, value = map(np.concatenate, zip(*(part.C for part in parts)))
        self.dense: Array | None = None
        if size * terms <= DENSE_ENTRIES:
            self.dense = np.zeros((count, size, terms))
            np.add.at(self.dense, (agent, variable, term), value)
        else:
            self.sparse = sparse.csr_array(
                (value, (agent * size + variable, agent * terms + term)), (count * size, count * terms)
            )

    def combine(self, x: Array) -> Array:
        """Return the sum of x_k A_k."""
        weights = self.sparse.T @ x.ravel() if self.dense is None else x[:, None] @ self.dense
        half = turn(self.p * weights.reshape(len(x), -1, 1)) @ self.q
        F = half + turn(half)
        F.reshape(len(x), -1)[:, :: F.shape[1] + 1] += x[:, :1]
        return F

    def traces(self, matrices: Array) -> Array:
        """Return the trace of each A_k times a symmetric matrix."""
        traces = 2 * self._sum_terms(np.vecdot(self.p @ matrices, self.q)[..., None])[..., 0]
        traces[:, 0] = np.einsum("bii->b", matrices)
        return traces

    def hessian(self, N: Array) -> Array:
        """Return trace(A_k N A_l N)."""
        p_transposed, q_transposed = np.ascontiguousarray(turn(self.p)), np.ascontiguousarray(turn(self.q))
        left, right = self.p @ N, self.q @ N
        pairs, cross = left @ p_transposed, left @ q_transposed
        pairs *= right @ q_transposed
        cross *= right @ p_transposed
        pairs += cross
        hessian = self._sum_terms(turn(self._sum_terms(pairs)))
        hessian[:, 0] = hessian[:, :, 0] = self._sum_terms(np.vecdot(left, right)[..., None])[..., 0]
        hessian *= 2
        hessian[:, 0, 0] = np.einsum("bij,bij->b", N, N)
        return hessian

    def _sum_terms(self, stack: Array) -> Array:
        """Multiply each agent's matrix by its C."""
        if self.dense is not None:
            return self.dense @ stack
        return (self.sparse @ stack.reshape(-1, stack.shape[2])).reshape(len(stack), -1, stack.shape[2])
