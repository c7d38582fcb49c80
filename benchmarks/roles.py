"""How often init finds the roles in generated logs, how often it asks, and whether it errs in silence."""

from collections import Counter

from common import table
from role_trials import EXCITATIONS, STYLES, trial


def main(seeds=range(5000, 5300)):
    verdicts, trials = ("right", "asked", "other role wrong", "wrong input"), list(map(trial, seeds))
    rows = []
    for group in ("all", *STYLES, *EXCITATIONS):
        counts = Counter(verdict for verdict, *kinds, _ in trials if group in ("all", *kinds))
        rows.append([group, counts.total(), *(counts[verdict] for verdict in verdicts)])
    table("Roles in generated logs", ["logs", "count", *verdicts], rows)
