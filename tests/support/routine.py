"""Logs as plants have them: PI loops, a schedule of set points, limits, daily loads and coarse sensors."""

from typing import NamedTuple

import numpy as np
from log_trials import simc
from rigs import Rig, cost, draw_rig, pid_system, sampled
from scipy import linalg

KINDS = ("rooms", "vessels", "exchangers")


class Routine(NamedTuple):
    """The rig's W is for a unit load on each unit. ``loops`` made the log, and ``top`` limits the inputs."""

    kind: str
    rig: Rig
    loops: list
    top: np.ndarray
    # The rows in a day, and each output's set point by day and by night.
    day: int
    high: np.ndarray
    low: np.ndarray
    # The size of the load in working hours, that of its random part, and each sensor's step.
    daily: np.ndarray
    restless: np.ndarray
    step: np.ndarray

    def set_points(self, rows):
        hour = np.arange(rows) % self.day / self.day
        return np.where((hour >= 0.25) & (hour < 0.8), self.high[:, None], self.low[:, None])

    def loads(self, rows, rng):
        """Work starts and ends at about the same time each day, and its intensity varies."""
        count, day, hour = len(self.top), *np.divmod(np.arange(rows) / self.day, 1)
        start, end, size = rng.normal(size=(3, count, int(day[-1]) + 1))[..., day.astype(int)]
        working = (hour >= 0.33 + 0.02 * start) & (hour < 0.72 + 0.03 * end)
        wander = rng.normal(size=(count, rows)) * np.sqrt(1 - 0.95**2)
        for k in range(1, rows):
            wander[:, k] += 0.95 * wander[:, k - 1]
        return self.daily[:, None] * (working * (1 + 0.2 * size) - 0.39) + self.restless[:, None] * wander

    def stationary(self):
        """Return the rig with its loads as first-order noises of the same size and persistence."""
        rig, count = self.rig, len(self.top)
        pole = np.exp(-2 / self.day / (2 * 0.39 * 0.61))
        poles = np.repeat([pole, 0.95], count)
        sizes = np.append(np.abs(self.daily) * 0.5, self.restless) * np.sqrt(1 - poles**2)
        A = linalg.block_diag(rig.A, np.diag(poles))
        A[: len(rig.A), len(rig.A) :] = np.hstack([rig.W, rig.W])
        return rig._replace(
            A=A,
            B=np.pad(rig.B, ((0, 2 * count), (0, 0))),
            C=np.pad(rig.C, ((0, 0), (0, 2 * count))),
            W=np.pad(np.diag(sizes), ((len(rig.A), 0), (0, 0))),
            V=np.diag(np.sqrt(np.diag(rig.V) ** 2 + self.step**2 / 12)),
        )

    def pi_law(self):
        kp, ki = (np.array([loop[key] for loop in self.loops]) for key in ("kp", "ki"))
        base = self.rig.u0.copy()

        def law(y, wanted):
            error = wanted - y
            asked = base + (kp + ki) * error
            given = np.clip(asked, 0, self.top)
            base[:] += ki * error * ((asked - given) * ki * error <= 0)
            return given

        return law

    def run(self, law, rows, rng):
        """Return the readings, inputs, set points and true outputs, after two days under the same law."""
        rig, rows, x, found = self.rig, rows + 2 * self.day, np.zeros(len(self.rig.A)), []
        noises = rng.normal(size=(rows, len(self.top))) @ rig.V
        for wanted, load, noise in zip(self.set_points(rows).T, self.loads(rows, rng).T, noises):
            y = rig.y0 + rig.C @ x
            read = np.round((y + noise) / self.step) * self.step
            u = np.clip(law(read, wanted), 0, self.top)
            x = rig.A @ x + rig.B @ (u - rig.u0) + rig.W @ load
            found.append([read, u, wanted, y])
        return np.transpose(found[2 * self.day :], (1, 2, 0))


def _unit(kind, rng):
    """Return a continuous unit of three states and unit gain, where its load enters, and its slowest lag."""
    actuator = 1 / rng.uniform(0.5, 2.5)
    if kind == "rooms":
        air, mass, through = 1 / rng.uniform(4, 12), 1 / rng.uniform(40, 200), rng.uniform(0.3, 0.7)
        A = [[-air, through * air, (1 - through) * air], [mass, -mass, 0], [0, 0, -actuator]]
        return np.array(A), actuator, [(1 - through) * air, 0, 0], 1 / air
    main, second = 1 / rng.uniform(*((15, 80) if kind == "vessels" else (4, 15))), 1 / rng.uniform(0.5, 4)
    A = [[-main, main, 0], [0, -second, second], [0, 0, -actuator]]
    return np.array(A), actuator, [0, second, 0], 1 / main


def draw_routine(rng, kind=None, count=None):
    """One to four units in a row. Exchangers have a dead time, and may cool."""
    kind, count = kind or rng.choice(KINDS), count or rng.choice([1, 1, 2, 3, 4])
    blocks, actuators, entries, lags = zip(*(_unit(kind, rng) for _ in range(count)))
    A, B = linalg.block_diag(*blocks), np.eye(3 * count)[:, 2::3] * actuators
    for i, j in [pair for k in range(0, 3 * count - 3, 3) for pair in [(k, k + 3), (k + 3, k)]]:
        link = rng.uniform(0.02, 0.15) * blocks[i // 3][0, 0]
        A[i, j], A[i, i] = -link, A[i, i] + link
    A, both = sampled(A, np.hstack([B, linalg.block_diag(*entries).T]))
    (B, W), n, delay = np.hsplit(both, 2), len(A), rng.integers(1, 5) * (kind == "exchangers")
    whole = np.eye(n + count * delay, k=count)
    whole[:n] = np.pad(np.hstack([A, B]) if delay else A, ((0, 0), (0, count * max(delay - 1, 0))))
    B, W = np.eye(len(whole))[:, -count:] if delay else B, np.pad(W, ((0, count * delay), (0, 0)))
    y_unit, top = 10 ** rng.uniform(-0.5, 2, (2, count))
    y_unit = y_unit * (rng.choice([1, -1]) if kind == "exchangers" else 1)
    C, size = y_unit[:, None] * np.eye(len(whole))[:n:3], np.abs(y_unit)
    # At rest the inputs are well inside their range, but the setback drives them to a limit.
    y0, u0 = rng.uniform(1, 5, count) * size, rng.uniform(0.2, 0.45, count) * top
    setback, noise = rng.uniform(0.1, 0.3) * y_unit, 10 ** rng.uniform(-3, -2.3) * size
    rig = Rig(whole, B / top, C, W, np.diag(noise), y0, u0)
    # Skogestad's rule, with the loop up to three times slower than he advises.
    loops, slowness = [], rng.uniform(2, 4)
    for k, (block, lag) in enumerate(zip(blocks, lags)):
        dead = delay + 0.5 - 1 / block[2, 2] + (0 if kind == "rooms" else -1 / block[1, 1])
        kp = 1 / (block[0, 2] or block[0, 1]) / (slowness * dead) * top[k] / y_unit[k]
        ki = kp / min(lag, 4 * slowness * dead)
        loops.append({"input": f"u{k + 1}", "output": f"y{k + 1}", "kp": kp, "ki": ki, "kd": 0.0})
    daily = rng.choice([1, -1]) * rng.uniform(0.05, 0.2, count)
    schedule = int(rng.choice([96, 144, 288])), y0 + 0.45 * setback, y0 - 0.55 * setback
    step = 10 ** np.round(np.log10(noise * rng.uniform(0.5, 2)))
    return Routine(str(kind), rig, loops, top, *schedule, daily, rng.uniform(0.01, 0.04, count), step)


def awkward_routine(rng):
    """A rig that may ring or be unstable, under any SIMC loops that hold it."""
    while True:
        rig, size, u_unit = draw_rig(rng)
        loops, count = simc(rig, rng.uniform(0.2, 1)), len(size)
        if cost(rig, pid_system(loops, count), np.eye(count), np.eye(count)) < np.inf:
            break
    rig = rig._replace(W=rig.B * u_unit, u0=u_unit * rng.uniform(1, 2, count), V=rig.V / 3)
    setback, daily = rng.uniform(0.3, 1) * size, rng.choice([1, -1]) * rng.uniform(0, 0.3, count)
    schedule = int(rng.choice([96, 144, 288])), rig.y0 + 0.45 * setback, rig.y0 - 0.55 * setback
    return Routine("rigs", rig, loops, 4 * u_unit, *schedule, daily, np.full(count, 0.05), np.diag(rig.V))


def routine_log(seed, path, kind=None, count=None, means=1):
    """Write two or three weeks of a plant, with a column for each set point. A row may be a mean."""
    rng = np.random.default_rng(seed)
    plant = awkward_routine(rng) if kind == "rigs" else draw_routine(rng, kind, count)
    y, u, wanted, _ = plant.run(plant.pi_law(), plant.day * rng.choice([14, 21]), rng)
    names = [f"{name}{k + 1}" for name in ("u", "y", "setpoint") for k in range(len(y))]
    rows = np.vstack([u, y, wanted]).T.reshape(-1, means, len(names)).mean(axis=1)
    table = np.column_stack([np.arange(len(rows)), rows])
    np.savetxt(path, table, "%.7g", ",", header=",".join(["time", *names]), comments="")
    return plant
