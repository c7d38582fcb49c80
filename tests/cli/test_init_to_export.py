"""From a log through init, design and export to the true loop, with the check of the model class."""

import json
import re
import runpy
import subprocess
import sys
import tomllib
from pathlib import Path

import control
import numpy as np
import pytest
from log_trials import trial
from rigs import Rig, cost, lqg, masses, matrices, no_control, record, rooms, write_log

import h2synth as h2
from h2synth.evaluation.diagnosis.shortfall import band_shares


def rig_of(A, B, process=0.01, sensor=0.0, y0=0.0, u0=0.0):
    A, B = np.array(A, float), np.array(B, float)
    return Rig(
        A,
        B,
        np.eye(1, len(A)),
        process * np.eye(len(A), 1),
        np.array([[sensor]]),
        np.array([y0]),
        np.array([u0]),
    )


RIGS = {
    "delay": rig_of([[0.9, 2, 0], [0, 0, 1], [0, 0, 0]], [[0], [0], [1]]),
    "hidden": rig_of([[0.9, 5], [0, 0.8]], [[0], [0.2]]),
    "sensors": rig_of([[0.995]], [[0.05]], 0.0, 0.1),
    "offset": rig_of([[0.9]], [[0.5]], y0=20.0, u0=50.0),
}


def log(rig, rows=400, hold=8, seed=0, name="log.csv"):
    rng = np.random.default_rng(seed)
    y, u = record(rig, np.repeat(rng.uniform(-1, 1, (rig.B.shape[1], rows)), hold, axis=1)[:, :rows], rng)
    write_log(name, y, u)
    return y, u


def edit(old, new):
    text = Path("problem.toml").read_text()
    assert old in text
    Path("problem.toml").write_text(text.replace(old, new))


def states_problem(noise, extra=""):
    table = f'[[subsystem]]\nname = "s"\nstates = ["y1"]\ninputs = ["u1"]\nR = [[0.01]]\n{noise}\n'
    Path("problem.toml").write_text(f'format = 1\ndata = "log.csv"\n{extra}\n{table}')


def exported(run):
    assert run("design", "problem.toml", "--out", "r.json")[0] == 0
    assert run("export", "problem.toml", "r.json", "--out", "controller.py")[0] == 0
    return runpy.run_path("controller.py")["Controller"]()


def drive(rig, controller, steps, setpoint=lambda k: None, load=0.0):
    x, history = np.zeros(len(rig.A)), []
    for k in range(steps):
        y = (rig.C @ x + rig.y0)[0]
        u = controller.step({"y1": y}, setpoint(k))["u1"]
        x = rig.A @ x + rig.B[:, 0] * (u - rig.u0[0] + load)
        history.append((y, u))
    return np.array(history).T


@pytest.mark.parametrize("name", RIGS)
def test_init_and_design_give_a_useful_controller(run, name):
    log(RIGS[name], 600)
    assert run("init", "log.csv")[0] == 0 and run("design", "problem.toml", "--out", "r.json")[0] == 0
    (table,), result = tomllib.loads(Path("problem.toml").read_text())["subsystem"], h2.load_result("r.json")
    rig, weights = (
        RIGS[name].with_load(table["load"]["u1"]),
        [np.eye(1) / table["tolerance"][x] ** 2 for x in ("y1", "u1")],
    )
    noisy = rig._replace(V=rig.V + 1e-9)
    optimum, idle = cost(rig, lqg(noisy, *weights), *weights), cost(rig, no_control(rig), *weights)
    assert cost(rig, matrices(result.controller()), *weights) < min(1.02 * optimum, idle, result.h2_bound**2)


@pytest.mark.parametrize("seed", range(4))
def test_random_rigs(seed):
    row = trial("rigs", seed)
    assert row["ours"] < min(row["bound"], 1.05)


def test_neither_units_nor_offsets_matter(run):
    y, u = log(RIGS["hidden"], hold=2)
    write_log("other.csv", 1e4 * y + 3e5, 1e-3 * u - 0.02)
    laws = []
    for name in ("log", "other"):
        run("init", f"{name}.csv", "--out", f"{name}.toml")
        laws.append(h2.DistributedGrayBox().design(h2.load_problem(f"{name}.toml")).controller())
    np.testing.assert_allclose(laws[0](0.5 + 1j), 1e7 * laws[1](0.5 + 1j), rtol=0.01)


def test_a_short_log_takes_the_asymptotic_set_and_says_so(run):
    log(RIGS["offset"], 50, hold=1)
    run("init", "log.csv")
    assert "an approximate 99% confidence set" in run("design", "problem.toml")[1]
    edit("noise.asymptotic = true", "")
    assert run("design", "problem.toml")[1].startswith("Certified by sampling")
    status, output = run("design", "problem.toml", "--method", "distributed-gray-box")
    assert status == 1 and "--method auto certifies" in output and "more rows" not in output
    advice = h2.explain_infeasible(h2.load_problem("problem.toml"))
    assert "more rows" in advice and "noise.asymptotic = true" in advice


def test_init_finds_a_chain_and_an_unnamed_disturbance(run):
    log(rooms(12), 300, hold=1)
    assert run("init", "log.csv", "--out", "dense.toml")[0] == 0
    assert {len(s.neighbors) for s in h2.load_problem("dense.toml")} == {11}
    log(rooms(13), 1500, hold=1)
    assert run("init", "log.csv")[0] == 0
    assert [list(s.neighbors) for s in h2.load_problem("problem.toml")][:3] == [
        ["s2"],
        ["s1", "s3"],
        ["s2", "s4"],
    ]
    rig, rng = rig_of([[0.9, 0.1], [0, 0.9]], [[0.1], [0]]), np.random.default_rng(0)
    rig = rig._replace(C=np.eye(2), W=np.diag([0.01, 1]), V=np.zeros((2, 2)), y0=np.zeros(2))
    write_log("log.csv", *record(rig, rng.normal(size=(1, 500)), rng))
    assert re.search("y2 +disturbance +it acts on the others", run("init", "log.csv", "--force")[1])


def test_init_on_episodes_of_an_unstable_grid(run, ring):
    data = ring.simulate(50, noise=1e-3)
    table = np.vstack([np.arange(data.signals.shape[1]) // 21, data.signals]).T
    np.savetxt("log.csv", table, delimiter=",", header=",".join(["episode", *data.names]))
    assert (
        run("init", "log.csv", "--dt", 0.2)[0] == 0
        and run("design", "problem.toml", "--out", "r.json")[0] == 0
    )
    assert ring.h2_norm(h2.load_result("r.json")) < np.inf


@pytest.mark.parametrize(("name", "cause"), [("delay", "act with a delay"), ("hidden", "states are hidden")])
def test_a_harmful_controller_is_refused_or_warned_of(run, name, cause):
    y, u = log(RIGS[name], 2000)
    states_problem("noise.confidence = 0.99")
    status, output = run("design", "problem.toml", "--out", "r.json")
    assert status == 1 and "fails the check of the model class" in output and cause in output
    assert "gains" not in json.loads(Path("r.json").read_text())
    residual = np.linalg.lstsq(np.vstack([y, u])[:, :-1].T, y[0, 1:])[1][0]
    states_problem(f"noise.energy = {1.01 * residual}")
    status, output = run("design", "problem.toml", "--out", "r.json", "--report", "r.html")
    result = h2.load_result("r.json")
    assert cost(RIGS[name], matrices(result.controller()), np.eye(1), np.eye(1)) == np.inf
    assert (status, result.status, result.model_check.status) == (0, "certified", "failed")
    outputs = [
        run(*command)[1]
        for command in (
            ["check", "problem.toml"],
            ["verify", "problem.toml", "r.json"],
            ["export", "problem.toml", "r.json"],
        )
    ]
    for text in (output, result.message, Path("r.html").read_text(), *outputs):
        assert cause in text and "warning" in text.lower() and "largest noise" not in text
    assert "Do not install" in Path("controller.py").read_text()


def test_verify_repeats_the_check_of_the_model_class(run, monkeypatch):
    log(RIGS["delay"], 2000)
    states_problem("noise.confidence = 0.99")
    with monkeypatch.context() as patch:
        patch.setattr("h2synth.design.certification.check_model", lambda *_: None)
        assert run("design", "problem.toml", "--out", "r.json")[0] == 0
    for command in ("verify", "export"):
        status, output = run(command, "problem.toml", "r.json")
        assert status == 1 and "model class" in output
    assert not Path("controller.py").exists()


@pytest.mark.parametrize(
    ("name", "cause"), [("sensors", "sensors are noisy"), ("offset", 'operating_point = "fit"')]
)
def test_check_names_the_cause(run, name, cause):
    log(RIGS[name])
    states_problem("")
    assert cause in run("check", "problem.toml")[1]


@pytest.mark.parametrize("hold", [1, 4])
def test_inputs_logged_a_row_late(run, hold):
    y, u = log(RIGS["offset"], hold=hold)
    write_log("log.csv", y[:, 1:], u[:, :-1])
    assert "input_shift = 1" in run("init", "log.csv")[1]
    assert drive(RIGS["offset"], exported(run), 100, load=1.0)[0, -1] < 22
    edit("input_shift = 1\n", "")
    status, output = run("design", "problem.toml")
    assert status == 1 and "input_shift = 1" in output


def test_feedback_is_not_taken_for_a_late_input(run):
    rig, rng = rig_of([[1.02]], [[0.5]], 0.5), np.random.default_rng(0)
    feedback = np.zeros((0, 0)), np.zeros((0, 1)), np.zeros((1, 0)), -np.eye(1)
    write_log("log.csv", *record(rig, 0.3 * rng.normal(size=(1, 2000)), rng, feedback))
    assert "input_shift" not in run("init", "log.csv")[1] and run("design", "problem.toml")[0] == 0


def test_set_points_loads_and_limits(run):
    rig = masses(1)._replace(y0=np.array([20.0]), u0=np.array([50.0]))
    log(rig, 1000, hold=2)
    run("init", "log.csv")
    edit("# integral", "limits.u1 = [48, 52]\nintegral")
    controller = exported(run)
    y, u = drive(rig, controller, 300, lambda k: {"y1": 21.0} if k == 0 else None, load=0.5)
    assert y[-1] == pytest.approx(21, abs=1e-4) and abs(y[80:] - 21).max() < 0.05
    controller.reset()
    y, u = drive(rig, controller, 1100, lambda k: {"y1": 100.0 if k < 1000 else 20.0})
    assert u.min() >= 48 and u.max() == u[999] == 52 and abs(y[-20:] - 20).max() < 0.1
    with pytest.raises(ValueError, match="no set point"):
        controller.step({"y1": 20}, {"u1": 1})
    with pytest.raises(ValueError, match="not a finite number"):
        controller.step({"y1": float("nan")})


def test_the_exported_file_is_the_python_control_system(run):
    y, u = log(rooms(2), 800, hold=1)
    names = ['y1 """\\', "y2 '); import os #", "u1", "u2", "outdoor"]
    weather = np.random.default_rng(1).normal(size=800) + 5
    with open("log.csv", "w") as file:
        file.write("\t".join(f'"{name.replace(chr(34), 2 * chr(34))}"' for name in names) + "\n")
        np.savetxt(file, np.vstack([y + 20, u + 40, weather]).T, delimiter="\t")
    run("init", "log.csv")
    edit("# integral", "integral")
    controller, result = exported(run), h2.load_result("r.json")
    system, point = result.controller(), result.operating_point
    moves = np.random.default_rng(2).normal(size=(3, 50))
    ours = [
        controller.step({name: point[name] + move for name, move in zip(system.input_labels, row)})
        for row in moves.T
    ]
    expected = control.forced_response(system, U=moves).outputs
    np.testing.assert_allclose(
        [[row[name] - point[name] for row in ours] for name in ("u1", "u2")], expected, atol=1e-9
    )
    subprocess.run([sys.executable, "-I", "-S", "controller.py"], check=True)


def test_a_plain_gain_is_exported_about_its_operating_point(run):
    log(RIGS["offset"], hold=1)
    states_problem("noise.energy = 0.06", "dt = 2\n[operating_point]\ny1 = 20\nu1 = 50")
    controller = exported(run)
    expected = 50 - h2.load_result("r.json").K[0, 0]
    assert controller.dt == 2 and controller.step({"y1": 21}) == {"u1": pytest.approx(expected)}
    h2.save_problem(h2.load_problem("problem.toml"), "problem.toml")
    assert exported(run).step({"y1": 21}) == {"u1": pytest.approx(expected)}


def test_what_is_missing_is_named_and_the_experiment_supplies_it(run):
    rig = RIGS["hidden"]._replace(V=np.array([[8.0]]))
    log(rig, 150, hold=50)
    run("init", "log.csv")
    edit("# limits.u1", "limits.u1 = [-4, 4]\n# ")
    edit('lags = "auto"', "lags = 3")
    assert "small beside the noise" in run("design", "problem.toml")[1]
    edit("# integral", "integral")
    status, output = run("design", "problem.toml")
    # The input lacks the fastest band, but this slow plant would not answer there.
    assert status == 1 and "periods of 2 to 4 steps" not in output and "more rows" in output
    assert run("experiment", "problem.toml", "--out", "inputs.csv")[0] == 0
    u = np.loadtxt("inputs.csv", delimiter=",", skiprows=1)[None, :, 1]
    assert np.abs(u).max() <= 4 and min(band_shares(u[0] - u.mean()).values()) > 0.3
    write_log("more.csv", *record(rig, u, np.random.default_rng(1)))
    edit('data = "log.csv"', 'data = ["log.csv", "more.csv"]')
    assert run("design", "problem.toml")[0] == 0


def test_an_experiment_needs_only_the_limits(run):
    states_problem("limits.u1 = [0, 100]\nnoise.confidence = 0.99", "downsample = 5")
    assert run("experiment", "problem.toml", "--samples", 200)[0] == 0
    u = np.loadtxt("inputs.csv", delimiter=",", skiprows=1)[:, 1].reshape(40, 5)
    assert set(u.ravel()) == {25, 75} and (u == u[:, :1]).all()
    states_problem("noise.confidence = 0.99")
    assert "Add limits.u1" in run("experiment", "problem.toml")[1]


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("outputs =", 'states = ["y1"]\noutputs =', "both states and outputs"),
        ("outputs =", "states =", "lags goes with outputs"),
        ("lags =", "A = [[0.5]]\nlags =", "outputs have none"),
        ("lags =", "noise.energy = 1\nlags =", "cannot go with energy"),
        ("confidence = 0.99", "confidence = 99", "from 0.5 to below 1"),
        ("noise.confidence = 0.99", "noise.energy = 1", "needs confidence"),
        ('lags = "auto"', "lags = 30", "too few samples for a model of order 30"),
        ('"fit"', '"fit"\ndownsample = 20', "too few samples for a model of order 1:"),
        ('"fit"', '"fit"\ndownsample = 0', "at least 1"),
        ('"fit"', '"fit"\nsensor_error.y1 = 0.1', "sensor_error is a hard bound"),
        ("lags =", 'disturbances = ["u1"]\nlags =', "twice"),
        ("lags =", "integral.y1 = -1\nlags =", "above 0"),
    ],
)
def test_contradictory_and_impossible_keys(run, old, new, words):
    log(RIGS["offset"], 60, hold=1)
    run("init", "log.csv")
    edit(old, new)
    status, output = run("design", "problem.toml")
    assert status == 2 and words in output


def test_an_input_that_never_moves(run):
    y, u = log(RIGS["offset"])
    run("init", "log.csv")
    write_log("log.csv", y, 0 * u + 50)
    for command in (["init", "log.csv", "--force"], ["check", "problem.toml"], ["design", "problem.toml"]):
        status, output = run(*command)
        assert status == 2 and "'u1' never moves" in output
