"""The method auto, scored on the truth by code that h2synth does not share."""

import json
import runpy
import tomllib
from pathlib import Path

import attrs
import numpy as np
import pytest
from compiled import Compiled, needs_compiler
from log_trials import hinf_norm, input_rms, matrices_of, weights
from rigs import Rig, chain_problem, cost, lqg, masses, no_control, record, rooms, write_log
from scipy import signal

import h2synth as h2
from h2synth.controllers.filter_bank import Bank
from h2synth.identification.multiscale.banks import BankLog
from h2synth.sets.confidence import largest_root_radius


def single(poles, gains, process=0.0, sensor=0.05):
    """Return a sum of first-order modes with these steady-state gains, and noise at the input."""
    B = (np.array(gains) * (1 - np.array(poles)))[:, None]
    return Rig(np.diag(poles), B, np.ones((1, len(B))), process * B, np.array([[sensor]]), *np.zeros((2, 1)))


def drifting(rig, pole, step):
    """Add a load that wanders."""
    A = np.block([[rig.A, rig.B], [np.zeros((1, len(rig.A))), np.array([[pole]])]])
    W = np.hstack([np.pad(rig.W, ((0, 1), (0, 0))), step * np.eye(len(A))[:, -1:]])
    return rig._replace(A=A, B=np.pad(rig.B, ((0, 1), (0, 0))), C=np.pad(rig.C, ((0, 0), (0, 1))), W=W)


def problem_of(run, rig, rows=2000, seed=0, integral=False):
    rng = np.random.default_rng(seed)
    write_log("log.csv", *record(rig, rng.choice([-1.0, 1.0], (rig.B.shape[1], rows)), rng))
    assert run("init", "log.csv", "--force")[0] == 0
    if integral:
        Path("problem.toml").write_text(Path("problem.toml").read_text().replace("# integral", "integral"))
    return h2.load_problem("problem.toml")


def scores(rig, result, network):
    """Return the squared true norm, optimum and norm with no control."""
    Q, R, load = weights(network)
    rig, sums = rig.with_load(load), [s.Q[0, 0] / 100 for s in network if s.integral]
    others = [cost(rig, controller, Q, R) for controller in (lqg(rig, Q, R), no_control(rig))]
    return cost(rig, matrices_of(result, network), Q, R, sums), *others


def test_a_bank_is_orthonormal_and_filters_as_its_poles_say():
    bank, impulse = Bank(2, 4), np.eye(1, 3000)
    past = (
        BankLog(h2.Dataset.from_frame({"y": impulse[0]}).altered(predicted=1), False)
        .regression(bank, np.arange(2999))
        .past
    )
    np.testing.assert_allclose(past @ past.T, np.eye(6), atol=1e-9)
    first = signal.lfilter([0, 0, np.sqrt(1 - 0.5**2)], [1, -0.5], impulse[0])
    np.testing.assert_allclose(past[2], first[:-1], atol=1e-12)
    np.testing.assert_allclose(
        bank.response(np.exp([0.3j]))[0], past @ np.exp(-0.3j * np.arange(2999)), atol=1e-9
    )


def test_the_set_for_several_outputs_misses_as_often_as_it_says():
    rng, risk, errors = np.random.default_rng(0), 0.1, []
    Z = rng.normal(size=(20, 200))
    basis = np.linalg.qr(Z.T)[0]
    for E in rng.normal(size=(600, 4, 200)):
        explained = (E @ basis) @ (E @ basis).T
        errors.append(np.linalg.eigvals(np.linalg.solve(E @ E.T - explained, explained)).real.max())
    kappa = largest_root_radius(Z, 4, risk).kappa
    assert np.mean(np.array(errors) > kappa) < risk < np.mean(np.array(errors) > 0.7 * kappa)


def test_from_init_to_a_verified_controller_near_lqg(run):
    rig = single([0.6, 0.97], [1.0, 2.0], process=0.2)
    network = problem_of(run, rig)
    stated = tomllib.loads(Path("problem.toml").read_text())
    assert (stated["format"], stated["method"]) == (3, "auto")
    status, output = run("design", "problem.toml", "--out", "r.json", "--report", "r.html", "--verbose")
    assert status == 0 and output.startswith("Certified: ") and "99% confidence set" in output
    result = h2.load_result("r.json")
    (true, optimum, idle), check = scores(rig, result, network), result.model_check
    assert result.method == "auto" and true < 1.01 * optimum < result.h2_bound**2 < 3 * optimum
    assert check.h2_range[0] < check.h2_norm < check.h2_range[1] < result.h2_bound
    assert (check.h2_norm**2, check.uncontrolled_h2_norm**2) == pytest.approx((true, idle), rel=0.25)
    for text in (output, Path("r.html").read_text()):
        assert (
            f"expected {check.h2_norm:.4g}" in text and f"no control {check.uncontrolled_h2_norm:.4g}" in text
        )
    assert json.loads(Path("r.json").read_text())["format"] == 3
    assert result.verify(network, exact=True) == pytest.approx(result.h2_bound)
    fitted = result.fitted(network)
    assert any(not column.any() for column in result.K.T)
    for seed in range(3):
        assert h2.Plant.sample(fitted, seed, edge=True).h2_norm(result.K) < result.h2_bound


def test_neither_units_nor_offsets_change_it(run):
    y, u = record(masses(2), np.random.default_rng(0).normal(size=(2, 800)), np.random.default_rng(1))
    responses, of_y, of_u = [], np.array([[1e4], [1e-2]]), np.array([[1e-3], [50.0]])
    for scale_y, scale_u in [(1.0, 1.0), (of_y, of_u)]:
        write_log("log.csv", scale_y * (y + 30), scale_u * (u - 2))
        run("init", "log.csv", "--force")
        law = h2.Auto().design(h2.load_problem("problem.toml")).controller()
        responses.append(law(0.5 + 1j) * np.transpose(scale_y) / scale_u)
    np.testing.assert_allclose(*responses, atol=0.01 * np.abs(responses[0]).max())


@pytest.mark.parametrize("integral", [False, True])
def test_a_log_that_drifts_gets_a_controller_that_holds(run, integral):
    rig = drifting(single([0.7], [1.5], process=0.05), 0.999, 0.02)
    result = h2.Auto().design(network := problem_of(run, rig, 3000, integral=integral))
    true, optimum, idle = scores(rig, result, network)
    assert true < min(1.3 * optimum, 0.5 * idle, result.h2_bound**2)
    assert "no slow mode reverses the sign of its steady-state gain" in result.model_check.message


@pytest.mark.parametrize("method", [h2.Auto(), h2.DistributedGrayBox()], ids=lambda method: method.name)
def test_a_slow_inverse_response_gives_no_unstable_integrator(run, method):
    rig = single([0.5, 0.997], [2.0, -3.0], sensor=0.3)
    for seed in range(2):
        result = method.design(network := problem_of(run, rig, 3000, seed, integral=True))
        assert (
            scores(rig, result, network)[0] < result.h2_bound**2
            if result.certified
            else "a guarantee allows it to fail on" in result.message
        )


def test_a_refuted_class_gets_no_proof(run):
    network = problem_of(run, single([0.5, 0.95], [1.0, 2.0], process=0.3, sensor=0.3))
    Path("problem.toml").write_text(Path("problem.toml").read_text().replace('lags = "auto"', "lags = 1"))
    status, output = run("design", "problem.toml", "--out", "r.json")
    assert status == 0 and output.startswith("Certified by sampling") and "proof" not in output
    assert run("design", "problem.toml", "--guarantee", "proof")[0] == 1
    content = json.loads(Path("r.json").read_text())
    content["model_check"]["simpler"] = False
    Path("r.json").write_text(json.dumps(content))
    assert run("verify", "problem.toml", "r.json")[1].startswith("Verified by sampling")
    assert not h2.Auto().design(network).model_check.simpler


def test_a_bound_is_raised_to_cover_the_draws_and_verify_insists(run):
    rig = drifting(single([0.5], [1.0], sensor=0.1), 0.995, 0.02)
    (one,) = problem_of(run, rig, 4000)
    network = h2.Network([attrs.evolve(one, lags=1, R=100 * one.R)])
    result = h2.DistributedGrayBox().design(network)
    proven = h2.check_certificate(result.fitted(network), result.gains, result.certificate)
    assert proven**2 < scores(rig, result, network)[0] < result.h2_bound**2
    with pytest.raises(h2.CertificateError, match="exceeds a stated bound"):
        attrs.evolve(result, h2_bound=proven).verify(network)


def test_no_controller_is_returned_that_is_worse_than_none():
    rng = np.random.default_rng(0)
    y, u = record(single([0.97], [1.0], process=3.0, sensor=0.0), rng.normal(size=(1, 60)), rng)
    data = h2.Dataset(y, u, ["x"], ["u"])
    one = h2.GrayBoxSubsystem(
        name="s", states=["x"], inputs=["u"], B=0.03, R=100.0, data=data, noise=h2.EnergyBound(0.8)
    )
    assert h2.Structured().design(h2.Network([one])).certified
    result = h2.Auto().design(h2.Network([one]))
    assert result.status == "not_converged" and "no control" in result.message


def test_with_states_it_costs_less_than_the_worst_case_design(ring):
    network = ring.experiment(10.0)
    result, worst = h2.Auto().design(network), h2.Structured().design(network)
    assert ring.h2_norm(result) < 0.99 * ring.h2_norm(worst) and ring.h2_norm(result) < result.verify(network)
    assert all({*result.gains[s.name].states} <= {*s.neighborhood} for s in network)


def test_each_specification_holds_on_the_truth(run):
    rig = masses(1)
    network = problem_of(run, rig, 3000)
    Q, R, load = weights(network)
    loaded = rig.with_load(load)
    best = lqg(loaded, Q, R)

    def designed(*flags):
        assert run("design", "problem.toml", "--out", "r.json", *flags)[0] == 0
        assert run("verify", "problem.toml", "r.json", "--exact")[0] == 0
        return h2.load_result("r.json")

    limit = 0.7 * input_rms(loaded, best)[0]
    assert 0.5 * limit < input_rms(loaded, matrices_of(designed("--input-rms", limit), network))[0] < limit
    status, output = run("design", "problem.toml", "--decay", 0.85)
    assert status == 1 and "cannot be guaranteed from outputs alone" in output and "refutes" not in output
    for flags in (["--hinf", 2.5 * hinf_norm(loaded, best, Q, R)], ["--objective", "hinf"]):
        result = designed(*flags)
        assert hinf_norm(loaded, matrices_of(result, network), Q, R) < result.hinf_bound


def test_the_flags_of_design_work_on_the_file_of_init(run):
    problem_of(run, rooms(2), 600)
    assert run("design", "problem.toml", "--out", "old.json")[0] == 0
    for flags in [
        ("--tolerance", 0.01, "--max-rounds", 50, "--time-limit", 600),
        ("--solver", "riccati"),
        ("--checkpoint", "saved.npz", "--checkpoint-seconds", 1),
        ("--from", "old.json"),
    ]:
        assert run("design", "problem.toml", *flags)[0] == 0, flags
    assert Path("saved.npz").exists()
    Path("problem.toml").write_text(Path("problem.toml").read_text().replace('"auto"', '"os:system"', 1))
    assert run("design", "problem.toml")[0] == 2


def test_a_set_point_acts_at_once_and_without_overshoot(run):
    rig = single([0.93], [1.0], sensor=0.01)
    result = h2.Auto().design(network := problem_of(run, rig, integral=True))
    h2.export_controller("controller.py", result, network)
    controller, level, y, history = (
        runpy.run_path("controller.py")["Controller"](),
        result.operating_point,
        0,
        [],
    )
    for _ in range(100):
        u = controller.step({"y1": level["y1"] + y}, {"y1": level["y1"] + 1})["u1"] - level["u1"]
        history.append(y := 0.93 * y + 0.07 * u)
    assert np.abs(np.array(history[6:]) - 1).max() < 0.02


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    path = chain_problem(rooms(3), tmp_path_factory.mktemp("chain"), rows=1200)
    first, *others = h2.load_problem(path)
    weather = np.random.default_rng(5).normal(size=(1, 1200))

    def changed(s):
        data = h2.Dataset(np.vstack([s.data.signals, weather]), np.zeros((0, 1200)), [*s.data.names, "w"], [])
        return attrs.evolve(s, data=data, disturbances=["w"], integral=s.outputs, load={s.inputs[0]: 0.1})

    return (network := h2.Network(map(changed, (first, *others)), 1.0)), h2.Auto().design(network)


def test_on_a_sparse_graph_each_controller_reads_only_its_neighbours(chain):
    network, result = chain
    for s in network:
        near = {"w", *s.signal_names, s.name, *s.neighbors}
        read = {
            *result.gains[s.name].states,
            *getattr(result.dynamics.get(s.name), "columns", ()),
            *result.feedforward[s.name].states,
        }
        assert {*s.neighborhood} <= {state.partition("[")[0] for state in read} <= near
        assert all(state.startswith(f"w[{s.name}]") for state in read if state[0] == "w")


@needs_compiler
def test_the_devices_follow_set_points_as_the_python_controller_does(chain, tmp_path):
    network, result = chain
    h2.export_controller(tmp_path / "controller.py", result, network)
    python, rng = runpy.run_path(tmp_path / "controller.py")["Controller"](), np.random.default_rng(0)
    devices = [Compiled(tmp_path / f"{s.name}.c", result, network, subsystem=s.name) for s in network]
    for step in range(30):
        row = dict(zip(["y1", "y2", "y3", "w"], rng.normal(size=4)))
        devices[1].state[0] = target = float(step > 10)
        sent = {name: x for one in devices for name, x in one.call("sense", row, "measured", "sent").items()}
        inputs = {
            name: u for one in devices for name, u in one.call("act", sent, "received", "input").items()
        }
        assert inputs == pytest.approx(python.step(row, {"y2": target}), abs=1e-9)


def under_a_daily_load(rig, controller, steps=1500):
    """Return the mean square of the outputs, for a square wave at all inputs."""
    (a, b, c, d), squares = controller, []
    x, z = np.zeros(len(rig.A)), np.zeros(len(a))
    for step in range(steps):
        y = rig.C @ x
        x, z = rig.A @ x + rig.B @ (c @ z + d @ y + 2.0 * (step % 144 < 60)), a @ z + b @ y
        squares.append(y @ y)
    return np.mean(squares[steps // 2 :])


def test_a_shared_daily_load_is_held_as_well_as_by_a_tuned_pi(run):
    A, B, C = (np.kron(np.eye(2), one) for one in ([[0.6, 0.37], [0.01, 0.99]], [[0.5], [0]], [[1, 0]]))
    rig, rows, one, ratios = Rig(A, B, C, 0 * B, 0.06 * np.eye(2), *np.zeros((2, 2))), 2016, np.eye(2), []
    for rng in map(np.random.default_rng, range(3)):
        u = np.repeat(rng.uniform(-1, 1, (2, rows // 4)), 4, axis=1)
        write_log("log.csv", record(rig, u + 2.0 * (np.arange(rows) % 144 < 60), rng)[0], u)
        assert run("init", "log.csv", "--force")[0] == 0
        Path("problem.toml").write_text(Path("problem.toml").read_text().replace("# integral", "integral"))
        if (result := h2.Auto().design(network := h2.load_problem("problem.toml"))).certified:
            controllers = matrices_of(result, network), (one, one, -0.8 / 3 * one, -0.8 * one)
            ratios.append(np.divide(*(under_a_daily_load(rig, own) for own in controllers)))
    # The plant has a mode as slow as the log is long, so a log may leave the sign of its gain open.
    assert len(ratios) >= 2 and max(ratios) < 1.5
