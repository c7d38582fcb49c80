"""Are the claims true on plants that mislead a fit? Each log goes through `init` and `design`."""

import tempfile
from pathlib import Path

import numpy as np
from awkward import KINDS, awkward_log
from common import pool, table
from log_trials import hinf_norm, input_rms, matrices_of, quietly, recorded, weights
from logs import quantiles
from rigs import cost, lqg, usual_practice

import h2synth as h2

PLANTS = 1000
# What each tenth of the plants is asked for, beside the H2 bound.
DEMANDS = ("nothing",) * 5 + ("integral",) * 2 + ("input_rms", "input_rms", "hinf")
RMS_SHARE, HINF_FACTOR = 0.8, 3.0


def trial(seed):
    demand = DEMANDS[seed // len(KINDS) % len(DEMANDS)]
    with tempfile.TemporaryDirectory() as folder:
        log, problem, out = (Path(folder) / name for name in ("log.csv", "problem.toml", "result.json"))
        rig, excited = awkward_log(seed, log)
        assert quietly("init", log, "--out", problem) == 0
        if demand == "integral":
            problem.write_text(problem.read_text().replace("# integral", "integral"))
        network, (y, u) = h2.load_problem(problem), recorded(log)
        Q, R, load = weights(network)
        rig = rig.with_load(load)
        best = lqg(rig, Q, R)
        limits = RMS_SHARE * input_rms(rig, best)
        flags = {
            "input_rms": ["--input-rms", *(f"{name}={limit}" for name, limit in zip(network.inputs, limits))],
            "hinf": ["--hinf", HINF_FACTOR * hinf_norm(rig, best, Q, R)],
        }
        quietly("design", problem, "--out", out, *flags.get(demand, ()))
        result = h2.load_result(out)
    row = {"seed": seed, "kind": KINDS[seed % len(KINDS)], "demand": demand, "excited": excited}
    row |= {"certified": result.certified, "message": result.message, "seconds": result.seconds}
    if demand == "nothing" and (usual := usual_practice(y, u, Q, R, load)):
        row["usual"] = cost(rig, usual, Q, R) / cost(rig, best, Q, R)
    if not result.certified:
        return row
    controller = matrices_of(result, network)
    true = cost(rig, controller, Q, R, np.diag(Q) / 100 if demand == "integral" else ())
    excess = {"h2": true**0.5 / result.h2_bound}
    if demand == "input_rms" and true < np.inf:
        excess[demand] = (input_rms(rig, controller) / limits).max()
    elif demand == "hinf":
        excess[demand] = hinf_norm(rig, controller, Q, R) / result.hinf_bound
    row |= {"ours": true / cost(rig, best, Q, R)}
    return row | {"excess": excess, "unstable": true == np.inf, "false": max(excess.values()) > 1}


def report(rows):
    groups = {
        value: [row for row in rows if row[key] == value]
        for key, values in [("kind", KINDS), ("demand", DEMANDS)]
        for value in values
    }
    cells = []
    for label, group in (groups | {"all": rows}).items():
        excited = [row for row in group if row["excited"]]
        counts = [sum(row.get(key, False) for row in group) for key in ("certified", "unstable", "false")]
        cells.append([label, len(group), *counts, len(excited), sum(not row["certified"] for row in excited)])
    header = [
        "kind or demand",
        "plants",
        "certified",
        "unstable",
        "false claims",
        "with excitation",
        "of them refused",
    ]
    table(f"{len(rows)} plants that mislead a fit", header, cells)
    cells = []
    for label, key in [("`init`, `design`", "ours"), ("least squares, LQG", "usual")]:
        costs = np.array([row[key] for row in groups["nothing"] if key in row])
        cells.append([label, len(costs), np.isinf(costs).sum(), *quantiles(costs, (0.5, 0.9))])
    table(
        "With no further demand; squared cost over LQG",
        ["route", "controllers", "unstable", "median", "90%"],
        cells,
    )


def main():
    with pool(2) as executor:
        report(list(executor.map(trial, range(PLANTS))))
