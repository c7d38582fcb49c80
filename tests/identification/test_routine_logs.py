"""The model of low order, judged by the plants that made the logs."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from field_logs import lag, lag_rig, open_loop, write
from rigs import cost, matrices
from routine import KINDS, routine_log
from routine_trials import drafted, trial
from scipy import signal

import h2synth as h2
from h2synth.identification.schedule import period_of

pytestmark = pytest.mark.filterwarnings("ignore::h2synth.DataWarning")


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(KINDS)))
def test_a_routine_log_gives_a_better_controller_than_the_loops_that_made_it(seed, kind):
    row = trial(seed, kind=kind)
    assert row["ours"] < row["loops"] and row["ours"] <= row["bound"]
    assert row["in service"] < 1.05 or row["warned"]


@pytest.mark.parametrize("seed", [32, 10045])
def test_a_fit_that_a_load_has_misled_gives_no_false_claim(seed):
    """These fits are five standard errors off. The first loop needs its margin, and the second its room."""
    row = trial(seed)
    assert row["ours"] <= row["bound"]


@pytest.mark.parametrize(("seed", "kind"), [(30006, "rigs"), (1, "vessels")])
def test_the_verdict_warns_where_only_a_regression_fits_a_scheduled_log(seed, kind, tmp_path):
    """The first plant's true cost is twice the bound."""
    plant = routine_log(seed, log := tmp_path / "log.csv", kind, count=1)
    result = h2.Auto().design(drafted(log, ["u1"], ["y1"], plant.top))
    assert result.certified and ("stated probability may be too high" in str(result)) == (kind == "rigs")


def test_bounds_have_more_room_where_a_fit_may_be_misled(tmp_path, monkeypatch):
    plant = routine_log(1, log := tmp_path / "log.csv", "vessels", count=1)
    wide = h2.PID().design(network := drafted(log, ["u1"], ["y1"], plant.top))
    monkeypatch.setattr("h2synth.validation.on_draws.STRETCH", 1.0)
    narrow = h2.certify(network, wide)
    assert wide.h2_bound > 1.05 * narrow.h2_bound


@pytest.mark.parametrize("seed", range(4))
def test_a_daily_load_is_not_taken_for_the_inputs_effect(seed, tmp_path):
    plant = routine_log(seed, log := tmp_path / "log.csv", "vessels", count=1)
    network = drafted(log, ["u1"], ["y1"], plant.top)
    model, (A, B, C, *_) = h2.MultiscaleEstimator().fit(network), plant.rig
    assert "low order" in model.description and network.subsystems[0].setpoints == {"y1": "setpoint1"}
    true = (C @ np.linalg.solve(np.eye(len(A)) - A, B)).item()
    *_, low, high = model.gain_rows()[0]
    assert 0 < low < true < high
    # The loop crosses over near this frequency.
    z = np.exp(0.1j)
    assert model.nominal[0, 0](z) == pytest.approx(
        (C @ np.linalg.solve(z * np.eye(len(A)) - A, B)).item(), rel=0.2
    )


def test_a_log_in_open_loop_keeps_the_regression(tmp_path):
    network = h2.init(write(tmp_path / "log.csv", **open_loop(0)))
    assert "ARX" in h2.MultiscaleEstimator().fit(network).description
    assert h2.RoutineEstimator().fit(network).gain_rows()[0][2] == pytest.approx(0.2, rel=0.15)


@pytest.mark.parametrize("row", [6, 120, 300])
def test_one_step_is_enough_for_a_pi_wherever_it_lies(run, row):
    valve = 30 + 10.0 * (np.arange(500) >= row)
    noise = 0.2 * np.random.default_rng(row).normal(size=500)
    write(valve=valve, temp=20 + 2 * lag(valve - 30, 30, delay=3) + noise)
    run("init", "log.csv", "--inputs", "valve", "--outputs", "temp")
    Path("problem.toml").write_text(Path("problem.toml").read_text().replace("# integral", "integral"))
    assert run("design", "problem.toml", "--method", "pid", "--out", "r.json")[0] == 0
    (s,), result = h2.load_problem("problem.toml"), h2.load_result("r.json")
    rig = lag_rig(2, 30, 3, 0.2).with_load(s.load["valve"])
    assert s.integral and cost(rig, matrices(result.controller()), s.Q, s.R) < result.h2_bound**2


def test_rows_that_are_means_are_known_as_such(tmp_path):
    plant = routine_log(0, log := tmp_path / "log.csv", "rooms", count=1, means=3)
    result = h2.Auto().design(drafted(log, ["u1"], ["y1"], plant.top))
    (s,) = drafted(log, ["u1"], ["y1"], plant.top)
    assert "may be means" in result.model_check.message
    assert cost(plant.stationary().slower(3), matrices(result.controller()), s.Q, s.R) < result.h2_bound**2


def test_a_schedule_is_found_and_ringing_is_none():
    rng = np.random.default_rng(0)
    for period in (24, 96, 288):
        daily = np.arange(10 * period) % period < period // 3
        assert period_of(daily + 0.01 * rng.normal(size=len(daily))) == period
    ringing = np.convolve(rng.normal(size=3000), 0.97 ** np.arange(200) * np.sin(np.arange(200) / 4))
    assert period_of(ringing) == 0


def test_a_result_on_this_model_is_verified_and_bound_to_its_set_points(run):
    routine_log(1, "log.csv", "rooms", count=1)
    run("init", "log.csv", "--inputs", "u1", "--outputs", "y1")
    assert run("design", "problem.toml", "--out", "r.json")[0] == 0
    assert '"routine"' in Path("r.json").read_text() and run("verify", "problem.toml", "r.json")[0] == 0
    table = pd.read_csv("log.csv")
    table.assign(setpoint1=table["setpoint1"] + 1).to_csv("log.csv", index=False)
    assert run("verify", "problem.toml", "r.json")[0] != 0


@pytest.mark.parametrize("seed", range(3))
def test_steps_with_rounded_edges_and_a_flickering_digit_are_no_feedback(run, seed):
    edges = np.convolve(np.repeat([0.3, 0.3, 0.62, 0.34, 0.57, 0.28], 160), np.hanning(14) / 6.5, "valid")
    volts = signal.lfilter([0, 8 * 0.0016], [1, -1.9664, 0.968], edges - 0.3) + 2.4
    noise = np.random.default_rng(seed).normal(size=(2, len(edges)))
    write(duty_cmd=(edges + 0.004 * noise[0]).round(2), v_load=(volts + 0.005 * noise[1]).round(2))
    run("init", "log.csv")
    status, output = run("design", "problem.toml")
    assert status == 0 and "only follows" not in output
