import control
import numpy as np
import pytest
from scipy import sparse

import h2synth as h2
from h2synth.controllers.closed_loop import sampled_h2_norm

A = np.array([[1.1, 0.0, 0.0], [0.3, 0.5, 0.2], [0.0, 0.0, 0.9]])
B = np.array([[1.0, 0.0], [0.0, 0.0], [0.0, 1.0]])
PARTITION = {"lead": (["a"], ["u"]), "tail": (["b", "c"], ["v"])}
CASE = """function mpc = tiny  % mpc.bus = [ 9 ];
mpc.bus = [
  10 3 0;  20 1 0
  35, 1, 0;
  70 1 0;
  80 4 0;
];
mpc.branch = [
  10 20 0 0 0 0 0 0 0 0 1;
  20 10 0 0 0 0 0 0 0 0 1;  % a parallel line
  20 35 0 0 0 0 ...
        0 0 0 0 1;
  35 70 0 0 0 0 0 0 0 0 0;
  35 80 0 0 0 0 0 0 0 0 1;
];
"""


def system(dt=0.5, A=A, B=B):
    return control.ss(
        A, B, np.eye(3), 0, dt, states=["a", "b", "c"], inputs=["u", "v"], outputs=["a", "b", "c"]
    )


def graph(plant):
    return {subsystem.name: list(subsystem.neighbors) for subsystem in plant.model}


def test_the_graph_is_read_off_a_and_the_norm_matches_python_control():
    plant, (K, P, _) = h2.Plant(system(), PARTITION), control.dlqr(A, B, np.eye(3), np.eye(2))
    assert graph(plant) == {"lead": [], "tail": ["lead"]}
    assert plant.h2_norm(K) == pytest.approx(control.norm(plant.closed_loop(K), 2))
    assert plant.optimal_h2_norm == pytest.approx(np.sqrt(np.trace(P)))
    assert plant.h2_norm(-K) == np.inf


def test_the_controller_closes_the_loop_by_name_with_the_right_sign():
    plant = h2.Plant(system(), PARTITION)
    result = h2.DistributedGrayBox().design(plant.experiment(1e-4))
    loop = control.interconnect([system(), result.controller()], inplist=["u"], outlist=["a"])
    np.testing.assert_allclose(loop.A, A - B @ result.K)
    assert np.abs(loop.poles()).max() < 1
    assert result.controller().dt == 0.5
    whole = control.interconnect(
        [plant.system, result.controller()], inplist="disturbance", outlist="performance"
    )
    assert control.norm(whole, 2) == pytest.approx(plant.h2_norm(result))


def test_a_plant_from_interconnect_with_disturbances_and_outputs():
    first = control.ss(0.9, [[1, 0.1]], 1, 0, 1, name="one", states="x", inputs=["u", "d"], outputs="y")
    second = control.ss(0.8, [[1, 0.4]], 2, 0, 1, name="two", states="x", inputs=["v", "y"], outputs="z")
    joined = control.interconnect([first, second], inputs=["u", "d", "v"], outputs=["y", "z"])
    one = {"states": [0], "inputs": "u", "disturbances": "d"}
    plant = h2.Plant(joined, {"one": one, "two": {"states": [1], "inputs": "v", "outputs": ["y", "z"]}})
    assert graph(plant) == {"one": [], "two": ["one"]}
    assert plant.model["one"].B_d.tolist() == [[0.1]]
    assert plant.model["two"].C.tolist() == [[0, 1], [2, 0]]


def test_continuous_plants_are_refused_or_discretised_on_request():
    chain = system(0, np.array([[-1.0, 0, 0], [1, -1, 0], [0, 1, -1]]))
    partition = {"a": ("a", "u"), "b": ("b", ()), "c": ("c", "v")}
    with pytest.raises(h2.InputError, match="discretize"):
        h2.Plant(chain, partition)
    assert graph(h2.Plant(chain, partition, dt=0.1, discretize="euler"))["c"] == ["b"]
    with pytest.warns(h2.DataWarning, match="'a -> c'"):
        assert graph(h2.Plant(chain, partition, dt=0.1, discretize="zoh"))["c"] == ["a", "b"]


@pytest.mark.parametrize(
    ("partition", "words"),
    [
        ({"lead": (["a"], ["u"])}, "exactly once"),
        (
            {"lead": {"states": ["a"], "sensor_noise": 1}, "tail": (["b", "c"], ["u", "v"])},
            "go with measurements",
        ),
        ({"lead": (["aa"], ["u"])}, "Did you mean 'a'"),
    ],
)
def test_bad_partitions(partition, words):
    with pytest.raises(h2.InputError, match=words):
        h2.Plant(system(), partition)


def test_norms_that_python_control_gets_wrong():
    def norm(A, B_d):
        only = h2.KnownSubsystem(name="s", states=list("abc")[: len(A)], A=A, B_d=B_d)
        return h2.Plant.from_network(h2.Network([only])).h2_norm(None)

    assert norm(0.5 * np.eye(3), [[1], [2], [3]]) == pytest.approx(np.sqrt(14 / 0.75))
    assert norm([[0.999995]], 1) == pytest.approx((1 - 0.999995**2) ** -0.5)


def test_the_sampled_norm_is_an_estimate_within_its_error(ring, result):
    loop = ring.closed_loop(result)
    A, B, C = map(sparse.csr_array, (loop.A, loop.B, loop.C))
    estimate = sampled_h2_norm(A, B, C)
    assert abs(estimate - ring.h2_norm(result)) < 4 * estimate.standard_error < 0.1 * estimate
    assert "estimate" in repr(estimate) and not ring.h2_norm(result).estimated
    assert sampled_h2_norm(2 * A, 0 * B, C) == np.inf


def test_simulations_are_seeded_and_can_run_in_closed_loop(ring, result):
    first, again, other = (
        ring.simulate(2, 300, noise=0.1, seed=seed, gain=result).signals for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other, equal_nan=True)
    assert np.nanmax(np.abs(first)) < 10 < np.nanmax(np.abs(ring.simulate(2, 300).signals))


def test_matpower_files(tmp_path):
    (tmp_path / "case.m").write_bytes(CASE.replace("\n", "\r\n").encode("utf-8-sig"))
    expected = {"bus10": ["bus20"], "bus20": ["bus10", "bus35"], "bus35": ["bus20"], "bus70": []}
    assert graph(h2.swing_plant(tmp_path / "case.m")) == expected
    for old, new, words in [
        ("35 70", "35 71", "row 4"),
        ("mpc.branch", "x", "mpc.branch"),
        ("70 1", "x 1", "whole"),
    ]:
        (tmp_path / "case.m").write_text(CASE.replace(old, new))
        with pytest.raises(h2.InputError, match=f"case.m.*{words}"):
            h2.swing_plant(tmp_path / "case.m")
