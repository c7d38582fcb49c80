"""One time limit for all the stages of a design."""

import math
import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_END: ContextVar[float] = ContextVar("end", default=math.inf)


class TimeUp(BaseException):
    """A stage that cannot stop by itself has overrun the time limit."""


def seconds_left() -> float:
    return _END.get() - time.perf_counter()


@contextmanager
def deadline(seconds: float | None) -> Iterator[None]:
    """Ask all solvers within the block to stop after so long, unless an outer block ends sooner."""
    token = _END.set(min(_END.get(), math.inf if seconds is None else time.perf_counter() + seconds))
    try:
        yield
    finally:
        _END.reset(token)


@contextmanager
def alarm(seconds: float | None) -> Iterator[None]:
    """Raise TimeUp within the block after so long. That needs the main thread and a timer, as Unix has."""
    usable = hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread()
    if seconds is None or not usable or seconds > 1e8:
        yield
        return

    def ring(*_: object) -> None:
        raise TimeUp

    handler = signal.signal(signal.SIGALRM, ring)
    try:
        signal.setitimer(signal.ITIMER_REAL, max(seconds, 1e-3))
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler)
