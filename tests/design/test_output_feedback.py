"""Dynamic controllers from logs of outputs, scored on the truth by code that h2synth does not share."""

import json

import attrs
import control
import numpy as np
import pytest
from rigs import Rig, chain_problem, cost, lqg, masses, matrices, record, rooms
from scipy import signal

import h2synth as h2
from h2synth.design.methods.catalog import make_method
from h2synth.identification.armax.noise_filter import fit_filters


def ratios(rig, result):
    Q, R = np.eye(len(rig.C)), 0.1 * np.eye(len(rig.C))
    optimum = cost(rig, lqg(rig, Q, R), Q, R)
    return cost(rig, matrices(result.controller()), Q, R) / optimum, (
        result.h2_bound or np.inf
    ) ** 2 / optimum


def lone(y, u, **fields):
    defaults = {"name": "s", "outputs": ["y"], "inputs": ["u"], "R": 0.1, "noise": h2.ConfidenceSet()}
    return h2.Network([h2.OutputSubsystem(**defaults | fields, data=h2.Dataset(y, u, ["y"], ["u"]))])


@pytest.fixture(scope="module")
def springs(tmp_path_factory):
    path = chain_problem(masses(3), tmp_path_factory.mktemp("springs"))
    network = h2.load_problem(path)
    return network, h2.DistributedGrayBox().design(network)


@pytest.mark.parametrize(
    ("method", "most"),
    [
        ("distributed-gray-box", 1.6),
        ("distributed-black-box", 1.6),
        ("distributed-refined", 1.15),
        ("structured", 1.15),
        ("centralized-gray-box", 1.15),
        ("centralized-black-box", 1.2),
        ("least-squares-lqr", 1.05),
    ],
)
def test_every_method_comes_near_lqg_and_under_its_bound(springs, method, most):
    result = make_method(method).design(springs[0])
    true, bound = ratios(masses(3), result)
    assert result.certified == (method != "least-squares-lqr") and 1 <= true < min(most, bound)


def test_a_controller_reads_only_its_neighbours_signals(springs):
    result = springs[1]
    assert {state[:2] for state in result.gains["s1"].states} == {"y1", "u1", "y2", "u2"}
    controller = result.controller()
    assert (controller.input_labels, controller.output_labels) == (["y1", "y2", "y3"], ["u1", "u2", "u3"])
    assert controller.nstates and controller.D[0, 2] == 0 != controller.D[0, 1]


def test_a_result_file_gives_the_same_controller_and_verifies(springs, tmp_path):
    network, result = springs
    result.save(tmp_path / "r.json")
    loaded, content = h2.load_result(tmp_path / "r.json"), json.loads((tmp_path / "r.json").read_text())
    assert (content["confidence"], content["approximate"], content["model_check"]["status"]) == (
        0.99,
        False,
        "passed",
    )
    assert (
        content["model_check"]["simpler"]
        and content["guarantee"]["kind"] == "sampled"
        and "proof" not in str(content["assumptions"])
    )
    h2.save_problem(network, tmp_path / "p.toml")
    assert loaded.verify(h2.load_problem(tmp_path / "p.toml")) == pytest.approx(result.h2_bound)
    for ours, theirs in zip(matrices(loaded.controller()), matrices(result.controller())):
        np.testing.assert_array_equal(ours, theirs)


@pytest.mark.parametrize(
    ("forge", "words"),
    [
        (lambda one: one["memory"].update(filter=[1.0, 0.5]), "not those of this problem"),
        (lambda one: one.update(noise_filter=[1.0, -0.123]), "not those of this problem"),
        (lambda one: one.update(lags=0), "not those of this problem"),
        (lambda one: one.update(noise_filter=[1.0, np.tanh(0.5)]), "does not hold"),
    ],
)
def test_a_forged_structure_fails(springs, tmp_path, forge, words):
    network, result = springs
    result.save(tmp_path / "r.json")
    content = json.loads((tmp_path / "r.json").read_text())
    forge(content["structures"]["s2"])
    (tmp_path / "r.json").write_text(json.dumps(content))
    with pytest.raises(h2.CertificateError, match="changed since"):
        h2.load_result(tmp_path / "r.json").verify(network)
    (tmp_path / "r.json").write_text(json.dumps(content | {"fingerprints": {}}))
    with pytest.raises(h2.CertificateError, match=words):
        h2.load_result(tmp_path / "r.json").verify(network)


def test_a_dynamic_controller_can_be_analysed_and_reported(springs, tmp_path):
    network, result = springs
    analysis = h2.analyze(network, result)
    assert analysis.bad_h2_norm < analysis.result.verify(network) < result.h2_bound
    h2.write_report(tmp_path / "r.html", result, network)
    assert "Certified by sampling" in (tmp_path / "r.html").read_text()


def test_agents_send_no_samples_and_only_to_neighbours(springs):
    network, edges = springs[0], set()
    secrets = np.append(np.sort(network["s2"].data.signals, axis=None), np.inf)

    def listener(sender, receiver, _, array):
        edges.add(frozenset([sender, receiver]))
        sent = np.nan_to_num(array)
        assert not (secrets[np.searchsorted(secrets, sent)] == sent).any()

    h2.DistributedGrayBox(listener=listener).design(network)
    assert edges == {frozenset(["s1", "s2"]), frozenset(["s2", "s3"])}


def test_the_filter_of_an_armax_process_is_found():
    rng = np.random.default_rng(0)
    u, A, C = rng.normal(size=5000), [1, -1.5, 0.7], [1, -1.0, 0.3]
    y = signal.lfilter([0, 1, 0.5], A, u) + signal.lfilter(C, A, rng.normal(size=5000))
    regression = h2.Dataset(y, u).altered(predicted=1).regression(2, False)
    (found,) = fit_filters([regression], [np.ones(1)], 2, np.asarray, bool)
    np.testing.assert_allclose(found, C, atol=0.06)
    np.testing.assert_allclose(
        regression.whitened(found).fit.coefficients(), [[1.5, 1, -0.7, 0.5]], atol=0.05
    )


def test_many_short_episodes():
    rig, rng = rooms(1), np.random.default_rng(0)
    y, u = zip(*(record(rig, rng.normal(size=(1, 25)), rng) for _ in range(80)))
    true, bound = ratios(rig, h2.DistributedGrayBox().design(lone(list(y), list(u))))
    assert true < min(1.2, bound)


def test_a_closed_loop_log_of_an_unstable_plant_that_starts_at_rest():
    rig, rng = masses(1), np.random.default_rng(0)
    rig = rig._replace(A=1.07 * rig.A)
    excitation = rng.normal(size=(1, 2000)) * (np.arange(2000) > 300)
    y, u = record(rig, excitation, rng, lqg(rig, np.eye(1), np.eye(1)))
    true, bound = ratios(rig, h2.DistributedGrayBox().design(lone(y, u)))
    assert np.abs(np.linalg.eigvals(rig.A)).max() > 1 and true < min(1.2, bound)


def test_a_stated_bound_on_a_regression():
    rng = np.random.default_rng(0)
    u, A = rng.normal(size=200), [1, -1.5, 0.7]
    y = signal.lfilter([0, 1, 0.5], A, u) + signal.lfilter([1], A, rng.uniform(-0.01, 0.01, 200))
    result = h2.DistributedGrayBox().design(lone(y, u, lags=2, noise=h2.PerSampleBound(0.01)))
    loop = control.feedback(control.ss(control.tf([1, 0.5], A, True)), result.controller(), sign=1)
    assert result.confidence is None and np.abs(loop.poles()).max() < 0.6


def test_states_beside_outputs(springs):
    network, rig = springs[0], masses(3)
    data, rng = network["s1"].data, np.random.default_rng(0)
    u = rng.normal(size=2000)
    tank = signal.lfilter([0, 1], [1, -0.9], u + data.signals[0]) + signal.lfilter(
        [1], [1, -0.9], rng.uniform(-0.01, 0.01, 2000)
    )
    follower = h2.GrayBoxSubsystem(
        name="tank",
        states=["level"],
        inputs=["valve"],
        neighbors={"s1": ["y1"]},
        A=0.9,
        B_d=0.01,
        data=h2.Dataset([tank, data.signals[0]], [u], ["level", "y1"], ["valve"]),
        noise=h2.PerSampleBound(1.0),
    )
    result = h2.DistributedGrayBox().design(h2.Network([*network, follower]))
    whole = Rig(
        np.block([[rig.A, np.zeros((6, 1))], [rig.C[:1], 0.9]]), *(np.pad(m, (0, 1)) for m in rig[1:5]), 0, 0
    )
    whole.B[-1, -1], whole.C[-1, -1], whole.W[-1, -1] = 1, 1, 0.01
    assert (
        cost(whole, matrices(result.controller()), np.eye(4), np.diag([0.1, 0.1, 0.1, 1]))
        < result.h2_bound**2
    )


def test_a_checkpoint_keeps_structures_apart(springs, tmp_path):
    method = h2.DistributedGrayBox(h2.ADMMSolver(checkpoint=tmp_path / "c.npz"))
    first, second = method.design(springs[0]), method.design(springs[0])
    assert second.certified and second.rounds < first.rounds / 2


def test_plants_with_sensors_are_scored_against_lqg():
    rig, Q, R = masses(2), np.eye(2), 0.1 * np.eye(2)
    system = control.ss(rig.A, np.hstack([rig.B, rig.W]), rig.C, 0, 0.4)
    parts = {
        f"m{k}": {
            "states": [2 * k, 2 * k + 1],
            "inputs": [k],
            "disturbances": [2 + k],
            "measurements": [k],
            "sensor_noise": 0.01,
            "R": 0.1,
        }
        for k in range(2)
    }
    plant, best = h2.Plant(system, parts), lqg(rig, Q, R)
    assert plant.optimal_h2_norm**2 == pytest.approx(cost(rig, best, Q, R))
    assert plant.h2_norm(control.ss(*best, 0.4)) == pytest.approx(plant.optimal_h2_norm)
    result = h2.Structured().design(plant.experiment(2000, samples=2000))
    assert plant.h2_norm(result) ** 2 == pytest.approx(cost(rig, matrices(result.controller()), Q, R))
    recorded = plant.simulate(
        1, 20_000, noise=1.0, distribution="gaussian", gain=result, excitation=0.0
    ).signals[:, :-1]
    assert np.mean(recorded**2, axis=1) @ [1, 1, 0.1, 0.1] == pytest.approx(
        plant.h2_norm(result) ** 2, rel=0.05
    )
    assert plant.closed_loop(result).ninputs == 4
    for energy in (None, 20.0):
        methods = ["centralized-per-subsystem", "structured"]
        worst_case, expected = h2.compare(plant, methods, samples=2000, noise_energies=energy)
        assert 1 < worst_case.cost_ratio < worst_case.bound_ratio < 2
        assert 1 < expected.cost_ratio < min(1.02, expected.bound_ratio)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"lags": 0}, "at least 1"),
        ({"lags": "many"}, '"auto" or a whole number'),
        ({"lags": 99}, "above the limit"),
        ({"noise": h2.EnergyBound(1)}, "cannot go with"),
        ({"prior": h2.NormBound(1)}, "outputs have none"),
        ({"data": None}, "from data alone"),
        ({"integral": ["y2"]}, "does not measure"),
        ({"limits": {"u1": [1, 0]}}, "low below high"),
        ({"load": {"u2": 1}}, "unknown key 'u2'"),
        ({"operating_point": "guess"}, '"fit" or a table'),
    ],
)
def test_bad_options_are_refused(springs, change, words):
    with pytest.raises(h2.InputError, match=f"subsystem 's1'.*{words}"):
        attrs.evolve(springs[0]["s1"], **change)
