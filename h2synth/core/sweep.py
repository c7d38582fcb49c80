"""Some rows of a sparse matrix, applied to many simulations at once. Each may have its own coefficients."""

from collections.abc import Iterable
from functools import cached_property

import attrs
import numpy as np
from scipy import sparse

from h2synth.core.arrays import Array
from h2synth.core.kernels import load_kernel

compiled = load_kernel("h2synth.core._sweep")
SET, ADD, ADD_SQUARES, CORRELATE = range(4)
# The number of simulations is a multiple of this.
LANES = 32


@attrs.frozen(eq=False, slots=False)
class Sweep:
    """Row ``targets[r]`` has the entries from ``starts[r]`` on. The values may differ by column."""

    targets: Array
    starts: Array
    columns: Array
    values: Array

    @classmethod
    def of(cls, blocks: Iterable[tuple[Array, Array, Array]]) -> "Sweep":
        """Take the nonzero entries of blocks (rows, columns, values), which have no row in common."""
        targets, counts, columns, values = [], [np.zeros(1, int)], [], []
        for rows, places, block in blocks:
            used = np.asarray(block.any(axis=2) if block.ndim == 3 else block != 0)
            targets.append(rows)
            counts.append(used.sum(axis=1))
            columns.append(places[used.nonzero()[1]])
            values.append(block[used])
        rows, places = (np.concatenate(one).astype(np.intc) for one in (targets, columns))
        return cls(rows, np.cumsum(np.concatenate(counts), dtype=np.intc), places, np.concatenate(values))

    def with_values(self, values: Array) -> "Sweep":
        return Sweep(self.targets, self.starts, self.columns, np.ascontiguousarray(values))

    @cached_property
    def entry_rows(self) -> Array:
        return np.repeat(self.targets, np.diff(self.starts))

    @cached_property
    def transposed(self) -> "Sweep":
        order = np.argsort(self.columns, kind="stable")
        targets, firsts = np.unique(self.columns[order], return_index=True)
        starts = np.append(firsts, len(order)).astype(np.intc)
        return Sweep(targets, starts, self.entry_rows[order], self.values[order])

    def apply(self, source: Array, out: Array, mode: int = SET, weight: float = 1.0) -> None:
        """Set its rows of ``out``, or add to them. That may be the source, if it reads none of those rows.

        To CORRELATE is to add, to each entry's LANES values, the products of its row and its column.
        """
        if compiled is not None:
            compiled.sweep(self.targets, self.starts, self.columns, self.values, source, out, mode, weight)
        elif mode == CORRELATE:
            products = out[self.entry_rows] * source[self.columns]
            self.values[:] += products.reshape(len(products), source.shape[1] // LANES, LANES).sum(axis=1)
        else:
            varies, count = self.values.ndim == 2, len(self.columns)
            rows = source[self.columns] * self.values if varies else source
            entries = (
                (np.ones(count, rows.dtype), np.arange(count)) if varies else (self.values, self.columns)
            )
            terms = sparse.csr_array((*entries, self.starts), (len(self.targets), len(rows))) @ rows
            terms = terms**2 if mode == ADD_SQUARES else terms
            out[self.targets] = terms if mode == SET else out[self.targets] + weight * terms
