"""The graph of a MATPOWER case file. The file is parsed, never run."""

import re

from h2synth.core import limits
from h2synth.core.errors import InputError, located
from h2synth.core.storage import PathLike, read_bytes
from h2synth.data.files.text import decode, unicode_encoding

STATUS_COLUMN = 10
# MATPOWER takes a bus of this type, and its branches, out of service.
ISOLATED_TYPE = 4


def read_matpower(path: PathLike) -> tuple[list[int], list[tuple[int, int]]]:
    """Return the buses in service, and the branches in service between them."""
    raw = read_bytes(path, limits.PROBLEM_FILE_BYTES)
    with located(str(path)):
        text = decode(raw, unicode_encoding(raw) or "latin-1").replace("\r\n", "\n").replace("\r", "\n")
        text = re.sub(r"\.\.\..*\n", " ", re.sub(r"[%#].*", "", _without_block_comments(text)))
        bus_rows = _matrix(text, "bus", 2)
        kinds = {_whole(row[0], "bus", number): _whole(row[1], "bus", number) for number, row in bus_rows}
        if not kinds or len(kinds) < len(bus_rows):
            raise InputError("mpc.bus must list each bus once. Correct it.")
        branches = []
        for number, row in _matrix(text, "branch", STATUS_COLUMN + 1):
            ends = _whole(row[0], "branch", number), _whole(row[1], "branch", number)
            if not kinds.keys() >= set(ends):
                raise InputError(
                    f"row {number} of mpc.branch joins {ends}, but mpc.bus lacks one of them. Correct it."
                )
            if _whole(row[STATUS_COLUMN], "branch", number) and ISOLATED_TYPE not in map(kinds.get, ends):
                branches.append(ends)
    return [bus for bus, kind in kinds.items() if kind != ISOLATED_TYPE], branches


def _without_block_comments(text: str) -> str:
    kept, depth = [], 0
    for line in text.split("\n"):
        depth += line.strip() == "%{"
        kept += [line] * (depth == 0)
        depth -= depth > 0 and line.strip() == "%}"
    return "\n".join(kept)


def _matrix(text: str, name: str, columns: int) -> list[tuple[int, list[str]]]:
    found = re.search(rf"\b{name}\s*=\s*\[([^\]]*)\]", text)
    if found is None:
        raise InputError(f"there is no complete matrix mpc.{name}. Name a MATPOWER case file (.m).")
    # Many case files convert the impedances' units afterwards, which leaves the graph alone.
    changes = re.findall(rf"\b{name}\s*(\([^=\n]*\))?\s*=(?!=)", text)
    if (
        sum(
            not re.fullmatch(r"\(\s*:\s*,[\s\[\],]*((BR_[RXB]|[PQ]D)[\s\[\],]*)+\)", index)
            for index in changes
        )
        > 1
    ):
        raise InputError(
            f"a later statement changes mpc.{name}, and the file is not run. Write it anew with savecase."
        )
    rows = list(
        enumerate(filter(None, (row.replace(",", " ").split() for row in re.split(r"[;\n]", found[1]))), 1)
    )
    for number, row in rows:
        if len(row) < columns:
            raise InputError(
                f"row {number} of mpc.{name} has {len(row)} columns, and needs {columns}. Correct it."
            )
    return rows


def _whole(cell: str, name: str, number: int) -> int:
    try:
        if float(cell).is_integer():
            return int(float(cell))
    except ValueError:
        pass
    raise InputError(
        f"row {number} of mpc.{name} has {cell[:20]!r} where a whole number belongs. Correct it."
    )
