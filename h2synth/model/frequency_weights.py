"""Filters whose outputs add to the cost, so that a signal costs more at some frequencies."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from h2synth.core.arrays import Array, as_array, require_keys
from h2synth.core.errors import InputError, located
from h2synth.core.immutable import FrozenMapping
from h2synth.core.linalg import gramian
from h2synth.data.episodes import PERIOD_TOLERANCE

KEYS = ("numerator", "denominator")
# A polynomial's coefficients lose the poles of a filter of higher order.
HIGHEST_ORDER = 8
# A grid of frequencies resolves a pole up to this modulus.
SHARPEST_REAL, SHARPEST_PAIR = 0.9999, 0.98


class FrequencyWeight(NamedTuple):
    """W(z), in falling powers of z. Both polynomials have the same length."""

    numerator: tuple[float, ...]
    denominator: tuple[float, ...]

    @property
    def size(self) -> int:
        return len(self.denominator) - 1

    def response(self, z: Array) -> Array:
        return np.polyval(self.numerator, z) / np.polyval(self.denominator, z)

    @property
    def system(self) -> Array:
        """[A b; c d], in states that have unit variance for a white signal."""
        top, bottom = np.array(self) / self.denominator[0]
        system = np.eye(self.size + 1, k=-1)
        system[0], system[-1] = np.append(-bottom[1:], 1), np.append(top[1:] - top[0] * bottom[1:], top[0])
        reach = gramian(system[:-1, :-1], np.outer(system[:-1, -1], system[:-1, -1]))
        assert reach is not None
        basis = np.eye(self.size + 1)
        basis[:-1, :-1] = np.linalg.cholesky(reach + 1e-14 * np.diag(np.diag(reach)))
        return np.linalg.solve(basis, system @ basis)

    def rows(self, depth: int) -> Array:
        """Return [A b], as a filter bank does."""
        return self.system[:depth]


def as_frequency_weights(subsystem: Any) -> Mapping[str, FrequencyWeight]:
    s, weights = subsystem, {}
    require_keys(s.frequency_weights, (*s.states, *s.inputs), "frequency_weights")
    for name, given in s.frequency_weights.items():
        with located(f"frequency_weights.{name}"):
            if hasattr(given, "input_labels"):
                given = _polynomials(given, getattr(s.data, "period", None), s.downsample)
            weights[name] = _weight(given._asdict() if isinstance(given, FrequencyWeight) else given)
    return FrozenMapping(weights)


def _polynomials(system: Any, period: float | None, downsample: int) -> dict[str, Array]:
    import control

    if not (isinstance(system, control.LTI) and system.issiso() and system.isdtime(strict=True)):
        raise InputError(
            "it must be linear and in discrete time, with one input and one output. See control.c2d."
        )
    if period and system.dt is not True and abs(system.dt / period / downsample - 1) > PERIOD_TOLERANCE:
        raise InputError(f"its period is {system.dt:g}, and the controller's {period * downsample:g}.")
    system = control.tf(system)
    return dict(zip(KEYS, (system.num[0][0], system.den[0][0])))


def _weight(table: Any) -> FrequencyWeight:
    require_keys(table, KEYS, "it")
    top, bottom = (np.trim_zeros(as_array(table.get(key, ()), key).ravel(), "f") for key in KEYS)
    if not (0 < len(top) <= len(bottom) and 2 <= len(bottom) <= HIGHEST_ORDER + 1):
        raise InputError(
            f"it needs a numerator and a denominator in falling powers of z. The denominator's degree is "
            f"from 1 to {HIGHEST_ORDER}, and no less than the numerator's."
        )
    poles = np.roots(bottom)
    if (np.abs(poles) > np.where(np.abs(np.angle(poles)) < 1e-3, SHARPEST_REAL, SHARPEST_PAIR)).any():
        raise InputError(
            f"its positive real poles must lie within {SHARPEST_REAL}, and the others within "
            f"{SHARPEST_PAIR}. For a pole at 1, use integral."
        )
    return FrequencyWeight(tuple(np.pad(top, (len(bottom) - len(top), 0)).tolist()), tuple(bottom.tolist()))


def weights_of(subsystems: Iterable[Any]) -> dict[str, FrequencyWeight]:
    return {x: weight for s in subsystems for x, weight in s.stated.frequency_weights.items()}
