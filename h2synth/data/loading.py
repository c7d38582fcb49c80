"""Datasets from files."""

import json
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import attrs
import numpy as np

from h2synth.core.arrays import Array, as_array, as_names, as_number
from h2synth.core.errors import InputError, listing, located
from h2synth.core.storage import PathLike
from h2synth.core.text import fold
from h2synth.core.threads import caught_warnings
from h2synth.data.dataset import Dataset, from_signals
from h2synth.data.episodes import split_at_gaps
from h2synth.data.files.channels import Channels, channels_of, widened
from h2synth.data.files.dates import DATE_ORDERS
from h2synth.data.files.formats import read_source
from h2synth.data.files.headers import locate
from h2synth.data.files.table import Request, Table, warn
from h2synth.data.resampling import Resampling, resampled
from h2synth.data.times import SECONDS

# Stands for the time column where a file has none. No column can have this name.
ROW_TIME = " row "
CHOICES = {"decimal": (".", ","), "time_unit": tuple(SECONDS), "date_order": DATE_ORDERS}


def load_data(
    path: PathLike | Sequence[PathLike],
    signals: Sequence[str] = (),
    *,
    time: str | None = None,
    dt: float | None = None,
    resolution: float | Mapping[str, float] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    columns: Sequence[str] = (),
    missing: Sequence[float] = (),
    resample: Mapping[str, Any] | None = None,
) -> Dataset:
    """Read a recording from delimited text, JSON, xlsx, Parquet, Feather, npz, mat, HDF5, TDMS or MDF.

    Parameters
    ----------
    path : path or sequence of paths
        Several files are joined on their times.
    signals : sequence of str, optional
        The columns to read, in any letter case; by default all that hold numbers.
    time, dt : optional
        A time column and the sampling period. Gaps then split episodes.
    resolution : float or mapping, optional
        As for :class:`Dataset`.
    decimal, encoding, sheet : str, optional
        Needed only where the file is ambiguous.
    time_unit : {"ns", "us", "ms", "s", "min", "h", "d"}, optional
        That of a time column of numbers. ``dt`` is then in seconds, and otherwise in the column's own unit.
    date_order : {"dmy", "mdy"}, optional
    columns : sequence of str, optional
        Names for a file with no header, or for the columns of a file's matrices.
    missing : sequence of float, optional
        Numbers that stand for a lost sample, such as -9999.
    resample : mapping, optional
        How to put signals with their own times onto the period ``dt``; see docs/recordings.md.

    Returns
    -------
    Dataset

    Examples
    --------
    >>> np.savetxt("log.csv", np.eye(2), delimiter=",", header="x,u", comments="")
    >>> h2.load_data("log.csv").names
    ('x', 'u')
    """
    options = {"time": time, "decimal": decimal, "encoding": encoding, "sheet": sheet, "time_unit": time_unit}
    request = reading_request(
        options | {"date_order": date_order, "columns": columns, "missing": missing}, signals
    )
    require_period(time, dt)
    plan = None if resample is None else Resampling.from_table(resample)
    paths = as_paths(path)
    if not paths or (plan is not None and dt is None):
        raise InputError("resample needs dt. Add it." if paths else "A recording needs at least one file.")
    with warnings_about(*paths):
        source = read_source(paths, request)
        table = on_one_period(source, plan, dt or 1.0, time_unit)
        for name, reason in table.left_out.items():
            if name in table.suspect:
                warn(f"The column {name!r} is left out: {reason}.")
        names = request.names or [name for name in table.columns if name != table.time]
        unit = "s" if time_unit or source.dated else source.time_unit
        return dataset_of(table, names, dt, time_unit, resolution).altered(
            missing=request.missing, time_unit=unit
        )


def as_paths(path: PathLike | Sequence[PathLike]) -> list[Any]:
    return list(path) if isinstance(path, list | tuple) else [path]


def load_gain(path: PathLike, states: Sequence[str], inputs: Sequence[str]) -> Array:
    """Read K, with the states as column names.

    Its rows are labelled by the inputs, or else are in their order.
    """
    with warnings_about(path):
        table = on_one_period(read_source([path], Request(tuple(states), matrix=True)), None, 1.0, None)
        K = np.array(list(table.columns.values())).T
        if np.isnan(K).any():
            row, column = np.argwhere(np.isnan(K))[0]
            raise InputError(
                f"line {table.lines[row]}, column {states[column]!r}: a gain must be a number, "
                "or blank for 0."
            )
        if table.row_labels and sorted(map(fold, table.row_labels)) != sorted(map(fold, inputs)):
            raise InputError(
                f"the rows are labelled {listing(table.row_labels)}, but the inputs are {listing(inputs)}."
            )
        return K[list(locate(table.row_labels, inputs).values())] if table.row_labels else K


def timed(source: Table | Channels, dt: float, time_unit: str | None) -> Channels:
    """Return the signals with their times in the unit of dt. With no time column, the rows are dt apart."""
    if isinstance(source, Table) and source.time is None:
        clock = {ROW_TIME: dt * np.arange(len(source.lines))}
        source, time_unit = attrs.evolve(source, columns=source.columns | clock, time=ROW_TIME), None
    return (source if isinstance(source, Channels) else channels_of(source)).scaled(time_unit)


def on_one_period(
    source: Table | Channels, plan: Resampling | None, dt: float, time_unit: str | None
) -> Table:
    if plan is not None:
        return resampled(timed(source, dt, time_unit), plan, dt)
    return source if isinstance(source, Table) else widened(source)


def dataset_of(
    table: Table, names: Sequence[str], dt: float | None, time_unit: str | None, resolution: Any = None
) -> Dataset:
    """Take some columns, with an episode ending at each gap in time."""
    continues = table.continues
    if table.time is not None:
        clock = table.columns[table.time] * SECONDS[time_unit if time_unit and not table.dated else "s"]
        continues = split_at_gaps(clock, continues, dt, table.time, table.lines)
    return from_signals(
        tuple(names), _stacked([table.columns[name] for name in names]), continues, resolution
    )


def _stacked(columns: list[Array]) -> Array:
    """The columns of a long file are the first rows of one array already, and need no copy."""
    whole = columns[0].base if columns else None
    if isinstance(whole, np.ndarray) and whole.ndim == 2:
        part = whole[: len(columns), : len(columns[0])]
        if [row.__array_interface__ for row in part] == [column.__array_interface__ for column in columns]:
            return part
    return np.array(columns)


@contextmanager
def warnings_about(*paths: PathLike) -> Iterator[None]:
    """Name the files in the errors and warnings that arise inside."""
    path = ", ".join(map(str, paths))
    with caught_warnings(record=True) as caught, located(str(path)):
        warnings.simplefilter("always")
        yield
    for warning in caught:
        warnings.warn(f"{path}: {warning.message}", warning.category, stacklevel=4)


def reading_request(options: Mapping[str, Any], signals: Sequence[str] = ()) -> Request:
    """Validate the options that say how to read a file."""
    stated = {key: value for key, value in options.items() if value is not None}
    for key, value in stated.items():
        if key not in ("columns", "missing") and not isinstance(value, str):
            raise InputError(f"{key} must be text, not {value!r}.")
        if key in CHOICES and value not in CHOICES[key]:
            raise InputError(f"{key} must be {' or '.join(map(json.dumps, CHOICES[key]))}, not {value!r}.")
    stated["columns"] = as_names(stated.get("columns", ()), "columns")
    stated["missing"] = tuple(as_array(stated.get("missing", ()), "missing").ravel().tolist())
    return Request(as_names(signals, "signals"), **stated)


def require_period(time: Any, dt: Any) -> None:
    if time is not None:
        as_number(dt, "dt, which a time column needs,", positive=True)
