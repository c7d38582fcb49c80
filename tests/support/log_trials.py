"""A log through `init` and `design`, and the scores of a controller on the true rig."""

import contextlib
import io
import tempfile
from pathlib import Path

import numpy as np
from networks import network_log
from rigs import closed_loop, cost, covariance, lqg, no_control, random_log, usual_practice
from scipy import linalg

import h2synth as h2
from h2synth.cli import main as command

FAMILIES = {"rigs": (random_log, 200), "networks": (network_log, 100)}


def quietly(*arguments):
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        return command(list(map(str, arguments)))


def weights(network):
    """Return Q, R and the loads."""
    Q, R = (linalg.block_diag(*(getattr(s, key) for s in network)) for key in "QR")
    return Q, R, np.array([s.load.get(u, 0.0) for s in network for u in s.inputs])


def matrices_of(result, network):
    """Return a result's controller, reading the outputs in the network's order."""
    law = result.controller()
    read = np.eye(len(network.states))[[network.states.index(signal) for signal in law.input_labels]]
    return law.A, law.B @ read, law.C, law.D @ read


def recorded(path):
    """Return (y, u) of a log that rigs.write_log wrote, by episode if there are several."""
    columns = np.genfromtxt(path, delimiter=",", names=True)
    episodes = len(set(columns["episode"])) if "episode" in columns.dtype.names else 1
    return [
        np.array([columns[name].reshape(episodes, -1) for name in columns.dtype.names if name[0] == kind])
        for kind in "yu"
    ]


def trial(family, seed):
    with tempfile.TemporaryDirectory() as folder:
        log, problem, out = (Path(folder) / name for name in ("log.csv", "problem.toml", "result.json"))
        rig = FAMILIES[family][0](seed, log)
        assert quietly("init", log, "--out", problem) == 0
        quietly("design", problem, "--out", out)
        network, result, (y, u) = h2.load_problem(problem), h2.load_result(out), recorded(log)
    Q, R, load = weights(network)
    rig = rig.with_load(load)
    optimum = cost(rig, lqg(rig, Q, R), Q, R)
    row = {"seed": seed, "idle": cost(rig, no_control(rig), Q, R) / optimum, "seconds": result.seconds}
    if usual := usual_practice(y, u, Q, R, load):
        row["usual"] = cost(rig, usual, Q, R) / optimum
    if not result.certified:
        return row | {"message": result.message}
    check, proof = result.model_check, result.guarantee["kind"] == "proof"
    row |= {"bound": result.h2_bound**2 / optimum, "expected": check.h2_norm**2 / optimum}
    return row | {"ours": cost(rig, matrices_of(result, network), Q, R) / optimum, "proof": proof}


FREQUENCIES = np.append(0, np.geomspace(1e-5, np.pi, 400))


def input_rms(rig, controller):
    F, G, _, u = closed_loop(rig, controller)
    return np.sqrt(np.diag(u @ covariance(F, G) @ u.T))


def hinf_norm(rig, controller, Q, R):
    F, G, y, u = closed_loop(rig, controller)
    C, D = np.hsplit(np.vstack([np.sqrt(Q) @ y, np.sqrt(R) @ u]), [len(F)])
    resolvents = np.exp(1j * FREQUENCIES)[:, None, None] * np.eye(len(F)) - F
    return np.linalg.svd(C @ np.linalg.solve(resolvents, G[None] + 0j) + D, compute_uv=False).max()


STEP_TEST = 300


def simc(rig, slowness):
    """Skogestad's PI rule for each input and its own output, from a noise-free step test on the true plant.

    The loop's time constant is the dead time, as he recommends, or else this share of the plant's.
    """
    x, responses = np.zeros(rig.B.shape), []
    for _ in range(STEP_TEST):
        responses.append(np.diag(rig.C @ x))
        x = rig.A @ x + rig.B
    time, loops = np.arange(STEP_TEST), []
    delays, lags = (own.ravel() for own in np.meshgrid(np.arange(0, 20, 0.25), np.geomspace(0.3, 3000, 60)))
    shapes = 1 - np.exp(-np.maximum(time - delays[:, None], 0) / lags[:, None])
    for k, response in enumerate(np.transpose(responses)):
        # The start of the response matters most to a loop, and an unstable plant has no end.
        weights = np.exp(-time / 40) / (1 + np.abs(response) / np.abs(response[:30]).max()) ** 2
        gains = shapes @ (weights * response) / (shapes**2 @ weights)
        best = np.argmin((response - gains[:, None] * shapes) ** 2 @ weights)
        delay, lag = delays[best] + 0.5, lags[best]
        total = max(delay, slowness * min(lag, 30)) + delay
        kp = lag / gains[best] / total
        loops.append(
            {"input": f"u{k + 1}", "output": f"y{k + 1}", "kp": kp, "ki": kp / min(lag, 4 * total), "kd": 0.0}
        )
    return loops
