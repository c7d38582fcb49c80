"""h2synth design."""

import contextlib
import time
from argparse import Namespace
from functools import partial
from typing import Any

import attrs

from h2synth.agents.mpi import on_all_ranks, world
from h2synth.cli.arguments import pid_options, specification_options
from h2synth.cli.console import CERTIFIED, NO_CERTIFICATE, Console
from h2synth.cli.saving import beside, problem_files, require_destinations, saved
from h2synth.core.deadline import TimeUp, alarm, deadline
from h2synth.core.errors import InconsistentDataError, InputError, located, sentences
from h2synth.core.extensible import replace
from h2synth.design.certification import failure
from h2synth.design.method import SynthesisMethod
from h2synth.design.methods.best_effort import best_effort
from h2synth.design.methods.catalog import make_method, make_solver
from h2synth.design.methods.today import Today, load_baseline
from h2synth.design.mpi import design_with_mpi
from h2synth.design.pipeline import Design, options_of
from h2synth.design.plug_and_play.redesign import starting_from
from h2synth.design.results.baseline import Baseline
from h2synth.design.results.reading import load_result
from h2synth.design.results.result import Result
from h2synth.design.results.wording import (
    control_laws,
    effort,
    grounds,
    parameter_lines,
    verdict,
    who_computed,
)
from h2synth.evaluation.baseline import compare_with_baseline
from h2synth.evaluation.diagnosis.advice import ASK_FOR_MORE, advice_on, log_refusal_reason, wants_advice
from h2synth.evaluation.diagnosis.roles import doubts_of_roles
from h2synth.evaluation.diagnosis.shortfall import describe_shortfall
from h2synth.evaluation.report.page import write_report
from h2synth.evaluation.saturation import fault_test, faults_within, saturation_test
from h2synth.identification.richer import describe_causes
from h2synth.interrupts import deferred_interrupt, prompt_stop
from h2synth.model.network import Network
from h2synth.model.problem_file.reading import ProblemFile, load_problem
from h2synth.model.specifications import PLAIN
from h2synth.solvers.interface import USERS_LIMITS, IterativeSolver
from h2synth.validation.model_check import achieves_little, finding
from h2synth.validation.saturation import has_limits

# The solvers leave at least the first share of the limit for the check, and for a large problem up to the
# second. Whatever still runs is cut off at the third beyond it, or so many seconds.
LEAST_RESERVE, MOST_RESERVE, GRACE, GRACE_SECONDS = 0.08, 0.4, 0.03, 0.3
REPORT_SECONDS = 3.0
SOLVER_OPTIONS = ("tolerance", "max_rounds", "time_limit", "checkpoint", "checkpoint_seconds")
SHOWN_LAWS = 8
# With more inputs, a comparison with the earlier result would take longer than a local redesign.
MOST_COMPARED = 40
# Unless it is asked for, the test of single faults may take about a second.
QUICK_WORK = 1e9
WAITING = "Stopping. The best controller so far is being checked; Ctrl-C again gives it up."


class Clock:
    """Its times are in seconds from now, and None if there is no limit."""

    def __init__(self, arguments: Namespace) -> None:
        self.limit, self.started, self.made = arguments.time_limit, arguments.started, time.perf_counter()
        self.report = min(REPORT_SECONDS, MOST_RESERVE * (self.limit or 0.0)) * bool(arguments.report)

    def until_stop(self) -> float | None:
        if self.limit is None:
            return None
        # Checking a certificate takes about twice as long as reading its problem has.
        reserve = max(LEAST_RESERVE * self.limit, 2 * (time.perf_counter() - self.made))
        return self._left() - min(reserve, MOST_RESERVE * self.limit)

    def until_abort(self) -> float | None:
        return None if self.limit is None else self._left() + max(GRACE * self.limit, GRACE_SECONDS)

    def _left(self) -> float:
        return float(self.started + self.limit - self.report - time.perf_counter())


def run_design(arguments: Namespace, console: Console) -> int:
    if arguments.mpi:
        with deferred_interrupt():
            return _run_on_ranks(arguments, console)
    method, clock = _prepare(arguments, console), Clock(arguments)
    try:
        with alarm(clock.until_abort()):
            network = load_problem(arguments.problem)
            today = arguments.baseline and load_baseline(arguments.baseline, network)
    except TimeUp:
        console.say("Not converged: stopped by the time limit, while the problem was being read.")
        return NO_CERTIFICATE
    # From here to the saved file, a first Ctrl-C only stops the solvers.
    with deferred_interrupt() as interrupt:
        try:
            with (
                prompt_stop(interrupt, partial(console.status, WAITING)),
                located(arguments.problem),
                deadline(clock.until_stop()),
                alarm(clock.until_abort()),
            ):
                result = _designed(method, network, arguments.guarantee)
                result = best_effort(result, network) if arguments.best_effort else result
        except TimeUp:
            result = Design(method, network).refused(failure(TimeUp())).result
        out = arguments.out if result.certified or not arguments.previous else None
        today = today or _to_be_replaced(arguments.previous, result)
        with saved(result, out, console):
            baseline = None
            with contextlib.suppress(TimeUp, KeyboardInterrupt), alarm(clock.until_abort()):
                if (
                    today
                    and not (result.interrupted or interrupt.requested)
                    and result.ran != Today.traits.name
                ):
                    interrupt.has_controller = False
                    with prompt_stop(interrupt, lambda: None):
                        baseline = compare_with_baseline(result, network, today)
            show(result, console, arguments, baseline)
    if interrupt.requested or result.interrupted:
        console.say(
            f"Stopped by Ctrl-C, so the report {arguments.report} is not written." * bool(arguments.report)
        )
        return CERTIFIED if result.certified else NO_CERTIFICATE
    network = result.preparation.of(network)
    with contextlib.suppress(TimeUp), alarm(clock.until_abort()):
        if arguments.verbose:
            say_tests(result, network, console)
        elif result.certified:
            console.say(faults_within(result, network, QUICK_WORK).warning)
        if advice := _advice(result, network, bool(specification_options(arguments))):
            console.say(*advice)
    if arguments.report:
        files = [*_inputs(arguments), *filter(None, [out])]
        units = ProblemFile(arguments.problem).units
        write_report(arguments.report, result, network, files=files, units=units, baseline=baseline)
    return CERTIFIED if result.certified else NO_CERTIFICATE


def _to_be_replaced(path: str | None, result: Result) -> Result | None:
    """Return the earlier result if one process can score both controllers on the new model."""
    if path is None or not result.certified or len(result.inputs) > MOST_COMPARED:
        return None
    previous = load_result(path)
    old, new = (
        (one.dt, one.feedback.measured, one.inputs, one.preparation.released) for one in (previous, result)
    )
    return previous if old == new and result.lags else None


def _inputs(arguments: Namespace) -> list[Any]:
    return [*problem_files(arguments.problem), *filter(None, [arguments.baseline])]


def say_tests(result: Result, network: Network, console: Console) -> None:
    if result.certified:
        console.say(has_limits(network) and saturation_test(result, network), fault_test(result, network))


def _designed(method: SynthesisMethod, network: Network, guarantee: str) -> Result:
    # The base class's design runs the check, even if a subclass has overridden it.
    try:
        return SynthesisMethod.design(method, network, guarantee=guarantee)
    except InconsistentDataError as error:
        if causes := describe_causes(
            {error.subsystem: finding(network[error.subsystem], len(network)).cause}
        ):
            error.args = (
                f"{error} But the data contradict the model class too, which no bound mends. {causes}",
            )
        raise


def _advice(result: Result, network: Network, specified: bool) -> list[str]:
    """A signal with the wrong role is the likelier cause of a failure, and harms a certified loop too."""
    if doubts := [] if result.stopped_by in USERS_LIMITS else doubts_of_roles(network):
        doubts = ["Check the roles of the signals first.", *doubts]
    return [*doubts, *_advice_on_data(result, network, specified)]


def _advice_on_data(result: Result, network: Network, specified: bool) -> list[str]:
    if wants_advice(result):
        if specified and not log_refusal_reason(network):
            return ["Relax the specifications, or design without them to see whether the data are enough."]
        return list(filter(None, [advice_on(result, network)]))
    if not (result.confidence and achieves_little(result.model_check)):
        return []
    missing = describe_shortfall(network, None)
    remedy = "`h2synth experiment` writes better inputs." if missing else ASK_FOR_MORE
    return ["This controller does little better than none.", *missing, remedy]


def _run_on_ranks(arguments: Namespace, console: Console) -> int:
    comm = world()
    console.speaks = comm.rank == 0
    method = on_all_ranks(
        comm, lambda: _prepare(arguments, console, writes=arguments.per_rank or comm.rank == 0)
    )
    with located(arguments.problem), deadline(Clock(arguments).until_stop()):
        result = design_with_mpi(
            arguments.problem,
            method,
            comm=comm,
            collect=not arguments.per_rank,
            guarantee=arguments.guarantee,
        )

    def write() -> None:
        out = arguments.out if comm.rank == 0 else None
        if arguments.previous and not result.certified:
            out = None
        elif arguments.per_rank and (result.gains or not result.certified):
            out = beside(arguments.out, f"rank{comm.rank}of{comm.size}")
            require_destinations({"result": out}, (), arguments.force)
        with saved(result, out, console):
            show(result, console, arguments)

    on_all_ranks(comm, write)
    return CERTIFIED if result.certified else NO_CERTIFICATE


def _prepare(arguments: Namespace, console: Console, writes: bool = True) -> SynthesisMethod:
    """Refuse what can be refused before any work, and build the method."""
    for flag in ("method", "solver", "out", "report", "baseline", "checkpoint"):
        if getattr(arguments, flag) == "":
            raise InputError(f"--{flag} is empty. Give it a name, or leave it out.")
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
    for flag in ("report", "baseline", "best-effort"):
        if arguments.mpi and getattr(arguments, flag.replace("-", "_")):
            raise InputError(f"--{flag} needs all the data in one process. Leave out --{flag} or --mpi.")
    if arguments.checkpoint_seconds is not None and not arguments.checkpoint:
        raise InputError("--checkpoint-seconds needs --checkpoint.")
    outputs = {"result": arguments.out, "report": arguments.report} if writes else {}
    require_destinations(outputs | {"checkpoint": arguments.checkpoint}, _inputs(arguments), arguments.force)
    options |= {} if arguments.hops is None else {"pattern": arguments.hops}
    options |= specification_options(arguments) | pid_options(arguments)
    options |= (
        {"baseline": arguments.baseline} if name.strip().casefold() == "auto" and arguments.baseline else {}
    )
    method = make_method(name, **options)
    solver = make_solver(arguments.solver) if arguments.solver else options_of(method).solver
    tuning = {
        option: getattr(arguments, option)
        for option in SOLVER_OPTIONS
        if getattr(arguments, option) is not None
    }
    for option in tuning:
        if not isinstance(solver, IterativeSolver) or option not in attrs.fields_dict(type(solver)):
            raise InputError(
                f"--{option.replace('_', '-')} does not apply to this method and solver. Leave it out."
            )
    if isinstance(solver, IterativeSolver) and (arguments.solver or tuning or ":" not in name):
        return make_method(name, **options, solver=replace(solver, progress=console.progress, **tuning))
    return make_method(name, **options, solver=solver) if arguments.solver else method


def show(result: Result, console: Console, arguments: Namespace, baseline: Baseline | None = None) -> None:
    """Beside the verdict, print only what the user has asked for, unless that is everything."""
    *lines, last = verdict(result, baseline)
    more = "--verbose shows the rest." * (result.certified and not arguments.verbose)
    console.say(*lines, sentences(str(baseline or ""), last, more))
    if arguments.verbose:
        console.say(*grounds(result, baseline), *parameter_lines(result.parameters), effort(result))
    console.say(who_computed(result))
    if arguments.verbose or result.pid or not (arguments.out or result.dynamics):
        console.say(*(f"  {law}" for law in control_laws(result, SHOWN_LAWS)))
