"""From a recording to a problem, and to the text of its file."""

import contextlib
import os
import tempfile
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from h2synth.core.arrays import as_names, require_keys
from h2synth.core.errors import DataWarning, InputError, input_error, listing
from h2synth.core.storage import PathLike, write_atomically
from h2synth.core.text import text_table
from h2synth.data.dataset import Dataset
from h2synth.data.files.table import EPISODE
from h2synth.data.loading import as_paths
from h2synth.drafting.columns import sort_columns
from h2synth.drafting.evidence import Role
from h2synth.drafting.outputs import output_problem
from h2synth.drafting.states import state_problem
from h2synth.model.network import Network
from h2synth.model.problem_file.keys import READING_KEYS
from h2synth.model.problem_file.reading import load_problem
from h2synth.model.problem_file.writing import with_format

SHOWN_COLUMNS = 40
OPTIONS = ("states", "outputs", "inputs", "disturbances", "hold", "dt", "graph", *READING_KEYS)


def init(data: Any, *, out: PathLike | None = None, **options: Any) -> Network:
    """Draft a problem from a log, as ``h2synth init`` does, and guess the roles that are not given.

    Parameters
    ----------
    data : path, sequence of paths, data frame, mapping from name to column, or Dataset
    out : path, optional
        For a log in files: where to write the problem file, which must not exist.
    **options
        The command's flags: ``inputs``, ``outputs``, ``disturbances``, ``states``, ``hold``, ``dt``, and
        those of :func:`load_data` that say how to read a file. ``graph`` is a file of links, a list of pairs
        of names, or a mapping from each name to its neighbours.

    Examples
    --------
    >>> u, e = np.random.default_rng(0).normal(size=(2, 400))
    >>> y = np.convolve(u, [0, 1, 0.5])[:400] + 0.1 * e
    >>> h2.init(h2.Dataset(y, u, ["T"], ["heat"]), inputs=["heat"], outputs=["T"], dt=60).inputs
    ('heat',)
    """
    require_keys(options, OPTIONS, "init")
    options |= {key: as_names(options[key], key) for key in OPTIONS[:5] if key in options}
    is_file = all(isinstance(one, str | os.PathLike) for one in as_paths(data))
    if out is not None and (os.path.exists(out) or not is_file):
        raise input_error(
            out,
            "this file exists." if is_file else "only a log in files can be named in it. Use save_problem.",
        )
    with tempfile.TemporaryDirectory() as folder:
        if not is_file:
            # A frame takes the same road as a file, so that its times, gaps and roles are judged alike.
            options["dt"] = options.get("dt") or (data.period if isinstance(data, Dataset) else None)
            _as_frame(data).to_csv(data := Path(folder, "the data"), index=False)
        text, notes = problem_template(data, out := out or Path(folder, "problem.toml"), **options)
        for note in (note for note in notes if note.startswith("Warning: ")):
            warnings.warn(note.removeprefix("Warning: "), DataWarning, stacklevel=2)
        write_atomically(out, text)
        return load_problem(out)


def _as_frame(data: Any) -> Any:
    import pandas

    if isinstance(data, Dataset):
        episodes = {} if data.continues.all() else {EPISODE: np.append(0, np.cumsum(~data.continues))}
        return pandas.DataFrame(dict(zip(data.names, data.signals)) | episodes)
    try:
        frame = pandas.DataFrame(dict(data.items()))
    except (AttributeError, ValueError):
        raise InputError(
            "init needs a file, a data frame, a Dataset, or a mapping from names to equally long columns."
        ) from None
    if frame.index.nlevels > 1:
        return frame.reset_index(
            [name for name in frame.index.names if name is not None and name not in frame]
        )
    index = frame.index.to_timestamp() if hasattr(frame.index, "to_timestamp") else frame.index
    index = index.total_seconds() if index.dtype.kind == "m" else index
    timed = index.name is not None or index.dtype.kind in "fM"
    return (
        frame.set_axis(index.rename(index.name or "time")).reset_index()
        if timed and (index.name or "time") not in frame
        else frame
    )


def problem_template(
    data: PathLike | Sequence[PathLike], destination: PathLike, **options: Any
) -> tuple[str, list[str]]:
    """Return a problem file to be saved at ``destination``, and notes on it. See ``sort_columns``."""
    files = as_paths(data)
    graph = options.pop("graph", None)
    columns = sort_columns(files, **options)
    paths = [_relative(file, destination) for file in files]
    top = {
        "method": None if options.get("states") else "auto",
        "dt": columns.reading["dt"],
        "data": paths[0] if len(paths) == 1 else [paths],
        **{key: columns.reading.get(key) for key in (*READING_KEYS, "downsample", "resample")},
    }
    lines, notes = (
        (state_problem(columns, top, graph), [])
        if options.get("states")
        else output_problem(columns, top, graph)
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
