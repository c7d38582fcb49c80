"""Which signals form a subsystem, and which subsystems drive which, read off a log."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from h2synth.core.linalg import nonzero
from h2synth.data.dataset import Dataset
from h2synth.data.regression import NestedFits
from h2synth.drafting.names import number_in
from h2synth.identification.causality import Causality

Groups = Mapping[str, tuple[Sequence[str], Sequence[str]]]
# So few subsystems are all neighbours, and a neighbourhood gets at most so many signals.
FEW_SUBSYSTEMS, MOST_SIGNALS = 12, 80
# A disturbance that all share makes any subsystem a help in predicting another, so only so many count.
MOST_NEIGHBORS = 5
# Of the others, so many are tested in each round: those whose signals correlate most with the residual.
SHORTLIST = 6
# The chance that a subsystem gets a neighbour too many, which does less harm than one too few. A neighbour
# must also take this much off a step's misfit.
LEVEL, LEAST_GAIN = 0.02, 0.005
# Relative to its signal, a residual below this is no evidence of coupling.
NEGLIGIBLE = 1e-6
EXAMINED_STEPS = 10_000
# With no numbers in their names, so few signals stay one subsystem. No subsystem gets more outputs than that.
FEW_SIGNALS = 12


def guess_neighbors(dataset: Dataset, groups: Groups, disturbances: Sequence[str]) -> dict[str, list[str]]:
    """Add neighbours one at a time while they explain the outputs, and drop those that later ones explain."""
    signals = sum(len(y) + len(u) for y, u in groups.values()) + len(disturbances)
    if len(groups) == 1 or (
        len(groups) <= FEW_SUBSYSTEMS
        and signals <= min(MOST_SIGNALS, len(dataset.altered(predicted=0).steps(1)) // 2)
    ):
        return {name: [j for j in groups if j != name] for name in groups}
    outputs = [y for own, _ in groups.values() for y in own]
    names = [*outputs, *(u for _, own in groups.values() for u in own), *disturbances]
    log = dataset.select(names).altered(predicted=len(outputs)).excerpt(EXAMINED_STEPS).less_mean()
    lags = next(
        (lags for lags in (3, 2) if len(log.steps(lags)) >= max(0.8 * len(log.steps(1)), 200 * lags)), 1
    )
    regression, place = log.regression(lags, True), {name: k for k, name in enumerate(names)}
    past = regression.past / nonzero(np.linalg.norm(regression.past, axis=1))[:, None]

    def rows(signals: Sequence[str]) -> list[int]:
        return [lag * len(names) + place[signal] for lag in range(lags) for signal in signals]

    own_rows, neighbors = {name: rows([*y, *u]) for name, (y, u) in groups.items()}, {}
    for name, (y, _) in groups.items():
        after = regression.after[[place[signal] for signal in y]]

        def fit(
            members: Sequence[str], name: str = name, after: np.ndarray = after
        ) -> tuple[NestedFits, np.ndarray]:
            regressors = np.vstack(
                [
                    regression.nuisance,
                    past[rows(disturbances)],
                    *(past[own_rows[j]] for j in (name, *members)),
                ]
            )
            return NestedFits(regressors, after, NEGLIGIBLE * nonzero(after.std(axis=1))), regressors

        def gain(members: Sequence[str], last: str) -> float:
            fits = fit([*members, last])[0]
            fewer = fits.count - len(own_rows[last])
            return (fits.misfit(fewer) - fits.misfit()) * (fits.surprise(fewer) < LEVEL / len(groups))

        chosen: list[str] = []
        while len(chosen) < MOST_NEIGHBORS:
            fits, regressors = fit(chosen)
            residual = np.linalg.solve(fits.residual_root(), after - fits.coefficients() @ regressors)
            match = np.abs(past @ residual.T).max(axis=1)
            others = sorted(
                (j for j in groups if j != name and j not in chosen), key=lambda j: -match[own_rows[j]].max()
            )
            room = min(MOST_SIGNALS * lags, len(regression.steps) // 2) - len(regressors)
            gains = {j: gain(chosen, j) for j in others[:SHORTLIST] if len(own_rows[j]) <= room}
            if max(gains.values(), default=0.0) < LEAST_GAIN:
                break
            chosen.append(max(gains, key=gains.__getitem__))
        for j in list(chosen):
            if gain([other for other in chosen if other != j], j) < LEAST_GAIN:
                chosen.remove(j)
        neighbors[name] = [j for j in groups if j in chosen]
    return neighbors


def group_signals(states: Sequence[str], inputs: Sequence[str]) -> dict[str, tuple[list[str], list[str]]]:
    """Signals whose names hold the same first number form a subsystem, if that gives each one an input."""
    groups: dict[str, tuple[list[str], list[str]]] = {}
    for kind, names in enumerate((states, inputs)):
        for name in names:
            label = number_in(name)
            groups.setdefault(f"s{label}" if label else "plant", ([], []))[kind].append(name)
    complete = all(own_states and own_inputs for own_states, own_inputs in groups.values())
    return groups if complete else {"plant": (list(states), list(inputs))}


def pair_signals(
    dataset: Dataset, outputs: Sequence[str], inputs: Sequence[str]
) -> dict[str, tuple[list[str], list[str]]]:
    """Group outputs with the inputs that move them most: by the names' numbers, if the data agree."""
    named = group_signals(outputs, inputs)
    if len(inputs) == 1 == len(outputs):
        return named
    tests, place = Causality(dataset), {u: k for k, u in enumerate(inputs)}
    strength = np.zeros((len(outputs), len(inputs)))
    for row, y in enumerate(outputs):
        for u in (u for u in tests.related[y] if u in place):
            effect = tests.effect(y, [u], (), place)
            strength[row, place[u]] = effect.gain * effect.is_clear
    rows, columns = linear_sum_assignment(strength, maximize=True)
    index = {y: k for k, y in enumerate(outputs)}
    by_names = sum(max(strength[index[y], place[u]] for y in own) for own, us in named.values() for u in us)
    if len(named) > 1 and by_names >= strength[rows, columns].sum() / 4:
        return named
    groups = [([outputs[row]], [inputs[column]]) for row, column in zip(rows, columns)]
    for row in sorted({*range(len(outputs))} - {*rows}, key=lambda row: -strength[row].max()):
        groups[int(strength[row, columns].argmax())][0].append(outputs[row])
    for column in sorted({*range(len(inputs))} - {*columns}):
        groups[int(strength[rows, column].argmax())][1].append(inputs[column])
    if len(outputs) + len(inputs) > FEW_SIGNALS:
        return {f"s{number}": group for number, group in enumerate(groups, 1)}
    # The k-th output is the one that the k-th input moves most.
    paired = [own[0] for own, _ in sorted(groups, key=lambda group: place[group[1][0]])]
    return {"plant": ([*paired, *(y for y in outputs if y not in paired)], list(inputs))}
