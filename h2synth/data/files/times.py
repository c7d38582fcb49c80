"""Time columns: their names and units, and dates and clocks in the usual national spellings."""

import datetime
import re
import warnings
from collections.abc import Sequence

import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.errors import DataWarning, InputError
from h2synth.data.files.numbers import is_lost
from h2synth.data.files.text import fold

DAY = 86400.0
SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": DAY}
DATE_ORDERS = ("dmy", "mdy")
UNIT_WORDS = {
    "ns": "ns|nanos(ec(ond)?s?)?",
    "us": "[u\u03bc]s(ec)?|micros(ec(ond)?s?)?",
    "ms": "ms(ec)?|millis(ec(ond)?s?)?",
    "s": "s|se[ck](ond|unde)?[sn]?",
    "min": "min(ute)?[sn]?",
    "h": "h|hrs?|hours?|std",
    "d": "d|days?",
}
TIME_NAME = re.compile(
    r"(.*[\W_])?(t|ts|tout|x_value|(date|run|up|sim|test|elapsed)?time(stamp)?|elapsed|clock|epoch|date|datum|(uhr)?zeit(stempel)?"
    r"|temps|tiempo|tempo|tijd|(milli)?seconds?|secs?|millis|micros|minutes|hours)([\W_].*)?"
)
CLOCK = re.compile(
    r"(?:^|(?<=[\sT_,]))(\d+):(\d\d)(?::(\d\d(?:[.,:]\d+)?))?\s*(?:([ap])\.?m\.?)?"
    r"\s*((?:UTC|GMT)?[+-]\d\d?(?::?\d\d)?|[A-Z]{1,5}\b)?",
    re.IGNORECASE,
)
COMPACT = re.compile(r"(\d{8})[T_ ](\d\d)(\d\d)(\d\d)")
NUMERIC_DATE = re.compile(
    r"(\d{1,4})\s*[-/.\u5e74]\s*(\d\d?)\s*[-/.\u6708]\s*(\d{1,4})[.\u65e5]?|(\d{4})(\d\d)(\d\d)"
)
# Only a change of zone within a log matters, so a name that two zones share does no harm.
ZONES = {
    name: hours
    for hours, names in {
        0: "Z UTC GMT WET", 1: "CET MEZ BST WEST", 2: "CEST MESZ EET", 3: "EEST MSK", 9: "JST KST",
        10: "AEST", 11: "AEDT", -4: "EDT", -5: "EST CDT", -6: "CST MDT", -7: "MST PDT",
        -8: "PST", 5.5: "IST",
    }.items()
    for name in names.split()
}  # fmt: skip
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
    text = COMPACT.sub(r"\1 \2:\3:\4", cell.strip())
    return bool(CLOCK.search(text)) or (
        not re.fullmatch(r"[\d.,]{0,7}|\d+|\d{1,3}(\.\d{3})+", text) and any(_days(text))
    )


def looks_like_time(title: str, values: Array) -> bool:
    """A column of numbers is the time if it is named so and runs one way. T is a temperature."""
    steps = np.diff(values[~np.isnan(values)].astype(float))
    one_way = max((steps >= 0).mean(), (steps <= 0).mean()) > 0.7 and steps.any() if len(steps) else False
    steady = one_way and np.median(np.abs(steps - np.median(steps))) <= 0.2 * np.abs(np.median(steps))
    return bool(
        steady and TIME_NAME.fullmatch(fold(title)) and not re.fullmatch(r"(.*[\W_])?T([\W_].*)?", title)
    )


def unit_in(text: str) -> str | None:
    words = re.findall(r"[^\W\d_]+", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)))
    return next(
        (unit for word in words[::-1] for unit, form in UNIT_WORDS.items() if re.fullmatch(form, word)), None
    )


def unit_of_epoch(clock: Array, title: str) -> str | None:
    """Tell the unit from the size of the numbers, if they count from 1970 or are a spreadsheet's dates."""
    size = np.nanmedian(clock)
    if 30_000 < size < 60_000 and "dat" in fold(title):
        return "d"
    return next((unit for unit in ("s", "ms", "us", "ns") if 9e8 < size * SECONDS[unit] < 4e9), None)


class Moments:
    """Reads a column of dates and clock times, chunk by chunk.

    The order of day and month is settled at the end.
    """

    def __init__(self, name: str, date_order: str | None) -> None:
        self.name, self.order = name, date_order
        # A clock with no date is on the first day of a duration.
        self.dates: dict[str, int] = {"": 0}
        self.days: list[tuple[int | None, ...]] = [(1, 1)]
        self.pieces: list[Array] = []

    def add(self, cells: Sequence[str], lines: Sequence[int]) -> None:
        self.pieces.append(np.array(list(map(self._read, cells, lines))))

    def seconds(self) -> Array:
        codes, clock = np.concatenate(self.pieces).T
        if len(self.dates) == 1:
            # A clock with no date starts again at midnight, whichever way the log runs.
            present = ~np.isnan(clock)
            if np.nanmax(clock, initial=0) < DAY:
                clock[present] += DAY * np.append(
                    0, np.cumsum(-np.round(np.diff(clock[present]) / DAY / 1.8))
                )
            return clock
        readings = {}
        for order, days in zip(DATE_ORDERS, np.array(self.days, float).T):
            if self.order in (None, order) and not np.isnan(days).any():
                readings[order] = DAY * (days - days[1])[codes.astype(int)] + clock
        if not readings:
            raise InputError(
                f"the dates in {self.name!r} are not all {self.order or 'in one order'}. Correct them, "
                "or date_order."
            )
        first, *others = readings.values()
        if not others or np.array_equal(first, others[0], equal_nan=True):
            return first
        steady = [order for order, one in readings.items() if np.nanmax(np.abs(np.diff(one))) <= DAY]
        if len(steady) != 1:
            raise InputError(
                f"{list(self.dates)[1]!r} in {self.name!r} may have the day or the month first. "
                'Set date_order = "dmy" or "mdy" (--date-order).'
            )
        message = (
            f"The dates in {self.name!r} are read as {steady[0]}, since the other order would skip a month."
        )
        warnings.warn(message, DataWarning, stacklevel=2)
        return readings[steady[0]]

    def _read(self, cell: str, line: int) -> tuple[float, float]:
        text, seconds = cell.strip(), 0.0
        if clock := CLOCK.search(text) or CLOCK.search(text := COMPACT.sub(r"\1 \2:\3:\4", text)):
            hour, minute, second, half, zone = clock.groups()
            hours = int(hour) % 12 + 12 * (half in "pP") if half else int(hour)
            seconds = (
                3600 * hours + 60 * int(minute) + float((second or "0").replace(",", ".").replace(":", "."))
            )
            seconds -= _offset(zone) if zone else 0
            text = (text[: clock.start()] + text[clock.end() :]).strip(" T_,")
        elif is_lost(text):
            return 0, np.nan
        if text not in self.dates:
            self.dates[text] = len(self.days)
            self.days.append(_days(text))
        if seconds != seconds or not (text == "" or any(self.days[self.dates[text]])):
            raise InputError(
                f"line {line}, column {self.name!r}: {cell.strip()[:40]!r} is no time that can be read "
                "without guessing. Use seconds, HH:MM:SS or YYYY-MM-DD HH:MM:SS."
            )
        return self.dates[text], seconds


def _offset(zone: str) -> float:
    if stated := re.search(r"([+-])(\d\d?):?(\d\d)?$", zone):
        return int(f"{stated[1]}1") * (3600 * int(stated[2]) + 60 * int(stated[3] or 0))
    return 3600 * ZONES.get(zone.upper(), np.nan)


def _days(text: str) -> tuple[int | None, ...]:
    """Return a date's day number if the day comes first, and if the month does; None where that is
    impossible.
    """
    if numeric := NUMERIC_DATE.fullmatch(text):
        a, b, c = filter(None, numeric.groups())
        return tuple(_ordinal(*one) for one in ([(a, b, c)] * 2 if len(a) == 4 else [(c, b, a), (c, a, b)]))
    folded, digits = fold(text), re.findall(r"\d+", text)
    months = [(found.start(), k) for k, form in enumerate(MONTHS, 1) for found in form.finditer(folded)]
    if months and len(digits) == 2:
        day, year = digits[::-1] if len(digits[0]) == 4 else digits
        return (_ordinal(year, str(max(months)[1]), day),) * 2
    if duration := re.fullmatch(r"(\d+) days?", folded):
        return (int(duration[1]) + 1,) * 2
    return None, None


def _ordinal(year: str, month: str, day: str) -> int | None:
    try:
        return datetime.date(int(year) + 2000 * (len(year) <= 2), int(month), int(day)).toordinal()
    except (ValueError, OverflowError):
        return None
