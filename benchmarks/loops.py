"""PID loops beside SIMC tuning, on the rigs and the networks with integral action; and late links."""

import json
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from common import pool, table
from log_trials import FAMILIES, quietly, simc
from logs import quantiles
from rigs import Rig, cost, lqg, matrices, pid_system

import h2synth as h2
from h2synth.core.extensible import replace

CASE = Path(__file__).parents[2] / "shared" / "cases" / "building"


def trial(family, seed):
    with tempfile.TemporaryDirectory() as folder:
        log, problem = Path(folder) / "log.csv", Path(folder) / "problem.toml"
        rig = FAMILIES[family][0](seed, log)
        assert quietly("init", log, "--out", problem) == 0
        problem.write_text(problem.read_text().replace("# integral", "integral"))
        network = h2.load_problem(problem)
    result, count = h2.PID().design(network), len(rig.C)
    stated = {x: w for s in network for x, w in zip((*s.states, *s.inputs), (*np.diag(s.Q), *np.diag(s.R)))}
    Q, R = (np.diag([stated[f"{kind}{k + 1}"] for k in range(count)]) for kind in "yu")
    loads = {u: size for s in network for u, size in s.load.items()}
    rig = rig.with_load(np.array([loads[f"u{k + 1}"] for k in range(count)]))

    released = [f"y{k + 1}" in result.preparation.released for k in range(count)]

    def true(loops):
        return cost(rig, pid_system(loops, count), Q, R, np.where(released, 0, np.diag(Q) / 100))

    usual = [true(simc(rig, slowness)) for slowness in (0, 0.2, 0.5, 1)]
    row = {"seed": seed, "simc": usual[0], "best simc": min(usual), "seconds": result.seconds}
    if not result.certified:
        return row | {"message": result.message}
    return row | {
        "ours": true(result.pid),
        "bound": result.h2_bound**2,
        "released": sum(released),
        "derivative": any(loop["kd"] for loop in result.pid),
    }


def report(family, rows):
    ours, cells = [row for row in rows if "ours" in row], []
    for label, key in [("SIMC", "simc"), ("the best of four SIMC speeds", "best simc")]:
        ratios = np.array([row.get("ours", np.inf) / row[key] for row in rows if row[key] < np.inf])
        cells.append([label, len(ratios), int((ratios < 1).sum()), *quantiles(ratios, [0.1, 0.5, 0.9])])
    table(
        f"{len(rows)} {family}: our squared cost over theirs",
        ["beside", "it holds", "we cost less", "10%", "median", "90%"],
        cells,
    )
    cells = [
        len(ours),
        sum(row["ours"] == np.inf for row in ours),
        sum(row["ours"] > row["bound"] for row in ours),
    ]
    cells += [sum(bool(row[key]) for row in ours) for key in ("derivative", "released")]
    header = ["certified", "unstable", "false", "with derivative", "with fewer integrators", "median seconds"]
    table("Of ours", header, [[*cells, *quantiles([row["seconds"] for row in rows], [0.5])]])


def late_links():
    truth, network = json.loads((CASE / "truth.json").read_text()), h2.load_problem(CASE / "problem.toml")
    rig, Q = (
        Rig(*(np.array(truth[key]) for key in "ABCW"), truth["sensor"] * np.eye(5), None, None),
        np.eye(5),
    )
    best, rows = cost(rig, lqg(rig, Q, 0.1 * Q), Q, 0.1 * Q), []
    for delay in (0, 1, 2, 5):
        result = h2.Auto().design(h2.Network([replace(s, link_delay=delay) for s in network], network.dt))
        rows.append(
            [delay, cost(rig, matrices(result.controller()), Q, 0.1 * Q) / best, result.h2_bound**2 / best]
        )
    table("The building with late links, over the optimum with none", ["link_delay", "cost", "bound"], rows)


def main():
    if CASE.exists():
        late_links()
    with pool(2) as executor:
        for family, (_, count) in FAMILIES.items():
            report(family, list(executor.map(partial(trial, family), range(count))))
