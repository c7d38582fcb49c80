"""From a recording to the text of a problem file."""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from h2synth.cli.init.columns import sort_columns
from h2synth.cli.init.evidence import Role
from h2synth.cli.init.outputs import output_problem
from h2synth.cli.init.states import state_problem
from h2synth.core.errors import listing
from h2synth.core.storage import PathLike
from h2synth.core.text import text_table
from h2synth.data.loading import as_paths
from h2synth.model.problem_file.reading import READING_KEYS
from h2synth.model.problem_file.writing import with_format

SHOWN_COLUMNS = 40


def problem_template(
    data: PathLike | Sequence[PathLike], destination: PathLike, **options: Any
) -> tuple[str, list[str]]:
    """Return a problem file to be saved at ``destination``, and notes on it. See ``sort_columns``."""
    files = as_paths(data)
    columns = sort_columns(files, **options)
    paths = [_relative(file, destination) for file in files]
    top = {
        "method": None if options.get("states") else "auto",
        "dt": columns.reading["dt"],
        "data": paths[0] if len(paths) == 1 else [paths],
        **{key: columns.reading.get(key) for key in (*READING_KEYS, "downsample", "resample")},
    }
    lines, notes = (
        (state_problem(columns, top), []) if options.get("states") else output_problem(columns, top)
    )
    return with_format(lines), [_describe(columns.roles), *columns.notes, *notes]


def _describe(roles: dict[str, Role]) -> str:
    """Show one row for each column, or in a wide file one for each role and reason."""
    grouped: dict[tuple[str, str], list[str]] = {}
    for name, role in roles.items():
        grouped.setdefault(role, []).append(name)
    rows = [(name, *role) for name, role in roles.items()]
    if len(rows) > SHOWN_COLUMNS:
        rows = [(listing(names, 6), *role) for role, names in grouped.items()]
    return text_table(("column", "taken as", "why"), rows, left=3)


def _relative(data: PathLike, destination: PathLike) -> str:
    with contextlib.suppress(ValueError):
        return Path(os.path.relpath(Path(data).resolve(), Path(destination).resolve().parent)).as_posix()
    return Path(data).resolve().as_posix()
