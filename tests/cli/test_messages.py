"""No message contradicts the truth, and none is missing."""

import signal
import tempfile
import time
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import lfilter

import h2synth as h2


@pytest.fixture
def ctrl_c():
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    signal.signal(signal.SIGINT, handler)


def checked(x, u, bound):
    one = h2.BlackBoxSubsystem(
        name="a",
        states=["x"],
        inputs=["u"],
        data=h2.Dataset(x, u, ["x"], ["u"]),
        noise=h2.PerSampleBound(bound),
    )
    return h2.DistributedGrayBox().design(h2.Network([one], dt=1.0))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["sine", "drift", "steps"])
def test_slow_noise_within_its_bound_raises_no_alarm(kind, seed):
    u, e = np.random.default_rng(seed).normal(size=(2, 400))
    d = {
        "sine": np.sin(np.arange(400) / 40),
        "drift": lfilter([1], [1, -0.98], e),
        "steps": e[:8].repeat(50),
    }[kind]
    result = checked(lfilter([0, 1], [1, -0.9], u + 0.05 * d / np.abs(d).max()), u, 0.0501)
    K, check = result.K.item(), result.model_check
    assert check.status == "passed" and "not white" in str(result)
    assert check.h2_norm == pytest.approx(np.sqrt((1 + K**2) / (1 - (0.9 - K) ** 2)), rel=0.01)


def test_a_hidden_state_does_not_pass_for_coloured_noise():
    u, e = np.random.default_rng(0).normal(size=(2, 400))
    hidden = lfilter([0, 0.01], [1, -0.8], u)
    check = checked(lfilter([0, 1], [1, -0.9], u + hidden + 0.002 * e), u, 0.08).model_check
    assert check.status in ("doubtful", "failed")


def test_printing_a_result_gives_the_commands_verdict(run, problem):
    output = run("design", problem, "--out", "r.json")[1]
    assert str(h2.load_result("r.json")).splitlines()[0] in output.splitlines()


def test_the_first_ctrl_c_stops_a_stage_that_never_looks_up(run, problem, ctrl_c, monkeypatch):
    def endless(*_):
        ctrl_c()
        for _ in range(3000):
            time.sleep(0.01)

    Path("r.json").write_text(earlier := '{"format": 1, "status": "infeasible"}')
    monkeypatch.setattr("h2synth.cli.design._designed", endless)
    status, output = run("design", problem, "--out", "r.json", "--report", "r.html")
    assert status == 130 and Path("r.json").read_text() == earlier
    assert "r.json is not written. The earlier file is unchanged. r.html is not written." in output


def test_ctrl_c_during_the_report_says_that_the_result_is_saved(run, problem, ctrl_c, monkeypatch):
    monkeypatch.setattr("h2synth.cli.design.write_report", lambda *_, **__: ctrl_c())
    status, output = run("design", problem, "--out", "r.json", "--report", "r.html")
    assert status == 130 and "r.json is written. r.html is not written." in output


@pytest.mark.parametrize(
    ("heading", "words"),
    [
        ('format = "2"\nmethod = " Structured"', None),
        ('format\u00a0=\u00a02  # "\nmethod =\u2009"structured"', None),
        ('format = 2\nmethod = ""', "method is empty"),
        ("format = 2\nmethod = \u201cauto\u201d", "curly quotes"),
    ],
)
def test_a_problem_file_that_was_typed_or_pasted(heading, words, run, problem):
    problem.write_text(
        heading + "\n" + problem.read_text().partition("format = ")[2].partition("\n")[2], "utf-8"
    )
    status, output = run("design", problem, "--out", "r.json")
    assert (status == 2 and words in output) if words else h2.load_result("r.json").method == "structured"


def test_an_empty_flag_is_refused(run, problem):
    assert run("design", problem, "--method", "") == (
        2,
        "h2synth: error: --method is empty. Give it a name, or leave it out.\n",
    )


def test_a_read_only_result_stays(run, problem):
    run("design", problem, "--out", "r.json")
    Path("r.json").chmod(0o444)
    before = Path("r.json").read_text()
    status, output = run("design", problem, "--out", "r.json", "--method", "structured")
    assert status == 2 and "read-only" in output and Path("r.json").read_text() == before


def test_a_result_that_cannot_be_written_is_kept_elsewhere(run, problem, result, tmp_path, monkeypatch):
    Path("gone").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr("h2synth.cli.design._designed", lambda *_: Path("gone").rmdir() or result)
    status, output = run("design", problem, "--out", "gone/r.json")
    (spare,) = tmp_path.glob("h2synth-*/result.json")
    assert status == 2 and str(spare) in output and h2.load_result(spare).h2_bound == result.h2_bound
