"""No design returns a controller that does not recover from its limits, or refuses one that does."""

import runpy

import numpy as np
import pytest
from rigs import Rig, record

import h2synth as h2
from h2synth.core.extensible import replace
from h2synth.validation import saturation


def unstable(limit):
    known = h2.KnownSubsystem(name="s", states=["x"], inputs=["u"], A=1.2, B=1.0, B_d=0.1)
    (seen,) = h2.Plant.from_network(h2.Network([known])).experiment(10.0, noise_model="confidence")
    return h2.Network([replace(seen, limits={"u": (-limit, limit)})])


def tracking(pole, limits, gain=1.0):
    one = h2.KnownSubsystem(name="s", states=["x"], inputs=["u"], A=pole, B=gain, integral=["x"])
    return h2.Network([replace(one, limits={"u": limits})])


@pytest.mark.parametrize("method", ["auto", "structured", "distributed-gray-box"])
def test_a_loop_that_runs_away_at_its_limits_is_not_returned(run, method):
    for limit, status in (20.0, 0), (0.01, 1):
        h2.save_problem(unstable(limit), f"{status}.toml")
        found, said = run(
            "design", f"{status}.toml", "--method", method, "--out", f"{status}.json", "--verbose"
        )
        assert found == status and ("does not recover" in said, "is a test" in said) == (status, not status)
    assert h2.load_result("1.json").stopped_by is h2.Stop.SATURATION and "Record more" not in said
    assert run("export", "1.toml", "1.json", "--out", "c.py")[0] != 0


def test_an_analysis_keeps_its_bound_and_warns():
    result = h2.analyze(unstable(0.01), [[1.0]]).result
    assert result.certified and "Warning: The loop does not recover" in result.message


@pytest.mark.parametrize(
    "network",
    [tracking(1.2, (-0.1, 0.1)), tracking(0.9995, (0, 1), 0.01), tracking(1.0, (-0.01, 0.01))],
    ids=["unstable", "slow, and at rest on a limit", "integrating"],
)
def test_what_no_controller_could_mend_is_no_reason_to_refuse(network):
    assert h2.Auto().design(network).certified


def test_a_loop_that_sticks_only_after_a_set_point_out_of_reach_is_found():
    """Three lags under much derivative action are stable, but not once a limit has cut the gain."""
    A = np.eye(3) * 0.99 + np.eye(3, k=1) * 0.2
    chain = h2.KnownSubsystem(
        name="s", states=["x", "v", "a"], inputs=["u"], A=A, B=[[0], [0], [1.0]], integral=["x"]
    )
    assert h2.Auto().design(h2.Network([chain])).certified
    limited = h2.Network([replace(chain, limits={"u": (-0.3, 0.3)})])
    assert h2.Auto().design(limited).stopped_by is h2.Stop.SATURATION


def test_the_next_candidate_takes_the_place_of_one_that_fails(monkeypatch, tmp_path):
    rig = Rig(*(np.array([[value]]) for value in (0.9, 0.1, 1.0, 0.05, 0.05)), np.zeros(1), np.zeros(1))
    rng = np.random.default_rng(0)
    data = h2.Dataset(*record(rig, rng.normal(size=(1, 800)), rng), ["y"], ["u"])
    one = h2.OutputSubsystem(
        name="s", outputs=["y"], inputs=["u"], data=data, noise=h2.ConfidenceSet(), load={"u": 0.3}
    )
    network = h2.Network([replace(one, limits={"u": (-2, 2)}, integral=["y"])])
    first, honest = h2.PID().design(network), saturation.tried_with_limits

    def failing_the_first(tables, model):
        test, (*_, gain) = honest(tables, model), tables.integrators[0]
        return saturation.SaturationTest(16, 0, {}) if np.isclose(-gain, first.pid[0]["ki"]) else test

    monkeypatch.setattr(saturation, "tried_with_limits", failing_the_first)
    second = h2.PID().design(network)
    assert second.certified and second.pid[0]["ki"] != first.pid[0]["ki"]
    h2.export_controller(tmp_path / "c.py", second, network)
    assert runpy.run_path(tmp_path / "c.py")["Controller"]().step({"y": 100.0}) == {"u": -2}
