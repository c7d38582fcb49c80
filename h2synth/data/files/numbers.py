"""Reading cells as numbers, with either decimal mark."""

import re
from collections.abc import Iterable, Sequence

import numpy as np

from h2synth.core.arrays import LARGEST, Array
from h2synth.core.errors import InputError
from h2synth.data.files.table import warn

MISSING = {"", "nan", "-nan", "na", "n/a", "#n/a", "null", "none", "<na>", "-"}
# What historians and loggers write in place of a lost sample.
STATUS = re.compile(
    r"bad\b.*|(i/o )?time ?out|(comm|calc|sensor|scan) (fail(ed|ure)?|off|error|fault)"
    r"|no ?(data|value|sample|result)"
    r"|shutdown|pt created|configure|err(or)?\b.*|fault|fail(ed)?|invalid|offline|unavailable|unknown|missing"
    r"|not connect(ed)?|disconnected|[+-]?(over|under)( ?(range|flow|load))?"
    r"|o\.?l\.?|out of range|burnout|[-?*#]+"
    # A spreadsheet's errors in any language, and how old C libraries print nan.
    r"|#[^\s#]+[!?]|#n/?[vdb]|-?1[.,]#(ind|[qs]nan)0*|-?nan\(\w*\)"
)
SWITCHES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}
# Signs and spaces as word processors and spreadsheets write them.
TYPOGRAPHY = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u2019": "'"}
)
OTHER_MARK = {".": ",", ",": "."}
PLAIN_NUMBER = {
    mark: re.compile(rf"[+-]?(\d+[{mark}]?\d*|[{mark}]\d+)([eEdD][+-]?\d+)?") for mark in OTHER_MARK
}
GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}([{other} ']\d{{3}})+([{mark}]\d*)?")
    for mark, other in OTHER_MARK.items()
}
SIMPLEST = re.compile(r"-?[0-9]+\.[0-9]*").fullmatch
QUANTITY = re.compile(
    r"\s*([-+\u2212]?[\d.,]*\d(?:[eE][-+]?\d+)?)\s*([%°\u2103\u2109][CFK]?|[^\W\d_][^\s:,;.-]{0,8})\s*"
)


def number(cell: str, mark: str) -> float | None:
    """Return a cell's value, nan if it is blank, and None if it is no number."""
    if mark == "." and SIMPLEST(cell):
        return float(cell)
    text = cell.translate(TYPOGRAPHY).strip()
    if GROUPED[mark].fullmatch(text):
        text = re.sub(f"[{OTHER_MARK[mark]} ']", "", text)
    if PLAIN_NUMBER[mark].fullmatch(text):
        return float(text.replace(mark, ".").lower().replace("d", "e"))
    return np.nan if is_lost(text) else SWITCHES.get(text.casefold())


def is_switch(cell: str) -> bool:
    return cell.strip().casefold() in SWITCHES


def is_lost(cell: str) -> bool:
    text = cell.strip().casefold()
    return text in MISSING or bool(STATUS.fullmatch(text))


def is_number(cell: str) -> bool:
    """A switch's word does not count, since it may be a column's name."""
    values = (number(cell, mark) for mark in OTHER_MARK)
    return not is_switch(cell) and any(value is not None and value == value for value in values)


def is_value(cell: str) -> bool:
    """A number may have its unit beside it. In a header, that would be a name, such as 12V."""
    return is_number(cell) or bool((found := QUANTITY.fullmatch(cell)) and is_number(found[1]))


def decimal_mark(columns: Iterable[Sequence[str]]) -> str:
    """Tell the decimal mark from the cells that only one of the two can explain."""
    marked = [column for column in columns if "," in "".join(column)]
    doubtful = None
    for cell in (cell for column in marked for cell in column if "," in cell or "." in cell):
        plain = found[1] if (found := QUANTITY.fullmatch(cell)) else cell
        possible = [mark for mark in OTHER_MARK if number(plain, mark) is not None]
        if len(possible) == 1:
            return possible[0]
        doubtful = doubtful or (cell if possible else None)
    if doubtful is not None:
        raise InputError(
            f"{doubtful.strip()!r} is ambiguous: its comma may mark decimals or thousands. "
            'Set decimal = "," or decimal = "." (--decimal).'
        )
    return "."


def numbers(cells: Sequence[str], mark: str, lines: Array, name: str) -> Array:
    """Convert a column, naming the line of the first cell that is no number, or that is a status word."""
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
    if words := [
        k for k in np.flatnonzero(np.isnan(values)).tolist() if cells[k].strip().casefold() not in MISSING
    ]:
        more = f", as are {len(words) - 1} more" if len(words) > 1 else ""
        place = f"line {lines[words[0]]}, column {name!r}: {cells[words[0]].strip()[:40]!r}"
        warn(f"{place} is taken for a lost sample{more}.")
    return values
