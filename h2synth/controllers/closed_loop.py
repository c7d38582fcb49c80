"""Closing the loop of any controller on a known plant."""

import math
from collections.abc import Iterable

import attrs
import numpy as np
from scipy import sparse

from h2synth.controllers.controller import Controller
from h2synth.controllers.norms import H2Norm, h2_norm, hinf_norm
from h2synth.core.arrays import Array
from h2synth.core.linalg import gramian, selection, spans, spectral_radius
from h2synth.model.network import Network, disturbance_matrix


@attrs.frozen(eq=False)
class Sensors:
    """The measured signals are C x + V v, for unit white v. The performance output has further rows W v."""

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


@attrs.frozen(eq=False)
class OpenLoop:
    """x+ = system (x, u) + B_d d, with the performance output y = output (x, u)."""

    system: sparse.csr_array
    B_d: sparse.csr_array
    output: sparse.csr_array
    inputs: tuple[str, ...]
    sensors: Sensors

    @classmethod
    def of(cls, network: Network, models: Iterable[Array] | None = None) -> "OpenLoop":
        """Take one [A B] for each subsystem, by default its central model. All states are measured."""
        system = network.stacked((s.central_model for s in network) if models is None else models)
        output = network.stacked(s.performance_map for s in network)
        return cls(
            system, disturbance_matrix(network), output, network.inputs, Sensors.perfect(network.states)
        )


@attrs.frozen(eq=False)
class ClosedLoop:
    """s+ = A s + B w,  y = C s + D w,  u = C_u s + D_u w.

    s is the plant's state and then the controller's, and w is the disturbance and then the sensors' noise.
    """

    A: sparse.csr_array
    B: sparse.csr_array
    C: sparse.csr_array
    D: sparse.csr_array
    C_u: sparse.csr_array
    D_u: sparse.csr_array

    def h2_norm(self) -> H2Norm:
        part = h2_norm(self.A, self.B, self.C)
        whole = H2Norm(math.hypot(part, np.linalg.norm(self.D.data)))
        whole.estimated, whole.standard_error = part.estimated, part.standard_error
        return whole

    def hinf_norm(self) -> float:
        return hinf_norm(*(matrix.toarray() for matrix in (self.A, self.B, self.C, self.D)))

    def covariance(self) -> Array | None:
        """Return the covariance of s; None if the loop is unstable."""
        A = self.A.toarray()
        return gramian(A, (self.B @ self.B.T).toarray()) if spectral_radius(A) < 1 else None

    def input_rms(self) -> Array:
        if (X := self.covariance()) is None:
            return np.full(self.C_u.shape[0], np.inf)
        return np.sqrt(np.abs(self.C_u.multiply(self.C_u @ X).sum(axis=1) + (self.D_u**2).sum(axis=1)))


def close_loop(plant: OpenLoop, controller: Controller) -> ClosedLoop:
    """Connect a controller by its signals' names. An input that it does not set stays at zero."""
    (A_c, B_c, C_c, D_c), sensors, (n, channels) = controller.matrices, plant.sensors, plant.B_d.shape
    size, read = n + A_c.shape[0], selection(controller.measured, sensors.names)
    # Each of these gives a signal from (s, w).
    pick = sparse.eye_array(size + channels + sensors.V.shape[1], format="csr")
    x, x_c, d, v = (pick[rows] for rows in spans([n, size - n, channels, sensors.V.shape[1]]))
    measured = read @ (sensors.C @ x + sensors.V @ v)
    u = sparse.csr_array(selection(controller.inputs, plant.inputs).T @ (C_c @ x_c + D_c @ measured))
    both = sparse.vstack([x, u], format="csr")
    after = sparse.vstack([plant.system @ both + plant.B_d @ d, A_c @ x_c + B_c @ measured], format="csr")
    y = sparse.vstack([plant.output @ both, sensors.W @ v], format="csr")
    return ClosedLoop(*(part for rows in (after, y, u) for part in (rows[:, :size], rows[:, size:])))
