"""From rows of cells to named columns: units, empty rows, footers and episodes."""

import itertools
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.errors import DataWarning, InputError
from h2synth.data.files.headers import HEAD_ROWS, Row, find_header, titles
from h2synth.data.files.layout import Layout, find_layout
from h2synth.data.files.long import widened
from h2synth.data.files.numbers import decimal_mark, is_lost, is_number, is_switch, number, numbers
from h2synth.data.files.table import Request, Table, report_progress
from h2synth.data.files.text import fold
from h2synth.data.files.times import Moments, is_moment

CHUNK_CELLS = 500_000
FOOTER_ROWS = 50
# A spreadsheet's errors, such as #N/A and #REF!, are cells and no comments.
COMMENT = re.compile(r"\s*(```|#(?!N/A|[A-Z/0]+[!?]))")


def read_rows(rows: Iterator[Row], request: Request, aligned: bool = True) -> Table:
    """Read a table. Unless ``aligned``, a blank cell leaves no trace, so short rows are ambiguous."""
    head = list(itertools.islice(rows, HEAD_ROWS))
    if request.columns:
        head = with_header(head, request.columns)
    score, index = (1.0, 0) if request.columns else find_header(head, request)
    if not score:
        raise InputError(
            "no row of column names with numbers below it was found. Add one, "
            "or name the columns (--columns)."
        )
    header = titles(head[index][1])
    layout = find_layout(header, head[index + 1 :], request)
    samples = _without_footer(itertools.chain(head[index + 1 :], rows), head[index][1])
    body = _body(samples, head[index][1], list(layout.places.values()), aligned)
    columns = _Columns(layout, request)
    while chunk := list(itertools.islice(body, max(CHUNK_CELLS // len(header), 50))):
        lines, cells = zip(*chunk)
        columns.add(list(zip(*cells)), lines)
        report_progress(lines[-1])
    return columns.table()


def with_header(head: list[Row], names: Sequence[str]) -> list[Row]:
    """Put names in place of all that stands above the first row of numbers."""
    first = next(
        (k for k, (_, cells) in enumerate(head) if 2 * sum(map(is_number, cells)) >= len(cells)), None
    )
    if (
        first is None
        or not len(names) <= len(head[first][1])
        or "".join(head[first][1][len(names) :]).strip()
    ):
        raise InputError(
            f"columns has {len(names)} names, but the rows of numbers do not have as many fields."
        )
    return [(0, list(names)), *head[first:]]


class _Columns:
    """Gathers the chunks of a table."""

    def __init__(self, layout: Layout, request: Request) -> None:
        self.layout, self.request, self.mark = layout, request, request.decimal
        self.moments = Moments(layout.time, request.date_order) if layout.time and layout.moment else None
        self.places = {
            name: k for name, k in layout.places.items() if not (self.moments and name == layout.time)
        }
        self.pieces: dict[str, list[Array]] = {name: [] for name in self.places}
        self.left_out, self.lines = dict(layout.left_out), list[Array]()
        self.episodes, self.tags = _Labels(), _Labels()

    def add(self, columns: Sequence[Sequence[str]], lines: Sequence[int]) -> None:
        layout = self.layout
        mark = self.mark = self.mark or decimal_mark(columns[place] for place in self.places.values())
        self.lines.append(np.array(lines))
        for name, place in list(self.places.items()):
            cells = (
                [cell.strip() or "0" for cell in columns[place]] if self.request.matrix else columns[place]
            )
            try:
                self.pieces[name].append(numbers(cells, mark, lines, name))
            except InputError:
                if name not in layout.tentative or not all(
                    np.isnan(piece).all() for piece in self.pieces[name]
                ):
                    raise
                self.left_out[name] = "it holds text"
                del self.places[name], self.pieces[name]
        if self.moments:
            self.moments.add(list(map(" ".join, zip(*(columns[k] for k in layout.moment)))), lines)
        if layout.episode is not None:
            self.episodes.add(columns[layout.episode], lambda cell: _label(cell, mark))
        if layout.tag is not None:
            self.tags.add(columns[layout.tag], str.strip)

    def table(self) -> Table:
        layout = self.layout
        if not self.lines or not layout.places:
            raise InputError("there are no samples below the header. Add some.")
        lines = np.concatenate(self.lines)
        columns = {name: np.concatenate(own) for name, own in self.pieces.items()}
        empty = {name for name, column in columns.items() if np.isnan(column).all()}
        for name in [name for name in columns if name in empty]:
            if not self.request.matrix and name not in layout.tentative:
                _warn(
                    f"The column {name!r} has no values. If it holds formulas, "
                    "save the workbook with their values."
                )
            if name in layout.tentative:
                self.left_out[name] = "it is empty, or holds formulas with no saved value"
                del columns[name]
        if self.moments:
            columns[self.moments.name] = self.moments.seconds()
        columns = {name: columns[name] for name in layout.places if name in columns}
        continues = (
            np.diff(self.episodes.codes) == 0 if layout.episode is not None else np.ones(len(lines) - 1, bool)
        )
        tags = list(map(str, self.tags.known))
        labels = tuple(tags[code] for code in self.tags.codes) if tags and self.request.matrix else ()
        table = Table(
            columns,
            continues,
            lines,
            layout.time,
            layout.time_unit,
            self.left_out,
            labels,
            bool(self.moments),
            frozenset((layout.tentative & empty) | layout.repeated),
        )
        return widened(table, tags, self.tags.codes, self.request) if tags and not labels else table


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


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=3)


def _without_footer(rows: Iterable[Row], header: Sequence[str]) -> Iterator[Row]:
    """Leave out the last rows if they begin with a word, where the samples begin with a number or a time."""
    held, numeric = list[Row](), False
    for row in rows:
        first = row[1][0]
        if not first[:1].isdigit():
            text = first.strip()
            word = (
                not (is_number(text) or is_switch(text) or is_moment(text) or is_lost(text))
                and row[1] != header
            )
            # A rule, or an empty row, may stand within a footer.
            if numeric and len(held) < FOOTER_ROWS and (word or (held and is_lost(text))):
                held.append(row)
                continue
            numeric = numeric or is_number(text) or is_moment(text)
        elif not numeric:
            numeric = is_number(first) or is_moment(first)
        if held:
            yield from held
            held = []
        yield row
    if held and not all(cells[0].lstrip().startswith("```") for _, cells in held):
        _warn(
            f"Line {held[0][0]} begins with {held[0][1][0].strip()[:30]!r}. "
            "It and any below are left out as a footer."
        )


def _body(rows: Iterable[Row], header: Sequence[str], places: list[int], aligned: bool) -> Iterator[Row]:
    """Yield the rows of samples, each as wide as the header."""
    width, started, empty, short, comments = len(header), False, 0, 0, False
    for line, cells in rows:
        if not (cells[0].strip() or "".join(cells).strip()):
            empty = empty or (line if started else 0)
            continue
        if len(cells) < width and COMMENT.match(cells[0]):
            if started and not comments:
                _warn(f"Comments among the samples, the first at line {line}, are skipped.")
            comments = comments or started
            continue
        if short or (len(cells) > width and "".join(cells[width:]).strip()):
            raise InputError(
                f"line {short or line} does not have the header's {width} fields. Write nan for a missing "
                "value, and use another separator if the numbers have decimal commas."
            )
        if len(cells) != width:
            short = line if not aligned else 0
            cells = [*cells[:width], *[""] * (width - len(cells))]
        if empty > 0:
            _warn(
                f"Rows with no values, the first at line {empty}, are skipped. For a lost sample, write nan."
            )
            empty = -1
        if not started:
            filled = [cells[place] for place in places if not is_lost(cells[place])]
            if len(filled) != 1 and not any(is_number(cell) or is_moment(cell) for cell in filled):
                _warn(f"Line {line} holds no numbers, and is taken for units.")
                continue
        elif cells == header:
            _warn(f"The header is repeated at line {line}; a new episode starts.")
            cells = [""] * width
        started = True
        yield line, cells
