"""From chunks of a table's columns to its signals."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.errors import InputError
from h2synth.core.text import fold
from h2synth.data.files.cells import Column, kind_of
from h2synth.data.files.channels import Channels, channels_of
from h2synth.data.files.dates import Moments
from h2synth.data.files.headers import locate
from h2synth.data.files.layout import Layout
from h2synth.data.files.numbers import decimal_mark, number
from h2synth.data.files.table import Request, Table, warn

EMPTY = "it is empty, or holds formulas with no saved value"
MIXED = "many of its cells are no finite numbers"


class Gathering:
    """Takes the columns that a layout names, by their place in a row, for about ``expected`` rows."""

    def __init__(self, layout: Layout, request: Request, expected: int = 0) -> None:
        self.layout, self.request, self.mark = layout, request, request.decimal
        self.moments = (
            Moments(layout.time, request.date_order, layout.minutes_first)
            if layout.time and layout.moment
            else None
        )
        self.is_long = layout.tag is not None and not request.matrix
        self.places = {
            name: k for name, k in layout.places.items() if not (self.moments and name == layout.time)
        }
        names = [name for name in self.places if not self.is_long or name == layout.time]
        self.columns = {
            name: Column(name, room) for name, room in zip(names, np.empty((len(names), expected)))
        }
        # In a long table, by the number of their tag.
        self.tagged: dict[int, Column] = {}
        self.lines, self.episodes, self.tags = list[Array](), _Labels(), _Labels()

    @property
    def wanted(self) -> dict[int, bool]:
        """The places to be read, and whether each holds numbers."""
        layout = self.layout
        numeric = {
            k: name not in self.columns or self.columns[name].kind in ("number", "blank")
            for name, k in self.places.items()
        }
        return numeric | {k: False for k in (*layout.moment, layout.episode, layout.tag) if k is not None}

    def add(self, cells: Mapping[int, Any], lines: Array) -> None:
        layout = self.layout
        written = (cells[k] for k in self.places.values() if not isinstance(cells[k], np.ndarray))
        mark = self.mark = self.mark or decimal_mark(
            own for own in written if kind_of(own) == "number" or self.is_long
        )
        self.lines.append(lines)
        for name, column in self.columns.items():
            own = cells[self.places[name]]
            column.add([cell.strip() or "0" for cell in own] if self.request.matrix else own, mark, lines)
        if self.moments:
            date, *clock = (cells[k] for k in layout.moment)
            self.moments.add(list(map(" ".join, zip(date, *clock))) if clock else list(date), lines)
        if layout.episode is not None:
            self.episodes.add(cells[layout.episode], lambda cell: _label(cell, mark))
        if layout.tag is not None:
            self.tags.add(cells[layout.tag], str.strip)
        if self.is_long:
            own, tags = cells[self.places["value"]], list(self.tags.known)
            for code, rows in _grouped(self.tags.pieces[-1]):
                column = self.tagged.setdefault(code, Column(str(tags[code])))
                column.add(
                    own[rows] if isinstance(own, np.ndarray) else [own[k] for k in rows], mark, lines[rows]
                )

    def source(self) -> Table | Channels:
        layout, request = self.layout, self.request
        if not self.lines or not layout.places:
            raise InputError("there are no samples below the header. Add some.")
        lines, left_out = np.concatenate(self.lines), dict(layout.left_out)
        columns = self._values(
            self.columns, left_out, required=request.wanted if request.names else [layout.time]
        )
        if self.moments:
            columns[self.moments.name] = self.moments.seconds()
        tags = list(map(str, self.tags.known))
        table = Table(
            {name: columns[name] for name in layout.places if name in columns},
            np.diff(self.episodes.codes) == 0
            if layout.episode is not None
            else np.ones(len(lines) - 1, bool),
            lines,
            layout.time,
            "min" if layout.minutes_first else layout.time_unit,
            left_out,
            tuple(tags[code] for code in self.tags.codes) if tags and request.matrix else (),
            bool(self.moments),
            frozenset({name for name, why in left_out.items() if why in (EMPTY, MIXED)} | layout.repeated),
        )
        if not self.is_long:
            return table
        named = locate(tags, [name for name in request.names if name != layout.time])
        codes = named or {tag: code for code, tag in enumerate(tags) if tag}
        values = self._values(
            {name: self.tagged[code] for name, code in codes.items()}, left_out, required=named
        )
        rows = dict(_grouped(self.tags.codes))
        return channels_of(table, {name: (rows[codes[name]], own) for name, own in values.items()})

    def _values(
        self, columns: Mapping[str, Column], left_out: dict[str, str], required: Collection[Any]
    ) -> dict[str, Array]:
        values, required = {}, set(required)
        for name, column in columns.items():
            if name not in required and column.kind == "number" and column.is_junk:
                left_out[name] = MIXED
            elif name in required or column.kind == "number" or (column.is_switch and self.request.find_time):
                values[name] = column.values()
                if column.kind == "blank" and not self.request.matrix:
                    warn(
                        f"The column {name!r} has no values. If it holds formulas, save the workbook with "
                        "their values."
                    )
            else:
                left_out[name] = EMPTY if column.kind == "blank" else "it holds text, and not just two words"
        return values


def _grouped(codes: Array) -> Iterator[tuple[int, Array]]:
    order = np.argsort(codes, kind="stable")
    distinct, starts = np.unique(codes[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts[1:]))


class _Labels:
    """Numbers the distinct cells of a column in the order of their first appearance."""

    def __init__(self) -> None:
        self.known: dict[object, int] = {}
        self.pieces: list[Array] = []

    def add(self, cells: Sequence[str], meaning: Callable[[str], object]) -> None:
        codes = {cell: self.known.setdefault(meaning(cell), len(self.known)) for cell in dict.fromkeys(cells)}
        self.pieces.append(np.array([codes[cell] for cell in cells]))

    @property
    def codes(self) -> Array:
        return np.concatenate(self.pieces)


def _label(cell: str, mark: str) -> object:
    value = number(cell, mark)
    return fold(cell) if value is None or value != value else value
