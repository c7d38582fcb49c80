"""Plants from the literature on data-driven control."""

import control
import numpy as np

import h2synth as h2

LAPLACIAN = np.array([[1.01, 0.01, 0], [0.01, 1.01, 0.01], [0, 0.01, 1.01]])


def whole(A, B, **weights):
    system = control.ss(A, B, np.eye(len(A)), 0, dt=1)
    own = {"states": list(range(system.nstates)), "inputs": list(range(system.ninputs))}
    return h2.Plant(system, {"plant": own | weights})


def laplacian():
    """That of Dean, Mania, Matni, Recht and Tu, which Dörfler, Tesi and De Persis use too."""
    return whole(LAPLACIAN, np.eye(3), Q=1e-3 * np.eye(3))


def unstable():
    """That of van Waarde, Camlibel and Mesbahi."""
    A = [[0.850, -0.038, -0.380], [0.735, 0.815, 1.594], [-0.664, 0.697, -0.064]]
    return whole(A, [[1.431, 0.705], [1.620, -1.129], [0.913, 0.369]])


def mass():
    """A lightly damped mass behind a lag, of which only the position is measured. It is not published."""
    system = control.ss([[0, 1, 0], [-1, -0.3, 1], [0, 0, -2]], [[0], [0], [2]], [[1, 0, 0]], 0).sample(0.5)
    sensing = {"measurements": [0], "sensor_noise": 0.05, "B_d": [[0], [0.1], [0]], "R": [[0.1]]}
    return h2.Plant(system, {"mass": {"states": [0, 1, 2], "inputs": [0], **sensing}})


def gaussian(rng, shape):
    return rng.normal(size=shape)
