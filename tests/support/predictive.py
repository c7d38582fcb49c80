"""The usual predictive controller: offset-free, with soft bands, on a result's nominal model and weights."""

import numpy as np
import osqp
from scipy import linalg, sparse

HORIZON = 50
# The best of a grid on the four tanks: the weight of an excess over that of an error, and the step of the
# estimated load in spreads of the input.
SOFT, LOAD = 1e3, 0.03


class Predictive:
    def __init__(self, result, network, soft=SOFT, load=LOAD):
        model, self.y, self.u = result.model.nominal, network.states, network.inputs
        self.y0, self.u0 = (np.array([result.operating_point[x] for x in own]) for own in (self.y, self.u))
        is_input, (p, n), m = np.isin(model.input_labels, self.u), model.C.shape, len(self.u)
        B, F, H = model.B[:, is_input], model.B[:, ~is_input], model.D[:, ~is_input]
        # The state is the model's, and then a load at each input.
        self.A, self.B = np.block([[model.A, B], [np.zeros((m, n)), np.eye(m)]]), np.pad(B, ((0, m), (0, 0)))
        self.C, self.x = np.pad(model.C, ((0, 0), (0, m))), np.zeros(n + m)
        spreads = np.concatenate([s.data.select(s.inputs).signals.std(axis=1) for s in network])
        noise, cross = (
            linalg.block_diag(F @ F.T, np.diag(load * spreads) ** 2),
            np.pad(F @ H.T, ((0, m), (0, 0))),
        )
        X = linalg.solve_discrete_are(self.A.T, self.C.T, noise + 1e-14 * np.eye(n + m), H @ H.T, s=cross)
        self.L = (self.A @ X @ self.C.T + cross) @ np.linalg.inv(self.C @ X @ self.C.T + H @ H.T)
        self.seen = [self.C @ np.linalg.matrix_power(self.A, k) for k in range(HORIZON)]
        self.G = sum(np.kron(np.eye(HORIZON, k=-k), own @ self.B) for k, own in enumerate(self.seen))
        self.gain = model.C @ np.linalg.solve(np.eye(n) - model.A, B)
        self.Q, self.R = (
            np.kron(np.eye(HORIZON), linalg.block_diag(*(getattr(s, key) for s in network))) for key in "QR"
        )
        ends = [
            [s.limits[u] for s in network for u in s.inputs],
            [s.bands.get(y, (-1e9, 1e9)) for s in network for y in s.states],
        ]
        self.ends = [
            np.tile(np.clip(own, -1e9, 1e9).T - level, HORIZON)
            for own, level in zip(ends, (self.u0, self.y0))
        ]
        cost = sparse.block_diag([self.G.T @ self.Q @ self.G + self.R, np.eye(p * HORIZON)], "csc")
        slack = np.diag((soft * np.diag(self.Q)) ** -0.5)
        rows = sparse.csc_matrix(sparse.block_array([[np.eye(m * HORIZON), None], [self.G, slack]]))
        self.solver, room = osqp.OSQP(), np.ones(rows.shape[0])
        options = {"verbose": False, "eps_abs": 1e-5, "eps_rel": 1e-5, "max_iter": 20_000}
        self.solver.setup(sparse.csc_matrix(cost), 0 * room, rows, -room, room, **options)

    def step(self, measurements, setpoints):
        y, wanted = (np.array([own[name] for name in self.y]) - self.y0 for own in (measurements, setpoints))
        self.x = self.A @ self.x + self.L @ (y - self.C @ self.x)
        free, m = np.vstack(self.seen) @ self.x, len(self.u)
        steady = np.tile(np.linalg.solve(self.gain, wanted) - self.x[-m:], HORIZON)
        slope = self.G.T @ self.Q @ (free - np.tile(wanted, HORIZON)) - self.R @ steady
        low, high = np.hstack([self.ends[0], self.ends[1] - free])
        self.solver.update(q=np.append(slope, 0 * free), l=low, u=high)
        u = np.clip(self.solver.solve(raise_error=False).x, low, high)[:m]
        self.x += self.B @ u
        return dict(zip(self.u, u + self.u0))
