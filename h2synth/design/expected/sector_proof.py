"""The Lyapunov matrix and the multipliers of a loop that has sectors beside its set of plants."""

import contextlib
import math

import attrs
import numpy as np
import scipy

from h2synth.certificates.check import check_certificate
from h2synth.certificates.kinds import CentralizedCertificate
from h2synth.certificates.sectors import SectorLoop
from h2synth.controllers.gains import Gains, dense_gain
from h2synth.core.arrays import Array
from h2synth.core.errors import CertificateError
from h2synth.core.linalg import (
    doubling,
    frequency_response,
    inverse_factor,
    is_positive_definite,
    psd_factor,
    spectral_radius,
    symmetrize,
)
from h2synth.design.whole_network import WholeNetwork
from h2synth.identification.multiscale.frequency import GRID

# Once the loop's gain through all channels is below 1, large enough multipliers pay for any cost.
COMMON_FACTORS = np.geomspace(1e-3, 1e9, 25)
# The search solves so many Riccati equations for each multiplier, and ends within this share of the least.
TRIALS, NEAR = 25, 0.01
# The margins on the inequality, of which the check takes the first that clears its rounding.
MARGINS = (1e-9, 1e-7, 1e-5)


class SectorGame:
    """Each sector is a gain of at most 1 from its radius times z to q = v - middle z.

    The multipliers are given by their logarithms: that of the set of plants, and then those of the sectors.
    """

    def __init__(self, whole: WholeNetwork, gains: Gains, unit: Array) -> None:
        self.whole, self.gains, self.unit, self.model = whole, gains, unit, whole.model
        self.loop, scaled = SectorLoop.of(whole.network), whole.scaled
        n, units = self.model.states, np.append(scaled.state_units, scaled.input_units)
        # In these units a sector's z is about as large as the states.
        self.sizes, count = np.abs(self.loop.read) @ units, len(self.loop.sectors)
        x, q = np.split(np.diag(np.append(scaled.state_units, self.sizes)), [n])
        K, middles = dense_gain(whole.network, gains), self.loop.middles[:, None]
        z_x, z_v = np.hsplit(self.loop.closed(K, *np.split(np.eye(n + count), [n]))[1], [n])
        v = np.linalg.solve(np.eye(count) - middles * z_v, middles * z_x @ x + q)
        signals, z = self.loop.closed(K, x, v)
        self.signals, self.reach = signals / units[:, None], (self.loop.radii / self.sizes)[:, None] * z

    def certificate(self) -> CentralizedCertificate | None:
        """Return one that has passed the check, or None."""
        if (balanced := self._balanced()) is None:
            return None
        start = min((balanced + math.log(factor) for factor in COMMON_FACTORS), key=self._bound)
        if self._bound(start) == math.inf:
            return None
        simplex = start + np.vstack([0 * start, 0.5 * np.eye(len(start))])
        options = {"initial_simplex": simplex, "maxfev": TRIALS * len(start), "xatol": 0.1, "fatol": NEAR}
        best = scipy.optimize.minimize(self._bound, start, method="Nelder-Mead", options=options).x
        for logs, margin in ((own, margin) for own in (best, start) for margin in MARGINS):
            if (P := self._lyapunov(logs, margin)) is not None:
                wanted, weights = self.whole.variation.specifications, np.exp(logs)
                with contextlib.suppress(CertificateError):
                    found = attrs.evolve(
                        self.whole.certificate(P, [self.unit / weights[0]], wanted),
                        sectors=dict(zip(self.loop.sectors, weights[1:] / self.sizes**2)),
                    )
                    check_certificate(self.whole.network, self.gains, found)
                    return found
        return None

    def _balanced(self) -> Array | None:
        """Return the multipliers' ratios with the least gain round the loop, if that is below 1."""
        if (enclosed := attrs.evolve(self.model, beta=0.0).enclosed([self.unit])) is None:
            return None
        n, root = self.model.states, psd_factor(enclosed.R)
        root = root[:, np.sum(root**2, axis=0) > 1e-9 * np.trace(enclosed.R)]
        (A, B), outputs = np.hsplit(enclosed.center @ self.signals, [n]), enclosed.output @ self.signals
        if spectral_radius(A) >= 1:
            return None
        C, D = np.hsplit(np.vstack([outputs, self.reach]), [n])
        response = frequency_response(A, np.hstack([root, B]), C, np.exp(1j * GRID))
        response[..., root.shape[1] :] += D
        channels = np.split(response, len(outputs) + np.arange(len(self.reach)), axis=1)
        squares = np.array([own.mT.conj() @ own for own in channels])
        owners = np.append(np.zeros(root.shape[1], int), 1 + np.arange(len(self.reach)))

        def peak(ratios: Array) -> float:
            weights = np.exp(np.append(0, np.clip(ratios, -30, 30)))
            scale = weights[owners] ** -0.5
            return float(np.linalg.eigvalsh(np.tensordot(weights, squares, 1) * np.outer(scale, scale)).max())

        found = scipy.optimize.minimize(
            peak, np.zeros(len(self.reach)), method="Powell", options={"ftol": NEAR}
        )
        return np.append(0, np.clip(found.x, -30, 30)) if found.fun < 1 else None

    def _bound(self, logs: Array) -> float:
        P, B_d = self._lyapunov(logs, MARGINS[0]), self.model.B_d
        return math.inf if P is None else math.log(np.vdot(B_d, P @ B_d))

    def _lyapunov(self, logs: Array, margin: float) -> Array | None:
        """Solve the bounded real lemma's Riccati equation, with the channels' outputs as the opponent."""
        weights, n = np.exp(logs), self.model.states
        if (enclosed := self.model.enclosed([self.unit / weights[0]])) is None:
            return None
        roots = np.sqrt(weights[1:])
        scale = np.append(np.ones(n), (1 + margin) / roots)
        stage = np.vstack([self.model.output @ self.signals, enclosed.output @ self.signals])
        C, D = np.hsplit(np.vstack([stage, roots[:, None] * self.reach]) * scale, [n])
        A, B = np.hsplit(enclosed.center @ self.signals * scale, [n])
        if (room := inverse_factor(np.eye(len(roots)) - D.T @ D)) is None:
            return None
        B, cross = B @ room.T, room @ D.T @ C
        R = symmetrize((1 + margin) * enclosed.R + B @ B.T)
        P, converged = doubling(A + B @ cross, -R, C.T @ C + cross.T @ cross + margin * np.eye(n))
        if not (converged and is_positive_definite(P)):
            return None
        root = np.linalg.cholesky(P)
        return P if is_positive_definite(np.eye(n) - root.T @ R @ root) else None
