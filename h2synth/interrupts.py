"""Putting off Ctrl-C."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

# The exit status after Ctrl-C.
INTERRUPTED = 130


class Interrupt:
    """A handler of Ctrl-C that notes the first, and unless ``patient`` aborts at the second."""

    def __init__(self, patient: bool = False) -> None:
        self.requested, self.patient = False, patient

    def __call__(self, _: int, __: FrameType | None) -> None:
        if self.requested and not self.patient:
            raise KeyboardInterrupt
        self.requested = True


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
