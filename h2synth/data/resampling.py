"""Signals with their own times, put onto one period. Nothing is interpolated, nor held unless listed."""

import itertools
from collections.abc import Collection
from typing import Any

import attrs
import numpy as np

from h2synth.core import limits
from h2synth.core.arrays import Array, as_count, as_names, as_number, require_keys
from h2synth.core.errors import InputError
from h2synth.data.files.channels import Channels, Readings, table_of
from h2synth.data.files.table import Table

# A reading counts for a step if it is at most this share of one early, or that share late. A controller
# could not have had a later one.
EARLY, LATE = 0.75, 0.25
# A change this near a step, as a share of the period, is taken to be on it.
ON_TIME = 0.1
# So many steps in which nothing at all is written end an episode, and whatever was held.
SILENCE = 50
LISTS = ("slow", "repeated", "hold", "mean")


@attrs.frozen
class Resampling:
    """The key ``resample`` of a problem file, as in docs/recordings.md."""

    # Any one of the rows' times, in the unit of dt.
    start: float = 0.0
    # The slow signals have a value only in every so-manyth row.
    every: int = 1
    slow: tuple[str, ...] = ()
    # Their logger repeats the last reading, so a value counts only where it changes.
    repeated: tuple[str, ...] = ()
    # Logged on change. These take the value in force at the step, and those its mean over the step.
    hold: tuple[str, ...] = ()
    mean: tuple[str, ...] = ()

    @classmethod
    def from_table(cls, table: Any) -> "Resampling":
        require_keys(table, ("start", "every", *LISTS), "resample")
        lists = {key: as_names(table.get(key, ()), f"resample.{key}") for key in LISTS}
        as_names([*lists["slow"], *lists["hold"], *lists["mean"]], "resample")
        every = as_count(table.get("every", 1), "resample.every")
        limits.require_at_most("resample.every", every, limits.CELLS, "Lower it.")
        return cls(as_number(table.get("start", 0.0), "resample.start", signed=True), every, **lists)

    def as_table(self) -> dict[str, Any]:
        return {
            key: value
            for key, value in attrs.asdict(self).items()
            if key == "start" or value not in (1, (), [])
        }

    def only(self, signals: Collection[str]) -> "Resampling":
        lists: dict[str, Any] = {
            key: tuple(n for n in own if n in signals)
            for key, own in attrs.asdict(self).items()
            if key in LISTS
        }
        return attrs.evolve(self, **lists)


def resampled(channels: Channels, plan: Resampling, dt: float) -> Table:
    """Return a table with one row every dt. The channels' times are in the unit of dt."""

    def in_steps(readings: Readings) -> Readings:
        return readings._replace(clock=(readings.clock - plan.start) / dt)

    rows, begins = _rows(in_steps(channels.span), plan.every, len(channels.readings))
    edges = np.flatnonzero(np.diff(rows.episodes, prepend=-1, append=-1))
    columns = {name: np.full(len(begins), np.nan) for name in channels.readings}
    for name, readings in channels.readings.items():
        readings = in_steps(readings)
        if name in plan.repeated:
            readings = readings.taking(np.diff(readings.values, prepend=np.nan) != 0)
        for part in itertools.starmap(slice, itertools.pairwise(edges)):
            episode, steps = rows.episodes[part.start], rows.clock[part]
            own = readings.taking(slice(*np.searchsorted(readings.episodes, [episode, episode + 1])))
            # Of the values with one time, the last counts.
            own = own.taking(np.diff(own.clock, append=np.inf) > 0)
            if len(own.clock) and name in (*plan.hold, *plan.mean):
                columns[name][part] = _held(own, steps, begins[part], name in plan.mean)
            elif len(own.clock):
                columns[name][part] = _measured(own, steps, plan.every if name in plan.slow else 1)
    unbroken = (np.diff(rows.clock) == 1) & (np.diff(rows.episodes) == 0)
    rows = rows._replace(episodes=np.append(0, np.cumsum(~unbroken)), clock=plan.start + dt * rows.clock)
    return table_of(channels, columns, rows)


def _rows(span: Readings, every: int, signals: int) -> tuple[Readings, Array]:
    """Return the steps that the log covers, and for each the time at which its unbroken stretch begins.

    A wild timestamp is a stretch of its own, and so costs nothing.
    """
    ends = np.flatnonzero(
        np.append((np.diff(span.clock) > SILENCE * every) | (np.diff(span.episodes) != 0), True)
    )
    starts = np.append(0, ends[:-1] + 1)
    first = every * np.ceil(span.clock[starts] / every - LATE) if len(span.clock) else np.zeros(0)
    counts = np.floor(span.clock[ends] + EARLY) - first + 1 if len(span.clock) else first
    counts = np.where((counts > 1) & (np.abs(first) < 2**50), counts, 0).astype(np.int64)
    if not counts.any():
        raise InputError(
            "no stretch of the log spans two steps of dt. Check dt, and the unit of the time column."
        )
    limits.require_at_most(
        "The number of cells after resampling",
        int(counts.sum()) * signals,
        limits.CELLS,
        "Use a longer dt, or fewer signals.",
    )
    stretch = np.repeat(np.arange(len(counts)), counts)
    steps = first[stretch] + np.arange(len(stretch)) - (np.cumsum(counts) - counts)[stretch]
    # A row is known by the line of a reading near it.
    lines = np.concatenate(
        [
            span.lines[a + np.searchsorted(span.clock[a:b], own - ON_TIME)]
            for a, b, own in zip(starts, ends, np.split(steps, np.cumsum(counts)[:-1]))
        ]
    )
    return Readings(span.episodes[starts][stretch], steps, 0 * steps, lines), span.clock[starts][stretch]


def _measured(readings: Readings, steps: Array, every: int) -> Array:
    import pandas

    index = pandas.Index(readings.clock)
    nearest = index.get_indexer(steps, method="nearest", tolerance=LATE * every)
    found = np.where(
        nearest < 0, index.get_indexer(steps, method="pad", tolerance=0.999 * EARLY * every), nearest
    )
    return np.where((found >= 0) & (steps % every == 0), readings.values[found], np.nan)


def _held(readings: Readings, steps: Array, begins: Array, mean: bool) -> Array:
    import pandas

    found = pandas.Index(readings.clock).get_indexer(steps + ON_TIME, method="pad")
    values = np.where((found >= 0) & (readings.clock[found] >= begins), readings.values[found], np.nan)
    if mean:
        whole, late = np.divmod(readings.clock[1:], 1)
        row = pandas.Index(steps).get_indexer(whole)
        inside = (row >= 0) & (late > ON_TIME) & (late < 1 - ON_TIME)
        np.add.at(values, row[inside], (np.diff(readings.values) * (1 - late))[inside])
    return values
