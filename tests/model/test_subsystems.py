"""Datasets, subsystems, and data that contradict what is known."""

import pickle
import re

import attrs
import control
import numpy as np
import pandas
import pytest
from truth import assert_sound, known_models, one_subsystem, uniform

import h2synth as h2


def design(*subsystems):
    return h2.DistributedGrayBox().design(h2.Network(subsystems))


@pytest.mark.parametrize("kind", [h2.EnergyBound, h2.PerSampleBound])
def test_the_least_noise_bound_in_the_refusal_is_tight(kind):
    only = one_subsystem(kind(1e-4), uniform(0.05))[0]["only"]
    with pytest.raises(h2.InconsistentDataError, match="'only'") as caught:
        design(only)
    least = float(re.search(r"least noise bound that fits is \w+ = ([\d.e-]+\d)", str(caught.value))[1])
    assert design(attrs.evolve(only, noise=kind(least))).certified
    with pytest.raises(h2.InconsistentDataError):
        design(attrs.evolve(only, noise=kind(0.99 * least)))


@pytest.mark.parametrize("method", [h2.DistributedGrayBox(), h2.CentralizedGrayBox(), h2.Structured()])
@pytest.mark.parametrize(
    "change",
    [
        {"noise": h2.EnergyBound(1e-5)},
        {"prior": h2.NormBound(0.01)},
        {"A": [[1.0, 0.25], [np.nan, np.nan]], "prior": None},
        {"B": [[0.0], [1.0]]},
        {"neighbors": {"bus1": ["theta1", "omega1"]}, "coupling": {}, "prior": None},
    ],
    ids=["noise", "prior", "undisturbed row", "known entry", "graph"],
)
def test_contradictions_are_refused_by_name(network, method, change):
    wrong = h2.Network([attrs.evolve(s, **change) if s.name == "bus2" else s for s in network])
    with pytest.raises(h2.InconsistentDataError, match=r"'bus2'.*least") as caught:
        method.design(wrong)
    assert caught.value.subsystem == "bus2"


@pytest.mark.parametrize("style", ["{:.6g}", "{:.6f}", "{:.5e}"])
@pytest.mark.parametrize("energy", [0.0, 1e-2])
def test_rounded_data_work_and_the_rounding_is_covered(ring, style, energy):
    exact = ring.experiment(energy, known=["B"], prior_margin=None)

    def rounded(s):
        columns = {
            name: [float(style.format(v)) for v in row] for name, row in zip(s.data.names, s.data.signals)
        }
        return attrs.evolve(s, data=h2.Dataset.from_frame({"episode": np.arange(420) // 21, **columns}))

    network = h2.Network([rounded(subsystem) for subsystem in exact])
    result = design(*network)
    assert_sound(network, known_models(ring.model), result, edges=1)
    assert result.h2_bound == pytest.approx(design(*exact).h2_bound, rel=2e-3)
    for s in network:
        true = ring.model[s.name].lft
        Delta = np.hstack([true.A, np.eye(2)])
        assert (
            np.linalg.eigvalsh(Delta @ h2.DataMultiplier(s).cone(true.A.shape).matrix([1.0]) @ Delta.T)[0]
            > -1e-13
        )


def test_a_coarser_resolution_costs_more():
    only = one_subsystem(h2.EnergyBound(0.1), uniform(0.03))[0]["only"]
    columns = {"episode": np.arange(60) // 2, **dict(zip(only.data.names, only.data.signals))}
    coarse = attrs.evolve(only, data=h2.Dataset.from_frame(columns, resolution=0.01))
    assert design(coarse).h2_bound > 1.005 * design(only).h2_bound


def test_datasets_from_arrays_frames_and_responses_agree():
    system = control.ss(
        [[0.9, 0.1], [0, 0.8]], [[0], [1]], np.eye(2), 0, 0.5, states=["a", "b"], inputs=["u"]
    )
    u = np.random.default_rng(0).normal(size=20)
    response = control.forced_response(system, 0.5 * np.arange(20), u, X0=[1, 0])
    frame = pandas.DataFrame({"t": response.time, "a": response.states[0], "b": response.states[1], "u": u})
    datasets = [
        h2.Dataset.from_response(response),
        h2.Dataset.from_frame(frame, time="t", dt=0.5),
        h2.Dataset(response.states, u[:-1], ["a", "b"], ["u"]),
    ]
    for data in datasets:
        only = h2.BlackBoxSubsystem(
            name="s", states=["a", "b"], inputs=["u"], data=data, noise=h2.EnergyBound(0)
        )
        np.testing.assert_allclose(
            h2.least_squares_network(h2.Network([only]))["s"].lft.A, system.A, atol=1e-10
        )


@pytest.mark.parametrize("names", [(), (["a", "b"], ["u"])])
def test_a_transposed_array_is_caught(names):
    with pytest.raises(h2.InputError, match="transposed"):
        h2.Dataset(np.ones((50, 2)), np.ones((50, 1)), *names)


def test_a_missing_sample_splits_the_episode():
    x, u = np.arange(10.0)[None] ** 2, np.ones((1, 9))
    x[0, 4] = np.nan
    with pytest.warns(h2.DataWarning, match="2 steps are left out"):
        only = h2.BlackBoxSubsystem(
            name="s", states="x[0]", inputs="u[0]", data=h2.Dataset(x, u), noise=h2.EnergyBound(1e3)
        )
    assert h2.diagnose(h2.Network([only])).subsystems[0].samples == 7


def test_values_are_frozen_copies_that_can_be_pickled(result, network):
    A = np.array([[1.1]])
    only = h2.KnownSubsystem(name="s", states=["x"], inputs=["u"], A=A, B=[[1.0]])
    A[0, 0] = 5
    assert only.A[0, 0] == 1.1
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        result.h2_bound = 0.0
    with pytest.raises(ValueError, match="read-only"):
        result.gains["bus1"].K[0, 0] = 0
    assert pickle.loads(pickle.dumps(result)).verify(pickle.loads(pickle.dumps(network))) == result.h2_bound


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"A": np.eye(3)}, "A must be a 2 x 2"),
        ({"B": [[np.inf], [0]]}, "B must hold finite"),
        ({"Q": -np.eye(2)}, "Q must be positive semidefinite"),
        ({"Q": [[1, 1], [0, 1]]}, "Q must be symmetric"),
        ({"Q": np.eye(2), "C": np.eye(2)}, "not both"),
        ({"C": np.eye(3)}, "C has 3 columns"),
        ({"coupling": {"bus9": np.eye(2)}}, "not in neighbors"),
        ({"noise": None}, "need a noise bound"),
        ({"noise": 0.1}, "must be of type UncertaintySet"),
        ({"data": None, "prior": None}, "Give data"),
        ({"inputs": ["p_1"]}, "Did you mean 'p1'"),
        ({"states": [f"x{k}" for k in range(201)]}, "above the limit"),
    ],
)
def test_bad_subsystems_are_refused_by_name(network, change, words):
    with pytest.raises(h2.InputError, match=f"subsystem 'bus1'.*{words}"):
        attrs.evolve(network["bus1"], **change)


def test_bad_networks_are_refused(network):
    with pytest.raises(h2.InputError, match="no subsystem"):
        h2.Network(network.subsystems[:3])
    with pytest.raises(h2.InputError, match="twice"):
        h2.Network([*network, network["bus1"]])
    with pytest.raises(h2.InputError, match="at least one"):
        h2.Network([])
