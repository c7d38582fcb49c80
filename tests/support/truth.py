"""Random networks with a known truth, and scoring that shares no code with h2synth."""

import numpy as np
from scipy import linalg

import h2synth as h2

EPISODES, LENGTH = 12, 5
MODEL = np.array([[0.9, 0.4, 0.3], [-0.2, 1.05, 1.0]])


def random_network(seed, *, per_sample=False, noise=None, count=None):
    """Return a directed network of unequal, partly known subsystems, and each one's true (A, B)."""
    rng = np.random.default_rng(seed)
    count = count or int(rng.integers(1, 6))
    states = [[f"x{i}_{k}" for k in range(rng.integers(1, 4))] for i in range(count)]
    inputs = [[f"u{i}_{k}" for k in range(rng.integers(1, 3))] for i in range(count)]
    neighbors = [[j for j in range(count) if j != i and rng.random() < 0.4] for i in range(count)]
    truth, B_d = [], []
    for i in range(count):
        n = len(states[i])
        own = rng.normal(size=(n, n))
        own *= rng.uniform(0.3, 1.15) / np.abs(np.linalg.eigvals(own)).max()
        own /= max(np.linalg.norm(own, 2) / 1.5, 1)
        A = np.hstack([own, *(0.08 * rng.normal(size=(n, len(states[j]))) for j in neighbors[i])])
        truth.append((A, rng.normal(size=(n, len(inputs[i]))) + 2 * np.eye(n, len(inputs[i]))))
        B_d.append(np.eye(n) if rng.random() < 0.5 else rng.normal(size=(n, rng.integers(1, n + 1))))
    radius = 10 ** rng.uniform(-4, -2) if noise is None else noise
    x = [[rng.normal(size=(len(own), EPISODES))] for own in states]
    u = [rng.normal(size=(len(own), EPISODES, LENGTH)) for own in inputs]
    for k in range(LENGTH):
        for i, (A, B) in enumerate(truth):
            d = rng.normal(size=(B_d[i].shape[1], EPISODES))
            d *= radius * rng.random(EPISODES) ** 0.3 / np.linalg.norm(d, axis=0)
            x[i].append(A @ np.vstack([x[j][k] for j in (i, *neighbors[i])]) + B @ u[i][..., k] + B_d[i] @ d)
    data = h2.Dataset(
        np.concatenate([np.stack(own, axis=2) for own in x]), np.concatenate(u), _flat(states), _flat(inputs)
    )
    subsystems = []
    for i, (A, B) in enumerate(truth):
        model = np.hstack([A, B])
        hidden = rng.random(model.shape) < rng.choice([0.0, 0.5, 1.0], p=[0.1, 0.5, 0.4])
        sizes = [len(states[j]) for j in (i, *neighbors[i])]
        blocks = np.hsplit(np.where(hidden, np.nan, model), np.cumsum(sizes))
        outputs = {"C": rng.normal(size=(2, A.shape[1])), "D": rng.normal(size=(2, B.shape[1]))}
        subsystem = h2.GrayBoxSubsystem(
            name=f"s{i}",
            states=states[i],
            inputs=inputs[i],
            neighbors={f"s{j}": states[j] for j in neighbors[i]},
            A=blocks[0],
            coupling={f"s{j}": block for j, block in zip(neighbors[i], blocks[1:])},
            B=blocks[-1],
            B_d=B_d[i],
            data=data,
            noise=h2.PerSampleBound(radius) if per_sample else h2.EnergyBound(EPISODES * LENGTH * radius**2),
            prior=h2.NormBound(1.1 * np.linalg.norm(model * hidden, 2)) if rng.random() < 0.5 else None,
            **(outputs if rng.random() < 0.3 else {}),
        )
        subsystems.append(subsystem)
    return h2.Network(subsystems), {subsystem.name: model for subsystem, model in zip(subsystems, truth)}


def _flat(lists):
    return [item for own in lists for item in own]


def dense_model(network, models):
    """Return the network's (A, B, B_d, C, D), given each subsystem's (A, B)."""
    signals, n = [*network.states, *network.inputs], len(network.states)
    dynamics, outputs = [], []
    for s in network:
        pick = np.eye(len(signals))[[signals.index(name) for name in (*s.neighborhood, *s.inputs)]]
        dynamics.append(np.hstack(models[s.name]) @ pick)
        if s.C is None:
            Q = np.eye(len(s.states)) if s.Q is None else s.Q
            R = np.eye(len(s.inputs)) if s.R is None else s.R
            values, vectors = np.linalg.eigh(linalg.block_diag(Q, R))
            own = np.delete(pick, slice(len(s.states), len(s.neighborhood)), axis=0)
            outputs.append((vectors * np.sqrt(np.abs(values))).T @ own)
        else:
            outputs.append(
                np.hstack([np.pad(s.C, ((0, 0), (0, len(s.neighborhood) - s.C.shape[1]))), s.D]) @ pick
            )
    dynamics, outputs = np.vstack(dynamics), np.vstack(outputs)
    return (
        dynamics[:, :n],
        dynamics[:, n:],
        linalg.block_diag(*(s.B_d for s in network)),
        outputs[:, :n],
        outputs[:, n:],
    )


def true_norm(network, models, K):
    A, B, B_d, C, D = dense_model(network, models)
    if np.abs(np.linalg.eigvals(A - B @ K)).max() >= 1:
        return np.inf
    P = linalg.solve_discrete_lyapunov((A - B @ K).T, (C - D @ K).T @ (C - D @ K))
    return np.sqrt(np.trace(B_d.T @ P @ B_d))


def known_models(network):
    return {subsystem.name: (subsystem.lft.A, subsystem.lft.B) for subsystem in network}


def assert_sound(network, truth, result, edges=6):
    """The bound must hold for the true plant, for plants on the edge, and for the worst one found."""
    assert result.certified, result
    rng = np.random.default_rng(1)
    plants = [truth, *({s.name: s.sample_plant(rng, edge=True) for s in network} for _ in range(edges))]
    plants.append(h2.analyze(network, result, solver=h2.RiccatiSolver(max_rounds=1)).bad_plant)
    for models in plants:
        assert true_norm(network, models, result.K) <= result.h2_bound


def one_subsystem(noise, draw, *, prior=None, unknown=True, samples=30):
    """A two-state network whose disturbance is ``draw(rng, shape)``. Returns it with its truth."""
    rng = np.random.default_rng(0)
    x, u = rng.normal(size=(2, samples)), rng.normal(size=(1, samples))
    after = MODEL @ np.vstack([x, u]) + draw(rng, (2, samples))
    data = h2.Dataset(np.stack([x, after], axis=2), u[..., None], ["a", "b"], ["u"])
    seen = np.where(unknown, np.nan, MODEL)
    fields = {"A": seen[:, :2], "B": seen[:, 2:], "noise": noise, "prior": prior}
    subsystem = h2.GrayBoxSubsystem(name="only", states=["a", "b"], inputs=["u"], data=data, **fields)
    return h2.Network([subsystem]), {"only": (MODEL[:, :2], MODEL[:, 2:])}


def uniform(amplitude):
    return lambda rng, shape: rng.uniform(-amplitude, amplitude, shape)
