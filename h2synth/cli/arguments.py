"""The commands' arguments."""

import argparse
import contextlib
from collections.abc import Callable

from h2synth.core.errors import InputError
from h2synth.data.files.dates import DATE_ORDERS
from h2synth.data.times import SECONDS
from h2synth.design.method import GUARANTEES
from h2synth.design.methods.catalog import BASELINES, METHODS, SOLVERS
from h2synth.evaluation.comparison.harness import DEFAULT_NOISE_ENERGY
from h2synth.evaluation.plants.plant import NOISE_MODELS
from h2synth.model.specifications import OBJECTIVES, Specifications
from h2synth.version import __version__

METHOD_HELP = f"{', '.join([*METHODS, *BASELINES])}, or package.module:Class"
SOLVER_HELP = f"{', '.join(SOLVERS)}, cvxpy:NAME, or package.module:Class"


def _add_specifications(add: Callable[..., object]) -> None:
    add("--decay", type=float, metavar="RATE", help="keep all poles within this radius")
    add("--objective", choices=OBJECTIVES, help="the bound to minimise; h2 by default")
    add("--hinf", type=float, metavar="LEVEL", help="keep the H-infinity norm below this")
    add(
        "--input-rms",
        action="extend",
        nargs="+",
        metavar="[INPUT=]LIMIT",
        help="limit each input's root mean square",
    )


def specification_options(arguments: argparse.Namespace) -> dict[str, Specifications]:
    """Return the method's option for those flags, if any is given."""
    stated = {
        name: value
        for name in ("decay", "objective", "hinf")
        if (value := getattr(arguments, name)) is not None
    }
    if arguments.input_rms:
        pairs = [text.rpartition("=") for text in arguments.input_rms]
        try:
            limits = {name: float(limit) for name, _, limit in pairs}
        except ValueError:
            limits = {}
        if len(limits) < len(pairs) or ("" in limits and len(limits) > 1):
            raise InputError("--input-rms needs one limit for all inputs, or INPUT=LIMIT once for each.")
        stated["input_rms"] = limits.get("", limits)
    return {"specifications": Specifications(**stated)} if stated else {}


def amplitudes(arguments: argparse.Namespace) -> dict[str, float]:
    pairs = [text.rpartition("=") for text in arguments.amplitude or ()]
    with contextlib.suppress(ValueError):
        if len(sizes := {name: float(size) for name, _, size in pairs if name}) == len(pairs):
            return sizes
    raise InputError("--amplitude needs NAME=SIZE, as in heat1=0.5, once for each signal.")


def pid_options(arguments: argparse.Namespace) -> dict[str, object]:
    pairs = dict(text.partition("=")[::2] for text in arguments.pair or ())
    if len(pairs) < len(arguments.pair or ()) or not all(pairs.values()):
        raise InputError("--pair needs INPUT=OUTPUT, once for each input.")
    stated = {"pairs": pairs or None, "derivative": arguments.derivative}
    return {name: value for name, value in stated.items() if value is not None}


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(
        prog="h2synth",
        description="Certified H2 control of networks, from noisy data and partial models.",
        epilog="Exit status: 0 certified, 1 no certificate, 2 bad input.",
        allow_abbrev=False,
    )
    top.add_argument("--version", action="version", version=f"h2synth {__version__}")
    commands = top.add_subparsers(dest="command", required=True)

    def command(name: str, purpose: str, problem: bool = True) -> argparse.ArgumentParser:
        one = commands.add_parser(
            name, help=purpose, description=f"{purpose[0].upper()}{purpose[1:]}.", allow_abbrev=False
        )
        if problem:
            one.add_argument("problem", metavar="PROBLEM.toml")
        one.add_argument("--quiet", action="store_true", help="show no progress")
        if name in ("design", "analyze"):
            one.add_argument("--verbose", action="store_true", help="show all figures and assumptions")
        if name not in ("verify", "check", "init", "monitor"):
            one.add_argument("--force", action="store_true", help="replace a file of another kind")
        return one

    add = command(
        "compare", "compare methods on a simulated power grid, or on your problems", problem=False
    ).add_argument
    add("--method", action="extend", nargs="+", metavar="NAME", help=METHOD_HELP)
    add("--solver", metavar="NAME", help=f"for the named methods: {SOLVER_HELP}")
    add(
        "--noise",
        action="extend",
        nargs="+",
        type=float,
        metavar="ENERGY",
        help=f"the noise's energies; {DEFAULT_NOISE_ENERGY} by default",
    )
    add("--noise-model", choices=NOISE_MODELS, default="energy", help="how the noise is bounded")
    add("--seeds", type=int, default=1, metavar="COUNT", help="draws of the plant and the data")
    add("--samples", type=int, default=400, metavar="COUNT", help="of each simulated log")
    add(
        "--inertia",
        nargs=2,
        type=float,
        default=(0.5, 2.0),
        metavar=("LOW", "HIGH"),
        help="the generators' range; the paper has 0 2",
    )
    add("--grid", metavar="CASE.m", help="a MATPOWER file; by default the IEEE 39-bus grid")
    add(
        "--problem", action="extend", nargs="+", metavar="PROBLEM.toml", help="problems, in place of the grid"
    )
    add(
        "--lengths",
        action="extend",
        nargs="+",
        type=int,
        metavar="ROWS",
        help="design from the first so many rows of each log, with and without any equations",
    )
    add("--plant", metavar="PLANT.toml", help="the true plant, as a problem file with a fully known model")
    _add_specifications(add)
    add("--jobs", type=int, default=1, metavar="COUNT", help="processes to use")
    add("--csv", metavar="FILE.csv", help="write a row for each attempt")
    add("--report", metavar="FILE.html", help="write a page with tables and plots")
    add(
        "--checkpoint",
        metavar="FILE.jsonl",
        help="keeps the finished rows, so that a rerun goes on from them",
    )

    add = command("design", "design a certified controller").add_argument
    add(
        "--method",
        metavar="NAME",
        help=f"{METHOD_HELP}; by default the problem's method, or else distributed-gray-box",
    )
    add("--from", dest="previous", metavar="OLD.json", help="after a change: only the agents near it compute")
    add("--solver", metavar="NAME", help=SOLVER_HELP)
    add("--out", metavar="RESULT.json", help="save the result")
    add("--report", metavar="FILE.html", help="write a page with tables and plots")
    add(
        "--hops",
        type=int,
        metavar="COUNT",
        help="for structured: how far a gain may look; 0 is its own states",
    )
    add(
        "--pair",
        action="extend",
        nargs="+",
        metavar="INPUT=OUTPUT",
        help="for pid: the output that an input's loop reads",
    )
    add(
        "--derivative",
        action=argparse.BooleanOptionalAction,
        help="for pid: PID or PI loops; by default as it pays",
    )
    add(
        "--baseline",
        metavar="FILE",
        help="today's controller, to compare with and for auto to try: PID loops as CSV, or a result",
    )
    add("--guarantee", choices=GUARANTEES, default="any", help="for outputs: insist on a proof, or seek none")
    add(
        "--best-effort",
        action="store_true",
        help="if nothing can be certified, give a controller with no guarantee",
    )
    _add_specifications(add)
    add("--tolerance", type=float, help="the relative gap at which to stop")
    add("--max-rounds", type=int, metavar="COUNT", help="stop the solver then")
    add("--time-limit", type=float, metavar="SECONDS", help="for the whole command")
    add("--checkpoint", metavar="FILE", help="save progress there, and resume from it if it exists")
    add("--checkpoint-seconds", type=float, metavar="SECONDS", help="the time between saves")
    add("--mpi", action="store_true", help="spread the agents over the ranks of mpiexec")
    add("--per-rank", action="store_true", help="with --mpi and --out: one result file per rank")

    add = command("verify", "check a result's certificate again, with no solver").add_argument
    add("results", nargs="+", metavar="RESULT.json", help="a result, or the files of all ranks")

    add(
        "--exact", action="store_true", help="in ball arithmetic, from the raw data and the sets' definitions"
    )

    add = command("export", "verify a result, and write its controller with test vectors").add_argument
    add("results", nargs="+", metavar="RESULT.json", help="a result, or the files of all ranks")
    add("--out", default="controller.py", metavar="FILE", help="ending in .py, .c, .st or .fmu")
    add("--subsystem", metavar="NAME", help="in C: only the part that runs on this subsystem's device")
    add("--prefix", metavar="NAME", help="how all names begin in C, or the name of the block or FMU")
    add(
        "--single",
        action="store_true",
        help="compute in floats, with the rounded controller certified again",
    )
    add(
        "--uncertified", action="store_true", help="also write a controller with no guarantee, marked as such"
    )

    add = command("monitor", "say whether a result's model still fits a new log").add_argument
    add("result", metavar="RESULT.json")
    add("log", metavar="NEW.csv", help="it is read as the problem's own data are")

    add = command("experiment", "plan the inputs or set points of the next recording").add_argument
    add("--out", default="inputs.csv", metavar="FILE.csv", help="write the plan there")
    add("--samples", type=int, metavar="COUNT", help="by default as many as the log seems to lack")
    add("--seed", type=int, default=0, help="of the random signals")
    add(
        "--amplitude",
        action="extend",
        nargs="+",
        metavar="NAME=SIZE",
        help="how far an input, or an output's set point, moves to either side",
    )
    add(
        "--setpoints",
        action="store_true",
        help="move the set points of the running loops, and not the inputs",
    )

    add = command("analyze", "certify a gain or PID loops that were designed elsewhere").add_argument
    add(
        "gain",
        metavar="GAIN",
        help="a result file; a CSV of input, output, kp, ki, kd and any tf; or K (u = -K x) by its names",
    )
    add("--out", metavar="RESULT.json", help="save the result")
    add("--bad-plant", metavar="PLANT.toml", help="write the worst plant found as a problem file")

    add = command("identify", "fit a model of the plant, and show it").add_argument
    add("--validate", metavar="DATA.csv", help="simulate it on a log that took no part in the fit")
    add("--order", type=int, metavar="STATES", help="reduce it first")
    add("--report", metavar="FILE.html", help="with Bode, step and residual plots")

    add = command("check", "report on the data and test the model class").add_argument
    add(
        "--largest-noise",
        action=argparse.BooleanOptionalAction,
        help="search for the largest bound that can be certified, which need not be true",
    )

    add = command("init", "write a problem file for a recording", problem=False).add_argument
    add("data", nargs="+", metavar="DATA.csv", help="a log, or several files that are joined on their times")
    add("--out", default="problem.toml", metavar="PROBLEM.toml", help="write the problem there")
    add("--force", action="store_true", help="replace an existing file")
    add("--outputs", nargs="+", default=(), metavar="COLUMN", help="what is measured, with noise")
    add(
        "--states",
        nargs="+",
        default=(),
        metavar="COLUMN",
        help="in place of outputs: all states, with no noise",
    )
    add("--disturbances", nargs="+", default=(), metavar="COLUMN", help="recorded, and not yours to set")
    add("--inputs", nargs="+", default=(), metavar="COLUMN", help="what the controller may set")
    add(
        "--hold",
        nargs="+",
        default=(),
        metavar="COLUMN",
        help="sensors whose last reading stays true until the next",
    )
    add("--graph", metavar="LINKS.csv", help="which subsystems are coupled: two names to a row")
    add("--time", metavar="COLUMN", help="the column of times")
    add("--dt", type=float, help="the period")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark")
    add("--encoding", help="the text's code page")
    add("--sheet", help="the workbook's sheet")
    add(
        "--time-unit",
        choices=list(SECONDS),
        help="of a time column of numbers, or of the first field of 12:30",
    )
    add("--date-order", choices=DATE_ORDERS, help="of day, month and year")
    add(
        "--columns",
        nargs="+",
        metavar="NAME",
        help="names for a file with no header, or for its matrices' columns",
    )
    add("--missing", nargs="+", type=float, metavar="NUMBER", help="what the logger writes for a lost sample")
    return top
