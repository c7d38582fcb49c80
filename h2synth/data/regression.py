"""The regression of a recording's next outputs on its past, and least-squares fits to it."""

import math
from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np
from scipy import linalg, special

from h2synth.core.arrays import Array
from h2synth.core.linalg import nonzero, triangular_factor

# Relative to its signal, a residual below this is arithmetic and not noise.
QUIETEST = 1e-8
# Keeps a fit to collinear regressors finite. No confidence set rests on such a fit.
RIDGE = 1e-9


def place_in_run(continues: Array) -> Array:
    index = np.arange(len(continues) + 1)
    return index - np.maximum.accumulate(np.where(np.append(False, continues), 0, index))


def held(values: Array) -> Array:
    """Fill each gap with the last value before it, or at the start with the first."""
    if not len(known := np.flatnonzero(~np.isnan(values))):
        return np.zeros(len(values))
    return values[known[np.searchsorted(known, range(len(values)), "right").clip(1) - 1]]


@attrs.frozen(eq=False, slots=False)
class Regression:
    """after = Theta past + (unknown) nuisance + noise, with one column per step.

    ``past`` holds all signals at lag 0, then all at lag 1, and so on.
    """

    after: Array
    past: Array
    nuisance: Array
    steps: Array
    # The mean logarithm of the factors by which whitening has divided the noise.
    stretch: float = 0.0

    @property
    def regressors(self) -> Array:
        return np.concatenate([self.nuisance, self.past])

    @property
    def unknowns(self) -> int:
        return len(self.nuisance) + len(self.past)

    def using(self, rows: Array) -> "Regression":
        """Keep only these rows of the past."""
        return attrs.evolve(self, past=self.past[rows])

    def projected(self, first: int = 0) -> "Regression":
        """Keep the steps from ``first`` on, and project the nuisance out of them."""
        after, past = (without(self.nuisance[:, first:], rows[:, first:]) for rows in (self.after, self.past))
        return Regression(after, past, past[:0], self.steps[first:])

    def whitener(self, C: Array) -> Array:
        """Return the banded Cholesky factor of the covariance of C(q) e, which starts anew in each run."""
        place = place_in_run(np.diff(self.steps) == 1)
        covariance = np.correlate(C, C, "full")[len(C) - 1 :]
        bands = linalg.cholesky_banded(np.tile(covariance[:, None], place.max() + len(C)), lower=True)[
            :, place
        ]
        for band in range(1, len(C)):
            bands[band, :-band] *= place[band:] == place[:-band] + band
        return bands

    def whitened(self, C: Array) -> "Regression":
        """Pass everything through 1 / C(q), so that noise of the form C(q) e becomes e."""
        if len(C) == 1:
            return self
        bands = self.whitener(C)
        rows = whiten(bands, np.vstack([self.after, self.past, self.nuisance]))
        after, past, nuisance = np.split(rows, np.cumsum([len(self.after), len(self.past)]))
        return Regression(after, past, nuisance, self.steps, float(np.log(bands[0]).mean()))

    @cached_property
    def fit(self) -> "NestedFits":
        return NestedFits(self.regressors, self.after)

    @property
    def misfit(self) -> float:
        """Minus twice the log-likelihood of one step, up to a constant."""
        return self.fit.misfit() + 2 * len(self.after) * self.stretch


def without(nuisance: Array, rows: Array) -> Array:
    """Project rows off the nuisance."""
    if not nuisance.size:
        return rows
    packed, _, factors, *_ = linalg.lapack.dgeqp3(
        nuisance.T / nonzero(np.sqrt(np.vecdot(nuisance, nuisance)))
    )
    rank = np.count_nonzero(np.abs(packed.diagonal()) > 1e-10)
    basis = linalg.lapack.dorgqr(packed[:, :rank], factors[:rank])[0] if rank else packed[:, :0]
    return rows - rows @ basis @ basis.T


def whiten(bands: Array, rows: Array) -> Array:
    return linalg.lapack.dtbtrs(bands, rows.T, uplo="L")[0].T


class NestedFits:
    """The least-squares fits of some targets to the first few regressors, all from one factorisation.

    The rows may be those of a triangular factor, which stand for so many ``samples``.
    """

    def __init__(
        self, regressors: Array, targets: Array, size: Array | None = None, samples: int = 0
    ) -> None:
        self.count, columns = regressors.shape
        self.samples = samples or columns
        rows = np.concatenate([regressors, targets])
        self.scale = nonzero(np.sqrt(np.vecdot(rows, rows)))
        padded = np.zeros((len(rows), columns + len(rows)))
        np.divide(rows, self.scale[:, None], out=padded[:, :columns])
        floor = np.einsum("ii->i", padded[:, columns:])
        units = self.scale[self.count :] / math.sqrt(self.samples or 1)
        floor[: self.count], floor[self.count :] = RIDGE, QUIETEST if size is None else size / units
        self.R, self._log_units = triangular_factor(padded).T, float(np.log(units).sum())
        self._misfits: dict[int, float] = {}

    def coefficients(self, first: int | None = None) -> Array:
        k = self.count if first is None else first
        scaled = (
            linalg.solve_triangular(self.R[:k, :k], self.R[:k, self.count :])
            if k
            else self.R[:0, self.count :]
        )
        return scaled.T * self.scale[self.count :, None] / self.scale[:k]

    def residual_root(self, first: int | None = None) -> Array:
        """Return a lower triangular F, where F F' is the residual's mean square."""
        root = triangular_factor(self.R[self.count if first is None else first :, self.count :].T)
        return root * self.scale[self.count :, None] / np.sqrt(self.samples)

    def misfit(self, first: int | None = None) -> float:
        first = self.count if first is None else first
        if first not in self._misfits:
            self._find_misfits([first])
        return self._misfits[first]

    def _find_misfits(self, firsts: Sequence[int]) -> None:
        residuals = (self.R[first:, self.count :] for first in firsts)
        roots = [(linalg.lapack.dgeqrf(one)[0] if one.size else one).diagonal() for one in residuals]
        misfits = 2 * (self._log_units + np.log(np.abs(roots)).sum(axis=1))
        self._misfits.update(zip(firsts, misfits.tolist()))

    def least_surprise(self, fewer: int, counts: Sequence[int]) -> float:
        """Return the least ``surprise`` of several fits, whose misfits are found together."""
        self._find_misfits([fewer, *counts])
        return min(self.surprise(fewer, count) for count in counts)

    def surprise(self, fewer: int, more: int | None = None) -> float:
        """Return the chance that idle regressors would lower the misfit as much as these further ones do."""
        more, targets = self.count if more is None else more, len(self.R) - self.count
        # Bartlett's approximation to Wilks' likelihood ratio.
        samples = self.samples - more - (targets - (more - fewer) + 1) / 2
        if more == fewer or self.samples <= more + targets:
            return 1.0
        return float(
            special.chdtrc(
                targets * (more - fewer), max(samples * (self.misfit(fewer) - self.misfit(more)), 0)
            )
        )
