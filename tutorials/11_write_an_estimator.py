"""Your own estimator, a bootstrapped ARX model, in the methods auto and pid, in analyze and in compare."""

import control
import numpy as np

import h2synth as h2


class BootstrapARX(h2.Estimator):
    def __init__(self, order=6):
        self.order = order

    def _fit(self, network):
        log, outputs = network.design_data, list(network.states)
        past, after = log.transitions(outputs, lags=self.order)
        p, width = len(outputs), len(log.names)
        inputs = [*log.names[p:], *(f"noise {y}" for y in outputs)]

        def fitted(steps):
            theta = np.linalg.lstsq(past[:, steps].T, after[:, steps].T)[0].T
            root = np.linalg.cholesky(np.atleast_2d(np.cov(after[:, steps] - theta @ past[:, steps])))
            # In observer form, the first states are the prediction, and y is that plus the noise.
            on_y, on_u = np.hsplit(np.vstack(np.hsplit(theta, self.order)), [p])
            C = np.eye(p, p * self.order)
            A, B = np.eye(p * self.order, k=p) + on_y @ C, np.hstack([on_u, on_y @ root])
            D = np.hstack([np.zeros((p, width - p)), root])
            return control.ss(A, B, C, D, network.dt or True, inputs=inputs, outputs=outputs)

        count = past.shape[1]
        return h2.PlantModel(fitted(slice(None)), sampler=lambda rng: fitted(rng.integers(count, size=count)))


h2.check_estimator(mine := BootstrapARX())

# A lightly damped mass behind a lagging actuator. Only its position is measured, with noise.
system = control.ss([[0, 1, 0], [-1, -0.6, 1], [0, 0, -2]], [[0], [0], [2]], [[1, 0, 0]], 0).sample(0.5)
sensing = {"measurements": [0], "sensor_noise": 0.05, "B_d": [[0], [0.1], [0]], "R": [[0.1]]}
plant = h2.Plant(system, {"mass": {"states": [0, 1, 2], "inputs": [0], **sensing}})
network = plant.experiment(800, samples=800)

result, loops = h2.Auto(estimators=[mine]).design(network), h2.PID(estimators=[mine]).design(network)
analysis = h2.analyze(network, result.controller(), estimators=[mine])
print(result, result.guarantee, loops.pid, analysis.result, sep="\n")
assert all(plant.h2_norm(one) <= one.h2_bound for one in (result, loops, analysis.result))
print("An order of", result.model.reduced().nominal.nstates, "is enough for its model.")

methods = {"bootstrapped ARX": h2.Auto(estimators=[mine]), "auto": h2.Auto()}
print(comparison := h2.compare(plant, methods, samples=800, seeds=range(2)))
assert all(row.h2_norm <= row.h2_bound for row in comparison)
