"""A first problem file, guessed from a recording."""

import contextlib
import os
import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from h2synth._arrays import Array
from h2synth._linalg import nonzero
from h2synth._storage import PathLike
from h2synth.errors import InputError, listing
from h2synth.files.formats import read_table
from h2synth.files.rows import Request, locate
from h2synth.problems.reading import FORMAT
from h2synth.problems.recordings import load_data
from h2synth.problems.writing import assignments
from h2synth.subsystems.dataset import Dataset, usable_steps

TIME_NAME = re.compile(r"(t|time|timestamp|datetime|seconds?|secs?|zeit)([\W_].*)?", re.IGNORECASE)
COUNTER_NAME = re.compile(r"k|index|sample|step|row", re.IGNORECASE)
INPUT_NAME = re.compile(
    r"u(?![a-z]).*|.*(input|heater|valve|command|cmd|pwm|throttle|actuator).*", re.IGNORECASE
)
NOISE_MARGIN = 1.2
# So few subsystems are all neighbours. Among more, a coupling must exceed this many standard errors.
FEW_SUBSYSTEMS, SIGNIFICANT = 3, 5.0
HEADING = """\
# A first guess, from the data alone. Check each line, then run `h2synth check` on this file.
# Add what you know of a subsystem as A, B, coupling.NAME and B_d, with nan for an unknown entry,
# and what you care about as the weights Q and R."""
NOISE_REMARK = (
    f"# {NOISE_MARGIN} times the least that fits. The guarantee needs the real noise to be within it."
)


def problem_template(
    data: PathLike,
    destination: PathLike,
    *,
    states: Sequence[str] = (),
    inputs: Sequence[str] = (),
    time: str | None = None,
    dt: float | None = None,
    **reading: Any,
) -> str:
    """Return the text of a problem file for this recording, to be saved at ``destination``."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        names = list(read_table(data, Request(time=time, **reading)).columns)
        time = time or next((name for name in names if TIME_NAME.fullmatch(name) and name != "T"), None)
        if time is not None and dt is None:
            dt = _period(read_table(data, Request(time=time, **reading)).columns[time], time)
    states, inputs = ([names[k] for k in locate(names, given).values()] for given in (states, inputs))
    signals = [name for name in names if name != time and not COUNTER_NAME.fullmatch(name)]
    dataset = load_data(
        data, [*states, *inputs] if states and inputs else signals, time=time, dt=dt, **reading
    )
    if len(usable_steps(dataset, 0)) < 2:
        raise InputError(
            "there are too few complete rows. Record more, or choose columns with --states and --inputs."
        )
    others = [name for name in dataset.names if name not in states]
    inputs = inputs or (others if states else _guess_inputs(dataset))
    states = states or [name for name in others if name not in inputs]
    if not states or not inputs:
        raise InputError(
            f"cannot tell states from inputs among {listing(dataset.names)}. Name them with --inputs."
        )
    dataset = dataset.select([*states, *inputs])
    # A recording that never changes sign is taken to start at rest, at its operating point.
    offsets = {
        name: float(row[~np.isnan(row)][0])
        for name, row in zip(states, dataset.signals)
        if np.nanmin(row) * np.nanmax(row) > 0
    }
    top = {"format": FORMAT, "dt": dt or 1.0, "data": _relative(data, destination), "time": time, **reading}
    lines = [HEADING, *assignments(top)]
    if offsets:
        lines += [
            "",
            "[operating_point]  # the first samples; subtracted from the columns",
            *assignments(offsets),
        ]
    return "\n".join([*lines, *_subsystems(dataset.centered(offsets), states, inputs)]) + "\n"


def _relative(data: PathLike, destination: PathLike) -> str:
    with contextlib.suppress(ValueError):
        return Path(os.path.relpath(Path(data).resolve(), Path(destination).resolve().parent)).as_posix()
    return Path(data).resolve().as_posix()


def _period(clock: Array, name: str) -> float:
    steps = np.diff(clock)
    if not (steps > 0).any():
        raise InputError(f"the time column {name!r} does not advance. Name another with --time.")
    typical = np.median(steps[steps > 0])
    regular = steps[np.abs(steps - typical) <= typical / 2]
    return float(f"{regular.mean() if len(regular) else typical:.3g}")


def _fit(now: Array, after: Array) -> tuple[Array, Array]:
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
    unpredictable = _fit(now, after)[0].std(axis=1) > 0.5 * after.std(axis=1)
    return [
        name for name, flag in zip(dataset.names, unpredictable | ((now == after).mean(axis=1) > 0.7)) if flag
    ]


def _groups(states: Sequence[str], inputs: Sequence[str]) -> dict[str, tuple[list[str], list[str]]]:
    """Signals whose names hold the same first number form a subsystem, if that gives each one an input."""
    groups: dict[str, tuple[list[str], list[str]]] = {}
    for kind, names in enumerate((states, inputs)):
        for name in names:
            label = re.search(r"\d+", name)
            groups.setdefault(f"s{label[0]}" if label else "plant", ([], []))[kind].append(name)
    complete = all(own_states and own_inputs for own_states, own_inputs in groups.values())
    return groups if complete else {"plant": (list(states), list(inputs))}


def _subsystems(dataset: Dataset, states: Sequence[str], inputs: Sequence[str]) -> list[str]:
    groups, steps = _groups(states, inputs), usable_steps(dataset, len(states))
    now, after = dataset.signals[:, steps], dataset.signals[: len(states), steps + 1]
    rows = {name: dataset._find(own_states) for name, (own_states, _) in groups.items()}
    many = len(groups) > FEW_SUBSYSTEMS
    evidence = _fit(now, after)[1] if many else np.full((len(after), len(now)), np.inf)
    lines = []
    for name, (own_states, own_inputs) in groups.items():
        neighbors = [
            j for j in groups if j != name and evidence[np.ix_(rows[name], rows[j])].max() > SIGNIFICANT
        ]
        regressors = [row for j in (name, *neighbors) for row in rows[j]] + dataset._find(own_inputs)
        residual = _fit(now[regressors], after[rows[name]])[0]
        energy = float(f"{NOISE_MARGIN * np.linalg.eigvalsh(residual @ residual.T)[-1]:.3g}")
        table = {"name": name, "states": own_states, "inputs": own_inputs, "neighbors": neighbors}
        lines += ["", "[[subsystem]]", *assignments(table), NOISE_REMARK, f"noise.energy = {energy!r}"]
    return lines
