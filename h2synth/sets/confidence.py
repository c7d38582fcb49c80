"""Confidence sets for a regression with white Gaussian noise of unknown covariance.

Each has the form  Res Res' <= (1 + kappa) S,  where S is the least-squares Res Res'.
docs/mathematics.md derives them.
"""

import math
from collections.abc import Iterable

import attrs
import numpy as np
from scipy import special

from h2synth.core.arrays import Array, as_number
from h2synth.core.errors import InputError
from h2synth.core.linalg import bisect, nonzero

# The shares of a log that may be spent on learning the regressors' shape, and the widths of the mixture.
TRAINING_SHARES = (1 / 24, 1 / 8, 1 / 3)
MIXTURE_WIDTHS = (8.0, 40.0)
# This much of the risk is that the noise is larger than it looks.
VARIANCE_SHARE = 0.2
RANK_TOLERANCE = 1e-10


@attrs.frozen(slots=False)
class ConfidenceSet:
    r"""In place of a noise bound: the plants that the data do not rule out, if the noise is white.

    .. math::
       (M - \Delta Z)(M - \Delta Z)^\top \preceq (1 + \kappa) S

    With at least this probability, the sets of all subsystems hold their true plants at once.

    Parameters
    ----------
    probability : float
        For the whole network; from 0.5 to below 1.
    asymptotic : bool
        Take the smaller set of ordinary regression, whose probability is only approximate. The default
        holds for any number of samples, if the noise is Gaussian.

    References
    ----------
    Abbasi-Yadkori, Pál and Szepesvári, "Improved algorithms for linear stochastic bandits", NeurIPS 2011.
    S is the least residual's square, and docs/mathematics.md derives kappa.

    Examples
    --------
    >>> plant = h2.swing_plant([(1, 2), (2, 3)])
    >>> data = plant.simulate(20, 20, noise=0.01, distribution="gaussian")
    >>> h2.Structured().design(plant.network(data, h2.ConfidenceSet(0.95))).confidence.probability
    0.95
    """

    probability: float = 0.99
    asymptotic: bool = False

    def __attrs_post_init__(self) -> None:
        if not 0.5 <= as_number(self.probability, "confidence") < 1:
            raise InputError(f"confidence must be from 0.5 to below 1, as 0.99 is, not {self.probability!r}.")
        if not isinstance(self.asymptotic, bool):
            raise InputError(f"asymptotic must be true or false, not {self.asymptotic!r}.")

    def __str__(self) -> str:
        return f"confidence = {self.probability:g}" + (" (approximate)" if self.asymptotic else "")


def weakest(sets: Iterable[object]) -> ConfidenceSet | None:
    """Return the claim that all the confidence sets among these support."""
    stated = [one for one in sets if isinstance(one, ConfidenceSet)]
    if not stated:
        return None
    return ConfidenceSet(min(one.probability for one in stated), any(one.asymptotic for one in stated))


@attrs.frozen
class Radius:
    """A set on the steps from ``first`` on. The noise's covariance is at most S / ``divisor``."""

    first: int
    kappa: float
    divisor: float


def asymptotic_radius(regressors: Array, channels: int, risk: float, further: int = 0) -> Radius | None:
    """Take the F quantile, with ``further`` fitted numbers beside the regressors. None if too short."""
    unknowns, samples = len(_orthonormal(regressors)) + further, regressors.shape[1]
    freedom = samples - unknowns - channels + 1
    divisor = _least_gram(channels, samples - unknowns, VARIANCE_SHARE * risk)
    if freedom < 1 or divisor <= 0:
        return None
    risk, entries = (1 - VARIANCE_SHARE) * risk, max(channels * unknowns, 1)
    kappa = 1 / special.betaincinv(freedom / 2, entries / 2, risk) - 1
    # That bounds the trace of the error, and with many channels its largest eigenvalue is far less.
    largest = (math.sqrt(channels) + math.sqrt(unknowns) + math.sqrt(-2 * math.log(risk))) ** 2
    return Radius(0, float(kappa * min(largest / special.chdtri(entries, risk), 1)), divisor)


def largest_root_radius(regressors: Array, channels: int, risk: float) -> Radius | None:
    """Tighten the asymptotic set for several channels, by the Tracy-Widom law of Roy's largest root.

    The centre and the scale are from Johnstone, "Multivariate analysis and Jacobi ensembles", 2008.
    """
    radius, unknowns = asymptotic_radius(regressors, channels, risk), len(regressors)
    if radius is None or min(channels, unknowns) < 2:
        return radius
    total, risk = regressors.shape[1] - 1, (1 - VARIANCE_SHARE) * risk
    gamma, phi = (2 * math.asin(math.sqrt((k - 0.5) / total)) for k in sorted((channels, unknowns)))
    scale = (16 / total**2 / (math.sin(phi + gamma) ** 2 * math.sin(phi) * math.sin(gamma))) ** (1 / 3)
    # The law's upper tail lies below exp(-2/3 s^1.5) / (4 sqrt(pi)) from s = 1 on.
    quantile = max(-1.5 * math.log(min(4 * math.sqrt(math.pi) * risk, 1)), 1) ** (2 / 3)
    kappa = math.tan((phi + gamma) / 2) ** 2 * math.exp(scale * quantile)
    return attrs.evolve(radius, kappa=min(kappa, radius.kappa))


def finite_sample_radius(regressors: Array, channels: int, risk: float) -> Radius | None:
    """Bound the self-normalised sum of noise times regressors. None if the log is too short for that."""
    moved = regressors != regressors[:, :1]
    # A log that starts at rest teaches nothing until every regressor has moved.
    start = int(moved.argmax(axis=1).max(initial=0))
    basis, found = _orthonormal(regressors), []
    (unknowns, samples), risk = basis.shape, risk / len(TRAINING_SHARES)
    for share in TRAINING_SHARES:
        first = start + max(int(share * (samples - start)), 2 * unknowns)
        # The basis is orthonormal, so the two parts' Gram matrices have the same eigenvectors.
        early = np.linalg.eigvalsh(basis[:, :first] @ basis[:, :first].T)
        if first >= samples or not ((early > RANK_TOLERANCE) & (early < 1 - RANK_TOLERANCE)).all():
            continue
        least = _least_gram(channels, samples - first, VARIANCE_SHARE * risk)
        for width in MIXTURE_WIDTHS:
            growth = (1 - early) / early * width * (first - start) / (samples - first)
            level = np.log1p(growth).sum() / 2 - math.log((1 - VARIANCE_SHARE) * risk / len(MIXTURE_WIDTHS))
            error = _largest_square(channels, level) * (1 + 1 / growth.min(initial=np.inf))
            if error < least:
                found.append(Radius(first, float(error / (least - error)), float(least - error)))
    return min(found, key=lambda radius: radius.kappa, default=None)


def _orthonormal(regressors: Array) -> Array:
    if not regressors.size:
        return regressors
    scaled = regressors / nonzero(np.linalg.norm(regressors, axis=1))[:, None]
    _, values, right = np.linalg.svd(scaled, full_matrices=False)
    return right[values > RANK_TOLERANCE]


def _least_gram(channels: int, samples: int, risk: float) -> float:
    """Bound the least eigenvalue of W W' from below, for standard normal W."""
    if samples < channels:
        return 0.0
    if channels == 1:
        return float(2 * special.gammaincinv(samples / 2, risk))
    # Davidson and Szarek's bound.
    return max(math.sqrt(samples) - math.sqrt(channels) - math.sqrt(-2 * math.log(risk)), 0.0) ** 2


def _largest_square(channels: int, level: float) -> float:
    """Bound from above the s at which the mean of exp(s v_1^2 / 2) over unit vectors v is exp(level)."""

    def logarithm(s: float) -> float:
        return s / 2 + math.log(special.hyp1f1((channels - 1) / 2, channels / 2, -s / 2))

    return bisect(lambda s: logarithm(s) >= level, 2 * level * channels, 2 * level, 40)[0]
