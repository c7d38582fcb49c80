"""Small, awkward and honest problems. Each truth is drawn from the sets' definitions alone."""

from typing import NamedTuple

import numpy as np
from scipy import linalg

import h2synth as h2

STYLES = ("plain", "plain", "integrator", "fast", "weak")
NOISES = (
    "energy",
    "energy",
    "per_sample",
    "per_channel",
    "box",
    "vertices",
    "quadratic",
    "both",
    "none",
    "sensors",
)
PRIORS = (None, None, "norm", "nominal", "interval", "hull", "both")
LFT_PRIORS = ("repeated", "blocks", "hull", "nominal")
EPISODE = 3


class Problem(NamedTuple):
    """``truths`` are plants that fit, each as the network's [A B]. The first is behind the data."""

    network: h2.Network
    truths: list
    B_d: np.ndarray
    weight: np.ndarray


def _unit(rng, shape, norm):
    draw = rng.normal(size=shape)
    return draw / np.maximum(norm(draw), 1e-300)


def draw_noise(rng, kind, shape, size):
    """Return a noise set and a member of it, which is on its boundary more often than not."""
    reach = 1 - 1e-12 if rng.random() < 0.6 else rng.uniform(0.3, 1)
    channels, samples = shape
    if kind in ("none", "sensors"):
        return h2.EnergyBound(0.0), np.zeros(shape)
    if kind == "energy":
        return h2.EnergyBound(size**2 * samples), reach * size * samples**0.5 * _unit(
            rng, shape, lambda D: np.linalg.norm(D, 2)
        )
    if kind in ("per_sample", "both"):
        D = reach * size * _unit(rng, shape, lambda D: np.linalg.norm(D, axis=0))
        energy = h2.EnergyBound((np.linalg.norm(D, 2) / reach) ** 2)
        return h2.PerSampleBound(size) & energy if kind == "both" else h2.PerSampleBound(size), D
    widths = size * 10 ** rng.uniform(-1, 0, channels)
    if kind == "per_channel":
        D = _unit(rng, shape, lambda D: np.linalg.norm(D, axis=1, keepdims=True))
        return h2.PerChannelBound(widths**2 * samples), reach * samples**0.5 * widths[:, None] * D
    middle = size * rng.normal(size=channels) * rng.choice([0, 1, 1000])
    if kind == "box":
        return h2.BoxBound(middle - widths, middle + widths), (
            middle + (reach - 1e-9) * widths * rng.choice([-1, 1], shape[::-1])
        ).T
    if kind == "vertices":
        vertices = middle + size * rng.normal(size=(channels + 2, channels))
        picked = vertices[rng.integers(len(vertices), size=samples)]
        return h2.ConvexHull(vertices), (
            vertices.mean(axis=0) + (reach - 1e-9) * (picked - vertices.mean(axis=0))
        ).T
    # (D - center) diag(q) (D - center)' <= diag(widths^2) samples
    q, center = rng.uniform(0.3, 3, samples), np.outer(middle, rng.normal(size=samples))
    bound = h2.QuadraticBound(-q, (center * q).T, samples * np.diag(widths**2) - (center * q) @ center.T)
    U = _unit(rng, shape, lambda D: np.linalg.norm(D, 2))
    return bound, center + (reach - 1e-6) * samples**0.5 * widths[:, None] * U / np.sqrt(q)


def draw_prior(rng, kind, Delta, pattern):
    """Return a prior that has Delta on or near its boundary, and some more of its members."""
    size, shape = np.abs(Delta).max() or 1.0, Delta.shape
    width = size * 10 ** rng.uniform(-7, -0.7)
    if kind == "norm":
        return h2.NormBound(np.linalg.norm(Delta, 2) * rng.choice([1 + 1e-12, 1.2])), []
    if kind == "nominal":
        # The nominal need not be zero at the known entries.
        nominal = Delta + width * _unit(rng, shape, lambda D: np.linalg.norm(D, 2)) * (
            pattern | (rng.random() < 0.5)
        )
        return h2.NormBound(np.linalg.norm(Delta - nominal, 2) * (1 + 1e-9), nominal), []
    if kind in ("interval", "both"):
        other = Delta + width * rng.uniform(-1, 1, shape) * pattern
        box = h2.IntervalBound(np.minimum(Delta, other), np.maximum(Delta, other))
        corners = [np.where(rng.random(shape) < 0.5, Delta, other) for _ in range(6)]
        return (box & h2.NormBound(1.1 * np.linalg.norm(Delta, 2)), []) if kind == "both" else (box, corners)
    vertices = [Delta, *(Delta + width * rng.normal(size=shape) * pattern for _ in range(rng.integers(1, 4)))]
    return h2.ConvexHull(vertices), vertices[1:]


def _dynamics(rng, n, m, widths):
    style = rng.choice(STYLES)
    A = rng.normal(size=(n, n))
    A *= rng.uniform(0.3, 1.2) / max(np.abs(np.linalg.eigvals(A)).max(), np.linalg.norm(A, 2) / 2)
    B, coupling = rng.normal(size=(n, m)) + np.eye(n, m), [0.1 * rng.normal(size=(n, k)) for k in widths]
    if style == "integrator":
        A = np.eye(n) + rng.uniform(0.05, 1) * np.eye(n, k=1)
    step = 10 ** rng.uniform(-4, -1) if style == "fast" else 1.0
    A = np.eye(n) + step * (A - np.eye(n))
    return np.hstack(
        [
            A,
            *(step * block for block in coupling),
            step * B * (10 ** rng.uniform(-3, -1) if style == "weak" else 1),
        ]
    ), step


def _knowledge(rng, model, width, known):
    """Return the subsystem's class and its fields, and other models that its prior allows."""
    kind = (
        "known"
        if known
        else rng.choice(["known", "black", "gray", "gray", "lft"], p=[0.1, 0.2, 0.25, 0.25, 0.2])
    )
    if kind == "known":
        return h2.LFT(*np.hsplit(model, [width])), None, []
    if kind != "lft":
        hidden = np.ones(model.shape, bool) if kind == "black" else rng.random(model.shape) < 0.5
        hidden[0, 0] = True
        lft = h2.LFT.from_entries(*np.hsplit(np.where(hidden, np.nan, model), [width]))
        Delta, name = (model * hidden)[hidden.any(axis=1)][:, hidden.any(axis=0)], rng.choice(PRIORS)
        prior, others = (None, []) if name is None else draw_prior(rng, name, Delta, lft.pattern)
    else:
        # Rows of z may repeat a signal.
        z, name = np.eye(model.shape[1])[rng.integers(model.shape[1], size=2)], rng.choice(LFT_PRIORS)
        B_w, size = (
            rng.normal(size=(len(model), 2)) * np.abs(model @ z.T).max(axis=0),
            10 ** rng.uniform(-4, -1),
        )
        middle = size * rng.choice([0, 0, 100]) * (size < 1e-3)
        Delta = {"repeated": (middle + size) * np.eye(2), "blocks": np.diag([size, middle - size])}.get(
            name, size * rng.normal(size=(2, 2))
        )
        if name == "repeated":
            prior, others = h2.RepeatedScalar(middle - size, middle + size), [(middle - size) * np.eye(2)]
        elif name == "blocks":
            sets = h2.NormBound(size), h2.IntervalBound(middle - size, middle + size)
            prior, others = (
                h2.BlockDiagonal([(one, (1, 1)) for one in sets]),
                [np.diag([-size, middle + size])],
            )
        else:
            prior, others = draw_prior(rng, name, Delta, np.ones((2, 2), bool))
        lft = h2.LFT(*np.hsplit(model - B_w @ Delta @ z, [width]), B_w, *np.hsplit(z, [width]))
    return lft, prior, [model + lft.B_w @ (other - Delta) @ np.hstack([lft.C_z, lft.D_z]) for other in others]


def _rounded(rng, values, units):
    """Return the values as a logger might write them, and their resolution if the user states it."""
    style = rng.choice(["exact", "exact", "exact", "digits", "decimals", "offset", "steps"])
    if style == "exact":
        return values, None
    if style == "digits":
        digits = rng.integers(5, 10)
        return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(values), None
    steps = 10.0 ** (np.floor(np.log10(units)) - rng.integers(2, 6)) * (
        rng.uniform(1, 5) if style == "steps" else 1
    )
    shift = 5000 * steps * (style == "offset")
    steps, shift = steps[:, None, None], shift[:, None, None]
    return (np.round((values + shift) / steps) * steps - shift), steps.ravel() if rng.random() < 0.3 else None


def draw_problem(seed, known=False, recorded=False):
    """``known`` asks for a known model, and ``recorded`` for data in every subsystem."""
    rng = np.random.default_rng(seed)
    count = rng.choice([1, 1, 2, 2, 3])
    n, m = rng.choice([1, 1, 2, 2, 3 if count == 1 else 2], count), rng.choice([1, 1, 1, 2], count)
    x = np.split(np.arange(n.sum()), np.cumsum(n)[:-1])
    u = np.split(n.sum() + np.arange(m.sum()), np.cumsum(m)[:-1])
    names = [f"x{k}" for k in range(n.sum())] + [f"u{k}" for k in range(m.sum())]
    units = 10 ** rng.uniform(-3, 3, len(names)) if rng.random() < 0.3 else np.ones(len(names))
    neighbors = [[j for j in range(count) if j != i and rng.random() < 0.5] for i in range(count)]
    acting = [[j for j in own if rng.random() < 0.15] for own in neighbors]
    columns = [
        np.concatenate([x[i], *(x[j] for j in neighbors[i]), u[i], *(u[j] for j in acting[i])])
        for i in range(count)
    ]
    truth, episodes = np.zeros((n.sum(), len(names))), len(names) + int(rng.integers(0, 5))
    B_d, sets, noise, errors = [], [], [], np.zeros(n.sum())
    for i in range(count):
        model, step = _dynamics(rng, n[i], m[i], [n[j] for j in neighbors[i]])
        model = np.hstack(
            [model, *(0.1 * np.abs(model[:, -1:]) * rng.normal(size=(n[i], m[j])) for j in acting[i])]
        )
        truth[np.ix_(x[i], columns[i])] = model * units[x[i], None] / units[columns[i]]
        shapes = [np.eye(n[i]), np.eye(n[i])[:, -1:], rng.normal(size=(n[i], rng.integers(1, n[i] + 1)))]
        B_d.append(units[x[i], None] * shapes[rng.integers(3)])
        kind, size = rng.choice(NOISES), step * 10 ** rng.uniform(-6, -1.5)
        errors[x[i]] = size * units[x[i]] * (kind == "sensors")
        for kept, drawn in zip(
            (sets, noise), draw_noise(rng, kind, (B_d[i].shape[1], episodes * EPISODE), size)
        ):
            kept.append(drawn)
    B_d_whole, D = linalg.block_diag(*B_d), np.vstack(noise).reshape(-1, episodes, EPISODE)
    states = np.empty((n.sum(), episodes, EPISODE + 1))
    states[..., 0] = units[: n.sum(), None] * rng.uniform(-1, 1, states.shape[:2])
    inputs = units[n.sum() :, None, None] * rng.uniform(-1, 1, (m.sum(), episodes, EPISODE))
    for k in range(EPISODE):
        states[..., k + 1] = truth @ np.vstack([states[..., k], inputs[..., k]]) + B_d_whole @ D[..., k]
    states, steps = _rounded(
        rng, states + errors[:, None, None] * rng.choice([-1, 1], states.shape), units[: n.sum()]
    )
    resolution = None if steps is None else dict(zip(names, steps))
    data = h2.Dataset(states, inputs, names[: n.sum()], names[n.sum() :], resolution=resolution)
    subsystems, truths, weights = [], [truth] + [truth.copy() for _ in range(6)], np.zeros(len(names))
    for i in range(count):
        own = truth[np.ix_(x[i], columns[i])]
        lft, prior, others = _knowledge(rng, own, n[i] + sum(n[j] for j in neighbors[i]), known)
        alone = prior is not None and not recorded and rng.random() < 0.3
        for other, model in zip(truths[1:], others if alone else ()):
            other[np.ix_(x[i], columns[i])] = model
        weights[x[i]], weights[u[i]] = (
            units[x[i]] ** -2,
            units[u[i]] ** -2 * rng.choice([1, 1, 1, 1e-4, 1e4, 0]),
        )
        subsystems.append(
            h2.LFTSubsystem(
                name=f"s{i}",
                states=[names[k] for k in x[i]],
                inputs=[names[k] for k in u[i]],
                neighbors={f"s{j}": [names[k] for k in x[j]] for j in neighbors[i]},
                neighbor_inputs={f"s{j}": [names[k] for k in u[j]] for j in acting[i]},
                model=lft,
                prior=prior,
                B_d=B_d[i],
                Q=np.diag(weights[x[i]]),
                R=np.diag(weights[u[i]]),
                data=None if alone else data,
                noise=None if alone else sets[i],
                sensor_error={names[k]: errors[k] for k in columns[i] if k < n.sum()},
            )
        )
    return Problem(h2.Network(subsystems), truths, B_d_whole, np.diag(weights))


def worst_norm(problem, K):
    """Return the largest true H2 norm, summed in extended precision where the machine has it."""
    closing, worst = np.vstack([np.eye(K.shape[1]), -K]).astype(np.longdouble), 0.0
    for truth in problem.truths:
        A, P = truth @ closing, closing.T @ problem.weight @ closing
        with np.errstate(all="ignore"):
            for _ in range(60):
                P, A = P + A.T @ P @ A, A @ A
            stable = np.abs(A).max() < 1e-30
        worst = max(worst, float(np.sqrt(np.trace(problem.B_d.T @ P @ problem.B_d))) if stable else np.inf)
    return worst
