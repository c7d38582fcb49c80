"""What an input does within a row is put down to the plant only where the log rules out feedback."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hidden import flexible_log
from log_trials import recorded
from rigs import Rig, cost, matrices, record, write_log
from row_means import heated_room, ventilation

import h2synth as h2

pytestmark = pytest.mark.filterwarnings("ignore::h2synth.DataWarning")
LAG = Rig(*(np.array([[value]]) for value in (0.9, 0.1, 1.0, 0.05, 0.0)), np.array([30.0]), np.array([50.0]))
PI = tuple(np.array([[value]]) for value in (1.0, 1.0, -0.2, -2.0))
LEAD = tuple(np.array([[value]]) for value in (0.0, 1.0, 3.2, -4.0))
VENTILATED = "--inputs", "damper", "--outputs", "co2", "--disturbances", "people"
ONE_LOOP = "--inputs", "u1", "--outputs", "y1"


def drafted(run, flags, settings=""):
    said = run("init", "log.csv", "--force", *flags)[1]
    Path("problem.toml").write_text(settings + "\n" + Path("problem.toml").read_text())
    return said


def designed(run):
    return run("design", "problem.toml", "--out", "r.json", "--force")


def holds_on(rig):
    (s,), result = h2.load_problem("problem.toml"), h2.load_result("r.json")
    return cost(rig.with_load(s.load["u1"]), matrices(result.controller()), s.Q, s.R) < result.h2_bound**2


@pytest.mark.parametrize("seed", range(8))
def test_a_staged_controller_within_the_row_is_never_taken_for_the_plant(run, seed):
    pd.DataFrame(ventilation(seed)).to_csv("log.csv", index=False)
    advice = drafted(run, VENTILATED)
    status, output = designed(run)
    assert status == 1 and "within one row" in output and "input_shift" not in advice + output
    for shift in (1, 2):
        drafted(run, VENTILATED, f"input_shift = {shift}")
        status, output = designed(run)
        assert status == 1 and "Remove input_shift" in output


def test_the_same_room_with_no_controller_gets_one_that_opens_the_damper(run):
    pd.DataFrame(ventilation(0, staged=False)).to_csv("log.csv", index=False)
    drafted(run, VENTILATED)
    assert designed(run)[0] == 0 and h2.load_result("r.json").controller().dcgain()[0, 0] > 0


@pytest.mark.parametrize("controller", [PI, LEAD], ids=["PI", "lead"])
@pytest.mark.parametrize(
    "settings", ["input_shift = 1", "input_shift = 3", "input_shift = 1\ndownsample = 2"]
)
def test_no_shift_makes_excitation_of_feedback(run, controller, settings):
    rng = np.random.default_rng(0)
    y, u = record(LAG, np.zeros((1, 3000)), rng, controller)
    write_log("log.csv", y, u + 0.03 * rng.normal(size=u.shape))
    drafted(run, ONE_LOOP, settings)
    status, output = designed(run)
    assert status == 1 and "Remove" in output


def test_a_dither_excuses_a_true_shift_and_no_false_one(run):
    rng = np.random.default_rng(0)
    y, u = record(LAG, 0.2 * rng.normal(size=(1, 3000)), rng, PI)
    write_log("log.csv", y, u)
    drafted(run, ONE_LOOP)
    assert designed(run)[0] == 0 and holds_on(LAG)
    drafted(run, ONE_LOOP, "input_shift = 1\ndither = true")
    status, output = designed(run)
    assert status == 1 and "logged on time" in output
    write_log("log.csv", y[:, 1:], u[:, :-1])
    drafted(run, ONE_LOOP, "input_shift = 1")
    status, output = designed(run)
    assert status == 1 and "dither = true" in output
    drafted(run, ONE_LOOP, "input_shift = 1\ndither = true")
    assert designed(run)[0] == 0 and holds_on(LAG)


def test_feedback_on_white_noise_is_no_late_input(run):
    rng, static = (
        np.random.default_rng(0),
        (np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), -np.eye(1) / 5),
    )
    y, u = record(LAG._replace(W=np.array([[1e-3]]), V=np.eye(1)), np.zeros((1, 2000)), rng, static)
    write_log("log.csv", y, u + 0.03 * rng.normal(size=u.shape))
    assert "input_shift" not in drafted(run, ONE_LOOP) and designed(run)[0] == 1


@pytest.mark.parametrize(("pole", "hold"), [(0.1, 4), (0.99, 8)], ids=["fast", "slow"])
def test_a_late_input_on_a_clock_needs_no_edit(run, pole, hold):
    rig = LAG._replace(A=np.array([[pole]]), B=np.eye(1), W=np.array([[0.1]]), V=np.array([[0.1]]))
    rng = np.random.default_rng(0)
    y, u = record(rig, np.repeat(rng.choice([-1.0, 1.0], (1, 4000 // hold)), hold, axis=1), rng)
    write_log("log.csv", y[:, 1:], u[:, :-1])
    assert "input_shift = 1" in drafted(run, ONE_LOOP) and designed(run)[0] == 0 and holds_on(rig)


def test_a_resonance_that_echoes_the_inputs_clock_is_no_sign_of_feedback(run):
    flexible_log(14, "log.csv")
    ((y,), (u,)) = (one.swapaxes(0, 1) for one in recorded("log.csv"))
    write_log("log.csv", y[:, 1:], u[:, :-1])
    assert "input_shift = 1" in drafted(run, ONE_LOOP)


def test_means_over_the_period_need_no_edit(run):
    room = heated_room(0)
    wall = np.convolve(room["air"] - 12, 0.1 * 0.9 ** np.arange(80))[: len(room["air"])]
    wall = np.append(0, wall[:-1]) + 0.05 * np.random.default_rng(0).normal(size=len(wall))
    pd.DataFrame(room | {"wall": wall}).to_csv("log.csv", index=False)
    drafted(run, ["--inputs", "heat"])
    network = h2.load_problem("problem.toml")
    assert "air" in network.states and network.subsystems[0].input_shift == 1 and designed(run)[0] == 0
    law = h2.load_result("r.json").controller()
    assert law.D[0, law.input_labels.index("air")] < 0
