"""The agents beside one process, on networks that share a disturbance. No tuning has used these seeds."""

import numpy as np
from common import pool, table
from networks import KINDS
from shared_trials import family_trial, large_trial

SEEDS, LARGE_SEEDS = range(1000, 1048), range(1000, 1004)


def inside(rows):
    return sum(row["low"] <= row["cost"] <= row["high"] for row in rows)


def family_row(label, trials):
    agents, joint = ([one for one in own if "cost" in one] for own in zip(*trials))
    ratios = [ours["cost"] / theirs["cost"] for ours, theirs in trials if "cost" in ours and "cost" in theirs]
    costs = [float(np.median([row["cost"] for row in own])) for own in (agents, joint)]
    exceeded = [sum(row["cost"] > row["bound"] for row in own) for own in (agents, joint)]
    spread = np.quantile(ratios, [0.5, 0.9, 1], method="nearest").tolist()
    return [
        label,
        len(trials),
        len(agents),
        len(joint),
        *costs,
        *spread,
        inside(agents),
        inside(joint),
        *exceeded,
    ]


def main():
    with pool(2) as executor:
        trials = dict(zip(SEEDS, executor.map(family_trial, SEEDS)))
        large = list(executor.map(large_trial, LARGE_SEEDS))
    families = {kind: [trials[seed] for seed in SEEDS if seed % 4 == k] for k, kind in enumerate(KINDS)}
    both = [
        [f"{what}: {who}" for who in ("agents", "one process")]
        for what in ("certified", "median cost", "within the range", "above the bound")
    ]
    header = ["family", "logs", *both[0], *both[1], "ratio: median", "90%", "worst", *both[2], *both[3]]
    rows = [family_row(*entry) for entry in (families | {"all": list(trials.values())}).items()]
    table("Shared disturbances", header, rows)
    keys = ["cost", "expected", "low", "high", "bound"]
    table("100 sunny rooms, over the optimum", keys, [[row.get(key, "-") for key in keys] for row in large])
