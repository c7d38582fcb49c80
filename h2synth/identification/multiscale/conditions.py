"""The Gaussian errors of a regression's coefficients, and linear conditions on them."""

from functools import cached_property

import attrs
import numpy as np
from scipy import linalg

from h2synth.core.arrays import Array
from h2synth.core.linalg import nonzero, psd_factor


@attrs.frozen(eq=False)
class Errors:
    """The errors of all rows of coefficients, as a linear map of unit white sources (kind, output, number).

    The first kind is the log's noise, which the outputs share by ``correlation``, and the second the prior's.
    """

    factors: Array
    correlation: Array
    # Each coefficient's standard deviation before the log was seen.
    prior: Array

    def of(self, sources: Array) -> Array:
        """Return (draw, output, coefficient), for sources with a last axis of draws."""
        sources = sources.reshape(*self.factors.shape[:3], -1)
        noise = np.tensordot(self.correlation, sources[0], 1)
        return np.moveaxis(self.factors[0] @ noise + self.factors[1] @ sources[1], 2, 0)

    def seen_through(self, left: Array, right: Array) -> Array:
        """Return the map from the sources to the entries of  left errors right."""
        noise, prior = left[None, :, :, None, None] * (right.T @ self.factors)[:, None]
        both = np.array([np.einsum("aibs,ij->ajbs", noise, self.correlation, optimize=True), prior])
        return both.transpose(1, 3, 0, 2, 4).reshape(len(left) * right.shape[1], -1)

    def narrowing(self, left: Array, right: Array) -> float:
        """Return the logarithm of the factor by which the log has shrunk the covariance of those entries."""
        before = np.einsum("ai,is,sb->abis", left, self.prior, right).reshape(len(left) * right.shape[1], -1)
        sizes = nonzero(np.linalg.norm(before, axis=1))[:, None]
        both = (rows / sizes for rows in (before, self.seen_through(left, right)))
        wide, narrow = (np.linalg.slogdet(rows @ rows.T + 1e-12 * np.eye(len(rows)))[1] for rows in both)
        return float(wide - narrow)


@attrs.frozen(eq=False, slots=False)
class Condition:
    """effects sources + slack (further unit white sources) + free (any numbers) = residual."""

    residual: Array
    effects: Array
    slack: Array
    free: Array

    @classmethod
    def exact(cls, residual: Array, effects: Array) -> "Condition":
        return cls(residual, effects, effects[:, :0], effects[:, :0])

    @classmethod
    def none(cls, sources: int) -> "Condition":
        return cls.exact(np.zeros(0), np.zeros((0, sources)))

    def beside(self, other: "Condition") -> "Condition":
        return Condition(
            np.append(self.residual, other.residual),
            np.vstack([self.effects, other.effects]),
            linalg.block_diag(self.slack, other.slack),
            linalg.block_diag(self.free, other.free),
        )

    @cached_property
    def _whitening(self) -> tuple[Array, Array]:
        """The map that makes its rows orthonormal, and the map to the likeliest free numbers."""
        gram = self.effects @ self.effects.T + self.slack @ self.slack.T
        size = nonzero(np.sqrt(np.diag(gram)))
        root = np.linalg.cholesky(gram / np.outer(size, size) + 1e-12 * np.eye(len(size)))
        # SciPy 1.13 cannot solve an empty system.
        whitening = linalg.solve_triangular(root, np.diag(1 / size), lower=True) if len(root) else root
        free = whitening @ self.free
        scale = nonzero(np.linalg.norm(free, axis=0))
        fitting = np.linalg.lstsq(free / scale, whitening)[0] / scale[:, None]
        return whitening - free @ fitting, fitting

    @property
    def misfit(self) -> float:
        return float(np.sum((self._whitening[0] @ self.residual) ** 2))

    @property
    def likeliest(self) -> tuple[Array, Array, Array]:
        """The sources, the further sources and the free numbers."""
        whitening, fitting = self._whitening
        prices = whitening @ self.residual @ whitening
        return prices @ self.effects, prices @ self.slack, fitting @ self.residual

    def imposed(self, sources: Array, rng: np.random.Generator) -> Array:
        """Turn draws of the sources, in the last axis, into draws under this condition."""
        whitening, flat = self._whitening[0], sources.reshape(-1, sources.shape[-1])
        further = rng.normal(size=(self.slack.shape[1], flat.shape[1]))
        missed = self.residual[:, None] - self.effects @ flat - self.slack @ further
        return (flat + self.effects.T @ (whitening.T @ (whitening @ missed))).reshape(sources.shape)

    def narrowed(self, errors: Errors, spread: Array) -> Array:
        """Return each row's factor of its covariance under this condition."""
        fixed = errors.of((self._whitening[0] @ self.effects).T).swapaxes(0, 1)
        return np.array([psd_factor(F @ F.T - own.T @ own) for F, own in zip(spread, fixed)])


Mixture = list[tuple[float, Condition]]


def by_likelihood(conditions: list[Condition], credits: Array | float = 0.0) -> Mixture:
    misfits = np.array([one.misfit for one in conditions]) - credits
    weights = np.exp((misfits.min(initial=np.inf) - misfits) / 2)
    return [(float(weight / weights.sum()), one) for weight, one in zip(weights, conditions)]


def median(mixture: Mixture) -> Condition:
    weights = np.cumsum([weight for weight, _ in mixture])
    return mixture[int(np.searchsorted(weights, weights[-1] / 2))][1]
