"""Signals that each have their own times: in a long table, in an instrument's file, or in one file each."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from h2synth.core import limits
from h2synth.core.arrays import Array
from h2synth.core.errors import InputError, listing
from h2synth.core.text import fold
from h2synth.data.files.headers import locate
from h2synth.data.files.layout import VALUE_NAME
from h2synth.data.files.table import Table, left_out_error, warn
from h2synth.data.times import SECONDS

# The signals' periods may differ by this share, and still be taken as one.
SAME_PERIOD = 0.05
HOUR = 3600.0
# No recording lasts so many seconds, which are three years.
SINCE_1970 = 1e8


class Readings(NamedTuple):
    """One signal's values, sorted by episode and then by time."""

    episodes: Array
    clock: Array
    values: Array
    lines: Array

    def taking(self, rows: Any) -> "Readings":
        return Readings(*(field[rows] for field in self))

    def in_order(self) -> "Readings":
        return self.taking(np.lexsort((self.clock, self.episodes)))

    @property
    def intervals(self) -> Array:
        return np.diff(self.clock)[np.diff(self.episodes) == 0]


@attrs.frozen(eq=False)
class Channels:
    """Named readings, with the fields of a Table that describe the file."""

    readings: dict[str, Readings]
    # When anything was written, wanted or not, so that all readers of a file agree on its span.
    span: Readings
    time: str
    time_unit: str | None = None
    dated: bool = False
    left_out: dict[str, str] = attrs.field(factory=dict)
    # When the file's clock was at 0, in seconds since 1970, if it says so.
    origin: float | None = None

    def scaled(self, time_unit: str | None, later: float = 0.0) -> "Channels":
        """Return them with their times in seconds, if those are numbers in this unit, and so much later."""
        factor = SECONDS[time_unit if time_unit and not self.dated else "s"]

        def moved(own: Readings) -> Readings:
            return own._replace(clock=factor * own.clock + later)

        readings = {name: moved(own) for name, own in self.readings.items()}
        return attrs.evolve(self, readings=readings, span=moved(self.span), dated=True)


def channels_of(table: Table, signals: Mapping[str, tuple[Array, Array]] | None = None) -> Channels:
    """Take each signal's rows and values; by default, the cells of a table's columns that are not blank."""
    if signals is None:
        present = {name: ~np.isnan(column) for name, column in table.columns.items() if name != table.time}
        signals = {name: (np.flatnonzero(own), table.columns[name][own]) for name, own in present.items()}
    assert table.time is not None
    clock, episodes = table.columns[table.time], np.append(0, np.cumsum(~table.continues))
    if np.isnan(clock).any():
        warn(f"Rows with no time, the first at line {table.lines[np.isnan(clock)][0]}, are left out.")
    span = Readings(episodes, clock, np.zeros(len(clock)), table.lines)
    readings = {name: span.taking(rows)._replace(values=values) for name, (rows, values) in signals.items()}
    if table.dated:
        for hour in sorted(
            {hour for own in readings.values() for hour in _repeated_hours(own)}, reverse=True
        ):
            warn(
                f"An hour is repeated in {table.time!r}, as at the end of summer time. A new episode starts "
                "there."
            )
            readings = {name: _unfolded(own, hour) for name, own in readings.items()}
            span = _unfolded_span(span, hour)
    readings = {name: own.taking(~np.isnan(own.clock)).in_order() for name, own in readings.items()}
    return Channels(
        readings,
        span.taking(~np.isnan(span.clock)).in_order(),
        table.time,
        table.time_unit,
        table.dated,
        table.left_out,
    )


def _forwards(readings: Readings) -> Readings:
    steps = np.diff(readings.clock)
    return readings.taking(slice(None, None, -1)) if (steps < 0).sum() > (steps > 0).sum() else readings


def _repeated_hours(readings: Readings) -> list[float]:
    """Return the start of each hour of the night in which the clock falls back, or all times come twice."""
    own = _forwards(readings)
    steps, hours = np.diff(own.clock), np.floor(own.clock / HOUR)
    again = (
        (steps <= 0)
        & (np.diff(hours) == 0)
        & (np.diff(own.episodes) == 0)
        & np.isin(hours[1:] % 24, (23, 0, 1, 2, 3))
    )
    if (steps <= 0).mean() > 0.4 if len(steps) else True:
        return []
    counts, twice = Counter(hours.tolist()), Counter(hours[1:][again].tolist())
    fallen = set(hours[1:][again & (steps < -HOUR / 4)].tolist())
    return [HOUR * hour for hour, count in twice.items() if hour in fallen or 2 * count >= counts[hour]]


def _unfolded(readings: Readings, hour: float) -> Readings:
    """Start an episode at an hour's second pass. If the order does not tell the passes apart, drop both."""
    own = _forwards(readings)
    within, later = (own.clock >= hour) & (own.clock < hour + HOUR), own.clock >= hour + HOUR
    falls = np.append(False, np.diff(own.clock) <= 0) & within & np.roll(within, 1)
    is_clear = falls.sum() == 1
    later |= within & (np.cumsum(falls) > 0)
    return own._replace(episodes=own.episodes + later).taking(~within | is_clear)


def _unfolded_span(span: Readings, hour: float) -> Readings:
    before, after = span.taking(span.clock < hour + HOUR), span.taking(span.clock >= hour)
    return chained([before, after._replace(episodes=after.episodes + 1)])


def chained(parts: Sequence[Readings]) -> Readings:
    return Readings(*map(np.concatenate, zip(*parts)))


def joined(sources: Mapping[str, Table | Channels]) -> Channels:
    """Join files, which are given by their stems, on their times. A name that several use takes the stem."""
    parts = {}
    for stem, source in sources.items():
        if source.time is None:
            raise InputError(
                f"{stem!r} has no time column, so it cannot be joined to the other files. Add one."
            )
        parts[stem] = source if isinstance(source, Channels) else channels_of(source)
    if len({part.time_unit is None for part in parts.values()}) > 1:
        raise InputError(
            "some of the files have times of a known unit, and some not. Give it with --time-unit."
        )
    if len(signals := {frozenset(part.readings) for part in parts.values()}) == 1 and len(signals.pop()) > 1:
        raise InputError(
            "these files hold the same signals, so they are not joined on time. Run init on one, and then "
            "list all under data, as episodes."
        )
    counts = Counter(fold(name) for part in parts.values() for name in part.readings)
    readings, spans = {}, []
    for stem, part in _on_one_clock(parts).items():
        spans.append(part.span)
        for name, own in part.readings.items():
            if counts[fold(name)] > 1 or VALUE_NAME.fullmatch(fold(name)):
                name = stem if len(part.readings) == 1 else f"{stem}.{name}"
            readings[name] = own
    if not all(len(span.clock) for span in spans) or max(s.clock.min() for s in spans) >= min(
        s.clock.max() for s in spans
    ):
        raise InputError("the files have no span of time in common. Check their dates and zones.")
    first = next(iter(parts.values()))
    left_out = {name: why for part in parts.values() for name, why in part.left_out.items()}
    return Channels(
        readings,
        chained(spans).in_order(),
        first.time,
        first.time_unit and "s",
        bool(first.time_unit),
        left_out,
    )


def _on_one_clock(parts: Mapping[str, Channels]) -> dict[str, Channels]:
    """Count seconds from 1970 if some file does, and else from the earliest start that a file states."""
    parts = {stem: part.scaled(part.time_unit) for stem, part in parts.items()}
    if not (starts := [part.origin for part in parts.values() if part.origin is not None]):
        return dict(parts)
    others = {stem: part.span.clock for stem, part in parts.items() if part.origin is None}
    undated = [stem for stem, clock in others.items() if not (clock > SINCE_1970).any()]
    zero = min(starts) if len(undated) == len(others) else 0.0
    if undated:
        warn(
            f"The times of {listing(undated)} have no date, so they count from the start of the other files."
        )
    origins = {stem: part.origin or min(starts) * (stem in undated) for stem, part in parts.items()}
    return {stem: part.scaled(None, round(origins[stem] - zero, 6)) for stem, part in parts.items()}


def selected(channels: Channels, names: Sequence[str]) -> Channels:
    """Keep the named signals, under those names; all, if none is named."""
    own = list(channels.readings.values())
    for name in (name for name in names if name in channels.left_out and name not in channels.readings):
        raise left_out_error(name, channels.left_out[name])
    places = locate(list(channels.readings), [name for name in names if name != channels.time])
    return attrs.evolve(channels, readings={name: own[k] for name, k in places.items()} or channels.readings)


def widened(channels: Channels) -> Table:
    """Give each signal a column, if all have one period. Values less than half of it apart share a row."""
    period = _common_period(channels)
    every = chained(list(channels.readings.values()))
    codes = np.repeat(
        np.arange(len(channels.readings)), [len(own.clock) for own in channels.readings.values()]
    )
    order = np.lexsort((every.lines, every.clock, every.episodes))
    every, codes = every.taking(order), codes[order]
    rows, starts, seen, start = [], [], set[int](), (-1, 0.0)
    for k, (episode, time, code) in enumerate(
        zip(every.episodes.tolist(), every.clock.tolist(), codes.tolist())
    ):
        if episode != start[0] or code in seen or time - start[1] >= period / 2:
            starts.append(k)
            seen, start = set(), (episode, time)
        seen.add(code)
        rows.append(len(starts) - 1)
    if (spread := np.abs(every.clock - every.clock[starts][rows]).max()) > 0:
        warn(f"Values up to {spread:.3g} apart in {channels.time!r} are taken as one sample.")
    limits.require_at_most(
        "The number of cells", len(starts) * len(channels.readings), limits.CELLS, "Name fewer signals."
    )
    signals = np.full((len(channels.readings), len(starts)), np.nan)
    signals[codes, rows] = every.values
    return table_of(channels, dict(zip(channels.readings, signals)), every.taking(starts))


def table_of(channels: Channels, columns: dict[str, Array], rows: Readings) -> Table:
    return Table(
        columns | {channels.time: rows.clock},
        np.diff(rows.episodes) == 0,
        rows.lines,
        channels.time,
        channels.time_unit,
        channels.left_out,
        dated=channels.dated,
    )


def _common_period(channels: Channels) -> float:
    periods = {
        name: float(np.median(own.intervals)) for name, own in channels.readings.items() if len(own.intervals)
    }
    if not periods:
        raise InputError("no signal has two samples. Record more.")
    fast, slow = min(periods, key=periods.__getitem__), max(periods, key=periods.__getitem__)
    if periods[slow] > (1 + SAME_PERIOD) * periods[fast]:
        raise InputError(
            f"{fast!r} is logged every {periods[fast]:.3g} and {slow!r} every {periods[slow]:.3g}. Set "
            "resample, as `h2synth init` does, or name only signals that share one period."
        )
    return periods[fast]
