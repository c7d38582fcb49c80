"""The time of `init` and `design`, as whole processes, beside those of the usual practice."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from common import table
from networks import KINDS, network_log
from rigs import random_log

INIT, DESIGN = ["init", "log.csv", "--force"], ["design", "problem.toml", "--out", "result.json", "--force"]
REPEATS = 1


def process(*arguments, cwd, env=None):
    """Return its seconds, its peak megabytes and its exit status."""
    started = time.perf_counter()
    child = subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=env,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    return time.perf_counter() - started, usage.ru_maxrss / 1024, child.returncode


def row(label, write):
    usual, ours = [Path(__file__).resolve().with_name("usual.py"), "log.csv"], ["-m", "h2synth"]
    commands = usual, ours + INIT, ours + DESIGN, [*ours, *DESIGN, "--report", "report.html"]
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder) / "log.csv")
        runs = np.array([[process(*own, cwd=folder) for own in commands] for _ in range(REPEATS)])
    (usual, init, design, reported), status = (
        np.median(runs[..., 0], axis=0).tolist(),
        int(runs[..., 2].max()),
    )
    return [
        label,
        status,
        init,
        design,
        usual,
        (init + design) / usual,
        (reported - design) / (init + design),
    ]


def main():
    logs = {f"rig {seed}": partial(random_log, seed) for seed in range(4)}
    logs |= {f"network {seed}, {KINDS[seed % 4]}": partial(network_log, seed) for seed in (0, 5, 6, 11)}
    header = [
        "log",
        "exit status",
        "`init`, s",
        "`design`, s",
        "usual practice, s",
        "ratio",
        "`--report` adds",
    ]
    table("Whole processes", header, [row(*entry) for entry in logs.items()])
