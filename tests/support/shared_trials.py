"""The agents and one process on networks that share a disturbance, scored on the true plant."""

import tempfile
from pathlib import Path

import numpy as np
from log_trials import matrices_of, weights
from networks import KINDS, draw_network, network_log
from rigs import cost, lqg, record, write_log
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

import h2synth as h2
from h2synth.core.extensible import replace
from h2synth.data.dataset import joint_recording

AGENTS = h2.Auto(estimators=[h2.MultiscaleEstimator(local=True)])
ONE_PROCESS = h2.Auto()
GRID = np.concatenate([np.geomspace(1e-5, 0.3, 120), np.linspace(0.3, np.pi, 60)[1:]])


def in_a_row(network):
    """Keep only the subsystems before and after each one as its neighbours."""
    names = [s.name for s in network]
    near = {name: names[max(k - 1, 0) : k] + names[k + 1 : k + 2] for k, name in enumerate(names)}
    log = joint_recording({s.name: s.data for s in network})
    return h2.Network(
        replace(
            s,
            data=log,
            neighbors={j: network[j].states for j in near[s.name]},
            neighbor_inputs={j: network[j].inputs for j in near[s.name]},
        )
        for s in network
    )


def large_cost(rig, result, network, Q, R):
    """Return the cost by quadrature, for a loop with too many states for a Lyapunov equation."""
    law, (upper, basis) = result.feedback, linalg.schur(rig.A, "complex")
    a, b, c, d = law.matrices
    assert law.measured == network.states
    loop = sparse.block_array([[rig.A + rig.B @ (d @ rig.C), rig.B @ c], [b @ rig.C, a]], format="csr")
    x = np.random.default_rng(0).normal(size=loop.shape[0])
    for _ in range(20_000):
        x = loop @ x
    if not np.abs(x).max() < 1:
        return np.inf
    left, right, spectrum = rig.C @ basis, basis.conj().T @ np.hstack([rig.B, rig.W]), []
    for z in np.exp(1j * GRID):
        G, noise = np.hsplit(
            left @ linalg.solve_triangular(z * np.eye(len(upper)) - upper, right), [rig.B.shape[1]]
        )
        K = c @ splu(sparse.csc_array(z * sparse.eye_array(a.shape[0]) - a)).solve(b.toarray() + 0j) + d
        y = np.linalg.solve(np.eye(len(G)) - G @ K, np.hstack([noise, rig.V]))
        spectrum.append(np.vdot(y, Q @ y).real + np.vdot(u := K @ y, R @ u).real)
    return float(np.trapezoid(spectrum, GRID) / np.pi)


def scored(result, network, rig):
    """All are squares over the optimum."""
    if not result.certified:
        return {"message": result.message}
    Q, R, load = weights(network)
    rig, check = rig.with_load(load), result.model_check
    optimum = cost(rig, lqg(rig, Q, R), Q, R)
    if len(network) > 20:
        true = large_cost(rig, result, network, Q, R)
    else:
        true = cost(rig, matrices_of(result, network), Q, R)
    norms = {"expected": check.h2_norm, "low": check.h2_range[0], "high": check.h2_range[1]}
    row = {key: norm**2 / optimum for key, norm in (norms | {"bound": result.h2_bound}).items()}
    return row | {"cost": true / optimum, "seconds": result.seconds}


def drafted(path, count):
    return h2.init(
        path, inputs=[f"u{k + 1}" for k in range(count)], outputs=[f"y{k + 1}" for k in range(count)]
    )


def family_trial(seed, methods=(AGENTS, ONE_PROCESS)):
    """Generators are all neighbours. In the other families, every second log has its true, sparse graph."""
    with tempfile.TemporaryDirectory() as folder:
        rig = network_log(seed, log := Path(folder, "log.csv"))
        network = drafted(log, len(rig.C))
    network = in_a_row(network) if seed % 4 and seed // 4 % 2 else network
    return [scored(method.design(network), network, rig) for method in methods]


def large_trial(seed, count=100, kind=KINDS[1], rows=4000):
    rng = np.random.default_rng([2, seed])
    rig = draw_network(kind, count, rng)[0]
    with tempfile.TemporaryDirectory() as folder:
        write_log(log := Path(folder, "log.csv"), *record(rig, rng.uniform(-1.7, 1.7, (count, rows)), rng))
        network = drafted(log, count)
    return scored(h2.Auto().design(network), network, rig)
