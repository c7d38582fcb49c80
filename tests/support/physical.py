"""Random RC networks and spring chains, as true matrices and as equations with ranges. No h2synth code."""

from typing import NamedTuple

import numpy as np
from rigs import Rig, lqg, record, sampled, write_log
from scipy import linalg

FAULTS = ("actuator", "coupling", "state")


class Physical(NamedTuple):
    rig: Rig
    dt: float
    truth: dict
    # For each subsystem, its derivatives and the numbers of its neighbours.
    derivatives: list
    neighbors: list


def _rooms(count, edges, fault, rng):
    """Air and wall for each room. The fault "state" leaves the first wall out of the equations."""
    A, B, truth, equations = np.zeros((2 * count,) * 2), np.zeros((2 * count, count)), {}, []
    for k in range(count):
        R, C, inner, outer = rng.uniform([1, 0.7, 3, 7], [2.5, 1.5, 7, 16]).tolist()
        A[2 * k : 2 * k + 2, 2 * k : 2 * k + 2] = [
            [-1 / R / C - 0.1, 1 / R / C],
            [1 / inner, -1 / inner - 1 / outer],
        ]
        B[2 * k, k], i = 1 / C, k + 1
        truth |= {f"R{i}": R, f"C{i}": C, f"tw{i}": inner, f"to{i}": outer}
        equations.append(
            {
                f"y{i}": f"((w{i} - y{i}) / R{i} + u{i}) / C{i} - 0.1 * y{i}",
                f"w{i}": f"(y{i} - w{i}) / tw{i} - w{i} / to{i}",
            }
        )
    if fault == "state":
        equations[0] = {"y1": "(u1 - y1 / R1) / C1 - 0.1 * y1"}
    for number, (i, j) in enumerate(edges, 1):
        truth[f"k{number}"] = link = rng.uniform(0.1, 0.4) * (2 if fault == "coupling" else 1)
        for a, b in [(i, j), (j, i)]:
            A[2 * a, [2 * b, 2 * a]] += link, -link
            if number > 1 or fault != "coupling":
                equations[a][f"y{a + 1}"] += f" + k{number} * (y{b + 1} - y{a + 1})"
    return A, B, truth, equations, 0.25


def _springs(count, edges, fault, rng):
    """Positions are measured. The fault "state" makes the first mass's equation one of first order."""
    A, B, truth, equations = np.zeros((2 * count,) * 2), np.zeros((2 * count, count)), {}, []
    for k in range(count):
        mass, spring, damper = rng.uniform([0.7, 0.4, 0.15], [1.5, 1.2, 0.6]).tolist()
        A[2 * k : 2 * k + 2, 2 * k : 2 * k + 2] = [[0, 1], [-spring / mass, -damper / mass]]
        B[2 * k + 1, k], i = 1 / mass, k + 1
        truth |= {f"m{i}": mass, f"s{i}": spring, f"c{i}": damper}
        equations.append({f"y{i}": f"v{i}", f"v{i}": f"(u{i} - s{i} * y{i} - c{i} * v{i}) / m{i}"})
    for number, (i, j) in enumerate(edges, 1):
        truth[f"k{number}"] = link = rng.uniform(0.4, 1.2)
        for a, b in [(i, j), (j, i)]:
            A[2 * a + 1, [2 * b, 2 * a]] += np.array([link, -link]) * B[2 * a + 1, a]
            if number > 1 or fault != "coupling":
                equations[a][f"v{a + 1}"] += f" + k{number} * (y{b + 1} - y{a + 1}) / m{a + 1}"
    if fault == "state":
        equations[0] = {"y1": equations[0]["v1"].replace("v1", "y1")}
    return A, B, truth, equations, 0.4


def draw_physical(kind, count, rng, fault="", drift=False, chain=False):
    """The fault "actuator" gives the first input a lag that the equations lack. All feel a drift."""
    chain = chain or kind == "springs"
    edges = [(k - 1 if chain else int(rng.integers(k)), k) for k in range(1, count)]
    A, B, truth, equations, dt = {"rooms": _rooms, "springs": _springs}[kind](count, edges, fault, rng)
    pushes = B * rng.uniform(0.15, 0.35)
    if fault == "actuator":
        rate = 1 / (dt * 10 ** rng.uniform(-1, 0.6))
        A = np.block([[A, B[:, :1]], [np.zeros((1, len(A))), -rate]])
        B, pushes = (
            np.vstack([B * (np.arange(count) > 0), rate * np.eye(1, count)]),
            np.vstack([pushes, 0 * B[0]]),
        )
    if drift:
        rate = rng.uniform(0.01, 0.1) / dt
        A = np.block([[A, B @ rng.uniform(0.15, 0.5, (count, 1))], [np.zeros((1, len(A))), -rate]])
        B, pushes = np.vstack([B, 0 * B[0]]), linalg.block_diag(pushes, (2 * rate / dt) ** 0.5)
    A, both = sampled(dt * A, dt * np.hstack([B, pushes]))
    C, V = np.eye(len(A))[: 2 * count : 2], 10 ** rng.uniform(-2, -1.4) * np.eye(count)
    neighbors = [[a + b - k for a, b in edges if k in (a, b)] for k in range(count)]
    rig = Rig(A, both[:, :count], C, both[:, count:], V, *np.zeros((2, count)))
    return Physical(rig, dt, truth, equations, neighbors)


def write_problem(plant, folder, rows, rng, feedback=False, written=None):
    """Record the plant, and give each parameter a range of 1 to 25 that has the truth off its centre.

    ``written`` lists the subsystems that get their equations, by default all.
    """
    count, hold = len(plant.rig.C), rng.choice([1, 2, 4])
    excitation = np.repeat(rng.uniform(-1.7, 1.7, (count, rows)), hold, axis=1)[:, :rows]
    keeper = lqg(plant.rig, np.eye(count), np.eye(count)) if feedback else None
    write_log(folder / "log.csv", *record(plant.rig, excitation, rng, keeper))
    lines = [f'format = 2\ndt = {plant.dt}\ndata = "log.csv"\nmethod = "auto"\n\n[parameters]']
    for name, value in plant.truth.items():
        centre = value * 3 ** rng.uniform(-1, 1)
        lines.append(f"{name} = [{centre / 5:.4g}, {centre * 5:.4g}]")
    for k, (derivatives, near) in enumerate(zip(plant.derivatives, plant.neighbors)):
        lines += [
            f'\n[[subsystem]]\nname = "s{k + 1}"\noutputs = ["y{k + 1}"]\ninputs = ["u{k + 1}"]',
            f"neighbors = {[f's{j + 1}' for j in near]}\nR = [[0.1]]\nnoise.confidence = 0.99",
            *(
                f'derivatives.{x} = "{text}"'
                for x, text in derivatives.items()
                if written is None or k in written
            ),
        ]
    (folder / "problem.toml").write_text("\n".join(lines) + "\n")
    return folder / "problem.toml"


def random_problem(seed, folder, fault="", drift=False, **options):
    """Two to five subsystems and 200 to 500 rows. Every third log is under feedback, with a dither."""
    rng = np.random.default_rng([2, seed])
    plant = draw_physical(("rooms", "springs")[seed % 2], int(rng.integers(2, 6)), rng, fault, drift)
    return plant, write_problem(plant, folder, int(rng.integers(200, 501)), rng, seed % 3 == 0, **options)
