"""The disturbance in service: the recording's noise, and loads at the inputs.

A load l adds B(q) l to the noise C(q) e of a regression, and B is uncertain. White noise through the
controller's filter stands in for their sum. It is scaled until its spectrum lies above theirs for every
plant that fits, so that a bound for it is a bound for them.
"""

import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.errors import InputError
from h2synth.core.linalg import nonzero, psd_factor, symmetrize
from h2synth.identification.armax.estimate import Estimate
from h2synth.identification.armax.noise_filter import response
from h2synth.model.consistent_plants import ConsistentPlants

# No filter has a peak narrow enough to lose this margin between these frequencies.
FREQUENCIES, GRID_MARGIN = np.linspace(0, np.pi, 1025), 1.05


def noise_spectrum(estimate: Estimate, load: Array, *, worst: bool) -> Array:
    """Return a matrix per frequency, for the nominal plant or above that of every plant that fits.

    ``load`` has the size of the load at each of the subsystem's signals.
    """
    lft, root = estimate.plants.lft, estimate.root
    frequencies = FREQUENCIES if len(lft.A.T) > len(load) or len(estimate.C) > 1 else FREQUENCIES[:1]
    spectrum = np.abs(response(estimate.C, frequencies))[:, None, None] ** 2 * (root @ root.T) + 0j
    delays = np.exp(-1j * np.outer(frequencies, np.arange(len(lft.A.T) // len(load))))
    for signal in np.flatnonzero(load):
        columns = slice(signal, None, len(load))
        if not worst or not lft.C_z[:, columns].any():
            spectrum += _outer(load[signal] * delays @ estimate.nominal[:, columns].T)
            continue
        center, spread, W = _ellipsoid(estimate.plants)
        effect = load[signal] * delays @ (lft.A + center @ lft.C_z)[:, columns].T
        doubt = load[signal] ** 2 * np.sum(np.abs(delays @ (W @ lft.C_z[:, columns]).T) ** 2, axis=1)
        # Young's inequality, with the two terms balanced in units of each row's own size.
        weight = 1 / nonzero(np.mean(np.abs(effect) ** 2, axis=0) + doubt.mean() * np.diag(spread))
        t = np.sqrt((doubt * (np.diag(spread) @ weight) + 1e-12) / (np.abs(effect) ** 2 @ weight + 1e-12))
        spectrum += (1 + t)[:, None, None] * _outer(effect) + ((1 + 1 / t) * doubt)[:, None, None] * spread
    return np.broadcast_to(spectrum, (len(FREQUENCIES), *spectrum.shape[1:]))


def _outer(vectors: Array) -> Array:
    return vectors[:, :, None] * vectors[:, None].conj()


def _ellipsoid(plants: ConsistentPlants) -> tuple[Array, Array, Array]:
    """Return (center, spread, W): each B_w Delta is center + spread^(1/2) U W with |U| <= 1."""
    evidence, lft = plants.evidence, plants.lft
    if evidence is not None and plants.noise is not None and evidence.rank == len(evidence.Z):
        center, samples = evidence.least_squares(), evidence.Z.shape[1]
        residual = evidence.M - center @ evidence.Z
        allowed = plants.noise._radius(evidence.noise_shape) ** 2 * evidence.B_d @ evidence.B_d.T
        # Rounding and sensor errors widen it, by Young's inequality again.
        errors = len(center) * samples * np.diag(evidence.slack(center) ** 2)
        t = np.sqrt((np.trace(errors) + 1e-300) / (np.trace(allowed) + 1e-300))
        spread = psd_factor((1 + t) * allowed + (1 + 1 / t) * errors - residual @ residual.T)
        return (
            center,
            spread @ spread.T,
            np.linalg.inv(evidence.compressed[1] / evidence.z_size[:, None]) / evidence.z_size,
        )
    if plants.prior is None:
        raise InputError("load needs a B that is known, bounded by a prior, or determined by the data.")
    size = plants.prior._radius(lft.pattern.shape)
    return np.zeros((len(lft.A), len(lft.C_z))), size**2 * lft.B_w @ lft.B_w.T, np.eye(len(lft.C_z))


def autocovariance(spectrum: Array, degree: int) -> Array:
    """Reduce a spectrum to one channel whose innovations have unit size, and return its first covariances."""
    mean = spectrum.mean(axis=0).real
    scale = np.sqrt(np.diag(mean))
    inverse = np.linalg.pinv(mean / np.outer(scale, scale), hermitian=True) / np.outer(scale, scale)
    scalar = np.maximum(np.einsum("ij,fji->f", inverse, spectrum).real, 1e-30)
    return np.fft.irfft(scalar / np.exp(np.log(scalar).mean()))[: degree + 1]


def covering_root(spectrum: Array, C: Array) -> Array:
    """Return a root such that C(q) root e has a spectrum above the given one."""
    ratio = spectrum / np.abs(response(C, FREQUENCIES))[:, None, None] ** 2
    root = psd_factor(symmetrize(ratio.mean(axis=0).real))
    scale = nonzero(np.linalg.norm(root, axis=1))
    inverse = np.linalg.pinv(root / scale[:, None], rcond=1e-7) / scale
    return root * np.sqrt(GRID_MARGIN * np.linalg.eigvalsh(inverse @ ratio @ inverse.T).max())
