"""JSON: one object to a row, or a whole table in any of pandas' layouts."""

import itertools
import json
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import attrs

from h2synth.core import limits
from h2synth.core.errors import InputError
from h2synth.data.files.channels import Channels
from h2synth.data.files.dates import is_moment
from h2synth.data.files.numbers import is_number
from h2synth.data.files.rows import read_rows
from h2synth.data.files.table import Request, Table
from h2synth.data.times import is_named_as_time

JSON_START = re.compile(rb'\s*(\[\s*)?\{\s*"')
# A second record on a line of its own sets this apart from a table with one line of JSON above its header.
LATE_JSON = re.compile(rb'(?m)^(\[\s*\{\s*"|\{\s*"[^\n]*\}\s*\n\{\s*")')
# No row's number has so many digits, and every count since 1970 does.
EPOCH_DIGITS = 9


def read_json(raw: bytes, request: Request) -> Table | Channels:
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
    """Yield each row with its line or number, and with nested keys joined by dots."""
    first = list(itertools.islice(objects := _objects(raw), 2))
    rows = enumerate(_rows_of(first[0][1]), 1) if len(first) == 1 else itertools.chain(first, objects)
    for line, record in rows:
        try:
            yield line, dict(_fields(record, ""))
        except (RecursionError, AttributeError):
            raise _incomplete(line) from None


def _objects(raw: bytes) -> Iterator[tuple[int, Any]]:
    """They may stand one to a line, or in a list."""
    text, decoder = raw.decode(), json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str)
    between, line, place = re.compile(r"[\s,\[\]]*"), 1, 0
    while (gap := between.match(text, place)) and gap.end() < len(text):
        line += gap[0].count("\n")
        try:
            record, place = decoder.raw_decode(text, gap.end())
        except (ValueError, RecursionError):
            raise _incomplete(line) from None
        yield line, record
        line += text.count("\n", gap.end(), place)


def _incomplete(line: int) -> InputError:
    return InputError(f"line {line} holds no complete JSON object. Correct it, or remove it.")


def _rows_of(table: dict[str, Any]) -> Iterable[Any]:
    """Take a file's only object apart."""
    lists = {key: value for key, value in table.items() if isinstance(value, list) and value}
    if {"columns", "data"} <= lists.keys() and all(isinstance(row, list) for row in lists["data"]):
        return _indexed(
            [dict(zip(map(str, lists["columns"]), row)) for row in lists["data"]], lists.get("index")
        )
    if lists:
        if isinstance((longest := max(lists.values(), key=len))[0], dict):
            return longest
        columns = {key: value for key, value in lists.items() if len(value) >= len(longest) - 1}
        return (dict(zip(columns, row)) for row in itertools.zip_longest(*columns.values()))
    if not all(isinstance(value, dict) for value in table.values()):
        return [table]
    if all(is_number(key) or is_moment(key) for key in table) and len(table) > len(
        next(iter(table.values()))
    ):
        return _indexed(list(table.values()), list(table))
    index = list(dict.fromkeys(itertools.chain(*table.values())))
    limits.require_at_most("The number of cells", len(index) * len(table), limits.CELLS, "Save it as CSV.")
    return _indexed([{name: column.get(key) for name, column in table.items()} for key in index], index)


def _indexed(rows: Sequence[Mapping[str, Any]], index: Sequence[Any] | None) -> Iterable[Any]:
    """An index that is more than the rows' numbers is the time, unless a column is."""
    labels = list(map(str, index or ()))
    numbered = all(label.isdigit() and len(label) < EPOCH_DIGITS for label in labels)
    timed = not numbered and len(labels) == len(rows) and (is_number(labels[0]) or is_moment(labels[0]))
    if not timed or any(map(is_named_as_time, rows[0])):
        return rows
    return ({"time": label, **row} for label, row in zip(labels, rows))


def _fields(record: dict[str, Any], prefix: str) -> Iterator[tuple[str, str]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{key}.")
        elif not isinstance(value, list):
            yield prefix + key, "" if value is None else str(value)
