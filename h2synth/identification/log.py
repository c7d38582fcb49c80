"""One subsystem's recording, and the regressions of its next outputs on its past."""

from functools import cached_property

import attrs
import numpy as np
from scipy import linalg, special

from h2synth._arrays import Array
from h2synth._linalg import nonzero, triangular_factor

# Relative to its signal, a residual below this is arithmetic and not noise.
QUIETEST = 1e-8
# Keeps a fit to collinear regressors finite. No confidence set rests on such a fit.
RIDGE = 1e-9


@attrs.frozen(eq=False, slots=False)
class Log:
    """Signals (signal, sample), led by the subsystem's own ``outputs``.

    ``continues`` tells whether each sample has a successor. ``within`` describes how the inputs moved
    inside each downsampled step: that acted on the plant, and is zero once a controller holds them.
    """

    signals: Array
    continues: Array
    outputs: int
    within: Array

    @classmethod
    def of(cls, signals: Array, continues: Array, outputs: int) -> "Log":
        return cls(signals, continues, outputs, signals[:0])

    def shifted(self, inputs: Array, rows: int) -> "Log":
        """Move the inputs up by some rows, for a logger that writes them beside their effect."""
        signals, ends = self.signals.copy(), np.append(~self.continues, True)
        for _ in range(min(rows, len(ends))):
            signals[inputs] = np.where(ends, np.nan, np.roll(signals[inputs], -1, axis=1))
        return attrs.evolve(self, signals=signals)

    def downsampled(self, inputs: Array, factor: int, moments: int) -> "Log":
        """Keep every ``factor``-th sample of each episode, with the inputs' mean over each step."""
        place = place_in_run(self.continues)
        kept = np.flatnonzero(place % factor == 0)
        last = np.minimum(kept + factor, len(place) - 1)
        continues = place[last] == place[kept] + factor
        signals, within = self.signals[:, kept], np.zeros((moments, len(inputs), len(kept)))
        signals[inputs] = np.nan
        if continues.any():
            blocks = self.signals[inputs][:, kept[continues, None] + np.arange(factor)]
            shapes = np.linalg.qr(np.polynomial.legendre.legvander(np.linspace(-1, 1, factor), moments))[0]
            signals[np.ix_(inputs, continues)] = blocks.mean(axis=2)
            within[..., continues] = np.moveaxis((blocks - blocks[..., :1]) @ shapes[:, 1:], 2, 0)
        within = np.nan_to_num(within.reshape(-1, len(kept)))
        return Log(signals, continues[:-1], self.outputs, within[within.any(axis=1)])

    def excerpt(self, most: int) -> "Log":
        """Return the middle of a long log, which is enough to choose a structure."""
        start = max(self.signals.shape[1] - most, 0) // 2
        part = slice(start, start + most)
        continues = self.continues[start : start + most - 1]
        return Log(self.signals[:, part], continues, self.outputs, self.within[:, part])

    @cached_property
    def mean(self) -> Array:
        present = ~np.isnan(self.signals)
        return np.nansum(self.signals, axis=1) / np.maximum(present.sum(axis=1), 1)

    @cached_property
    def deviation(self) -> Array:
        """Each signal's standard deviation; exactly zero if it never moves."""
        squares, count = (self.signals - self.mean[:, None]) ** 2, (~np.isnan(self.signals)).sum(axis=1)
        moves = np.fmax.reduce(self.signals, axis=1) > np.fmin.reduce(self.signals, axis=1)
        return moves * np.sqrt(np.nansum(squares, axis=1) / np.maximum(count, 1))

    def centered(self) -> "Log":
        return attrs.evolve(self, signals=self.signals - self.mean[:, None])

    @cached_property
    def _history(self) -> Array:
        """For each sample, how many complete ones lead up to it; zero unless the next outputs follow."""
        present = ~np.isnan(self.signals)
        complete = np.asarray(present.all(axis=0))
        history = (1 + place_in_run(self.continues & complete[:-1])) * complete
        return history[:-1] * (self.continues & present[: self.outputs, 1:].all(axis=0))

    def steps(self, lags: int) -> Array:
        """Return the samples that have so many lags behind them, and the next outputs."""
        return np.flatnonzero(self._history >= lags)

    def regression(self, lags: int, constant: bool) -> "Regression":
        steps = self.steps(lags)
        past, within = (
            np.vstack([rows[:, steps - lag] for lag in range(lags)]) for rows in (self.signals, self.within)
        )
        nuisance = np.vstack([np.ones((int(constant), len(steps))), within])
        return Regression(self.signals[: self.outputs, steps + 1], past, nuisance, steps)


def place_in_run(continues: Array) -> Array:
    index = np.arange(len(continues) + 1)
    return index - np.maximum.accumulate(np.where(np.append(False, continues), 0, index))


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
        return np.vstack([self.nuisance, self.past])

    @property
    def unknowns(self) -> int:
        return len(self.nuisance) + len(self.past)

    def using(self, rows: Array) -> "Regression":
        """Keep only these rows of the past."""
        return attrs.evolve(self, past=self.past[rows])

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
    if not len(nuisance):
        return rows
    left, values, _ = np.linalg.svd(
        nuisance.T / nonzero(np.linalg.norm(nuisance, axis=1)), full_matrices=False
    )
    basis = left[:, values > 1e-10]
    return rows - rows @ basis @ basis.T


def whiten(bands: Array, rows: Array) -> Array:
    return linalg.lapack.dtbtrs(bands, rows.T, uplo="L")[0].T


class NestedFits:
    """The least-squares fits of some targets to the first few regressors, all from one factorisation."""

    def __init__(self, regressors: Array, targets: Array, size: Array | None = None) -> None:
        self.count, self.samples = regressors.shape
        rows = np.vstack([regressors, targets])
        self.scale = nonzero(np.linalg.norm(rows, axis=1))
        floor = np.full(len(rows), RIDGE)
        floor[self.count :] = (
            QUIETEST if size is None else size * np.sqrt(self.samples) / self.scale[self.count :]
        )
        self.R = triangular_factor(np.hstack([rows / self.scale[:, None], np.diag(floor)])).T
        self._misfits: dict[int | None, float] = {}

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
        if first not in self._misfits:
            self._misfits[first] = float(2 * np.log(np.abs(np.diag(self.residual_root(first)))).sum())
        return self._misfits[first]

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
