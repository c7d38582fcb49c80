"""The Lyapunov matrix of a loop with one set for the whole network, from one Riccati equation."""

import contextlib
import math
from typing import NamedTuple

import attrs
import numpy as np

from h2synth.certificates.check import check_certificate
from h2synth.certificates.kinds import CentralizedCertificate
from h2synth.controllers.controller import Controller
from h2synth.controllers.gains import Gains
from h2synth.core.arrays import Array
from h2synth.core.errors import CertificateError
from h2synth.core.linalg import doubling, symmetrize
from h2synth.design.expected.sector_proof import SectorGame
from h2synth.design.whole_network import WholeNetwork
from h2synth.identification.multiscale.frequency import FrequencyLoop
from h2synth.identification.multiscale.models import MultiscaleModel
from h2synth.identification.multiscale.sets import BankSet
from h2synth.lmi.variation import Variation
from h2synth.model.network import Network
from h2synth.model.specifications import PLAIN, UNIT_GAIN, Specifications, rms_limits
from h2synth.solvers.riccati.game import solve_game

# A loop gain through the uncertainty above this gives a bound of no use.
LARGEST_GAIN = 0.98
# The multiplier lies these factors above the least that the grid of frequencies allows.
MULTIPLIERS, HEADROOM = 1 + np.geomspace(0.05, 100, 24), (1.0, 1.5, 4.0)
# A decay rate or an H-infinity level can ask for a multiplier far from that of the H2 bound.
FURTHER_HEADROOM = (10.0, 40.0, 200.0)
MARGINS = (1e-8, 1e-6, 1e-4)
# The multipliers that are tried for the bound on the state's covariance, in units of the noise.
COVARIANCE_MULTIPLIERS = np.geomspace(0.03, 300, 17)


class Prospect(NamedTuple):
    """The loop's gain through the uncertainty; and if that is below 1, about the least squared bound."""

    gain: float
    bound: float = math.inf
    # The weight on the uncertainty's input that gives it.
    multiplier: float = 0.0


def prospect(model: MultiscaleModel, controller: Controller, plants: BankSet) -> Prospect:
    """This only guides the search: a grid of frequencies proves nothing."""
    (part,), (F, W) = model.parts, plants.ellipsoid
    loop = FrequencyLoop(part, plants.bank, plants.center, controller)
    if not loop.stable(plants.center[None])[0]:
        return Prospect(math.inf)
    signals, loads = np.split(loop.signals(plants.center[None], F[None])[0], [len(F)], axis=2)
    levels = plants.bank.response(np.exp(1j * loop.frequencies))
    regressors = levels[:, :, None, None] * (signals * part.log.sizes[:, None])[:, None]
    z, y = W @ regressors.reshape(len(signals), W.shape[1], -1), loop.weighted(signals)
    uncertainty, cost = (np.swapaxes(x, 1, 2).conj() @ x for x in (z, y))
    if not (gain := math.sqrt(np.linalg.eigvalsh(uncertainty).max())) < LARGEST_GAIN:
        return Prospect(gain)
    room = np.linalg.inv(np.linalg.cholesky(np.eye(len(F)) - uncertainty))
    relative = np.linalg.eigvalsh(room @ cost @ np.swapaxes(room, 1, 2).conj())
    multipliers = (relative.max() or 1.0) * MULTIPLIERS
    base = np.linalg.slogdet(np.eye(len(F)) - uncertainty)[1]
    entropies = [-loop.mean(base + np.log1p(-relative / one).sum(axis=1)) for one in multipliers]
    bounds = multipliers * entropies * np.sum(plants.root**2) / np.sum(F**2)
    loaded = loop.mean(np.sum(np.abs(loop.weighted(loads)) ** 2, axis=(1, 2))) / (1 - gain)
    return Prospect(gain, float(bounds.min() + loaded), float(multipliers[np.argmin(bounds)]))


def joint_certificate(
    network: Network, gains: Gains, plants: BankSet, multiplier: float, wanted: Specifications
) -> CentralizedCertificate | None:
    """Return a certificate that has passed the check, or None."""
    whole = _in_log_units(network, wanted)
    (channel,), model = whole.model.channels, whole.model
    K = whole.scaled_gain(gains)
    enclosure, F = channel.enclosure(channel.weights.interior), plants.ellipsoid[0]
    if enclosure is None:
        return None
    # The weights scale the ellipsoid's factor on the left, which should come out as F F' / multiplier.
    unit = (
        channel.weights.interior
        * np.sum((F / whole.scaled.state_units[: len(F), None]) ** 2)
        / np.trace(enclosure.R)
    )
    if network.sectors:
        return SectorGame(whole, gains, unit).certificate()
    second = wanted.input_rms and _covariance(network, gains, unit, wanted)
    if wanted.input_rms and second is None:
        return None
    for headroom in (*HEADROOM, *(FURTHER_HEADROOM if wanted.decay or wanted.hinf else ())):
        weights = [unit / (multiplier * headroom)]
        for margin in MARGINS:
            if (game := solve_game(model, weights, K, np.eye(model.states), margin)) is None:
                break
            with contextlib.suppress(CertificateError):
                certificate = attrs.evolve(whole.certificate(game.P, weights, wanted), covariance=second)
                check_certificate(network, gains, certificate)
                return certificate
    return None


def _in_log_units(network: Network, wanted: Specifications) -> WholeNetwork:
    return WholeNetwork(network, "separate", Variation(wanted)).in_log_units()


def _covariance(
    network: Network, gains: Gains, unit: Array, wanted: Specifications
) -> CentralizedCertificate | None:
    """Bound the state's covariance by the filter's Riccati equation, with the best multiplier."""
    whole, found = _in_log_units(network, PLAIN), []
    model, n = whole.model, whole.model.states
    K = whole.scaled_gain(gains)
    closing, source = np.vstack([np.eye(n), -K]), model.B_d @ model.B_d.T
    limits = rms_limits(wanted, network.inputs)
    scaled = np.array([limits.get(u, np.inf) for u in network.inputs]) / whole.scaled.input_units
    for multiplier in COVARIANCE_MULTIPLIERS:
        if (enclosed := model.enclosed([unit * multiplier])) is not None:
            C, noise = enclosed.output @ closing, symmetrize(source + enclosed.R)
            floor = MARGINS[-1] * noise.max() * np.eye(n)
            X, converged = doubling(
                (1 + MARGINS[-1]) * (enclosed.center @ closing).T, -C.T @ C, (1 + MARGINS[-1]) * noise + floor
            )
            if converged and np.linalg.eigvalsh(C @ X @ C.T).max() < 1:
                found.append((float(np.max(np.sum(K @ X * K, axis=1) / scaled**2)), multiplier, X))
    excess, multiplier, X = min(found, key=lambda entry: entry[0], default=(np.inf, 0.0, source))
    return (
        whole.certificate(symmetrize(np.linalg.inv(X)), [unit * multiplier], UNIT_GAIN)
        if excess < 1
        else None
    )
