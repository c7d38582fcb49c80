"""Noise sets that bound each sample, or each channel, by itself."""

from typing import Any

import attrs
import numpy as np
from attrs.setters import NO_OP

from h2synth.core.arrays import Array, Shape, as_array, as_number, checked
from h2synth.core.errors import InputError
from h2synth.core.extensible import replace
from h2synth.core.linalg import norm2
from h2synth.sets.multiplier import Cone, Constraint, Entries, Weights, make_cone
from h2synth.sets.quadratic import column_entries
from h2synth.sets.uncertainty import NO_WIDTH, BuiltInSet


def _per_channel(value: Any, field: str) -> Array:
    array = as_array(value, field)
    if array.ndim > 1 or array.size == 0:
        raise InputError(f"{field} must be a number, or a list with one number per channel.")
    return array


def _channelwise_cone(weight: Array, center: Array, squared_width: Array) -> Cone:
    """Return the cone of sum_k p_k (d_k - c)(d_k - c)' <= diag(r * squared_width).

    By Cauchy-Schwarz that holds if the sum over channels of sum(p) / r_j is at most 1,
    which is the LMI diag(r) >= sum(p) 1 1'.
    """
    count, columns = int(weight.max()) + 1, center.shape[1]
    live = np.flatnonzero(squared_width)
    entries, rows = [column_entries(weight, columns)], columns + live
    if len(live) < 2:
        entries.append((np.arange(count)[:, None], rows, rows, squared_width[live]))
        return make_cone(sum(center.shape), Entries.join(entries), count, center=center)
    own = count + np.arange(len(live))
    entries.append((own, rows, rows, squared_width[live]))
    matrices = np.concatenate(
        [-np.ones((count, len(live), len(live))), [np.diag(e) for e in np.eye(len(live))]]
    )
    total = np.arange(count + len(live))
    interior = np.where(total < count, 1.0, 1.1 * count * len(live))
    weights = Weights(total < count, (Constraint(total, matrices),), interior)
    return make_cone(sum(center.shape), Entries.join(entries), weights, center=center)


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class PerSampleBound(BuiltInSet):
    r"""The norm of d_k is at most ``bound``, for every sample k.

    .. math::
       |d_k| \le \text{bound}

    Its multiplier, diag(-diag(p), bound^2 sum(p) I) with p >= 0, gains from every new sample.

    Parameters
    ----------
    bound : float

    References
    ----------
    Berberich, Scherer and Allgöwer, "Combining prior knowledge and data for robust controller design",
    arXiv:2009.05253.

    Examples
    --------
    >>> h2.PerSampleBound(0.7).contains([[0.6, 0.8]])
    False
    """

    bound: float = checked(as_number, "per_sample")

    def _gauge(self, X: Array) -> Array:
        return np.linalg.norm(X, axis=0) / max(self.bound, NO_WIDTH)

    def _cone(self, shape: Shape) -> Cone:
        k, rows = np.arange(shape[1]), shape[1] + np.arange(shape[0])
        entries = [(k, k, k, -1.0), (k[:, None], rows, rows, self.bound**2)]
        return make_cone(sum(shape), Entries.join(entries), shape[1])

    def largest_sample_norm(self, shape: Shape) -> float:
        return self.bound

    def largest_norm(self, shape: Shape) -> float:
        return self.bound * float(np.sqrt(shape[1]))

    def scaled(self, factor: float) -> "PerSampleBound":
        return PerSampleBound(max(self.bound, NO_WIDTH) * factor)

    def __str__(self) -> str:
        return f"per_sample = {self.bound:.6g}"


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class PerChannelBound(BuiltInSet):
    """The squares of channel j, summed over all samples, are at most ``energies[j]``."""

    energies: Any = checked(_per_channel, "per_channel")

    def __attrs_post_init__(self) -> None:
        if (self.energies < 0).any():
            raise InputError("per_channel holds energies, which must be at least 0.")

    def required_shape(self) -> tuple[int | None, int | None]:
        return len(self.energies) if self.energies.ndim else None, None

    def _gauge(self, X: Array) -> Array:
        return np.linalg.norm(X, axis=1) / np.maximum(np.sqrt(self.energies), NO_WIDTH)

    def random_direction(self, shape: Shape, rng: np.random.Generator) -> Array:
        draw = BuiltInSet.random_direction(self, shape, rng)
        return draw * (np.sqrt(self.energies) / np.linalg.norm(draw, axis=1))[:, None]

    def _cone(self, shape: Shape) -> Cone:
        energies = np.broadcast_to(self.energies, shape[0])
        return _channelwise_cone(np.zeros(shape[1], int), np.zeros(shape), energies)

    def largest_norm(self, shape: Shape) -> float:
        return float(np.sqrt(np.broadcast_to(self.energies, shape[0]).sum()))

    def scaled(self, factor: float) -> "PerChannelBound":
        return PerChannelBound(np.maximum(self.energies, NO_WIDTH**2) * factor**2)

    def __str__(self) -> str:
        return f"per_channel = {_numbers(self.energies)}"


class Between(BuiltInSet):
    """A set that a lower and an upper bound describe."""

    lower: Any
    upper: Any

    def __attrs_post_init__(self) -> None:
        lower, upper = np.asarray(self.lower), np.asarray(self.upper)
        if lower.ndim and upper.ndim and lower.shape != upper.shape:
            raise InputError(f"lower and upper must have one shape, not {lower.shape} and {upper.shape}.")
        if (lower > upper).any():
            raise InputError("The set is empty: lower exceeds upper. Swap them.")

    def scaled(self, factor: float) -> "Between":
        middle, width = (self.upper + self.lower) / 2, (self.upper - self.lower) / 2
        return replace(self, lower=middle - factor * width, upper=middle + factor * width)


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class BoxBound(Between):
    """lower[j] <= d_k[j] <= upper[j], for every sample k and channel j."""

    lower: Any = checked(_per_channel, "lower")
    upper: Any = checked(_per_channel, "upper")

    @property
    def _middle(self) -> Array:
        return np.reshape(self.upper + self.lower, (-1, 1)) / 2

    @property
    def _width(self) -> Array:
        return np.reshape(self.upper - self.lower, (-1, 1)) / 2

    def required_shape(self) -> tuple[int | None, int | None]:
        return len(self._width) if self.lower.ndim or self.upper.ndim else None, None

    def _center(self, shape: Shape) -> Array:
        return np.broadcast_to(self._middle, shape)

    def _gauge(self, X: Array) -> Array:
        return np.abs(X - self._middle) / np.maximum(self._width, NO_WIDTH)

    def random_direction(self, shape: Shape, rng: np.random.Generator) -> Array:
        return BuiltInSet.random_direction(self, shape, rng) * self._width

    def _cone(self, shape: Shape) -> Cone:
        width = np.broadcast_to(self._width[:, 0], shape[0])
        # The slack covers the rounding of the centre.
        width = width + (width > 0) * np.spacing(np.abs(self._middle[:, 0]))
        return _channelwise_cone(np.arange(shape[1]), self._center(shape), width**2)

    def largest_sample_norm(self, shape: Shape) -> float:
        return norm2(np.broadcast_to(np.abs(self._middle) + self._width, (shape[0], 1)))

    def largest_norm(self, shape: Shape) -> float:
        return self.largest_sample_norm(shape) * float(np.sqrt(shape[1]))

    def scaled(self, factor: float) -> "BoxBound":
        middle, width = (self.upper + self.lower) / 2, np.maximum((self.upper - self.lower) / 2, NO_WIDTH)
        return BoxBound(middle - factor * width, middle + factor * width)

    def __str__(self) -> str:
        return f"lower = {_numbers(self.lower)}, upper = {_numbers(self.upper)}"


def _numbers(values: Array) -> str:
    return f"[{', '.join(f'{value:.6g}' for value in values)}]" if values.ndim else f"{values:.6g}"
