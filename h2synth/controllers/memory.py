"""What a subsystem's controller remembers: filtered lags of its signals, and integrators."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from h2synth.core import limits
from h2synth.core.arrays import Array, as_array, as_count, as_names, checked
from h2synth.core.errors import InputError
from h2synth.model.subsystem import Subsystem


def as_filter(value: Any, field: str) -> tuple[float, ...]:
    C = as_array(value, field)
    if C.ndim != 1 or not 1 <= len(C) <= limits.LAGS + 1 or C[0] != 1 or (np.abs(np.roots(C)) >= 1).any():
        raise InputError(f"{field} must list the coefficients of a stable polynomial, starting with 1.")
    return tuple(C.tolist())


@attrs.frozen(slots=False)
class Memory:
    """The state of a subsystem: what it measures now, filtered lags of its signals, and integrators.

    Each signal s is filtered as  s_f(k) = s(k) - c_1 s_f(k-1) - c_2 s_f(k-2) - ...,  and ``depth``
    earlier values of s_f are kept. Matrices are over the state and then the subsystem's own inputs.
    """

    name: str
    outputs: tuple[str, ...] = checked(as_names, "outputs")
    disturbances: tuple[str, ...] = checked(as_names, "disturbances")
    inputs: tuple[str, ...] = checked(as_names, "inputs")
    integral: tuple[str, ...] = checked(as_names, "integral")
    depth: int = checked(as_count, "depth", least=0)
    filter: Any = checked(as_filter, "filter")

    def __attrs_post_init__(self) -> None:
        if not len(self.filter) - 1 <= self.depth <= limits.LAGS or not {*self.integral} <= {*self.outputs}:
            raise InputError("depth must reach the filter's degree, and integral must name outputs.")

    @classmethod
    def of(cls, name: str, signals: Sequence[Any], depth: int = 0, filter: Any = (1.0,)) -> "Memory":
        """``signals`` are the lists of names that ``signal_lists`` gives."""
        outputs, disturbances, inputs, integral = signals
        return cls(name, outputs, disturbances, inputs, integral, depth, filter)

    @property
    def measured(self) -> tuple[str, ...]:
        return (*self.outputs, *self.disturbances)

    @property
    def signals(self) -> tuple[str, ...]:
        return (*self.measured, *self.inputs)

    @cached_property
    def states(self) -> tuple[str, ...]:
        """Each subsystem keeps its own copy of a disturbance, under its own name."""
        present = (*self.outputs, *(f"{signal}[{self.name}]" for signal in self.disturbances))
        lags = (
            f"{signal}[-{lag}]" for signal in (*present, *self.inputs) for lag in range(1, self.depth + 1)
        )
        return (*present, *lags, *(f"{signal}[sum]" for signal in self.integral))

    @cached_property
    def _pick(self) -> Array:
        return np.eye(len(self.states) + len(self.inputs))

    def present(self, signal: str) -> Array:
        """Return the row that gives a signal as it is now."""
        number = self.signals.index(signal)
        return self._pick[number if signal in self.measured else number - len(self.signals)]

    def filtered(self, signal: str, lag: int) -> Array:
        """Return the row that gives s_f(k - lag)."""
        first = len(self.measured) + self.signals.index(signal) * self.depth
        if lag:
            return self._pick[first + lag - 1]
        return self.present(signal) - self.filter[1:] @ self._pick[first : first + len(self.filter) - 1]

    def integrator(self, signal: str) -> Array:
        return self._pick[len(self.states) - len(self.integral) + self.integral.index(signal)]

    @cached_property
    def update(self) -> Array:
        """The rows that give the next lags and integrators."""
        lags = [self.filtered(signal, lag) for signal in self.signals for lag in range(self.depth)]
        sums = [self.integrator(signal) + self.present(signal) for signal in self.integral]
        return np.reshape([*lags, *sums], (-1, len(self._pick)))


def signal_lists(subsystem: Subsystem) -> tuple[Any, ...]:
    return subsystem.states, subsystem.disturbances, subsystem.inputs, tuple(subsystem.integral)
