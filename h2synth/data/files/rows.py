"""From rows of cells to samples: the header, units, empty rows and footers."""

import itertools
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.errors import InputError
from h2synth.core.text import fold
from h2synth.data.files.channels import Channels
from h2synth.data.files.dates import is_moment
from h2synth.data.files.gathering import Gathering
from h2synth.data.files.headers import HEAD_ROWS, Row, by_position, find_header, first_sample, titles
from h2synth.data.files.layout import find_layout
from h2synth.data.files.numbers import is_lost, is_number, is_switch, is_value
from h2synth.data.files.table import Request, Table, warn

CHUNK_CELLS = 500_000
FOOTER_ROWS = 50
# A spreadsheet's errors, such as #N/A and #REF!, are cells and no comments.
COMMENT = re.compile(r"\s*(```|#(?!N/A|[A-Z/0]+[!?]))")


class Block(Protocol):
    """Many lines of a long file."""

    def rows(self) -> Iterator[Row]: ...

    def columns(
        self, wanted: Mapping[int, bool], width: int, mark: str
    ) -> tuple[dict[int, Any], Array] | None:
        """Return the cells and the line numbers all at once, or None if a line needs a closer look."""


def read_rows(
    rows: Iterator[Row],
    request: Request,
    aligned: bool = True,
    blocks: Iterable[Block] = (),
    last: Iterable[Row] | None = None,
    expected: int = 0,
) -> Table | Channels:
    """Read a table from its first rows, and if it is long, from further blocks and its last rows.

    Unless ``aligned``, a blank cell leaves no trace, so short rows are ambiguous.
    """
    head = list(itertools.islice(rows, HEAD_ROWS))
    score, index = (0.0, 0) if request.columns else find_header(head, request)
    if not score:
        head = with_header(head, request)
    header = head[index][1]
    layout = find_layout(titles(header), head[index + 1 :], request)
    gathering, body = (
        Gathering(layout, request, expected),
        _Body(header, list(layout.places.values()), aligned),
    )

    def gather(rows: Iterable[Row]) -> None:
        samples = body.samples(rows)
        while chunk := list(itertools.islice(samples, max(CHUNK_CELLS // len(header), 50))):
            lines, cells = zip(*chunk)
            gathering.add(dict(enumerate(zip(*cells))), np.array(lines))

    rows = itertools.chain(head[index + 1 :], rows)
    if last is not None:
        gather(rows)
    for block in blocks:
        if (
            gathering.mark
            and not body.short
            and (plain := block.columns(gathering.wanted, len(header), gathering.mark))
        ):
            gathering.add(*plain)
        else:
            gather(block.rows())
    gather(_without_footer(rows if last is None else last, header))
    return gathering.source()


def with_header(head: list[Row], request: Request) -> list[Row]:
    """Put the stated names, or else names by position, in place of all above the first row of numbers."""
    first = first_sample(head)
    cells = [] if first is None else head[first][1]
    names = request.columns or list(map(by_position, range(len(cells))))
    if request.columns and (len(names) > len(cells) or "".join(cells[len(names) :]).strip()):
        raise InputError(
            f"columns has {len(names)} names, but the rows of numbers do not have as many fields."
        )
    if first is None or not (request.columns or {*map(fold, request.wanted)} <= {*names}):
        raise InputError(
            "no row of column names with numbers below it was found. Add one, or name the columns "
            "(--columns)."
        )
    return [(0, list(names)), *head[first:]]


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
        warn(
            f"Line {held[0][0]} begins with {held[0][1][0].strip()[:30]!r}. "
            "It and any below are left out as a footer."
        )


class _Body:
    """Picks the samples from the rows below a header, and remembers what it has warned of."""

    def __init__(self, header: Sequence[str], places: list[int], aligned: bool) -> None:
        self.header, self.places, self.aligned = header, places, aligned
        self.started, self.comments = False, False
        # The first line with no values, and a line with too few.
        self.empty, self.short = 0, 0

    def samples(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Yield the rows of samples, each as wide as the header."""
        width = len(self.header)
        for line, cells in rows:
            if not (cells[0].strip() or "".join(cells).strip()):
                self.empty = self.empty or (line if self.started else 0)
                continue
            if len(cells) < width and COMMENT.match(cells[0]):
                if self.started and not self.comments:
                    warn(f"Comments among the samples, the first at line {line}, are skipped.")
                self.comments = self.comments or self.started
                continue
            if self.short or (len(cells) > width and "".join(cells[width:]).strip()):
                raise InputError(
                    f"line {self.short or line} does not have the header's {width} fields. Write nan for a "
                    "missing value, and use another separator if the numbers have decimal commas."
                )
            if len(cells) != width:
                self.short = line if not self.aligned else 0
                cells = [*cells[:width], *[""] * (width - len(cells))]
            if self.empty > 0:
                warn(
                    f"Rows with no values, the first at line {self.empty}, are skipped. For a lost sample, "
                    "write nan."
                )
                self.empty = -1
            if not self.started:
                filled = [cells[place] for place in self.places if not is_lost(cells[place])]
                if len(filled) != 1 and not any(is_value(cell) or is_moment(cell) for cell in filled):
                    warn(f"Line {line} holds no numbers, and is taken for units.")
                    continue
            elif cells == self.header:
                warn(f"The header is repeated at line {line}; a new episode starts.")
                cells = [""] * width
            self.started = True
            yield line, cells
