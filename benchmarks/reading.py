"""Loading long logs beside pandas.read_csv, and init on wide ones."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import in_new_process, peak_megabytes, table, timed
from scipy.signal import lfilter

from h2synth.data.loading import load_data
from h2synth.drafting.problem import problem_template

CLOCKS = {"seconds": None, "ISO dates": "%Y-%m-%d %H:%M:%S", "German dates": "%d.%m.%Y %H:%M:%S"}


def write(path, rows, loops, form=None):
    rng, seconds = np.random.default_rng(0), 2 * np.arange(rows)
    u = rng.uniform(-5, 5, (loops, rows))
    y = lfilter([0, 0.4], [1, -0.8], u + 0.3 * np.roll(u, 1, axis=0)) + 0.01 * rng.normal(size=u.shape) + 20
    names = [f"{kind}{k}" for kind in ("T", "u") for k in range(1, loops + 1)]
    clock = pd.to_datetime(1.7e9 + seconds, unit="s") if form else seconds
    frame = pd.DataFrame(np.vstack([y, u]).T.round(5), pd.Index(clock, name="time"), names)
    frame.to_csv(path, date_format=form)


def load(log, reader):
    warnings.simplefilter("ignore")
    read = {
        "pandas": pd.read_csv,
        "load_data": lambda log: load_data(log, time="time", dt=2),
        "init": lambda log: problem_template(log, log.with_name("problem.toml")),
    }[reader]
    before = peak_megabytes()
    return timed(read, log)[1], peak_megabytes() - before


def main():
    long, wide = [], []
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log.csv")
        for clock, form in CLOCKS.items():
            in_new_process(write, log, 1_000_000, 10, form)
            theirs, *ours = (
                np.median([in_new_process(load, log, one) for _ in range(3)], axis=0)
                for one in ("pandas", "load_data", "init")
            )
            long.append([clock, *theirs, *np.ravel(ours / theirs)])
        for loops in (5, 50, 500):
            write(log, 2000, loops)
            wide.append([2 * loops, in_new_process(load, log, "init")[0]])
    titles = ["load_data: time", "memory", "init: time", "memory"]
    table(
        "A million rows of 20 signals, over pandas", ["time column", "pandas, s", "pandas, MB", *titles], long
    )
    table(
        "init on 2,000 rows",
        ["signals", "seconds", "over the row above"],
        [[*row, row[1] / above[1]] for row, above in zip(wide, [wide[0], *wide])],
    )
