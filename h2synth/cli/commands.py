"""The commands other than design."""

import contextlib
import itertools
import multiprocessing
import os
import shlex
from argparse import Namespace
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from h2synth._arrays import as_count
from h2synth._storage import write_atomically
from h2synth.cli.console import BAD_INPUT, CERTIFIED, NO_CERTIFICATE, Console
from h2synth.cli.design import QUICK_STATES, describe_largest_noise, problem_files, require_destinations, save
from h2synth.comparison.harness import DEFAULT_NOISE_ENERGY, compare
from h2synth.comparison.table import Attempt
from h2synth.diagnosis.data import diagnose
from h2synth.errors import CertificateError, InputError, located
from h2synth.methods.analysis import analyze
from h2synth.methods.catalog import COMPARED_BY_DEFAULT, make_method, make_solver
from h2synth.plants.swing import swing_plant
from h2synth.problems.reading import ProblemFile, load_problem
from h2synth.problems.recordings import load_data
from h2synth.problems.template import problem_template
from h2synth.problems.writing import save_problem
from h2synth.report.page import write_report
from h2synth.results.file import load_gains, load_result
from h2synth.results.result import round_up
from h2synth.results.shares import join_shares
from h2synth.results.wording import verdict
from h2synth.subsystems.kinds import with_model
from h2synth.subsystems.network import Network


def run_compare(arguments: Namespace, console: Console) -> int:
    require_destinations([arguments.csv, arguments.report], filter(None, [arguments.grid]))
    if arguments.solver and not arguments.method:
        raise InputError("--solver needs --method, since no solver suits all methods.")
    options = {"solver": make_solver(arguments.solver)} if arguments.solver else {}
    methods = [make_method(name, **options) for name in arguments.method or COMPARED_BY_DEFAULT]
    energies, seeds = arguments.noise or [DEFAULT_NOISE_ENERGY], range(as_count(arguments.seeds, "--seeds"))
    finished, total = itertools.count(1), len(methods) * len(energies) * len(seeds)

    def progress(row: Attempt) -> None:
        console.status(f"[{next(finished)}/{total}] {row.method}: {row.status}")

    jobs, context = as_count(arguments.jobs, "--jobs"), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(min(jobs, total), context) if jobs > 1 else contextlib.nullcontext() as executor:
        comparison = compare(
            lambda seed: swing_plant(arguments.grid, seed=seed, inertia=arguments.inertia),
            methods,
            noise_energies=energies,
            seeds=seeds,
            executor=executor,
            progress=progress,
            samples=arguments.samples,
            noise_model=arguments.noise_model,
        )
    console.say(comparison)
    if arguments.csv:
        comparison.to_csv(arguments.csv)
    if arguments.report:
        write_report(arguments.report, comparison)
    return CERTIFIED if any(row.status == "certified" for row in comparison) else NO_CERTIFICATE


def run_verify(arguments: Namespace, console: Console) -> int:
    results, network = [load_result(path) for path in arguments.results], load_problem(arguments.problem)
    result = (
        results[0] if len(results) == 1 else join_shares(results, [subsystem.name for subsystem in network])
    )
    try:
        bound = result.verify(network)
    except CertificateError as error:
        console.say(f"Not verified: {error}.")
        return NO_CERTIFICATE
    console.say(f"Verified: the H2 norm is at most {round_up(bound)} for every plant that fits the data.")
    return CERTIFIED


def run_analyze(arguments: Namespace, console: Console) -> int:
    require_destinations(
        [arguments.out, arguments.bad_plant], [arguments.gain, *problem_files(arguments.problem)]
    )
    network = load_problem(arguments.problem)
    if arguments.gain.lower().endswith(".json"):
        gains: Any = load_gains(arguments.gain)
    else:
        # One row per input, in the problem's order. A blank is a zero.
        gains = np.nan_to_num(load_data(arguments.gain, network.states).signals.T)
    with located(f"{arguments.problem} with {arguments.gain}"):
        analysis = analyze(network, gains)
    result, worst = analysis.result, analysis.bad_h2_norm
    console.say(
        verdict(result) if result.certified else "Not certified: no bound was found for this gain.",
        result.message,
    )
    if worst is not None:
        effect = "makes the loop unstable" if worst == float("inf") else f"has the H2 norm {worst:.6g}"
        console.say(f"The worst plant found among those that fit {effect}.")
    save(result, arguments.out, console)
    if arguments.bad_plant and analysis.bad_plant is not None:
        subsystems = [with_model(subsystem, *analysis.bad_plant[subsystem.name]) for subsystem in network]
        save_problem(Network(subsystems, network.dt), arguments.bad_plant)
    return CERTIFIED if result.certified else NO_CERTIFICATE


def run_check(arguments: Namespace, console: Console) -> int:
    with located(arguments.problem):
        diagnosis = diagnose(arguments.problem)
    console.say(diagnosis)
    file = ProblemFile(arguments.problem)
    small = sum(len(table["states"]) for table in file.tables.values()) <= QUICK_STATES
    if arguments.largest_noise or (small and arguments.largest_noise is None):
        for one in diagnosis:
            if one.noise is None and one.least_noise is not None:
                file.tables[one.name]["noise"] = {"energy": one.least_noise.energy}  # type: ignore[attr-defined]
        with contextlib.suppress(InputError):
            console.say(describe_largest_noise(file.network()))
    elif arguments.largest_noise is None:
        console.say("Add --largest-noise for the largest noise bound that can be certified.")
    if not diagnosis.consistent:
        console.error(f"{arguments.problem}: {next(one.message for one in diagnosis if not one.consistent)}")
    return CERTIFIED if diagnosis.consistent else BAD_INPUT


def run_init(arguments: Namespace, console: Console) -> int:
    require_destinations([arguments.out], [arguments.data])
    if os.path.isfile(arguments.out) and not arguments.force:
        raise InputError(f"{arguments.out}: this file exists. Choose another with --out, or add --force.")
    names = ("states", "inputs", "time", "dt", "decimal", "encoding", "sheet")
    with located(arguments.data):
        text = problem_template(
            arguments.data, arguments.out, **{name: getattr(arguments, name) for name in names}
        )
    write_atomically(arguments.out, text)
    console.say(
        f"Wrote {arguments.out}. Check its guesses, then run: h2synth check {shlex.quote(arguments.out)}"
    )
    return CERTIFIED
