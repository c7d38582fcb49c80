"""What a user states of a plant: stability, signs, tolerances and logged set points."""

import numpy as np
import pytest
from field_logs import held, open_loop, write
from rigs import Rig, record, write_log
from routine import routine_log

import h2synth as h2
from h2synth.core.extensible import replace

pytestmark = pytest.mark.filterwarnings("ignore::h2synth.DataWarning")


def stating(network, **fields):
    return h2.Network([replace(s, **fields) for s in network], network.dt)


@pytest.fixture
def heated(tmp_path):
    return h2.init(write(tmp_path / "log.csv", **open_loop(0)))


def test_true_knowledge_is_listed_as_an_assumption(heated):
    result = h2.Auto().design(stating(heated, stable=True, signs={"heater": {"temp": 1}}))
    assert result.certified and "more heater ends in a higher temp" in " ".join(result.assumptions)
    assert "settles with no control" in " ".join(result.assumptions)
    with pytest.raises(h2.H2SynthError, match="changed since the design"):
        result.verify(heated)


def test_a_sign_that_the_log_refutes_is_named(heated, tmp_path):
    with pytest.raises(h2.InputError, match=r"refutes signs\.heater\.temp = -1"):
        h2.Auto().design(stating(heated, signs={"heater": {"temp": -1}}))
    routine_log(0, log := tmp_path / "routine.csv", "rooms", count=1)
    with pytest.raises(h2.InputError, match=r"refutes signs\.u1\.y1 = -1"):
        h2.Auto().design(stating(h2.init(log, inputs=["u1"], outputs=["y1"]), signs={"u1": {"y1": -1}}))


def test_stability_that_the_log_refutes_is_named(tmp_path):
    rig = Rig(*(np.array([[value]]) for value in (1.05, 0.1, 1.0, 0.05, 0.01)), np.zeros(1), np.zeros(1))
    law, rng = tuple(np.array([[value]]) for value in (0.0, 0.0, 0.0, -3.0)), np.random.default_rng(0)
    write_log(log := tmp_path / "log.csv", *record(rig, rng.normal(size=(1, 1500)), rng, law))
    network = h2.init(log, inputs=["u1"], outputs=["y1"])
    assert h2.Auto().design(network).certified
    with pytest.raises(h2.InputError, match="refutes stable = true"):
        h2.Auto().design(stating(network, stable=True))


@pytest.mark.parametrize("sign", [1, -1])
def test_a_stated_sign_settles_what_the_log_leaves_open(sign):
    rng = np.random.default_rng(0)
    network = h2.init({"u": held(rng, 400), "y": rng.normal(size=400)}, inputs=["u"], outputs=["y"])
    *_, low, high = h2.MultiscaleEstimator().fit(network).gain_rows()[0]
    assert low < 0 < high
    *_, low, high = h2.MultiscaleEstimator().fit(stating(network, signs={"u": {"y": sign}})).gain_rows()[0]
    assert min(sign * low, sign * high) > 0


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"stable": "yes"}, "stable must be true or false"),
        ({"signs": {"heater": 1}}, "signs.heater.OUTPUT"),
        ({"signs": {"temp": {"heater": 1}}}, "signs.INPUT.OUTPUT"),
        ({"signs": {"heater": {"temp": 0.5}}}, "must be 1 or -1"),
        ({"tolerance": {"temp": 0.5}}, "Q and tolerance.temp both weigh"),
        ({"tolerance": {"temp": 0.0}, "Q": None}, "tolerance.temp"),
        ({"setpoints": {"temp": "heater"}}, "none of the subsystem's signals"),
        ({"setpoints": {"temp": "absent"}}, "absent"),
        ({"bands": {"temp": [24, 18]}}, "low below high"),
    ],
)
def test_a_wrong_statement_is_named(heated, fields, cause):
    with pytest.raises(h2.InputError, match=cause):
        stating(heated, **fields)


def test_a_tolerance_is_the_size_that_costs_one(heated):
    (s,) = stating(heated, Q=None, R=None, tolerance={"temp": 0.5, "heater": 10})
    assert s.Q.item() == pytest.approx(4) and s.R.item() == pytest.approx(0.01)


def test_all_of_it_survives_a_problem_file(tmp_path):
    routine_log(0, log := tmp_path / "log.csv", "rooms", count=1)
    stated = {"stable": True, "signs": {"u1": {"y1": 1}}, "bands": {"y1": (0.0, 9.0)}}
    network = stating(h2.init(log, inputs=["u1"], outputs=["y1"]), **stated)
    h2.save_problem(network, tmp_path / "saved.toml")
    (before,), (after,) = network, h2.load_problem(tmp_path / "saved.toml")
    assert all(getattr(after, key) == getattr(before, key) for key in [*stated, "setpoints"])
    assert np.array_equal(after.data.aside["setpoint1"], before.data.aside["setpoint1"])
