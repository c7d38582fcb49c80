"""Telling the format of a recording, and reading it."""

import io
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path

import attrs
import numpy as np

from h2synth.core import limits
from h2synth.core.arrays import Array, as_names
from h2synth.core.errors import InputError, located
from h2synth.core.storage import PathLike, read_bytes
from h2synth.data.episodes import runs_backwards
from h2synth.data.files.arrays import read_mat, read_npz
from h2synth.data.files.channels import Channels, joined, selected
from h2synth.data.files.columnar import FEATHER, PARQUET, read_arrow
from h2synth.data.files.delimited import read_delimited
from h2synth.data.files.hdf5 import HDF5
from h2synth.data.files.json_records import JSON_START, LATE_JSON, read_json
from h2synth.data.files.mdf import MDF, read_mdf
from h2synth.data.files.packing import ZIP, foreign, is_arrays, unpacked
from h2synth.data.files.table import Request, Table, report_progress
from h2synth.data.files.tdms import TDMS, read_tdms
from h2synth.data.files.text import as_utf8
from h2synth.data.files.workbooks import read_workbook
from h2synth.data.times import require_no_packed_clock, unit_in, unit_of_epoch


def read_source(paths: Sequence[PathLike], request: Request) -> Table | Channels:
    """Read a recording, oldest sample first. Several files are joined on their times."""
    if len(paths) == 1:
        source = _read_file(paths[0], request)
    else:
        stems = as_names([Path(path).name.partition(".")[0] for path in paths], "The list of files")
        each = attrs.evolve(request, names=(), time=None, find_time=True)
        source = joined({stem: _read_file(path, each) for stem, path in zip(stems, paths)})
    return selected(source, request.names) if isinstance(source, Channels) else source


def _read_file(path: PathLike, request: Request) -> Table | Channels:
    raw = read_bytes(path, limits.DATA_FILE_BYTES)
    with located(str(path)):
        source = _parse(unpacked(raw), Path(path).suffix.lower(), request)
        report_progress(1.0)
        mark_lost(source, request.missing)
        if (time := source.time) is None:
            return source
        source = _in_order(source, time) if isinstance(source, Table) else source
        clock = source.columns[time] if isinstance(source, Table) else source.span.clock
        if not request.find_time or source.dated or np.isnan(clock).all():
            return source
        if not (request.time_unit or source.time_unit):
            require_no_packed_clock(clock, time)
        unit = request.time_unit or source.time_unit or unit_in(time) or unit_of_epoch(clock, time)
        return attrs.evolve(source, time_unit=unit)


def _parse(raw: bytes, suffix: str, request: Request) -> Table | Channels:
    """The content decides the format, and not the name."""
    if raw.startswith(ZIP):
        with foreign("xlsx or npz"), zipfile.ZipFile(io.BytesIO(raw)) as archive:
            return (read_npz if is_arrays(archive) else read_workbook)(archive, raw, request)
    if re.match(rb"MATLAB \d\.\d ", raw) or raw.startswith(HDF5) or suffix == ".mat":
        return read_mat(raw, request)
    if raw.startswith((PARQUET, FEATHER)) and b"\0" in raw[:4096]:
        return read_arrow(raw, request)
    if raw.startswith(TDMS):
        return read_tdms(raw, request)
    if raw.startswith(MDF) and b"\0" in raw[:4096]:
        return read_mdf(raw, request)
    if raw.startswith((b"\xd0\xcf\x11\xe0", b"\x93NUMPY")):
        raise InputError("xls and npy files cannot be read. Save it as xlsx, npz or plain CSV.")
    raw = as_utf8(raw, request.wanted, request.encoding)
    if not JSON_START.match(raw) and (later := LATE_JSON.search(raw[:4096])):
        line = raw.count(b"\n", 0, later.start()) + 1
        raise InputError(f"JSON begins at line {line}, after other text. Remove the lines before it.")
    return (read_json if JSON_START.match(raw) else read_delimited)(raw, request)


def signals_of(source: Table | Channels) -> dict[str, Array]:
    if isinstance(source, Channels):
        return {name: readings.values for name, readings in source.readings.items()}
    return {name: column for name, column in source.columns.items() if name != source.time}


def mark_lost(source: Table | Channels, markers: Sequence[float]) -> None:
    for values in signals_of(source).values() if markers else ():
        values[np.isin(values, markers)] = np.nan


def _in_order(table: Table, time: str) -> Table:
    if runs_backwards(table.columns[time], table.continues, time):
        columns = {name: column[::-1] for name, column in table.columns.items()}
        table = attrs.evolve(table, columns=columns, continues=table.continues[::-1], lines=table.lines[::-1])
    return table
