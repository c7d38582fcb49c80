"""The compiled twins of admm's inner loops. They agree with NumPy's to rounding, and leave threads free."""

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import Any

import attrs
import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.kernels import load_kernel
from h2synth.solvers.admm import newton, stacks
from h2synth.solvers.admm.compile import CompiledPart
from h2synth.solvers.admm.term_table import Vectors

BEHIND, IMPRECISE = 1, 2

compiled = load_kernel(f"{__package__}._kernel")


class CompiledBatch(newton.Batch):
    def __init__(self, parts: Sequence[CompiledPart]) -> None:
        super().__init__(parts)
        layout = tuple(map(_padded, zip(*map(_layout, parts))))
        # The parts keep views into the layout, and no copies.
        self.parts = [
            attrs.evolve(part, vectors=Vectors(*(new[: len(old)] for new, old in zip(own, part.vectors))))
            for part, *own in zip(self.parts, layout[-1], layout[3])
        ]
        self.fixed = *layout, *map(np.ascontiguousarray, (self.F0, self.cost, self.restraint, self.mixing))
        # NumPy's form of the terms is far larger, and has served for the start.
        del self.terms

    def holds(self, x: Array, known: Array) -> Array:
        return _call(compiled.holds, (*self._arrays(), np.ascontiguousarray(x), known.astype(np.intc))) > 0

    def improve(self, mu: Array, M: Array, h: Array, invert: bool) -> Array:
        tuning = (
            newton.TO_BOUNDARY,
            newton.CENTERING,
            newton.GOOD_STEP,
            newton.BALANCED,
            self.share,
            newton.MOST_STEPS,
        )
        arrays = (*self._arrays(), np.ascontiguousarray(mu), M, h)
        return _call(compiled.improve, arrays, invert, *tuning, newton.TRIAL_LENGTHS) == BEHIND

    def _arrays(self) -> tuple[Array, ...]:
        return *self.fixed, self.x, self.w, self.dual, self.F, self.W, self.Z


def batch_of(parts: Sequence[CompiledPart]) -> newton.Batch:
    return newton.Batch(parts) if compiled is None else CompiledBatch(parts)


def positive_inverses(stack: Array) -> Array:
    """Invert positive definite matrices."""
    if compiled is None:
        return stacks.inverses(stacks.cholesky_factors(stack))
    _call(compiled.positive_inverses, (np.ascontiguousarray(stack), inverses := np.empty(stack.shape)))
    return inverses


def asymmetric_means(first: Array, second: Array, asymmetry: Array, most: float) -> Array:
    if compiled is None:
        return stacks.asymmetric_means(first, second, asymmetry, most)
    given = map(np.ascontiguousarray, (first, second, np.column_stack(np.broadcast_arrays(asymmetry, most))))
    _call(compiled.asymmetric_means, (*given, means := np.empty((len(first), 2, *first.shape[1:]))))
    return means


def _call(function: Callable[..., None], arrays: tuple[Array, ...], *options: Any) -> Array:
    outcomes = np.empty(len(arrays[0]), np.intc)
    function((*arrays, outcomes), *options)
    if IMPRECISE in outcomes.tolist():
        raise np.linalg.LinAlgError(stacks.LOST_PRECISION)
    return outcomes


def _layout(part: CompiledPart) -> tuple[Array, ...]:
    """Return the fields of Terms in c/terms.h, after their four counts."""
    variable, term, values = part.C
    counts = [len(part.blocks), len(part.vectors.spans), len(part.pairs), len(values)]
    bounds, entries = [0, *accumulate(part.blocks)], np.array([variable, term]).T
    integers = counts, bounds, part.pairs, part.vectors.spans, entries
    return *(np.asarray(array, np.intc) for array in integers), values, part.vectors.values


def _padded(arrays: Sequence[Array]) -> Array:
    stack = np.zeros((len(arrays), max(map(len, arrays)), *arrays[0].shape[1:]), arrays[0].dtype)
    for row, array in zip(stack, arrays):
        row[: len(array)] = array
    return stack
