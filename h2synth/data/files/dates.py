"""Dates and clock times in the usual national spellings, as seconds since 1970.

pandas reads ISO 8601, dateutil all other dates, and the zones come from the tz database. The clock is split
off here, since both libraries would misread in silence: they take minutes and seconds for hours and minutes,
drop a zone that they do not know, and swap day and month in just those rows where they must.
"""

import contextlib
import datetime
import functools
import re
import zoneinfo
from collections import Counter, defaultdict
from collections.abc import Sequence

import numpy as np
from dateutil import parser

from h2synth.core.arrays import Array
from h2synth.core.errors import InputError
from h2synth.core.text import fold
from h2synth.data.files.numbers import is_lost
from h2synth.data.files.table import warn
from h2synth.data.times import DAY

DATE_ORDERS = ("dmy", "mdy")
EPOCH = datetime.datetime(1970, 1, 1)
# A spreadsheet's day number of that date.
SPREADSHEET_EPOCH = 25569
CLOCK = re.compile(
    r"(?:^|(?<=[\sT_,]))(\d+):(\d\d)(?::(\d\d(?:[.,:]\d+)?)|([.,]\d+))?\s*(?:([ap])\.?m\b\.?)?"
    r"\s*((?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?|[A-Z]{1,5}\b)?",
    re.IGNORECASE,
)
ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d+)?)?(Z|[+-]\d\d(:?\d\d)?)?)?")
NUMERIC_DATE = re.compile(
    r"(\d{1,4})\s*[-/.\u5e74]\s*(\d\d?)\s*[-/.\u6708]\s*(\d{1,4})[.\u65e5]?|(\d{4})(\d\d)(\d\d)"
)
# Clocks with no colon.
SPELLED_OUT = [
    (re.compile(r"(\d{8})[T_ ](\d\d)(\d\d)(\d\d)"), r"\1 \2:\3:\4"),
    (re.compile(r"^(\d+[-/.]\d+[-/.]\d+)[T ]+(\d\d?)h?$"), r"\1 \2:00"),
    (re.compile(r"^(\d+[-/.]\d+[-/.]\d+)[T _]+(\d\d?)[.h-](\d\d)(?:[.m-](\d\d))$"), r"\1 \2:\3:\4"),
]
MOST_CLOCKS = 2**18
OTHER_ZONE_NAMES = {"Z": "UTC", "MEZ": "CET", "MESZ": "CEST"}
# How the months begin in English, German, French, Spanish, Italian, Dutch and Portuguese.
MONTHS = [
    re.compile(rf"(?<![^\W\d])({start})[^\W\d]*\.?")
    for start in (
        "j[aä]n|ene|gen", "f[eé][bv]", "m[aä]r(?!di|tes|ted)|mrz|mrt|maa(?!n)", "a[pbv]r", "ma[yig]|mei",
        "jun|juin|giu", "jul|juil|lug", "aug|ao[uû]|ago", "se[pt]", "o[ckut]t", "nov", "d[eéi][cz]",
    )
]  # fmt: skip


def is_moment(cell: str) -> bool:
    """Tell whether a cell is a date, a clock time, or both."""
    text = _with_colons(cell.strip())
    is_plain_number = re.fullmatch(r"[\d.,]{0,7}|\d+|\d{1,3}(\.\d{3})+", text)
    return bool(CLOCK.search(text)) or (not is_plain_number and min(_days(text)) < np.inf)


class Moments:
    """Reads a column of dates and clock times, chunk by chunk.

    The order of day and month is settled at the end. With ``minutes_first``, 12:30 is 750 seconds.
    """

    def __init__(self, name: str, date_order: str | None, minutes_first: bool) -> None:
        self.name, self.order, self.minutes_first = name, date_order, minutes_first
        self.first_date = ""
        # Each row's time if the day comes first, and if the month does; infinite where that is impossible.
        self.pieces: list[Array] = []
        # A long log repeats its clock times, which follow the date after a space.
        self._clocks: dict[str, float] = {}

    def add(self, cells: Sequence[str], lines: Array) -> None:
        if ISO.fullmatch(cells[0]):
            import pandas

            with contextlib.suppress(ValueError, OverflowError):
                moments = pandas.to_datetime(cells, format="ISO8601", utc=True).tz_convert(None).to_numpy()
                self.pieces.append(np.tile(since_epoch(moments)[:, None], 2))
                self.first_date = self.first_date or cells[0]
                return
        # A cell that is laid out as the first, with a clock time that was met before, needs no parsing.
        cut = cells[0].find(" ") + 1
        dates = [cell[:cut] for cell in cells]
        days = {date: _days(date[:-1]) if date.endswith(" ") else (np.inf, np.inf) for date in set(dates)}
        place, known = {date: k for k, date in enumerate(days)}, self._clocks.get
        seconds = np.array([known(cell[cut:], np.inf) for cell in cells])
        both = DAY * np.array(list(days.values()))[[place[date] for date in dates]] + seconds[:, None]
        for k in np.flatnonzero(np.isinf(both).all(axis=1)).tolist():
            both[k] = self._read(cells[k], lines[k])
        self.pieces.append(both)

    def seconds(self) -> Array:
        both = np.concatenate(self.pieces).T
        if not self.first_date:
            # A clock with no date starts again at midnight, whichever way the log runs.
            clock, cycle = both[0], 3600.0 if self.minutes_first else DAY
            present = ~np.isnan(clock)
            if np.nanmax(clock, initial=0) < cycle:
                clock[present] += cycle * np.append(
                    0, np.cumsum(-np.round(np.diff(clock[present]) / cycle / 1.8))
                )
            return clock
        readings = {
            order: one
            for order, one in zip(DATE_ORDERS, both)
            if self.order in (None, order) and not np.isinf(one).any()
        }
        if not readings:
            raise InputError(
                f"the dates in {self.name!r} are not all {self.order or 'in one order'}. Correct them, or "
                "date_order."
            )
        first, *others = readings.values()
        if not others or np.nanmax(first - others[0]) - np.nanmin(first - others[0]) < 1:
            return first
        steady = [
            order for order, one in readings.items() if np.diff(np.unique(one[~np.isnan(one)])).max() <= DAY
        ]
        if len(steady) != 1:
            raise InputError(
                f"{self.first_date!r} in {self.name!r} may have the day or the month first. "
                'Set date_order = "dmy" or "mdy" (--date-order).'
            )
        warn(f"The dates in {self.name!r} are read as {steady[0]}, since the other order would skip a month.")
        return readings[steady[0]]

    def _read(self, cell: str, line: int) -> tuple[float, float]:
        text, seconds = cell.strip(), 0.0
        if clock := CLOCK.search(text) or CLOCK.search(text := _with_colons(text)):
            seconds = _clock_seconds(clock.groups(), self.minutes_first)
            text = (text[: clock.start()] + text[clock.end() :]).strip(" T_,")
        elif is_lost(text):
            return np.nan, np.nan
        self.first_date = self.first_date or text
        dmy, mdy = _days(text) if text else (0.0, 0.0)
        if seconds != seconds or dmy == mdy == np.inf:
            raise InputError(
                f"line {line}, column {self.name!r}: {cell.strip()[:40]!r} is no time that can be read "
                "without guessing. Use seconds, HH:MM:SS or YYYY-MM-DD HH:MM:SS."
            )
        date, _, rest = cell.partition(" ")
        if text and text == date and len(self._clocks) < MOST_CLOCKS:
            self._clocks[rest] = seconds
        return DAY * dmy + seconds, DAY * mdy + seconds


def since_epoch(moments: Array) -> Array:
    """Return NumPy's dates, or its durations, in seconds."""
    return (moments - np.datetime64(0, "s") if moments.dtype.kind == "M" else moments) / np.timedelta64(
        1, "s"
    )


def _with_colons(text: str) -> str:
    for form, spelled in SPELLED_OUT:
        text = form.sub(spelled, text)
    return text


def _clock_seconds(fields: tuple[str | None, ...], minutes_first: bool) -> float:
    first, second, third, fraction, half, zone = (field or "" for field in fields)
    if fraction or (minutes_first and not third):
        return 60 * int(first) + float(second + fraction.replace(",", "."))
    hours = int(first) % 12 + 12 * (half in "pP") if half else int(first)
    seconds = 3600 * hours + 60 * int(second) + float(third.replace(",", ".").replace(":", ".") or 0)
    if stated := re.search(r"([+-])(\d\d?):?(\d\d)?$", zone):
        return seconds - int(f"{stated[1]}1") * (3600 * int(stated[2]) + 60 * int(stated[3] or 0))
    return (
        seconds - _zones().get(OTHER_ZONE_NAMES.get(zone.upper(), zone.upper()), np.nan) if zone else seconds
    )


@functools.cache
def _zones() -> dict[str, float]:
    """Return each abbreviation's most usual offset. Only its changes within a log matter to the period."""
    offsets: dict[str, Counter[float]] = defaultdict(Counter)
    for key in sorted(zoneinfo.available_timezones()):
        for month in (1, 7):
            moment = datetime.datetime(2020, month, 1, tzinfo=zoneinfo.ZoneInfo(key))
            offsets[str(moment.tzname()).upper()][
                (moment.utcoffset() or datetime.timedelta()).total_seconds()
            ] += 1
    return {name: counts.most_common(1)[0][0] for name, counts in offsets.items()}


@functools.lru_cache(2**14)
def _days(text: str) -> tuple[float, float]:
    """Return the days since 1970 if the day comes first, and if the month does; infinite if impossible."""
    folded, digits = fold(text), re.findall(r"\d+", text)
    if numeric := NUMERIC_DATE.fullmatch(text):
        a, b, c = filter(None, numeric.groups())
        return (_day(a, b, c),) * 2 if len(a) == 4 else (_day(c, b, a), _day(c, a, b))
    months = [(found.start(), k) for k, form in enumerate(MONTHS, 1) for found in form.finditer(folded)]
    if months and len(digits) == 2:
        day, year = digits[::-1] if len(digits[0]) == 4 else digits
        return (_day(year, str(max(months)[1]), day),) * 2
    if duration := re.fullmatch(r"(\d{1,9}) days?", folded):
        days = int(duration[1])
        return (days - SPREADSHEET_EPOCH * (days > SPREADSHEET_EPOCH / 2),) * 2
    return np.inf, np.inf


def _day(year: str, month: str, day: str) -> float:
    try:
        date = parser.parse(f"{year}-{month}-{day}", yearfirst=True)
    except (ValueError, OverflowError):
        return np.inf
    return (date - EPOCH).days if (date.month, date.day) == (int(month), int(day)) else np.inf
