"""What a design changes in a log that it cannot use as it stands, and what it says of that."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from field_logs import held, lag, lag_rig, open_loop, smoothed, two_rooms, write
from rigs import cost, matrices
from scipy import signal

import h2synth as h2
from h2synth.core.extensible import replace
from h2synth.identification.faults import faulty_rows
from h2synth.identification.period import slower_periods

pytestmark = pytest.mark.filterwarnings("ignore::h2synth.DataWarning")
ROOMS = "--inputs", "heat1", "heat2", "--outputs", "temp1", "temp2"


def log_of(columns, **roles):
    return h2.init(columns, **roles).subsystems[0].data


def designed(run, *flags, integral=False):
    assert run("init", "log.csv", "--force", *flags)[0] == 0
    if integral:
        Path("problem.toml").write_text(Path("problem.toml").read_text().replace("# integral", "integral"))
    return run("design", "problem.toml", "--out", "r.json", "--force")


@pytest.mark.parametrize("seed", range(5))
def test_spikes_and_stale_rows_are_found_and_a_real_jump_is_kept(seed):
    columns = open_loop(seed)
    assert faulty_rows(log_of(columns)) == {}
    temp = columns["temp"]
    temp[400:] += 3 * 0.88 ** np.arange(200)
    assert faulty_rows(log_of(columns)) == {}
    temp[100] += 4
    temp[250:252] -= 3
    assert faulty_rows(log_of(columns)) == {"temp": [100, 250, 251]}


def test_many_spikes_are_heavy_tails_that_the_bound_must_cover():
    columns = open_loop(0)
    columns["temp"][20::25] += 4
    assert faulty_rows(log_of(columns, inputs=["heater"], outputs=["temp"])) == {}


def test_stale_rows_of_an_exact_log_are_named_and_the_result_is_verified(run):
    steam = held(np.random.default_rng(0), 500, 3)
    temp = 0.8 * lag(steam, 5)
    temp[-4:] = temp[-10:-6]
    write(steam_valve=steam, temp=temp)
    status, output = designed(run)
    assert status == 0 and "'temp' in data rows 497, 498, 499, 500" in " ".join(output.split())
    (s,), result = h2.load_problem("problem.toml"), h2.load_result("r.json")
    rig = lag_rig(0.8, 5).with_load(s.load["steam_valve"])
    assert cost(rig, matrices(result.controller()), s.Q, s.R) < 1.001 * result.h2_bound**2
    assert run("verify", "problem.toml", "r.json")[0] == 0
    forged = json.loads(Path("r.json").read_text())
    forged["preparation"]["faulty"]["temp"] = list(range(100))
    Path("r.json").write_text(json.dumps(forged))
    status, output = run("verify", "problem.toml", "r.json")
    assert status != 0 and "not faults of this log" in " ".join(output.split())


def test_only_a_narrow_band_suggests_a_longer_period():
    u = np.random.default_rng(0).normal(size=2000)
    assert slower_periods(log_of({"u": u, "y": lag(u, 3)})) == []
    assert min(slower_periods(log_of(smoothed(0), inputs=["drive"], outputs=["height"]))) > 3


def test_a_smoothed_log_gets_a_slower_controller_and_its_file_says_so(run):
    write(**smoothed(0))
    status, output = designed(run, "--inputs", "drive", "--outputs", "height")
    result = h2.load_result("r.json")
    rows = result.preparation.downsample
    assert (
        status == 0 and rows > 1 and result.dt == rows and f"downsample = {rows}" in " ".join(output.split())
    )
    status, output = run("export", "problem.toml", "r.json", "--out", "c.py")
    assert status == 0 and f"every dt = {rows}" in " ".join(output.split())


@pytest.mark.parametrize("ki", [0.0, 0.3])
@pytest.mark.parametrize("both", [False, True])
def test_no_period_makes_excitation_of_smoothed_feedback(run, ki, both):
    noise, (y, u), total = lag(np.random.default_rng(0).normal(size=3000), 20), np.zeros((2, 3001)), 0.0
    for k in range(3000):
        total += y[k]
        u[k] = -3 * y[k] - ki * total
        y[k + 1] = 0.9 * y[k] + 0.1 * u[k] + noise[k]
    smooth_y, smooth_u = signal.filtfilt(*signal.butter(4, 0.12), [y, u])
    write(drive=(smooth_u if both else u)[:-1], height=smooth_y[:-1])
    status, output = designed(run, "--inputs", "drive", "--outputs", "height")
    assert status == 1 and "cannot tell" in output


def test_a_band_limited_log_gets_a_controller_that_holds_the_true_plant(run):
    rng, low = np.random.default_rng(0), signal.butter(8, 0.45)
    u, noise = signal.lfilter(*low, rng.normal(size=(2, 3000)))
    plant = [0, 0.05], [1, -1.96 * np.cos(0.3), 0.98**2]
    write(force=u, position=signal.lfilter(*plant, u) + 0.01 * noise)
    assert designed(run, "--inputs", "force", "--outputs", "position")[0] == 0
    (s,), result = h2.load_problem("problem.toml"), h2.load_result("r.json")
    A, B, C, _ = signal.tf2ss([0.05, 0], plant[1])
    rig = lag_rig(1, 1)._replace(A=A, B=B, C=C, W=B * s.load["force"]).slower(result.preparation.downsample)
    assert cost(rig, matrices(result.controller()), s.Q, s.R) < np.inf


@pytest.mark.parametrize("second", [lambda y: 0.5, lambda y: -2 * y], ids=["still", "fed back"])
def test_a_subsystem_with_no_excitation_keeps_its_loop(run, second):
    write(**two_rooms(0, second=second))
    status, output = designed(run, *ROOMS, integral=True)
    assert status == 0 and "cannot show the effect of 'heat2'" in " ".join(output.split())
    assert run("export", "problem.toml", "r.json", "--out", "c.py")[0] == 0
    controller = runpy.run_path("c.py")["Controller"]()
    readings = {"temp1": -1.0, "temp2": 0.0}
    moves = [controller.step(readings, {"temp1": 0.0}) for _ in range(3)]
    assert list(moves[0]) == ["heat1"] and moves[-1]["heat1"] > 0


def test_integrators_that_cannot_all_be_held_are_left_out(tmp_path):
    """As with generators, the outputs are equal at rest."""
    rng = np.random.default_rng(0)
    u, noise = np.array([held(rng, 1500), held(rng, 1500)]), 0.01 * rng.normal(size=(2, 1500))
    common, apart = lag(u.sum(axis=0), 10), lag(np.diff(u[0] - u[1], prepend=0), 4)
    log = write(
        tmp_path / "log.csv", u1=u[0], u2=u[1], y1=common + apart + noise[0], y2=common - apart + noise[1]
    )
    drafted = h2.init(log, inputs=["u1", "u2"], outputs=["y1", "y2"])
    network = h2.Network([replace(s, integral=s.states) for s in drafted], drafted.dt)
    result = h2.PID().design(network)
    assert (
        result.certified and len(result.preparation.released) == 1 and "does not integrate" in result.message
    )
    result.verify(network)


def test_an_idle_valve_is_named(run):
    rng = np.random.default_rng(0)
    damper, valve = held(rng, 460), np.where(np.arange(460) < 8, rng.uniform(0, 0.3, 460), 0)
    noise = 0.3 * lag(rng.normal(size=(2, 460)), 5)
    write(valve=valve, damper=damper, temp=0.05 * lag(valve, 4) + noise[0], co2=noise[1] - 3 * lag(damper, 2))
    output = designed(run, "--inputs", "valve", "damper", "--outputs", "temp", "co2")[1]
    assert "no effect of 'valve', which moves only between data rows" in " ".join(output.split())
