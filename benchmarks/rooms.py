"""Thousands of rooms from one log, as whole processes, beside the earlier release on 300."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import EARLIER, earlier_release, in_new_process, table, timed
from practice import DESIGN, INIT, process
from rigs import write_log
from scipy import sparse

HEADER = ["rooms", "code", "exit status", "`init`, s", "`design`, s", "`init`, MB", "`design`, MB"]
RANK = "import common, h2synth.cli.entry as cli; cli.main(); print('\\npeak', common.peak_megabytes())"


def write_chain(count, path, rows=2000):
    """The chain of `rigs.rooms`, sampled by a series in sparse matrices, which suits any length."""
    wall, rng = np.random.default_rng(0).uniform(0.15, 0.3, count), np.random.default_rng(1)
    links, one = sparse.diags_array([np.full(count - 1, 0.2)] * 2, offsets=[-1, 1]), sparse.eye_array(count)
    air, walls = links - sparse.diags_array(1 + links.sum(axis=1)), sparse.diags_array(wall)
    whole = sparse.block_array([[air, 0.6 * one, one], [walls, -1.4 * walls, None], [None, None, 0 * one]])
    step = term = sparse.eye_array(3 * count, format="csr")
    for power in range(1, 10):
        term = term @ whole * (0.25 / power)
        step = step + term
    u, y, x = (
        rng.uniform(-1.7, 1.7, (rows, count)),
        0.03 * rng.normal(size=(rows, count)),
        np.zeros(3 * count),
    )
    for reading, command in zip(y, u):
        reading += x[:count]
        x[-count:] = command + 0.3 * rng.normal(size=count)
        x = step @ x
    write_log(path, y.T, u.T)


def on_two_ranks(count, folder):
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    command = [launcher, "-n", "2", sys.executable, "-c", RANK, *DESIGN, "--mpi", "--per-rank"]
    env = os.environ | {"PYTHONPATH": str(Path(__file__).resolve().parent)}
    done, seconds = timed(subprocess.run, command, cwd=folder, env=env, capture_output=True, text=True)
    peaks = [float(line.split()[1]) for line in done.stdout.splitlines() if line.startswith("peak")]
    return [count, "two ranks, each", int("Certified" not in done.stdout), "", seconds, "", max(peaks)]


def rows_of(count, release=None, ranks=False):
    env = release and os.environ | {"PYTHONPATH": release}
    with tempfile.TemporaryDirectory() as folder:
        in_new_process(write_chain, count, Path(folder, "log.csv"))
        runs = (process("-m", "h2synth", *own, cwd=folder, env=env) for own in (INIT, DESIGN))
        seconds, megabytes, statuses = zip(*runs)
        rows = [[count, EARLIER if release else "now", max(statuses), *seconds, *megabytes]]
        return [*rows, on_two_ranks(count, folder)] if ranks else rows


def main():
    with earlier_release() as folder:
        rows = rows_of(300, folder)
    rows += rows_of(300) + rows_of(3000, ranks=True)
    table("Chains of rooms", HEADER, rows)
    then, now = (sum(row[3:5]) for row in (rows[0], rows[2]))
    table(
        f"3,000 rooms over 300 at {EARLIER}",
        ["one process", "two ranks"],
        [[now / then, (rows[2][3] + rows[3][4]) / then]],
    )
    table("The longest chain", HEADER, rows_of(10_000))
