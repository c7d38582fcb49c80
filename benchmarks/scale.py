"""Large grids in one process, and on MPI ranks."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from common import EARLIER, earlier_release, grid_plant, in_new_process, peak_megabytes, table, timed
from grids import data_of

import h2synth as h2


def design_grid(buses):
    plant = grid_plant(buses)
    result = h2.DistributedGrayBox().design(data_of(plant))
    megabytes, norm = peak_megabytes(), plant.h2_norm(result)
    degree, depth = max(len(s.neighbors) for s in plant.model), tree_depth(plant)
    return [
        buses,
        degree,
        depth,
        "converged" if result.converged else result.message,
        result.rounds,
        result.seconds,
        megabytes,
        result.h2_bound,
        "~" * norm.estimated + f"{norm:.4g}",
    ]


def design_grid_earlier(buses):
    with earlier_release() as folder:
        paths = os.pathsep.join(str(Path(folder, own)) for own in ("", "benchmarks", "tests/support"))
        program = f"import json, scale; print(json.dumps(scale.design_grid({buses})))"
        options = {"cwd": folder, "env": os.environ | {"PYTHONPATH": paths}}
        return json.loads(subprocess.check_output([sys.executable, "-c", program], **options))


def tree_depth(plant):
    return max(depth for _, depth in plant.model.graph.forest.values())


def on_ranks(problem, ranks):
    launcher = shutil.which("mpiexec", path=Path(sys.executable).parent) or "mpiexec"
    out = problem.with_name("result.json")
    command = [
        launcher,
        "-n",
        str(ranks),
        sys.executable,
        "-m",
        "h2synth",
        "design",
        problem,
        "--mpi",
        "--out",
        out,
    ]
    seconds = timed(subprocess.run, command, check=True, capture_output=True)[1]
    return seconds, h2.load_result(out).h2_bound


def mpi():
    with tempfile.TemporaryDirectory() as folder:
        problem = Path(folder, "problem.toml")
        h2.save_problem(data_of(grid_plant(1354)), problem)
        (one, bound), (two, other) = on_ranks(problem, 1), on_ranks(problem, 2)
    table(
        "MPI at 1,354 buses, whole command",
        ["1 rank, s", "2 ranks, s", "speed-up", "bounds differ by"],
        [[one, two, one / two, abs(other / bound - 1)]],
    )


def traffic():
    plant, sent = grid_plant(118), Counter()
    method = h2.DistributedGrayBox(listener=lambda _, __, kind, array: sent.update({kind: array.nbytes}))
    rounds = method.design(data_of(plant)).rounds
    per_edge = sent.total() / rounds / (sum(len(s.neighbors) for s in plant.model) / 2)
    table("Traffic at 118 buses", ["bytes per edge per round"], [[per_edge]])


def main():
    mpi()
    rows = [in_new_process(design_grid, buses) for buses in (300, 2869)]
    header = [
        "buses",
        "most neighbours",
        "tree depth",
        "status",
        "rounds",
        "seconds",
        "peak MB",
        "bound",
        "true norm",
    ]
    table("Large grids", header, rows)
    table(
        "From 300 to 2,869 buses", ["size", "time", "memory"], [[rows[1][k] / rows[0][k] for k in (0, 5, 6)]]
    )
    largest, earlier = in_new_process(design_grid, 9241), design_grid_earlier(9241)
    table(f"The largest grid, now and at {EARLIER}", header, [largest, earlier])
    table("Now over then", ["time", "memory"], [[largest[k] / earlier[k] for k in (5, 6)]])
    traffic()
