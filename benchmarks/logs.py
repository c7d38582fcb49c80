"""From unedited `init` and `design` to the true loop, beside the usual practice: random rigs and networks."""

import contextlib
import io
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from common import pool, table
from networks import network_log
from rigs import cost, lqg, no_control, random_log, usual_practice
from scipy import linalg

import h2synth as h2
from h2synth.cli import main as command

FAMILIES = {"rigs": (random_log, 200), "networks": (network_log, 100)}


def quietly(*arguments):
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        return command(list(map(str, arguments)))


def weights(network):
    """Return Q, R and the loads."""
    Q, R = (linalg.block_diag(*(getattr(s, key) for s in network)) for key in "QR")
    return Q, R, np.array([s.load.get(u, 0.0) for s in network for u in s.inputs])


def matrices_of(result, network):
    """Return a result's controller, reading the outputs in the network's order."""
    law = result.controller()
    read = np.eye(len(network.states))[[network.states.index(signal) for signal in law.input_labels]]
    return law.A, law.B @ read, law.C, law.D @ read


def recorded(path):
    """Return (y, u) of a log that rigs.write_log wrote, by episode if there are several."""
    columns = np.genfromtxt(path, delimiter=",", names=True)
    episodes = len(set(columns["episode"])) if "episode" in columns.dtype.names else 1
    return [
        np.array([columns[name].reshape(episodes, -1) for name in columns.dtype.names if name[0] == kind])
        for kind in "yu"
    ]


def trial(family, seed):
    with tempfile.TemporaryDirectory() as folder:
        log, problem, out = (Path(folder) / name for name in ("log.csv", "problem.toml", "result.json"))
        rig = FAMILIES[family][0](seed, log)
        assert quietly("init", log, "--out", problem) == 0
        quietly("design", problem, "--out", out)
        network, result, (y, u) = h2.load_problem(problem), h2.load_result(out), recorded(log)
    Q, R, load = weights(network)
    rig = rig.with_load(load)
    optimum = cost(rig, lqg(rig, Q, R), Q, R)
    row = {"seed": seed, "idle": cost(rig, no_control(rig), Q, R) / optimum, "seconds": result.seconds}
    if usual := usual_practice(y, u, Q, R, load):
        row["usual"] = cost(rig, usual, Q, R) / optimum
    if not result.certified:
        return row | {"message": result.message}
    check = result.model_check
    row |= {"bound": result.h2_bound**2 / optimum, "expected": check.h2_norm**2 / optimum}
    return row | {"ours": cost(rig, matrices_of(result, network), Q, R) / optimum, "simpler": check.simpler}


def quantiles(values, shares=(0.5, 0.9, 1.0)):
    return map(float, np.quantile(values, shares, method="nearest"))


def report(family, rows):
    cells = []
    for label, key in [("`init`, `design`", "ours"), ("least squares, LQG", "usual")]:
        given = [row for row in rows if key in row]
        costs = np.array([row[key] for row in given])
        worse = sum(row["idle"] < row[key] for row in given)
        cells.append([label, len(given), np.isinf(costs).sum(), worse, *quantiles(costs)])
    header = ["route", "controllers", "unstable", "worse than no control", "median", "90%", "worst"]
    table(f"{len(rows)} random {family}; squared cost over LQG", header, cells)
    ours = [row for row in rows if "ours" in row]
    cells = [sum(not row["simpler"] for row in ours), sum(row["ours"] > row["bound"] for row in ours)]
    cells += [*quantiles([row["bound"] for row in ours], [0.5])]
    cells += [*quantiles([row["ours"] / row["expected"] for row in ours], [0.05, 0.5, 0.95])]
    header = [
        "unrefuted class",
        "cost above the bound",
        "median bound",
        "true over expected: 5%",
        "median",
        "95%",
    ]
    table("Of the certified", header, [cells])


def main():
    with pool(2) as executor:
        for family, (_, count) in FAMILIES.items():
            report(family, list(executor.map(partial(trial, family), range(count))))
