"""From the files of a recording to its signals on one period, each with its role."""

from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import Any

import attrs
import numpy as np

from h2synth.core.arrays import Array, as_names, as_number
from h2synth.core.errors import InputError, listing
from h2synth.core.storage import PathLike
from h2synth.core.text import fold
from h2synth.data.dataset import Dataset, from_signals
from h2synth.data.episodes import JITTER
from h2synth.data.files.channels import Channels
from h2synth.data.files.formats import mark_lost, read_source, signals_of
from h2synth.data.files.headers import bare, is_unit, locate
from h2synth.data.files.table import Table, warn
from h2synth.data.loading import dataset_of, on_one_period, reading_request, warnings_about
from h2synth.data.regression import held, place_in_run
from h2synth.data.times import PLAIN_TIME_NAME, SECONDS, is_named_as_time
from h2synth.drafting.coupling import FEW_SIGNALS
from h2synth.drafting.evidence import DISTURBANCE, INPUT, LEFT_OUT, OUTPUT, SET_POINT, Role, names_with
from h2synth.drafting.faults import input_faults, markers, sensor_faults, where
from h2synth.drafting.inputs import InputsInDoubt
from h2synth.drafting.names import INPUT_HINTS, Hint, hint_of, words_of
from h2synth.drafting.rates import EXAMINED_ROWS, FEWEST_READINGS, Rates, describe_plan
from h2synth.drafting.roles import guess_roles
from h2synth.drafting.set_points import match_set_points, set_point_columns
from h2synth.identification.causality import MOST_ROWS, MOST_STEPS, RARE, moves_in_steps
from h2synth.identification.same_row import SameRow

GIVEN, STILL = "as you said", "it never moves"
# Returns the inputs, or nothing if its user does not say.
Ask = Callable[[InputsInDoubt], Sequence[str]]


@attrs.frozen(eq=False)
class Columns:
    """A recording at the controller's period, with its signals sorted by their role."""

    dataset: Dataset
    measured: Sequence[str]
    inputs: Sequence[str]
    disturbances: Sequence[str]
    # The problem file's keys for reading it, each column's role, and what was done to the log.
    reading: dict[str, Any]
    roles: dict[str, Role]
    notes: list[str]
    # For each output, any column that held its set point.
    setpoints: dict[str, str]


def sort_columns(
    files: Sequence[PathLike],
    *,
    states: Sequence[str] = (),
    outputs: Sequence[str] = (),
    inputs: Sequence[str] = (),
    disturbances: Sequence[str] = (),
    hold: Sequence[str] = (),
    dt: float | None = None,
    ask: Ask | None = None,
    **reading: Any,
) -> Columns:
    """Read a recording once, and guess the roles that are not given."""
    if states and outputs:
        raise InputError(
            "--states and --outputs exclude each other. Use --states only if all are measured, with no noise."
        )
    if dt is not None:
        as_number(dt, "--dt", positive=True)
    given = {OUTPUT: states or outputs, INPUT: inputs, DISTURBANCE: disturbances}
    named = as_names([name for own in given.values() for name in own], "The command line")
    with warnings_about(*files):
        request = reading_request(reading, named if given[OUTPUT] and inputs else ())
        more = set_point_columns(files, request) if request.names and not states else []
        request = attrs.evolve(request, names=(*request.names, *more))
        source = _with_short_names(read_source(files, attrs.evolve(request, find_time=True)), named)
        _require_no_unread_time(source, dt)
        signals = signals_of(source)
        roles = {name: Role(kind, GIVEN) for kind, own in given.items() for name in _found(signals, own)}
        roles |= {
            name: Role(LEFT_OUT, why)
            for name, values in signals.items()
            if name not in roles and (why := _unwanted(name, values))
        }
        kept = [name for name in signals if name not in roles or roles[name].kind != LEFT_OUT]
        if not kept:
            raise InputError("no column holds a signal that moves. Name them with --outputs and --inputs.")
        mark_lost(source, lost := _markers(source, kept))
        rates = Rates(source, dt, names_with(roles, INPUT))
        table = rates.first_table()
        try:
            _complete(roles, table, kept, rates, ask, bool(states))
        except InputError as error:
            # The signal that is missing may be among those that could not be read.
            unread = [f"{name!r} was left out: {why}." for name, why in list(source.left_out.items())[:5]]
            error.args = ("\n".join([str(error), *unread]),)
            raise
        holds = _found(signals, hold)
        step = rates.step(
            [
                n
                for n, role in roles.items()
                if n not in holds and (role.kind == OUTPUT or role == (DISTURBANCE, GIVEN))
            ]
        )
        for name in rates.too_slow(
            {*names_with(roles, OUTPUT), *names_with(roles, DISTURBANCE)} - {*holds}, step
        ):
            if roles[name].why != GIVEN:
                roles[name] = Role(
                    LEFT_OUT,
                    f"it is read only every {rates.paces[name].period:g}; --hold uses its last reading",
                )
        order = [*(name for name, role in roles.items() if role.why == GIVEN), *signals]
        measured, inputs, disturbances = (
            [n for n in dict.fromkeys(order) if roles[n].kind == kind] for kind in given
        )
        plan, period = rates.plan([*measured, *disturbances], inputs, step or rates.step(measured), holds)
        setpoints = {} if states else match_set_points(table.columns, roles, measured)
        if plan:
            plan = attrs.evolve(plan, hold=tuple(dict.fromkeys((*plan.hold, *setpoints.values()))))
        elif not (rates.is_regular and isinstance(source, Table)):
            setpoints = {y: name for y, name in setpoints.items() if not np.isnan(table.columns[name]).any()}
        table = (
            table if plan is None and rates.is_regular else on_one_period(source, plan, period, rates.unit)
        )
        dataset = dataset_of(table, [*measured, *inputs, *disturbances], period, rates.unit)
        every = plan.every if plan else 1
        _warn_of_faults(table, [*measured, *disturbances], inputs, every)
        if every > 1:
            dataset = dataset.downsampled(np.array(dataset.rows(inputs)), every, 0)
        for name in _fed_through(dataset, measured, inputs):
            if roles[name].why != GIVEN:
                roles[name] = Role(
                    LEFT_OUT, "it answers an input within the same row, unlike the other outputs"
                )
        measured = [name for name in measured if roles[name].kind == OUTPUT]
        setpoints = {y: name for y, name in setpoints.items() if y in measured}
        for name in dict.fromkeys(setpoints.values()):
            roles[name] = Role(SET_POINT, f"of {listing([y for y in setpoints if setpoints[y] == name], 3)}")
        dataset = dataset.select([*measured, *inputs, *disturbances])
        if len(dataset.steps(1)) < 2:
            raise InputError(
                "there are too few complete rows. Record more, or choose columns with --outputs and --inputs."
            )
    unit = source.time_unit if len(files) == 1 and source.time_unit != "s" else None
    reading |= {
        "dt": period,
        "time": source.time,
        "time_unit": request.time_unit
        if len(files) > 1
        else unit or (request.time_unit if source.dated else None),
        "missing": [*request.missing, *lost] or None,
        "downsample": every if every > 1 else None,
        "resample": plan and plan.as_table(),
    }
    shown = {
        name: Role("state", roles[name].why) if states and name in measured else roles[name]
        for name in signals
    }
    shown = (
        _time_role(source, period)
        | shown
        | {name: Role(LEFT_OUT, why) for name, why in source.left_out.items()}
    )
    notes = describe_plan(plan, period) if plan else []
    return Columns(dataset, measured, inputs, disturbances, reading, shown, notes, setpoints)


def _fed_through(dataset: Dataset, outputs: Sequence[str], inputs: Sequence[str]) -> list[str]:
    """Return the outputs with direct feedthrough, which no model has.

    If most have it the log is shifted, and an effect that outlasts its row is that of a mean over the period.
    """
    if not 1 < len(outputs) <= FEW_SIGNALS:
        return []
    log, direct = dataset.excerpt(MOST_STEPS).less_mean(), dict[str, bool]()
    for y in outputs:
        own = log.select([y, *(name for name in log.names if name != y)]).altered(predicted=1)
        if (same_row := SameRow(own, np.array(own.rows(inputs)), RARE)).is_direct:
            direct[y] = same_row.lasts
    return [y for y, lasts in direct.items() if not lasts] if 2 * len(direct) <= len(outputs) else []


def _found(signals: Collection[str], wanted: Sequence[str]) -> list[str]:
    names = list(signals)
    return [
        names[k]
        for k in locate(
            names, [n if n in signals or bare(n) not in signals else bare(n) for n in wanted]
        ).values()
    ]


def _complete(
    roles: dict[str, Role], table: Table, kept: list[str], rates: Rates, ask: Ask | None, states: bool
) -> None:
    """Give each kept signal a role, and ask for the inputs if they are in doubt."""
    rest = [name for name in kept if name not in roles]
    unwanted = [name for name in rest if hint_of(name) in (Hint.SET_POINT, Hint.FLAG)]
    if (
        names_with(roles, OUTPUT)
        and not names_with(roles, INPUT)
        and (states or len(rest) - len(unwanted) == 1)
    ):
        roles |= {
            name: Role(LEFT_OUT, "by its name") if name in unwanted else Role(INPUT, "it is not measured")
            for name in rest
        }
    flags = [name for name in unwanted if name not in roles and hint_of(name) is Hint.FLAG]
    roles |= dict.fromkeys(flags, Role(LEFT_OUT, "a flag, by its name"))
    if any(name not in roles for name in kept):
        log, stepped = _log_for_guessing(table, [name for name in kept if name not in flags], rates)
        stated = {name: role for name, role in roles.items() if name in log.names}
        try:
            roles |= guess_roles(log, stepped, stated)
        except InputsInDoubt as doubt:
            still = [
                name for name, role in roles.items() if role.why == STILL and hint_of(name) is Hint.COMMAND
            ]
            if still and not doubt.clear:
                raise InputError(
                    f"{listing(still)} never moves, so the log tells nothing of its effect. Record one in "
                    "which it does."
                ) from None
            if not (answer := ask(doubt) if ask else ()):
                raise
            roles |= dict.fromkeys(_found(kept, answer), Role(INPUT, GIVEN))
            _complete(roles, table, kept, rates, None, states)
    if not (names_with(roles, OUTPUT) and names_with(roles, INPUT)):
        raise InputError(
            f"cannot tell what is measured from the inputs among {listing(kept)}. Name them with --outputs "
            "and --inputs."
        )


def _log_for_guessing(table: Table, names: list[str], rates: Rates) -> tuple[Dataset, list[str]]:
    """Return the start of the log, at the rate of its slow sensors, and the signals that are set and held."""
    signals = np.array([table.columns[name][:MOST_ROWS] for name in names])
    continues = table.continues[: MOST_ROWS - 1]
    if table.time is not None and rates.is_regular:
        steps = np.diff(table.columns[table.time][:MOST_ROWS]) * SECONDS[rates.unit or "s"]
        continues = continues & (np.abs(steps - np.nanmedian(steps)) < JITTER * np.nanmedian(steps))
    slow = rates.slow(names)
    stepped = [name for name, row in zip(names, signals) if name not in slow and moves_in_steps(held(row))]
    log = from_signals(tuple(names), signals, continues, None)
    step = rates.step([name for name in slow if hint_of(name) not in (Hint.WEATHER, Hint.MAYBE_WEATHER)])
    if step is None or len(step.clock) < FEWEST_READINGS:
        return log, stepped
    signals = np.array(list(map(held, signals)))
    fresh = (
        np.flatnonzero(np.diff(signals[next(k for k, name in enumerate(names) if slow.get(name) is step)]))
        + 1
    )
    every = round(step.period / rates.dt)
    first = int(np.bincount(fresh % every, minlength=1).argmax())
    log = log.altered(signals=signals[:, first:], continues=continues[first:], within=signals[:0, first:])
    return log.downsampled(np.array(log.rows(stepped), int), every, 0), stepped


def _with_short_names(source: Table | Channels, named: Collection[str]) -> Table | Channels:
    """A name that was given may have lost its unit already, and then keeps what else it has in brackets."""
    own: dict[str, Any] = source.columns if isinstance(source, Table) else source.readings
    counts = Counter(bare(name).casefold() for name in (*own, *source.left_out))

    def short(name: str) -> str:
        is_short = name in named and not is_unit(name.removeprefix(bare(name)).strip(" ()[]"))
        return name if is_short or counts[bare(name).casefold()] > 1 else bare(name)

    renamed = {short(name): values for name, values in own.items()}
    if isinstance(source, Table):
        return attrs.evolve(source, columns=renamed, time=source.time and short(source.time))
    return attrs.evolve(source, readings=renamed, time=short(source.time))


def _require_no_unread_time(source: Table | Channels, dt: float | None) -> None:
    if source.time is not None or dt is not None or (isinstance(source, Table) and source.period):
        return
    unread = [name for name in source.left_out if is_named_as_time(name)]
    unread += [
        name
        for name in signals_of(source)
        if PLAIN_TIME_NAME.fullmatch(fold(name)) and is_named_as_time(name)
    ]
    if unread:
        raise InputError(
            f"the column {unread[0]!r} is named as the time, but holds no times that can be read and that "
            "advance. Write them as seconds or as YYYY-MM-DD HH:MM:SS, or give the period with --dt."
        )
    warn("There is no time column, so dt = 1 and gaps go unseen. Name one with --time, or give --dt.")


def _time_role(source: Table | Channels, dt: float) -> dict[str, Role]:
    if source.time is None:
        return {"(rows)": Role("time", f"dt = {dt:g}")}
    unit = "s" if source.dated else source.time_unit
    why = f"dt = {dt:g} s" if unit else f"dt = {dt:g} in its own unit; --time-unit makes that seconds"
    return {source.time: Role("time", why if unit in (None, "s") else f"{why}, from a column in {unit}")}


def _unwanted(name: str, values: Array) -> str:
    present, hint = values[~np.isnan(values)], hint_of(name)
    if len(present) == 0 or present.min() == present.max():
        return STILL
    if hint is Hint.COUNTER:
        return "a counter, by its name"
    steps = np.diff(present[:EXAMINED_ROWS])
    if (steps >= 0).all() and {
        "energy",
        "kwh",
        "total",
        "count",
        "counter",
        "cumulative",
        "meter",
        "runtime",
    } & {*words_of(name)}:
        return "a meter, since it only rises"
    typical = np.median(steps)
    steady = typical != 0 and len(steps) > 5 and np.mean(np.abs(steps - typical) <= 1e-3 * abs(typical)) > 0.9
    return "a counter, since it moves in equal steps" if steady and hint not in INPUT_HINTS else ""


def _markers(source: Table | Channels, names: Sequence[str]) -> list[float]:
    signals = signals_of(source)
    lost = sorted({marker for name in names for marker in markers(signals[name])})
    for name in names if lost else ():
        if (marked := np.isin(signals[name], lost)).any():
            lines = source.lines if isinstance(source, Table) else source.readings[name].lines
            warn(
                f"{name!r} has the outlier {signals[name][marked][0]:g} at {where(lines[marked])}. It is "
                "listed as missing, and left out."
            )
    return lost


def _warn_of_faults(table: Table, sensors: Sequence[str], inputs: Sequence[str], every: int) -> None:
    needed = np.append(table.continues, False)
    due = needed & (place_in_run(table.continues) % every == 0)
    for check, names, rows in ((sensor_faults, sensors, due), (input_faults, inputs, needed)):
        for name in names:
            if (blank := np.isnan(table.columns[name]) & rows).any():
                warn(
                    f"{name!r} has no value at {where(table.lines[blank])}. The steps that need one are "
                    "left out."
                )
            for message in check(name, table.columns[name], table.lines):
                warn(message)
