"""Designs on equations, scored on the true plant beside the same log without them and the usual practice."""

import json
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
from common import pool, table
from physical import FAULTS, draw_physical, random_problem, write_problem
from rigs import Rig, cost, lqg, matrices, usual_practice

import h2synth as h2
from h2synth.model.forgetting import forgetting

SEEDS, DRIFTING, ROOMS = range(100), range(100, 130), (4, 10, 20, 40)
CASE = Path(__file__).parents[2] / "shared" / "cases" / "physical-rooms"


def scores(rig, problem, truth, beside=True):
    """Costs and bounds are squared, over the optimum."""
    network, Q = h2.load_problem(problem), np.eye(len(rig.C))
    best = cost(rig, lqg(rig, Q, 0.1 * Q), Q, 0.1 * Q)

    def ratio(controller):
        return cost(rig, controller, Q, 0.1 * Q) / best if controller else np.nan

    result = h2.Auto().design(network)
    row = {
        "on equations": bool(result.parameters),
        "whole": bool(result.parameters) and result.guarantee == {"kind": "proof"},
        "refuted": "refute the equations:" in result.message,
        "cost": ratio(result.certified and matrices(result.controller())),
        "bound": (result.h2_bound or np.nan) ** 2 / best,
        "held": [own["low"] <= truth[name] <= own["high"] for name, own in result.parameters.items()],
        "seconds": result.seconds,
    }
    if beside:
        plain = h2.Auto().design(forgetting(network, "equations"))
        u, y = np.split(np.loadtxt(problem.with_name("log.csv"), delimiter=",", skiprows=1).T[1:], 2)
        row["plain"] = ratio(plain.certified and matrices(plain.controller()))
        row["plain bound"] = (plain.h2_bound or np.nan) ** 2 / best
        row["usual"] = ratio(usual_practice(y, u, Q, 0.1 * Q, 0.0))
    return row


def right(seed, drift=False, beside=True):
    with tempfile.TemporaryDirectory() as folder:
        plant, problem = random_problem(seed, Path(folder), drift=drift)
        return scores(plant.rig, problem, plant.truth, beside)


def wrong(seed):
    """``harm`` is the cost of the design on the wrong equations, with their test switched off."""
    with tempfile.TemporaryDirectory() as folder:
        plant, problem = random_problem(seed, Path(folder), FAULTS[seed // 2 % 3])
        row = scores(plant.rig, problem, plant.truth, beside=False)
        if not row["refuted"]:
            return row | {"harm": row["cost"]}
        with mock.patch("h2synth.identification.equations.models.FALSE_ALARM", -1.0):
            blind = scores(plant.rig, problem, plant.truth, beside=False)
        return row | {"harm": blind["cost"] if blind["on equations"] else np.inf}


def chain(count, kind="rooms", beside=True):
    rng = np.random.default_rng(count)
    with tempfile.TemporaryDirectory() as folder:
        plant = draw_physical(kind, count, rng, chain=True)
        return scores(plant.rig, write_problem(plant, Path(folder), 400, rng), plant.truth, beside)


def summary(label, rows):
    def column(key):
        return np.array([row.get(key, np.nan) for row in rows], float)

    def median(key):
        return float(np.median(np.nan_to_num(column(key), nan=np.inf, posinf=np.inf)))

    held = [flag for row in rows for flag in row["held"]]
    counts = [column("on equations"), column("whole"), column("cost") > column("bound")]
    medians = map(median, ["cost", "bound", "plain", "plain bound", "usual", "seconds"])
    return [
        label,
        len(rows),
        *(int(own.sum()) for own in counts),
        np.mean(held or np.nan),
        np.nanmax(column("cost")),
        *medians,
    ]


HEADER = [
    *("plants", "logs", "certified on equations", "proofs", "false", "parameters held"),
    *("worst cost", "cost", "bound", "cost without", "bound without", "usual practice", "seconds"),
]


def main():
    rows = []
    if CASE.exists():
        truth = json.loads((CASE / "truth.json").read_text())
        rig = Rig(*(np.array(truth[key]) for key in "ABCW"), truth["sensor"] * np.eye(4), None, None)
        rows.append(summary("physical-rooms", [scores(rig, CASE / "problem.toml", truth["parameters"])]))
    with pool(2) as executor:
        rows.append(summary("rooms and springs", list(executor.map(right, SEEDS))))
        rows.append(
            summary("with a shared drift", list(executor.map(right, DRIFTING, [True] * len(DRIFTING))))
        )
        faulty = list(executor.map(wrong, SEEDS))
    rows += [summary(f"{count} rooms", [chain(count)]) for count in ROOMS]
    rows.append(summary("20 masses", [chain(20, "springs")]))
    table("Right equations: medians", HEADER, rows)
    harmful = [row for row in faulty if row["harm"] > 1.1]
    counts = {
        "logs": faulty,
        "refuted": [row for row in faulty if row["refuted"]],
        "certified": [row for row in faulty if row["bound"] > 0],
        "unstable": [row for row in faulty if row["cost"] == np.inf],
        "false": [row for row in faulty if row["cost"] > row["bound"]],
        "costs over 10%": harmful,
        "of those, refuted": [row for row in harmful if row["refuted"]],
    }
    table("A state or a coupling left out", list(counts), [list(map(len, counts.values()))])
