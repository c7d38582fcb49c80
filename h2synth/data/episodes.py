"""Finding the episodes in nested arrays, in a data frame, and along a clock."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from h2synth.core.arrays import Array, as_array, as_names, as_number
from h2synth.core.errors import DataWarning, InputError, require_among
from h2synth.data.times import is_named_as_time, runs_steadily

# A time step may differ from dt by this share (jitter); a longer one is a gap.
JITTER = 0.5
# The typical time step must match dt to this share.
PERIOD_TOLERANCE = 0.05


def array_episodes(
    value: Any, names: Sequence[str] | None, field: str
) -> tuple[list[Array], tuple[str, ...]]:
    """Return each episode as (signal, time), and the signals' names."""
    if isinstance(value, np.ndarray) and value.ndim == 3:
        value = list(value.swapaxes(0, 1))
    first = value[0] if isinstance(value, list | tuple) and value else None
    nested = isinstance(first, list | tuple) and any(
        isinstance(item, list | tuple | np.ndarray) for item in first
    )
    listed = nested or getattr(first, "ndim", 0) == 2
    episodes = [np.atleast_2d(as_array(one, field, allow_nan=True)) for one in (value if listed else [value])]
    count = len(episodes[0]) if names is None else len(as_names(names, f"the names of {field}"))
    for episode in episodes:
        tall = names is None and count > sum(one.shape[1] for one in episodes)
        if episode.ndim != 2 or len(episode) != count or tall:
            turned = tall or episode.shape[-1] == count
            remedy = "It looks transposed: pass its .T." if turned else f"It needs {count} rows."
            raise InputError(f"{field} has shape {episode.shape}, but arrays are (signal, time). {remedy}")
    default = tuple(f"{field}[{k}]" for k in range(count))
    return episodes, default if names is None else as_names(names, field)


def frame_episodes(frame: Any, time: str | None, dt: float | None) -> tuple[tuple[str, ...], Array, Array]:
    """Return the numeric columns' names and values, and which rows have a successor."""
    if not hasattr(frame, "items"):
        raise InputError(f"from_frame needs a data frame or a mapping, not {type(frame).__name__}.")
    levels = [name for name in getattr(getattr(frame, "index", None), "names", ()) if name is not None]
    if moved := [
        name for name in levels if name not in frame and (name == time or str(name).casefold() == "episode")
    ]:
        frame = frame.reset_index(moved)
    names = as_names([str(name) for name, _ in frame.items()], "the frame")
    columns = {name: _plain_column(column) for name, (_, column) in zip(names, frame.items())}
    if len({column.shape for column in columns.values()}) != 1 or columns[names[0]].ndim != 1:
        raise InputError("The columns must be one-dimensional and equally long.")
    continues = np.ones(max(len(columns[names[0]]) - 1, 0), bool)
    for name in [name for name in names if name.strip().casefold() == "episode"]:
        episode = columns.pop(name)
        episode = episode.astype(str) if episode.dtype == object else episode
        continues &= episode[1:] == episode[:-1]
    clock: Array | None
    if time is not None:
        require_among(time, columns, f"There is no time column {time!r}.")
        dt, clock = as_number(dt, "dt"), columns.pop(time)
    else:
        # Without ``time``, dt may be in any unit, so these times are judged by their own period.
        dt, (time, clock) = None, _own_times(frame, columns)
    if clock is not None:
        if clock.dtype.kind in "mM":
            clock = (clock - np.nanmin(clock)) / np.timedelta64(1, "s")
        clock = as_array(clock, time, allow_nan=True)
        if runs_backwards(clock, continues, time):
            clock, continues = clock[::-1], continues[::-1]
            columns = {name: column[::-1] for name, column in columns.items()}
        continues = split_at_gaps(clock, continues, dt, time)
    numeric = {name: column for name, column in columns.items() if column.dtype.kind in "fiub"}
    signals = as_array(list(numeric.values()), "the frame", allow_nan=True)
    return tuple(numeric), signals, continues


def _own_times(frame: Any, columns: Mapping[str, Array]) -> tuple[str, Array | None]:
    """Return a frame's index if that holds times, or else its only column of dates."""
    index = getattr(frame, "index", None)
    for level, name in enumerate(getattr(index, "names", ())):
        own = frame.index.get_level_values(level)
        values = _plain_column((own.to_timestamp() if hasattr(own, "to_timestamp") else own).to_series())
        kinds = "fiu" if is_named_as_time(str(name)) else "f" * (name is None)
        if len(values) and (
            values.dtype.kind in "mM" or (values.dtype.kind in kinds and runs_steadily(values))
        ):
            return str(name or "the index"), values
    dated = [(name, own) for name, own in columns.items() if own.dtype.kind == "M" and len(own)]
    return dated[0] if len(dated) == 1 else ("", None)


def runs_backwards(clock: Array, continues: Array, name: str) -> bool:
    steps = np.diff(clock)[continues]
    if found := bool((steps < 0).sum() > (steps >= 0).sum()):
        message = f"{name!r} runs backwards, so the rows are read from the last to the first."
        warnings.warn(message, DataWarning, stacklevel=2)
    return found


def split_at_gaps(
    clock: Array, continues: Array, dt: float | None, name: str, lines: Array | None = None
) -> Array:
    """End an episode wherever the clock does not advance by about dt, by default its usual step.

    Another period than dt is refused.
    """
    steps = np.diff(clock)
    known = steps[continues & ~np.isnan(steps)]
    if len(known) == 0:
        return continues & False
    typical = float(np.median(known))
    regular = known[np.abs(known - typical) <= JITTER * abs(typical)]
    period = float(regular.mean()) if len(regular) else typical
    if dt is None and period <= 0:
        message = f"{name!r} does not advance from row to row, so the rows are taken in their order."
        warnings.warn(message, DataWarning, stacklevel=2)
        return continues
    if abs(period - (dt := dt or period)) > PERIOD_TOLERANCE * dt:
        raise InputError(
            f"The time column {name!r} advances by {period:.6g} a row, but dt is {dt:g}. "
            "Correct dt, or resample the data."
        )
    gaps = continues & ~(np.abs(steps - dt) < JITTER * dt)
    if gaps.any():
        where = f"time {clock[gaps.argmax()]:g}" if lines is None else f"line {lines[gaps.argmax()]}"
        message = f"{gaps.sum()} gaps in {name!r} split the episode, the first after {where}."
        warnings.warn(message, DataWarning, stacklevel=2)
    return continues & ~gaps


def _plain_column(column: Any) -> Array:
    """NumPy knows neither pandas' time zones nor its missing value."""
    dtype = getattr(column, "dtype", None)
    if getattr(dtype, "tz", None) is not None:
        return np.asarray(column.dt.tz_convert(None))
    if hasattr(dtype, "na_value") and dtype.kind in "fiub":  # type: ignore[union-attr]
        return column.to_numpy(float, na_value=np.nan)  # type: ignore[no-any-return]
    return np.asarray(column)
