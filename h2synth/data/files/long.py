"""Tables with one row for each time and signal."""

import warnings
from collections.abc import Sequence

import attrs
import numpy as np

from h2synth.core import limits
from h2synth.core.arrays import Array
from h2synth.core.errors import DataWarning, InputError
from h2synth.data.files.headers import locate
from h2synth.data.files.table import Request, Table

# The signals' periods may differ by this share.
SAME_PERIOD = 0.05


def widened(table: Table, tags: Sequence[str], codes: Array, request: Request) -> Table:
    """Give each signal a column. Values less than half a period apart share a row."""
    assert table.time is not None
    places = locate(tags, [name for name in request.names if name != table.time] or filter(None, tags))
    clock, values = table.columns[table.time], table.columns["value"]
    kept = np.flatnonzero(np.isin(codes, list(places.values())) & ~np.isnan(clock))
    if np.isnan(clock).any():
        _warn(f"Rows with no time, the first at line {table.lines[np.isnan(clock)][0]}, are left out.")
    episodes = np.append(0, np.cumsum(~table.continues))
    kept = kept[np.lexsort((clock[kept], episodes[kept]))]
    period, rows, starts, seen = _common_period(clock[kept], codes[kept], places), [], list[int](), set[int]()
    for k, time, code, episode in zip(
        kept.tolist(), clock[kept].tolist(), codes[kept].tolist(), episodes[kept].tolist()
    ):
        if (
            not starts
            or code in seen
            or time - clock[starts[-1]] >= period / 2
            or episode != episodes[starts[-1]]
        ):
            starts.append(k)
            seen = set()
        seen.add(code)
        rows.append(len(starts) - 1)
    if (spread := np.abs(clock[kept] - clock[starts][rows]).max()) > 0:
        _warn(f"Values up to {spread:.3g} apart in {table.time!r} are taken as one sample.")
    limits.require_at_most(
        "The number of cells", len(starts) * len(places), limits.UNPACKED_BYTES // 8, "Name fewer signals."
    )
    columns = {name: np.full(len(starts), np.nan) for name in places}
    for name, code in places.items():
        own = codes[kept] == code
        columns[name][np.array(rows)[own]] = values[kept][own]
    columns[table.time] = clock[starts]
    return attrs.evolve(
        table, columns=columns, continues=np.diff(episodes[starts]) == 0, lines=table.lines[starts]
    )


def _common_period(clock: Array, codes: Array, places: dict[str, int]) -> float:
    periods = {
        name: float(np.median(steps))
        for name, code in places.items()
        if len(steps := np.diff(clock[codes == code]))
    }
    if not periods:
        raise InputError("no signal has two samples. Record more.")
    fast, slow = min(periods, key=periods.__getitem__), max(periods, key=periods.__getitem__)
    if periods[slow] > (1 + SAME_PERIOD) * periods[fast]:
        raise InputError(
            f"{fast!r} is logged every {periods[fast]:.3g} and {slow!r} every {periods[slow]:.3g}. "
            "Resample them to one period, or name only signals that share one (--outputs, --inputs)."
        )
    return periods[fast]


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)
