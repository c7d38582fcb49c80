"""What the first rows of a table say about its columns."""

import re
from collections import Counter
from collections.abc import Sequence

import attrs
import numpy as np

from h2synth.core.errors import InputError
from h2synth.core.text import fold
from h2synth.data.files.cells import kind_of
from h2synth.data.files.dates import CLOCK, is_moment
from h2synth.data.files.headers import Row, bare, by_position, episode_column, locate
from h2synth.data.files.numbers import is_lost, is_value, number
from h2synth.data.files.table import Request
from h2synth.data.times import looks_like_time, runs_steadily, unit_in

TAG_NAME = re.compile(
    r"_?(tag|name|signal|variable|sensor|key|point|channel|field|entity|metric|parameter|topic|item)"
    r"[ _]?(name|id)?"
)
VALUE_NAME = re.compile(r"_?(val(ue|eur|or)?|wert|reading|state|measurement)")


@attrs.frozen(eq=False)
class Layout:
    """Where each thing to be read stands in a row."""

    # The columns of numbers, by the name under which they are returned.
    places: dict[str, int]
    time: str | None
    # One column, or a date and a clock, if the time is no number.
    moment: tuple[int, ...]
    time_unit: str | None
    episode: int | None
    # In a long table, the column that names each row's signal. In a matrix, the one that labels the rows.
    tag: int | None
    # Whether a clock of two fields counts minutes and seconds.
    minutes_first: bool
    left_out: dict[str, str]
    repeated: set[str]


def find_layout(header: list[str], below: Sequence[Row], request: Request) -> Layout:
    rows = [cells for _, cells in below if "".join(cells).strip()]
    first = next(
        (k for k, cells in enumerate(rows) if any(is_value(c) or is_moment(c) for c in cells)), len(rows)
    )
    cells = [
        [row[k] for row in rows[first : first + 100] if k < len(row) and not is_lost(row[k])]
        for k in range(len(header))
    ]
    kinds, episode = list(map(kind_of, cells)), episode_column(header)
    # pandas writes its index under no name.
    header = [
        title or (by_position(k) if kind == "moment" else "")
        for k, (title, kind) in enumerate(zip(header, kinds))
    ]
    tag = _tag_column(header, kinds, request)
    long = tag is not None and not request.matrix
    if request.time is not None:
        clock: int | None = locate(header, [request.time])[request.time]
    else:
        clock = _time_column(header, kinds, cells) if request.find_time or long else None
    time = None if clock is None else request.time or header[clock]
    moment = _moment_columns(clock, kinds, cells) if clock is not None and kinds[clock] == "moment" else ()
    above = [] if clock is None else [row[clock] for row in rows[:first] if clock < len(row)]
    unit = "s" if moment else None if clock is None else unit_in(" ".join([header[clock], *above]))
    places, left_out = dict[str, int](), dict[str, str]()
    if long:
        if time is None:
            raise InputError(
                "a table with one value to a row needs a time column. Name it with time (--time)."
            )
        places = {
            "value": next(k for k, title in enumerate(header) if VALUE_NAME.fullmatch(fold(bare(title))))
        }
    elif request.names:
        places = locate(header, request.wanted)
    else:
        counts = Counter(header)
        for k, title in enumerate(header):
            if counts[title] > 1 and title:
                left_out[title] = f"{counts[title]} columns have this name"
            elif k in (clock, episode, tag, *moment):
                continue
            elif title and (kinds[k] in ("number", "blank") or (kinds[k] == "text" and request.find_time)):
                places[title] = k
            elif cells[k]:
                left_out[title or f"column {k + 1}"] = (
                    f"it holds {'text' if kinds[k] == 'text' else 'times'}" if title else "it has no name"
                )
    minutes_first = len(moment) == 1 and _counts_minutes(header[moment[0]], cells[moment[0]], request)
    if time is not None and clock is not None:
        places[time] = clock
    return Layout(
        places,
        time,
        moment,
        unit,
        episode,
        tag,
        minutes_first,
        left_out,
        {name for name in left_out if header.count(name) > 1},
    )


def _tag_column(header: Sequence[str], kinds: Sequence[str], request: Request) -> int | None:
    if request.matrix:
        return kinds.index("text") if "text" in kinds else None
    folded = [fold(bare(title)) for title in header]
    if not any(map(VALUE_NAME.fullmatch, folded)) or {*map(fold, request.names)} - {
        fold(request.time or "")
    } & {*folded}:
        return None
    return next(
        (k for k, title in enumerate(folded) if kinds[k] == "text" and TAG_NAME.fullmatch(title)), None
    )


def _time_column(header: Sequence[str], kinds: Sequence[str], cells: Sequence[Sequence[str]]) -> int | None:
    """Of several, take the one that tells most rows apart, and then a date, which has no doubtful unit."""

    def values(k: int) -> np.ndarray:
        read = [number(cell, ".") for cell in cells[k]]
        other = [number(cell, ",") for cell in cells[k]] if None in read else read
        return np.array(min(read, other, key=lambda own: own.count(None)), float)

    named = [
        k
        for k, kind in enumerate(kinds)
        if kind == "moment" or (kind == "number" and looks_like_time(header[k], values(k)))
    ]
    if not named and header[0] == by_position(0) and kinds[0] == "number" and runs_steadily(values(0), 0.01):
        return 0 if np.diff(values(0)).all() else None
    return max(
        (k for k in named if header[k]), key=lambda k: (len({*cells[k]}), kinds[k] == "moment"), default=None
    )


def _moment_columns(clock: int, kinds: Sequence[str], cells: Sequence[Sequence[str]]) -> tuple[int, ...]:
    """A clock with no date takes it from the column beside it, and a date likewise its clock."""
    for other in (k for k in (clock - 1, clock + 1) if 0 <= k < len(kinds) and kinds[k] == "moment"):
        for date, time in ((other, clock), (clock, other)):
            if CLOCK.fullmatch(cells[time][0].strip()) and not CLOCK.search(cells[date][0]):
                return date, time
    return (clock,)


def _counts_minutes(title: str, cells: Sequence[str], request: Request) -> bool:
    """Tell whether 12:30 is minutes and seconds. A stopwatch that does not say so could mean either."""
    if not all(re.fullmatch(r"\d+:\d\d", cell.strip()) for cell in cells):
        return False
    if request.time_unit or not request.find_time:
        return request.time_unit == "min"
    if stated := re.search(r"(h|m|min)\W?:\W?[ms]", fold(title)):
        return stated[1] != "h"
    firsts = [int(cell.partition(":")[0]) for cell in cells]
    if (
        re.search("elapsed|duration|run", fold(title))
        or max(firsts) > 24
        or re.fullmatch("0+:00", cells[0].strip())
    ):
        raise InputError(
            f"the time column {title!r} may count hours and minutes, or minutes and seconds, as in "
            f"{cells[-1].strip()!r}. Give the unit of its first field, with --time-unit h or --time-unit min."
        )
    return False
