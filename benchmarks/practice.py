"""The time and the memory of `init` and `design`, as whole processes, beside those of the usual practice."""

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
from rigs import random_log, record, rooms, write_log

ROOMS = (30, 100, 300)


def process(*arguments, cwd):
    """Return its seconds, its peak megabytes and its exit status."""
    started = time.perf_counter()
    child = subprocess.Popen(
        [sys.executable, *map(str, arguments)], cwd=cwd, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    return time.perf_counter() - started, usage.ru_maxrss / 1024, child.returncode


def chain_log(count, path):
    rng = np.random.default_rng(1)
    write_log(path, *record(rooms(count), rng.uniform(-1.7, 1.7, (count, 2000)), rng))


def row(label, write):
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder) / "log.csv")
        usual = process(Path(__file__).resolve().with_name("usual.py"), "log.csv", cwd=folder)[0]
        commands = ["init", "log.csv"], ["design", "problem.toml", "--out", "result.json"]
        seconds, megabytes, statuses = zip(*(process("-m", "h2synth", *own, cwd=folder) for own in commands))
    return [label, max(statuses), *seconds, usual, sum(seconds) / usual, max(megabytes)]


def main():
    logs = {f"rig {seed}": partial(random_log, seed) for seed in range(4)}
    logs |= {f"network {seed}, {KINDS[seed % 4]}": partial(network_log, seed) for seed in (0, 5, 6, 11)}
    logs |= {f"{count} rooms": partial(chain_log, count) for count in ROOMS}
    header = ["log", "exit status", "`init`, s", "`design`, s", "usual practice, s", "ratio", "MB"]
    table("Whole processes", header, [row(*entry) for entry in logs.items()])
