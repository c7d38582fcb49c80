"""Random plants with hidden states, delay, sensor noise and offsets, scored with no h2synth code."""

from typing import NamedTuple

import numpy as np
from scipy import linalg


class Rig(NamedTuple):
    """x+ = A x + B u + W w and y = C x + V v, with unit white w and v, about the levels y0 and u0."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    W: np.ndarray
    V: np.ndarray
    y0: np.ndarray
    u0: np.ndarray

    def slower(self, factor):
        """Return the rig as it is seen when its inputs are held for so many steps."""
        powers = [np.linalg.matrix_power(self.A, k) for k in range(factor + 1)]
        W = np.hstack([power @ self.W for power in powers[:-1]])
        return self._replace(A=powers[-1], B=sum(powers[:-1]) @ self.B, W=W)

    def with_load(self, sizes):
        return self._replace(W=np.hstack([self.W, self.B * sizes]))


def sampled(A, B):
    both = linalg.expm(np.block([[A, B], [np.zeros((B.shape[1], len(A) + B.shape[1]))]]))
    return both[: len(A), : len(A)], both[: len(A), len(A) :]


def _unit(rng, unstable):
    """Return a continuous chain of up to three states, driven at its end and measured at its start."""
    rate = 10 ** rng.uniform(-1.7, -0.5)
    if rng.random() < 0.35:
        frequency, damping = (
            rng.uniform(0.15, 0.8),
            -rng.uniform(0, 0.03) if unstable else rng.uniform(0.03, 0.5),
        )
        A, gain = np.array([[0, frequency], [-frequency, -2 * damping * frequency]]), frequency
    else:
        A, gain = np.array([[rng.uniform(0.002, 0.03) if unstable else -rate]]), rate
    for _ in range(rng.integers(0, 4 - len(A))):
        A = np.pad(A, (0, 1))
        A[-2, -1], gain = gain, rng.uniform(0.3, 2.0)
        A[-1, -1] = -gain
    return A, gain * np.eye(len(A))[:, -1:]


def draw_rig(rng):
    """Draw one to three coupled units, sampled with a hold. One rig in four has an unstable unit."""
    count, unstable = rng.choice([1, 1, 1, 2, 2, 3]), rng.random() < 0.25
    units = [_unit(rng, unstable and k == 0) for k in range(count)]
    A, B = (linalg.block_diag(*matrices) for matrices in zip(*units))
    first = np.cumsum([0, *(len(own) for own, _ in units)])[:-1]
    for i, j in [pair for k in range(count - 1) for pair in [(k, k + 1), (k + 1, k)]]:
        row = first[i] + int(len(units[i][0]) > 1 and units[i][0][1, 0] != 0)
        A[row, first[j]] += rng.uniform(0, 0.25) * abs(A[row, first[i]])
    A, B = sampled(A, B)
    n, delay = len(A), rng.choice([0, 0, 1, 1, 2, 3])
    whole = np.eye(n + count * delay, k=count)
    whole[:n] = np.pad(np.hstack([A, B]) if delay else A, ((0, 0), (0, count * max(delay - 1, 0))))
    inputs = np.eye(len(whole))[:, -count:] if delay else B
    y_unit, u_unit = 10 ** rng.uniform(-2, 3, (2, count))
    process, sensor = 10 ** rng.uniform(-2, -0.7), 10 ** rng.uniform(-2.7, -1.3)
    W, C = np.pad(B, ((0, count * delay), (0, 0))) * process, y_unit[:, None] * np.eye(len(whole))[first]
    y0, u0 = rng.uniform(-50, 50, (2, count)) * [y_unit, u_unit]
    return Rig(whole, inputs / u_unit, C, W, np.diag(sensor * y_unit), y0, u0), y_unit, u_unit


def lqg(rig, Q, R):
    """Return the optimal (A, B, C, D) from y to u, which may use the present y."""
    A, B, C = rig.A, rig.B, rig.C
    P = linalg.solve_discrete_are(A, B, C.T @ Q @ C, R)
    X = linalg.solve_discrete_are(A.T, C.T, rig.W @ rig.W.T, rig.V @ rig.V.T)
    K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    L = np.linalg.solve(C @ X @ C.T + rig.V @ rig.V.T, C @ X).T
    corrected = np.eye(len(A)) - L @ C
    return (A - B @ K) @ corrected, (A - B @ K) @ L, -K @ corrected, -K @ L


def closed_loop(rig, controller):
    """Return F, G and the rows [C D] of y and of u, where s+ = F s + G (w, v) and s starts with x."""
    a, b, c, d = controller
    F = np.block([[rig.A + rig.B @ d @ rig.C, rig.B @ c], [b @ rig.C, a]])
    G = np.block([[rig.W, rig.B @ d @ rig.V], [np.zeros((len(a), rig.W.shape[1])), b @ rig.V]])
    y = np.hstack([np.pad(rig.C, ((0, 0), (0, len(a) + rig.W.shape[1]))), rig.V])
    return F, G, y, d @ y + np.pad(c, ((0, 0), (len(rig.A), G.shape[1])))


def covariance(F, G, steps=None):
    """Return that of (s, w, v), or its mean over some steps from rest. None if the loop is unstable."""
    if np.abs(np.linalg.eigvals(F)).max() >= 1:
        return None
    if steps:
        X, response = np.zeros(F.shape), G
        for later in range(steps - 1, 0, -1):
            X, response = X + later / steps * response @ response.T, F @ response
        return linalg.block_diag(X, np.eye(G.shape[1]))
    F, (scale, _) = linalg.matrix_balance(F, permute=False, separate=True)
    X = linalg.solve_discrete_lyapunov(F, (G / scale[:, None]) @ (G / scale[:, None]).T, method="bilinear")
    return linalg.block_diag(X * np.outer(scale, scale), np.eye(G.shape[1]))


def cost(rig, controller, Q, R, sums=(), steps=None):
    """Return the mean of y'Qy + u'Ru in the loop, or inf if it is unstable.

    ``sums`` has weights for the running sums of the first outputs, which the controller must keep.
    """
    F, G, y, u = closed_loop(rig, controller)
    if (X := covariance(F, G, steps)) is None:
        return np.inf
    total, (a, b, _, _) = np.trace(Q @ y @ X @ y.T) + np.trace(R @ u @ X @ u.T), controller
    for k, weight in enumerate(sums):
        v = np.linalg.lstsq(np.hstack([a - np.eye(len(a)), b]).T, np.eye(len(a) + len(y))[len(a) + k])[0]
        total += weight * v @ X[len(rig.A) : len(F), len(rig.A) : len(F)] @ v
    return float(total)


def signal_rms(rig, controller):
    """Return that of each output, and then of each input."""
    F, G, y, u = closed_loop(rig, controller)
    rows = np.vstack([y, u])
    return np.sqrt(np.diag(rows @ covariance(F, G) @ rows.T))


def no_control(rig):
    return tuple(np.zeros((rows, columns)) for rows in (0, rig.B.shape[1]) for columns in (0, len(rig.C)))


def pid_system(loops, count, dt=1.0):
    """Return (A, B, C, D) of a table of PID gains on the signals u1, y1, ..., from the law as it is printed.

    Its states are each output's sum, if any loop integrates that, and each input's lagged error.
    """
    kp, ki, kd, lags = *np.zeros((2, count, count)), np.zeros(count), np.zeros(count)
    reads = np.zeros((count, count))
    for loop in loops:
        u, y = int(loop["input"][1:]) - 1, int(loop["output"][1:]) - 1
        kp[u, y], ki[u, y], reads[u, y], tf = loop["kp"], loop["ki"] * dt, 1, loop.get("tf", 0)
        kd[u], lags[u] = loop["kd"] / (tf + dt), tf / (tf + dt)
    summed = np.diag(ki.any(axis=0) * 1.0)
    a, b = linalg.block_diag(summed, np.diag(lags)), np.vstack([summed, (1 - lags)[:, None] * reads])
    return a, b, np.hstack([-ki, np.diag(kd)]), -kp - ki - kd[:, None] * reads


def record(rig, excitation, rng, controller=None):
    """Return (y, u) about the levels, from rest. A controller adds to the excitation."""
    x, y, u = np.zeros(len(rig.A)), np.zeros((len(rig.C), excitation.shape[1])), excitation.copy()
    memory = np.zeros(len(controller[0])) if controller else None
    for k in range(u.shape[1]):
        y[:, k] = rig.C @ x + rig.V @ rng.normal(size=len(y))
        if controller:
            a, b, c, d = controller
            u[:, k] += c @ memory + d @ y[:, k]
            memory = a @ memory + b @ y[:, k]
        x = rig.A @ x + rig.B @ u[:, k] + rig.W @ rng.normal(size=rig.W.shape[1])
    return y + rig.y0[:, None], u + rig.u0[:, None]


def write_log(path, y, u, episode=None):
    """``episode`` is the length of each, if there are several."""
    names = ["time", *(f"{kind}{k + 1}" for kind, rows in [("u", u), ("y", y)] for k in range(len(rows)))]
    table = np.vstack([np.arange(y.shape[1]), u, y]).T
    if episode:
        names, table = [*names, "episode"], np.column_stack([table, table[:, 0] // episode])
    np.savetxt(path, table, "%.8g", ",", header=",".join(names), comments="")


def random_log(seed, path):
    """Draw a rig and write 500 to 2,000 rows of it, with held inputs, in closed loop if need be."""
    rng = np.random.default_rng(seed)
    rig, y_unit, u_unit = draw_rig(rng)
    rows, hold = rng.choice([500, 1000, 2000]), rng.choice([1, 2, 4, 8])
    excitation = (
        np.repeat(rng.uniform(-1.7, 1.7, (len(u_unit), rows)), hold, axis=1)[:, :rows] * u_unit[:, None]
    )
    drifts = np.abs(np.linalg.eigvals(rig.A)).max() > 0.999
    keeper = lqg(rig, np.diag(y_unit**-2), np.diag(u_unit**-2)) if drifts else None
    write_log(path, *record(rig, excitation, rng, keeper))
    return rig


def _chain(own, link, count, period, process, sensor):
    """Join two-state units in a row, each measured in its first state; ``own`` gives (A, B, link's row)."""
    units = [own(k) for k in range(count)]
    A, B = (linalg.block_diag(*matrices) for matrices in list(zip(*units))[:2])
    for i in range(count):
        for j in {max(i - 1, 0), min(i + 1, count - 1)} - {i}:
            A[2 * i : 2 * i + 2, 2 * j] += link * units[i][2]
            A[2 * i : 2 * i + 2, 2 * i] -= link * units[i][2]
    A, B = sampled(period * A, period * B)
    return Rig(A, B, np.eye(2 * count)[::2], process * B, sensor * np.eye(count), *np.zeros((2, count)))


def masses(count, seed=0):
    """Masses on springs. Their positions are measured, and their speeds are hidden."""
    mass = np.random.default_rng(seed).uniform(0.8, 1.3, count)

    def own(k):
        return (
            np.array([[0, 1], [-0.6 / mass[k], -0.25]]),
            np.array([[0], [1 / mass[k]]]),
            np.array([0, 1 / mass[k]]),
        )

    return _chain(own, 1.0, count, 0.4, 0.2, 0.01)


def rooms(count, seed=0):
    """Heated rooms. Their air is measured, and their walls are hidden."""
    wall = np.random.default_rng(seed).uniform(0.15, 0.3, count)

    def own(k):
        return np.array([[-1.0, 0.6], [wall[k], -1.4 * wall[k]]]), np.array([[1.0], [0]]), np.array([1.0, 0])

    return _chain(own, 0.2, count, 0.25, 0.3, 0.03)


def chain_problem(rig, folder, rows=2000, lags='"auto"', seed=1):
    """Record a chain with white inputs, and write its problem file, with Q = 1 and R = 0.1."""
    rng, count = np.random.default_rng(seed), len(rig.C)
    write_log(folder / "log.csv", *record(rig, rng.uniform(-1.7, 1.7, (count, rows)), rng))
    lines = ['format = 1\ndt = 1.0\ndata = "log.csv"']
    for k in range(1, count + 1):
        near = [f"s{j}" for j in (k - 1, k + 1) if 1 <= j <= count]
        lines.append(
            f'[[subsystem]]\nname = "s{k}"\noutputs = ["y{k}"]\ninputs = ["u{k}"]\nneighbors = {near}\n'
            f"lags = {lags}\nR = [[0.1]]\nnoise.confidence = 0.99"
        )
    (folder / "problem.toml").write_text("\n\n".join(lines) + "\n")
    return folder / "problem.toml"


def matrices(system):
    return system.A, system.B, system.C, system.D


def usual_practice(y, u, Q, R, load, most=12):
    """Return LQG for least squares on the lags that Akaike's criterion picks; None if it has no solution.

    ``y`` and ``u`` are (signal, time) or (signal, episode, time).
    """
    p, m = len(y), len(u)
    signals = np.vstack([y, u]).reshape(p + m, -1, y.shape[-1])
    signals = signals - signals.mean(axis=(1, 2), keepdims=True)
    size = signals.std(axis=(1, 2))
    signals, length = signals / size[:, None, None], signals.shape[2]
    most = max(min(most, length // 2, signals[0].size // (5 * (p + m))), 1)
    past = [signals[:, :, most - lag : length - lag].reshape(p + m, -1) for lag in range(1, most + 1)]
    after = signals[:p, :, most:].reshape(p, -1)
    upper, steps = np.linalg.qr(np.vstack([np.ones(after.shape[1]), *past, after]).T, "r"), after.shape[1]

    def noise(lags):
        residual = upper[1 + lags * (p + m) :, -p:]
        return residual.T @ residual / steps

    lags = min(range(1, most + 1), key=lambda k: steps * np.linalg.slogdet(noise(k))[1] + 2 * p * (p + m) * k)
    count = 1 + lags * (p + m)
    blocks = np.hsplit(np.linalg.solve(upper[:count, :count], upper[:count, -p:])[1:].T, lags)
    gains, B = np.vstack([block[:, :p] for block in blocks]), np.vstack([block[:, p:] for block in blocks])
    # The observer's canonical form, in which the innovation drives both the state and the output.
    A, C = np.eye(p * lags, k=p), np.eye(p, p * lags)
    A[:, :p] = gains
    root, loads = np.linalg.cholesky(noise(lags)), B * load / size[p:]
    whole = np.block([[A, gains], [np.zeros((p, p * lags + p))]])
    W, B, C = linalg.block_diag(loads, root), np.pad(B, ((0, p), (0, 0))), np.hstack([C, np.eye(p)])
    model = Rig(whole, B / size[p:], size[:p, None] * C, W, 1e-5 * np.diag(size[:p]), None, None)
    try:
        return lqg(model, Q, R)
    except (np.linalg.LinAlgError, ValueError):
        return None
