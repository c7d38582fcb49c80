"""A plant's sensors, and the optimal controller that reads them."""

from collections.abc import Iterable

import attrs
import numpy as np
from scipy import linalg, sparse

from h2synth.controllers.closed_loop import OpenLoop, Sensors
from h2synth.controllers.controller import Controller
from h2synth.core.arrays import Array
from h2synth.core.linalg import block_matrix, doubling, is_positive_definite, psd_factor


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


def sensors_of(stations: Iterable[Station]) -> Sensors:
    each = list(stations)
    V = block_matrix([np.diag(station.noise) for station in each])
    W = block_matrix([psd_factor(station.Q).T for station in each]) @ V
    return Sensors(
        tuple(y for one in each for y in one.names),
        sparse.csr_array(np.vstack([one.C for one in each])),
        V,
        W,
    )


def lqr(plant: OpenLoop) -> Array | None:
    """Return the optimal gain on the state; None unless every input has a cost and doubling converges."""
    n = plant.B_d.shape[0]
    (A, B), weight = np.hsplit(plant.system.toarray(), [n]), (plant.output.T @ plant.output).toarray()
    if not is_positive_definite(R := weight[n:, n:]):
        return None
    cross, reach = np.hsplit(np.linalg.solve(R, np.hstack([weight[n:, :n], B.T])), [n])
    P, converged = doubling(A - B @ cross, B @ reach, weight[:n, :n] - weight[:n, n:] @ cross)
    return np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + weight[n:, :n]) if converged else None


def lqg(plant: OpenLoop) -> Controller | None:
    """Return the optimal controller that may use the present measurement; None if none stabilises."""
    sensors, n = plant.sensors, plant.B_d.shape[0]
    (A, B) = np.hsplit(plant.system.toarray(), [n])
    C = sensors.C.toarray()
    V = (sensors.V @ sensors.V.T).toarray()
    weight, source = (plant.output.T @ plant.output).toarray(), (plant.B_d @ plant.B_d.T).toarray()
    try:
        P = linalg.solve_discrete_are(A, B, weight[:n, :n], weight[n:, n:], s=weight[:n, n:])
        X = linalg.solve_discrete_are(A.T, C.T, source + 1e-14 * np.abs(source).max() * np.eye(n), V)
        K = np.linalg.solve(weight[n:, n:] + B.T @ P @ B, B.T @ P @ A + weight[n:, :n])
        L = np.linalg.solve(C @ X @ C.T + V, C @ X).T
    except (np.linalg.LinAlgError, ValueError):
        return None
    corrected = np.eye(n) - L @ C
    matrices = (A - B @ K) @ corrected, (A - B @ K) @ L, -K @ corrected, -K @ L
    return Controller.from_matrices(matrices, sensors.names, plant.inputs)
