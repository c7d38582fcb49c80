"""Excel workbooks as rows of text."""

import datetime
import io
import itertools
import zipfile
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from h2synth.core import limits
from h2synth.core.errors import InputError, did_you_mean, listing, located
from h2synth.data.files.channels import Channels
from h2synth.data.files.headers import HEAD_ROWS, Row, find_header
from h2synth.data.files.packing import require_small
from h2synth.data.files.rows import read_rows
from h2synth.data.files.table import Request, Table

MOMENTS = datetime.date | datetime.time | datetime.timedelta
LAST_ROW = 2**20


def read_workbook(archive: zipfile.ZipFile, raw: bytes, request: Request) -> Table | Channels:
    import openpyxl

    require_small(sum(member.file_size for member in archive.infolist()), limits.WORKBOOK_BYTES)
    with closing(openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)) as book:
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if request.sheet is not None and request.sheet not in sheets:
            raise InputError(f"there is no sheet {request.sheet!r}. {did_you_mean(request.sheet, sheets)}")
        heads = {
            title: list(itertools.islice(_values(sheets[title]), HEAD_ROWS))
            for title in sheets
            if request.sheet in (None, title)
        }
        fits = {
            title: find_header([_row(*row, set(), ".") for row in head], request)[0]
            for title, head in heads.items()
        }
        best = [title for title, fit in fits.items() if fit == max(fits.values())]
        if len(best) > 1 and fits[best[0]]:
            raise InputError(
                f'the sheets {listing(best)} all hold these columns. Choose one with sheet = "..." (--sheet).'
            )
        # openpyxl rounds times to the millisecond, unless it is kept from knowing which cells hold them.
        timed = {
            k
            for _, values in heads[best[0]][-20:]
            for k, value in enumerate(values)
            if isinstance(value, MOMENTS)
        }
        book._date_formats = book._timedelta_formats = set()  # noqa: SLF001
        with located(f"sheet {best[0]!r}"):
            return read_rows(
                (_row(*row, timed, request.decimal or ".") for row in _values(sheets[best[0]])), request
            )


def _values(sheet: Any) -> Iterator[tuple[int, Any]]:
    sheet.reset_dimensions()
    for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
        limits.require_at_most("The number of rows", line, LAST_ROW, "Save it again, or as CSV.")
        yield line, values


def _row(line: int, values: Any, timed: set[int], mark: str) -> Row:
    def text(column: int, value: Any) -> str:
        if isinstance(value, bool) or not isinstance(value, int | float):
            return "" if value is None else str(int(value) if isinstance(value, bool) else value)
        if column not in timed or value < 0:
            return str(value).replace(".", mark)
        days, micros = divmod(round(value * 86400e6), 86400 * 10**6)
        clock = (datetime.datetime.min + datetime.timedelta(microseconds=micros)).time()
        # With a whole number of days it is a date, and with none a clock, which may be joined to a date.
        return f"{days} days" if days and not micros else f"{days} days {clock}" if days else str(clock)

    return line, list(itertools.starmap(text, enumerate(values))) or [""]
