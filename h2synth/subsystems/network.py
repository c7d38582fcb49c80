"""A network of subsystems: the problem that a method is given."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from h2synth._arrays import Array, as_names, as_number
from h2synth._frozen import remembered
from h2synth.errors import InputError, did_you_mean
from h2synth.subsystems.graph import Graph
from h2synth.subsystems.interface import Subsystem
from h2synth.subsystems.kinds import forget_model


def _subsystems(value: Any) -> tuple[Subsystem, ...]:
    subsystems = tuple(value) if hasattr(value, "__iter__") else (value,)
    if not all(isinstance(subsystem, Subsystem) for subsystem in subsystems):
        raise InputError("A Network is made of Subsystem objects.")
    return subsystems


@attrs.frozen(eq=False, slots=False, repr=False)
class Network:
    """Coupled subsystems. Iterate over it, or index it by name.

    Parameters
    ----------
    subsystems : sequence of Subsystem
        Their order is the order of the network's states and inputs.
    dt : float, optional
        The sampling period. It only labels the controller.
    """

    subsystems: tuple[Subsystem, ...] = attrs.field(converter=_subsystems)
    dt: float | None = None

    def __attrs_post_init__(self) -> None:
        if self.dt is not None:
            as_number(self.dt, "dt", positive=True)
        as_names([subsystem.name for subsystem in self], "The network")
        as_names((*self.states, *self.inputs), "The network, among its states and inputs,")
        if not self._graph.neighbors:
            raise InputError("A network needs at least one subsystem.")
        states = {subsystem.name: subsystem.states for subsystem in self}
        for subsystem in self:
            require_same_states(subsystem.name, subsystem.neighbors, states)

    @cached_property
    def states(self) -> tuple[str, ...]:
        """The names of all states, in order."""
        return tuple(state for subsystem in self for state in subsystem.states)

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        """The names of all inputs, in order."""
        return tuple(name for subsystem in self for name in subsystem.inputs)

    @cached_property
    def _graph(self) -> Graph:
        return Graph({subsystem.name: tuple(subsystem.neighbors) for subsystem in self})

    @cached_property
    def _by_name(self) -> dict[str, Subsystem]:
        return {subsystem.name: subsystem for subsystem in self}

    @cached_property
    def _position(self) -> dict[str, int]:
        return {name: index for index, name in enumerate((*self.states, *self.inputs))}

    def _locate(self, names: Sequence[str]) -> Array:
        """Return the places of signals in the network's stacked (x, u)."""
        return np.array([self._position[name] for name in names], dtype=int)

    def __iter__(self) -> Iterator[Subsystem]:
        return iter(self.subsystems)

    def __len__(self) -> int:
        return len(self.subsystems)

    def __getitem__(self, name: str) -> Subsystem:
        if name not in self._by_name:
            raise KeyError(f"There is no subsystem {name!r}. {did_you_mean(name, self._by_name)}")
        return self._by_name[name]

    def __repr__(self) -> str:
        return f"Network({len(self)} subsystems, {len(self.states)} states, {len(self.inputs)} inputs)"


def require_same_states(
    name: str, neighbors: Mapping[str, tuple[str, ...]], states: Mapping[str, tuple[str, ...]]
) -> None:
    """Refuse a subsystem that lists a neighbour's states otherwise than that neighbour does."""
    for neighbor, listed in neighbors.items():
        if states.get(neighbor, listed) != listed:
            raise InputError(
                f"subsystem {name!r}: neighbors gives {neighbor!r} the states {list(listed)}, "
                f"but they are {list(states[neighbor])}."
            )


def require_network(network: object) -> None:
    """Refuse anything but a network."""
    if not isinstance(network, Network):
        raise InputError(
            f"A Network is needed, not {type(network).__name__}. Use Network(subsystems), "
            "load_problem(path) or Plant.network(...)."
        )


def require_consistent(network: Network) -> None:
    """Refuse a network whose data contradict what is known."""
    for subsystem in network:
        _ = subsystem._plausible


@remembered
def black_box_view(network: Network) -> Network:
    """Return the network as the black-box methods see it."""
    return attrs.evolve(network, subsystems=[forget_model(subsystem) for subsystem in network])
