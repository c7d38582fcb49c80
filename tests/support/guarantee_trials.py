"""What a result file claims, beside what its controller does on the true plant."""

import json
import tempfile
from pathlib import Path

import numpy as np
from hidden import column_log, creeping_log, drive_log, flexible_log, tanks_log
from log_trials import matrices_of, quietly, weights
from networks import KINDS, network_log
from rigs import cost, no_control, random_log, signal_rms

import h2synth as h2
from h2synth.identification.armax.realization import integral_weights

LOGS = {"rigs": random_log, "flexible": flexible_log, "creeping": creeping_log}
LOGS |= {"drives": drive_log, "tanks": tanks_log, "columns": column_log}
LOGS |= {kind: lambda seed, path, k=k: network_log(4 * seed + k, path) for k, kind in enumerate(KINDS)}
TRACKING = ("flexible", "creeping")


def designed(family, seed, folder, *options):
    """Return the rig with the problem's loads, the problem, and the path of the result."""
    log, problem, out = (Path(folder) / name for name in ("log.csv", "problem.toml", "result.json"))
    rig = LOGS[family](seed, log)
    inputs = [f"u{k + 1}" for k in range(rig.B.shape[1])]
    assert quietly("init", log, "--out", problem, "--inputs", *inputs) == 0
    problem.write_text(problem.read_text() + 'integral = ["y1"]\n' * (family in TRACKING))
    quietly("design", problem, "--out", out, *options)
    network = h2.load_problem(problem)
    return rig.with_load(weights(network)[2]), network, out


def scores(rig, network, out):
    """Each claim is given as its square over the true square, so that below 1 it is false."""
    result, stated = h2.load_result(out), json.loads(out.read_text())
    if not result.certified:
        return {"message": result.message, "seconds": result.seconds}
    (Q, R, _), law = weights(network), matrices_of(result, network)
    sums = [weight for s in network for weight in integral_weights(s).values()]
    true = cost(rig, law, Q, R, sums)
    row = {"cost": true, "steady": result.h2_bound**2 / true, "seconds": result.seconds}
    row |= {"kind": stated.get("guarantee", {}).get("kind"), "bytes": out.stat().st_size}
    row["probability"] = stated.get("sampling", {}).get("probability")
    if "horizon" not in stated or true == np.inf:
        return row
    horizon, sizes = stated["horizon"], dict(zip((*network.states, *network.inputs), signal_rms(rig, law)))
    early = cost(rig, law, Q, R, sums, horizon["steps"])
    row["horizon"] = horizon["h2_bound"] ** 2 / early
    row["signals"] = [
        (own["rms_bound"] / sizes[name]) ** 2 for name, own in stated["signals"].items() if sizes[name]
    ]
    if share := horizon.get("over_no_control"):
        row["ratio"] = share**2 * cost(rig, no_control(rig), Q, R, (), horizon["steps"]) / early
    return row


def trial(family, method, seed):
    with tempfile.TemporaryDirectory() as folder:
        return {"seed": seed} | scores(*designed(family, seed, folder, "--method", method))
