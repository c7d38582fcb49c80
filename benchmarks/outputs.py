"""Each method on logs of outputs whose sparse graph is stated."""

import json
import tempfile
from pathlib import Path

import numpy as np
from common import table, timed
from log_trials import matrices_of
from rigs import Rig, chain_problem, cost, lqg, masses, rooms
from scipy import linalg

import h2synth as h2

METHODS = [h2.Auto(), h2.DistributedRefined(), h2.DistributedGrayBox(), h2.LeastSquaresLQR()]
CASES = Path(__file__).parents[2] / "shared" / "cases"


def problems():
    """Yield two chains, and the reference cases with shared disturbances if they lie beside this checkout."""
    for name, rig in [("masses", masses(5)), ("rooms", rooms(5))]:
        with tempfile.TemporaryDirectory() as folder:
            yield name, rig, h2.load_problem(chain_problem(rig, Path(folder))), METHODS
    for name in ("sunny-rooms", "platoon", "canal") if CASES.is_dir() else ():
        truth = {
            key: np.array(value)
            for key, value in json.loads((CASES / name / "truth.json").read_text()).items()
        }
        rig = Rig(*(truth[key] for key in "ABCW"), truth["sensor"] * np.eye(len(truth["C"])), None, None)
        yield (
            name,
            rig,
            h2.load_problem(CASES / name / "problem.toml"),
            [h2.Structured(), *METHODS[:2], METHODS[-1]],
        )


def main():
    cells = []
    for name, rig, network, methods in problems():
        Q = linalg.block_diag(*(np.eye(1) if s.Q is None else s.Q for s in network))
        R = linalg.block_diag(*(s.R for s in network))
        rig = rig.with_load([s.load.get(u, 0.0) for s in network for u in s.inputs])
        optimum = cost(rig, lqg(rig, Q, R), Q, R)
        for method in methods:
            result, seconds = timed(method.design, network)
            true = (
                cost(rig, matrices_of(result, network), Q, R)
                if result.gains or result.uncertified_gains
                else np.inf
            )
            cells.append(
                [name, method.name, true / optimum, (result.h2_bound or np.inf) ** 2 / optimum, seconds]
            )
    table("Sparse graphs; squared, over LQG", ["plant", "method", "cost", "bound", "seconds"], cells)
