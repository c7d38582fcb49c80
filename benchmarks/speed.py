"""Our solvers against the fastest other route to a certified answer, and against routes that give none."""

import gc
import tempfile
from pathlib import Path

import numpy as np
import printed
from common import grid_plant, in_new_process, peak_megabytes, table, timed
from grids import data_of

import h2synth as h2

REPEATS = 5


def build_and_solve(build, arguments, solver, **options):
    return printed.solve(build(*arguments), solver, **options)


def design_afresh(solver, plant):
    """Neither solver pays for collecting the other's garbage."""
    network = data_of(plant)
    gc.collect()
    return h2.DistributedGrayBox(solver).design(network)


def against_clarabel():
    import cvxpy  # noqa: F401 - so that its import is not timed

    rows = []
    for buses in (39, 118):
        plant, runs = grid_plant(buses), []
        for _ in range(REPEATS):
            ours, theirs = (design_afresh(solver, plant) for solver in (h2.ADMMSolver(), h2.CVXPYSolver()))
            runs.append((ours.seconds, theirs.seconds))
        seconds = np.median(runs, axis=0).tolist()
        ratios = (
            [seconds[1] / seconds[0], (ours.h2_bound / theirs.h2_bound) ** 2]
            if theirs.certified
            else ["-"] * 2
        )
        rows.append([buses, ours.rounds, *seconds, *ratios])
    header = ["buses", "rounds", "admm, s", "Clarabel, s", "speed-up", "squared bound / Clarabel's"]
    table("admm against Clarabel on the same conditioned LMI", header, rows)


def against_the_papers_admm():
    plant = grid_plant(39)
    ours = h2.DistributedGrayBox().design(data_of(plant))
    theirs = h2.DistributedGrayBox(
        h2.PaperADMMSolver(time_limit=100 * ours.seconds, max_rounds=10**6)
    ).design(data_of(plant))
    reached = (theirs.history[-1].estimate / ours.h2_bound) ** 2
    header = ["admm, s", "admm-paper, s (capped)", "rounds", "status", "objective / optimum"]
    table(
        "admm against admm-paper",
        header,
        [[ours.seconds, theirs.seconds, theirs.rounds, theirs.status, reached]],
    )


def against_scs():
    plant, rows = grid_plant(39), []
    for method, kind, network in [
        (h2.CentralizedGrayBox(), "gray", lambda: data_of(plant)),
        (h2.CentralizedBlackBox(), "black", lambda: data_of(plant, known="nothing")),
        (h2.ModelBased(), "model", lambda: grid_plant(39).model),
    ]:
        ours = method.design(network())
        cap = max(6 * ours.seconds, 10.0)
        (status, _), seconds = timed(
            build_and_solve, printed.centralized, [network(), kind], "SCS", time_limit_secs=cap
        )
        rows.append(
            [
                method.name,
                ours.status,
                ours.seconds,
                seconds,
                "capped" if seconds > cap else status,
            ]
        )
    table(
        "riccati against SCS on the printed LMI",
        ["method", "status", "riccati, s", "SCS, s", "SCS's status"],
        rows,
    )


def comparison_cost():
    return timed(h2.compare, h2.swing_plant())[1], peak_megabytes()


def long_recording(samples):
    plant = h2.swing_plant([(1, 2)])
    data = plant.simulate(samples // 20, 20, noise=0.01)
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "log.csv")
        columns = np.vstack([np.arange(data.signals.shape[1]) // 21, data.signals])
        np.savetxt(file, columns.T, "%.9g", ",", header=",".join(["episode", *data.names]))
        return in_new_process(load_and_design, plant, file, samples)


def load_and_design(plant, file, samples):
    before = peak_megabytes()
    result, seconds = timed(
        lambda: h2.DistributedGrayBox().design(
            plant.network(h2.load_data(file), h2.EnergyBound(samples * 1e-4))
        )
    )
    return [samples, result.status, seconds, peak_megabytes() - before]


def main():
    against_clarabel()
    against_the_papers_admm()
    against_scs()
    table("h2synth compare", ["seconds", "peak MB"], [in_new_process(comparison_cost)])
    table(
        "A long CSV recording",
        ["samples", "status", "seconds", "added MB"],
        [long_recording(n) for n in (10**5, 10**6)],
    )
