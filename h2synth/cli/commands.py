"""The commands other than design."""

import contextlib
import itertools
import math
import multiprocessing
import os
import re
import shlex
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from h2synth.cli.arguments import amplitudes, specification_options
from h2synth.cli.console import BAD_INPUT, CERTIFIED, NO_CERTIFICATE, Console
from h2synth.cli.design import SHOWN_LAWS, say_tests
from h2synth.cli.saving import BAD_PLANT_HEADING, problem_files, require_destinations, require_own_kind, saved
from h2synth.core.arrays import as_count
from h2synth.core.errors import CertificateError, InputError, located, sentences
from h2synth.core.storage import write_atomically
from h2synth.core.text import text_table
from h2synth.data.loading import load_gain
from h2synth.data.pid_table import is_pid_table, load_pid_table
from h2synth.design.export import Options, vectors_beside, write_controller
from h2synth.design.identify import identify
from h2synth.design.methods.analysis import analyze
from h2synth.design.methods.catalog import COMPARED_BY_DEFAULT, make_method, make_solver
from h2synth.design.results.reading import load_gains, load_result, read_json
from h2synth.design.results.result import Result
from h2synth.design.results.shares import join_shares
from h2synth.design.results.verification import NOTHING_EXACT, has_proof, verified
from h2synth.design.results.wording import basis, claims, grounds, scope, verdict
from h2synth.design.selection import least_bound_alone
from h2synth.drafting.inputs import InputsInDoubt
from h2synth.drafting.problem import OPTIONS, problem_template
from h2synth.evaluation.comparison.harness import DEFAULT_NOISE_ENERGY, compare
from h2synth.evaluation.comparison.table import Attempt
from h2synth.evaluation.diagnosis.advice import (
    describe_equations,
    explain_infeasible,
    largest_noise,
    log_refusal_reason,
)
from h2synth.evaluation.diagnosis.data import diagnose
from h2synth.evaluation.diagnosis.experiment import experiment
from h2synth.evaluation.monitoring import monitor
from h2synth.evaluation.plants.plant import Plant
from h2synth.evaluation.plants.swing import swing_plant
from h2synth.evaluation.report.page import write_report
from h2synth.identification.plant_model import GAINS_HEADER
from h2synth.model.equations.laws import key_among
from h2synth.model.network import Network
from h2synth.model.problem_file.reading import ProblemFile, load_problem
from h2synth.sets.confidence import ConfidenceSet
from h2synth.validation.model_check import is_doubted, model_warning

MOST_ROWS = 60


def run_compare(arguments: Namespace, console: Console) -> int:
    files = [
        file
        for problem in filter(None, [*(arguments.problem or ()), arguments.plant])
        for file in problem_files(problem)
    ]
    outputs = {"comparison": arguments.csv, "report": arguments.report}
    require_destinations(outputs, filter(None, [arguments.grid, *files]), arguments.force)
    if (arguments.grid and files) or (arguments.noise and arguments.problem):
        raise InputError("--grid goes with neither --problem nor --plant, and --noise not with --problem.")
    if arguments.solver is not None and not arguments.method:
        raise InputError("--solver needs --method, since no solver suits all methods.")
    options: dict[str, Any] = (
        {"solver": make_solver(arguments.solver)} if arguments.solver is not None else {}
    )
    options |= specification_options(arguments)
    if "specifications" in options and not arguments.method:
        raise InputError("Specifications need --method, since not all methods take them.")
    written = [_has_equations(path) for path in arguments.problem or ()]
    usual = ["auto"] if any(written) else COMPARED_BY_DEFAULT
    methods = [make_method(name, **options) for name in arguments.method or usual]
    plant: Any = partial(_grid_plant, arguments)
    if arguments.plant or arguments.problem:
        plant = arguments.plant and Plant.from_network(load_problem(arguments.plant))
        methods = [method for method in methods if plant or arguments.method or not method.needs_model]
    simulated = (
        {} if arguments.problem else {"samples": arguments.samples, "noise_model": arguments.noise_model}
    )
    energies, seeds = arguments.noise or [DEFAULT_NOISE_ENERGY], range(as_count(arguments.seeds, "--seeds"))
    finished, total = itertools.count(1), len(methods) * len(arguments.problem or energies) * len(seeds)
    if arguments.lengths:
        total = (total + len(methods) * len(seeds) * sum(written)) * len(arguments.lengths)

    def progress(row: Attempt) -> None:
        done = next(finished)
        console.advance(f"[{done}/{total}] {row.method}: {row.status}", done / total)

    jobs, context = as_count(arguments.jobs, "--jobs"), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(jobs, total), context) if jobs > 1 else contextlib.nullcontext() as executor:
        comparison = compare(
            plant,
            methods,
            noise_energies=energies,
            seeds=seeds,
            executor=executor,
            progress=progress,
            experiments=arguments.problem and {path: path for path in arguments.problem},
            lengths=arguments.lengths,
            checkpoint=arguments.checkpoint,
            **simulated,
        )
    try:
        if arguments.csv:
            comparison.to_csv(arguments.csv)
        if arguments.report:
            write_report(arguments.report, comparison)
    finally:
        console.say(comparison)
    return CERTIFIED if any(row.status == "certified" for row in comparison) else NO_CERTIFICATE


def _has_equations(problem: str) -> bool:
    return any(map(key_among, ProblemFile(problem).tables.values()))


def _grid_plant(arguments: Namespace, seed: int) -> Plant:
    return swing_plant(arguments.grid, seed=seed, inertia=arguments.inertia)


def _load_design(arguments: Namespace) -> tuple[Result, Network]:
    results, network = [load_result(path) for path in arguments.results], load_problem(arguments.problem)
    return results[0] if len(results) == 1 else join_shares(results, [s.name for s in network]), network


def run_verify(arguments: Namespace, console: Console) -> int:
    result, network = _load_design(arguments)
    try:
        bound, result = verified(result, network, arguments.exact)
    except CertificateError as error:
        console.say(f"Not verified: {error}.")
        return NO_CERTIFICATE
    check = result.model_check
    doubted, exact = is_doubted(check), arguments.exact and not scope(result)
    how = " exactly" + ", given the fitted set of plants" * bool(result.structures)
    console.say(
        sentences(f"Verified{scope(result)}{how * exact}:", *claims(bound, result)),
        NOTHING_EXACT * (arguments.exact and not has_proof(result)),
        check and doubted and model_warning(check),
        *basis(result),
    )
    return CERTIFIED


def run_export(arguments: Namespace, console: Console) -> int:
    require_destinations(
        {"controller": arguments.out, "table of test vectors": vectors_beside(arguments.out)},
        [*arguments.results, *problem_files(arguments.problem)],
        arguments.force,
    )
    result, network = _load_design(arguments)
    try:
        flags = (getattr(arguments, flag) for flag in Options._fields[:-1])
        options = Options(*flags, ProblemFile(arguments.problem).units)  # type: ignore[call-arg]
        exactly = write_controller(arguments.out, result, network, options)
    except CertificateError as error:
        console.say(f"Not verified, so nothing is written: {error}.")
        return NO_CERTIFICATE
    rows, dt = result.preparation.downsample, result.preparation.of(network).dt
    period = f" every dt = {dt:g}" if dt else f" once every {rows} samples" if rows > 1 else " once a sample"
    calls = {".py": "Controller().step", ".fmu": "its step"}
    call = calls.get(Path(arguments.out).suffix.lower(), "it as its heading shows,")
    console.say(
        f"{'Verified, and wrote' if result.certified else 'Wrote'} {arguments.out}. Call {call}{period}.",
        f"Check the installed code against {vectors_beside(arguments.out)}.",
        exactly,
    )
    say_tests(result, network, console)
    return CERTIFIED


def run_monitor(arguments: Namespace, console: Console) -> int:
    console.say(found := monitor(load_result(arguments.result), arguments.problem, arguments.log))
    return CERTIFIED if found.fits else NO_CERTIFICATE


def run_experiment(arguments: Namespace, console: Console) -> int:
    require_destinations({"inputs": arguments.out}, problem_files(arguments.problem))
    with located(arguments.problem):
        plan = experiment(
            arguments.problem,
            arguments.samples,
            seed=arguments.seed,
            amplitude=amplitudes(arguments),
            setpoints=arguments.setpoints,
        )
    text = plan.csv()
    require_own_kind(
        arguments.out,
        "list of these inputs",
        re.escape(text[: text.index("\n") + 1].encode()),
        arguments.force,
    )
    write_atomically(arguments.out, text)
    console.say(
        *plan.notes,
        f"Wrote {plan.values.shape[1]:,} rows to {arguments.out}. Apply them, log all signals"
        f"{' and set points' * arguments.setpoints}, and add that log to data.",
        "If the plant is unstable or drifts, keep its loops running, and use --setpoints."
        * (not arguments.setpoints),
    )
    return CERTIFIED


def run_analyze(arguments: Namespace, console: Console) -> int:
    require_destinations(
        {"result": arguments.out, "plant": arguments.bad_plant},
        [arguments.gain, *problem_files(arguments.problem)],
        arguments.force,
    )
    network = load_problem(arguments.problem)
    if arguments.gain.lower().endswith(".json"):
        dynamic = {"structures", "dynamics", "pid"} & set(read_json(arguments.gain))
        gains: Any = load_result(arguments.gain) if dynamic else load_gains(arguments.gain)
    elif is_pid_table(arguments.gain):
        gains = load_pid_table(arguments.gain)
    else:
        gains = load_gain(arguments.gain, network.states, network.inputs)
    with located(f"{arguments.problem} with {arguments.gain}"):
        analysis = analyze(network, gains)
    result, worst = analysis.result, analysis.bad_h2_norm
    with saved(result, arguments.out, console):
        first, *rest = verdict(result)
        console.say(first if result.certified else "Not certified: no bound was found for this gain.", *rest)
        console.say(*(grounds(result) if arguments.verbose else ()))
        if worst is not None and (arguments.verbose or not result.sampling):
            effect = "makes the loop unstable" if worst == float("inf") else f"has the H2 norm {worst:.6g}"
            console.say(f"The worst plant found among those that fit {effect}.")
    if arguments.bad_plant and analysis.bad_plant is not None:
        analysis.save_bad_plant(arguments.bad_plant)
        if os.path.isfile(arguments.bad_plant):
            write_atomically(
                arguments.bad_plant, BAD_PLANT_HEADING.encode() + Path(arguments.bad_plant).read_bytes()
            )
    return CERTIFIED if result.certified else NO_CERTIFICATE


def run_identify(arguments: Namespace, console: Console) -> int:
    logs = [*problem_files(arguments.problem), *filter(None, [arguments.validate])]
    require_destinations({"report": arguments.report}, logs, arguments.force)
    network = (file := ProblemFile(arguments.problem)).network()
    with located(arguments.problem):
        model = identify(network)
        shown = model if arguments.order is None else model.reduced(arguments.order)
        console.say(f"The plant is described by {shown.description}.", model.remarks)
        if not model.local_models and arguments.order is None:
            console.say(
                f"Within its uncertainty, a model of order {len(model.reduced().plant.A)} does as well."
            )
        rows = shown.gain_rows()
        console.say(
            text_table(GAINS_HEADER, rows[:MOST_ROWS], left=2),
            f"... and {len(rows) - MOST_ROWS} more" * (len(rows) > MOST_ROWS),
        )
        if arguments.validate:
            log = file.recording(network.subsystems[0].name, list(model.setting.sizes), arguments.validate)
            console.say(f"Simulated freely on {arguments.validate}:", repr(shown.validate(log)))
        if arguments.report:
            write_report(arguments.report, shown)
    return NO_CERTIFICATE if network.needs_fitting and log_refusal_reason(network) else CERTIFIED


def run_check(arguments: Namespace, console: Console) -> int:
    with located(arguments.problem):
        diagnosis = diagnose(arguments.problem)
    console.say(diagnosis)
    file = ProblemFile(arguments.problem)
    if arguments.largest_noise and any(one.refuted for one in diagnosis):
        console.say("No noise bound is searched for, since none can make up for a wrong model class.")
    elif arguments.largest_noise:
        for one in diagnosis:
            if one.noise is None and one.least_noise is not None:
                file.tables[one.name]["noise"] = {"energy": one.least_noise.energy}  # type: ignore[attr-defined]
        with contextlib.suppress(InputError):
            console.say(_describe_largest_noise(file.network()))
    if diagnosis.consistent and any(isinstance(one.noise, ConfidenceSet) for one in diagnosis):
        file.assume_no_noise()
        network = file.network()
        if refusal_reason := log_refusal_reason(network):
            console.say(refusal_reason)
        elif network.has_equations:
            console.say(*describe_equations(network))
        elif file.method != "auto" and least_bound_alone(network) == math.inf:
            console.say(explain_infeasible(network))
    if not diagnosis.consistent:
        console.error(f"{arguments.problem}: {next(one.message for one in diagnosis if not one.consistent)}")
    return CERTIFIED if diagnosis.consistent else BAD_INPUT


def _describe_largest_noise(network: Network) -> str:
    limit = largest_noise(network)
    if limit is None:
        return "No noise bound that the data allow can be certified."
    if limit.factor == float("inf"):
        return "Any noise bound can be certified: what is known beside the data is enough."
    bounds = [f"  {s.name}: {s.noise}" for s in limit.network if s.noise is not None]
    more = [f"  ... and {len(bounds) - SHOWN_LAWS} more"] if len(bounds) > SHOWN_LAWS else []
    stated = f", {limit.factor:.3g} times the stated amplitudes" if limit.factor < 1e30 else ""
    heading = f"The largest noise bounds that {limit.result.method} can certify{stated}:"
    caveat = (
        "This is the design's margin, and no advice: state only a bound that the real noise keeps within."
    )
    return "\n".join([heading, *bounds[:SHOWN_LAWS], *more, caveat])


def run_init(arguments: Namespace, console: Console) -> int:
    require_destinations({"problem": arguments.out}, [*arguments.data, *filter(None, [arguments.graph])])
    if os.path.isfile(arguments.out) and not arguments.force:
        raise InputError(f"{arguments.out}: this file exists. Choose another with --out, or add --force.")
    with located(", ".join(arguments.data)):
        text, notes = problem_template(
            arguments.data,
            arguments.out,
            ask=partial(_ask_for_inputs, console),
            **{name: getattr(arguments, name) for name in OPTIONS},
        )
    write_atomically(arguments.out, text)
    following = f"{'check' if arguments.states else 'design --out result.json'} {shlex.quote(arguments.out)}"
    console.say(*notes, f"Wrote {arguments.out}. Check its guesses, then run: h2synth {following}")
    return CERTIFIED


def _ask_for_inputs(console: Console, doubt: InputsInDoubt) -> list[str]:
    names = list(doubt.candidates)
    rows = [(str(number), *row) for number, row in enumerate(doubt.candidates.items(), 1)]
    question = "\n".join(
        [
            "The log does not show clearly which signals are the inputs.",
            text_table(("", "candidate", "evidence"), rows, left=3),
            "Which does your controller set? Give numbers or names, with commas between them:",
        ]
    )
    answer = console.ask(question)
    words = re.split(r"[,\s]+" if re.fullmatch(r"[\d,\s]+", answer) else r"\s*,\s*", answer)
    return [
        names[int(word) - 1] if word.isdecimal() and 0 < int(word) <= len(names) else word
        for word in words
        if word
    ]
