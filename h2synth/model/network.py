"""A network of subsystems: the problem that a method is given."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, cast

import attrs
import numpy as np
from scipy import sparse

from h2synth.agents.graph import Graph
from h2synth.agents.host import Host
from h2synth.agents.messenger import Listener, Messenger
from h2synth.agents.wiring import Wiring
from h2synth.core.arrays import Array, as_names, as_number
from h2synth.core.errors import InputError, did_you_mean, input_error, listing, require_among
from h2synth.core.linalg import block_matrix, selection
from h2synth.data.dataset import Dataset, joint_recording
from h2synth.data.episodes import PERIOD_TOLERANCE
from h2synth.model.equations.subsystem import EquationSubsystem, require_matching_equations
from h2synth.model.kinds import with_model
from h2synth.model.options import FIT
from h2synth.model.sectors import Sector, sectors_of
from h2synth.model.subsystem import Subsystem
from h2synth.sets.confidence import ConfidenceSet, weakest


def _subsystems(value: Any) -> tuple[Subsystem, ...]:
    subsystems = tuple(value) if isinstance(value, Iterable) else (value,)
    if not all(isinstance(subsystem, Subsystem) for subsystem in subsystems):
        raise InputError("A Network is made of Subsystem objects.")
    return subsystems


@attrs.frozen(eq=False, slots=False, repr=False)
class Network:
    r"""Coupled subsystems. Iterate over it, or index it by name.

    .. math::
       x_i^+ = A_i x_{N_i} + B_i u_i + B_{d,i} d_i, \qquad y_i = C_i x_{N_i} + D_i u_i

    Parameters
    ----------
    subsystems : sequence of Subsystem
        Their order is the order of the network's states and inputs.
    dt : float, optional
        The controller's period, after any downsampling. It only labels the controller.

    Examples
    --------
    >>> h2.Network([h2.KnownSubsystem(name="s", states=["x"], inputs=["u"], A=0.5, B=1.0)])
    Network(1 subsystems, 1 states, 1 inputs)
    """

    subsystems: tuple[Subsystem, ...] = attrs.field(converter=_subsystems)
    dt: float | None = None
    # On the copies that a design hands out: the PlantModel in use, any method that is paired with its
    # estimator, the fits so far, who hears the agents, the guarantee that is asked for, and what was changed.
    model = paired = fittings = listener = guarantee = preparation = cast(Any, None)

    def __attrs_post_init__(self) -> None:
        if self.dt is not None:
            as_number(self.dt, "dt", positive=True)
        as_names([subsystem.name for subsystem in self], "The network")
        as_names((*self.states, *self.inputs), "The network, among its states and inputs,")
        if not self.graph.neighbors:
            raise InputError("A network needs at least one subsystem.")
        states = {subsystem.name: subsystem.states for subsystem in self}
        inputs = {subsystem.name: subsystem.inputs for subsystem in self}
        for subsystem in self:
            require_same_signals(subsystem.name, subsystem.neighbors, states, "states")
            require_same_signals(subsystem.name, subsystem.neighbor_inputs, inputs, "inputs")

        require_matching_equations(self, self.dt)
        _ = self.sectors
        periods = {s.name: s.data.period * s.downsample for s in self if s.data is not None and s.data.period}
        for name, period in periods.items():
            expected = self.dt or next(iter(periods.values()))
            if abs(period - expected) > PERIOD_TOLERANCE * expected:
                raise input_error(
                    f"subsystem {name!r}",
                    f"its data advance by {period:.6g} a step, but the network's dt is "
                    f"{expected:g}. Correct dt, or record at that period.",
                )
        owned = set(self.position)
        for subsystem in self:
            for name in subsystem.disturbances:
                if name in owned:
                    raise input_error(
                        subsystem.mention,
                        f"the disturbance {name!r} is a signal of another subsystem. "
                        "List that one under neighbors.",
                    )
        for what, values in {
            "noise.confidence": [s.noise.probability for s in self if isinstance(s.noise, ConfidenceSet)],
            'whether operating_point is "fit"': [s.operating_point == FIT for s in self],
            "link_delay": [s.stated.link_delay for s in self],
            "horizon": [s.stated.horizon for s in self],
            "stable": [s.stable for s in self if s.lags],
            "downsample": [s.downsample for s in self if s.data is not None],
        }.items():
            if len(set(values)) > 1:
                raise InputError(
                    f"The subsystems differ in {what}, which is for the whole network. Make them agree."
                )

    @cached_property
    def states(self) -> tuple[str, ...]:
        """The names of all states, in order."""
        return tuple(state for subsystem in self for state in subsystem.states)

    @cached_property
    def inputs(self) -> tuple[str, ...]:
        """The names of all inputs, in order."""
        return tuple(name for subsystem in self for name in subsystem.inputs)

    @cached_property
    def design_data(self) -> Dataset:
        """All subsystems' ``design_data`` as one dataset: the outputs, the inputs and the disturbances."""
        self.host.require_all("One log of all signals")
        if lacking := [s.name for s in self if s.data is None]:
            raise InputError(f"There are no data for {listing(lacking)}.")
        log = joint_recording({s.name: cast(Dataset, s.design_data) for s in self})
        signals = (*self.states, *self.inputs, *self.disturbances)
        return log.select(signals).altered(predicted=len(self.states))

    @cached_property
    def disturbances(self) -> tuple[str, ...]:
        """The names of all measured disturbances, in order."""
        return tuple(dict.fromkeys(w for subsystem in self for w in subsystem.disturbances))

    @cached_property
    def sectors(self) -> dict[str, Sector]:
        return sectors_of(self)

    @property
    def B_d(self) -> Array:
        """The matrix of the disturbances, with one column for each channel that subsystems share."""
        return disturbance_matrix(self).toarray()

    @property
    def performance_map(self) -> Array:
        """[C D], over the states or outputs and then the inputs. A step costs the square of what it gives."""
        signals, wanted = [x for s in self for x in s.signal_names], (*self.states, *self.inputs)
        return (
            block_matrix([s.performance_map for s in self]) @ selection(signals, wanted, strict=False)
        ).toarray()

    def attached(self, **values: Any) -> "Network":
        twin = copy.copy(self)
        vars(twin).update(values)
        return twin

    @cached_property
    def graph(self) -> Graph:
        return Graph({subsystem.name: tuple(subsystem.neighbors) for subsystem in self})

    @cached_property
    def host(self) -> Host:
        """The process that runs its agents."""
        return Host()

    def anywhere(self, flag: object) -> bool:
        """Tell whether any process has raised a flag. Any branch that all must take goes through this."""
        return self.host.anywhere(bool(flag))

    def messenger(self, listener: Listener | None = None) -> Messenger:
        return Messenger(self.graph, self.host, listener)

    def wiring(self, listener: Listener | None = None) -> Wiring:
        return Wiring(self.messenger(listener), {s.name: s.dimensions for s in self})

    @property
    def needs_fitting(self) -> bool:
        return self.anywhere(any(s.needs_fitting for s in self))

    @property
    def has_equations(self) -> bool:
        return self.anywhere(any(isinstance(s, EquationSubsystem) for s in self))

    @property
    def link_delay(self) -> int:
        """The periods that a signal takes from one subsystem's controller to another's."""
        return self.subsystems[0].stated.link_delay if len(self.graph) > 1 else 0

    @property
    def integrates(self) -> bool:
        return self.anywhere(any(s.integral for s in self))

    @property
    def confidence(self) -> ConfidenceSet | None:
        """What can be said of all its confidence sets together."""
        return weakest(s.noise for s in self)

    def stacked(self, blocks: Iterable[Array]) -> sparse.csr_array:
        """Stack one matrix for each subsystem, over its own signals, into one over the network's (x, u)."""
        signals = [name for s in self for name in s.signal_names]
        return block_matrix(list(blocks)) @ selection(signals, (*self.states, *self.inputs))

    def with_models(self, models: Iterable[Array]) -> "Network":
        """Return the fully known network in which each subsystem has one of these [A B]."""
        return Network([with_model(s, model) for s, model in zip(self, models)], self.dt)

    @cached_property
    def by_name(self) -> dict[str, Subsystem]:
        return {subsystem.name: subsystem for subsystem in self}

    @cached_property
    def position(self) -> dict[str, int]:
        return {name: index for index, name in enumerate((*self.states, *self.inputs))}

    def locate(self, names: Sequence[str]) -> Array:
        """Return the places of signals in the network's stacked (x, u)."""
        return np.array([self.position[name] for name in names], dtype=int)

    def edited(
        self, *, add: Iterable[Subsystem] = (), remove: Iterable[str] = (), replace: Iterable[Subsystem] = ()
    ) -> "Network":
        """Return the network after a change, for :func:`redesign`.

        A subsystem that joins or leaves also changes those that it drives, so replace them in the same call.
        """
        remove, others = as_names(remove, "remove"), _subsystems(replace)
        for name in (*remove, *as_names([s.name for s in others], "replace")):
            require_among(name, self.by_name, f"There is no subsystem {name!r}.")
        kept = self.by_name | {s.name: s for s in others}
        return Network([*(s for name, s in kept.items() if name not in remove), *_subsystems(add)], self.dt)

    def __iter__(self) -> Iterator[Subsystem]:
        return iter(self.subsystems)

    def __len__(self) -> int:
        return len(self.subsystems)

    def __getitem__(self, name: str) -> Subsystem:
        if name not in self.by_name:
            raise KeyError(f"There is no subsystem {name!r}. {did_you_mean(name, self.by_name)}")
        return self.by_name[name]

    def __repr__(self) -> str:
        return f"Network({len(self)} subsystems, {len(self.states)} states, {len(self.inputs)} inputs)"


@attrs.frozen(eq=False, slots=False, repr=False)
class NetworkShare(Network):
    """The subsystems of a network that one process holds, with the graph of the whole.

    A design of a share is no result yet: its bound is this process's part of the whole.
    """

    graph: Graph = attrs.field(kw_only=True)
    host: Host = attrs.field(kw_only=True)


def require_same_signals(
    name: str, listed: Mapping[str, tuple[str, ...]], actual: Mapping[str, tuple[str, ...]], kind: str
) -> None:
    """Refuse a subsystem that lists a neighbour's states or inputs otherwise than that neighbour does."""
    for neighbor, signals in listed.items():
        if actual.get(neighbor, signals) != signals:
            raise input_error(
                f"subsystem {name!r}",
                f"it gives {neighbor!r} the {kind} {list(signals)}, but they are {list(actual[neighbor])}.",
            )


def channel_labels(subsystem: Subsystem) -> Sequence[Any]:
    """Label the columns of B_d, so that only shared disturbances have equal labels."""
    return subsystem.channels or [(subsystem.name, k) for k in range(subsystem.B_d.shape[1])]


def disturbance_matrix(network: Network) -> sparse.csr_array:
    """Return the network's B_d, with one column for each channel that subsystems share."""
    labels = [label for s in network for label in channel_labels(s)]
    return block_matrix([s.B_d for s in network]) @ selection(labels, list(dict.fromkeys(labels)))


def stage_label(network: Network, stage: str) -> str:
    """Name a stage of a design, so that a checkpoint keeps the structures that were tried apart."""
    variant = network.subsystems[0].variant
    return f"{stage} ({variant})" if variant else stage


def require_network(network: object) -> None:
    """Refuse anything but a network."""
    if not isinstance(network, Network):
        remedy = "Use Network(subsystems), load_problem(path) or Plant.network(...)."
        raise InputError(f"A Network is needed, not {type(network).__name__}. {remedy}")


def require_consistent(network: Network) -> None:
    """Refuse a network whose data contradict what is known."""
    for subsystem in network:
        _ = subsystem.consistent_plants
