"""The one type of controller: gains over named states, and the filters and integrators behind those."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from h2synth.controllers.gains import Gain, Gains, gain_matrix
from h2synth.core import limits
from h2synth.core.arrays import Array, as_array, as_count, as_matrix, as_names, checked
from h2synth.core.errors import InputError, require_among
from h2synth.core.linalg import block_matrix, frequency_response, picking, selection
from h2synth.core.systems import as_system
from h2synth.model.network import Network
from h2synth.model.subsystem import Subsystem


def sum_state(signal: str) -> str:
    """Name the state that integrates a signal."""
    return f"{signal}[sum]"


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
        return (*present, *lags, *(sum_state(signal) for signal in self.integral))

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
    """A linear controller with named signals, such as ``Result.feedback``.

    Its inputs are -K times its states, which are what is measured, and its own filters and integrators.
    :func:`certify`, :func:`analyze` and :class:`Proposal` take one.

    Attributes
    ----------
    measured, inputs : tuple of str
        What it reads and what it sets.

    Examples
    --------
    >>> pi = h2.Controller.from_matrices(([[1.0]], [[1.0]], [[-0.1]], [[-0.5]]), ["y"], ["u"])
    >>> pi.system(dt=2.0).poles()
    array([1.+0.j])
    """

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

    @classmethod
    def static(cls, network: Network, gains: Gains) -> "Controller":
        return cls(gains, network.states, network.inputs)

    @classmethod
    def from_matrices(
        cls, matrices: Sequence[Array], measured: Sequence[str], inputs: Sequence[str]
    ) -> "Controller":
        """Take the (A, B, C, D) of a system from what is measured to the inputs."""
        (A, B, C, D), own = (
            (as_matrix(*pair) for pair in zip(matrices, "ABCD")),
            [f"controller[{k}]" for k in range(len(matrices[0]))],
        )
        states = (*own, *measured)
        gain, update = Gain(inputs, states, -np.hstack([C, D])), Dynamics(own, states, np.hstack([A, B]))
        return cls({"": gain}, states, tuple(inputs), {}, {"": update})

    def alone(self, name: str) -> "Controller":
        """Return one subsystem's part, as it acts while its neighbours' signals are zero."""
        memory, gain, own = (
            self.memories[name],
            self.gains[name],
            self.dynamics.get(name, Dynamics((), (), [])),
        )
        states = (*memory.states, *own.states)
        K = gain.K @ picking(gain.states, states)
        rows = own.rows @ picking(own.columns, (*states, *memory.inputs))
        dynamics = Dynamics(own.states, (*states, *memory.inputs), rows)
        return Controller.of({name: Gain(gain.inputs, states, K)}, {name: memory}, {name: dynamics})

    def response(self, z: Array, signals: Sequence[str]) -> Array:
        """Return K of  u = K y  at some points, where y are these signals."""
        A, B, C, D = self.dense
        K = (frequency_response(A, B, C, z) if len(A) else 0) + D
        return K @ picking(self.measured, signals)

    def system(self, dt: float | None = None, name: str = "controller") -> Any:
        """Return the python-control system from what is measured to the inputs, with the minus sign in it."""
        return as_system(self.matrices, dt, inputs=self.measured, outputs=self.inputs, name=name)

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
    def integrates(self) -> bool:
        return bool((np.abs(np.linalg.eigvals(self.dense[0]) - 1) < 1e-7).any())

    @cached_property
    def remembered_states(self) -> tuple[str, ...]:
        return tuple(state for update in self.updates for state in update.states)

    @cached_property
    def sources(self) -> dict[str, str]:
        """For each state, the signal that it is read from, or itself."""
        read = (pair for memory in self.memories.values() for pair in zip(memory.states, memory.measured))
        return dict(zip(self.states, self.states)) | dict(read)

    @cached_property
    def measured(self) -> tuple[str, ...]:
        """The signals that it reads, with the disturbances last."""
        disturbances = dict.fromkeys(w for memory in self.memories.values() for w in memory.disturbances)
        taken = {*self.remembered_states, *disturbances}
        return (*(name for name in self.sources.values() if name not in taken), *disturbances)

    @cached_property
    def update(self) -> sparse.csr_array:
        """The rows that give the next remembered states, over all states and then the inputs."""
        return update_matrix(self.updates, [*self.states, *self.inputs])

    @cached_property
    def matrices(self) -> tuple[sparse.csr_array, ...]:
        """(A, B, C, D) of the system from what is measured to the inputs."""
        kept = self.remembered_states
        to_states = selection([self.sources[state] for state in self.states], [*kept, *self.measured])
        u = -gain_matrix(self.gains, self.states, self.inputs) @ to_states
        signals = sparse.vstack([to_states, u], format="csr")
        update, n = self.update @ signals, len(kept)
        return update[:, :n], update[:, n:], u[:, :n], u[:, n:]

    @cached_property
    def dense(self) -> tuple[Array, ...]:
        """The same as arrays. For a small controller, these take a tenth of the time to build."""
        kept = self.remembered_states
        signals = [*kept, *self.measured]
        rows = dict(zip(self.states, picking([self.sources[x] for x in self.states], signals)))
        rows |= dict.fromkeys(self.inputs, np.zeros(len(signals)))

        def stacked(names: Sequence[str]) -> Array:
            if missing := [x for x in names if x not in rows]:
                require_among(missing[0], rows, f"The controller uses {missing[0]!r}, which is unknown.")
            return np.reshape([rows[x] for x in names], (len(names), len(signals)))

        for gain in self.gains.values():
            rows |= zip(gain.inputs, -gain.K @ stacked(gain.states))
        update = np.vstack([stacked(()), *(one.rows @ stacked(one.columns) for one in self.updates)])
        return (*np.hsplit(update, [len(kept)]), *np.hsplit(stacked(self.inputs), [len(kept)]))


def update_matrix(updates: Sequence[Dynamics], names: Sequence[str]) -> sparse.csr_array:
    """Return the rows that give all next states, over the named states and inputs."""
    if not updates:
        return sparse.csr_array((0, len(names)))
    columns = [name for update in updates for name in update.columns]
    return block_matrix([update.rows for update in updates]) @ selection(columns, names)
