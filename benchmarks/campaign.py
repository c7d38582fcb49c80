"""Ten thousand designs on awkward problems: is anything false, refused, crashed or missed?"""

from collections import Counter

from campaign_trials import trial
from common import pool, table, timed

import h2synth as h2

DESIGNS = 10_000


def main(seeds=range(DESIGNS)):
    with pool(2) as executor:
        rows = []
        for row in executor.map(trial, seeds, chunksize=4):
            rows.append(row)
            if row[2] not in ("certified exactly", "infeasible") or len(rows) % 500 == 0:
                print("seed", *row[:4], flush=True)
    counts = Counter(outcome for _, _, outcome, *_ in rows)
    outcomes = [
        "certified exactly",
        "certified, but not exactly",
        "infeasible",
        "not_converged",
        "solver_failed",
    ]
    outcomes += ["missed", "wrongly infeasible", "refused", "crashed", "false"]
    table(f"{len(rows)} designs", outcomes, [[counts[outcome] for outcome in outcomes]])
    network = h2.swing_plant().experiment(0.01, seed=1)
    result, seconds = timed(h2.DistributedRefined().design, network)
    checked = [timed(result.verify, network, exact=exact)[1] for exact in (False, True)]
    table(
        "distributed-refined at 39 buses, in seconds",
        ["design", "verify", "verify exactly"],
        [[seconds, *checked]],
    )
    return rows
