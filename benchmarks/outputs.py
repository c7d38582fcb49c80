"""Output feedback on chains of masses and of rooms: quality, time and growth."""

import tempfile
from pathlib import Path

import numpy as np
from common import in_new_process, peak_megabytes, table, timed
from rigs import chain_problem, cost, lqg, masses, matrices, rooms

import h2synth as h2

METHODS = [h2.DistributedGrayBox(), h2.DistributedRefined(), h2.Structured(), h2.LeastSquaresLQR()]
ROOMS = (30, 100, 300)


def design(rig, method, **options):
    with tempfile.TemporaryDirectory() as folder:
        network = h2.load_problem(chain_problem(rig, Path(folder), **options))
    return (*timed(method.design, network), network)


def grow(count):
    result, seconds, network = design(rooms(count), h2.DistributedGrayBox())
    verified = timed(result.verify, network)[1]
    return [count, result.status, result.model_check.status, seconds, verified, peak_megabytes()]


def main():
    cells, Q, R = [], np.eye(5), 0.1 * np.eye(5)
    for name, rig in [("masses", masses(5)), ("rooms", rooms(5))]:
        optimum, plain = cost(rig, lqg(rig, Q, R), Q, R), design(rig, h2.DistributedGrayBox(), lags=2)[1]
        for method in METHODS:
            result, seconds, _ = design(rig, method)
            true = cost(rig, matrices(result.controller()), Q, R)
            bound = (result.h2_bound or np.inf) ** 2
            cells.append(
                [name, method.name, result.lags["s1"], true / optimum, bound / optimum, seconds / plain]
            )
    header = ["plant", "method", "lags", "cost", "bound", "time over the default with two lags"]
    table("Five subsystems, 2,000 samples; squared, over LQG", header, cells)
    rows = [in_new_process(grow, count) for count in ROOMS]
    cells = [[*row, row[3] / row[0] / (rows[0][3] / rows[0][0])] for row in rows]
    table(
        "A chain of rooms",
        ["rooms", "status", "model check", "seconds", "to verify", "MB", "time per room"],
        cells,
    )
