"""Which files a command may replace."""

import os
import re
from collections.abc import Iterable
from typing import Any

from h2synth.core.errors import InputError, located
from h2synth.core.storage import require_writable
from h2synth.model.problem_file.reading import ProblemFile

BAD_PLANT_HEADING = "# The worst plant that h2synth analyze found.\n"
# How a file of each kind begins. A checkpoint is judged when it is read.
KINDS = {
    "result": rb'\s*\{(?=.*"format")(?=.*"(status|h2_bound|certificate)")',
    "report": rb"<!doctype html>.*<title>h2synth: ",
    "comparison": rb"method,noise_energy,seed,status",
    "controller": rb".{0,4}A feedback controller, written by h2synth",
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
                raise InputError(f"{path}: this file is an input, or another output. Choose another name.")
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
        raise InputError(
            f"{path}: this file exists, and is no {kind} that h2synth wrote. Choose another, or add --force."
        )
