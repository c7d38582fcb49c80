"""Our solvers against the LMIs as printed, and against the paper's ADMM."""

import tempfile
from pathlib import Path

import numpy as np
import printed
from common import data_of, grid_plant, in_new_process, peak_megabytes, table, timed

import h2synth as h2

REPEATS = 3


def build_and_solve(build, arguments, solver, **options):
    return printed.solve(build(*arguments), solver, **options)


def against_clarabel():
    rows = []
    for buses in (39, 118, 300):
        plant, runs = grid_plant(buses), []
        optimum = h2.DistributedGrayBox(h2.ADMMSolver(tolerance=1e-4)).design(data_of(plant)).h2_bound ** 2
        for _ in range(REPEATS if buses == 39 else 1):
            result = h2.DistributedGrayBox().design(data_of(plant))
            (status, claimed), seconds = timed(
                build_and_solve, printed.distributed, [data_of(plant)], "CLARABEL"
            )
            runs.append((result.seconds, seconds))
        ours, theirs = map(float, np.median(runs, axis=0))
        gaps = [
            f"{bound / optimum - 1:.3%}" if np.isfinite(bound) else "-"
            for bound in (result.h2_bound**2, claimed)
        ]
        rows.append([buses, result.rounds, gaps[0], ours, theirs, theirs / ours, status, gaps[1]])
    header = ["buses", "rounds", "gap", "admm, s", "Clarabel, s", "speed-up", "Clarabel's status", "its gap"]
    table("admm against Clarabel on the printed LMI", header, rows)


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
                seconds / ours.seconds,
            ]
        )
    table(
        "riccati against SCS on the printed LMI",
        ["method", "status", "riccati, s", "SCS, s", "SCS's status", "speed-up"],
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
