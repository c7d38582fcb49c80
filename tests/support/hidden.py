"""Plants with modes that a log barely shows. Each function writes a log, and returns the rig."""

import numpy as np
from rigs import Rig, lqg, record, sampled, write_log
from scipy import linalg


def _logged(path, rng, A, B, C, holds):
    """Record 1,500 rows of a plant whose only noise is its sensor's, with an input of 1 or -1."""
    rig = Rig(A, B, C, 0 * B, np.array([[10 ** rng.uniform(-1.7, -1)]]), np.zeros(1), np.zeros(1))
    write_log(path, *record(rig, np.repeat(rng.choice([-1.0, 1], 1500), rng.choice(holds))[None, :1500], rng))
    return rig


def resonance(angle, damping, peak):
    """Return (A, B, C) of a mode whose gain has this peak at that frequency, in radians a step."""
    pole = np.exp((1j - damping) * angle)
    A = np.array([[pole.real, pole.imag], [-pole.imag, pole.real]])
    return A, np.array([[0], [2 * damping * angle * peak]]), np.array([[1.0, 0]])


def in_parallel(parts):
    As, Bs, Cs = zip(*parts)
    return linalg.block_diag(*As), np.vstack(Bs), np.hstack(Cs)


def lag(pole, gain=1.0):
    return np.array([[pole]]), np.array([[gain * (1 - pole)]]), np.ones((1, 1))


def flexible_log(seed, path):
    """A lag with one to three resonances whose damping is 0.1% to 1%, and an input that is held."""
    rng = np.random.default_rng([2, seed])
    parts = [lag(rng.uniform(0.9, 0.98))]
    for _ in range(rng.integers(1, 4)):
        peak = rng.choice([-1, 1]) * 10 ** rng.uniform(-1, 0.3)
        parts.append(resonance(rng.uniform(0.3, 2.5), 10 ** rng.uniform(-3, -2), peak))
    return _logged(path, rng, *in_parallel(parts), [4, 8, 16])


def creeping_log(seed, path):
    """Seven lags, the slowest of which outlasts the log. All but the first may oppose the input."""
    rng = np.random.default_rng([3, seed])
    times = np.geomspace(rng.uniform(2, 6), 10 ** rng.uniform(3, 4), 7)
    gains = np.append(1, rng.uniform(0.1, 0.6, 6) * (1 if rng.random() < 0.6 else -1))
    return _logged(path, rng, *in_parallel(map(lag, np.exp(-1 / times), gains)), [1, 4])


def drive_log(seed, path):
    """Three to five inertias on a shaft, driven at one end, with a speed measured anywhere along it."""
    rng = np.random.default_rng([4, seed])
    count = rng.integers(3, 6)
    inertia, twist = rng.uniform(0.5, 2, (count, 1)), np.diff(np.eye(count), axis=0)
    springs = twist.T * 10 ** rng.uniform(-1, 0, count - 1)
    friction = rng.uniform(0.02, 0.08) * np.eye(count) + 10 ** rng.uniform(-2.5, -1) * springs @ twist
    A = np.block([[-friction / inertia, -springs / inertia], [twist, np.zeros((count - 1,) * 2)]])
    A, both = sampled(A, np.eye(len(A))[:, [0, count - 1]] / inertia[[0, -1], 0])
    C, sensor = np.eye(len(A))[[rng.integers(count)]], np.array([[10 ** rng.uniform(-1.5, -0.7)]])
    rig = Rig(A, both[:, :1], C, rng.uniform(0.03, 0.2) * both[:, 1:], sensor, *rng.uniform(0, 50, (2, 1)))
    write_log(path, *record(rig, np.repeat(rng.normal(size=2000), rng.choice([2, 5, 10]))[None, :2000], rng))
    return rig


def tanks_log(seed, path):
    """Four tanks whose pumps cross over, of minimum phase or not, with a wandering inflow, under feedback."""
    rng = np.random.default_rng([5, seed])
    rates, split, pole = 1 / rng.uniform(8, 40, 4), rng.uniform(0.2, 0.8, 2), rng.uniform(0.95, 0.998)
    A = np.diag(np.append(-rates, np.log(pole))) + np.diag([*rates[2:], 0], 2)
    A[2:4, 4] = rng.uniform(0.005, 0.03, 2)
    A, B = sampled(A, 0.1 * np.vstack([np.diag(split), np.diag(1 - split)[::-1], np.zeros(2)]))
    W = np.column_stack([0.1 * B, np.sqrt(1 - pole**2) * np.eye(5)[4]])
    rig = Rig(A, B, np.eye(2, 5), W, 10 ** rng.uniform(-2, -1.2) * np.eye(2), *rng.uniform(2, 9, (2, 2)))
    dither = np.repeat(rng.choice([-1.0, 1], (2, 2500)), rng.choice([3, 6]), axis=1)[:, :2500]
    write_log(path, *record(rig, dither, rng, lqg(rig, np.eye(2), np.eye(2))))
    return rig


def column_log(seed, path):
    """A distillation column: four lags with dead times of their own, and a feed that wanders."""
    rng = np.random.default_rng([6, seed])
    gains = np.array([[1, -rng.uniform(0.3, 0.8)], [rng.uniform(0.3, 0.8), -1]]) * rng.uniform(5, 20, (2, 1))
    poles, feed = np.exp(-1 / rng.uniform(6, 25, (2, 2))), rng.uniform(0.9, 0.99)
    # The states are the four lags, four past values of each input, and the feed.
    A = linalg.block_diag(np.diag(poles.ravel()), np.eye(4, k=-1), np.eye(4, k=-1), feed)
    for k, (row, column) in enumerate(np.ndindex(2, 2)):
        A[k, 4 + 4 * column + rng.integers(4)] = gains[row, column] * (1 - poles[row, column])
    A[[0, 2], -1] = rng.uniform(1, 4, 2) * (1 - poles[:, 0])
    C, W = np.kron(np.eye(2), np.ones(2)) @ np.eye(4, 13), np.sqrt(1 - feed**2) * np.eye(13)[:, -1:]
    sensors = 10 ** rng.uniform(-1.3, -0.5) * np.eye(2)
    rig = Rig(A, np.eye(13)[:, [4, 8]], C, W, sensors, *rng.uniform(2, 90, (2, 2)))
    steps = np.repeat(rng.choice([-1.0, 1], (2, 2000)), rng.choice([2, 5, 12]), axis=1)[:, :2000]
    write_log(path, *record(rig, steps, rng))
    return rig
