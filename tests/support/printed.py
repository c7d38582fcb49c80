"""The LMIs as the paper prints them, in cvxpy: the baseline for speed and for the bounds.

Only the coupling constraint is corrected, to sum over followers. The subsystems must have energy
bounds, norm priors or none, and the default weights Q = R = I.
"""

import warnings

import cvxpy as cp
import numpy as np
from scipy.linalg import block_diag

from h2synth.model.data_matrices import DataMatrices


def data_matrices(subsystem):
    evidence = DataMatrices.of(subsystem.lft, subsystem.B_d, subsystem.data)
    return evidence.M, evidence.Z


def data_multiplier(M, Z, B_d, energy):
    """The mirrored data multiplier, ordered (x, z)."""
    return np.block([[energy * B_d @ B_d.T - M @ M.T, M @ Z.T], [Z @ M.T, -Z @ Z.T]])


def prior_multiplier(B_w, pick_z, norm):
    return block_diag(norm**2 * B_w @ B_w.T, -pick_z.T @ pick_z)


def stability(multiplier, E, E_N, room, Y, known, z, output):
    """The paper's stability LMI, whose block rows are (x+, z), x_N and y."""
    signals = cp.vstack([E_N, Y])
    middle, y = np.vstack([known, z]) @ signals, output @ signals
    first, zero = np.eye(len(known) + len(z), len(known)), np.zeros((len(output), len(known) + len(z)))
    blocks = [
        [multiplier - first @ E @ first.T, middle, zero.T],
        [middle.T, -room, y.T],
        [zero, y, -np.eye(len(output))],
    ]
    return cp.bmat(blocks) << 0


def performance(E, B_d):
    Phi = cp.Variable((B_d.shape[1],) * 2, symmetric=True)
    return cp.trace(Phi), cp.bmat([[Phi, B_d.T], [B_d, E]]) >> 0


def diagonal(blocks):
    return cp.bmat(
        [
            [a if i == j else np.zeros((a.shape[0], b.shape[1])) for j, b in enumerate(blocks)]
            for i, a in enumerate(blocks)
        ]
    )


def distributed(network):
    """Theorem 1."""
    E = {s.name: cp.Variable((len(s.states),) * 2, symmetric=True) for s in network}
    S = {j: {} for j in E}
    costs, constraints = [], []
    for s in network:
        lft, members, n, size = s.lft, (s.name, *s.neighbors), len(s.states), len(s.neighborhood)
        for j in members:
            S[j][s.name] = cp.Variable(E[j].shape, symmetric=True)
        multiplier = cp.Variable(nonneg=True) * data_multiplier(*data_matrices(s), s.B_d, s.noise.energy)
        if s.prior is not None:
            multiplier += cp.Variable(nonneg=True) * prior_multiplier(
                lft.B_w, np.eye(len(lft.C_z)), s.prior.norm
            )
        F, Y, own = (
            cp.Variable((size, size), symmetric=True),
            cp.Variable((len(s.inputs), size)),
            np.eye(size, n),
        )
        output = np.delete(np.eye(size + len(s.inputs)), slice(n, size), axis=0)
        known, z = np.hstack([lft.A, lft.B]), np.hstack([lft.C_z, lft.D_z])
        cost, bounded = performance(E[s.name], s.B_d)
        costs.append(cost)
        E_N, room = diagonal([E[j] for j in members]), own @ E[s.name] @ own.T + F
        constraints += [bounded, stability(multiplier, E[s.name], E_N, room, Y, known, z, output)]
        constraints.append(diagonal([S[j][s.name] for j in members]) >> F)
    constraints += [sum(blocks.values()) << 0 for blocks in S.values()]
    return cp.Problem(cp.Minimize(cp.sum(costs)), constraints)


def centralized(network, kind):
    """The centralized LMI: "model" (v), "gray" (iv), or "black" (iii) for a black-box network."""
    signals, n = [*network.states, *network.inputs], len(network.states)
    picks = [np.eye(len(signals))[[signals.index(k) for k in (*s.neighborhood, *s.inputs)]] for s in network]
    known = np.vstack([np.hstack([s.lft.A, s.lft.B]) @ pick for s, pick in zip(network, picks)])
    z = np.vstack([np.hstack([s.lft.C_z, s.lft.D_z]) @ pick for s, pick in zip(network, picks)])
    B_d, multiplier = block_diag(*(s.B_d for s in network)), np.zeros((n, n))
    if kind != "model":
        M, Z = (np.vstack(matrices) for matrices in zip(*map(data_matrices, network)))
        if kind == "black":
            Z, z = Z[z.argmax(axis=0)], np.eye(len(signals))
        multiplier = cp.Variable(nonneg=True) * data_multiplier(
            M, Z, B_d, sum(s.noise.energy for s in network)
        )
    if kind == "gray":
        rows = np.split(np.eye(n), np.cumsum([len(s.states) for s in network]))
        columns = np.split(np.eye(len(z)), np.cumsum([len(s.lft.C_z) for s in network]))
        for s, row, column in zip(network, rows, columns):
            multiplier += cp.Variable(nonneg=True) * prior_multiplier(row.T @ s.lft.B_w, column, s.prior.norm)
    E, Y = cp.Variable((n, n), symmetric=True), cp.Variable((len(network.inputs), n))
    cost, bounded = performance(E, B_d)
    return cp.Problem(
        cp.Minimize(cost), [bounded, stability(multiplier, E, E, E, Y, known, z, np.eye(len(signals)))]
    )


def solve(problem, solver, **options):
    """Return the status and the claimed squared bound."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            problem.solve(solver=solver, **options)
    except cp.SolverError:
        return "solver error", np.nan
    return problem.status, problem.value
