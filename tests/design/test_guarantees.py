"""The two guarantees, the bounds that come with them, and what they assume, all scored on the truth."""

import json
import runpy
from pathlib import Path

import attrs
import numpy as np
import pytest
from guarantee_trials import designed, scores
from hidden import in_parallel, lag, resonance
from log_trials import matrices_of, weights
from rigs import Rig, chain_problem, cost, matrices, pid_system, record, rooms, write_log
from scipy import signal, stats

import h2synth as h2
from h2synth.validation.horizon import horizon_rows
from h2synth.validation.running import steps_run
from h2synth.validation.sampling import level_of

Q, R = np.eye(1), 0.1 * np.eye(1)


def rig_of(*parts, process=0.1, sensor=0.05):
    A, B, C = in_parallel(parts)
    return Rig(A, B, C, process * B, np.array([[sensor]]), np.zeros(1), np.zeros(1))


def held(rng, hold, rows=1000):
    return np.repeat(rng.choice([-1.0, 1.0], (1, rows)), hold, axis=1)[:, :rows]


def network_of(y, u, **fields):
    data, noise = h2.Dataset(y, u, ["y1"], ["u1"]), h2.ConfidenceSet(asymptotic=True)
    fields = {"R": R, "load": {"u1": 0.3}} | fields
    return h2.Network(
        [h2.OutputSubsystem(name="s", outputs=["y1"], inputs=["u1"], data=data, noise=noise, **fields)]
    )


def loop(kp, ki, **more):
    return [{"input": "u1", "output": "y1", "kp": kp, "ki": ki, "kd": 0.0} | more]


@pytest.fixture(scope="module")
def plain():
    rig, rng = rig_of(lag(0.9), lag(0.5, 0.3)), np.random.default_rng(0)
    network = network_of(*record(rig, held(rng, 1), rng))
    return rig.with_load([0.3]), network, h2.Auto().design(network)


@pytest.mark.parametrize("draws", [64, 576, 960, 5000])
def test_a_claim_that_is_less_probable_than_stated_passes_too_rarely(draws):
    risk = 0.0
    for attempt in range(1, 12):
        for probability, allowed in {level_of(draws, attempt, failures) for failures in (0, draws)}:
            risk += stats.binom.cdf(allowed, draws, 1 - probability)
    assert 0.002 < risk <= 0.01 and level_of(960, 1) == (0.99, 2)


@pytest.mark.parametrize("pole", [0.3, 0.99, 0.9999, 0.95 * np.exp(0.1j)])
@pytest.mark.parametrize("horizon", [1, 2, 40, 700])
def test_the_horizon_from_a_frequency_response_is_that_of_the_impulse_response(pole, horizon):
    grid = np.append(np.geomspace(1e-6, 0.2, 90)[:-1], np.linspace(0.2, np.pi, 90))
    response = sum(np.exp(-2j * grid) / (np.exp(1j * grid) - one) / 2 for one in (pole, np.conj(pole)))
    steps = np.arange(3, horizon)
    exact = np.sum((1 - steps / horizon) * np.real(pole ** (steps - 3.0)) ** 2)
    assert np.sum((horizon_rows(grid, horizon) @ response.imag) ** 2) == pytest.approx(
        exact, rel=0.01, abs=1e-4
    )


@pytest.mark.parametrize(("family", "seed"), [("rigs", 500), ("rigs", 501), ("creeping", 500)])
def test_each_bound_is_true_and_tight(family, seed, tmp_path):
    row = scores(*designed(family, seed, tmp_path))
    assert (
        1 <= row["horizon"] < 1.5
        and 1 <= min(row["signals"]) < 1.5
        and min(row["steady"], row.get("ratio", 1)) >= 1
    )


@pytest.mark.parametrize(
    ("family", "seed", "loosest"),
    [("generators", 6, 1.4), ("rooms", 10, 4)],
    ids=["a short drift is not taken for a long one", "chance fits do not hide a shared drift"],
)
def test_a_network_that_drifts_gets_true_and_tight_bounds(family, seed, loosest, tmp_path):
    row = scores(*designed(family, seed, tmp_path))
    assert min(row["horizon"], row["steady"], *row["signals"]) >= 1 and row["horizon"] < loosest


def test_the_agents_bounds_are_true_and_tight(tmp_path):
    network = h2.load_problem(chain_problem(rig := rooms(3), tmp_path, rows=800, seed=2))
    result = h2.DistributedRefined().design(network)
    for bound, steps in [(result.h2_bound, None), (result.horizon["h2_bound"], 80)]:
        assert (
            1 < bound**2 / cost(rig, matrices_of(result, network), np.eye(3), 0.1 * np.eye(3), (), steps) < 5
        )
    assert set(result.signals) == {*network.states, *network.inputs} and result.horizon["steps"] == 80
    assert result.horizon["h2_bound"] < 1.2 * result.model_check.h2_norm


def test_the_guarantee_is_named_everywhere_in_three_lines(run):
    rng = np.random.default_rng(0)
    write_log("log.csv", *record(rig_of(lag(0.9)), held(rng, 1, 50), rng))
    run("init", "log.csv")
    Path("problem.toml").write_text(
        "horizon = 12\n" + Path("problem.toml").read_text().replace("noise.asymptotic = true", "")
    )
    status, said = run("design", "problem.toml", "--out", "r.json", "--report", "r.html", "--quiet")
    assert status == 0 and len([line for line in said.splitlines() if not line.startswith("Wrote")]) == 3
    assert "longer than any drift" in said
    assert "over 12 steps" in said and run("export", "problem.toml", "r.json")[0] == 0
    texts = [
        said,
        run("verify", "problem.toml", "r.json", "--exact")[1],
        *(Path(x).read_text() for x in ("r.html", "controller.py")),
    ]
    assert all("by sampling" in text and "is a proof" not in text for text in texts)
    stated, result = json.loads(Path("r.json").read_text()), h2.load_result("r.json")
    assert stated["guarantee"] == {"kind": "sampled", "draws": 960, "probability": 0.99, "confidence": 0.99}
    assert (stated["horizon"], stated["signals"]) == (result.horizon, result.signals) and "'sampled'" in repr(
        result
    )
    h2.save_problem(h2.load_problem("problem.toml"), "again.toml")
    assert {"format = 3", "horizon = 12"} <= {*Path("again.toml").read_text().splitlines()}
    status, said = run("design", "problem.toml", "--guarantee", "proof")
    assert status == 1 and "proof" in said


def test_a_proof_is_for_a_whole_set(plain):
    _, network, result = plain
    assert result.guarantee == {"kind": "proof"} and all(one.is_whole for one in result.structures.values())
    assert h2.Auto().design(network, guarantee="proof").h2_bound == result.h2_bound
    with pytest.raises(h2.InputError, match="guarantee is one of"):
        h2.Auto().design(network, guarantee="strong")


def test_the_draws_of_the_test_took_no_part_in_the_design(plain):
    (model,) = plain[2].models
    assert not np.isin(model.tested[0].draws[:, 0, 0], model.predictors[0].draws[:, 0, 0]).any()
    fitted = h2.identify(plain[1])
    designed_on, tested_on = (fitted._drawn(60, for_test)[0].draws[:, 0, 0] for for_test in (False, True))
    assert not np.isin(tested_on, designed_on).any()


@pytest.mark.parametrize(
    ("keys", "factor"),
    [
        (("horizon", "h2_bound"), 0.95),
        (("horizon", "steps"), 0),
        (("horizon", "over_no_control"), 0.95),
        (("signals", "y1", "rms_bound"), 0.95),
        (("sampling", "probability"), 1.009),
        (("sampling", "draws"), 2),
    ],
)
def test_a_file_that_claims_more_than_its_draws_show_is_refused(plain, tmp_path, keys, factor):
    _, network, result = plain
    result.save(path := tmp_path / "r.json")
    assert h2.load_result(path).verify(network)
    table = content = json.loads(path.read_text())
    for key in keys[:-1]:
        table = table[key]
    table[keys[-1]] *= factor
    path.write_text(json.dumps(content))
    with pytest.raises((h2.CertificateError, h2.InputError), match=r"exceeds a stated bound|steps"):
        h2.load_result(path).verify(network)


@pytest.mark.parametrize("method", [h2.Auto(), h2.PID()], ids=lambda method: method.name)
def test_a_resonance_that_held_inputs_hide_does_no_harm(method):
    """An input that is held for four steps has no power at a quarter of the sampling frequency."""
    for sign in (-1, 1):
        rig, rng = (
            rig_of(lag(0.95), resonance(np.pi / 2, 1e-3, 1.5 * sign), process=0),
            np.random.default_rng(1),
        )
        network = network_of(*record(rig, held(rng, 4, 1500), rng), R=0.05 * Q, integral=["y1"])
        result = method.design(network)
        assert cost(rig.with_load([0.3]), matrices_of(result, network), Q, 0.05 * Q) < result.h2_bound**2
        assert any("had little power and the controller rolls off." in text for text in result.assumptions)


def test_analyze_names_the_band_that_a_given_loop_trusts(plain):
    rng = np.random.default_rng(1)
    network = network_of(*record(rig_of(lag(0.95)), held(rng, 4), rng))
    said = [str(h2.analyze(one, loop(5, 0.2)).result.assumptions) for one in (network, plain[1])]
    assert "rolls off too little" in said[0] and "little power" not in said[1]


def test_a_resonance_that_the_log_shows_and_the_model_lacks_is_not_certified_away():
    rig, rng = rig_of(lag(0.95), resonance(1.0, 1e-3, 0.4), process=0), np.random.default_rng(3)
    network = network_of(*record(rig, held(rng, 1, 3000), rng))
    results = {kp: h2.analyze(network, loop(kp, 0.05), bad_plant=False).result for kp in (0.5, 5)}
    assert cost(rig, pid_system(loop(5, 0.05), 1), Q, R) == np.inf and results[0.5].certified
    assert not results[5].certified and "resonance near 1" in results[5].message.replace("0.99", "1")


@pytest.mark.parametrize("method", ["auto", "pid"])
def test_no_integrator_rests_on_a_gain_that_is_still_falling(method, tmp_path):
    rig, _, out = designed("creeping", 98, tmp_path, "--method", method)
    assert (rig.C @ np.linalg.solve(np.eye(7) - rig.A, rig.B) < 0) and "still falling" in h2.load_result(
        out
    ).message


def scheduled(rig, loaded):
    """Twenty days of 144 steps. The input follows a timetable and the weather, and a load may keep hours."""
    rng, hours = np.random.default_rng(0), np.arange(2880) % 144 / 6
    u = 2.0 * ((hours >= 6) & (hours < 19)) + signal.lfilter([0.1], [1, -0.9], rng.normal(size=2880))
    load = loaded * (((hours >= 8) & (hours < 17)) - 0.5 * ((hours >= 12) & (hours < 13)))
    return network_of(record(rig, (u + load)[None], rng)[0], u[None], integral=["y1"])


def test_loads_on_a_schedule_are_not_taken_for_resonances():
    rig = rig_of(lag(0.95), lag(0.6, 0.5), sensor=0.02)
    network = scheduled(rig, 1.0)
    results = [method.design(one) for method in (h2.Auto(), h2.PID()) for one in (network, scheduled(rig, 0))]
    costs = [cost(rig.with_load([0.3]), matrices_of(one, network), Q, R, [0.01]) for one in results]
    assert costs[0] < 1.3 * costs[1] and costs[2] < 1.3 * costs[3]


@pytest.mark.parametrize("loaded", [0, 0.4])
def test_a_slow_reversal_of_the_gain_is_not_trusted_if_a_scheduled_load_could_fake_it(loaded):
    result = h2.Auto().design(scheduled(rig_of(lag(0.5), lag(0.95, -2.5), sensor=0.02), loaded))
    assert result.certified != bool(loaded) and ("same schedule" in result.message) == bool(loaded)


def test_a_result_with_no_stored_model_is_warned_of_that_reversal(monkeypatch, tmp_path):
    network = scheduled(rig_of(lag(0.5), lag(0.95, -2.5), sensor=0.02), 0.4)
    with monkeypatch.context() as earlier:
        earlier.setattr("h2synth.validation.on_draws.trusts_scheduled_reversal", lambda *_: False)
        result = attrs.evolve(h2.Auto().design(network), models=())
    with pytest.warns(h2.DataWarning, match="same schedule"):
        h2.export_controller(tmp_path / "c.py", result, network)


def test_pid_finds_the_faint_integral_action_that_a_reversed_gain_needs(tmp_path):
    assert scores(*designed("creeping", 7, tmp_path, "--method", "pid"))["steady"] > 1


def test_a_filtered_derivative_is_certified_and_exported_as_its_law_says(plain, tmp_path):
    rig, network, _ = plain
    (tmp_path / "pid.csv").write_text("input,output,kp,ki,kd,tf\nu1,y1,1,0.1,2,3\n")
    result = h2.analyze(network, table := loop(1.0, 0.1, kd=2.0, tf=3.0)).result
    z = np.exp(0.7j)
    assert result.controller()(z) == pytest.approx(-1 - 0.1 / (1 - 1 / z) - 2 * (1 - 1 / z) / (4 - 3 / z))
    assert cost(rig, matrices(result.controller()), Q, R) < result.h2_bound**2
    assert h2.compare_with_baseline(result, network, tmp_path / "pid.csv").norm == pytest.approx(
        result.model_check.h2_norm
    )
    result.save(tmp_path / "r.json")
    assert h2.load_result(tmp_path / "r.json").pid == tuple(table)
    h2.export_controller(tmp_path / "c.py", h2.load_result(tmp_path / "r.json"), network)
    step, total, last, slope = runpy.run_path(tmp_path / "c.py")["Controller"]().step, 0, 0, 0
    for y, setpoint in [(0, 0), *np.random.default_rng(0).normal(size=(20, 2))]:
        error = setpoint - y
        total, slope, last = total + error, (3 * slope + error - last) / 4, error
        assert step({"y1": y}, {"y1": setpoint})["u1"] == pytest.approx(error + 0.1 * total + 2 * slope)
    thirds = h2.analyze(network, loop(1.0, 0.1, kd=2.0, tf=0.5)).result
    h2.export_controller(tmp_path / "c.c", thirds, network, single=True)
    with pytest.raises(h2.CertificateError, match="table of PID gains"):
        attrs.evolve(result, pid=tuple(loop(1.0, 0.1, kd=1.5, tf=2.0))).verify(network)
    with pytest.raises(h2.InputError, match="tf"):
        h2.analyze(network, loop(1.0, 0.1, kd=2.0, tf=-1.0))
    rng = np.random.default_rng(0)
    swinging = network_of(*record(rig_of(resonance(0.2, 0.2, 2.0), sensor=0.01), held(rng, 1), rng))
    (tuned,) = h2.PID(derivative=True).design(swinging).pid
    assert tuned["kd"] and tuned["tf"] > 0


def test_the_gain_over_a_baseline_is_bounded_and_an_earlier_result_can_be_one(plain, run):
    rig, network, result = plain
    h2.save_problem(network, "p.toml")
    old = h2.analyze(network, loop(0.2, 0.0)).result
    old.save("old.json")
    found = h2.compare_with_baseline(result, network, "old.json")
    new, today = (cost(rig, matrices_of(one, network), Q, R, (), 100) for one in (result, old))
    assert (new / today) ** 0.5 < found.ratio < 1.06 * (new / today) ** 0.5 and found.probability == 0.99
    first = run("design", "p.toml", "--method", "auto", "--baseline", "old.json")[1].splitlines()[0]
    assert f"at least {int(100 * (1 - found.ratio))}% better than the baseline" in first


def test_a_second_log_under_the_new_controller_tightens_its_bound(run):
    rig, rng = rig_of(lag(0.9), lag(0.5), process=0.3), np.random.default_rng(0)
    write_log("log.csv", *record(rig, held(rng, 2, 200), rng))
    run("init", "log.csv")
    assert run("design", "problem.toml", "--out", "first.json")[0] == 0
    first, network = h2.load_result("first.json"), h2.load_problem("problem.toml")
    write_log("later.csv", *record(rig, 0.3 * held(rng, 2, 3000), rng, law := matrices_of(first, network)))
    Path("both.toml").write_text(
        Path("problem.toml").read_text().replace('"log.csv"', '["log.csv", "later.csv"]')
    )
    assert run("analyze", "both.toml", "first.json", "--out", "second.json")[0] == 0
    second, (own_Q, own_R, load) = h2.load_result("second.json"), weights(network)
    true = cost(rig.with_load(load), law, own_Q, own_R, (), first.horizon["steps"]) ** 0.5
    assert true < second.horizon["h2_bound"] < true + 0.7 * (first.horizon["h2_bound"] - true)
    assert second.h2_bound < first.h2_bound
    assert second.controller()(0.5j) == pytest.approx(first.controller()(0.5j))
    assert run("export", "both.toml", "second.json")[0] == 0


def test_analyze_uses_the_fact_that_the_loop_ran():
    rig, rng, running = rig_of(lag(0.9), process=1.0), np.random.default_rng(0), loop(3.0, 0.5)
    network = network_of(*record(rig, held(rng, 20), rng, pid_system(running, 1)))
    plants = [h2.identify(network).nominal.copy() for _ in range(2)]
    plants[1].B[:, 0] *= 30
    model = h2.PlantModel(plants[0], lambda rng: plants[int(rng.random() < 0.05)])
    ran, other = (h2.certify(network, table, model=model) for table in (running, loop(2.0, 0.2)))
    assert ran.certified and ran.guarantee["draws"] < 560
    assert other.status == "not_converged" and "is stable on 9" in other.message
    runs = [
        steps_run(one.feedback, network.design_data)
        for one in (ran, h2.analyze(network, loop(3.0, 1.0)).result)
    ]
    assert runs[0] > 900 and runs[1] == 0


def test_the_gain_over_no_control_does_not_count_noise_that_only_the_model_has(tmp_path):
    assert scores(*designed("drives", 10077, tmp_path)).get("ratio", 1) >= 1
