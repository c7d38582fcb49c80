"""h2synth design."""

import os
from argparse import Namespace
from pathlib import Path
from typing import Any

from h2synth._extensible import replace
from h2synth._storage import read_bytes, write_atomically
from h2synth._threads import deferred_interrupt
from h2synth.cli.arguments import specification_options
from h2synth.cli.console import CERTIFIED, NO_CERTIFICATE, Console
from h2synth.cli.destinations import problem_files, require_destinations
from h2synth.diagnosis.advice import advice_on, log_obstacle
from h2synth.diagnosis.shortfall import describe_shortfall
from h2synth.errors import InconsistentDataError, InputError, located
from h2synth.limits import RESULT_FILE_BYTES
from h2synth.methods.catalog import make_method, make_solver
from h2synth.methods.interface import SynthesisMethod
from h2synth.methods.redesign import starting_from
from h2synth.mpi.design import design_with_mpi, on_all_ranks, world
from h2synth.problems.reading import ProblemFile, load_problem
from h2synth.report.page import write_report
from h2synth.results.reading import load_result, read_json
from h2synth.results.result import Result
from h2synth.results.wording import control_laws, effort, grounds, verdict, who_computed
from h2synth.solvers.budget import IterativeSolver
from h2synth.subsystems.specifications import PLAIN
from h2synth.validation.model_check import achieves_little, describe_causes, finding

SOLVER_OPTIONS = ("tolerance", "max_rounds", "time_limit", "checkpoint", "checkpoint_seconds")
SHOWN_LAWS = 8


def run_design(arguments: Namespace, console: Console) -> int:
    if arguments.mpi:
        with deferred_interrupt():
            return _run_on_ranks(arguments, console)
    method = _prepare(arguments, console)
    network = load_problem(arguments.problem)
    with located(arguments.problem):
        # The base class's design runs the check, even if a subclass has overridden it.
        try:
            result = SynthesisMethod.design(method, network)
        except InconsistentDataError as error:
            if causes := describe_causes(
                {error.subsystem: finding(network[error.subsystem], len(network)).cause}
            ):
                error.args = (
                    f"{error} But the data contradict the model class too, which no bound mends. {causes}",
                )
            raise
    show(result, console)
    save(result, arguments.out if result.certified or not arguments.previous else None, console)
    if result.status == "infeasible" and specification_options(arguments) and not log_obstacle(network):
        console.say("Relax the specifications, or design without them to see whether the data are enough.")
    elif result.status == "infeasible" or (
        result.confidence and not (result.gains or result.uncertified_gains or result.interrupted)
    ):
        console.say(advice_on(result, network))
    elif result.confidence and achieves_little(result.model_check):
        missing = describe_shortfall(network, None)
        remedy = (
            "`h2synth experiment` writes better inputs."
            if missing
            else "A larger load or a smaller R asks for more."
        )
        console.say("This controller does little better than none.", *missing, remedy)
    if arguments.report:
        write_report(arguments.report, result, network, files=problem_files(arguments.problem))
    return CERTIFIED if result.certified else NO_CERTIFICATE


def _run_on_ranks(arguments: Namespace, console: Console) -> int:
    comm = world()
    console.speaks = comm.rank == 0
    method = on_all_ranks(
        comm, lambda: _prepare(arguments, console, writes=arguments.per_rank or comm.rank == 0)
    )
    with located(arguments.problem):
        result = design_with_mpi(arguments.problem, method, comm=comm, collect=not arguments.per_rank)
    show(result, console)

    def write() -> None:
        if arguments.previous and not result.certified:
            return
        if arguments.per_rank and (result.gains or not result.certified):
            out = Path(arguments.out)
            own = out.with_name(f"{out.stem}.rank{comm.rank}of{comm.size}{out.suffix}")
            require_destinations({"result": own}, (), arguments.force)
            save(result, own, console)
        elif comm.rank == 0:
            save(result, arguments.out, console)

    on_all_ranks(comm, write)
    return CERTIFIED if result.certified else NO_CERTIFICATE


def _prepare(arguments: Namespace, console: Console, writes: bool = True) -> SynthesisMethod:
    """Refuse what can be refused before any work, and build the method."""
    if arguments.previous is None:
        name = arguments.method or ProblemFile(arguments.problem).method or "distributed-gray-box"
        return _method(arguments, console, writes, name, {})
    require_destinations(
        {"report": arguments.report, "checkpoint": arguments.checkpoint}, [arguments.previous], True
    )
    with located(arguments.previous):
        previous = load_result(arguments.previous)
        name = arguments.method or starting_from(previous, None).name
    inherited = {} if previous.specifications == PLAIN else {"specifications": previous.specifications}
    return starting_from(previous, _method(arguments, console, writes, name, inherited))


def _method(
    arguments: Namespace, console: Console, writes: bool, name: str, options: dict[str, Any]
) -> SynthesisMethod:
    if arguments.per_rank and not (arguments.mpi and arguments.out):
        raise InputError("--per-rank needs --mpi and --out.")
    if arguments.mpi and arguments.report:
        raise InputError("--report needs all the data in one process. Leave out --report or --mpi.")
    if arguments.checkpoint_seconds is not None and not arguments.checkpoint:
        raise InputError("--checkpoint-seconds needs --checkpoint.")
    outputs = {"result": arguments.out, "report": arguments.report} if writes else {}
    require_destinations(
        outputs | {"checkpoint": arguments.checkpoint}, problem_files(arguments.problem), arguments.force
    )
    options |= {} if arguments.hops is None else {"pattern": arguments.hops}
    options |= specification_options(arguments)
    method = make_method(name, **options)
    solver = make_solver(arguments.solver) if arguments.solver else getattr(method, "solver", None)
    tuning = {
        option: getattr(arguments, option)
        for option in SOLVER_OPTIONS
        if getattr(arguments, option) is not None
    }
    for option in tuning:
        if not isinstance(solver, IterativeSolver) or not hasattr(solver, option):
            raise InputError(
                f"--{option.replace('_', '-')} does not apply to this method and solver. Leave it out."
            )
    if isinstance(solver, IterativeSolver) and (arguments.solver or tuning or ":" not in name):
        return make_method(name, **options, solver=replace(solver, progress=console.progress, **tuning))
    return make_method(name, **options, solver=solver) if arguments.solver else method


def show(result: Result, console: Console) -> None:
    console.say(
        verdict(result),
        result.message,
        *grounds(result),
        effort(result),
        who_computed(result),
        *(f"  {law}" for law in control_laws(result, SHOWN_LAWS)),
    )


def save(result: Result, out: Any, console: Console) -> None:
    """Write a result. A failure takes the place of a certified result only after that has been copied."""
    if out is None:
        return
    if not result.certified and os.path.isfile(out) and _holds_certified(out):
        earlier = Path(out).with_name(f"{Path(out).stem}.previous{Path(out).suffix}")
        write_atomically(earlier, read_bytes(out, RESULT_FILE_BYTES))
        console.say(f"The earlier certified result is kept as {earlier}.")
    result.save(out)
    console.status(f"Wrote {out}.")


def _holds_certified(path: Any) -> bool:
    try:
        return read_json(path).get("status") == "certified"
    except InputError:
        return False
