"""Logs of routine operation, from seeds that took no part in any tuning, beside the loops that made them."""

from functools import partial

import numpy as np
from common import pool, table
from logs import quantiles
from routine import KINDS
from routine_trials import trial

FIRST_SEED = 30_000
HEADER = ("logs", "count", "certified", "unstable", "above the bound", "median cost", "90% point")
BESIDE = (
    "the loops' median cost",
    "over 2% worse than them",
    "in service: median ratio",
    "over 2% worse",
    "warned of",
)


def summary(label, rows):
    ours = [row for row in rows if "ours" in row]
    cells = [label, len(rows), len(ours), sum(row["ours"] == np.inf for row in ours)]
    cells += [
        sum(row["ours"] > row["bound"] for row in ours),
        *quantiles([row["ours"] for row in ours], [0.5, 0.9]),
    ]
    if not all("loops" in row for row in ours):
        return cells + ["-"] * len(BESIDE)
    worse = [row for row in ours if row["in service"] > 1.02]
    cells += [
        *quantiles([row["loops"] for row in ours], [0.5]),
        sum(row["ours"] > 1.02 * row["loops"] for row in ours),
    ]
    return [
        *cells,
        *quantiles([row["in service"] for row in ours], [0.5]),
        len(worse),
        sum(row["warned"] for row in worse),
    ]


def main():
    def trials(count, **options):
        return list(executor.map(partial(trial, **options), range(FIRST_SEED, FIRST_SEED + count)))

    with pool(2) as executor:
        rows = trials(200)
        cells = [summary(kind, [row for row in rows if row["kind"] == kind]) for kind in KINDS]
        table("Routine logs", [*HEADER, *BESIDE], [*cells, summary("all", rows)])
        others = {
            "rigs that may ring or be unstable": {"kind": "rigs"},
            "rows that are means of three": {"means": 3},
        }
        table(
            "Harder ones",
            [*HEADER, *BESIDE],
            [summary(label, trials(40, **one)) for label, one in others.items()],
        )
