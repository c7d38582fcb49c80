"""Datasets from files."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from h2synth._arrays import as_names, as_number
from h2synth._storage import PathLike
from h2synth._threads import caught_warnings
from h2synth.errors import InputError, located
from h2synth.files.formats import read_table
from h2synth.files.rows import Request
from h2synth.subsystems.dataset import Dataset, from_signals, split_at_gaps


def load_data(
    path: PathLike,
    signals: Sequence[str] = (),
    *,
    time: str | None = None,
    dt: float | None = None,
    resolution: float | Mapping[str, float] | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Dataset:
    """Read a recording from CSV or other delimited text, xlsx, npz or mat.

    Parameters
    ----------
    path : path
    signals : sequence of str, optional
        The columns to read, in any letter case; by default all that hold numbers.
    time, dt : optional
        A time column and the sampling period. Gaps then split episodes.
    resolution : float or mapping, optional
        As for :class:`Dataset`.
    decimal, encoding, sheet : str, optional
        Needed only where the file is ambiguous.

    Returns
    -------
    Dataset

    Examples
    --------
    >>> np.savetxt("log.csv", np.eye(2), delimiter=",", header="x,u", comments="")
    >>> h2.load_data("log.csv").names
    ('x', 'u')
    """
    options: dict[str, Any] = {"time": time, "decimal": decimal, "encoding": encoding, "sheet": sheet}
    require_reading_options(options, dt)
    with caught_warnings(record=True) as caught, located(str(path)):
        warnings.simplefilter("always")
        table = read_table(path, Request(as_names(signals, "signals"), **options))
        columns, continues = table.columns, table.continues
        if time is not None and dt is not None:
            clock = columns[time] if time in signals else columns.pop(time)
            continues = split_at_gaps(clock, continues, dt, time)
        dataset = from_signals(tuple(columns), np.array(list(columns.values())), continues, resolution)
    for warning in caught:
        warnings.warn(f"{path}: {warning.message}", warning.category, stacklevel=2)
    return dataset


def require_reading_options(options: Mapping[str, Any], dt: Any) -> None:
    for key, value in options.items():
        if not isinstance(value, str | None):
            raise InputError(f"{key} must be text, not {value!r}.")
    if options["decimal"] not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {options["decimal"]!r}.')
    if options["time"] is not None:
        as_number(dt, "dt, which a time column needs,", positive=True)
