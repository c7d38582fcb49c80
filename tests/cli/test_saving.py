"""A result survives whatever happens to the terminal, and says the format that it is in."""

import errno
import io
import os
import signal
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import attrs
import numpy as np
import pytest

import h2synth as h2
from h2synth.cli import main
from h2synth.core.deadline import seconds_left

COMMAND = [sys.executable, "-m", "h2synth"]
INTERRUPTED_IMPORT = """
import signal, sys

class Interrupting:
    def find_spec(self, name, *_):
        if name == "numpy":
            signal.raise_signal(signal.SIGINT)

signal.signal(signal.SIGINT, signal.default_int_handler)
sys.meta_path.insert(0, Interrupting())
from h2synth.cli import main
sys.exit(main(["compare"]))
"""


@pytest.fixture
def ctrl_c(monkeypatch):
    """Press Ctrl-C once the solver has a bound, if the list is not empty."""
    presses, handler = [], signal.signal(signal.SIGINT, signal.default_int_handler)

    def progress(_, entry):
        if entry.bound and presses:
            signal.raise_signal(presses.pop())

    monkeypatch.setattr("h2synth.cli.console.Console.progress", progress)
    yield lambda: presses.append(signal.SIGINT)
    signal.signal(signal.SIGINT, handler)


@pytest.mark.parametrize("output", ["closed pipe", "/dev/full"])
def test_a_result_is_saved_although_nothing_can_be_printed(problem, tmp_path, output):
    if output == "closed pipe":
        reader, stdout = os.pipe()
        os.close(reader)
    else:
        stdout = (
            os.open(output, os.O_WRONLY) if os.path.exists(output) else pytest.skip("there is no full device")
        )
    arguments = ["design", problem, "--out", tmp_path / "r.json"]
    done = subprocess.run([*COMMAND, *arguments], stdout=stdout, stderr=subprocess.PIPE, text=True)
    os.close(stdout)
    assert h2.load_result(tmp_path / "r.json").certified and "Traceback" not in done.stderr
    assert (done.returncode, "cannot be written" in done.stderr) == (
        (2, True) if output == "/dev/full" else (0, False)
    )


@pytest.mark.parametrize("command", ["design", "analyze", "compare"])
def test_files_are_saved_before_anything_is_printed(problem, result, tmp_path, monkeypatch, command):
    class Failing(io.StringIO):
        def write(self, text):
            seen.append(out.exists())
            raise BrokenPipeError(errno.EPIPE, "Broken pipe")

    seen, out = [], tmp_path / "out"
    result.save(tmp_path / "gain.json")
    arguments = {
        "design": [problem, "--out", out],
        "analyze": [problem, tmp_path / "gain.json", "--out", out],
        "compare": ["--problem", problem, "--method", "structured", "--csv", out],
    }
    monkeypatch.setattr(sys, "stdout", Failing())
    assert main([command, *map(str, arguments[command])]) == 0 and seen and all(seen)


def test_an_interrupted_run_is_kept_and_never_replaces_a_finished_one(run, problem, ctrl_c):
    ctrl_c()
    assert run("design", problem, "--out", "r.json")[0] == 0 and h2.load_result("r.json").interrupted
    assert run("design", problem, "--out", "r.json")[0] == 0 and not h2.load_result("r.json").interrupted
    finished = Path("r.json").read_text()
    ctrl_c()
    status, output = run("design", problem, "--out", "r.json", "--report", "r.html")
    assert status == 0 and "r.interrupted.json" in output and not Path("r.html").exists()
    assert Path("r.json").read_text() == finished and h2.load_result("r.interrupted.json").certified


def test_ctrl_c_while_the_answer_is_checked_loses_nothing(run, problem, ctrl_c, monkeypatch):
    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        return h2.check_certificate(*arguments)

    monkeypatch.setattr("h2synth.design.certification.check_certificate", interrupted)
    assert run("design", problem, "--out", "r.json")[0] == 0 and h2.load_result("r.json").converged


def test_ctrl_c_during_start_up_gives_no_traceback():
    done = subprocess.run([sys.executable, "-c", INTERRUPTED_IMPORT], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "h2synth: error: interrupted. No file is written.\n")


def test_a_time_limit_is_for_all_stages_together(network):
    left = []
    solver = h2.ADMMSolver(
        time_limit=1000.0, progress=lambda entry: left.append((entry.stage, seconds_left()))
    )
    h2.DistributedRefined(solver).design(network)
    stages, seconds = zip(*left)
    assert len(set(stages)) == 3 and seconds[0] < 1000 and list(seconds) == sorted(seconds, reverse=True)


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="there is no timer")
@pytest.mark.parametrize(
    ("stage", "status"),
    [
        ("cli.design.load_problem", None),
        ("design.methods.distributed.TheoremOne", "not_converged"),
        ("design.certification.check_model", "certified"),
    ],
)
def test_the_time_limit_cuts_off_a_stage_that_cannot_stop(run, problem, monkeypatch, stage, status):
    def endless(*_):
        signal.setitimer(signal.ITIMER_REAL, min(signal.getitimer(signal.ITIMER_REAL)[0], 0.01))
        time.sleep(10)
        pytest.fail("the stage was not cut off")

    monkeypatch.setattr(f"h2synth.{stage}", endless)
    code, output = run("design", problem, "--time-limit", 1000, "--out", "r.json")
    assert code == (status != "certified") and "time limit" in output
    assert status is None or h2.load_result("r.json").status == status


def test_export_runs_the_exact_check(run, problem, result, monkeypatch):
    def refusing(*_):
        raise h2.CertificateError("it is not exact")

    result.save("r.json")
    assert "exact check has passed" in run("export", problem, "r.json", "--out", "good.py")[1]
    monkeypatch.setattr("h2synth.certificates.exact.check.exact_bound", refusing)
    assert run("export", problem, "r.json", "--out", "bad.py")[0] == 1 and not Path("bad.py").exists()
    monkeypatch.setitem(sys.modules, "h2synth.certificates.exact.check", None)
    status, output = run("export", problem, "r.json", "--out", "bad.py")
    assert status == 0 and "has not run" in output and "has not run" in Path("bad.py").read_text()


@pytest.mark.parametrize(
    ("change", "number"),
    [
        ({}, 1),
        ({"noise": h2.ConfidenceSet()}, 2),
        ({"operating_point": "fit"}, 2),
        ({"downsample": 2}, 2),
        ({"input_shift": 1}, 2),
        ({"channels": ["load"]}, 2),
    ],
    ids=str,
)
def test_a_problem_with_a_newer_key_says_format_2(network, tmp_path, change, number):
    h2.save_problem(h2.Network([attrs.evolve(s, **change) for s in network]), tmp_path / "p.toml")
    assert tomllib.loads((tmp_path / "p.toml").read_text())["format"] == number


@pytest.mark.parametrize(("flags", "number"), [((), 1), (("--disturbances", "w"), 2), (("--missing", -9), 2)])
def test_init_says_format_2_if_it_writes_a_newer_key(run, flags, number):
    np.savetxt(
        "log.csv", np.random.default_rng(0).normal(size=(50, 3)), delimiter=",", header="x,u,w", comments=""
    )
    assert run("init", "log.csv", "--states", "x", *flags)[0] == 0
    assert tomllib.loads(Path("problem.toml").read_text())["format"] == number
