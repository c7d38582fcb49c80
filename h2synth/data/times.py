"""Time columns of numbers: their names and units."""

import re

import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.errors import InputError
from h2synth.core.text import fold

DAY = 86400.0
SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": DAY}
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
    r"(.*[\W_])?(t|ts|tout|x_value|[a-z]*time(stamp)?|elapsed|clock|epoch|date|datum|(uhr)?zeit(stempel)?"
    r"|temps|tiempo|tempo|tijd|(milli)?seconds?|secs?|millis|micros|minutes?|hours?)([\W_].*)?"
)


PLAIN_TIME_NAME = re.compile(
    r"(t|(date[ _]?)?time(stamp)?|date|datum|zeit|elapsed)([ _](m?s|sec|min|utc)| ?[(\[].*)?"
)


def is_named_as_time(title: str) -> bool:
    """T is a temperature."""
    return bool(TIME_NAME.fullmatch(fold(title)) and not re.fullmatch(r"(.*[\W_])?T([\W_].*)?", title))


def runs_steadily(values: Array, spread: float = 0.2) -> bool:
    steps = np.diff(values[~np.isnan(values)].astype(float))
    one_way = max((steps >= 0).mean(), (steps <= 0).mean()) > 0.7 and steps.any() if len(steps) else False
    return bool(one_way and np.median(np.abs(steps - np.median(steps))) <= spread * np.abs(np.median(steps)))


def looks_like_time(title: str, values: Array) -> bool:
    """Numbers are the time if they are named so and run steadily, or are named plainly and rise."""
    steps = np.diff(values[~np.isnan(values)].astype(float))
    sorted_by_it = PLAIN_TIME_NAME.fullmatch(fold(title)) and steps.any() and (steps >= 0).mean() > 0.9
    return is_named_as_time(title) and (runs_steadily(values) or bool(sorted_by_it))


def unit_in(text: str) -> str | None:
    """Return the last unit that a title names. In "seconds of day", the day is none."""
    folded = re.sub(r"[ _](of|since|from)[ _][^(\[]*", " ", fold(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)))
    words = re.findall(r"[^\W\d_]+", folded)
    return next(
        (unit for word in words[::-1] for unit, form in UNIT_WORDS.items() if re.fullmatch(form, word)), None
    )


def unit_of_epoch(clock: Array, title: str) -> str | None:
    """Tell the unit from the size of the numbers, if they count from 1970 or are a spreadsheet's dates."""
    size, steps = np.nanmedian(clock), np.diff(clock[~np.isnan(clock)])
    step = float(np.median(steps[steps > 0])) if (steps > 0).any() else 0.0
    # A spreadsheet counts days from 1900, and MATLAB from the year 0.
    if 30_000 < size < 60_000 or 720_000 < size < 750_000:
        step = float(steps[np.abs(steps - step) <= step / 2].mean()) if step else 0.0
        whole_seconds = step * DAY > 0.9 and abs(step * DAY - round(step * DAY)) < 0.01 * min(step * DAY, 10)
        if "dat" in fold(title) or (whole_seconds and abs(float(f"{step:.2g}") - step) > 1e-3 * step):
            return "d"
    return next((unit for unit in ("s", "ms", "us", "ns") if 9e8 < size * SECONDS[unit] < 4e9), None)


def require_no_packed_clock(clock: Array, title: str) -> None:
    """Refuse numbers such as 1059, 1100, which are clock times and jump at each full minute or hour."""
    clock = clock[~np.isnan(clock)]
    steps = np.diff(clock)
    if not (steps > 0).any() or (clock % 100 >= 60).any():
        return
    jumps = steps[steps > 0] - steps[steps > 0].min()
    if np.isin(jumps, (40, 4000, 4040)).any() and np.isin(jumps, (0, 40, 4000, 4040)).mean() > 0.95:
        raise InputError(
            f"the time column {title!r} seems to hold clock times without colons, such as {clock[-1]:.0f}. "
            "Write them as HH:MM:SS, or give their unit with --time-unit if they are plain numbers."
        )
