"""From a recording to the text of a problem file."""

import contextlib
import os
from pathlib import Path
from typing import Any

from h2synth._storage import PathLike
from h2synth.errors import listing
from h2synth.problems.reading import FORMAT, READING_KEYS
from h2synth.templates.columns import sort_columns
from h2synth.templates.outputs import output_problem
from h2synth.templates.states import state_problem


def problem_template(data: PathLike, destination: PathLike, **options: Any) -> tuple[str, list[str]]:
    """Return a problem file to be saved at ``destination``, and notes on it. See ``sort_columns``."""
    columns = sort_columns(data, **options)
    reading = {key: options.get(key) for key in READING_KEYS} | {"time": columns.time}
    top = {"format": FORMAT, "dt": columns.dt or 1.0, "data": _relative(data, destination), **reading}
    lines, notes = (
        (state_problem(columns, top), []) if options.get("states") else output_problem(columns, top)
    )
    roles = {"Measured": columns.measured, "inputs": columns.inputs, "disturbances": columns.disturbances}
    summary = "; ".join(f"{role}: {listing(names, 8)}" for role, names in roles.items() if names)
    return "\n".join(lines) + "\n", [f"{summary}.", *notes]


def _relative(data: PathLike, destination: PathLike) -> str:
    with contextlib.suppress(ValueError):
        return Path(os.path.relpath(Path(data).resolve(), Path(destination).resolve().parent)).as_posix()
    return Path(data).resolve().as_posix()
