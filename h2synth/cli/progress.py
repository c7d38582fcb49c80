"""Progress on standard error: a bar in a terminal, and elsewhere a few lines."""

import contextlib
import sys
import threading
import time
from collections.abc import Iterator
from typing import Any

from h2synth.core.text import printable

# Nothing is shown before this. Outside a terminal, each further line waits so many times as long as the last.
DELAY_SECONDS, SLOWDOWN, TICK_SECONDS = 2.0, 4.0, 0.25


class Progress:
    """A thread keeps the bar's clock running, also in a stage that reports nothing."""

    def __init__(self, task: str) -> None:
        self.text = task
        self.share: float | None = None
        self.in_terminal = sys.stderr is not None and sys.stderr.isatty()
        self.started, self._due = time.monotonic(), DELAY_SECONDS
        self._bar: Any = None
        self._lock, self._ended = threading.RLock(), threading.Event()

    def start(self) -> None:
        if self.in_terminal:
            threading.Thread(target=self._tick, daemon=True).start()

    def end(self) -> None:
        self._ended.set()
        with self.cleared():
            pass

    def advance(self, text: str, share: float | None) -> bool:
        """Note the state, and tell whether it is time to print it as a line."""
        self.text, self.share = text, share
        elapsed = time.monotonic() - self.started
        if due := not self.in_terminal and elapsed >= self._due:
            self._due = SLOWDOWN * elapsed
        return due

    @contextlib.contextmanager
    def cleared(self) -> Iterator[None]:
        """Keep the bar off the screen while something else is written or typed."""
        with self._lock:
            if self._bar is not None:
                self._bar.close()
                self._bar = None
            yield

    def _tick(self) -> None:
        self._ended.wait(DELAY_SECONDS)
        while not self._ended.is_set():
            with self._lock, contextlib.suppress(OSError):
                if not self._ended.is_set():
                    self._draw()
            self._ended.wait(TICK_SECONDS)

    def _draw(self) -> None:
        from tqdm import tqdm

        elapsed = time.monotonic() - self.started
        if self._bar is None:
            # Its own lock would be a semaphore of multiprocessing, which outlives a killed process.
            tqdm.set_lock(threading.RLock())
            self._bar = tqdm(total=1.0, leave=False, dynamic_ncols=True, file=sys.stderr, bar_format="{desc}")
        # Where the end is unknown, the bar sweeps, and no percentage is shown.
        done = "" if self.share is None else " {percentage:.0f}%"
        self._bar.n = elapsed / 4 % 1 if self.share is None else min(self.share, 1.0)
        self._bar.bar_format = f"|{{bar:12}}|{done} {tqdm.format_interval(elapsed)} {{desc}}"
        self._bar.set_description_str(printable(self.text))
