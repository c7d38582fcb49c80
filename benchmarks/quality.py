"""How near the optimum each method comes, beside least squares with LQR."""

import numpy as np
from common import OUT, median, pool, table
from grids import NOISE_ENERGY

import h2synth as h2

SPARSE = ["distributed-gray-box", "structured", "distributed-refined"]
LEVELS = [0.01, 1, 10, 100]


def draw(seed):
    return h2.swing_plant(seed=seed)


def main():
    rows = h2.compare(draw, SPARSE, noise_energies=[NOISE_ENERGY], seeds=range(1, 11)).rows
    paper, *_ = groups = [rows[k :: len(SPARSE)] for k in range(len(SPARSE))]
    cells = [
        [
            name,
            median(group, "cost_ratio"),
            median(group, "bound_ratio"),
            float(np.median([r.seconds / p.seconds for r, p in zip(group, paper)])),
        ]
        for name, group in zip(SPARSE, groups)
    ]
    table("Medians of ten draws at noise energy 0.01", ["method", "cost", "bound", "time"], cells)
    with pool(2) as executor:
        sweep = h2.compare(draw, noise_energies=LEVELS, seeds=range(3), executor=executor)
        baseline = h2.compare(
            draw,
            ["least-squares-lqr"],
            noise_energies=[*LEVELS, 1e3, 1e4],
            seeds=range(20),
            executor=executor,
        )
    sweep.to_csv(OUT / "quality.csv")
    cells = []
    for name in dict.fromkeys(row.method for row in sweep):
        groups = [
            [row for row in sweep if (row.method, row.noise_energy) == (name, level)] for level in LEVELS
        ]
        cells.append(
            [
                name,
                *(
                    " / ".join(f"{median(g, f):.3f}" for f in ("cost_ratio", "bound_ratio")).replace(
                        "inf", "-"
                    )
                    for g in groups
                ),
            ]
        )
    table("Cost / bound by noise energy, medians of three draws", ["method", *map(str, LEVELS)], cells)
    levels = sorted({row.noise_energy for row in baseline})
    unstable = [
        sum(row.h2_norm == np.inf for row in baseline if row.noise_energy == level) for level in levels
    ]
    table("Unstable loops of least-squares-lqr, of 20 draws", [f"{level:g}" for level in levels], [unstable])
