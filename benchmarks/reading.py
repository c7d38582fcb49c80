"""init on long logs, against the time that design takes to load them."""

import tempfile
from pathlib import Path

import numpy as np
from common import in_new_process, peak_megabytes, table, timed
from scipy.signal import lfilter

import h2synth as h2
from h2synth.cli.init.columns import sort_columns
from h2synth.cli.init.problem import problem_template


def write(path, rows):
    rng = np.random.default_rng(0)
    u = rng.uniform(-5, 5, (2, rows))
    y = lfilter([0, 0.4], [1, -0.8], u) + 0.01 * rng.normal(size=u.shape) + 20
    np.savetxt(
        path, np.vstack([2 * np.arange(rows), y, u]).T, "%.9g", ",", header="time,T1,T2,u1,u2", comments=""
    )


def measure(log):
    problem, before = log.with_name("problem.toml"), peak_megabytes()
    (text, _), whole = timed(problem_template, log, problem)
    megabytes = peak_megabytes() - before
    problem.write_text(text)
    return [timed(sort_columns, [log])[1], whole, timed(h2.load_problem, problem)[1], megabytes]


def main():
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for count in (200_000, 2_000_000):
            write(log := Path(folder, "log.csv"), count)
            rows.append([count, *in_new_process(measure, log)])
    table(
        "Long logs",
        ["rows", "init's reading, s", "all of init, s", "design's loading, s", "init's added MB"],
        rows,
    )
