"""Parquet and Feather."""

import re
from typing import Any

import attrs
import numpy as np

from h2synth.core.arrays import LARGEST
from h2synth.data.files.channels import Channels
from h2synth.data.files.dates import since_epoch
from h2synth.data.files.gathering import Gathering
from h2synth.data.files.headers import HEAD_ROWS, titles
from h2synth.data.files.layout import find_layout
from h2synth.data.files.packing import foreign, require_modest
from h2synth.data.files.rows import CHUNK_CELLS
from h2synth.data.files.table import Request, Table, left_out_error, report_progress
from h2synth.data.times import is_named_as_time

PARQUET, FEATHER = b"PAR1", b"ARROW1"
UNNAMED_INDEX = re.compile(r"__index_level_\d+__")
# In Feather, each buffer that LZ4 or Zstandard has compressed follows its unpacked size.
PACKED_BUFFER = re.compile(rb"(?<=\0\0)(?:\x04\x22\x4d\x18|\x28\xb5\x2f\xfd)")


def read_arrow(raw: bytes, request: Request) -> Table | Channels:
    import pyarrow

    with foreign("Parquet or Feather"):
        table, schema = (_parquet if raw.startswith(PARQUET) else _feather)(raw)
        left_out = {
            field.name: "it holds no numbers, times or words" for field in schema if not _is_flat(field.type)
        }
        table = _with_index(table, schema, request, left_out)
        header = titles(table.column_names)

        def cells(part: Any, k: int, numeric: bool) -> Any:
            column, types = part.column(k).combine_chunks(), pyarrow.types
            column = getattr(column, "storage", column)
            if types.is_duration(column.type):
                column = pyarrow.array(since_epoch(column.to_numpy()), from_pandas=True)
            elif types.is_timestamp(column.type):
                column = column.cast(pyarrow.timestamp(column.type.unit))
            kinds = types.is_integer, types.is_floating, types.is_boolean, types.is_decimal
            if numeric and any(is_kind(column.type) for is_kind in kinds):
                values = np.array(column.cast("float64", safe=False), float)
                if not (np.abs(values) > LARGEST).any():
                    return values
            if types.is_dictionary(column.type):
                # Many rows may share one long text.
                words = [*column.dictionary.cast("string").fill_null("").to_pylist(), ""]
                return [words[code] for code in column.indices.cast("int64").fill_null(-1).to_pylist()]
            return column.cast("string").fill_null("").to_pylist()

        head = zip(*(cells(table[:HEAD_ROWS], k, False) for k in range(len(header))))
        for name in left_out.keys() & request.wanted:
            raise left_out_error(name, left_out[name])
        layout = find_layout(header, list(enumerate(head, 1)), request)
        gathering = Gathering(attrs.evolve(layout, left_out=layout.left_out | left_out), request, len(table))
        for start in range(0, len(table), size := max(CHUNK_CELLS // len(header), HEAD_ROWS)):
            part = table[start : start + size]
            gathering.add(
                {k: cells(part, k, numeric) for k, numeric in gathering.wanted.items()},
                start + 1 + np.arange(len(part)),
            )
            report_progress(start / len(table))
    return gathering.source()


def _is_flat(kind: Any) -> bool:
    from pyarrow import types

    if types.is_dictionary(kind):
        return _is_flat(kind.value_type)
    kind = getattr(kind, "storage_type", kind)
    words = types.is_string, types.is_large_string, types.is_string_view, types.is_null
    times = types.is_timestamp, types.is_date, types.is_time, types.is_duration
    numbers = types.is_integer, types.is_floating, types.is_boolean, types.is_decimal
    return any(is_kind(kind) for is_kind in (*words, *times, *numbers))


def _with_index(table: Any, schema: Any, request: Request, left_out: dict[str, str]) -> Any:
    """pandas keeps an evenly spaced index in its metadata alone, and makes a column of one with no name."""
    from pyarrow import array, types

    for index in (schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index["name"] not in (None, *table.column_names):
            ends = [index[key] for key in ("start", "stop", "step")]
            # A slice of a table still has the metadata of the whole.
            if len(range(*ends)) == len(table):
                table = table.append_column(str(index["name"]), array(np.arange(*ends)))
    for name in filter(UNNAMED_INDEX.fullmatch, table.column_names):
        if name in request.wanted or types.is_temporal(kind := table.schema.field(name).type):
            continue
        if types.is_floating(kind) and not any(map(is_named_as_time, table.column_names)):
            table = table.rename_columns(["time" if own == name else own for own in table.column_names])
        else:
            table, left_out[name] = table.drop_columns(name), "it is the index of a data frame"
    return table


def _parquet(raw: bytes) -> tuple[Any, Any]:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(raw))
    about, names = file.metadata, [field.name for field in file.schema_arrow if _is_flat(field.type)]
    groups = [about.row_group(k) for k in range(about.num_row_groups)]
    rows = max(about.num_rows, sum(group.num_rows for group in groups))
    require_modest(max(8 * rows * len(names), sum(group.total_byte_size for group in groups)), raw)
    packed = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(raw), read_dictionary=names)
    return packed.read(names, use_threads=False), file.schema_arrow


def _feather(raw: bytes) -> tuple[Any, Any]:
    import pyarrow.dataset

    sizes = (raw[found.start() - 8 : found.start()] for found in PACKED_BUFFER.finditer(raw))
    require_modest(sum(int.from_bytes(size, "little") for size in sizes), raw)
    # Types that other libraries have added are read as what they store, since their own readers can fail.
    raw = raw.replace(b"ARROW:extension:name", b"ARROW:extension:none")
    file = pyarrow.dataset.IpcFileFormat().make_fragment(pyarrow.py_buffer(raw))
    names = [field.name for field in file.physical_schema if _is_flat(field.type)]
    require_modest(8 * file.count_rows() * len(names), raw)
    return file.to_table(columns=names, use_threads=False), file.physical_schema
