"""What init makes of the forms in which historians and buildings keep their logs."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from field_logs import held, lag, open_loop, write
from routine import routine_log
from row_means import heated_room

import h2synth as h2
from h2synth.drafting.inputs import InputsInDoubt

pytestmark = pytest.mark.filterwarnings("ignore::h2synth.DataWarning")


def inputs_or_question(run):
    status, output = run("init", "log.csv")
    assert status == 0 or "--inputs" in output
    return h2.load_problem("problem.toml").inputs if status == 0 else None


def test_set_points_limits_and_tolerances_are_written_and_knowledge_only_offered(run):
    routine_log(0, "log.csv", "rooms", count=2)
    assert run("init", "log.csv")[0] == 0
    text, network = Path("problem.toml").read_text(), h2.load_problem("problem.toml")
    assert [dict(s.setpoints) for s in network] == [{"y1": "setpoint1"}, {"y2": "setpoint2"}]
    for s, rests in zip(network, (pd.read_csv("log.csv")[["u1", "u2"]] == 0).mean() > 0.02):
        assert [low for low, _ in s.limits.values()] == [0] * rests
    assert any(s.limits for s in network)
    assert "tolerance" in text and "# stable = true" in text and "# signs" in text
    assert not any(s.stable or s.signs for s in network)


def test_a_time_in_a_spreadsheets_days_is_the_time(run):
    pd.DataFrame({"BMStime": 45300 + np.arange(600) / 96, **open_loop(0)}).to_csv("log.csv", index=False)
    assert run("init", "log.csv")[0] == 0 and h2.load_problem("problem.toml").states == ("temp",)


def test_the_names_that_init_prints_work_as_flags(run):
    columns = dict(zip(["Valve [Loop A] [%]", "Temperature [Loop A] [degC]"], open_loop(0).values()))
    write(**columns)
    assert run("init", "log.csv", "--inputs", "Valve [Loop A]", "--outputs", "Temperature [Loop A]")[0] == 0
    assert run("design", "problem.toml")[0] == 0


def test_tags_are_the_names_and_descriptions_are_not(run):
    rng = np.random.default_rng(0)
    flow, noise = held(rng, 500, 20), 0.01 * rng.normal(size=500)
    write(**{"FC-11": flow, "AT-21": lag(flow, 10) + noise})
    tags, *rows = Path("log.csv").read_text().splitlines()
    Path("log.csv").write_text("\n".join([tags, ",Feed flow set point,Top analyser", *rows]))
    assert h2.init("log.csv", inputs=["FC-11"]).states == ("AT-21",)
    assert "FC-11" in run("init", "log.csv")[1]


def test_a_room_whose_rows_are_means_stays_an_output(run):
    columns = heated_room(0)
    sun = 300 * np.maximum(np.sin(np.arange(400) * np.pi / 24), 0)
    write(
        W_el=columns["heat"],
        T_air=columns["air"] + 0.002 * lag(sun, 2),
        T_outdoor=columns["outdoor"],
        G_h=sun,
    )
    assert inputs_or_question(run) is None or h2.load_problem("problem.toml").states == ("T_air",)


def test_a_thermometer_on_a_pipe_is_not_the_input(run):
    rng, hour, water, room, rows = np.random.default_rng(0), np.arange(700), 30.0, 18.0, []
    outside = 5 + 4 * np.sin(hour * np.pi / 12) + 5 * lag(rng.normal(size=700), 30)
    for k in hour:
        minutes = []
        for _ in range(30):
            power = np.clip(3 * (55 - outside[k] - water), 0, 40) * (7 <= k % 24 < 18)
            water, room = (
                water + (0.4 * power - 0.3 * (water - room)) / 30,
                room + (0.01 * (water - room) + 0.014 * (outside[k] - room)) / 30,
            )
            minutes.append((power, water, room))
        rows.append(np.mean(minutes, axis=0) + [0, 0.1, 0.02] * rng.normal(size=3))
    write(Te=outside, **dict(zip(["Qb", "Tw", "T_zone"], np.transpose(rows))))
    assert inputs_or_question(run) in (None, ("Qb",))


def test_a_meter_of_the_consumption_is_not_the_input(run):
    rng, tank, is_on, rows = np.random.default_rng(0), 54.0, False, []
    for draw in np.repeat(rng.exponential(0.3, 200), 60):
        is_on = tank < (58 if is_on else 50)
        tank += 0.15 * is_on - 0.005 * draw * (tank - 12) - 0.0005 * (tank - 20)
        rows.append((20.0 * is_on * (1 + 0.01 * rng.normal()), tank + 0.05 * rng.normal(), draw))
    write(**dict(zip(["F_loop", "T_tank", "draw_hourly"], np.reshape(rows, (-1, 10, 3)).mean(axis=1).T)))
    assert inputs_or_question(run) in (None, ("F_loop",))


def test_a_question_about_the_inputs_passes_between_processes():
    doubt = pickle.loads(pickle.dumps(InputsInDoubt({"valve": "by its name"}, ["pump"])))
    assert (doubt.candidates, doubt.clear) == ({"valve": "by its name"}, ["pump"]) and "valve" in str(doubt)
