"""Putting off Ctrl-C."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import FrameType

# The exit status after Ctrl-C.
INTERRUPTED = 130
# In seconds. With the time that Python takes to end, a command then stops within one.
GRACE = 0.5


class Interrupt:
    """A handler of Ctrl-C that notes the first, and unless ``patient`` aborts at the second."""

    def __init__(self, patient: bool = False) -> None:
        self.requested, self.patient = False, patient
        # Whether a solver holds a controller that is worth waiting for, and what to call at the first Ctrl-C.
        self.has_controller = False
        self.on_request: Callable[[], None] = lambda: None

    def __call__(self, _: int, __: FrameType | None) -> None:
        if self.requested and not self.patient:
            raise KeyboardInterrupt
        self.requested = True
        self.on_request()


@contextmanager
def deferred_interrupt(patient: bool = False) -> Iterator[Interrupt]:
    """Let a first Ctrl-C only ask for a stop. Within another such block, the request is shared."""
    handler = signal.getsignal(signal.SIGINT)
    if isinstance(handler, Interrupt):
        yield handler
    elif (
        handler is not signal.default_int_handler or threading.current_thread() is not threading.main_thread()
    ):
        yield Interrupt()
    else:
        signal.signal(signal.SIGINT, interrupt := Interrupt(patient))
        try:
            yield interrupt
        finally:
            signal.signal(signal.SIGINT, handler)


@contextmanager
def prompt_stop(interrupt: Interrupt, waiting: Callable[[], None]) -> Iterator[None]:
    """Abort the block soon after a first Ctrl-C, or call ``waiting`` if that would lose a controller."""
    timer = threading.Timer(
        GRACE, lambda: waiting() if interrupt.has_controller else signal.raise_signal(signal.SIGINT)
    )
    timer.daemon, interrupt.on_request = True, timer.start
    try:
        yield
    finally:
        interrupt.on_request = lambda: None
        timer.cancel()
