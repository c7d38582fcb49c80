"""Which signals form a subsystem."""

from collections.abc import Sequence

import numpy as np
import scipy

from h2synth.data.dataset import Dataset
from h2synth.drafting.names import number_in
from h2synth.identification.causality import Causality

# With no numbers in their names, so few signals stay one subsystem. No subsystem gets more outputs than that.
FEW_SIGNALS = 12
# If the names of so many subsystems agree with the data, all the others are taken to.
SAMPLED = 48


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
    if len(named) > 2 * SAMPLED:
        some = dict(list(named.items())[:: len(named) // SAMPLED][:SAMPLED])
        ys, us = ([x for own in some.values() for x in own[kind]] for kind in (0, 1))
        if pair_signals(dataset.select([*ys, *us]), ys, us) == some:
            return named
    tests, place = Causality(dataset), {u: k for k, u in enumerate(inputs)}
    strength = np.zeros((len(outputs), len(inputs)))
    for row, y in enumerate(outputs):
        for u in (u for u in tests.related[y] if u in place):
            effect = tests.effect(y, [u], (), place)
            strength[row, place[u]] = effect.gain * effect.is_clear
    index = {y: k for k, y in enumerate(outputs)}
    by_names = sum(max(strength[index[y], place[u]] for y in own) for own, us in named.values() for u in us)
    if len(named) > 1 and by_names >= strength.max(axis=0).sum() / 4:
        return named
    rows, columns = scipy.optimize.linear_sum_assignment(strength, maximize=True)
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
