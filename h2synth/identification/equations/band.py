"""The plants that a certificate covers: a band about the likeliest predictor, frequency by frequency.

docs/mathematics.md shows why a proof for a set of coefficients holds for all that lie within its band.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from scipy import special

from h2synth.controllers.filter_bank import Bank
from h2synth.core.arrays import Array, as_matrix, as_number, checked
from h2synth.core.errors import CertificateError
from h2synth.core.linalg import norm2
from h2synth.identification.armax.estimate import ARITHMETIC
from h2synth.identification.equations.tuning import Tangent
from h2synth.identification.multiscale.sets import BankSet, BankStructure, as_intervals
from h2synth.model.data_matrices import DataMatrices
from h2synth.sets.confidence import VARIANCE_SHARE

# The median of the largest error is taken over so many draws.
DRAWS = 48
# A direction with less than this share of the largest variance is left to the band's floor.
NEGLIGIBLE = 1e-5
# Another processor's fit differs a little, and must still find the band wide enough.
ROOM = 1.03


@attrs.frozen(eq=False)
class Band:
    """The predictor is center + root U span, on a bank, for any U of norm at most 1."""

    center: Array = checked(as_matrix, "center")
    span: Array = checked(as_matrix, "span")
    # The noise is at most root e, for unit white e.
    root: Array = checked(as_matrix, "root")

    def scaled(self, share: float) -> "Band":
        return attrs.evolve(self, span=share * self.span)

    def plants(self, bank: Bank, units: Array) -> BankSet:
        outputs, width = len(self.root), len(self.span)
        errors = ARITHMETIC * np.linalg.norm(self.root, axis=1), np.full(width, ARITHMETIC)
        Z = np.eye(width, width + outputs)
        evidence = DataMatrices((np.zeros((outputs, width + outputs)), Z), *errors, self.root, units)
        return BankSet(bank, self.center, self.root, evidence, self.span)


@attrs.frozen(eq=False)
class EquationStructure(BankStructure):
    """A subsystem's share of a model from equations. The first of a ``joint`` model has the band for all.

    The band has this ``share`` of the confidence set's width. ``parameters`` has (estimate, low, high).
    """

    share: float = attrs.field(kw_only=True)
    band: Band | None = attrs.field(kw_only=True)
    parameters: Any = attrs.field(kw_only=True, converter=as_intervals)

    def __attrs_post_init__(self) -> None:
        as_number(self.share, "share", positive=True)

    def __str__(self) -> str:
        return "the stated equations, with parameters in their ranges"


def confidence_band(tangent: Tangent, bank: Bank, freedom: float, risk: float) -> Band:
    """Return a band in the shape of the predictor's error, which misses the plant with about this risk."""
    root = ROOM * _largest_noise(tangent, freedom, risk)
    coefficients = tangent.on(bank, np.concatenate([tangent.center[None], tangent.plant_errors]))
    units = np.tile(tangent.floor, bank.size)
    rows = np.vstack(
        [*np.linalg.inv(root) @ coefficients[1:] / units, np.eye(len(tangent.floor), len(units))]
    )
    _, values, directions = np.linalg.svd(rows, full_matrices=False)
    kept = values**2 > min(NEGLIGIBLE * values[0] ** 2, 0.01)
    band = Band(coefficients[0], values[kept, None] * directions[kept] * units, root)
    return band.scaled(ROOM * _needed(tangent, bank, band, risk))


def require_covering(structure: EquationStructure, tangent: Tangent, freedom: float, risk: float) -> Band:
    """Return the band of a result, after checking it against the fit."""
    band, (_, outputs, signals) = structure.band, tangent.center.shape
    width = structure.bank.size * signals
    if band is None or (band.center.shape, band.span.shape[1], band.root.shape) != (
        (outputs, width),
        width,
        (outputs, outputs),
    ):
        raise CertificateError("its set of plants is not one for these equations")
    try:
        louder = norm2(np.linalg.solve(band.root, _largest_noise(tangent, freedom, risk)))
        wider = _needed(tangent, structure.bank, band, risk) * (
            1.0 if structure.is_whole else structure.share
        )
    except np.linalg.LinAlgError:
        louder = wider = math.inf
    if not (louder <= 1 and wider <= 1):
        raise CertificateError("its set of plants does not hold all that the equations and the log allow")
    return band


def _largest_noise(tangent: Tangent, freedom: float, risk: float) -> Array:
    return tangent.root * math.sqrt(freedom / special.chdtri(freedom, 1 - VARIANCE_SHARE * risk))


def _needed(tangent: Tangent, bank: Bank, band: Band, risk: float) -> float:
    """Return by what factor a band must be widened to hold the predictor, and not just its image on the bank.

    The largest error is a Lipschitz function of Gaussian weights, so it concentrates about its median.
    """
    inside = bank.predictor(tangent.z, band.span) / tangent.floor
    right = np.linalg.inv(np.linalg.cholesky(inside.mT.conj() @ inside)).mT.conj() / tangent.floor[:, None]
    left = np.linalg.inv(band.root)
    errors, bias = (
        left @ tangent.plant_errors @ right,
        left @ (tangent.center - bank.predictor(tangent.z, band.center)) @ right,
    )

    def largest(stack: Array) -> Array:
        return np.sqrt(np.linalg.eigvalsh(stack @ stack.mT.conj()).max(axis=(-2, -1)))

    weights = np.random.default_rng(0).normal(size=(len(errors), DRAWS)).T
    median = np.median(largest(bias + np.tensordot(weights, errors, 1)))
    stacked = errors.swapaxes(0, 1).reshape(len(tangent.z), len(errors) * len(left), len(tangent.floor))
    return max(float(median - special.ndtri((1 - VARIANCE_SHARE) * risk) * largest(stacked.mT)), 1.0)


def merged_intervals(tables: Iterable[Mapping[str, Sequence[float]]]) -> dict[str, dict[str, float]]:
    """Average the agents' intervals for a parameter that they share, the narrowest counting most.

    That makes none narrower, since their errors need not be independent. If they conflict, all are covered.
    """
    found: dict[str, list[Sequence[float]]] = {}
    for table in tables:
        for name, row in table.items():
            found.setdefault(name, []).append(row)
    merged = {}
    for name, rows in found.items():
        _, lows, highs = np.transpose(rows)
        estimate, low, high = np.average(rows, axis=0, weights=np.maximum(highs - lows, 1e-100) ** -2.0)
        ends = (low, high) if lows.max() <= highs.min() else (lows.min(), highs.max())
        merged[name] = dict(zip(("estimate", "low", "high"), map(float, (estimate, *ends))))
    return merged
