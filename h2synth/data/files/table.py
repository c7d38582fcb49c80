"""What is asked of a recording, and what is read from it."""

import contextlib
import warnings
from collections.abc import Callable, Iterator
from contextvars import ContextVar

import attrs

from h2synth.core.arrays import Array
from h2synth.core.errors import DataWarning, InputError

EPISODE = "episode"
NO_VECTOR = "it is no vector or matrix of numbers"
_listener: ContextVar[Callable[[float], None] | None] = ContextVar("listener", default=None)


@attrs.frozen
class Request:
    """Which columns to read, and how. With no names, every column of numbers is read."""

    names: tuple[str, ...] = ()
    time: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    time_unit: str | None = None
    date_order: str | None = None
    # Names for columns that have none, and numbers that stand for a lost sample.
    columns: tuple[str, ...] = ()
    missing: tuple[float, ...] = ()
    # Whether to look for a time column, if none is named.
    find_time: bool = False
    # Whether the table is a matrix, in which a blank is a zero and a column of text labels the rows.
    matrix: bool = False

    @property
    def wanted(self) -> tuple[str, ...]:
        return self.names if self.time is None or self.time in self.names else (*self.names, self.time)


@attrs.frozen(eq=False)
class Table:
    """Named columns, and whether each row is followed by one of the same episode."""

    columns: dict[str, Array]
    continues: Array
    # Each row's line in the file; in a file of arrays, its number from 1.
    lines: Array
    time: str | None = None
    # The unit of the time column, if the file tells it.
    time_unit: str | None = None
    # The columns that were not read, with the reason.
    left_out: dict[str, str] = attrs.field(factory=dict)
    row_labels: tuple[str, ...] = ()
    # Whether the time column held dates or clock times, and so is in seconds now.
    dated: bool = False
    # Those of the columns left out that the user will have wanted, so that a warning is due.
    suspect: frozenset[str] = frozenset()
    # The sampling period, if the file states it apart from any time column.
    period: float | None = None


@contextlib.contextmanager
def reporting_progress(listener: Callable[[float], None]) -> Iterator[None]:
    """Have long reads tell the share of the file that is done."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report_progress(share: float) -> None:
    if (listener := _listener.get()) is not None:
        listener(share)


def left_out_error(name: str, reason: str) -> InputError:
    return InputError(f"{name!r} cannot be a signal, since {reason}. Name another.")


def warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)
