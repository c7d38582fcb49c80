"""A routine log through `init`, `design` and `export`, and its controller beside the loops that made it."""

import runpy
import tempfile
import warnings
from pathlib import Path

import numpy as np
from log_trials import matrices_of, weights
from rigs import cost, pid_system
from routine import routine_log
from scipy import linalg

import h2synth as h2
from h2synth.core.extensible import replace
from h2synth.identification.armax.realization import integral_weights

DAYS_IN_SERVICE = 6


def drafted(path, inputs, outputs, tops, knows=None, **roles):
    """State the roles, the limits and integral action; with ``knows``, each loop's sign and stability too."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", h2.DataWarning)
        network = h2.init(path, inputs=inputs, outputs=outputs, **roles)

    def stated(s):
        places = [inputs.index(u) for u in s.inputs]
        fields = {"integral": s.states, "limits": {inputs[k]: (0, tops[k]) for k in places}}
        if knows is not None:
            fields |= {"stable": True, "signs": {inputs[k]: {outputs[k]: int(knows[k])} for k in places}}
        return replace(s, **fields)

    return h2.Network(map(stated, network), network.dt)


def exported(result, network, folder):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", h2.DataWarning)
        h2.export_controller(path := Path(folder, "controller.py"), result, network)
    return runpy.run_path(path)["Controller"]()


def optimum(rig, Q, R, sums):
    """Return the cost of LQG on the true rig, with the running sums of the readings weighed too."""
    (p, n), A, C, noise = rig.C.shape, rig.A, rig.C, rig.V @ rig.V.T
    X = linalg.solve_discrete_are(A.T, C.T, rig.W @ rig.W.T, noise)
    L = np.linalg.solve(C @ X @ C.T + noise, C @ X).T
    # The state is the plant's, the sums, and the present reading.
    whole = np.block(
        [[A, np.zeros((n, 2 * p))], [0 * C, np.eye(p), np.eye(p)], [0 * C, np.zeros((p, 2 * p))]]
    )
    whole[n + p :, :n], B = C @ A, np.vstack([rig.B, np.zeros((p, len(R))), C @ rig.B])
    P = linalg.solve_discrete_are(whole, B, linalg.block_diag(0 * A, np.diag(sums), Q), R)
    on_x, on_sum, on_y = np.hsplit(np.linalg.solve(R + B.T @ P @ B, B.T @ P @ whole), [n, n + p])
    c, d = -np.hstack([on_x @ (np.eye(n) - L @ C), on_sum]), -on_x @ L - on_y
    pushed = np.pad(rig.B, ((0, p), (0, 0)))
    a, b = (
        linalg.block_diag(A - A @ L @ C, np.eye(p)) + pushed @ c,
        np.vstack([A @ L, np.eye(p)]) + pushed @ d,
    )
    return cost(rig, (a, b, c, d), Q, R, sums)


def in_service(plant, law, Q, R, seed):
    """Return the mean cost of the errors and of the inputs' swings, with the schedule and the limits."""
    _, u, wanted, y = plant.run(law, DAYS_IN_SERVICE * plant.day, np.random.default_rng([seed, 1]))
    return float(np.diag(Q) @ np.mean((y - wanted) ** 2, axis=1) + np.diag(R) @ u.var(axis=1))


def trial(seed, method=None, knows=False, kind=None, means=1):
    with tempfile.TemporaryDirectory() as folder:
        plant = routine_log(seed, log := Path(folder, "log.csv"), kind, means=means)
        inputs, outputs = ([loop[key] for loop in plant.loops] for key in ("input", "output"))
        signs = np.sign([loop["kp"] for loop in plant.loops]) if knows else None
        network = drafted(log, inputs, outputs, plant.top, signs)
        result = (method or h2.Auto()).design(network)
        row = {"seed": seed, "kind": plant.kind, "units": len(inputs), "seconds": result.seconds}
        if not result.certified:
            return row | {"message": result.message}
        controller = exported(result, network, folder)
    (Q, R, load), sums = weights(network), [w for s in network for w in integral_weights(s).values()]
    rig = plant.stationary().slower(means).with_load(load)
    best = optimum(rig, Q, R, sums)
    held = [weight * (y not in result.preparation.released) for y, weight in zip(outputs, sums)]
    row |= {"ran": result.ran, "changed": bool(result.preparation), "bound": result.h2_bound**2 / best}
    if result.preparation.downsample > 1 or result.preparation.kept:
        return row | {"message": result.message}
    row["ours"] = cost(rig, matrices_of(result, network), Q, R, held) / best
    if means > 1:
        return row

    def law(y, wanted):
        return np.array(
            [*map(controller.step(dict(zip(outputs, y)), dict(zip(outputs, wanted))).get, inputs)]
        )

    return row | {
        "loops": cost(rig, pid_system(plant.loops, len(inputs)), Q, R, sums) / best,
        "warned": "keep the present loops" in result.message,
        "in service": in_service(plant, law, Q, R, seed) / in_service(plant, plant.pi_law(), Q, R, seed),
    }
