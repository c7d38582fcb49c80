"""Parquet, Feather and JSON lines."""

import itertools
import json
import re
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from h2synth.core import limits
from h2synth.core.arrays import as_array
from h2synth.core.errors import InputError
from h2synth.data.files.channels import Channels
from h2synth.data.files.dates import since_epoch
from h2synth.data.files.gathering import Gathering
from h2synth.data.files.headers import HEAD_ROWS, titles
from h2synth.data.files.layout import find_layout
from h2synth.data.files.packing import foreign, require_modest
from h2synth.data.files.rows import CHUNK_CELLS, read_rows
from h2synth.data.files.table import Request, Table, report_progress

PARQUET, FEATHER = b"PAR1", b"ARROW1"
JSON_START = re.compile(rb'\s*(\[\s*)?\{\s*"')
# In Feather, each buffer that LZ4 or Zstandard has compressed follows its unpacked size.
PACKED_BUFFER = re.compile(rb"(?<=\0\0)(?:\x04\x22\x4d\x18|\x28\xb5\x2f\xfd)")


def read_arrow(raw: bytes, request: Request) -> Table | Channels:
    import pyarrow

    with foreign("Parquet or Feather"):
        table = (_parquet if raw.startswith(PARQUET) else _feather)(raw)
        header = titles(table.column_names)

        def cells(part: Any, k: int, numeric: bool) -> Any:
            column, types = part.column(k), pyarrow.types
            if types.is_duration(column.type):
                column = pyarrow.array(since_epoch(column.to_numpy()), from_pandas=True)
            elif types.is_timestamp(column.type):
                column = column.cast(pyarrow.timestamp(column.type.unit))
            kinds = types.is_integer, types.is_floating, types.is_boolean, types.is_decimal
            if numeric and any(is_kind(column.type) for is_kind in kinds):
                return as_array(
                    np.asarray(column.cast("float64", safe=False)), repr(header[k]), allow_nan=True
                )
            if types.is_dictionary(column.type):
                # Many rows may share one long text.
                column = column.combine_chunks()
                words = [*column.dictionary.cast("string").fill_null("").to_pylist(), ""]
                return [words[code] for code in column.indices.cast("int64").fill_null(-1).to_pylist()]
            return column.cast("string").fill_null("").to_pylist()

        head = zip(*(cells(table[:HEAD_ROWS], k, False) for k in range(len(header))))
        gathering = Gathering(find_layout(header, list(enumerate(head, 1)), request), request, len(table))
        for start in range(0, len(table), size := max(CHUNK_CELLS // len(header), HEAD_ROWS)):
            part = table[start : start + size]
            gathering.add(
                {k: cells(part, k, numeric) for k, numeric in gathering.wanted.items()},
                start + 1 + np.arange(len(part)),
            )
            report_progress(start / len(table))
    return gathering.source()


def _flat(schema: Any) -> list[Any]:
    import pyarrow

    unreadable = pyarrow.types.is_nested, pyarrow.types.is_binary, pyarrow.types.is_fixed_size_binary
    return [field for field in schema if not any(is_kind(field.type) for is_kind in unreadable)]


def _parquet(raw: bytes) -> Any:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(raw))
    about, names = file.metadata, [field.name for field in _flat(file.schema_arrow)]
    groups = [about.row_group(k) for k in range(about.num_row_groups)]
    rows = max(about.num_rows, sum(group.num_rows for group in groups))
    require_modest(max(8 * rows * len(names), sum(group.total_byte_size for group in groups)), raw)
    return pyarrow.parquet.ParquetFile(pyarrow.BufferReader(raw), read_dictionary=names).read(
        names, use_threads=False
    )


def _feather(raw: bytes) -> Any:
    import pyarrow.dataset

    sizes = (raw[found.start() - 8 : found.start()] for found in PACKED_BUFFER.finditer(raw))
    require_modest(sum(int.from_bytes(size, "little") for size in sizes), raw)
    file = pyarrow.dataset.IpcFileFormat().make_fragment(pyarrow.py_buffer(raw))
    names = [field.name for field in _flat(file.physical_schema)]
    require_modest(8 * file.count_rows() * len(names), raw)
    return file.to_table(columns=names, use_threads=False)


def read_json_lines(raw: bytes, request: Request) -> Table | Channels:
    """pyarrow would refuse a status word among numbers, and sets no limit on the number of keys."""
    limits.require_at_most(
        "The size of a JSON file in bytes", len(raw), limits.JSON_BYTES, "Save it as Parquet or CSV."
    )
    keys: dict[str, None] = {}
    for count, (_, record) in enumerate(_records(raw), 1):
        keys.update(dict.fromkeys(record))
        limits.require_at_most(
            "The number of cells", count * len(keys), limits.CELLS, "Save it as Parquet or CSV."
        )
    rows = ((line, [record.get(key, "") for key in keys]) for line, record in _records(raw))
    return read_rows(
        itertools.chain([(0, list(keys))], rows), attrs.evolve(request, decimal=request.decimal or ".")
    )


def _records(raw: bytes) -> Iterator[tuple[int, dict[str, str]]]:
    """Yield each object, with nested keys joined by dots. They may stand one to a line, or in a list."""
    text, decoder = raw.decode(), json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
    between, line, place = re.compile(r"[\s,\[\]]*"), 1, 0
    while (gap := between.match(text, place)) and gap.end() < len(text):
        line += gap[0].count("\n")
        try:
            record, place = decoder.raw_decode(text, gap.end())
            yield line, dict(_fields(record, ""))
        except (ValueError, RecursionError, AttributeError):
            raise InputError(
                f"line {line} holds no complete JSON object. Correct it, or remove it."
            ) from None
        line += text.count("\n", gap.end(), place)


def _fields(record: dict[str, Any], prefix: str) -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{key}.")
        elif not isinstance(value, list):
            yield prefix + key, "" if value is None else str(value)
