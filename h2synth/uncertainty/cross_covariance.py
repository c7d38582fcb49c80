"""A bound on how much the noise is correlated with recorded signals."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from h2synth._arrays import Array, Shape, as_names, as_number, checked
from h2synth._extensible import replace
from h2synth.errors import InputError, did_you_mean
from h2synth.limits import CROSS_COVARIANCE_SAMPLES, require_at_most
from h2synth.multipliers.cone import Cone, Entries, make_cone
from h2synth.uncertainty.interface import BuiltInSet, UncertaintySet
from h2synth.uncertainty.quadratic import singular_values


@attrs.frozen(eq=False)
class CrossCovarianceBound(UncertaintySet):
    r"""The noise D is hardly correlated with recorded signals R, over its N samples.

    .. math:: \| D R^\top / N \|_2 \le \text{bound}

    It leaves the noise unbounded in all other directions, so intersect it with a set that bounds them.

    Parameters
    ----------
    bound : float
    signals : sequence of str, optional
        The rows of R; by default the subsystem's own inputs.

    References
    ----------
    The bound is that of Steentjes, Lazar and Van den Hof.

    Examples
    --------
    >>> print(h2.CrossCovarianceBound(0.002) & h2.EnergyBound(1.0))
    cross_covariance = 0.002 and energy = 1
    """

    bound: float = checked(as_number, "bound", positive=True)
    signals: Any = checked(as_names, "signals", ())

    def _given(self, samples: Mapping[str, Array], inputs: Sequence[str]) -> UncertaintySet:
        if not (names := self.signals or inputs):
            raise InputError("A cross-covariance bound needs signals, since the subsystem has no inputs.")
        for name in names:
            if name not in samples:
                raise InputError(
                    f"signals lists {name!r}, which it does not record. {did_you_mean(name, samples)}"
                )
        R = np.array([samples[name] for name in names])
        require_at_most(
            "The number of samples", R.shape[1], CROSS_COVARIANCE_SAMPLES, "Leave out cross_covariance."
        )
        return Uncorrelated(self.bound, R)

    def scaled(self, factor: float) -> "CrossCovarianceBound":
        return replace(self, bound=self.bound * factor)

    def __str__(self) -> str:
        return f"cross_covariance = {self.bound:.6g}"


@attrs.frozen(eq=False)
class Uncorrelated(BuiltInSet):
    """The set for one recording: D R' R D' <= (N bound)^2 I."""

    bound: float
    R: Array

    def _gauge(self, X: Array) -> Array:
        return singular_values(X @ self.R.T) / (self.R.shape[1] * self.bound)

    def _cone(self, shape: Shape) -> Cone:
        k, r, R = np.arange(shape[1]), shape[1] + np.arange(shape[0]), self.R / shape[1]
        entries = [(0, k[:, None], k, -R.T @ R), (0, r, r, self.bound**2)]
        return make_cone(sum(shape), Entries.join(entries), 1)

    def _shape(self) -> tuple[int | None, int | None]:
        return None, self.R.shape[1]

    def _radius(self, shape: Shape) -> float:
        return np.inf

    def scaled(self, factor: float) -> "Uncorrelated":
        return Uncorrelated(self.bound * factor, self.R)

    def __str__(self) -> str:
        return f"cross_covariance = {self.bound:.6g}"
