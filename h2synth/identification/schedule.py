"""What repeats in a log, such as a building's set points each day."""

import numpy as np
from scipy import fft

from h2synth.core.arrays import Array
from h2synth.core.linalg import spans
from h2synth.data.dataset import Dataset

# A period has at least so many steps, and the log holds so many of them.
SHORTEST, REPEATS = 12, 4
# A signal follows a schedule if its changes repeat with this correlation.
REPEATING = 0.4
# A multiple of the period repeats about as well as the period does.
AS_WELL = 0.8


def period_of(signal: Array) -> int:
    """Return the steps after which a signal's changes repeat; 0 if they do not."""
    changes, count = np.nan_to_num(np.diff(signal)), len(signal)
    products = fft.irfft(np.abs(fft.rfft(changes, 2 * count)) ** 2)[:count] / (count - np.arange(count))
    # Ringing repeats too, but fades.
    lasting = products[np.outer(np.arange(1, REPEATS), np.arange(SHORTEST, count // REPEATS + 1))].min(axis=0)
    if (best := lasting.max(initial=0.0)) <= REPEATING * products[0]:
        return 0
    first = int(np.argmax(lasting >= AS_WELL * best))
    return SHORTEST + first + int(lasting[first : first + SHORTEST].argmax())


def repeating_share(values: Array, steps: Array, period: int) -> float:
    """Return the share of a signal's variance that repeats, beyond what chance gives."""
    left = np.sum(unscheduled(values, steps, period) ** 2) / max(len(steps) - period, 1)
    return float(1 - left / (values.var() or 1.0))


def unscheduled(values: Array, steps: Array, period: int) -> Array:
    """Return a signal less its mean at each time of the period."""
    phases = steps % period
    return values - (np.bincount(phases, values) / np.maximum(np.bincount(phases), 1))[phases]


def schedule_of(log: Dataset, inputs: Array) -> tuple[int, Array | None]:
    """Return the period of the first set point or input that has one, and that signal."""
    signals = [*log.aside.values(), *log.signals[inputs]]
    return next(((period, one) for one in signals if (period := period_of(one))), (0, None))


def episodes_of(log: Dataset) -> list[slice]:
    return list(spans(np.diff([0, *(np.flatnonzero(~log.continues) + 1), log.signals.shape[1]])))


def phases_of(signal: Array, episodes: list[slice], period: int) -> Array:
    """Return each row's place in the schedule. After a gap, that is where the signal matches it best."""
    phases, changes = np.arange(len(signal)) % period, np.nan_to_num(np.diff(signal, append=np.nan))
    longest = max(episodes, key=lambda rows: rows.stop - rows.start)

    def profile(rows: slice) -> Array:
        return fft.rfft(np.bincount(phases[rows][:-1], changes[rows][:-1], period))

    usual = profile(longest)
    for rows in episodes:
        phases[rows] += fft.irfft(usual * profile(rows).conj(), period).argmax()
    return phases % period
