"""The size and the true cost of the reduced controller beside the full one, on new seeds."""

import tempfile
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
from common import pool, table
from log_trials import FAMILIES, matrices_of, weights
from rigs import cost

import h2synth as h2

SEEDS = {"rigs": range(5000, 5100), "networks": range(5000, 5020)}


def trial(case):
    family, seed = case
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", h2.DataWarning)
        rig = FAMILIES[family][0](seed, log := Path(folder, "log.csv"))
        inputs = [f"u{k + 1}" for k in range(rig.B.shape[1])]
        small = h2.Auto().design(network := h2.init(log, inputs=inputs))
    with mock.patch("h2synth.design.expected.route.reduced", return_value=None):
        full = h2.Auto().design(network)
    if not (small.certified and full.certified):
        return None
    (Q, R, load), rows = weights(network), []
    for one in (small, full):
        law = one.feedback
        terms = law.update.nnz + sum(np.count_nonzero(gain.K) for gain in law.gains.values())
        true = cost(rig.with_load(load), matrices_of(one, network), Q, R)
        rows.append([len(law.remembered_states), terms, true, one.seconds])
    return [len(rig.A), rows[1][0], rows[0][0], rows[0][0] / len(rig.A), *np.divide(*rows)[1:]]


def main():
    header = ["family", "designs", "true order", "full order", "reduced", "over the true order"]
    header += ["coefficients, over the full one's", "cost", "seconds", "worst cost"]
    rows = []
    with pool(2) as executor:
        for family, seeds in SEEDS.items():
            found = np.array(list(filter(None, executor.map(trial, ((family, seed) for seed in seeds)))))
            rows.append([family, len(found), *np.median(found, axis=0).tolist(), float(found[:, 5].max())])
    table("Medians", header, rows)
