"""Columns that only repeat others: converted, smoothed or combined, or an input read back."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.errors import listing
from h2synth.core.linalg import nonzero
from h2synth.data.dataset import Dataset
from h2synth.drafting.names import INPUT_HINTS, Hint, family_of, hint_of, is_named_as_derived, may_read_back
from h2synth.identification.causality import LEAST_GAIN, Causality

# A copy's misfit is below this share of its signal's innovation. It looks back so many samples.
COPY_MISFIT, COPY_LAGS, COPY_STEPS = 0.2, 12, 2000
ALIKE = 0.97
# A sum is sought among so many signals, which keeps a wide log quick.
MOST_TERMS = 40
# What is left of a copy must depend on no other signal, at this level.
ADDS_NOTHING = 1e-3
# Of two signals that are the same, the one with the later of these hints is the original.
RANK = (Hint.NONE, Hint.SENSOR, Hint.EITHER_SIDE, Hint.ACTUATOR, Hint.COMMAND)


class Copy(NamedTuple):
    source: str
    why: str
    # Whether the source might just as well be the copy.
    symmetric: bool = False


def find_copies(
    log: Dataset, tests: Causality, stepped: Collection[str], kept: Collection[str]
) -> dict[str, Copy]:
    """Return the signals that add nothing to the others. Those in ``kept`` are not tried."""
    hints, short = {name: hint_of(name) for name in log.names}, log.excerpt(COPY_STEPS)
    rank = {
        name: (name in kept, name in stepped, not is_named_as_derived(name), _rank(hints[name]))
        for name in log.names
    }
    found: dict[str, Copy] = {}

    def twin(name: str, source: str) -> Copy | None:
        correlation = tests.correlation(name, source)
        # A measured power or position repeats a signal with no telling name, and not the other way round.
        reads = [
            rank[a][:3] == rank[b][:3]
            and (hints[a], hints[b]) == (Hint.SENSOR, Hint.NONE)
            and may_read_back(a)
            for a, b in ((name, source), (source, name))
        ]
        is_original = reads[1] or (rank[source] < rank[name] and not reads[0])
        if abs(correlation) < ALIKE or is_original or hints[source] is Hint.SET_POINT:
            return None
        is_input, of_input = (hints[one] in INPUT_HINTS for one in (name, source))
        is_readback = source in stepped or (
            correlation > 0 and hints[source] is not Hint.SENSOR and (is_input or may_read_back(name))
        )
        # Inputs may move together, and under pure feedback an input repeats a sensor.
        if (
            family_of(name) == family_of(source)
            if is_input
            else of_input and hints[name] is Hint.SENSOR and not is_readback
        ):
            return None
        why = f"it repeats {source!r} in the same row, and adds nothing"
        return (
            Copy(source, why, rank[name] == rank[source])
            if _repeats(tests, name, source, is_readback)
            else None
        )

    def derived(name: str, others: list[str]) -> dict[str, Copy]:
        for source in others[:3]:
            if _is_smoothed(short, name, source) and _adds_nothing(tests, name, [source]):
                return {name: Copy(source, f"a filtered copy of {source!r}")}
        used = list(weights := _terms(short, name, others))
        # A sum can be solved for any of its terms. If one is the mean of the others, that is the copy.
        rising = [one for one in used if weights[one] > 0]
        if len(rising) == 1 and rising[0] not in kept and np.allclose(sum(weights.values()), 1, atol=0.05):
            name, used = rising[0], [name, *(one for one in used if one != rising[0])]
        return {name: Copy(used[0], f"it is computed from {listing(used)}")} if used else {}

    for name in sorted((name for name in reversed(log.names) if name not in kept), key=rank.__getitem__):
        # A mean may have more terms than a signal has relatives.
        pool = log.names if is_named_as_derived(name) else tests.related[name]
        others = [one for one in pool if one != name and one not in found]
        others = sorted(others, key=lambda one: -abs(tests.correlation(name, one)))[:MOST_TERMS]
        copy = next(filter(None, (twin(name, source) for source in others[:3])), None)
        if copy:
            found.setdefault(name, copy)
        elif hints[name] not in INPUT_HINTS and name not in stepped and name not in found:
            found |= derived(name, [one for one in others if hints[one] not in INPUT_HINTS])
    return found


def _rank(hint: Hint) -> int:
    return RANK.index(hint) if hint in RANK else 0


def _repeats(tests: Causality, name: str, source: str, noise_allowed: bool) -> bool:
    static, news = 1 - tests.correlation(name, source) ** 2, tests.effect(name).left
    if noise_allowed:
        # A readback has noise of its own, and no dynamics.
        return static < 1e-6 or (
            static < 1.1 * tests.effect(name, [source], [source]).left
            and _adds_nothing(tests, name, [source])
        )
    return static < COPY_MISFIT**2 * min(news, tests.driven(name).left + 1e-8) and (
        static < 1e-8 or _adds_nothing(tests, name, [source])
    )


def _adds_nothing(tests: Causality, name: str, sources: list[str]) -> bool:
    others = [one for one in tests.related[name] if one not in sources]
    effect = tests.effect(name, others, (), sources, sources)
    return effect.chance > ADDS_NOTHING or effect.gain < LEAST_GAIN or effect.left < 1e-8


def _fit(target: Array, *regressors: Array) -> tuple[Array, float]:
    matrix = np.column_stack([*(row - row.mean() for row in regressors), np.ones(len(target))])
    scale = nonzero(np.linalg.norm(matrix, axis=0))
    coefficients = np.linalg.lstsq(matrix / scale, target)[0] / scale
    return coefficients[:-1], float(np.std(target - matrix @ coefficients))


def _is_smoothed(log: Dataset, name: str, source: str) -> bool:
    pair = log.select([name, source]).altered(predicted=2)
    lags = min(COPY_LAGS, len(pair.steps(1)) // 8)
    if lags < 2 or len(steps := pair.steps(lags)) < 4 * lags:
        return False
    y, x = pair.signals
    weights, misfit = _fit(y[steps + 1], y[steps], *(x[steps + 1 - lag] for lag in range(lags + 1)))
    news = _fit(x[steps + 1], x[steps], x[steps - 1])[1]
    # A smoother passes a constant unchanged, and has no weight that undoes another.
    is_average = abs(weights.sum() - 1) < 0.01 and weights.min() > -0.05 and weights[1] > 0.01
    return bool(is_average and misfit < COPY_MISFIT * weights[1] * news)


def _terms(log: Dataset, name: str, others: list[str]) -> dict[str, float]:
    """Return the weights with which a signal is a sum of others, to within the rounding of the numbers."""
    own = log.select([name, *others])
    rows = own.signals[:, ~np.isnan(own.signals).any(axis=0)]
    if len(others) < 2 or rows.shape[1] < 5 * len(rows):
        return {}
    weights, misfit = _fit(*rows)
    if misfit > COPY_MISFIT * np.diff(rows[0]).std():
        return {}
    grid = np.array([np.diff(np.unique(row)).min(initial=np.inf) if np.ptp(row) else 0.0 for row in rows])
    grid = np.minimum(grid, 0.01 * rows.std(axis=1))
    if misfit > 0.4 * np.linalg.norm(grid * [1, *weights]) + 1e-7 * rows[0].std():
        return {}
    used = {one: w for one, w, row in zip(others, weights, rows[1:]) if abs(w) * row.std() > 10 * misfit}
    # A noise-free plant with fewer states than sensors gives such sums too, but hardly with round weights.
    is_plain = np.allclose(60 * weights, np.rint(60 * weights), atol=0.1)
    return used if len(used) > 1 and (is_plain or is_named_as_derived(name)) else {}
