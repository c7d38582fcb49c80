"""The set of plants that a certificate covers, as a regression on a bank."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np
from scipy import linalg

from h2synth.controllers.controller import Memory
from h2synth.controllers.filter_bank import Bank
from h2synth.core.arrays import Array, as_count, as_matrix
from h2synth.core.errors import CertificateError, ShortLogError, UnboundedUncertaintyError
from h2synth.core.linalg import nonzero
from h2synth.identification.armax.estimate import confidence_matrices
from h2synth.identification.multiscale.banks import BANKS, FITTED_POLES
from h2synth.model.data_matrices import DataMatrices
from h2synth.sets.confidence import finite_sample_radius, largest_root_radius

if TYPE_CHECKING:
    from h2synth.identification.multiscale.models import ModelPart, MultiscaleModel

# Results of format 2 may have a set with held coefficients, the smallest of which spans a standard error.
LAST_RISK = 0.3


def as_intervals(value: Any) -> dict[str, list[float]]:
    """Take each parameter's (estimate, low, high)."""
    table = dict(value)
    return dict(zip(table, as_matrix(list(table.values()), "parameters", len(table), 3).tolist()))


@attrs.frozen(eq=False)
class NominalStructure:
    """A subsystem's share of a model on a bank, with no set of plants; with equations, their parameters."""

    memory: Memory
    bank: Bank
    joint: bool
    parameters: Any = attrs.field(factory=dict, converter=as_intervals)

    @property
    def lags(self) -> int:
        return int(self.bank.lags)


@attrs.frozen(eq=False)
class BankStructure:
    """The choices behind a subsystem's share of a model with many time scales.

    The coefficients on the first ``free`` levels of the bank are uncertain, or with none, those on each
    signal's change over the last step. Unless they all are, they vary about the ``held`` values, which the
    first subsystem of a ``joint`` model has for all.
    """

    memory: Memory
    bank: Bank
    free: int
    joint: bool
    held: Array | None

    def __attrs_post_init__(self) -> None:
        as_count(self.free, "free", 0)
        if self.held is not None:
            object.__setattr__(self, "held", as_matrix(self.held, "held"))

    @property
    def lags(self) -> int:
        return int(self.bank.lags)

    @property
    def is_whole(self) -> bool:
        """Whether every coefficient is uncertain, so that the set is a confidence set."""
        return bool(self.free == self.bank.size)

    def __str__(self) -> str:
        return str(self.bank)


@attrs.frozen(eq=False, slots=False)
class BankSet:
    """y(k+1) = (known + Delta span) (the bank's regressors) + root e(k+1).

    Delta is any that fits the ``evidence``, whose noise has an energy of at most 1. With none, the
    plants are not bounded, and all regressors are at hand for a caller that draws its own Delta.
    """

    bank: Bank
    known: Array
    root: Array
    evidence: DataMatrices | None = None
    span: Array | None = None

    @classmethod
    def fitted(cls, part: "ModelPart", bank: Bank, free: int, held: Array | None, parts: int) -> "BankSet":
        """Return the confidence set of one of so many parts, for the coefficients that are not held."""
        n, count, noise = len(part.outputs), len(part.signals), part.first_member.noise
        known, levels = np.zeros((n, bank.size * count)), np.eye(bank.size)
        if free == bank.size and bank in BANKS and held is None:
            # As logs grow, the choice settles on the few banks that a design tries.
            choices = FITTED_POLES + 2 if noise.asymptotic else len(BANKS)
            risk, asymptotic = (1 - noise.probability) / parts / choices, noise.asymptotic
        elif (free or 2) <= bank.lags and free < bank.size and held is not None and held.shape == known.shape:
            known, risk, asymptotic = np.array(held), 1 - noise.probability if free else LAST_RISK, True
        else:
            raise CertificateError(
                f"{part.first_member.mention}: its model is not one that a design can choose"
            )
        span = np.kron(levels[:free] if free else levels[:1] - levels[1:2], np.eye(count))
        regression, width = part.log.regression(bank), len(span)
        stacked = np.vstack([span @ regression.past, regression.after - known @ regression.past])
        regressors = np.vstack([regression.nuisance, stacked[:width]])
        enough = len(regression.steps) > len(regressors) + n
        radius = enough and (largest_root_radius if asymptotic else finite_sample_radius)(regressors, n, risk)
        if not radius:
            raise ShortLogError(
                f"{part.first_member.mention}: {len(regression.steps)} steps are too few for {bank}."
            )
        size = nonzero(np.sqrt(np.mean(np.vstack([stacked[:width], regression.after]) ** 2, axis=1)))
        evidence, root = confidence_matrices(stacked, regression.nuisance, size, part.log.sizes[:n], radius)
        if evidence.rank < width:
            raise UnboundedUncertaintyError(
                f"{part.first_member.mention}: the signals are not persistently exciting."
            )
        return cls(bank, known, root, evidence, span)

    @cached_property
    def center(self) -> Array:
        if self.evidence is None:
            return self.known
        return self.known + self.evidence.least_squares() @ self.span

    @cached_property
    def ellipsoid(self) -> tuple[Array, Array]:
        """(F, W): up to rounding, the set is the centre plus F U W, over all U of norm at most 1."""
        assert self.evidence is not None
        M, Z, B_d = self.evidence.M, self.evidence.Z, self.evidence.B_d
        left = np.linalg.solve(B_d, M[:, len(Z) :])
        F = B_d @ np.linalg.cholesky(np.eye(len(B_d)) - left @ left.T)
        return F, linalg.solve_triangular(Z[:, : len(Z)], self.span, lower=True)


def require_own_signals(model: "MultiscaleModel", structures: Mapping[str, BankStructure]) -> None:
    for s in model.network:
        own = structures[s.name]
        near = [structures[j] for j in (structures if model.joint else s.neighbors) if j in structures]
        if (own.memory, own.joint) != (model.memories[s.name], model.joint) or any(
            (other.bank, other.free) != (own.bank, own.free) for other in near
        ):
            raise CertificateError(f"{s.mention}: its model or its signals are not those of this problem")
