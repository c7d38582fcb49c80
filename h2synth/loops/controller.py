"""A dynamic controller: gains over named states, and the rows that update those states."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from h2synth._arrays import as_matrix, as_names
from h2synth._linalg import block_matrix
from h2synth.certificates.gains import Gains, gain_matrix
from h2synth.errors import InputError, did_you_mean
from h2synth.identification.banks import Bank
from h2synth.identification.memory import Memory


@attrs.frozen(eq=False)
class Dynamics:
    """The states that one subsystem's controller keeps. Next they are ``rows`` times the ``columns``.

    A column is any state of the controller, a measured signal among them, or an input as it was applied.
    """

    states: Sequence[str]
    columns: Sequence[str]
    rows: Any

    def __attrs_post_init__(self) -> None:
        for field in ("states", "columns"):
            object.__setattr__(self, field, as_names(getattr(self, field), field))
        object.__setattr__(self, "rows", as_matrix(self.rows, "rows", len(self.states), len(self.columns)))

    @classmethod
    def of(cls, memory: Memory) -> "Dynamics":
        """Return a memory's lags and integrators."""
        return cls(memory.states[len(memory.measured) :], (*memory.states, *memory.inputs), memory.update)

    def only(self, states: Collection[str]) -> "Dynamics":
        """Keep the rows of some states, and the columns that they use."""
        kept = [k for k, state in enumerate(self.states) if state in states]
        used = np.flatnonzero(self.rows[kept].any(axis=0)).tolist()
        return Dynamics(
            [self.states[k] for k in kept], [self.columns[k] for k in used], self.rows[kept][:, used]
        )

    def joined(self, other: "Dynamics | None") -> "Dynamics":
        if other is None:
            return self
        columns = list(dict.fromkeys((*self.columns, *other.columns)))
        return Dynamics(
            (*self.states, *other.states), columns, update_matrix([self, other], columns).toarray()
        )


@attrs.frozen(eq=False, slots=False)
class Controller:
    """inputs = -K states. The states are what is measured, the memories, and then any further dynamics."""

    gains: Gains
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    memories: Mapping[str, Memory] = attrs.field(factory=dict)
    dynamics: Mapping[str, Dynamics] = attrs.field(factory=dict)

    @classmethod
    def of(
        cls, gains: Gains, memories: Mapping[str, Memory], dynamics: Mapping[str, Dynamics]
    ) -> "Controller":
        """Put each subsystem's states together, in the order of the memories."""
        states = [
            state
            for name, memory in memories.items()
            for state in (*memory.states, *(dynamics[name].states if name in dynamics else ()))
        ]
        inputs = [u for memory in memories.values() for u in memory.inputs]
        return cls(gains, tuple(states), tuple(inputs), memories, dynamics)

    @cached_property
    def updates(self) -> list[Dynamics]:
        return [*map(Dynamics.of, self.memories.values()), *self.dynamics.values()]

    @cached_property
    def filters(self) -> dict[str, Dynamics]:
        """Each subsystem's states but for its integrators, which a plant's model has already."""
        filters = dict(self.dynamics)
        for name, memory in self.memories.items():
            lags = memory.states[len(memory.measured) : len(memory.states) - len(memory.integral)]
            if lags:
                filters[name] = Dynamics.of(memory).only(lags).joined(filters.get(name))
        return filters

    @cached_property
    def law(self) -> "ControlLaw":
        kept = [state for update in self.updates for state in update.states]
        source = dict(zip(self.states, self.states))
        for memory in self.memories.values():
            source |= zip(memory.states, memory.measured)
        disturbances = dict.fromkeys(w for memory in self.memories.values() for w in memory.disturbances)
        taken = {*kept, *disturbances}
        measured = (*(name for name in source.values() if name not in taken), *disturbances)
        to_states = selection([source[state] for state in self.states], [*kept, *measured])
        u = -gain_matrix(self.gains, self.states, self.inputs) @ to_states
        signals = sparse.vstack([to_states, u], format="csr")
        update, n = update_matrix(self.updates, [*self.states, *self.inputs]) @ signals, len(kept)
        return ControlLaw(update[:, :n], update[:, n:], u[:, :n], u[:, n:], measured)


@attrs.frozen(eq=False, slots=False)
class ControlLaw:
    """memory+ = A memory + B measured,  inputs = C memory + D measured."""

    A: sparse.csr_array
    B: sparse.csr_array
    C: sparse.csr_array
    D: sparse.csr_array
    measured: tuple[str, ...]

    @classmethod
    def static(cls, K: sparse.csr_array, measured: Sequence[str]) -> "ControlLaw":
        inputs, count = K.shape
        empty = (sparse.csr_array(shape) for shape in [(0, 0), (0, count), (inputs, 0)])
        return cls(*empty, -K, tuple(measured))  # type: ignore[call-arg]


def bank_states(signal: str, depth: int, whose: str) -> list[str]:
    return [f"{signal}[{whose} {level}]" for level in range(depth)]


def bank_dynamics(bank: Bank, levels: Sequence[str], signal: str) -> Dynamics:
    """Return the rows of a bank's first levels, which filter one state or input."""
    return Dynamics(levels, (*levels, signal), bank.update[: len(levels), [*range(len(levels)), -1]])


def update_matrix(updates: Sequence[Dynamics], names: Sequence[str]) -> sparse.csr_array:
    """Return the rows that give all next states, over the named states and inputs."""
    if not updates:
        return sparse.csr_array((0, len(names)))
    columns = [name for update in updates for name in update.columns]
    return block_matrix([update.rows for update in updates]) @ selection(columns, names)


def selection(wanted: Sequence[str], names: Sequence[str]) -> sparse.csr_array:
    """Return the matrix that picks some signals from a vector of named ones."""
    place = {name: k for k, name in enumerate(names)}
    if missing := [name for name in wanted if name not in place]:
        raise InputError(
            f"The controller uses {missing[0]!r}, which is unknown. {did_you_mean(missing[0], names)}"
        )
    entries = np.arange(len(wanted)), np.array([place[name] for name in wanted], int)
    return sparse.csr_array((np.ones(len(wanted)), entries), (len(wanted), len(names)))
