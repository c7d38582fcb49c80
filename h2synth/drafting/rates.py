"""At which rate each signal was logged, and how to put all onto one period."""

import warnings
from collections.abc import Collection, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.errors import DataWarning, InputError, listing
from h2synth.core.text import six_digits
from h2synth.core.threads import caught_warnings
from h2synth.data.episodes import JITTER
from h2synth.data.files.channels import SAME_PERIOD, Channels, Readings
from h2synth.data.files.formats import signals_of
from h2synth.data.files.table import Table
from h2synth.data.loading import on_one_period, timed
from h2synth.data.resampling import EARLY, LATE, ON_TIME, SILENCE, Resampling
from h2synth.data.times import SECONDS
from h2synth.drafting.names import INPUT_HINTS, Hint, hint_of

EXAMINED_ROWS = 20_000
# A signal has a period if this share of its intervals is near it.
STEADY = 0.8
# Fewer readings than this cannot set the period of a design.
FEWEST_READINGS = 30
# Inputs that move between two readings are followed in so many parts of a step.
PARTS = 5


class Pace(NamedTuple):
    period: float
    is_steady: bool
    # The times of its readings, without those that only repeat the last.
    clock: Array
    repeats: bool
    # Whether it drifts as a measurement does, and whether it was written just when it changed.
    drifts: bool
    on_change: bool


class Rates:
    """The rates in a recording, and a first table of it, whose held values serve only to guess roles."""

    def __init__(self, source: Table | Channels, stated_dt: float | None, inputs: Collection[str]) -> None:
        self.source, self.stated_dt = source, stated_dt
        self.unit = None if source.dated or source.time_unit == "s" else source.time_unit
        self.row_period = stated_dt or (source.period if isinstance(source, Table) else None) or 1.0
        with caught_warnings():
            warnings.simplefilter("ignore", DataWarning)
            head = timed(_first_rows(source), self.row_period, self.unit)
        self.paces = {
            name: pace
            for name, own in head.readings.items()
            if (
                pace := _pace(
                    own,
                    head.time,
                    name not in inputs and hint_of(name) not in (*INPUT_HINTS, Hint.SET_POINT),
                    hint_of(name),
                )
            )
        }
        if isinstance(source, Table):
            self.dt, self.is_regular = self._of_rows(source)
        else:
            self.dt = min((pace.period for pace in self.paces.values() if not pace.repeats), default=np.inf)
            self.is_regular = self.dt < np.inf and _are_in_step(list(head.readings.values()), self.dt)
        if not self.is_regular:
            rich = [pace.period for pace in self.paces.values() if len(pace.clock) >= FEWEST_READINGS]
            if not self.paces:
                raise InputError("no signal has two samples. Record more.")
            self.dt = min(rich or [pace.period for pace in self.paces.values()])
        self.dt = stated_dt or six_digits(self.dt)

    def _of_rows(self, table: Table) -> tuple[float, bool]:
        if table.time is None:
            return self.row_period, True
        steps = np.diff(table.columns[table.time])[table.continues] * SECONDS[self.unit or "s"]
        if not (steps > 0).any():
            raise InputError(f"the time column {table.time!r} does not advance. Name another with --time.")
        period, share = _typical(steps[~np.isnan(steps)], JITTER)
        return period, share >= STEADY

    def first_table(self) -> Table:
        if self.is_regular:
            return on_one_period(self.source, None, self.dt, self.unit)
        anchor = min(self.paces.values(), key=lambda pace: pace.period).clock
        every = max(round(max(pace.period for pace in self.paces.values()) / self.dt / SILENCE), 1)
        plan = Resampling(
            float(anchor[len(anchor) // 2]), min(every, SILENCE), hold=tuple(signals_of(self.source))
        )
        return on_one_period(self.source, plan, self.dt, self.unit)

    def slow(self, names: Collection[str]) -> dict[str, Pace]:
        """Return the measurements that are read less often than the first table has rows."""
        return {
            name: pace
            for name in names
            if (pace := self.paces.get(name))
            and pace.drifts
            and pace.period > 1.5 * self.dt
            and not pace.on_change
        }

    def step(self, outputs: Collection[str]) -> Pace | None:
        """Return the pace of the slowest output that has enough readings."""
        paces = [self.paces[name] for name in outputs if name in self.paces]
        rich = [pace for pace in paces if len(pace.clock) >= FEWEST_READINGS] or paces
        return max(rich, key=lambda pace: (not pace.on_change, pace.period), default=None)

    def too_slow(self, names: Collection[str], step: Pace | None) -> list[str]:
        paces = {name: self.paces[name] for name in names if name in self.paces}
        least = max(step.period if step else 0.0, self.dt)
        return [name for name, pace in paces.items() if pace.period > 1.5 * least and not pace.on_change]

    def plan(
        self, sensors: Sequence[str], inputs: Sequence[str], step: Pace | None, held: Collection[str]
    ) -> tuple[Resampling | None, float]:
        """Return how to resample, if that is needed, and the period of the rows."""
        paces = {name: self.paces.get(name) for name in (*sensors, *inputs)}

        def fills(name: str, dt: float) -> bool:
            pace = paces[name]
            return (
                pace is not None
                and pace.is_steady
                and abs(pace.period - dt) <= SAME_PERIOD * dt
                and not pace.on_change
            )

        # A signal with no pace has no values in the rows that were examined.
        paced = {name: pace for name, pace in paces.items() if pace is not None}
        is_complete = all(
            fills(name, self.dt) or (name in inputs and pace.repeats) for name, pace in paced.items()
        )
        is_short = all(len(pace.clock) < 10 for pace in paced.values())
        if step is None or (
            self.is_regular and (is_complete or is_short or self._is_other_period()) and not held
        ):
            return None, self.dt
        period, start = _grid(step)
        ratio = period / self.dt
        moved = [
            (pace.clock - start) / period % 1
            for name in inputs
            if (pace := paces[name]) and not fills(name, period)
        ]
        moves_within = any(np.mean(np.abs(phase - 0.5) < 0.5 - ON_TIME) > 0.2 for phase in moved)
        if self.stated_dt:
            every, dt = max(round(ratio), 1), self.stated_dt
        else:
            every = (
                (round(ratio) if ratio > 1.5 and abs(ratio - round(ratio)) < SAME_PERIOD else PARTS)
                if moves_within
                else 1
            )
            dt = float(f"{period / every:.12g}")
        hold = tuple(name for name in sensors if name in held or (name in paced and paced[name].on_change))
        read = {name: paced[name] for name in sensors if name in paced and name not in hold}
        off_beat = [
            name
            for name, pace in read.items()
            if pace.repeats
            and np.mean(np.abs((pace.clock - start) / (every * dt) % 1 - 0.5) < 0.5 - 0.01) > 0.02
        ]
        mean = tuple(
            name for name in inputs if not (self.is_regular and fills(name, dt) and fills(name, self.dt))
        )
        return Resampling(start, every, tuple(read) if every > 1 else (), tuple(off_beat), hold, mean), dt

    def _is_other_period(self) -> bool:
        """A stated period that a regular log contradicts is an error, and no request to resample it."""
        return (
            bool(self.paces)
            and abs(min(pace.period for pace in self.paces.values()) - self.dt) > SAME_PERIOD * self.dt
            and bool(self.stated_dt)
        )


def describe_plan(plan: Resampling, dt: float) -> list[str]:
    step = plan.every * dt
    told = {
        f"Read only every {step:g}, which is the controller's period": plan.slow,
        "Taken only where the value changes, since the logger repeats old readings": plan.repeated,
        "Held between changes, as if the value were unchanged": plan.hold,
        "Held between changes, and averaged over each row": plan.mean,
    }
    return [
        f"The log is resampled to dt = {dt:g}. A sensor's reading counts if it is from {EARLY * step:.3g} "
        f"before a step to {LATE * step:.3g} after, and is otherwise lost.",
        *(f"  {what}: {listing(names, 6)}." for what, names in told.items() if names),
    ]


def _are_in_step(signals: Sequence[Readings], period: float) -> bool:
    """Tell whether all signals are written once in each period, and at nearly the same times."""
    ticks = np.sort(max((own.clock for own in signals), key=len))
    for own in signals:
        after = np.searchsorted(ticks, own.clock).clip(1, len(ticks) - 1)
        apart = np.minimum(np.abs(ticks[after] - own.clock), np.abs(ticks[after - 1] - own.clock))
        is_steady = len(own.intervals) and np.mean(np.abs(own.intervals - period) <= LATE * period) >= STEADY
        if not is_steady or np.quantile(apart, 0.95) > ON_TIME * period:
            return False
    return True


def _first_rows(source: Table | Channels) -> Table | Channels:
    if isinstance(source, Channels):
        return source
    columns = {name: column[:EXAMINED_ROWS] for name, column in source.columns.items()}
    return attrs.evolve(
        source,
        columns=columns,
        continues=source.continues[: EXAMINED_ROWS - 1],
        lines=source.lines[:EXAMINED_ROWS],
    )


def _typical(intervals: Array, tolerance: float) -> tuple[float, float]:
    """Return the usual interval, and the share of those near it."""
    median = np.quantile(intervals[intervals > 0], 0.5, method="lower")
    near = np.abs(intervals - median) <= tolerance * median
    # A clock that jitters tells three digits.
    mean, is_exact = intervals[near].mean(), np.ptp(intervals[near]) < 1e-3 * median
    return float(f"{mean:.{6 if is_exact else 3}g}"), float(near.mean())


def _pace(readings: Readings, time: str, may_be_sensor: bool, hint: Hint) -> Pace | None:
    readings = readings.taking(~np.isnan(readings.values))
    intervals = readings.intervals
    if not (intervals > 0).any():
        return None
    if (intervals == 0).mean() > 0.3:
        raise InputError(
            f"the time column {time!r} repeats its values, so it is too coarse for these rows. Name a finer "
            "one with --time, or remove it and give --dt."
        )
    period, share = _typical(intervals, JITTER)
    changes = readings.taking(np.diff(readings.values, prepend=np.nan) != 0)
    levels = np.unique(readings.values)
    drifts = (
        may_be_sensor
        and len(levels) > 4
        and (hint in (Hint.SENSOR, Hint.WEATHER) or _is_smooth(changes.values))
    )
    if drifts and share >= STEADY and (refresh := _refresh(changes.intervals / period)):
        return Pace(refresh * period, True, changes.clock[1:], True, True, False)
    long = readings.values[:-1][np.diff(readings.clock) > 2.5 * period]
    # A polled sensor that only reports changes never repeats a value, though it creeps or rests at one level.
    creeps = len(levels) > 1 and np.median(np.abs(np.diff(readings.values))) < 1.5 * np.diff(levels).min()
    on_change = len(changes.clock) == len(readings.clock) >= 20 and (
        (creeps and share < 0.95) or (len(long) > 2 and np.ptp(long) == 0)
    )
    if share < STEADY:
        period = float(f"{np.quantile(intervals[intervals > 0], 0.25 if on_change else STEADY):.2g}")
    return Pace(period, share >= STEADY, readings.clock, False, drifts, bool(on_change))


def _is_smooth(values: Array) -> bool:
    return (
        len(values) > 10
        and np.mean(np.diff(values) ** 2) < 2 * (1 - max(0.3, 3 / np.sqrt(len(values)))) * values.var()
    )


def _refresh(rows: Array) -> float | None:
    """Return after how many rows a sensor is read again, if its values change only that often."""
    if len(rows) < 12 or (least := np.rint(np.quantile(rows, 0.1))) < 2:
        return None
    rows = np.rint(rows)
    if np.mean(rows % least == 0) > 0.95:
        return float(least)
    near = (rows == least) | (rows == least + 1)
    return float(rows[near].mean()) if near.mean() > 0.9 else None


def _grid(pace: Pace) -> tuple[float, float]:
    """Return a period and a time that keep in step with a sensor's readings, over the whole log."""
    counts = np.append(0, np.cumsum(np.rint(np.diff(pace.clock) / pace.period)))
    # The longest stretch with no long gap, over which the steps can be counted.
    stretches = np.append(0, np.cumsum(np.abs(np.diff(counts) - 5) > 5))
    own = stretches == np.bincount(stretches).argmax()
    clock, counts, period = pace.clock[own], counts[own], pace.period
    middle = len(clock) // 2
    clock, counts, origin = clock - clock[middle], counts - counts[middle], float(clock[middle])
    if not pace.is_steady or not np.ptp(counts):
        return period, round(origin, 6)
    exact = float(np.polyfit(counts, clock, 1)[0])
    period = next(
        (
            p
            for digits in range(2, 10)
            if abs((p := float(f"{exact:.{digits}g}")) - exact) * np.ptp(counts) < ON_TIME * exact
        ),
        exact,
    )
    return period, round(origin + float(np.median(clock - period * counts)), 6)
