"""From unedited `init` and `design` to the true loop, on random rigs."""

import contextlib
import io
import tempfile
import tomllib
from pathlib import Path

import numpy as np
from common import pool, table
from rigs import cost, lqg, random_log
from scipy import linalg

import h2synth as h2
from h2synth.cli import main as command

RIGS = 200


def trial(seed):
    with tempfile.TemporaryDirectory() as folder:
        log, problem, out = (str(Path(folder) / name) for name in ("log.csv", "problem.toml", "result.json"))
        rig = random_log(seed, log)
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            assert command(["init", log, "--out", problem]) == 0
            command(["design", problem, "--out", out])
        content, network, result = (
            tomllib.loads(Path(problem).read_text()),
            h2.load_problem(problem),
            h2.load_result(out),
        )
    tables = content["subsystem"]
    Q, R = (linalg.block_diag(*(own[key] for own in tables)) for key in "QR")
    rig = rig.slower(content.get("downsample", 1)).with_load(
        [size for own in tables for size in own["load"].values()]
    )
    optimum, row = cost(rig, lqg(rig, Q, R), Q, R), {"seed": seed, "status": result.status}
    idle = np.zeros((0, 0)), np.zeros((0, len(Q))), np.zeros((len(R), 0)), np.zeros((len(R), len(Q)))
    row |= {"idle": cost(rig, idle, Q, R) / optimum, "asymptotic": result.confidence.asymptotic}
    for name, one in [("ours", result), ("baseline", h2.LeastSquaresLQR().design(network))]:
        if one.gains or one.uncertified_gains:
            law = one.controller()
            read = np.eye(len(Q))[[int(signal[1:]) - 1 for signal in law.input_labels]]
            row[name] = cost(rig, (law.A, law.B @ read, law.C, law.D @ read), Q, R) / optimum
    return row | {"bound": (result.h2_bound or np.inf) ** 2 / optimum}


def main(seeds=range(RIGS)):
    with pool(2) as executor:
        rows = list(executor.map(trial, seeds))
    cells = []
    for label, key in [("`init`, `design`", "ours"), ("least squares, LQG", "baseline")]:
        given = [row for row in rows if key in row]
        costs = np.array([row[key] for row in given])
        counts = len(given), np.isinf(costs).sum(), sum(row["idle"] < row[key] / 1.05 for row in given)
        cells.append(
            [label, *counts, *map(float, np.quantile(costs, [0.1, 0.5, 0.9, 1.0], method="nearest"))]
        )
    header = [
        "route",
        "controllers",
        "unstable",
        "5% worse than no control",
        "cost: 10%",
        "median",
        "90%",
        "most",
    ]
    table(f"{len(rows)} random rigs; squared cost over LQG", header, cells)
    certified = [row for row in rows if "ours" in row]
    counts = [sum(np.isinf(row["idle"]) for row in group) for group in (rows, certified)]
    counts += [
        sum(row["asymptotic"] for row in certified),
        sum(row["ours"] > row["bound"] for row in certified),
    ]
    table(
        "Of these",
        ["unstable rigs", "of them certified", "asymptotic sets", "cost above the bound"],
        [counts],
    )
    return rows
