"""Equations in discrete time, judged by the plants that made the logs."""

import control
import numpy as np
import pytest
from scipy import signal

import h2synth as h2
from h2synth.design.preparing import remedies
from h2synth.identification.fitting import sharing_fits
from h2synth.model.preparation import Preparation

# A delay and a negative pole, which no equations in continuous time give.
UPDATES = {"y": "a * y + b * late", "late": "c * late + u"}
RANGES, TRUE = {"a": (0.1, 1.0), "b": (0.05, 5.0), "c": (-0.9, 0.9)}, {"a": 0.85, "b": 0.4, "c": -0.5}
SENSING = {"measurements": [0], "sensor_noise": 0.1, "B_d": [[0.1], [0]], "R": [[0.1]]}
SYSTEM = control.ss([[0.85, 0.4], [0, -0.5]], [[0], [1]], [[1, 0]], 0, dt=2, inputs="u", outputs="y")
PLANT = h2.Plant(SYSTEM, {"s": {"states": [0, 1], "inputs": [0], **SENSING}})


def problem(seed=0, dt=2.0, noise=None, **fields):
    data = PLANT.simulate(1, 500, noise=1, distribution="gaussian", seed=seed, **noise or {})
    own = {"updates": UPDATES, "parameters": RANGES, "data": data} | fields
    return h2.Network([h2.EquationSubsystem(name="s", outputs=["y"], inputs=["u"], R=[[0.1]], **own)], dt)


def covers(result, true):
    return all(
        result.parameters[name]["low"] < x < result.parameters[name]["high"] for name, x in true.items()
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_parameters_and_the_bound_hold_and_the_loop_is_nearly_optimal(seed, tmp_path):
    h2.save_problem(problem(seed), path := tmp_path / "p.toml")
    result = h2.Auto().design(network := h2.load_problem(path))
    assert "format = 3" in path.read_text() and covers(result, TRUE)
    assert PLANT.h2_norm(result) < min(result.h2_bound, 1.02 * PLANT.optimal_h2_norm)
    result.save(tmp_path / "r.json")
    assert h2.load_result(tmp_path / "r.json").verify(network) == pytest.approx(result.h2_bound)


def test_a_drift_that_the_updates_lack_is_added():
    assert covers(h2.Auto().design(problem(noise={"pole": 0.95})), TRUE)


def test_updates_that_lack_the_delay_are_refuted():
    result = h2.Auto().design(problem(updates={"y": "a * y + b * u"}))
    assert "refute" in result.message and not result.parameters


def test_a_system_with_a_scaled_and_offset_output_gives_the_same_plant():
    def update(t, x, u, p):
        return [p["a"] * x[0] + p["b"] / 2 * x[1], p["c"] * x[1] + u[0]]

    system = control.nlsys(update, lambda t, x, u, p: [2 * x[0] + 7], states=2, inputs="u", outputs="y", dt=2)
    (own,) = problem(updates=system)
    assert own.laws.derivatives["y"].terms(TRUE) == pytest.approx({"y": 0.85, "x[1]": 0.4, None: 7 * 0.15})


def test_the_agents_fit_a_chain_from_their_neighbours_samples():
    count, rng = 26, np.random.default_rng(0)
    A = 0.6 * np.eye(count) + 0.25 * np.eye(count, k=-1)
    u, x = rng.normal(size=(count, 250)), np.zeros((count, 251))
    for k in range(250):
        x[:, k + 1] = A @ x[:, k] + 0.5 * u[:, k] + 0.1 * rng.normal(size=count)
    names = [[f"{kind}{k}" for k in range(count)] for kind in "yu"]
    data = h2.Dataset(x + 0.01 * rng.normal(size=x.shape), u, *names)

    def link(k):
        near = {"neighbors": {f"s{k - 1}": [f"y{k - 1}"]}, "neighbor_inputs": {f"s{k - 1}": [f"u{k - 1}"]}}
        text = f"a * y{k} + b * u{k}" + f" + c * y{k - 1}" * (k > 0)
        own = {"updates": {f"y{k}": text}, "parameters": RANGES, "data": data} | (near if k else {})
        return h2.EquationSubsystem(name=f"s{k}", outputs=[f"y{k}"], inputs=[f"u{k}"], **own)

    result = h2.Auto().design(h2.Network(map(link, range(count))))
    assert result.certified and covers(result, {"a": 0.6, "b": 0.5, "c": 0.25})


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"derivatives": UPDATES}, "not both"),
        ({"updates": SYSTEM, "dt": 1.0}, "period is 2, and the controller's 1"),
        ({"updates": control.tf(1, [1, 1], inputs="u", outputs="y")}, "updates a discrete-time one"),
        ({"updates": {"y": "a * y * u"}}, r"updates\.y"),
    ],
)
def test_bad_input_names_its_cause(fields, words):
    with pytest.raises(h2.InputError, match=words):
        problem(**fields)


def test_no_remedy_changes_the_period_that_the_updates_are_for():
    u = np.repeat(np.random.default_rng(0).normal(size=60), 50)
    y = signal.filtfilt(*signal.butter(4, 0.03), signal.lfilter([0, 0.01], [1, -0.99], u))
    data = h2.Dataset(y + 1e-6 * np.random.default_rng(1).normal(size=len(y)), u, ["y"], ["u"])
    for fields, is_changed in [({}, False), ({"updates": None, "derivatives": UPDATES}, True)]:
        network = sharing_fits(problem(data=data, **fields))
        assert any(one.downsample > 1 for one in remedies(Preparation(), network, [], False)) == is_changed


def test_a_network_has_one_kind_of_time():
    data = h2.Dataset(np.eye(2, 9), np.ones((1, 9)), ["z", "w"], ["v"])
    other = h2.EquationSubsystem(name="t", outputs=["z"], inputs=["v"], derivatives={"z": "v - z"}, data=data)
    with pytest.raises(h2.InputError, match="one kind of time"):
        problem().edited(add=[other])
