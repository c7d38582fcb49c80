"""The formats of recordings: delimited text, Excel, NumPy and MATLAB."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path

import attrs
import numpy as np

from h2synth.core import limits
from h2synth.core.errors import DataWarning, InputError, located
from h2synth.core.storage import PathLike, read_bytes
from h2synth.data.files.arrays import HDF5, read_mat, read_npz
from h2synth.data.files.headers import HEAD_ROWS, Row, find_header
from h2synth.data.files.packing import ZIP, foreign, is_arrays, unpacked
from h2synth.data.files.rows import read_rows, with_header
from h2synth.data.files.table import Request, Table
from h2synth.data.files.text import decode_table
from h2synth.data.files.times import unit_in, unit_of_epoch
from h2synth.data.files.workbooks import read_workbook

SPACES = " "
SEPARATORS = ("\t", ";", ",", "|", SPACES)
LINE = re.compile(r"[^\r\n]*(?:\r\r\n|\r\n|\r|\n)|[^\r\n]+")


def read_table(path: PathLike, request: Request) -> Table:
    """Read a recording, oldest sample first. Its content decides the format, not its name."""
    raw = read_bytes(path, limits.DATA_FILE_BYTES)
    with located(str(path)):
        raw = unpacked(raw)
        if raw.startswith(ZIP):
            with foreign("xlsx or npz"), zipfile.ZipFile(io.BytesIO(raw)) as archive:
                table = (read_npz if is_arrays(archive) else read_workbook)(archive, raw, request)
        elif re.match(rb"MATLAB \d\.\d ", raw) or raw.startswith(HDF5) or Path(path).suffix.lower() == ".mat":
            table = read_mat(raw, request)
        elif raw.startswith((b"\xd0\xcf\x11\xe0", b"\x93NUMPY")):
            raise InputError("xls and npy files cannot be read. Save it as xlsx, npz or plain CSV.")
        else:
            text = decode_table(raw, request.wanted, request.encoding)
            del raw
            table = _read_text(text, request)
    for name, column in table.columns.items() if request.missing else ():
        column[np.isin(column, request.missing) & (name != table.time)] = np.nan
    return table if table.time is None else _in_order(table, table.time, request)


def _in_order(table: Table, time: str, request: Request) -> Table:
    clock = table.columns[time]
    steps = np.diff(clock)[table.continues]
    if (steps < 0).sum() > (steps >= 0).sum():
        warnings.warn(
            f"{time!r} runs backwards, so the rows are read from the last to the first.",
            DataWarning,
            stacklevel=2,
        )
        columns = {name: column[::-1] for name, column in table.columns.items()}
        table = attrs.evolve(table, columns=columns, continues=table.continues[::-1], lines=table.lines[::-1])
    if not request.find_time or np.isnan(clock).all():
        return table
    return attrs.evolve(
        table, time_unit=request.time_unit or table.time_unit or unit_in(time) or unit_of_epoch(clock, time)
    )


class _StrayQuoteError(InputError):
    """A quote that is never closed on its line."""


def _read_text(text: str, request: Request) -> Table:
    def fit(separator: str) -> float:
        try:
            head = list(itertools.islice(_split(text, separator), HEAD_ROWS))
            return (
                len(with_header(head, request.columns)) if request.columns else find_header(head, request)[0]
            )
        except _StrayQuoteError:
            # It must be reported, and not be hidden by another separator.
            return 0.5
        except InputError:
            return -1.0

    separator = max([one for one in SEPARATORS if one in text[:1_000_000]] or [","], key=fit)
    return read_rows(_split(text, separator), request, aligned=separator != SPACES)


def _split(text: str, separator: str) -> Iterator[Row]:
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
                    f"line {last + 1} opens a quote that takes in the rows below it. Check its quotes."
                )
            last = reader.line_num
            if len(cells) > 1 or (cells and cells[0].strip()):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} cannot be split ({error}). Check its quotes.") from None


def _swallows_rows(cell: str, separator: str, width: int) -> bool:
    """A quoted note may have several lines, but they do not look like samples."""
    return any(
        re.match(r"[-+.\d]", line) and line.count(separator) >= max((width - 1) // 2, 1)
        for line in cell.split("\n")[1:]
    )
