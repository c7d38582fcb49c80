"""From unedited `init` and `design` to the true loop, beside the usual practice: random rigs and networks."""

from functools import partial

import numpy as np
from common import pool, table
from log_trials import FAMILIES, trial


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
    cells = [sum(row["proof"] for row in ours), sum(row["ours"] > row["bound"] for row in ours)]
    cells += [*quantiles([row["bound"] for row in ours], [0.5])]
    cells += [*quantiles([row["ours"] / row["expected"] for row in ours], [0.05, 0.5, 0.95])]
    header = [
        "proofs",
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
