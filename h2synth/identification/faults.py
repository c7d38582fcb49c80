"""Spikes and stale readings: those that a sensor made, and the plant did not follow."""

import numpy as np

from h2synth.core.arrays import Array
from h2synth.data.dataset import Dataset
from h2synth.data.regression import NestedFits
from h2synth.identification.multiscale.banks import EXCERPT
from h2synth.model.preparation import MOST_FAULTY

LAGS, STEPS_PER_UNKNOWN = 3, 10
# Errors beyond so many standard errors count for less, until a round leaves this share of that error.
HUBER, SETTLED, REWEIGHTINGS = 2.0, 0.99, 60
# In standard errors: an error that is a fault, and one that is not. Gaussian noise never gives the first.
WILD, TAME = 8.0, 4.5
# A spike lasts at most so many rows, and a stale reading is at most so many rows old.
WIDEST, OLDEST = 3, 10
# A sensor is frozen if it repeats its reading so often, yet does so in less than this share of the rows.
FROZEN, REPEATING = 3, 0.2
# Relative to its signal, a smaller error is rounding.
QUIETEST = 1e-9


def faulty_rows(log: Dataset) -> dict[str, list[int]]:
    """Return those of each predicted output. Many would be heavy tails instead, which a bound must cover."""
    regression = log.regression(LAGS, True)
    if len(regression.steps) < STEPS_PER_UNKNOWN * regression.unknowns:
        return {}
    found, regressors = dict[str, list[int]](), regression.regressors
    for k, (name, after) in enumerate(zip(log.names, regression.after)):
        least = max(np.diff(np.unique(after)).min(initial=np.inf) / 2, QUIETEST * after.std())
        weights, size = np.ones(len(after[:EXCERPT])), np.inf
        for _ in range(REWEIGHTINGS):
            (slopes,) = NestedFits(
                regressors[:, :EXCERPT] * weights, after[None, :EXCERPT] * weights
            ).coefficients()
            errors, before = after - slopes @ regressors, size
            # Nine tenths of Gaussian errors lie within 1.645 standard errors.
            size = max(np.quantile(np.abs(errors), 0.9) / 1.645, least)
            # Huber's weights. Leaving rows out could lose all the steps of an input.
            weights = np.maximum(np.abs(errors[:EXCERPT]) / size / HUBER, 1) ** -0.5
            if size > SETTLED * before or np.abs(errors).max() < TAME * size:
                break
        surprises = np.zeros(log.signals.shape[1] + LAGS + WIDEST)
        surprises[regression.steps + 1] = errors / size
        echo = np.append(1, -slopes[len(regression.nuisance) + k :: len(log.names)])
        rows = _explained(log.signals[k], surprises, echo)
        found |= {name: rows} if 0 < len(rows) <= MOST_FAULTY * len(after) else {}
    return found


def _explained(values: Array, surprises: Array, echo: Array) -> list[int]:
    """A wrong reading leaves this ``echo`` in the errors. A real disturbance leaves one error, and stays."""
    found, repeats, done = set[int](), np.append(False, np.diff(values) == 0), 0
    wild = np.flatnonzero(np.abs(surprises) > WILD)
    for row in wild.tolist() if len(wild) <= (LAGS + 1) * MOST_FAULTY * len(values) else ():
        if row < done:
            continue
        rows = _stale(values, repeats, row) or _spike(surprises[row:], echo, row)
        found.update(rows)
        done = max(rows, default=-LAGS) + LAGS + 1
    return sorted(found)


def _stale(values: Array, repeats: Array, row: int) -> range:
    """Return the rows around a wild one that only repeat old readings."""
    if repeats.mean() > REPEATING:
        return range(0)
    first, last = row, row
    while repeats[first - 1]:
        first -= 1
    while last < len(values) and values[last] in values[max(row - OLDEST, 0) : row]:
        last += 1
    # A log may begin at rest.
    return range(first, last) if first > 1 and (row - first >= FROZEN or last - row > 1) else range(0)


def _spike(surprises: Array, echo: Array, row: int) -> range:
    for width in range(1, WIDEST + 1):
        seen, echoes = (
            surprises[: width + LAGS],
            np.array([np.pad(echo, (k, width - 1 - k)) for k in range(width)]),
        )
        left = seen - np.linalg.lstsq(echoes.T, seen)[0] @ echoes
        if np.abs(left).max() < TAME < np.abs(seen[width:]).max():
            return range(row, row + width)
    return range(0)
