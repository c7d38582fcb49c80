"""Writing files without losing any: which may be replaced, and saving a result before printing it."""

import os
import re
import tempfile
from argparse import Namespace
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from h2synth.cli.console import Console
from h2synth.controllers.export.fmu import MARK
from h2synth.controllers.export.vectors import FIRST_COLUMN
from h2synth.core.errors import InputError, input_error, located, sentences
from h2synth.core.limits import RESULT_FILE_BYTES
from h2synth.core.storage import read_bytes, require_writable, write_atomically
from h2synth.design.results.reading import read_json
from h2synth.design.results.result import Result
from h2synth.model.problem_file.reading import ProblemFile

BAD_PLANT_HEADING = "# The worst plant that h2synth analyze found.\n"
# How a file of each kind begins. A checkpoint is judged when it is read.
KINDS = {
    "result": rb'\s*\{(?=.*"format")(?=.*"(status|h2_bound|certificate)")',
    "report": rb"<!doctype html>.*<title>h2synth: ",
    "comparison": rb"method,noise_energy,seed,status",
    "controller": rb".{0,4}A feedback controller, written by h2synth|PK.{28}documentation/" + MARK.encode(),
    "table of test vectors": FIRST_COLUMN.encode(),
    "plant": re.escape(BAD_PLANT_HEADING.strip().encode()),
    "checkpoint": rb"",
    "problem": rb"",
}
HEAD_BYTES = 2**16


def problem_files(problem: str) -> list[Any]:
    """List a problem file and its data, which no output may replace."""
    file = ProblemFile(problem)
    with located(problem):
        return [problem, *sorted(file.data_files())]


def require_destinations(outputs: dict[str, Any], inputs: Iterable[Any], force: bool = False) -> None:
    """Refuse an output that is an input, or that would replace a file of another kind than its key."""
    taken = {os.path.realpath(path) for path in inputs}
    for kind, path in outputs.items():
        if path is not None:
            require_writable(path)
            if os.path.realpath(path) in taken:
                raise input_error(path, "this file is an input, or another output. Choose another name.")
            taken.add(os.path.realpath(path))
            require_own_kind(path, kind, KINDS.get(kind, b""), force)


def require_own_kind(path: Any, kind: str, beginning: bytes, force: bool) -> None:
    if force or not os.path.isfile(path):
        return
    try:
        with open(path, "rb") as file:
            head = file.read(HEAD_BYTES)
    except OSError:
        head = b"unreadable"
    if head and not re.match(beginning, head, re.DOTALL):
        raise input_error(
            path, f"this file exists, and is no {kind} that h2synth wrote. Choose another, or add --force."
        )


@contextmanager
def saved(result: Result, out: Any, console: Console) -> Iterator[None]:
    """Write a result, let the block print it, and then say where it is or why it is not."""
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
        failure = InputError(sentences(str(error), _rescued(result)))
    yield
    if failure is not None:
        raise failure
    if notes:
        console.say(*notes)
    if out is not None:
        console.status(f"Wrote {out}.")


def _rescued(result: Result) -> str:
    try:
        result.save(spare := Path(tempfile.mkdtemp(prefix="h2synth-"), "result.json"))
    except (InputError, OSError):
        return "The folder for temporary files does not take the result either."
    return f"The result is kept as {spare}."


class Outputs:
    """The files that a command is asked for. Each is replaced in one step, or not at all."""

    def __init__(self, arguments: Namespace) -> None:
        paths = (vars(arguments).get(flag) for flag in ("out", "report", "csv", "bad_plant", "checkpoint"))
        self.before = {str(path): _stamp(path) for path in paths if path}

    def account(self) -> str:
        """Say what has been written since the command began, and what has not."""
        told = []
        for path, before in self.before.items():
            old = " The earlier file is unchanged." * (before is not None)
            told.append(f"{path} is written." if _stamp(path) != before else f"{path} is not written.{old}")
        return " ".join(told) or "No file is written."


def _stamp(path: Any) -> tuple[int, int] | None:
    return ((about := os.stat(path)).st_ino, about.st_mtime_ns) if os.path.isfile(path) else None


def beside(path: Any, word: str) -> Path:
    return Path(path).with_name(f"{Path(path).stem}.{word}{Path(path).suffix}")


def _content(path: Any) -> dict[str, Any]:
    try:
        return read_json(path) if path is not None and os.path.isfile(path) else {}
    except InputError:
        return {}
