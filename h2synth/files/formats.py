"""The formats of recordings: delimited text, Excel, NumPy and MATLAB."""

import csv
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from h2synth import limits
from h2synth._arrays import Array, as_array
from h2synth._storage import PathLike, read_bytes
from h2synth._threads import caught_warnings
from h2synth.errors import InputError, did_you_mean, listing, located
from h2synth.files.rows import (
    EPISODE,
    HEAD_ROWS,
    Request,
    Row,
    Table,
    episode_column,
    find_header,
    locate,
    read_rows,
)
from h2synth.files.text import decode_table

SPACES = " "
SEPARATORS = ("\t", ";", ",", "|", SPACES)
LINE = re.compile(r"[^\r\n]*(?:\r\r\n|\r\n|\r|\n)|[^\r\n]+")


def read_table(path: PathLike, request: Request) -> Table:
    """Read a recording. Its content decides the format, not its name."""
    raw = read_bytes(path, limits.DATA_FILE_BYTES)
    with located(str(path)):
        if raw.startswith(b"PK\x03\x04"):
            return _read_archive(raw, request)
        if raw.startswith(b"MATLAB") or Path(path).suffix.lower() == ".mat":
            return _read_matlab(raw, request)
        if raw.startswith((b"\xd0\xcf\x11\xe0", b"\x93NUMPY", b"\x1f\x8b")):
            raise InputError("xls, npy and gzip files cannot be read. Save it as xlsx, npz or plain CSV.")
        text = decode_table(raw, request.wanted, request.encoding)
        del raw
        return _read_text(text, request)


def _read_text(text: str, request: Request) -> Table:
    def fit(separator: str) -> float:
        try:
            return find_header(list(itertools.islice(_split(text, separator), HEAD_ROWS)), request)[0]
        except InputError:
            return -1.0

    separator = max([one for one in SEPARATORS if one in text[:1_000_000]] or [","], key=fit)
    return read_rows(_split(text, separator), request, aligned=separator != SPACES)


def _split(text: str, separator: str) -> Iterator[Row]:
    lines = (match[0].rstrip("\r\n\x1a") for match in LINE.finditer(text))
    if separator == SPACES:
        lines = (re.sub(r"^[#%] ", "", line.replace("\t", " ").strip()) for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            if len(cells) > 1 or (cells and cells[0].strip()):
                yield reader.line_num, cells
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} cannot be split ({error}). Check its quotes.") from None


@contextmanager
def _foreign(kind: str) -> Iterator[None]:
    """Other libraries' readers raise all kinds of error on a damaged file."""
    try:
        with caught_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"this is no readable {kind} file ({error}). Save it again, or as CSV.") from None


def _read_archive(raw: bytes, request: Request) -> Table:
    with _foreign("xlsx or npz"), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        size = sum(member.file_size for member in archive.infolist())
        limits.require_at_most(
            "The unpacked size in bytes", size, limits.DATA_FILE_BYTES, "Use a smaller file."
        )
        if not all(name.endswith(".npy") for name in archive.namelist()):
            return _read_workbook(raw, request)
        with np.load(io.BytesIO(raw), allow_pickle=False) as arrays:
            return _from_arrays(arrays, request)


def _read_workbook(raw: bytes, request: Request) -> Table:
    import openpyxl

    def rows(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()
        for line, values in enumerate(sheet.iter_rows(values_only=True), 1):
            yield line, ["" if value is None else str(value) for value in values] or [""]

    with closing(openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)) as book:
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        if request.sheet is not None and request.sheet not in sheets:
            raise InputError(f"there is no sheet {request.sheet!r}. {did_you_mean(request.sheet, sheets)}")
        titles = [request.sheet] if request.sheet is not None else list(sheets)
        fits = [
            find_header(list(itertools.islice(rows(sheets[title]), HEAD_ROWS)), request)[0]
            for title in titles
        ]
        best = [title for title, fit in zip(titles, fits) if fit == max(fits)]
        if len(best) > 1 and max(fits):
            raise InputError(
                f'the sheets {listing(best)} all hold these columns. Choose one with sheet = "...".'
            )
        with located(f"sheet {best[0]!r}"):
            return read_rows(rows(sheets[best[0]]), request)


def _read_matlab(raw: bytes, request: Request) -> Table:
    from scipy.io import loadmat

    if raw.startswith(b"MATLAB 7.3"):
        raise InputError("MATLAB's v7.3 format cannot be read. Use save(..., '-v7').")
    with _foreign("mat"):
        content = loadmat(io.BytesIO(raw), simplify_cells=True)
    arrays = {name: value for name, value in content.items() if not name.startswith("__")}
    structs = [value for value in arrays.values() if isinstance(value, dict)]
    return _from_arrays({**structs[0], **arrays} if len(structs) == 1 else arrays, request)


def _from_arrays(arrays: Mapping[str, Any], request: Request) -> Table:
    """Take one vector per signal. A vector may be one short, as the inputs of a single episode are."""
    titles = list(arrays)
    episode = episode_column(titles)

    def vector(title: str) -> Array:
        return np.squeeze(np.asarray(arrays[title]))

    names = request.wanted
    if not request.names:
        names += tuple(
            t for k, t in enumerate(titles) if k != episode and t not in names and vector(t).ndim == 1
        )
    columns = {
        name: as_array(vector(titles[k]), repr(name), allow_nan=True)
        for name, k in locate(titles, names).items()
    }
    labels = {} if episode is None else {EPISODE: vector(titles[episode])}
    count = max((column.size for column in (columns | labels).values()), default=0)
    for name, column in (columns | labels).items():
        if column.ndim != 1 or len(column) < count - (episode is None):
            raise InputError(
                f"{name!r} has shape {column.shape}. Save each signal as a vector of {count} samples."
            )
    if not columns or count < 2:
        raise InputError("it holds no vectors. Save each signal as a vector under its own name.")
    continues = labels[EPISODE][1:] == labels[EPISODE][:-1] if labels else np.ones(count - 1, bool)
    return Table(
        {name: np.append(column, [np.nan] * (count - len(column))) for name, column in columns.items()},
        continues,
    )
