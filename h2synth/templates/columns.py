"""What each column of a recording is."""

import re
import warnings
from collections.abc import Sequence
from typing import Any

import attrs
import numpy as np

from h2synth._arrays import Array, as_names
from h2synth._linalg import nonzero
from h2synth._storage import PathLike
from h2synth._threads import caught_warnings
from h2synth.errors import DataWarning, InputError, listing
from h2synth.files.formats import read_table
from h2synth.files.rows import Request, locate
from h2synth.identification.log import Log, NestedFits
from h2synth.problems.recordings import load_data
from h2synth.subsystems.dataset import Dataset, usable_steps

TIME_NAME = re.compile(r"(t|time|timestamp|datetime|seconds?|secs?|zeit)([\W_].*)?", re.IGNORECASE)
COUNTER_NAME = re.compile(r"k|index|sample|step|row", re.IGNORECASE)
INPUT_NAME = re.compile(
    r"u(?![a-z]).*|.*(input|heater|valve|command|cmd|pwm|throttle|actuator).*", re.IGNORECASE
)
DISTURBANCE_NAME = re.compile(
    r".*(outdoor|outside|ambient|weather|solar|irradia|disturb).*|t_?(amb|out|ext)(?![a-z]).*", re.IGNORECASE
)
# A signal is taken for a disturbance if the others seem to have no effect on it at the first level, and
# it has one on them at the second. So many signals at most are tested.
UNAFFECTED, AFFECTING, MOST_TESTED = 0.05, 1e-4, 20
EXCERPT = 10_000


@attrs.frozen(eq=False)
class Columns:
    """A recording, with its signals sorted by their role."""

    dataset: Dataset
    time: str | None
    dt: float | None
    measured: Sequence[str]
    inputs: Sequence[str]
    disturbances: Sequence[str]


def sort_columns(
    data: PathLike,
    *,
    states: Sequence[str] = (),
    outputs: Sequence[str] = (),
    inputs: Sequence[str] = (),
    disturbances: Sequence[str] = (),
    time: str | None = None,
    dt: float | None = None,
    **reading: Any,
) -> Columns:
    """Read a recording, and guess the roles that are not given."""
    if states and outputs:
        raise InputError(
            "--states and --outputs exclude each other. Use --states only if all are measured, with no noise."
        )
    with caught_warnings():
        warnings.simplefilter("ignore")
        names = list(read_table(data, Request(time=time, **reading)).columns)
        time = time or next((name for name in names if TIME_NAME.fullmatch(name) and name != "T"), None)
        if time is not None and dt is None:
            dt = _period(read_table(data, Request(time=time, **reading)).columns[time], time)
    measured, inputs, disturbances = (
        [names[k] for k in locate(names, given).values()]
        for given in (states or outputs, inputs, disturbances)
    )
    named = as_names([*measured, *inputs, *disturbances], "The command line")
    signals = [name for name in names if name != time and not COUNTER_NAME.fullmatch(name)]
    dataset = load_data(data, named if measured and inputs else signals, time=time, dt=dt, **reading)
    if len(usable_steps(dataset, 0)) < 2:
        raise InputError(
            "there are too few complete rows. Record more, or choose columns with --outputs and --inputs."
        )
    if not states and not disturbances:
        disturbances = [
            name
            for name in dataset.names
            if name not in named and DISTURBANCE_NAME.fullmatch(name) and not INPUT_NAME.fullmatch(name)
        ]
    others = [name for name in dataset.names if name not in (*measured, *disturbances)]
    inputs = inputs or (others if measured else _guess_inputs(dataset.select(others)))
    guessed, measured = not measured, measured or [name for name in others if name not in inputs]
    if guessed:
        measured, disturbances = (_moving(dataset, own) for own in (measured, disturbances))
    if not measured or not inputs:
        raise InputError(
            f"cannot tell what is measured from the inputs among {listing(dataset.names)}. "
            "Name them with --inputs."
        )
    if guessed and (exogenous := _exogenous(dataset, measured, [*inputs, *disturbances])):
        measured, disturbances = (
            [name for name in measured if name not in exogenous],
            [*disturbances, *exogenous],
        )
    return Columns(
        dataset.select([*measured, *inputs, *disturbances]), time, dt, measured, inputs, disturbances
    )


def log_of(dataset: Dataset, first: Sequence[str], others: Sequence[str]) -> Log:
    """Return the log of some signals, led by those to be predicted, and no longer than a guess needs."""
    return (
        Log.of(dataset.signals[dataset._find([*first, *others])], dataset._continues, len(first))
        .excerpt(EXCERPT)
        .centered()
    )


def _moving(dataset: Dataset, names: Sequence[str]) -> list[str]:
    spread = Log.of(dataset.signals[dataset._find(names)], dataset._continues, 0).deviation
    if still := [name for name, size in zip(names, spread) if not size]:
        warnings.warn(f"{listing(still)} never moves, and is left out.", DataWarning, stacklevel=2)
    return [name for name in names if name not in still]


def _exogenous(dataset: Dataset, measured: Sequence[str], others: Sequence[str]) -> list[str]:
    """Return the signals that act on the rest, and that nothing acts on."""

    def chance(targets: Sequence[str], causes: Sequence[str]) -> float:
        rest = [name for name in (*measured, *others) if name not in (*targets, *causes)]
        log = log_of(dataset, targets, [*rest, *causes])
        regression = log.regression(lags, True)
        tested = np.tile(np.arange(len(log.signals)) >= len(targets) + len(rest), lags)
        regressors = np.vstack([regression.nuisance, regression.past[~tested], regression.past[tested]])
        return NestedFits(regressors, regression.after).surprise(len(regressors) - int(tested.sum()))

    count = len(measured) + len(others)
    lags = min(4, len(log_of(dataset, measured, others).steps(4)) // (10 * count))
    if not 1 < len(measured) <= MOST_TESTED or not lags:
        return []
    found = [
        name
        for name in measured
        if chance([name], [other for other in (*measured, *others) if other != name]) > UNAFFECTED
        and chance([other for other in measured if other != name], [name]) < AFFECTING
    ]
    return found if len(found) < len(measured) else []


def _period(clock: Array, name: str) -> float:
    steps = np.diff(clock)
    if not (steps > 0).any():
        raise InputError(f"the time column {name!r} does not advance. Name another with --time.")
    typical = np.median(steps[steps > 0])
    regular = steps[np.abs(steps - typical) <= typical / 2]
    return float(f"{regular.mean() if len(regular) else typical:.3g}")


def plain_fit(now: Array, after: Array) -> tuple[Array, Array]:
    """Return the least-squares residual, and each coefficient over its standard error."""
    inverse = np.linalg.pinv(now / nonzero(np.linalg.norm(now, axis=1))[:, None], rcond=1e-10)
    coefficients = after @ inverse
    residual = after - coefficients @ (now / nonzero(np.linalg.norm(now, axis=1))[:, None])
    spread = np.linalg.norm(residual, axis=1) / np.sqrt(max(now.shape[1] - len(now), 1))
    spread = np.maximum(spread, 1e-6 * after.std(axis=1))
    return residual, np.abs(coefficients) / nonzero(np.outer(spread, np.linalg.norm(inverse, axis=0)))


def _guess_inputs(dataset: Dataset) -> list[str]:
    """Go by the names; failing that, inputs are what the present does not predict, or what holds still."""
    if named := [name for name in dataset.names if INPUT_NAME.fullmatch(name)]:
        return named
    steps = usable_steps(dataset, len(dataset.names))
    now, after = dataset.signals[:, steps], dataset.signals[:, steps + 1]
    if len(steps) <= len(now):
        return []
    unpredictable = plain_fit(now, after)[0].std(axis=1) > 0.5 * after.std(axis=1)
    return [
        name for name, flag in zip(dataset.names, unpredictable | ((now == after).mean(axis=1) > 0.7)) if flag
    ]


def group_signals(states: Sequence[str], inputs: Sequence[str]) -> dict[str, tuple[list[str], list[str]]]:
    """Signals whose names hold the same first number form a subsystem, if that gives each one an input."""
    groups: dict[str, tuple[list[str], list[str]]] = {}
    for kind, names in enumerate((states, inputs)):
        for name in names:
            label = re.search(r"\d+", name)
            groups.setdefault(f"s{label[0]}" if label else "plant", ([], []))[kind].append(name)
    complete = all(own_states and own_inputs for own_states, own_inputs in groups.values())
    return groups if complete else {"plant": (list(states), list(inputs))}
