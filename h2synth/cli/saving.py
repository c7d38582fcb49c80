"""Saving a result before anything is printed, and never at the cost of a better one."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from h2synth.cli.console import Console
from h2synth.core.errors import InputError
from h2synth.core.limits import RESULT_FILE_BYTES
from h2synth.core.storage import read_bytes, write_atomically
from h2synth.design.results.reading import read_json
from h2synth.design.results.result import Result


@contextmanager
def saved(result: Result, out: Any, console: Console) -> Iterator[bool]:
    """Write a result, let the block print it, and then say where it is or why it is not.

    It yields whether the result has gone beside ``out``, to spare a finished one.
    """
    old = _content(out) if result.interrupted or not result.certified else {}
    diverted = result.interrupted and "status" in old and not old.get("interrupted")
    notes, failure = [], None
    try:
        if diverted:
            finished, out = out, beside(out, "interrupted")
            notes.append(f"{finished} holds a finished result, and stays. This one is {out}.")
            old = _content(out)
        if old.get("status") == "certified" and not result.certified:
            write_atomically(earlier := beside(out, "previous"), read_bytes(out, RESULT_FILE_BYTES))
            notes.append(f"The earlier certified result is kept as {earlier}.")
        if out is not None:
            result.save(out)
    except InputError as error:
        failure = error
    yield diverted
    if failure is not None:
        raise failure
    if notes:
        console.say(*notes)
    if out is not None:
        console.status(f"Wrote {out}.")


def beside(path: Any, word: str) -> Path:
    return Path(path).with_name(f"{Path(path).stem}.{word}{Path(path).suffix}")


def _content(path: Any) -> dict[str, Any]:
    try:
        return read_json(path) if path is not None and os.path.isfile(path) else {}
    except InputError:
        return {}
