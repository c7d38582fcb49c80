"""Reading cells as numbers, with either decimal mark, or as times."""

import datetime
import re
from collections.abc import Iterable, Sequence

import numpy as np

from h2synth._arrays import LARGEST, Array
from h2synth.errors import InputError

MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "<na>", "-"}
# Signs and spaces as word processors and spreadsheets write them.
TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"}
)
OTHER_MARK = {".": ",", ",": "."}
PLAIN = {mark: re.compile(rf"[+-]?(\d+[{mark}]?\d*|[{mark}]\d+)([eEdD][+-]?\d+)?") for mark in OTHER_MARK}
GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other} ']\d{{3}})+([{mark}]\d*)?")
    for mark, other in OTHER_MARK.items()
}


def number(cell: str, mark: str) -> float | None:
    """Return a cell's value, nan if it is blank, and None if it is no number."""
    text = cell.translate(TYPOGRAPHY).strip()
    if GROUPED[mark].fullmatch(text):
        text = re.sub(f"[{OTHER_MARK[mark]} ']", "", text)
    if PLAIN[mark].fullmatch(text):
        return float(text.replace(mark, ".").lower().replace("d", "e"))
    return np.nan if text.casefold() in MISSING else None


def is_number(cell: str) -> bool:
    values = (number(cell, mark) for mark in OTHER_MARK)
    return any(value is not None and value == value for value in values)


def decimal_mark(columns: Iterable[Sequence[str]]) -> str:
    """Tell the decimal mark from the cells that only one of the two can explain."""
    marked = [column for column in columns if "," in "".join(column)]
    doubtful = None
    for cell in (cell for column in marked for cell in column if "," in cell or "." in cell):
        possible = [mark for mark in OTHER_MARK if number(cell, mark) is not None]
        if len(possible) == 1:
            return possible[0]
        doubtful = doubtful or (cell if possible else None)
    if doubtful is not None:
        raise InputError(
            f"{doubtful.strip()!r} is ambiguous: its comma may mark decimals or thousands. "
            'Set decimal = "," or decimal = ".".'
        )
    return "."


def numbers(cells: Sequence[str], mark: str, lines: Sequence[int], name: str) -> Array:
    """Convert a column, naming the line of the first cell that is no number."""
    joined = "".join(cells)
    if "_" not in joined and OTHER_MARK[mark] not in joined:
        try:
            plain = [(cell if mark == "." else cell.replace(",", ".")) or "nan" for cell in cells]
            values = np.fromiter(map(float, plain), float, len(cells))
            if not (np.abs(values) > LARGEST).any():
                return values
        except ValueError:
            pass
    values = np.empty(len(cells))
    for index, cell in enumerate(cells):
        value = number(cell, mark)
        if value is None or abs(value) > LARGEST:
            raise InputError(
                f"line {lines[index]}, column {name!r}: {cell.strip()[:40]!r} is not a finite number "
                f"with the decimal mark {mark!r}. Correct it, or leave it blank."
            )
        values[index] = value
    return values


def seconds(cells: Sequence[str], mark: str, lines: Sequence[int], name: str) -> Array:
    """Convert a column of numbers, ISO 8601 dates or clock times."""
    if not any(":" in cell or re.match(r"\s*\d{4}-\d\d-", cell) for cell in cells[:20]):
        return numbers(cells, mark, lines, name)
    values = np.full(len(cells), np.nan)
    for index, cell in enumerate(cells):
        text = cell.strip()
        if clock := re.fullmatch(r"(\d+):(\d\d):(\d\d(?:[.,]\d+)?)", text):
            values[index] = 3600 * int(clock[1]) + 60 * int(clock[2]) + float(clock[3].replace(",", "."))
        elif text.casefold() not in MISSING:
            try:
                moment = datetime.datetime.fromisoformat(text)
            except ValueError:
                raise InputError(
                    f"line {lines[index]}, column {name!r}: "
                    f"{text[:40]!r} is no time that can be read without "
                    "guessing. Use seconds, HH:MM:SS or YYYY-MM-DD HH:MM:SS."
                ) from None
            values[index] = moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp()
    return values
