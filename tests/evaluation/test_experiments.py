"""Planned recordings, applied to the plants that made the logs."""

import numpy as np
import pytest
from field_logs import lag, open_loop, write
from routine import routine_log
from routine_trials import drafted

import h2synth as h2
from h2synth.core.extensible import replace

pytestmark = pytest.mark.filterwarnings("ignore::h2synth.DataWarning")


def banded(network, **bands):
    return h2.Network([replace(s, bands=bands) for s in network], network.dt)


def true_temperature(plan):
    return 20 + 2 * lag((plan.values[0] - 50) / 10, 8)


@pytest.fixture
def heated(tmp_path):
    return h2.init(write(tmp_path / "log.csv", **open_loop(0)))


def test_the_amplitude_is_kept_and_the_range_comes_true(heated):
    plan = h2.experiment(heated, 600, amplitude={"heater": 4.0})
    (low, high), temp = plan.ranges["temp"], true_temperature(plan)
    assert np.ptp(plan.values) == pytest.approx(8, rel=1e-4)
    assert low < temp.min() and temp.max() < high and high - low < 1.6 * np.ptp(temp)
    assert any("expected" in note for note in plan.notes)


def test_bands_cut_the_swing_or_refuse_the_plan(heated):
    assert true_temperature(h2.experiment(heated, 600)).max() > 20.7
    temp = true_temperature(h2.experiment(banded(heated, temp=[19.3, 20.7]), 600))
    assert temp.min() > 19.3 and temp.max() < 20.7 and np.ptp(temp) > 0.4
    with pytest.raises(h2.InputError, match="'temp' would leave the bands"):
        h2.experiment(banded(heated, temp=[19.99, 20.01]), 600)


@pytest.mark.parametrize("seed", range(2))
def test_set_points_of_running_loops_keep_the_output_in_its_predicted_range(seed, tmp_path):
    plant = routine_log(seed, log := tmp_path / "log.csv", "rooms", count=1)
    plan = h2.experiment(drafted(log, ["u1"], ["y1"], plant.top), setpoints=True)
    assert plan.names == ("y1_setpoint",) and plan.values.shape[1] < 8 * plant.day
    law, planned = plant.pi_law(), iter([*plant.set_points(2 * plant.day).T, *plan.values.T])
    *_, y = plant.run(lambda y, _: law(y, next(planned)), plan.values.shape[1], np.random.default_rng(9))
    (low, high), slack = plan.ranges["y1"], 0.1 * np.ptp(y)
    assert low - slack < y.min() and y.max() < high + slack and high - low < 1.5 * np.ptp(y)


def test_the_command_names_a_wrong_amplitude(run):
    write(**open_loop(0))
    run("init", "log.csv")
    for amplitude, cause in [
        ("heater", "NAME=SIZE"),
        ("fan=1", "'fan'"),
        ("heater=-1", "amplitude of 'heater'"),
    ]:
        status, output = run("experiment", "problem.toml", "--amplitude", amplitude)
        assert status == 2 and cause in output
    assert run("experiment", "problem.toml", "--amplitude", "heater=2")[0] == 0
