"""Plants that mislead a fit: slow modes, inverse responses, drift, short episodes, integrators."""

import numpy as np
from rigs import Rig, lqg, record, write_log
from scipy import linalg

KINDS = ("slow mode", "inverse response", "drift", "short episodes", "integrator")


def _modes(kind, rng):
    """Return (pole, steady-state gain) of each mode of one loop."""
    fast = rng.uniform(0.3, 0.93)
    if kind == "slow mode":
        return [(fast, 1.0), (1 - 10 ** rng.uniform(-2.6, -1.5), rng.uniform(0.3, 3))]
    if kind == "inverse response":
        return [(0.8 * fast, 1.0), (1 - 10 ** rng.uniform(-2.6, -1.2), -rng.uniform(1.3, 3))]
    if kind == "integrator":
        return [(fast, -rng.uniform(0, 0.5)), (1.0, rng.uniform(0.03, 0.2))]
    if kind == "short episodes":
        return [(rng.uniform(1.0, 1.03), rng.uniform(0.1, 0.4)) if rng.random() < 0.5 else (fast, 1.0)]
    return [(fast, 1.0), (rng.uniform(0.1, 0.9), rng.uniform(0, 1))]


def draw_plant(kind, rng):
    """Draw one or two loops. A mode on or outside the unit circle has its gain per step instead."""
    count = rng.choice([1, 1, 2])
    loops = [np.array(_modes(kind, rng)) for _ in range(count)]
    poles, gains = np.vstack(loops).T
    C = linalg.block_diag(*(np.ones((1, len(loop))) for loop in loops))
    mixing = np.eye(count) + (1 - np.eye(count)) * rng.uniform(-0.3, 0.3, (count, count))
    A, B = np.diag(poles), (gains * np.where(poles < 1, 1 - poles, 1))[:, None] * C.T @ mixing
    W = B * 10 ** rng.uniform(-1.7, -0.5)
    if kind == "drift" or (kind != "short episodes" and rng.random() < 0.15):
        # Unmeasured loads that wander, one for each input or one for all.
        reach = np.eye(count) if rng.random() < 0.5 else np.ones((count, 1))
        pole, more = 1 - 10 ** rng.uniform(-3.5, -2), reach.shape[1]
        A = np.block([[A, B @ reach], [np.zeros((more, len(A))), pole * np.eye(more)]])
        W = linalg.block_diag(W, 10 ** rng.uniform(-2.5, -1.4) * np.eye(more))
        B, C = np.pad(B, ((0, more), (0, 0))), np.pad(C, ((0, 0), (0, more)))
    V = 10 ** rng.uniform(-2.2, -0.6) * np.eye(count)
    return Rig(A, B, C, W, V, *rng.uniform(-20, 20, (2, count)))


def awkward_log(seed, path):
    """Write a log. Returns the plant, and whether the log has excitation that reached it."""
    rng, kind = np.random.default_rng([2, seed]), KINDS[seed % 5]
    rig, rows, hold = draw_plant(kind, rng), rng.choice([1000, 2000, 4000]), rng.choice([1, 2, 5, 10])
    count = len(rig.C)

    def excitation(length):
        return np.repeat(rng.uniform(-1.7, 1.7, (count, length)), hold, axis=1)[:, :length]

    if kind == "short episodes":
        length = rng.choice([10, 20, 50, 100])
        runs = [record(rig, excitation(length), rng) for _ in range(rows // length)]
        write_log(path, *map(np.hstack, zip(*runs)), episode=length)
        return rig, True
    looped, excited = rng.random() < (0.6 if kind == "integrator" else 0.2), rng.random() < 0.8
    keeper = lqg(rig, np.eye(count), np.eye(count)) if looped else None
    excited = bool(excited or not looped)
    y, u = record(rig, excitation(rows) * excited, rng, keeper)
    # With no dither, the logged input is a noisy readback of pure feedback.
    readback = 0.0 if excited else rng.uniform(0, 0.5) * u.std(axis=1)[:, None] * rng.normal(size=u.shape)
    write_log(path, y, u + readback)
    return rig, excited
