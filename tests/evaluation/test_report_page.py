"""The report as its reader sees it: its numbers beside the log's, and the page in a browser."""

import datetime
import hashlib
import re
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib.image import imread
from rigs import pid_system, record, rooms, signal_rms

import h2synth as h2
from h2synth.cli import main
from h2synth.evaluation.report.holdout import held_out

BROWSER = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
OFFLINE = (
    "--disable-quic --no-first-run --disable-background-networking --disable-component-update --disable-sync"
)
PROBLEM = """format = 2
dt = 30
data = "log.csv"
time = "time (s)"
method = "auto"
{}
units.heat = "<img src=x>%"
[[subsystem]]
name = "room"
outputs = ["T (°C)"]
inputs = ["heat"]
integral = ["T (°C)"]
limits.heat = [39, 41]
noise.confidence = 0.99
"""


def problem_in(folder, point='operating_point = "fit"'):
    rng = np.random.default_rng(0)
    y, u = record(rooms(1), np.repeat(rng.uniform(-1, 1, (1, 50)), 10, axis=1), rng)
    table = np.column_stack([30 * np.arange(500), u[0] + 40, y[0] + 21])
    np.savetxt(
        folder / "log.csv", table, "%.8g", ",", header="time (s),heat,T (°C)", comments="", encoding="utf-8"
    )
    (folder / "problem.toml").write_text(PROBLEM.format(point), encoding="utf-8")
    return folder / "problem.toml", y[0] + 21


@pytest.fixture(scope="module")
def page(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    flags = ["--out", folder / "result.json", "--report", folder / "report.html"]
    assert main(["design", *map(str, [problem_in(folder)[0], *flags])]) == 0
    return folder / "report.html"


@pytest.mark.parametrize("point", ['operating_point = "fit"', 'operating_point = {"T (°C)" = 21, heat = 40}'])
def test_the_simulation_is_of_the_end_of_the_log_which_the_fit_has_not_seen(tmp_path, point):
    problem, logged = problem_in(tmp_path, point)
    (one,), first, _ = held_out(h2.load_problem(problem))
    assert first == 375 and one.recorded == pytest.approx(logged[first:], abs=1e-5)
    assert one.naive_error == pytest.approx(np.diff(logged[first:]).std(), rel=0.05)
    assert 0.03 < one.error < one.naive_error and one.fit > 40
    lines = problem.with_name("log.csv").read_text("utf-8").splitlines()
    lines[-60:] = [f"{line.rpartition(',')[0]},{21 + k % 2}" for k, line in enumerate(lines[-60:])]
    problem.with_name("log.csv").write_text("\n".join(lines), "utf-8")
    (other,), *_ = held_out(h2.load_problem(problem))
    assert other.simulated == pytest.approx(one.simulated, nan_ok=True)


def test_the_gain_over_todays_loops_is_given_for_each_signal(page):
    network, result = (
        h2.load_problem(page.with_name("problem.toml")),
        h2.load_result(page.with_name("result.json")),
    )
    today = [{"input": "heat", "output": "T (°C)", "kp": 0.1, "ki": 1e-3}]
    h2.write_report(path := page.with_name("other.html"), result, network, baseline=today)
    cells = re.search(
        r"<tr><td>T \(°C\)</td>" + r"<td>([-+\d.]+)%?</td>" * 4, path.read_text("utf-8")
    ).groups()
    ours, _, theirs, change = map(float, cells)
    true = signal_rms(rooms(1), pid_system([today[0] | {"input": "u1", "output": "y1", "kd": 0}], 1, 30))[0]
    assert theirs == pytest.approx(true, rel=0.25) and change == pytest.approx(
        100 * (ours / theirs - 1), abs=1
    )


def test_the_page_has_its_date_digests_units_and_margins(page):
    text, logged = (
        page.read_text(),
        np.loadtxt(page.with_name("log.csv"), delimiter=",", skiprows=1, encoding="utf-8")[:, 2],
    )
    days = [datetime.datetime.now() - datetime.timedelta(hours=hours) for hours in (0, 1)]
    assert any(f"Written on {day:%Y-%m-%d}" in text for day in days)
    for name in ("problem.toml", "log.csv", "result.json"):
        assert hashlib.sha256(page.with_name(name).read_bytes()).hexdigest() in text
    assert all(words in text for words in ("Period: 30 s.", "<td>°C</td>", "delay margin, s", "Approved by"))
    spread = re.findall(r"<tr><td>T \(°C\)</td><td>([\d.]+)</td>", text)[1]
    assert float(spread) == pytest.approx(logged[375:].std(), rel=0.03)
    assert re.search(r"<td>heat</td><td>to zero</td><td>to [\d.]+ times \(\+[\d.]+ dB\)</td>", text)


@pytest.mark.skipif(BROWSER is None, reason="Chromium is not installed")
def test_a_browser_shows_the_verdict_and_the_plots_and_takes_names_as_text(page, tmp_path):
    flags = f"--headless --no-sandbox --disable-gpu {OFFLINE} --window-size=1100,5000 --dump-dom".split()
    places = [f"--user-data-dir={tmp_path / 'profile'}", f"--screenshot={tmp_path / 'page.png'}"]
    done = subprocess.run(
        [BROWSER, *flags, *places, page.as_uri()], capture_output=True, text=True, timeout=120
    )
    assert done.stdout.count("<img ") == done.stdout.count("<figure>") > 3
    pixels = np.round(255 * imread(tmp_path / "page.png")[..., :3])

    def count(colour):
        return (np.abs(pixels - list(bytes.fromhex(colour))) < 25).all(axis=2).sum()

    # The green edge of the verdict needs the style sheet, and the blue curves need the images.
    assert count("1b7f3b") > 200 and count("1f77b4") > 1000
