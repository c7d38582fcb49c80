"""Logs that cannot tell what the plant is are refused with their real cause, and others are not."""

from pathlib import Path

import numpy as np
import pytest
from rigs import Rig, cost, matrices, record, write_log

import h2synth as h2

LAG = Rig(*(np.array([[value]]) for value in (0.9, 0.1, 1.0, 0.05, 0.0)), np.array([30.0]), np.array([50.0]))
PROPORTIONAL = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), np.array([[-2.0]])
PI = tuple(np.array([[value]]) for value in (1.0, 1.0, -0.2, -2.0))


def designed(run, *flags):
    advice = run("init", "log.csv", "--force")[1]
    status, output = run("design", "problem.toml", "--out", "r.json", *flags)
    return status, advice + output


def under_feedback(controller, dither, readback):
    rng = np.random.default_rng(0)
    y, u = record(LAG, dither * rng.normal(size=(1, 4000)), rng, controller)
    write_log("log.csv", y, u + readback * rng.normal(size=u.shape))


@pytest.mark.parametrize("method", ["auto", "distributed-gray-box"])
@pytest.mark.parametrize("controller", [PROPORTIONAL, PI], ids=["P", "PI"])
@pytest.mark.parametrize(
    ("readback", "cause"), [(0.0, "only follows the outputs"), (0.01, "readback"), (0.2, "readback")]
)
def test_feedback_is_no_excitation(run, method, controller, readback, cause):
    under_feedback(controller, 0.0, readback)
    status, output = designed(run, "--method", method)
    assert status == 1 and cause in output and "input_shift" not in output and "more rows" not in output
    assert cause in run("check", "problem.toml")[1] + h2.explain_infeasible(h2.load_problem("problem.toml"))


def test_a_real_dither_works_and_a_faint_one_by_its_key(run):
    under_feedback(PI, 0.5, 0.0)
    assert designed(run)[0] == 0
    under_feedback(PI, 0.025, 0.0)
    status, output = designed(run)
    assert status == 1 and "dither = true" in output
    Path("problem.toml").write_text(Path("problem.toml").read_text() + "dither = true\n")
    assert run("design", "problem.toml", "--out", "r.json")[0] == 0
    (s,), result = (network := h2.load_problem("problem.toml")), h2.load_result("r.json")
    assert cost(LAG.with_load(s.load["u1"]), matrices(result.controller()), s.Q, s.R) < result.h2_bound**2
    h2.save_problem(network, "copy.toml")
    assert h2.load_problem("copy.toml")["s1"].dither and "format = 2" in Path("copy.toml").read_text()


@pytest.mark.parametrize(
    ("episodes", "length", "refused"),
    [(400, 10, True), (800, 5, True), (100, 10, True), (1500, 2, True), (40, 100, False)],
)
def test_episodes_must_outlast_the_memory_of_the_noise(run, episodes, length, refused):
    rig, rng = LAG._replace(A=np.array([[1.02]]), W=np.array([[0.1]]), V=np.eye(1)), np.random.default_rng(0)
    runs = [record(rig, rng.choice([-1.0, 1.0], (1, length)), rng) for _ in range(episodes)]
    write_log("log.csv", *map(np.hstack, zip(*runs)), episode=length)
    status, output = designed(run)
    assert (status, "too short for the memory" in output) == (refused, refused) and "more rows" not in output
    if not refused:
        (s,), result = h2.load_problem("problem.toml"), h2.load_result("r.json")
        assert cost(rig.with_load(s.load["u1"]), matrices(result.controller()), s.Q, s.R) < result.h2_bound**2


def test_a_smooth_input_is_not_taken_for_feedback(run):
    rng, time = np.random.default_rng(0), np.arange(1000)
    u = sum(np.sin(rate * time + rate**-1) for rate in (0.011, 0.029, 0.053, 0.1))[None]
    y, u = record(LAG._replace(V=np.array([[0.02]])), u, rng)
    write_log("log.csv", y, u.round(4))
    assert "feedback" not in (output := designed(run)[1]) and "only follows" not in output
