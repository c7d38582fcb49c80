"""The model of a measured disturbance: first-order noise, of the size and persistence in the log."""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from h2synth.core.arrays import Array
from h2synth.data.dataset import Dataset

# A covering model allows for so many standard errors of the pole and of the size.
STANDARD_ERRORS = 2.0
# No time constant is taken to be longer than so many lengths of the log.
LONGEST = 2.0
# A log that is shorter than so many time constants cannot show how far a disturbance goes.
SETTLED = 10.0
# Whiteness is tested over so many lags, and a correlation below the second number does no harm.
TESTED_LAGS, HARMLESS = 20, 0.1


class FirstOrder(NamedTuple):
    """w(k+1) = pole w(k) + push d(k), for unit white d."""

    pole: float
    push: float


def _pairs(log: Dataset, row: int) -> Array:
    values = log.signals[row]
    pairs = np.array([values[:-1], values[1:]])[:, log.continues]
    return pairs[:, ~np.isnan(pairs).any(axis=0)]


def likeliest(log: Dataset, row: int, poles: tuple[float, float] | None = None) -> FirstOrder:
    """Return the model with the log's mean square and correlation over one step, kept within ``poles``."""
    now, after = _pairs(log, row)
    power, slowest = (now @ now + after @ after) / 2, 1 - 1 / (LONGEST * len(now))
    pole = float(np.clip(now @ after / (power or 1.0), *(poles or (-slowest, slowest))))
    return FirstOrder(pole, float(np.sqrt(power / len(now) * (1 - pole**2))))


def covering(log: Dataset, row: int) -> FirstOrder:
    """Return a model whose spectrum lies above that of every first-order model that the log allows.

    The ratio of two such spectra is largest at rest or at the highest frequency. This pole balances the two.
    """
    (pole, push), count = likeliest(log, row), _pairs(log, row).shape[1]
    reach, slowest = STANDARD_ERRORS / math.sqrt(count * (1 - pole**2)), 1 - 1 / (LONGEST * count)
    low, high = np.clip(np.tanh(math.atanh(pole) + np.array([-reach, reach])), -slowest, slowest).tolist()
    room = 2 - (high - low)
    return FirstOrder((low + high) / room, push * 2 / room * (1 + STANDARD_ERRORS / math.sqrt(2 * count)))


def innovations(log: Dataset, row: int, model: FirstOrder) -> Array:
    """Return the d of each step, and zero where the log has none."""
    values = log.signals[row]
    return np.nan_to_num(values[1:] - model.pole * values[:-1]) * log.continues / (model.push or 1.0)


def drifts(log: Dataset, row: int) -> bool:
    return (1 - likeliest(log, row).pole) * _pairs(log, row).shape[1] < SETTLED


def is_first_order(log: Dataset, row: int, risk: float) -> bool:
    """Test the innovations for whiteness, as Box and Pierce do."""
    d = innovations(log, row, likeliest(log, row))
    correlations = np.array([d[lag:] @ d[:-lag] for lag in range(1, TESTED_LAGS + 1)]) / (d @ d or 1.0)
    chance = special.chdtrc(TESTED_LAGS, np.count_nonzero(d) * correlations @ correlations)
    return bool(chance > risk or np.abs(correlations).max() < HARMLESS)
