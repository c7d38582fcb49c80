"""Are the bounds true, and how tight? These seeds, the tanks and the columns took part in no tuning."""

from functools import partial

import numpy as np
from common import pool, table
from guarantee_trials import trial
from networks import KINDS

FIRST_SEED = 20_000
RUNS = [(family, method, 200) for family in ("flexible", "creeping") for method in ("auto", "pid")]
RUNS += [("rigs", "auto", 200), *((kind, "auto", 20) for kind in KINDS)]
RUNS += [(family, method, 100) for family in ("drives", "tanks", "columns") for method in ("auto", "pid")]
CLAIMS = ("horizon", "steady", "signals", "ratio")


def claims(rows, kinds=CLAIMS):
    """Return the squared bounds over the truth."""
    return np.hstack([[], *(row[kind] for row in rows for kind in kinds if kind in row)])


def summary(rows):
    certified = [row for row in rows if "cost" in row]
    counts = [len(rows), len(certified), sum(row["kind"] == "proof" for row in certified)]
    counts += [
        sum(row["probability"] < 0.99 for row in certified),
        sum(row["cost"] == np.inf for row in certified),
    ]
    medians = [float(np.median(own)) if len(own := claims(rows, [kind])) else np.nan for kind in CLAIMS]
    stated = claims(rows)
    return [*counts, *medians, f"{np.sum(stated < 1)} of {len(stated)}", float(stated.min(initial=np.inf))]


def main():
    with pool(2) as executor:
        found = {
            (family, method): list(
                executor.map(partial(trial, family, method), range(FIRST_SEED, FIRST_SEED + count))
            )
            for family, method, count in RUNS
        }
    found["all", ""] = [row for rows in found.values() for row in rows]
    header = [
        "family",
        "method",
        "plants",
        "certified",
        "proofs",
        "below 99%",
        "unstable",
        *CLAIMS,
        "exceeded",
        "least",
    ]
    table("Squared bounds over the truth", header, [[*key, *summary(rows)] for key, rows in found.items()])
