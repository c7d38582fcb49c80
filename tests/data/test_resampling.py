"""Historians' logs: values on change, several rates, jitter, one file per sensor, and summer time."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import h2synth as h2

pytestmark = pytest.mark.filterwarnings("ignore::h2synth.DataWarning")
ROWS, RANDOM = 900, np.random.default_rng(0)
HEATER = RANDOM.uniform(20, 80, ROWS).round(1)[np.cumsum(RANDOM.random(ROWS) < 0.2)]
T = (30 + lfilter([0, 0.02], [1, -0.9], HEATER - 50) + 0.003 * RANDOM.normal(size=ROWS)).round(4)
TIMES = pd.date_range("2024-03-04 10:00", periods=ROWS, freq="min")
CHANGED = np.diff(HEATER, prepend=0) != 0


def long_table(**signals):
    parts = [
        pd.DataFrame({"time": own.index, "tag": tag, "value": own.values}) for tag, own in signals.items()
    ]
    return pd.concat(parts)


def loaded(run, *tables, flags=()):
    """Return the problem's top level, its rows at the controller's period, and what init said."""
    for number, table in enumerate(tables):
        table.to_csv(f"log{number}.csv", index=False)
    status, output = run("init", *(f"log{k}.csv" for k in range(len(tables))), "--force", *flags)
    assert status == 0, output
    (subsystem,) = h2.load_problem("problem.toml")
    return tomllib.loads(Path("problem.toml").read_text()), subsystem.resampled_data, output


def jittered(seconds, seed):
    return TIMES + pd.to_timedelta(np.random.default_rng(seed).uniform(-seconds, seconds, ROWS).round(2), "s")


ON_CHANGE = long_table(T=pd.Series(T, TIMES), heater=pd.Series(HEATER, TIMES)[CHANGED])
EXACT = {
    "on change": [ON_CHANGE],
    "on change, by time": [ON_CHANGE.sort_values("time")],
    "on change, newest first": [ON_CHANGE[::-1]],
    "on change, in blank cells": [
        pd.DataFrame({"time": TIMES, "T": T, "heater": np.where(CHANGED, HEATER, np.nan)})
    ],
    "with jitter": [
        long_table(T=pd.Series(T, jittered(2, 0)), heater=pd.Series(HEATER, jittered(2, 1))[CHANGED])
    ],
    "a wild time": [pd.concat([ON_CHANGE, long_table(T=pd.Series([1.0], [pd.Timestamp("2200-01-01")]))])],
    "a file each": [
        pd.DataFrame({"time": TIMES, "T": T}),
        pd.DataFrame({"date": TIMES, "heater": HEATER})[CHANGED],
    ],
    "files in two zones": [
        pd.DataFrame({"time": TIMES.tz_localize("UTC").tz_convert("Asia/Kolkata"), "T": T}),
        pd.DataFrame({"timestamp": (TIMES - pd.Timestamp(0)) // pd.Timedelta("1ms"), "heater": HEATER}),
    ],
}


@pytest.mark.parametrize("form", EXACT)
def test_each_form_gives_the_true_samples(form, run):
    top, data, output = loaded(run, *EXACT[form])
    assert top["dt"] == 60 and top["format"] == 3 and data.continues.all()
    assert ("resample" in top) == ("is resampled" in output) == (form != "files in two zones")
    np.testing.assert_array_equal(data.signals, [T, HEATER])


@pytest.mark.parametrize("held", [True, False])
@pytest.mark.parametrize("phase", [0, 3])
def test_a_slow_sensor_counts_only_where_it_was_read(held, phase, run):
    read = pd.Series(np.where(np.arange(ROWS) % 5 == phase, T, np.nan))
    table = pd.DataFrame({"time": TIMES, "T": read.ffill().bfill() if held else read, "heater": HEATER})
    top, data, _ = loaded(run, table)
    assert top["dt"] * top["downsample"] == 300
    np.testing.assert_array_equal(data.signals[0], T[phase::5])
    np.testing.assert_allclose(data.signals[1, :-1], HEATER[phase:][: 5 * 179].reshape(-1, 5).mean(axis=1))
    assert run("design", "problem.toml", "--out", "r.json")[0] == 0
    assert run("verify", "problem.toml", "r.json")[0] == 0
    assert h2.load_result("r.json").controller().dcgain() < 0
    Path("problem.toml").write_text(Path("problem.toml").read_text().replace("downsample = 5", ""))
    assert "no step" in run("design", "problem.toml")[1]


def test_no_sensor_is_held_or_interpolated_over_a_hole(run):
    kept = np.random.default_rng(1).random(ROWS) > 0.1
    kept[[0, -1]] = True
    _, data, _ = loaded(
        run, long_table(T=pd.Series(T, TIMES)[kept], heater=pd.Series(HEATER, TIMES)[CHANGED])
    )
    np.testing.assert_array_equal(data.signals[0], np.where(kept, T, np.nan))


def test_a_coarse_sensor_that_reports_changes_is_held(run):
    coarse = (2 * T).round() / 2
    sensor = pd.Series(coarse, TIMES)[np.diff(coarse, prepend=0) != 0]
    top, data, _ = loaded(run, long_table(T=sensor, heater=pd.Series(HEATER, TIMES)[CHANGED]))
    assert top["resample"]["hold"] == ["T"]
    np.testing.assert_array_equal(
        data.signals[0, :800], coarse[:: round(top["dt"] * top.get("downsample", 1) / 60)][:800]
    )


def test_slow_weather_is_held_only_on_request(run):
    outdoor = np.repeat(5 * np.sin(np.arange(ROWS // 20) / 5), 20).round(2)
    table = pd.DataFrame({"time": TIMES, "T": T, "heater": HEATER, "outdoor": outdoor})
    _, data, output = loaded(run, table)
    assert data.names == ("T", "heater") and "read only every 1200" in output
    np.testing.assert_array_equal(
        loaded(run, table, flags=["--hold", "outdoor"])[1].signals, [T, HEATER, outdoor]
    )


def test_an_input_is_averaged_over_a_row_and_not_held_through_an_outage(tmp_path):
    rows = [
        *((t, "y", t) for t in (0, 10, 20, 30, 9000, 9010, 9020)),
        (0, "u", 1),
        (14, "u", 2),
        (9010, "u", 3),
    ]
    pd.DataFrame(rows, columns=["time", "tag", "value"]).to_csv(tmp_path / "log.csv", index=False)
    data = h2.load_data(tmp_path / "log.csv", ["y", "u"], time="time", dt=10, resample={"mean": ["u"]})
    np.testing.assert_allclose(data.signals[1], [1, 1.6, 2, 2, np.nan, 3, 3])
    assert np.flatnonzero(~data.continues).tolist() == [3]
    with pytest.raises(h2.InputError, match="Set resample"):
        h2.load_data(tmp_path / "log.csv", time="time", dt=10)
    with pytest.raises(h2.InputError, match="cells after resampling"):
        h2.load_data(tmp_path / "log.csv", time="time", dt=1e-6, resample={"every": 10**7})


@pytest.mark.parametrize("order", ["tag", "true time", "local time"])
def test_the_repeated_hour_of_autumn_is_not_interleaved(order, run):
    local = (
        pd.date_range("2024-10-26 22:00", periods=ROWS, freq="min", tz="UTC")
        .tz_convert("Europe/Berlin")
        .tz_localize(None)
    )
    table = long_table(T=pd.Series(T, local), heater=pd.Series(HEATER, local))
    table = {
        "tag": table,
        "true time": table.sort_index(kind="stable"),
        "local time": table.sort_values("time"),
    }[order]
    _, data, output = loaded(run, table)
    kept = local.hour != 2 if order == "local time" else slice(None)
    assert "summer time" in output and (~data.continues).sum() == 1
    np.testing.assert_array_equal(data.signals, [T[kept], HEATER[kept]])


def test_files_that_cannot_be_joined(run):
    for name, times in (("T", TIMES), ("heater", TIMES), ("late", TIMES + pd.Timedelta("9D"))):
        pd.DataFrame({"time": times, "value": T if name == "T" else HEATER}).to_csv(
            f"{name}.csv", index=False
        )
    assert "no span of time in common" in run("init", "T.csv", "late.csv")[1]
    assert run("init", "T.csv", "heater.csv")[0] == 0 and h2.load_problem("problem.toml").inputs == (
        "heater",
    )
    assert run("design", "problem.toml", "--out", "heater.csv", "--force")[0] == 2


@pytest.mark.parametrize("words", [("Closed", "Open"), ("off", "on"), ("idle", "Brennt"), ("a", "b")])
def test_two_words_are_a_switch(words, run):
    on = HEATER > 50
    table = pd.DataFrame(
        {"time": TIMES, "T": lfilter([0, 1], [1, -0.9], on) + T / 1000, "heater": np.array(words)[1 * on]}
    )
    top, data, output = loaded(run, table)
    assert data.signals[1].tolist() == on.tolist() and "duty cycle" in output
    assert top["subsystem"][0]["limits"] == {"heater": [0, 1]}


@pytest.mark.parametrize("wide", [False, True])
def test_an_input_that_is_set_between_readings_is_shared_by_two_rows(wide, run):
    table = long_table(T=pd.Series(T, TIMES), heater=pd.Series(HEATER, TIMES + pd.Timedelta("36s")))
    top, data, _ = loaded(
        run, table.pivot(index="time", columns="tag", values="value").reset_index() if wide else table
    )
    assert top["dt"] == 60 and "downsample" not in top
    np.testing.assert_allclose(data.signals[:, 1:ROWS], [T[1:], 0.6 * HEATER[:-1] + 0.4 * HEATER[1:]])


def test_a_sensor_that_starts_late_is_not_held(run, monkeypatch):
    monkeypatch.setattr("h2synth.drafting.rates.EXAMINED_ROWS", 100)
    late = np.where(
        (np.arange(ROWS) < 200) | (np.arange(ROWS) == 500), np.nan, lfilter([0, 0.2], [1, -0.8], T)
    ).round(3)
    top, data, _ = loaded(
        run,
        pd.DataFrame({"time": TIMES, "T": T, "T_wall": late, "heater": HEATER}),
        flags=["--outputs", "T", "T_wall"],
    )
    assert "resample" not in top
    np.testing.assert_array_equal(data.signals[1], late)


def test_outputs_that_are_left_out_leave_the_resampling_too(run):
    slow = np.arange(ROWS) % 3 == 0
    noise = 0.003 * np.random.default_rng(2).normal(size=(14, ROWS))
    sensors = (
        30 + np.array([lfilter([0, 1 - a], [1, -a], HEATER - 50) for a in np.linspace(0.6, 0.97, 14)]) + noise
    )
    columns = {f"T{k}": np.where(slow, row, np.nan) for k, row in enumerate(sensors)}
    top, _, output = loaded(run, pd.DataFrame({"time": TIMES, "heater": HEATER} | columns))
    assert "keeps the 12 outputs" in output and {*top["resample"]["slow"]} == {
        *top["subsystem"][0]["outputs"]
    }
