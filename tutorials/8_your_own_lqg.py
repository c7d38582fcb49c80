"""Your own identification and LQG as a method, compared with ours on measured outputs.

The method fits an ARX model by ridge regression, and returns its LQG controller as a python-control system.
h2synth then looks for a certificate for that controller, as it does for its own.
"""

import control
import numpy as np

import h2synth as h2


class RidgeLQG(h2.SynthesisMethod):
    def __init__(self, order=4, ridge=1e-3):
        self.order, self.ridge = order, ridge

    def _design(self, network):
        if len(network) > 1 or not isinstance(network.subsystems[0].stated, h2.OutputSubsystem):
            raise h2.UnsupportedProgramError("RidgeLQG is for one subsystem with outputs.")
        stated = network.subsystems[0].stated
        y, u = list(stated.outputs), list(stated.inputs)
        past, after = stated.design_data.transitions(y, y + u, lags=self.order)
        theta = np.linalg.solve(past @ past.T + self.ridge * np.eye(len(past)), past @ after.T).T

        # The state is the present outputs and then the earlier signals, so its Kalman filter is a delay line.
        p, width = len(y), len(y) + len(u)
        step = np.vstack([theta, np.eye(len(past) - width, len(past))])
        A, B = np.delete(step, np.s_[p:width], axis=1), step[:, p:width]
        Q = np.zeros(A.shape)
        Q[:p, :p] = np.eye(p) if stated.Q is None else stated.Q
        K = control.dlqr(A, B, Q, np.eye(len(u)) if stated.R is None else stated.R)[0]
        memory = (A - B @ K)[p:]
        matrices = memory[:, p:], memory[:, :p], -K[:, p:], -K[:, :p]
        return h2.Proposal(control.ss(*matrices, network.dt or True, inputs=y, outputs=u))


h2.check_method(RidgeLQG())

# A lightly damped mass behind a lagging actuator. Only its position is measured, with noise.
system = control.ss([[0, 1, 0], [-1, -0.3, 1], [0, 0, -2]], [[0], [0], [2]], [[1, 0, 0]], 0).sample(0.5)
sensing = {"measurements": [0], "sensor_noise": 0.05, "B_d": [[0], [0.1], [0]], "R": [[0.1]]}
plant = h2.Plant(system, {"mass": {"states": [0, 1, 2], "inputs": [0], **sensing}})

methods = {"ridge LQG, order 2": RidgeLQG(2), "ridge LQG, order 8": RidgeLQG(8), "auto": h2.Auto()}
comparison = h2.compare(plant, methods, samples=600, seeds=range(3))
print(comparison)
assert all(row.h2_norm <= row.h2_bound for row in comparison if row.status == "certified")
