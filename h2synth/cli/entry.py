"""The start of the command line, before any slow import."""

import sys
import time
from collections.abc import Sequence

from h2synth.interrupts import INTERRUPTED, deferred_interrupt


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    started = time.perf_counter()
    try:
        # Within a library's import, Ctrl-C can turn into any other error.
        with deferred_interrupt(patient=True) as interrupt:
            from h2synth.cli.dispatch import dispatch
        if not interrupt.requested:
            return dispatch(argv, started)
    except KeyboardInterrupt:
        pass
    print("h2synth: error: interrupted. No file is written.", file=sys.stderr)
    return INTERRUPTED
