"""Scores by simulation, against exact norms and python-control's own responses."""

import math

import control
import numpy as np
import pytest
from published import mass, whole
from scipy import stats

import h2synth as h2

LAG = {"plant": lambda x, v: 0.8 * x + v.sum(), "outputs": ["y"], "inputs": ["u"]}


class PI:
    def reset(self):
        self.sum = 0.0

    def step(self, measurements, setpoints):
        self.sum += (error := setpoints.get("y", 0.0) - measurements["y"])
        return {"u": 0.3 * error + 0.1 * self.sum}


@pytest.mark.parametrize("plant", [mass(), h2.swing_plant([(1, 2)])], ids=["outputs", "states"])
def test_the_mean_cost_estimates_the_squared_h2_norm(plant):
    result = h2.LeastSquaresLQR().design(plant.experiment(600.0 if plant.stations else 0.01, samples=600))
    low, high = h2.Simulation(plant, steps=1500, runs=12).score(result).interval
    assert 0.97 * low < plant.h2_norm(result) ** 2 < 1.03 * high and high < 1.25 * low


def test_an_interval_is_students():
    costs = [1.0, 2.5, 1.7, 4.0]
    assert h2.Score(costs).interval == pytest.approx(stats.ttest_1samp(costs, 0).confidence_interval())
    assert h2.Score([1.0]).interval == h2.Score([1.0, math.inf]).interval == (-math.inf, math.inf)


def test_common_random_numbers_tell_close_controllers_apart():
    simulation = h2.Simulation(**LAG, disturbances={"w": 1.0}, steps=200)
    worse, better = simulation.score([[0.3]]), simulation.score([[0.35]])
    assert worse.interval[0] < better.interval[1] and (worse - better).interval[0] > 0
    assert simulation.score([[0.3]]) == worse


def test_a_continuous_nonlinear_system_follows_python_control():
    names = {"inputs": ["torque"], "states": 2, "outputs": ["angle"]}
    system = control.nlsys(
        lambda t, x, u, _: [x[1], u[0] - np.sin(x[0]) - 0.2 * x[1]], lambda t, x, u, _: x[:1], **names
    )
    simulation = h2.Simulation(system, dt=0.25, steps=40, initial=[2.5, 0], limits={"torque": (0.1, 0.1)})
    options = {"solve_ivp_kwargs": {"rtol": 1e-9, "atol": 1e-9}}
    theirs = control.input_output_response(system, 0.25 * np.arange(40), 0.1, [2.5, 0], **options)
    assert simulation.record(None).signals[0] == pytest.approx(theirs.outputs, abs=1e-4)


def test_a_policy_follows_set_points_within_the_limits():
    wanted = np.repeat([1.0, 10.0], 100)
    simulation = h2.Simulation(
        **LAG, steps=200, setpoints={"y": wanted}, limits={"u": (-1, 1)}, weights={"y": 2}
    )
    y, u = simulation.record(PI()).signals
    assert (y[99], y[199], u.max()) == pytest.approx((1, 5, 1), abs=1e-4)
    assert simulation.score(PI()).mean == pytest.approx(2 * np.mean((y - wanted) ** 2))


def test_with_its_network_a_result_has_its_anti_windup():
    log = h2.Simulation(
        **LAG, steps=600, disturbances={"w": 0.05}, setpoints={"y": lambda rng, n: rng.normal(size=n)}
    )
    own = {"integral": ["y"], "limits": {"u": (-1, 1)}, "noise": h2.ConfidenceSet(), "data": log.record(PI())}
    network = h2.Network([h2.BlackBoxSubsystem(name="lag", states=["y"], inputs=["u"], **own)])
    result = h2.Structured().design(network)
    hard = h2.Simulation(
        **LAG, steps=150, runs=1, setpoints={"y": np.repeat([9.0, 1.0, 1.0], 50)}, limits=own["limits"]
    )
    assert hard.record(result, network).signals[0, 99] == pytest.approx(1, abs=0.05)
    assert hard.record(result).signals[0, 99] > 3


def test_a_loop_that_diverges_costs_infinitely_much():
    simulation = h2.Simulation(**LAG, initial=[1.0], runs=2)
    assert simulation.score([[-5.0]]).costs == (math.inf, math.inf)
    with pytest.raises(h2.InputError, match="blows up"):
        simulation.record([[-5.0]])


@pytest.mark.parametrize("distribution", ["gaussian", "uniform"])
def test_noise_has_the_colour_and_the_shared_part_that_were_asked_for(distribution):
    plant = whole(np.zeros((2, 2)), np.eye(2))
    options = {"noise": 1, "excitation": 0, "distribution": distribution, "pole": 0.7, "shared": 0.5}
    a, b = plant.simulate(1, 10_000, **options).signals[:2, 1:]
    assert np.corrcoef(a[1:], a[:-1])[0, 1] == pytest.approx(0.7, abs=0.03)
    assert np.corrcoef(a, b)[0, 1] == pytest.approx(0.5, abs=0.05)
    assert a.std() == pytest.approx(1, abs=0.05) if distribution == "gaussian" else np.abs(a).max() <= 1


def test_own_inputs_are_added_to_the_feedback_and_a_noise_set_learns_where_episodes_end():
    class Watching(h2.UncertaintySet):
        def _given(self, samples, inputs):
            seen.extend(samples[inputs[0]][one] + 0.3 * samples["x[0]"][one] for one in samples.episodes)
            return h2.EnergyBound(1.0)

    plant, own, seen = whole([[0.5]], [[1.0]]), np.sin(np.arange(30.0) ** 2), []
    data = plant.experiment(0.01, samples=30, episodes=3, inputs=own, gain=[[0.3]]).subsystems[0].data
    assert h2.Structured().design(plant.network(data, Watching())).certified
    assert np.array(seen[:3]) == pytest.approx(own.reshape(3, 10))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: h2.Simulation(**LAG, limits={"v": (0, 1)}), "unknown key 'v'"),
        (lambda: h2.Simulation(**LAG, limits={"u": (1, 0)}), r"must be \(low, high\)"),
        (lambda: h2.Simulation(**LAG, setpoints={"y": [1, 2]}), "each of the 500 steps"),
        (lambda: h2.Simulation(**LAG, pole=1), "pole must be below 1"),
        (lambda: h2.Simulation(control.tf(1, [1, 1])), "needs dt"),
        (lambda: h2.Simulation(LAG["plant"]), "outputs and inputs named"),
        (lambda: h2.Simulation(**LAG).score("pid"), "A policy has reset"),
        (lambda: h2.Simulation(**LAG | {"inputs": ["u", "v"]}).score(PI()), "no value for 'v'"),
        (lambda: h2.Simulation().score(None), "plant must be"),
        (lambda: mass().simulate(2, 5, inputs=np.ones(7)), r"shape \(1, 10\)"),
        (lambda: mass().experiment(1.0, episodes=7), "episodes of equal length"),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises(h2.InputError, match=words):
        call()
