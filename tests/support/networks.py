"""Random networks with shared, persistent disturbances: generators, rooms, platoons and canals."""

import numpy as np
from rigs import Rig, lqg, record, sampled, write_log
from scipy import linalg

KINDS = ("generators", "rooms", "platoon", "canal")


def _disturbed(A, B, C, effects, poles, local):
    """Add first-order disturbances of unit variance, which act through ``effects``, and white input noise."""
    poles, n = np.atleast_1d(poles), len(A)
    whole = np.block([[A, effects], [np.zeros((len(poles), n)), np.diag(poles)]])
    W = linalg.block_diag(local * B, np.diag(np.sqrt(1 - poles**2)))
    grown = (0, len(poles))
    return whole, np.pad(B, (grown, (0, 0))), np.pad(C, ((0, 0), grown)), W


def _generators(count, rng):
    """Swing equations with governors on a dense grid. Speeds are measured, and each load pulls on all."""
    inertia, lag = rng.uniform(0.7, 1.6, count), rng.uniform(0.3, 0.8, count)
    lines = np.triu(rng.uniform(0.2, 1.0, (count, count)), 1) * 4 / count
    laplacian = np.diag((lines + lines.T).sum(axis=1)) - lines - lines.T
    one, none = np.eye(count), np.zeros((count, count))
    # The angles are measured from the first machine's.
    A = np.block(
        [
            [none[1:, 1:], one[1:] - one[:1], none[1:]],
            [-laplacian[:, 1:] / inertia[:, None], -np.diag(rng.uniform(0.2, 0.5, count)), one / inertia],
            [none[:, 1:], -0.3 * one / lag, -one / lag],
        ]
    )
    loads = rng.dirichlet(np.ones(count), 3).T * count**0.5 * rng.uniform(0.3, 0.7)
    pushes = np.block([[none[1:], none[1:, :3]], [none, -loads / inertia[:, None]], [one / lag, none[:, :3]]])
    A, both = sampled(0.25 * A, 0.25 * pushes)
    C = np.eye(len(A))[count - 1 : 2 * count - 1]
    return _disturbed(A, both[:, :count], C, both[:, count:], rng.uniform(0.7, 0.98, 3), 0.15)


def _rooms(count, rng):
    """Air, radiator and wall for each room, under one sun."""
    A, B, sun = np.zeros((3 * count,) * 2), np.zeros((3 * count, count)), np.zeros((3 * count, 1))
    for k in range(count):
        wall, radiator, own = rng.uniform(0.05, 0.2), rng.uniform(0.8, 2), slice(3 * k, 3 * k + 3)
        A[own, own] = [[-1.5, 0.7, 0.6], [0.3 * radiator, -radiator, 0], [wall, 0, -1.3 * wall]]
        B[3 * k + 1, k], sun[3 * k] = 1.5 * radiator, rng.uniform(0.1, 0.6)
    for k, link in enumerate(rng.uniform(0.1, 0.35, count - 1)):
        A[np.ix_([3 * k, 3 * k + 3], [3 * k, 3 * k + 3])] += link * np.array([[-1, 1], [1, -1]])
    A, both = sampled(0.25 * A, 0.25 * np.hstack([B, sun]))
    C = np.eye(3 * count)[::3]
    return _disturbed(A, both[:, :count], C, both[:, count:], rng.uniform(0.95, 0.995), 0.15)


def _platoon(count, rng):
    """Gap, speed and engine of each car, with a weak cruise control, behind a wandering leader."""
    A, B, leader = np.zeros((3 * count,) * 2), np.zeros((3 * count, count)), np.eye(3 * count, 1)
    for k in range(count):
        rate, own = rng.uniform(1.5, 3), slice(3 * k, 3 * k + 3)
        A[own, own] = [[0, -1, 0], [0, 0, 1], [0.2 * rate, -0.8 * rate, -rate]]
        B[3 * k + 2, k] = rate
        if k:
            A[3 * k, 3 * k - 2], A[3 * k + 2, 3 * k - 2] = 1, 0.3 * rate
    A, both = sampled(0.4 * A, 0.4 * np.hstack([B, rng.uniform(0.3, 0.8) * leader]))
    C = np.eye(3 * count)[::3]
    return _disturbed(A, both[:, :count], C, both[:, count:], rng.uniform(0.9, 0.99), 0.15)


def _canal(count, rng):
    """Pools in series. A gate drains the pool above at once, and fills its own two steps later."""
    A, B, rain = np.zeros((3 * count,) * 2), np.zeros((3 * count, count)), np.zeros((3 * count, 1))
    for k in range(count):
        area, own = rng.uniform(0.07, 0.15), slice(3 * k, 3 * k + 3)
        A[own, own] = [[rng.uniform(0.95, 0.99), area, 0], [0, 0, 1], [0, 0, 0]]
        B[3 * k + 2, k], rain[3 * k] = 1, area * rng.uniform(0.05, 0.25)
        if k + 1 < count:
            B[3 * k, k + 1] = -area * rng.uniform(0.5, 0.9)
    return _disturbed(A, B, np.eye(3 * count)[::3], rain, rng.uniform(0.9, 0.99), 0.15)


def draw_network(kind, count, rng):
    build = {"generators": _generators, "rooms": _rooms, "platoon": _platoon, "canal": _canal}[kind]
    A, B, C, W = build(count, rng)
    spread = np.sqrt(np.diag(C @ linalg.solve_discrete_lyapunov(A, B @ B.T + W @ W.T) @ C.T))
    V = np.diag(spread * 10 ** rng.uniform(-1.8, -1.1))
    return Rig(A, B, C, W, V, *rng.uniform(-20, 20, (2, count))), spread


def network_log(seed, path):
    """Write 2,000 or 4,000 rows of 4 to 12 subsystems. Every third log is under feedback, with a dither."""
    rng = np.random.default_rng([1, seed])
    count, rows, hold = rng.integers(4, 13), rng.choice([2000, 4000]), rng.choice([1, 2, 4])
    rig, spread = draw_network(KINDS[seed % 4], count, rng)
    excitation = np.repeat(rng.uniform(-1.7, 1.7, (count, rows)), hold, axis=1)[:, :rows]
    keeper = lqg(rig, np.diag(spread**-2), 2 * np.eye(count)) if seed % 3 == 0 else None
    write_log(path, *record(rig, excitation * (0.7 if keeper else 1), rng, keeper))
    return rig
