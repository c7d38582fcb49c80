"""Closing the loop of any controller on a known plant, and the norms of that loop."""

import math
from collections.abc import Iterable

import attrs
import numpy as np
from scipy import linalg, sparse

from h2synth.controllers.controller import Controller
from h2synth.core.arrays import Array
from h2synth.core.linalg import gramian, selection, spans, spectral_radius
from h2synth.model.network import Network, disturbance_matrix

EXACT_STATES = 1200
PROBES = 64
MOST_STEPS = 50_000
PEAK_TOLERANCE, ON_CIRCLE = 1e-7, 1e-4


class H2Norm(float):
    """An H2 norm: a float that knows whether it was sampled.

    Attributes
    ----------
    estimated : bool
    standard_error : float
        Zero if the norm is exact.
    """

    estimated = False
    standard_error = 0.0

    def __repr__(self) -> str:
        exact = float.__repr__(self)
        return (
            f"{self:.6g} (an estimate, standard error {self.standard_error:.2g})" if self.estimated else exact
        )


def h2_norm(A: sparse.csr_array, B: sparse.csr_array, C: sparse.csr_array) -> H2Norm:
    """Return the norm of x+ = A x + B d, y = C x; inf if A is not stable."""
    if A.shape[0] > EXACT_STATES:
        return sampled_h2_norm(A, B, C)
    dense = A.toarray()
    P = gramian(dense.T, (C.T @ C).toarray()) if spectral_radius(dense) < 1 else None
    return H2Norm(math.inf if P is None else math.sqrt(max(B.multiply(P @ B).sum(), 0.0)))


def sampled_h2_norm(A: sparse.csr_array, B: sparse.csr_array, C: sparse.csr_array) -> H2Norm:
    """Average the response to random impulses. One more run, from a random state, watches stability."""
    rng = np.random.default_rng(0)
    x = np.column_stack([B @ rng.choice([-1.0, 1.0], (B.shape[1], PROBES)), rng.normal(size=A.shape[0])])
    start, costs, norm = np.sum(x**2, axis=0), np.zeros(PROBES + 1), H2Norm(math.inf)
    for _ in range(MOST_STEPS):
        costs += np.sum((C @ x) ** 2, axis=0)
        x = A @ x
        size = np.sum(x**2, axis=0)
        if not size[-1] < 1e30 * start[-1]:
            break
        if (size <= 1e-12 * start).all():
            norm = H2Norm(math.sqrt(costs[:-1].mean()))
            norm.standard_error = float(costs[:-1].std(ddof=1)) / math.sqrt(PROBES) / (2 * norm or 1)
            break
    norm.estimated = True
    return norm


def hinf_norm(A: Array, B: Array, C: Array, D: Array) -> float:
    """Return the peak gain of x+ = A x + B d, y = C x + D d; inf if A is not stable.

    The frequencies at which some singular value crosses a level are eigenvalues of a pencil, and the level is
    raised to the largest gain between them (Boyd and Balakrishnan, Systems & Control Letters 15, 1990).
    """
    poles, n = np.linalg.eigvals(A), len(A)
    if np.abs(poles).max() >= 1:
        return math.inf

    def peak(angles: Array) -> float:
        return max(
            float(np.linalg.norm(C @ np.linalg.solve(np.exp(1j * w) * np.eye(n) - A, B) + D, 2))
            for w in angles
        )

    best = peak(np.append(np.linspace(0, np.pi, 8), np.angle(poles[np.argmax(np.abs(poles))])))
    while best > 0:
        c, d = C / (best * (1 + PEAK_TOLERANCE)), D / (best * (1 + PEAK_TOLERANCE))
        zero, pad = np.zeros((n, n)), np.zeros_like(B)
        left = np.block([[A, zero, B], [zero, np.eye(n), pad], [d.T @ c, pad.T, d.T @ d - np.eye(len(B.T))]])
        right = np.block([[np.eye(n), zero, pad], [c.T @ c, A.T, c.T @ d], [pad.T, -B.T, 0 * d.T @ d]])
        roots = linalg.eigvals(left, right)
        crossings = np.sort(np.abs(np.angle(roots[np.abs(np.abs(roots) - 1) < ON_CIRCLE])))
        higher = peak(np.unique((crossings[1:] + crossings[:-1]) / 2)) if len(crossings) > 1 else 0.0
        if higher <= best * (1 + PEAK_TOLERANCE):
            return max(best, higher)
        best = higher
    return 0.0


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
