"""A plant's sensors, and the loop that a dynamic controller closes through them."""

from collections.abc import Mapping

import attrs
import numpy as np
from scipy import linalg, sparse

from h2synth._arrays import Array
from h2synth._linalg import block_matrix, psd_factor
from h2synth.loops.controller import ControlLaw, selection


@attrs.frozen(eq=False)
class Station:
    """What one subsystem measures: y = C x + noise v over the whole state, weighed by Q beside R."""

    names: tuple[str, ...]
    C: Array
    noise: Array
    Q: Array
    R: Array
    # Whose signals its controller may read.
    neighbors: tuple[str, ...]


@attrs.frozen(eq=False, slots=False)
class Sensors:
    """y = C x + V v, for unit white v. The performance output gains W v."""

    names: tuple[str, ...]
    C: sparse.csr_array
    V: sparse.csr_array
    W: sparse.csr_array

    @classmethod
    def perfect(cls, states: tuple[str, ...]) -> "Sensors":
        n = len(states)
        return cls(
            states, sparse.eye_array(n, format="csr"), sparse.csr_array((n, 0)), sparse.csr_array((0, 0))
        )

    @classmethod
    def of(cls, stations: Mapping[str, Station]) -> "Sensors":
        each = list(stations.values())
        V = block_matrix([np.diag(station.noise) for station in each])
        W = block_matrix([psd_factor(station.Q).T for station in each]) @ V
        return cls(
            tuple(y for station in each for y in station.names),
            sparse.csr_array(np.vstack([s.C for s in each])),
            V,
            W,
        )


@attrs.frozen(eq=False, slots=False)
class Loop:
    """Over the plant's and then the controller's state s:  s+ = A s + B (d, v),  u = C s + D v."""

    A: sparse.csr_array
    B: sparse.csr_array
    C: sparse.csr_array
    D: sparse.csr_array

    @classmethod
    def close(
        cls, dynamics: sparse.csr_array, B_d: sparse.csr_array, sensors: Sensors, law: ControlLaw
    ) -> "Loop":
        n, pick = B_d.shape[0], selection(law.measured, sensors.names)
        A, B, C, V = dynamics[:, :n], dynamics[:, n:], pick @ sensors.C, pick @ sensors.V
        idle = sparse.csr_array((law.A.shape[0], B_d.shape[1]))
        return cls(
            sparse.block_array([[A + B @ law.D @ C, B @ law.C], [law.B @ C, law.A]], format="csr"),
            sparse.block_array([[B_d, B @ law.D @ V], [idle, law.B @ V]], format="csr"),
            sparse.hstack([law.D @ C, law.C], format="csr"),
            law.D @ V,
        )

    def performance(
        self, output: sparse.csr_array, sensors: Sensors
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        """Return the performance output's maps from s and from v, with further rows for W v."""
        n = sensors.C.shape[1]
        from_state = output[:, :n] @ sparse.eye_array(n, self.A.shape[0]) + output[:, n:] @ self.C
        silent = sparse.csr_array((sensors.W.shape[0], self.A.shape[0]))
        return sparse.vstack([from_state, silent], format="csr"), sparse.vstack(
            [output[:, n:] @ self.D, sensors.W], format="csr"
        )


def lqg(dynamics: Array, B_d: Array, output: Array, sensors: Sensors) -> ControlLaw | None:
    """Return the optimal controller that may use the present measurement; None if none stabilises."""
    (A, B), C, V = np.hsplit(dynamics, [len(B_d)]), sensors.C.toarray(), (sensors.V @ sensors.V.T).toarray()
    n, weight, source = len(A), output.T @ output, B_d @ B_d.T
    try:
        P = linalg.solve_discrete_are(A, B, weight[:n, :n], weight[n:, n:], s=weight[:n, n:])
        X = linalg.solve_discrete_are(A.T, C.T, source + 1e-14 * np.abs(source).max() * np.eye(n), V)
        K = np.linalg.solve(weight[n:, n:] + B.T @ P @ B, B.T @ P @ A + weight[n:, :n])
        L = np.linalg.solve(C @ X @ C.T + V, C @ X).T
    except (np.linalg.LinAlgError, ValueError):
        return None
    corrected = np.eye(n) - L @ C
    matrices = (A - B @ K) @ corrected, (A - B @ K) @ L, -K @ corrected, -K @ L
    a, b, c, d = map(sparse.csr_array, matrices)
    return ControlLaw(a, b, c, d, sensors.names)
