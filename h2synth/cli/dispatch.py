"""From arguments to an exit status."""

import os
import sys
import traceback
import warnings
from argparse import Namespace
from collections.abc import Sequence

from h2synth.cli import commands, design
from h2synth.cli.arguments import parser
from h2synth.cli.console import BAD_INPUT, Console
from h2synth.cli.saving import Outputs
from h2synth.core.errors import DataWarning, H2SynthError
from h2synth.data.files.table import reporting_progress
from h2synth.interrupts import INTERRUPTED

COMMANDS = {
    "compare": commands.run_compare,
    "design": design.run_design,
    "verify": commands.run_verify,
    "export": commands.run_export,
    "monitor": commands.run_monitor,
    "experiment": commands.run_experiment,
    "analyze": commands.run_analyze,
    "identify": commands.run_identify,
    "check": commands.run_check,
    "init": commands.run_init,
}


def dispatch(argv: Sequence[str] | None, started: float) -> int:
    """``started`` is when the command began, by ``time.perf_counter``."""
    arguments = parser().parse_args(argv)
    console = Console(arguments.command)
    console.quiet, arguments.started = arguments.quiet, started
    # The ranks of an MPI run share one screen.
    console.bar.in_terminal &= not vars(arguments).get("mpi")
    if not arguments.quiet:
        console.bar.start()
    try:
        status = _run(arguments, console)
    finally:
        console.bar.end()
    if console.failure is None:
        return status
    console.error(f"standard output cannot be written ({console.failure.strerror}). Any files were saved.")
    return status or BAD_INPUT


def _run(arguments: Namespace, console: Console) -> int:
    names = [getattr(arguments, option, None) for option in ("method", "solver")]
    plugged_in, outputs = ":" in str(names), Outputs(arguments)
    if plugged_in and os.getcwd() not in sys.path:
        # As under `python -m`, a user's module may lie in the working folder.
        sys.path.append(os.getcwd())
    try:
        with warnings.catch_warnings(), reporting_progress(console.reading):
            warnings.simplefilter("always", DataWarning)
            warnings.showwarning = console.warn
            return COMMANDS[arguments.command](arguments, console)
    except H2SynthError as error:
        console.error(error)
    except MemoryError:
        console.error("out of memory. Use a distributed method, fewer samples or an energy bound.")
    except KeyboardInterrupt:
        console.error(f"interrupted. {outputs.account()}")
        return INTERRUPTED
    except Exception as error:
        if not plugged_in:
            raise
        frame = traceback.extract_tb(error.__traceback__)[-1]
        console.error(
            f"{frame.filename}, line {frame.lineno}: {error!r}. Run check_method or check_solver on it."
        )
    return BAD_INPUT
