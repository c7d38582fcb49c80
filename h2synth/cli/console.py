"""What the commands print: results on standard output, and all else on standard error."""

import contextlib
import math
import os
import sys
import time
from typing import Any

from h2synth.cli.progress import Progress
from h2synth.core.text import printable, round_up
from h2synth.solvers.interface import Round

CERTIFIED, NO_CERTIFICATE, BAD_INPUT = 0, 1, 2
MOST_WARNINGS = 10
FIRST_BOUND_SECONDS = 0.3


class Console:
    """Under MPI, only rank 0 speaks, apart from warnings about a rank's own data."""

    def __init__(self, task: str = "") -> None:
        self.speaks, self.quiet = True, False
        # Why standard output was lost, unless its reader has merely left.
        self.failure: OSError | None = None
        self._warned: set[str] = set()
        self.task, self.bar = task, Progress(task)
        self._first_bound_due = time.monotonic() + FIRST_BOUND_SECONDS

    def say(self, *lines: Any) -> None:
        if self.speaks and any(lines):
            error = self._write(sys.stdout, "\n".join(str(line) for line in lines if line))
            self.failure = self.failure or (None if isinstance(error, BrokenPipeError) else error)

    def error(self, message: Any) -> None:
        if self.speaks:
            self._write(sys.stderr, f"h2synth: error: {message}")

    def warn(self, message: Any, *_: Any, **__: Any) -> None:
        if str(message) not in self._warned:
            self._warned.add(str(message))
            if len(self._warned) <= MOST_WARNINGS:
                last = " (Further warnings are not shown.)" if len(self._warned) == MOST_WARNINGS else ""
                self._write(sys.stderr, f"h2synth: warning: {message}{last}")

    def status(self, text: str) -> None:
        if self.speaks and not self.quiet:
            self._write(sys.stderr, text)

    def ask(self, question: str) -> str:
        """Return the user's answer in a terminal, and elsewhere nothing."""
        if not (self.bar.in_terminal and sys.stdin is not None and sys.stdin.isatty()):
            return ""
        with self.bar.cleared():
            self._write(sys.stderr, question)
            return sys.stdin.readline().strip()

    def advance(self, text: str, share: float | None = None) -> None:
        if self.bar.advance(text, share):
            self.status(text)

    def reading(self, share: float) -> None:
        self.advance(*((f"reading the log, {share:.0%}", share) if share < 1 else (self.task, None)))

    def progress(self, entry: Round) -> None:
        """Show a solver's state, and outside a terminal also as soon as Ctrl-C would leave a controller."""
        best = "no bound yet" if entry.bound is None else f"best bound {round_up(entry.bound)}"
        text = f"{entry.stage}, round {entry.number}, {entry.seconds:.0f} s: {best}"
        if first := entry.bound is not None and time.monotonic() >= self._first_bound_due:
            self._first_bound_due = math.inf
        if self.bar.advance(text, None) or (first and not self.bar.in_terminal):
            self.status(text)

    def _write(self, stream: Any, text: str) -> OSError | None:
        with self.bar.cleared():
            return _write(stream, text)


def _write(stream: Any, text: str) -> OSError | None:
    """A stream that fails must not end the work, so it is silenced and the error returned."""
    if stream is None:
        return None
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        stream.write(printable(text).encode(encoding, "backslashreplace").decode(encoding) + "\n")
        stream.flush()
    except OSError as error:
        with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
        return error
    return None
