"""One signal's cells as numbers: plain, with a unit, or as the two words of a switch."""

import itertools
import re
from collections.abc import Iterable, Sequence

import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.errors import InputError
from h2synth.core.text import fold
from h2synth.data.files.dates import is_moment
from h2synth.data.files.numbers import (
    PLAIN_NUMBER,
    QUANTITY,
    is_lost,
    is_number,
    is_switch,
    is_value,
    numbers,
)
from h2synth.data.files.table import warn

Cells = Sequence[str] | Array
# Dashboards change a unit's prefix with the size of the value.
PREFIXES = {
    "": 1.0,
    "k": 1e3,
    "M": 1e6,
    "G": 1e9,
    "m": 1e-3,
    "h": 1e2,
    "u": 1e-6,
    "\u00b5": 1e-6,
    "\u03bc": 1e-6,
}
SI_UNITS = ("W", "Wh", "V", "A", "VA", "var", "Pa", "bar", "Hz", "J", "N", "g", "m", "s", "l", "L")
ON = re.compile(r"on|true|yes|open(ed)?|high|run(ning)?|active|enabled?|start(ed)?|heat(ing)?|ein|an|auf|ja")
OFF = re.compile(r"off|false|no|closed?|shut|low|stop(ped)?|inactive|disabled?|idle|standby|aus|zu|nein")
# A column with this share of unreadable values is no signal. With fewer, it is a signal with some faults.
JUNK = 0.1


def kind_of(cells: Iterable[str]) -> str:
    """Tell a column's kind from its first cells that are not lost: number, moment, text or blank."""
    some = list(itertools.islice((cell for cell in cells if cell and not is_lost(cell)), 20))
    if not some:
        return "blank"
    if all(map(PLAIN_NUMBER["."].fullmatch, some)):
        return "number"
    moments = [is_moment(cell) for cell in some]
    if 2 * sum(is_number(c) or is_switch(c) or (is_value(c) and not m) for c, m in zip(some, moments)) >= len(
        some
    ):
        return "number"
    return "moment" if 2 * sum(moments) >= len(some) else "text"


class Column:
    """Gathers a signal chunk by chunk. A bad cell is an error only once the values are asked for."""

    def __init__(self, name: str, room: Array | None = None) -> None:
        self.name, self.kind = name, "blank"
        self.refusal: InputError | None = None
        self.is_junk = False
        self._values, self._count = np.empty(0) if room is None else room, 0
        self._unit: str | None = None
        # For text: the words met so far, each with its first line.
        self._words: dict[str, int] = {}

    def add(self, cells: Cells, mark: str, lines: Array) -> None:
        if self.kind == "blank" and isinstance(cells, np.ndarray):
            self.kind = "blank" if np.isnan(cells).all() else "number"
        elif self.kind == "blank":
            self.kind = kind_of(cells)
        if self.refusal is not None:
            return
        try:
            if self.kind not in ("number", "blank"):
                values = self._codes(list(map(str, cells)), lines)
            else:
                values = cells if isinstance(cells, np.ndarray) else self._numbers(cells, mark, lines)
        except InputError as error:
            readable = [is_value(cell) or is_switch(cell) for cell in map(str, cells) if not is_lost(cell)]
            self.refusal, self.is_junk = error, readable.count(False) >= max(JUNK * len(readable), 2)
            return
        start, self._count = self._count, self._count + len(values)
        if self._count > len(self._values):
            self._values = np.append(self._values[:start], np.empty(self._count + len(values)))
        self._values[start : self._count] = values

    @property
    def is_switch(self) -> bool:
        known = any(ON.fullmatch(word) or OFF.fullmatch(word) for word in self._words)
        return self.kind == "text" and self.refusal is None and (known or len(self._words) == 2)

    def values(self) -> Array:
        if self.refusal is not None:
            raise self.refusal
        values = self._values[: self._count]
        if not self._words:
            return values
        if not self.is_switch:
            raise self._not_a_number()
        words = list(self._words)
        order = sorted(words, key=lambda word: (bool(ON.fullmatch(word)) - bool(OFF.fullmatch(word)), word))
        levels = (
            dict(zip(order, (0.0, 1.0)))
            if len(words) == 2
            else {words[0]: float(bool(ON.fullmatch(words[0])))}
        )
        warn(
            f"In {self.name!r}, "
            + " and ".join(f"{word!r} is read as {level:g}" for word, level in levels.items())
            + "."
        )
        return np.select(
            [values == code for code in range(len(words))], [levels[word] for word in words], np.nan
        )

    def _codes(self, cells: Sequence[str], lines: Array) -> Array:
        codes = {}
        for cell in dict.fromkeys(cells):
            if not is_lost(cell):
                self._words.setdefault(fold(cell), int(lines[cells.index(cell)]))
                codes[cell] = list(self._words).index(fold(cell))
            if len(self._words) > 2:
                raise self._not_a_number()
        return np.array([codes.get(cell, np.nan) for cell in cells], float)

    def _not_a_number(self) -> InputError:
        word, line = next(iter(self._words.items()))
        return InputError(
            f"line {line}, column {self.name!r}: {word[:40]!r} is not a finite number, nor one of the two "
            "states of a switch. Correct it, or leave it blank."
        )

    def _numbers(self, cells: Sequence[str], mark: str, lines: Array) -> Array:
        first = next((cell for cell in cells if cell and not is_lost(cell)), "")
        if self._unit is None and not is_number(first) and (found := QUANTITY.fullmatch(first)):
            self._unit = found[2]
        if self._unit is None:
            return numbers(cells, mark, lines, self.name)
        split = [
            found.groups() if (found := QUANTITY.fullmatch(cell)) else (cell, self._unit) for cell in cells
        ]
        plain, units = zip(*split)
        factors = {unit: self._factor(unit, lines[units.index(unit)]) for unit in dict.fromkeys(units)}
        return numbers(plain, mark, lines, self.name) * [factors[unit] for unit in units]

    def _factor(self, unit: str, line: int) -> float:
        for base in SI_UNITS:
            sizes = {prefix + base: size for prefix, size in PREFIXES.items()}
            if unit in sizes and self._unit in sizes:
                return sizes[unit] / sizes[self._unit]
        if unit != self._unit:
            raise InputError(
                f"line {line}, column {self.name!r}: the unit changes from {self._unit} to {unit}. Convert "
                "the values to one."
            )
        return 1.0
