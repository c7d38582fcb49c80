"""What a log says of G in  y = G u + v,  when the disturbance v has a model of its own (Box and Jenkins).

The set points reach the output only through the loop, and so serve as instruments. What repeats with their
schedule is one experiment, in which a daily load is one more disturbance. The rest is another. Where that is
only feedback it counts for less, since a fault in the disturbance's model then passes for the plant.
"""

from abc import ABC, abstractmethod

import attrs
import numpy as np
import scipy
from scipy import linalg

from h2synth.controllers.filter_bank import Bank
from h2synth.core.arrays import Array
from h2synth.core.linalg import nonzero, triangular_factor
from h2synth.identification.routine.terms import Terms, Whitener

# The weight of feedback. On simulated loops, the errors that it gave were 1.4 times their standard errors.
FEEDBACK_WEIGHT = 0.5
# From a poor start, the fit would follow the feedback and take the set points' steps for outliers. So at
# first feedback has this weight, and the errors count as Gaussian.
FIRST_WEIGHT = 0.01
# Beside feedback, the disturbance gets so many lags if the log has so many steps for each.
RICH_NOISE, STEPS_PER_LAG = 12, 50
# Loads come in steps and sensors have spikes, so the errors follow Student's law with so many degrees.
DEGREES, GAUSSIAN, REWEIGHTINGS = 8.0, 50.0, 4
# Its weights overstate what a log tells. This factor on them gave true standard errors on simulated loops.
TEMPERING = 0.7
# In steps, the width over which the variance at each time of the schedule is averaged.
SMOOTHING = 2.0
# Relative to its signal, no noise is taken to be smaller than this. A grid of shapes cannot fit more closely.
QUIETEST = 1e-4
# Of an instrument that follows the schedule, no more than this share is left beside it.
LEFT_OVER = 0.01


def _regress(rows: Array, target: Array, spreads: Array) -> tuple[Array, float]:
    """Fit a target with unit noise. Returns the coefficients, and how many of them the data fix."""
    both = np.vstack([rows * spreads[:, None], target])
    lower = triangular_factor(np.hstack([both, np.eye(len(both), len(rows))]))
    factor = linalg.lapack.dtrtri(lower[:-1, :-1], lower=1)[0].T
    return spreads * (factor @ lower[-1, :-1]), float(len(rows) - np.sum(factor**2))


@attrs.frozen(eq=False)
class Experiment(ABC):
    terms: Terms
    whitener: Whitener
    # Whether the fit has left its start behind.
    is_near: bool

    @abstractmethod
    def part(self, rows: Array) -> Array:
        """Return its share of some rows, which have a column for each step."""

    @abstractmethod
    def variances(self, excess: Array) -> Array:
        """Return those of its columns, from the irregular errors' excess at each time of the schedule."""

    def weighed(self, rows: Array, weights: Array, a: Array, bank: Bank) -> Array:
        return rows * weights

    def linearised(self, y: Array, bank: Bank, slopes: Array) -> Array:
        """Return [R t], where |t - R slopes|^2 is the misfit near these slopes, for any noise model."""
        terms, whitener, degrees = self.terms, self.whitener, DEGREES if self.is_near else GAUSSIAN
        v, spreads = y - slopes @ terms.lagged(bank), np.append(whitener.prior, terms.prior)
        nuisance = self.part(np.vstack([whitener.past(v), terms.others]))
        (after,) = self.part(v[None, terms.steps + 1])
        weights, size = np.ones(len(after)), float(np.std(np.diff(after))) + QUIETEST
        for _ in range(REWEIGHTINGS):
            mean, used = _regress(nuisance * weights / size, after * weights / size, spreads)
            errors, a = after - mean @ nuisance, mean[: whitener.bank.size]
            # The plant's shape takes about four more.
            size = np.sqrt(np.sum((errors * weights) ** 2) / max(len(after) - used - 4, 1)) + QUIETEST
            weights = np.sqrt((degrees + 1) / (degrees + (errors / size) ** 2))
            if terms.period and self.is_near:
                weights /= np.sqrt(self.variances(self._excess(whitener.errors(v, a))))
        filtered = self.part(whitener.errors(terms.lagged(bank), a))
        rows = self.weighed(np.vstack([nuisance, filtered, after + slopes @ filtered]), weights, a, bank)
        prior = np.eye(len(rows)) * np.pad(1 / spreads, (0, len(filtered) + 1))
        lower = triangular_factor(np.hstack([rows * np.sqrt(TEMPERING) / size, prior]))
        return lower[len(mean) :, len(mean) : -1].T

    def _excess(self, errors: Array) -> Array:
        """A load that switches at about the same time each day shows there, as it never does so exactly."""
        squares = self.terms.irregular(errors[None])[0] ** 2 @ self.terms.averaging**2
        variances = scipy.ndimage.gaussian_filter1d(squares, SMOOTHING, mode="wrap")
        return np.maximum(variances / (np.median(variances) + QUIETEST**2) - 1, 0)


class Repeating(Experiment):
    """One period of the schedule, averaged over the log."""

    def part(self, rows: Array) -> Array:
        return rows @ self.terms.averaging

    def variances(self, excess: Array) -> Array:
        """Such a load switches the same way in each period, so it does not average out."""
        return 1 + excess * len(self.terms.steps) / self.terms.period


class Irregular(Experiment):
    """All that keeps no schedule."""

    def part(self, rows: Array) -> Array:
        return self.terms.irregular(rows)

    def variances(self, excess: Array) -> Array:
        return 1 + (self.terms.averaging > 0) @ excess


class Feedback(Irregular):
    """The same under feedback. Only what changes of the set points explain counts in full."""

    def weighed(self, rows: Array, weights: Array, a: Array, bank: Bank) -> Array:
        weight = FEEDBACK_WEIGHT if self.is_near or not self.terms.period else FIRST_WEIGHT
        wanted, rows = self.whitener.errors(self.terms.instruments(bank), a), rows * weights
        wanted = self.part(wanted / nonzero(np.linalg.norm(wanted, axis=1))[:, None]) * weights
        values, vectors = np.linalg.eigh(wanted @ wanted.T)
        kept = values > LEFT_OVER**2
        explained = rows @ wanted.T @ vectors[:, kept] / np.sqrt(values[kept])
        return np.hstack([rows * np.sqrt(weight), explained * np.sqrt(1 - weight)])


def experiments(terms: Terms, is_near: bool) -> list[Experiment]:
    lags = int(np.clip(len(terms.steps) // STEPS_PER_LAG, terms.whitener.bank.lags, RICH_NOISE))
    rich = attrs.evolve(terms.whitener, bank=Bank(lags, terms.whitener.bank.slow))
    rest: Experiment = (Feedback if terms.is_closed_loop else Irregular)(terms, rich, is_near)
    return [rest, Repeating(terms, terms.whitener, is_near)] if terms.period else [rest]
