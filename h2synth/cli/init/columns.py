"""What each column of a recording is."""

import re
import warnings
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import attrs
import numpy as np

from h2synth.cli.init import evidence
from h2synth.cli.init.faults import input_faults, markers, sensor_faults, where
from h2synth.core.arrays import as_names, as_number
from h2synth.core.errors import DataWarning, InputError, listing
from h2synth.core.storage import PathLike
from h2synth.data.dataset import Dataset
from h2synth.data.files.formats import read_table
from h2synth.data.files.headers import bare, locate
from h2synth.data.files.table import Table
from h2synth.data.files.times import SECONDS
from h2synth.data.loading import dataset_of, reading_request, warnings_about

INPUT_NAME = re.compile(
    r"u(?![a-z]).*|.*(input|heater|valve|command|cmd|pwm|throttle|actuator).*", re.IGNORECASE
)
DISTURBANCE_NAME = re.compile(
    r".*(outdoor|outside|ambient|weather|solar|irradia|disturb).*|t_?(amb|out|ext)(?![a-z]).*", re.IGNORECASE
)
WORD = r"(?:.*[\W_])?(?:{})\d*(?:[\W_].*)?"
UNWANTED = {
    "a counter": re.compile(
        r"k|#|no\.?|idx|(sample|step|row|record|scan|frame|seq)[ _]?(no|nr|number|id|index)?|index", re.I
    ),
    "a set point": re.compile(
        WORD.format("sp|ref|reference|target|soll") + r"|.*(set[ _]?point|sollwert).*", re.I
    ),
    "a flag": re.compile(WORD.format("status|quality|flags?|alarm|valid|ok|mode|fault|enabled?"), re.I),
}
# It is left out only if the signal that it is named after is there too.
SMOOTHED = re.compile(r"[\W_]*(filt(ered)?|smooth(ed)?|avg|average|mean|ema|lpf?)[\W_]*", re.I)
GIVEN, STILL = "as you said", "it never moves"


@attrs.frozen(eq=False)
class Columns:
    """A recording, with its signals sorted by their role."""

    dataset: Dataset
    dt: float | None
    measured: Sequence[str]
    inputs: Sequence[str]
    disturbances: Sequence[str]
    # The problem file's keys for reading it, and each column's role with the reason.
    reading: dict[str, Any]
    roles: dict[str, tuple[str, str]]


def sort_columns(
    data: PathLike,
    *,
    states: Sequence[str] = (),
    outputs: Sequence[str] = (),
    inputs: Sequence[str] = (),
    disturbances: Sequence[str] = (),
    dt: float | None = None,
    **reading: Any,
) -> Columns:
    """Read a recording once, and guess the roles that are not given."""
    if states and outputs:
        raise InputError(
            "--states and --outputs exclude each other. Use --states only if all are measured, with no noise."
        )
    kind = "state" if states else "output"
    given = {kind: states or outputs, "input": inputs, "disturbance": disturbances}
    named = [*given[kind], *inputs, *disturbances] if given[kind] and inputs else ()
    with warnings_about(data):
        request = reading_request(reading, as_names(named, "The command line"))
        table = _with_short_names(read_table(data, attrs.evolve(request, find_time=True)))
        dt, roles = _period(table, dt)
        names = [name for name in table.columns if name != table.time]
        for role, own in given.items():
            found = locate(names, [bare(name) if bare(name) in names else name for name in own]).values()
            roles |= dict.fromkeys(as_names([names[k] for k in found], "The command line"), (role, GIVEN))
        as_names([name for own in given.values() for name in own], "The command line")
        roles |= {
            name: ("left out", why) for name in names if name not in roles and (why := _unwanted(name, table))
        }
        kept = [name for name in names if roles.get(name, [""])[0] != "left out"]
        if not kept:
            raise InputError("no column holds a signal that moves. Name them with --outputs and --inputs.")
        lost = _blank_markers(table, kept)
        unit = table.time_unit if table.time_unit != "s" and not table.dated else None
        dataset = dataset_of(table, kept, dt, unit)
        if len(dataset.steps(1)) < 2:
            raise InputError(
                "there are too few complete rows. Record more, or choose columns with --outputs and --inputs."
            )
        _guess_roles(dataset, roles, kind)
        measured, inputs, disturbances = (
            [n for n, (own, _) in roles.items() if own == role] for role in given
        )
        for check, own in ((sensor_faults, [*measured, *disturbances]), (input_faults, inputs)):
            for message in (
                message for name in own for message in check(name, table.columns[name], table.lines)
            ):
                _warn(message)
    reading |= {"time": table.time, "time_unit": unit, "missing": [*request.missing, *lost] or None}
    roles = {name: roles[name] for name in sorted(table.columns, key=lambda name: name != table.time)} | {
        name: ("left out", why) for name, why in table.left_out.items()
    }
    return Columns(
        dataset.select([*measured, *inputs, *disturbances]),
        dt,
        measured,
        inputs,
        disturbances,
        reading,
        roles,
    )


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


def _with_short_names(table: Table) -> Table:
    counts = Counter(bare(name).casefold() for name in (*table.columns, *table.left_out))
    short = {name: bare(name) if counts[bare(name).casefold()] == 1 else name for name in table.columns}
    columns = {short[name]: column for name, column in table.columns.items()}
    return attrs.evolve(table, columns=columns, time=table.time and short[table.time])


def _period(table: Table, stated: float | None) -> tuple[float | None, dict[str, tuple[str, str]]]:
    """Return dt, and the time column's role."""
    if stated is not None:
        as_number(stated, "--dt", positive=True)
    if table.time is None:
        if stated is None:
            _warn(
                "There is no time column, so dt = 1 and gaps go unseen. Name one with --time, or give --dt."
            )
        return stated, {}
    steps = np.diff(table.columns[table.time])[table.continues]
    if not (steps > 0).any():
        raise InputError(f"the time column {table.time!r} does not advance. Name another with --time.")
    if (steps == 0).mean() > 0.3:
        raise InputError(
            f"the time column {table.time!r} repeats its values, so it is too coarse for these rows. "
            "Name a finer one with --time, or remove it and give --dt."
        )
    typical = np.median(steps[steps > 0])
    regular = steps[np.abs(steps - typical) <= typical / 2]
    unit = "s" if table.dated else table.time_unit
    # A clock that jitters tells three digits.
    digits = 6 if len(regular) and np.ptp(regular) < 1e-5 * typical else 3
    period = (regular.mean() if len(regular) else typical) * SECONDS[unit or "s"]
    dt = stated or float(f"{period:.{digits}g}")
    why = f"dt = {dt:g} s" if unit else f"dt = {dt:g} in its own unit; --time-unit makes that seconds"
    return dt, {
        table.time: ("time", why + ((f", from a column in {unit}") if (unit not in (None, "s")) else ""))
    }


def _unwanted(name: str, table: Table) -> str:
    values = table.columns[name]
    present = values[~np.isnan(values)]
    if len(present) == 0 or present.min() == present.max():
        return STILL
    for reason, form in UNWANTED.items():
        if form.fullmatch(name) and not (reason == "a set point" and INPUT_NAME.fullmatch(name)):
            return f"{reason}, by its name"
    if (source := SMOOTHED.sub("", name)) != name and source in table.columns:
        return f"a filtered copy of {source!r}, by its name"
    steps = np.diff(present[: evidence.EXCERPT])
    typical = np.median(steps)
    steady = typical != 0 and len(steps) > 5 and np.mean(np.abs(steps - typical) <= 1e-6 * abs(typical)) > 0.9
    return "a counter, since it moves in equal steps" if steady and not INPUT_NAME.fullmatch(name) else ""


def _blank_markers(table: Table, names: Sequence[str]) -> list[float]:
    lost = sorted({marker for name in names for marker in markers(table.columns[name])})
    for name in names:
        column = table.columns[name]
        if (marked := np.isin(column, lost)).any():
            value = column[marked][0]
            _warn(
                f"{name!r} has the outlier {value:g} at {where(table.lines[marked])}. "
                "It is listed as missing, and left out."
            )
            table.columns[name] = column = np.where(marked, np.nan, column)
        if (blank := np.isnan(column) & ~marked & np.append(table.continues, False)).any():
            _warn(
                f"{name!r} has no value at {where(table.lines[blank])}. The steps that need one are left out."
            )
    return lost


def _guess_roles(dataset: Dataset, roles: dict[str, tuple[str, str]], kind: str) -> None:
    """Give each of the dataset's signals a role, or leave it out."""

    def having(*wanted: str) -> list[str]:
        return [name for name in dataset.names if roles.get(name, [""])[0] in wanted]

    def assign(names: Iterable[str], role: str, why: str) -> None:
        roles.update(dict.fromkeys(names, (role, why)))

    guessed, by_values = not having(kind), list[str]()
    if kind == "output" and not having("disturbance"):
        named = [n for n in having("") if DISTURBANCE_NAME.fullmatch(n) and not INPUT_NAME.fullmatch(n)]
        assign(named, "disturbance", "by its name")
    if not having("input"):
        assign(
            filter(INPUT_NAME.fullmatch, having("")) if guessed else having(""),
            "input",
            "by its name" if guessed else "it is not measured",
        )
    if not having("input") and having(""):
        by_values = evidence.unpredictable_or_held(dataset.select(having("")))
        assign(by_values, "input", "it is held, or the other signals do not predict it")
    if guessed:
        two_valued = [
            n for n in having("") if np.isin(np.nan_to_num(dataset.signals[dataset.rows([n])]), (0, 1)).all()
        ]
        assign(two_valued, "left out", "a flag, since it is always 0 or 1")
    assign(having(""), *((kind, "it is no input") if guessed else ("left out", "you did not name it")))
    still = [name for name, (_, why) in roles.items() if why == STILL and INPUT_NAME.fullmatch(name)]
    if still and not having("input"):
        raise InputError(
            f"{listing(still)} never moves, so the log tells nothing of its effect. "
            "Record one in which it does."
        )
    if not having(kind) or not having("input"):
        raise InputError(
            f"cannot tell what is measured from the inputs among {listing(dataset.names)}. "
            "Name them with --inputs."
        )
    if not guessed:
        return
    for name, source in evidence.copies(
        dataset.select(having(kind, "input", "disturbance")), having(kind)
    ).items():
        assign([name], "left out", f"a filtered or converted copy of {source!r}")
    used = dataset.select(having(kind, "input", "disturbance"))
    idle = [
        n
        for n in by_values
        if len(by_values) <= evidence.MOST_TESTED
        and evidence.chance(used, having(kind), [n]) > evidence.UNAFFECTED / 50
    ]
    assign(idle if len(idle) < len(by_values) else (), "left out", "it has no effect on what is measured")
    assign(
        evidence.exogenous(used, having(kind)), "disturbance", "it acts on the others, and nothing acts on it"
    )


def group_signals(states: Sequence[str], inputs: Sequence[str]) -> dict[str, tuple[list[str], list[str]]]:
    """Signals whose names hold the same first number form a subsystem, if that gives each one an input."""
    groups: dict[str, tuple[list[str], list[str]]] = {}
    for kind, names in enumerate((states, inputs)):
        for name in names:
            label = re.search(r"\d+", name)
            groups.setdefault(f"s{label[0]}" if label else "plant", ([], []))[kind].append(name)
    complete = all(own_states and own_inputs for own_states, own_inputs in groups.values())
    return groups if complete else {"plant": (list(states), list(inputs))}
