"""Delimited text.

pyarrow reads the plain stretches of a long file. The first and last lines, and any stretch that is not plain,
are read row by row: in silence, a library takes a footer for a sample and lets a stray quote swallow rows.
"""

import csv
import itertools
import re
from collections.abc import Iterator, Mapping
from typing import Any

import attrs
import numpy as np

from h2synth.core.arrays import LARGEST, Array
from h2synth.core.errors import InputError
from h2synth.data.files.channels import Channels
from h2synth.data.files.dates import is_moment
from h2synth.data.files.headers import HEAD_ROWS, Row, find_header
from h2synth.data.files.numbers import is_lost, is_switch, is_value
from h2synth.data.files.rows import FOOTER_ROWS, read_rows, with_header
from h2synth.data.files.table import Request, Table, report_progress

SPACES = " "
SEPARATORS = ("\t", ";", ",", "|", SPACES)
LINE = re.compile(r"[^\r\n]*(?:\r\r\n|\r\n|\r|\n)|[^\r\n]+")
LINE_END = re.compile(rb"\r\r\n|\r\n|\r|\n")
FIRST_BYTES, BLOCK_BYTES = 2**17, 2**23


class _StrayQuoteError(InputError):
    """A quote that is never closed on its line."""


def read_delimited(raw: bytes, request: Request) -> Table | Channels:
    """Read text that is in UTF-8."""
    first, *others = itertools.pairwise(_cuts(raw))
    text = raw[slice(*first)].decode()
    separator = max(
        [one for one in SEPARATORS if one in text[:1_000_000]] or [","],
        key=lambda one: _fit(text, one, request),
    )
    if not others:
        return read_rows(_split(text, separator), request, separator != SPACES)
    lines = np.cumsum([_line_count(raw, *span) for span in (first, *others)]).tolist()
    *blocks, last = (_Block(raw, *span, before, separator) for span, before in zip(others, lines))
    return read_rows(
        _split(text, separator), request, separator != SPACES, blocks, last.rows(), lines[-1] + 1
    )


def _fit(text: str, separator: str, request: Request) -> float:
    """Tell how well a separator splits the first lines: above 0 if that finds a header."""
    try:
        head = list(itertools.islice(_split(text, separator), HEAD_ROWS))
        if request.columns:
            return len(with_header(head, request))
    except _StrayQuoteError:
        # It must be reported, and not be hidden by another separator.
        return 0.5
    except InputError:
        return -2.0
    cells = [cell for _, own in head[-10:] for cell in own if not is_lost(cell)]
    # With no header, a separator is right if it leaves values; of several, the earlier one in the list.
    values = sum(
        is_value(cell) or is_switch(cell) or (is_moment(cell) and not re.search("[;|\t]|,.*[,.]", cell))
        for cell in cells
    )
    return find_header(head, request)[0] or values / (len(cells) or 1) - 1


def _cuts(raw: bytes) -> list[int]:
    """Cut a long file between rows: a first part with the header, blocks, and a last with any footer."""
    end, first = len(raw), 0
    for _ in range(2 * FOOTER_ROWS):
        end = raw.rfind(b"\n", 0, max(end, 0))
    for _ in range(2 * HEAD_ROWS):
        first = raw.find(b"\n", first) + 1 or len(raw)
    cuts, place = [0], max(first, FIRST_BYTES)
    while place < end:
        cut = raw.find(b"\n", place) + 1
        # A quoted cell may have several lines.
        while raw.find(b'"', cuts[-1], cut) >= 0 and raw.count(b'"', cuts[-1], cut) % 2 and cut < end:
            cut = raw.find(b"\n", raw.find(b'"', cut) % len(raw)) + 1 or len(raw)
        if cut > end or cut <= cuts[-1]:
            break
        cuts.append(cut)
        place = min(cut + BLOCK_BYTES, max(cut, raw.rfind(b"\n", 0, end)))
    return [*cuts, len(raw)]


def _line_count(raw: bytes, start: int, end: int) -> int:
    codes = np.frombuffer(raw, np.uint8, end - start, start)
    if raw.find(b"\r", start, end) < 0 or raw.count(b"\r", start, end) == raw.count(b"\r\n", start, end):
        return int(np.count_nonzero(codes == ord("\n")))
    return len(LINE_END.findall(raw, start, end))


@attrs.frozen
class _Block:
    raw: bytes
    start: int
    end: int
    lines_before: int
    separator: str

    def rows(self) -> Iterator[Row]:
        yield from _split(self.raw[self.start : self.end].decode(), self.separator, self.lines_before)

    def columns(
        self, wanted: Mapping[int, bool], width: int, mark: str
    ) -> tuple[dict[int, Any], Array] | None:
        import pyarrow
        import pyarrow.csv

        report_progress(self.start / len(self.raw))
        types = {str(k): pyarrow.float64() if numeric else pyarrow.string() for k, numeric in wanted.items()}
        try:
            table = pyarrow.csv.read_csv(
                pyarrow.py_buffer(memoryview(self.raw)[self.start : self.end]),
                pyarrow.csv.ReadOptions(
                    column_names=list(map(str, range(width))), block_size=BLOCK_BYTES // 8
                ),
                pyarrow.csv.ParseOptions(delimiter=self.separator),
                pyarrow.csv.ConvertOptions(
                    column_types=types, include_columns=list(types), null_values=[""], decimal_point=mark
                ),
            )
        except pyarrow.ArrowInvalid:
            return None
        cells = {
            k: table[str(k)].to_numpy() if numeric else table[str(k)].to_numpy().tolist()
            for k, numeric in wanted.items()
        }
        values = [cells[k] for k, numeric in wanted.items() if numeric]
        is_plain = (
            len(table) == _line_count(self.raw, self.start, self.end)
            and not any((np.abs(column) > LARGEST).any() for column in values)
            and not (values and np.isnan(values[0]).any() and np.isnan(values).all(axis=0).any())
        )
        return (cells, self.lines_before + 1 + np.arange(len(table))) if is_plain else None


def _split(text: str, separator: str, lines_before: int = 0) -> Iterator[Row]:
    lines = (match[0].rstrip("\r\n\x1a") + "\n" for match in LINE.finditer(text))
    if separator == SPACES:
        lines = (re.sub(r"^[#%] ", "", line.replace("\t", " ").strip()) for line in lines)
    reader, last = csv.reader(lines, delimiter=separator, skipinitialspace=True), 0
    try:
        for cells in reader:
            if reader.line_num > last + 1 and any(
                _swallows_rows(cell, separator, len(cells)) for cell in cells
            ):
                raise _StrayQuoteError(
                    f"line {lines_before + last + 1} opens a quote that takes in the rows below it. Check "
                    "its quotes."
                )
            last = reader.line_num
            if len(cells) > 1 or (cells and cells[0].strip()):
                yield lines_before + reader.line_num, cells
    except csv.Error as error:
        raise InputError(
            f"line {lines_before + reader.line_num} cannot be split ({error}). Check its quotes."
        ) from None


def _swallows_rows(cell: str, separator: str, width: int) -> bool:
    """A quoted note may have several lines, but they do not look like samples."""
    return any(
        re.match(r"[-+.\d]", line) and line.count(separator) >= max((width - 1) // 2, 1)
        for line in cell.split("\n")[1:]
    )
