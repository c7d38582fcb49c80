"""What the values of a recording say about its signals."""

from collections.abc import Sequence

import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.linalg import nonzero
from h2synth.data.dataset import Dataset
from h2synth.data.regression import NestedFits

# A signal is taken for a disturbance if the others seem to have no effect on it at the first level, and
# it has one on them at the second. So many signals at most are tested.
UNAFFECTED, AFFECTING, MOST_TESTED = 0.05, 1e-4, 20
EXCERPT = 10_000
# A copy's misfit is below this share of its source's unpredictable part. It looks back so many samples.
COPY_MISFIT, COPY_LAGS = 0.2, 12


def log_of(dataset: Dataset, first: Sequence[str], others: Sequence[str]) -> Dataset:
    """Return the log of some signals, led by those to be predicted, and no longer than a guess needs."""
    return dataset.select([*first, *others]).altered(predicted=len(first)).excerpt(EXCERPT).less_mean()


def chance(dataset: Dataset, targets: Sequence[str], causes: Sequence[str]) -> float:
    """Return the chance of so much effect of some signals on others, if there were none; nan if the
    log is short.
    """
    rest = [name for name in dataset.names if name not in (*targets, *causes)]
    log = log_of(dataset, targets, [*rest, *causes])
    if not (lags := min(4, len(log.steps(4)) // (10 * len(dataset.names)))):
        return np.nan
    regression = log.regression(lags, True)
    tested = np.tile(np.arange(len(log.signals)) >= len(targets) + len(rest), lags)
    regressors = np.vstack([regression.nuisance, regression.past[~tested], regression.past[tested]])
    return NestedFits(regressors, regression.after).surprise(len(regressors) - int(tested.sum()))


def exogenous(dataset: Dataset, measured: Sequence[str]) -> list[str]:
    """Return the signals that act on the rest, and that nothing acts on."""
    found = [
        name
        for name in (measured if 1 < len(measured) <= MOST_TESTED else ())
        if chance(dataset, [name], [other for other in dataset.names if other != name]) > UNAFFECTED
        and chance(dataset, [other for other in measured if other != name], [name]) < AFFECTING
    ]
    return found if len(found) < len(measured) else []


def copies(dataset: Dataset, measured: Sequence[str]) -> dict[str, str]:
    """Return the signals that are another in other units, or smoothed, each with its source."""
    found: dict[str, str] = {}
    if not 1 < len(measured) <= MOST_TESTED:
        return found
    log = log_of(dataset, dataset.names, []).excerpt(EXCERPT // 5)
    lags = min(COPY_LAGS, len(steps := log.steps(1)) // 8)
    if lags < 2 or len(steps := log.steps(lags)) < 4 * lags:
        return found
    rows, one = dict(zip(dataset.names, log.signals)), np.ones(len(steps))

    def fit(target: Array, *regressors: Array) -> tuple[Array, float]:
        coefficients = np.linalg.lstsq(matrix := np.column_stack([*regressors, one]), target)[0]
        return coefficients[:-1], float(np.std(target - matrix @ coefficients))

    surprise = {
        name: fit(rows[name][steps + 1], *log.signals[:, steps], *log.signals[:, steps - 1])[1]
        for name in measured
    }
    for name in measured[::-1]:
        y = rows[name]
        for source in (other for other in measured if other != name and other not in found):
            x = rows[source]
            weights, misfit = fit(y[steps + 1], y[steps], *(x[steps + 1 - lag] for lag in range(lags + 1)))
            # A smoother passes a constant unchanged, and has no weight that undoes another.
            smoothed = abs(weights.sum() - 1) < 0.01 and weights.min() > -0.05 and weights[1] > 0.01
            converted = fit(y[steps], x[steps])[1] < COPY_MISFIT * surprise[name]
            if converted or (smoothed and misfit < COPY_MISFIT * weights[1] * surprise[source]):
                found[name] = source
                break
    return found


def unpredictable_or_held(dataset: Dataset) -> list[str]:
    """Inputs are what the present does not predict, or what holds still."""
    steps = dataset.altered(predicted=len(dataset.names)).steps(1)[: 10 * EXCERPT]
    now, after = dataset.signals[:, steps], dataset.signals[:, steps + 1]
    if len(steps) <= len(now):
        return []
    unpredictable = plain_fit(now, after)[0].std(axis=1) > 0.5 * after.std(axis=1)
    return [
        name for name, flag in zip(dataset.names, unpredictable | ((now == after).mean(axis=1) > 0.7)) if flag
    ]


def plain_fit(now: Array, after: Array) -> tuple[Array, Array]:
    """Return the least-squares residual, and each coefficient over its standard error."""
    inverse = np.linalg.pinv(now / nonzero(np.linalg.norm(now, axis=1))[:, None], rcond=1e-10)
    coefficients = after @ inverse
    residual = after - coefficients @ (now / nonzero(np.linalg.norm(now, axis=1))[:, None])
    spread = np.linalg.norm(residual, axis=1) / np.sqrt(max(now.shape[1] - len(now), 1))
    spread = np.maximum(spread, 1e-6 * after.std(axis=1))
    return residual, np.abs(coefficients) / nonzero(np.outer(spread, np.linalg.norm(inverse, axis=0)))
