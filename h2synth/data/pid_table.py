"""Reading a table of PID gains."""

import csv
import io
from typing import Any

from h2synth.core import limits
from h2synth.core.errors import InputError, located
from h2synth.core.storage import PathLike, read_bytes
from h2synth.core.text import fold
from h2synth.data.files.numbers import is_switch, number
from h2synth.data.files.text import decode, unicode_encoding

NAMES, GAINS = ("input", "output"), ("kp", "ki", "kd")
HEADER = ",".join((*NAMES, *GAINS))
SEPARATORS = ",;\t"


def _rows(raw: bytes) -> tuple[list[tuple[int, list[str]]], str]:
    """Return the lines that hold something, with their numbers, and the separator."""
    text = decode(raw, unicode_encoding(raw) or "cp1252")
    first = next(
        (line for line in text.splitlines() if line.strip() and not line.startswith(("#", "sep="))), ""
    )
    separator = max(SEPARATORS, key=first.count)
    reader = csv.reader(
        io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True, strict=True
    )
    try:
        rows = [(reader.line_num, [cell.strip() for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: {error}. Check its quotes.") from None
    while rows and (not any(rows[0][1]) or rows[0][1][0].startswith(("#", "sep="))):
        del rows[0]
    return [row for row in rows if any(row[1])], separator


def is_pid_table(path: PathLike) -> bool:
    """Tell it from a matrix K by its header."""
    try:
        rows = _rows(read_bytes(path, limits.PID_TABLE_BYTES))[0]
    except InputError:
        return False
    return bool(rows) and {*NAMES} <= {*map(fold, rows[0][1])}


def load_pid_table(path: PathLike) -> list[dict[str, Any]]:
    """Read a CSV file with the columns input, output, kp, ki, kd and perhaps tf. A blank is zero."""
    with located(str(path)):
        rows, separator = _rows(read_bytes(path, limits.PID_TABLE_BYTES))
        header = [fold(title) for title in rows[0][1]] if rows else []
        if len(rows) < 2 or any(header.count(title) != 1 for title in (*NAMES, *GAINS)):
            raise InputError(
                f"a table of PID gains needs the header {HEADER}, and a row for each loop. From integral and "
                "derivative times, ki = kp / Ti and kd = kp Td."
            )
        table, numbers = [], (*GAINS, *["tf"] * ("tf" in header))
        if header.count("tf") > 1:
            raise InputError("the column tf, the time constant of the derivative's filter, stands twice.")
        for line, cells in rows[1:]:
            if len(cells) != len(header) and (len(cells) < len(header) or any(cells[len(header) :])):
                raise InputError(f"line {line} has {len(cells)} cells, and the header {len(header)}.")
            row: dict[str, Any] = {title: cells[header.index(title)] for title in (*NAMES, *numbers)}
            table.append(
                row | {title: _gain(row[title], separator, f"line {line}, {title}") for title in numbers}
            )
        return table


def _gain(cell: str, separator: str, place: str) -> float:
    if separator == "," and "," in cell:
        raise InputError(f"{place}: the comma in {cell[:30]!r} may mark decimals or thousands. Use a point.")
    value = number(cell or "0", "," if "," in cell else ".")
    if value is None or value != value or is_switch(cell):
        raise InputError(f"{place}: a gain must be a number, or blank for 0; not {cell[:30]!r}.")
    return value
