"""Orthonormal filter banks (Takenaka and Malmquist), which span many time scales with few states."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from h2synth.controllers.controller import Dynamics
from h2synth.core import limits
from h2synth.core.arrays import Array, as_count, as_matrix, checked
from h2synth.core.errors import InputError

# Each time constant is about three times the one before. Result files refer to these by their number.
SLOW_POLES = (0.5, 0.8, 0.93, 0.975, 0.992, 0.9975, 0.9992)


@attrs.frozen(slots=False, order=True)
class Bank:
    """A cascade of first-order all-pass sections: ``lags`` delays, and then the first ``slow`` poles.

    Its state follows  x(k+1) = A x(k) + b s(k),  and x(k+1) is what a regression at step k sees of s.
    The inputs alone also pass through some ``further`` slow poles.
    """

    lags: int = checked(as_count, "lags")
    slow: int = checked(as_count, "slow", least=0)
    further: int = 0

    def __attrs_post_init__(self) -> None:
        as_count(self.further, "further", 0)
        if self.lags > limits.LAGS or self.slow + self.further > len(SLOW_POLES):
            raise InputError(f"a bank has at most {limits.LAGS} lags and {len(SLOW_POLES)} slow poles.")

    @property
    def poles(self) -> Array:
        return np.array([0.0] * self.lags + list(SLOW_POLES[: self.slow + self.further]))

    @property
    def size(self) -> int:
        return int(self.lags + self.slow + self.further)

    def depth(self, is_input: bool) -> int:
        """Return the number of levels that a signal passes through."""
        return int(self.size - self.further * (not is_input))

    @property
    def time_constant(self) -> float:
        return 1 / (1 - SLOW_POLES[self.slow - 1]) if self.slow else 0.0

    @property
    def realizations(self) -> list[Array]:
        return list(map(all_pass, self.poles))

    @cached_property
    def update(self) -> Array:
        """[A b], which gives the next state from the state and the signal."""
        pick = np.eye(self.size + 1)
        rows, passed = list[Array](), pick[-1]
        for section in self.realizations:
            *own, passed = section @ [*pick[len(rows) : len(rows) + len(section) - 1], passed]
            rows += own
        return np.array(rows)

    def rows(self, depth: int) -> Array:
        """Return [A b] of the first so many levels."""
        return self.update[:depth, [*range(depth), -1]]

    def predictor(self, z: Array, coefficients: Array) -> Array:
        """Return the response of a one-step predictor with these coefficients: (point, output, signal)."""
        levels = coefficients.reshape(*coefficients.shape[:-1], self.size, -1)
        return np.einsum("fl,...ols->...fos", self.response(z) / z[:, None], levels, optimize=True)

    def response(self, z: Array) -> Array:
        """Return the transfer from a signal to its regressors, (point, level)."""
        poles, delay = self.poles, 1 / z[:, None]
        passed = np.cumprod((delay - poles) / (1 - poles * delay), axis=1)
        return np.sqrt(1 - poles**2) / (1 - poles * delay) * np.hstack([np.ones_like(delay), passed[:, :-1]])

    def __str__(self) -> str:
        slowest, model = 1 / (1 - self.poles[-1]), f"an ARX model of order {self.lags}"
        return f"{model} with slow modes of up to {slowest:.0f} steps" if slowest > 1 else model


def bank_states(signal: str, depth: int, whose: str) -> list[str]:
    return [f"{signal}[{whose} {level}]" for level in range(depth)]


def bank_dynamics(bank: Bank, levels: Sequence[str], signal: str) -> Dynamics:
    """Return the rows of a bank's first levels, which filter one state or input."""
    return Dynamics(levels, (*levels, signal), bank.rows(len(levels)))


@attrs.frozen(slots=False, order=True)
class TunedBank(Bank):
    """One delay, and then sections whose poles suit a given plant.

    Each pole is (real part, imaginary part). A complex one stands for a pair, and has two levels.
    """

    lags: int = attrs.field(default=1, init=False)
    slow: int = attrs.field(default=0, init=False)
    further: int = attrs.field(default=0, init=False)
    sections: Any = attrs.field(default=(), kw_only=True)

    def __attrs_post_init__(self) -> None:
        poles = as_matrix(self.sections, "sections", len(self.sections), 2)
        if len(poles) > limits.LAGS + limits.LINK_DELAY or (np.hypot(*poles.T) >= 1).any():
            raise InputError(
                f"a bank has at most {limits.LAGS + limits.LINK_DELAY} sections, all of them stable."
            )
        object.__setattr__(self, "sections", tuple(map(tuple, poles.tolist())))

    @cached_property
    def poles(self) -> Array:
        """The modulus of each level's pole."""
        return np.array(
            [0.0, *(math.hypot(*pole) for pole in self.sections for _ in range(1 + bool(pole[1])))]
        )

    @property
    def size(self) -> int:
        return len(self.poles)

    @property
    def realizations(self) -> list[Array]:
        return [all_pass(complex(*pole)) for pole in ((0.0, 0.0), *self.sections)]

    def response(self, z: Array) -> Array:
        levels, passed = [], np.ones(len(z), complex)
        for pole in ((0.0, 0.0), *self.sections):
            own, through = section_response(complex(*pole), z)
            levels += [passed * level for level in own]
            passed = passed * through
        return np.array(levels).T


def as_bank(record: dict[str, Any]) -> Bank:
    return TunedBank(sections=record["sections"]) if "sections" in record else Bank(**record)


def all_pass(pole: complex) -> Array:
    """Return the orthogonal [A b; c d] of a section. A pair's is the lattice of Gray and Markel."""
    if not pole.imag:
        gain = math.sqrt(1 - pole.real**2)
        return np.array([[pole.real, gain], [gain, -pole.real]])
    inner, outer = _reflections(pole)
    c, d = math.sqrt(1 - inner**2), math.sqrt(1 - outer**2)
    return np.array([[-inner, -c * outer, c * d], [c, -inner * outer, inner * d], [0, d, outer]])


def section_response(pole: complex, z: Array) -> tuple[list[Array], Array]:
    """Return the transfer from a section's input to each of its next states, and to its output."""
    delay = 1 / z
    if not pole.imag:
        lag = 1 / (1 - pole.real * delay)
        return [math.sqrt(1 - pole.real**2) * lag], (delay - pole.real) * lag
    inner, outer = _reflections(pole)
    lag = 1 / (1 - 2 * pole.real * delay + outer * delay**2)
    states = [math.sqrt(1 - inner**2) * lag, (inner + delay) * lag]
    return [math.sqrt(1 - outer**2) * x for x in states], (outer - 2 * pole.real * delay + delay**2) * lag


def _reflections(pole: complex) -> tuple[float, float]:
    return -2 * pole.real / (1 + abs(pole) ** 2), abs(pole) ** 2
