"""What people do with a model, against the true plant and python-control."""

import pickle

import attrs
import control
import numpy as np
import pandas as pd
import pytest
from estimators import TANKS, BootstrapARX, tanks_log, tanks_problem, tanks_system
from matplotlib.figure import Figure
from rigs import chain_problem, rooms
from scipy import signal

import h2synth as h2

POINTS = np.exp(1j * np.array([0.02, 0.1, 0.4]))
TRUTH = tanks_system()(POINTS)[0, 0]
# Two of them at the slowest point, of which the log holds four periods.
STANDARD_ERRORS = 0.1
ESTIMATORS = [h2.MultiscaleEstimator(), h2.ARMAXEstimator(), BootstrapARX(8)]


@pytest.fixture(scope="module")
def tanks():
    return tanks_problem()


@pytest.fixture(scope="module")
def model(tanks):
    return h2.identify(tanks)


def noise_spectrum(system):
    return np.linalg.norm(system(POINTS)[0, 1:], axis=0)


@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda one: type(one).__name__)
def test_the_nominal_plant_its_noise_and_its_draws_are_about_the_truth(tanks, estimator):
    model = estimator.fit(tanks)
    nominal = model.nominal
    assert (nominal.dt, nominal.input_labels[0], nominal.output_labels) == (10.0, "pump", ["level"])
    assert nominal(POINTS)[0, 0] == pytest.approx(TRUTH, rel=STANDARD_ERRORS)
    assert noise_spectrum(nominal) == pytest.approx(noise_spectrum(tanks_system()), rel=0.35)
    drawn = np.array([one(POINTS)[0, 0] for one in model.sample(50, rng=0)])
    assert all(np.abs(drawn.mean(axis=0) - TRUTH) < 4 * drawn.std(axis=0)) and drawn.std(axis=0).max() < 0.3
    assert [one.B.tolist() for one in model.sample(2, 1)] == [one.B.tolist() for one in model.sample(2, 1)]
    # No predictor beats the Kalman filter of the true plant, and a good one comes close.
    P = control.dlqe(TANKS.A, TANKS.W, TANKS.C, 1, TANKS.V**2)[1]
    assert np.nanstd(model.residuals()["level"]) == pytest.approx((P[0, 0] + 0.05**2) ** 0.5, rel=0.08)


def test_reduction_finds_the_true_order_and_keeps_to_a_stated_one(model):
    least = model.reduced()
    assert least.nominal.nstates <= 3 < model.nominal.nstates
    assert least.nominal(POINTS)[0, 0] == pytest.approx(TRUTH, rel=STANDARD_ERRORS)
    errors = [np.abs(model.reduced(k).nominal(POINTS)[0, 0] - TRUTH).max() for k in (1, 2)]
    assert errors[0] > 3 * errors[1] and model.reduced(order=1).nominal.nstates == 1
    assert least.validate(tanks_log(1)).fit["level"] > 70 and len(least.sample(3)) == 3
    with pytest.raises(h2.InputError, match="order"):
        model.reduced(0)


def test_an_unstable_plant_keeps_its_unstable_pole():
    system = control.ss(np.diag([1.05, 0.5, 0.1]), [[1], [1], [1e-9]], [[1, 1, 1]], 0, True)
    assert sorted(h2.PlantModel(system).reduced().nominal.poles().real) == pytest.approx([0.5, 1.05])


def test_validation_is_a_free_simulation_in_the_logs_units(model, tmp_path):
    held_out = tanks_log(seed=1)
    found = model.validate(held_out)
    true = signal.dlsim((TANKS.A, TANKS.B, TANKS.C, [[0]], 1), held_out["pump"] - 5)[1][:, 0] + 20
    best = 100 * (1 - np.std(held_out["level"] - true) / np.std(held_out["level"]))
    assert found.fit["level"] == pytest.approx(best, abs=2.5)
    assert found.predicted["level"][200:] == pytest.approx(true[200:], abs=0.15)
    assert model.validate(held_out, steps=1).fit["level"] > found.fit["level"] + 3
    (frame := pd.DataFrame(held_out)).to_csv(tmp_path / "new.csv", index=False)
    for data in (frame, h2.Dataset.from_frame(frame), tmp_path / "new.csv"):
        assert model.validate(data).fit == pytest.approx(found.fit)
    assert model.validate(held_out | {"pump": 10 - held_out["pump"]}).fit["level"] < -50
    with pytest.raises(h2.InputError, match="pump"):
        model.validate({"level": held_out["level"]})


def test_validation_resamples_as_the_problem_does_and_survives_gaps():
    (one,) = h2.init(tanks_log(rows=3000, hold=6), inputs=["pump"], outputs=["level"])
    late = one.data.altered(signals=np.vstack([one.data.signals[0], np.roll(one.data.signals[1], 1)]))
    model = h2.identify(h2.Network([attrs.evolve(one, data=late, downsample=2, input_shift=1)], 20.0))
    new = tanks_log(1, hold=6)
    new["pump"], new["level"][[400, 402]] = np.roll(new["pump"], 1), np.nan
    new["pump"][700] = np.nan
    assert model.validate(new).fit["level"] > 78 and len(model.residuals(new)["level"]) == 600


def test_the_agents_model_is_made_of_local_parts(tmp_path):
    network = h2.load_problem(chain_problem(rig := rooms(3), tmp_path, rows=1500))
    model = h2.MultiscaleEstimator(local=True).fit(network)
    first = model.local_models[network.subsystems[0].name].nominal
    assert first.output_labels == ["y1"] and {*first.input_labels} == {"y2", "u1", "u2", "y1[noise]"}
    true = control.ss(rig.A, rig.B, rig.C, 0, True)(POINTS[1])
    columns = [model.nominal.input_labels.index(u) for u in network.inputs]
    assert model.nominal(POINTS[1])[:, columns] == pytest.approx(true, abs=0.1 * np.abs(true).max())
    assert not h2.identify(network).local_models


def test_with_measured_states_the_model_is_the_set_of_plants_that_fit(ring, network):
    model, true = h2.identify(network), ring.system
    columns = [[one.input_labels.index(u) for u in network.inputs] for one in (model.nominal, true)]
    expected = true(POINTS[2])[-len(network.states) :, columns[1]]
    assert model.nominal(POINTS[2])[:, columns[0]] == pytest.approx(expected, abs=0.02)
    assert h2.certify(network, h2.Structured().design(network), model=model).guarantee == {"kind": "proof"}


def test_a_pickled_model_is_the_model(model):
    twin = pickle.loads(pickle.dumps(model))
    assert np.array_equal(twin.nominal.A, model.nominal.A) and twin.operating_point == model.operating_point
    assert twin.validate(tanks_log(1)).fit == model.validate(tanks_log(1)).fit


def test_the_plots_show_the_responses_with_bands_that_hold_the_truth(model):
    magnitude, _ = h2.plot_bode(model, Figure().subplots(2))
    frequencies, sizes = magnitude.lines[0].get_data()
    assert sizes == pytest.approx(np.abs(model.nominal(np.exp(10j * frequencies))[0, 0]))
    step = h2.plot_step(model, Figure().subplots(), steps=30)
    true = control.step_response(tanks_system(noise=False), 10.0 * np.arange(31)).outputs
    assert step.lines[0].get_ydata() == pytest.approx(true, abs=0.08)
    low, high = np.quantile(step.collections[0].get_paths()[0].vertices[:, 1], [0, 1])
    assert abs(low) < 0.01 and true[-1] - 0.05 < high < true[-1] + 0.2
    white, coloured = (
        np.abs(h2.plot_residuals(one, Figure().subplots(2))[1].lines[0].get_ydata()).max()
        for one in (model, model.reduced(1))
    )
    assert white < 0.11 < coloured
    with pytest.raises(h2.InputError, match="Did you mean 'pump'"):
        h2.plot_step(model, Figure().subplots(), input="pumps")


def test_notebooks_show_a_model_a_result_and_a_comparison_with_names_as_text(ring):
    log = tanks_log()
    log["<b>x"] = log.pop("pump")
    network = h2.init(log, inputs=["<b>x"], outputs=["level"])
    comparison = h2.compare(ring, {"<b>x": h2.Structured()})
    for shown in (h2.identify(network), h2.PID().design(network), comparison):
        assert "&lt;b&gt;x" in shown._repr_html_() and "<b>" not in shown._repr_html_()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((np.eye(2),), "must be a linear system"),
        ((control.ss(-1, 1, 1, 0),), "discrete-time"),
        ((tanks_system(), 3), "sampler must be a function"),
        ((tanks_system(), lambda _: tanks_system(noise=False)), "nominal plant's inputs"),
    ],
)
def test_a_malformed_model_is_named(arguments, words):
    with pytest.raises(h2.InputError, match=words):
        h2.PlantModel(*arguments).sample(1)
