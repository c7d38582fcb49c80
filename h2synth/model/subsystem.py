"""The interface of subsystems."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, cast

import attrs
import numpy as np
from attrs.setters import NO_OP

from h2synth.agents.wiring import Dimensions
from h2synth.core.arrays import Array, as_matrix, as_names, as_semidefinite, require_keys
from h2synth.core.errors import InputError, located, require_type
from h2synth.core.extensible import Extensible, is_being_built
from h2synth.core.immutable import FrozenMapping
from h2synth.core.limits import NEIGHBORHOOD_STATES, SUBSYSTEM_SIGNALS, require_at_most
from h2synth.core.linalg import block_diagonal, identity, psd_factor, spans
from h2synth.data.dataset import Dataset, warn_of_missing_values
from h2synth.model.consistency import Recording, consistent_plants
from h2synth.model.consistent_plants import ConsistentPlants
from h2synth.model.data_matrices import DataMatrices
from h2synth.model.lft import LFT
from h2synth.model.options import FIT, operating_options, tolerated_weights
from h2synth.sets.confidence import ConfidenceSet
from h2synth.sets.uncertainty import Samples, UncertaintySet, depends_on_data, given_data, require_shape


@attrs.define(eq=False, kw_only=True, repr=False, slots=False, on_setattr=NO_OP)
class Subsystem(Extensible, ABC):
    """What one agent knows of  x+ = A x_N + B u + B_d d,  y = C x_N + D u.

    x_N stacks the subsystem's own states and then its neighbours', in the order given. B spans its
    own inputs and then any ``neighbor_inputs``.
    A subclass writes ``_lft``, which says what is known of A and B.

    Parameters
    ----------
    name : str
    states, inputs : sequence of str
        Names of its own signals, as in the data.
    neighbors : mapping from name to sequence of str
        The subsystems whose states drive this one, each with the names of its states.
    neighbor_inputs : mapping from name to sequence of str, optional
        The neighbours whose inputs act on this subsystem within one step, each with all its inputs.
    data : Dataset, optional
        A recording. Only the signals named here are kept.
    noise : UncertaintySet or ConfidenceSet, optional
        Bounds the disturbance during that recording, or takes it as white noise of unknown size.
    prior : UncertaintySet, optional
        Bounds the unknown block Delta of the LFT.
    B_d : matrix, optional
        The identity by default.
    channels : sequence of str, optional
        Names for the columns of B_d. A name that several subsystems use is one disturbance.
    Q, R : matrix, optional
        Semidefinite weights on its own states and inputs; identities by default.
    tolerance : mapping from name to float, optional
        In place of Q or R, which it fills in: this state or input has the weight 1 / tolerance^2.
    C, D : matrix, optional
        The performance output, in place of Q and R. C spans its own states, or all of x_N.
    disturbances : sequence of str, optional
        Recorded signals that act on it and are not ours to set. The controller reads them too, and
        their effect is a last block of B.
    integral : sequence of str, or mapping from name to weight, optional
        The states, or outputs, that are to follow a set point with no offset.
    load : mapping from input to float, optional
        The root mean square of a white load at that input in closed-loop operation, which is not measured.
    limits : mapping from input to (low, high), optional
        In the log's units. The exported controller clips to them; the design ignores them.
    bands : mapping from state to (low, high), optional
        In the log's units. The exported controller and :func:`experiment` keep within them where they can.
    rate_limits : mapping from input to float, optional
        The largest change in one period of the controller, which the exported one keeps to.
    max_order : int, optional
        The most states of its feedback controller, with its integrators.
    operating_point : "fit" or mapping, optional
        "fit" makes a constant offset one more unknown. A mapping tells the exported controller from
        which values the signals and the data are measured (see :meth:`Dataset.centered`).
    downsample : int, optional
        Design for this many periods of the data. The model and the noise bound are then for that step.
    input_shift : int, optional
        The number of rows by which the inputs were logged late.
    sensor_error : mapping from state to float, optional
        A hard bound on the error of each recorded state, its neighbours' too.
    horizon : int, optional
        For outputs, the steps from rest that a result's ``horizon`` is for. By default a tenth of the log.
    link_delay : int, optional
        Other subsystems' signals reach its controller this many of the controller's periods late.
    """

    name: str
    states: Any
    inputs: Any = ()
    neighbors: Any = attrs.field(factory=dict)
    neighbor_inputs: Any = attrs.field(factory=dict)
    data: Dataset | None = None
    noise: Any = None
    prior: UncertaintySet | None = None
    B_d: Any = None
    channels: Any = None
    Q: Any = None
    R: Any = None
    C: Any = None
    D: Any = None
    disturbances: Any = ()
    integral: Any = ()
    load: Any = attrs.field(factory=dict)
    limits: Any = attrs.field(factory=dict)
    operating_point: Any = attrs.field(factory=dict)
    downsample: int = 1
    input_shift: int = 0
    sensor_error: Any = attrs.field(factory=dict)
    link_delay: int = 0
    horizon: int | None = None
    tolerance: Any = attrs.field(factory=dict)
    bands: Any = attrs.field(factory=dict)
    rate_limits: Any = attrs.field(factory=dict)
    max_order: int | None = None
    # Subsystems with outputs have these as fields, and fitted ones the last.
    lags = cast(Any, 0)
    dither = stable = False
    signs = setpoints = sectors = frequency_weights = cast(Any, FrozenMapping({}))
    variant = ""

    @abstractmethod
    def _lft(self) -> LFT:
        """Split A and B into their known part and an unknown block."""

    def __attrs_post_init__(self) -> None:
        with located(self.mention):
            self._settle_names()
            self._settle_weights()
            for field, value in operating_options(self).items():
                self._set(field, value)
            if not is_being_built(self):
                self._settle_knowledge()

    @cached_property
    def lft(self) -> LFT:
        """The paper's LFT of this subsystem."""
        lft = self._lft()
        require_type(lft, LFT, f"What {type(self).__name__}._lft returns")
        as_matrix(lft.A, "A (over own, then neighbours' states)", len(self.states), len(self.neighborhood))
        as_matrix(lft.B, "B", len(self.states), len(self.signal_names) - len(self.neighborhood))
        return lft

    @cached_property
    def neighborhood(self) -> tuple[str, ...]:
        """The names of the states in x_N."""
        return (*self.states, *(state for states in self.neighbors.values() for state in states))

    @property
    def stated(self) -> "Subsystem":
        """The subsystem as its user stated it, with its data. For a fitted one, that is another."""
        return self

    @cached_property
    def design_data(self) -> Dataset | None:
        """Its data as a design uses them: shifted, downsampled, and centred if the offset is fitted."""
        log = self.resampled_data
        return log.less_mean() if log is not None and self.operating_point == FIT else log

    @cached_property
    def resampled_data(self) -> Dataset | None:
        """Its data at the period of the design, in the log's own units."""
        log, factor = self.data, self.downsample
        if log is not None and self.input_shift:
            log = log.shifted(self.input_rows, self.input_shift)
        if log is None or factor == 1:
            return log
        if factor >= log.signals.shape[1]:
            raise InputError(
                f"downsample = {factor} leaves no step of a log with {log.signals.shape[1]} rows."
            )
        return log.downsampled(self.input_rows, factor, self._moments(factor))

    def sample_plant(self, rng: Any = None, *, edge: bool = False) -> tuple[Array, Array]:
        """Draw (A, B) from the plants that fit all that is known; from the boundary if ``edge``."""
        return self.lft.close(self.consistent_plants.sample(np.random.default_rng(rng), edge))

    @property
    def mention(self) -> str:
        return f"subsystem {self.name!r}"

    @cached_property
    def state_columns(self) -> dict[str, slice]:
        """Where each member of the neighbourhood sits in x_N."""
        members = {self.name: self.states, **self.neighbors}
        return dict(zip(members, spans(map(len, members.values()))))

    @cached_property
    def foreign_inputs(self) -> tuple[str, ...]:
        return tuple(name for names in self.neighbor_inputs.values() for name in names)

    @cached_property
    def foreign_columns(self) -> dict[str, slice]:
        """Where the inputs of each neighbour that acts on it sit among the foreign ones."""
        return dict(zip(self.neighbor_inputs, spans(map(len, self.neighbor_inputs.values()))))

    @cached_property
    def signal_names(self) -> tuple[str, ...]:
        """The names of the columns of [A B]."""
        return (*self.neighborhood, *self.inputs, *self.foreign_inputs, *self.disturbances)

    @property
    def input_rows(self) -> Array:
        """The places of its own and the foreign inputs among its signals."""
        return np.arange(len(self.neighborhood), len(self.signal_names) - len(self.disturbances))

    @property
    def dimensions(self) -> Dimensions:
        counts = (
            {j: len(names) for j, names in own.items()} for own in (self.neighbors, self.neighbor_inputs)
        )
        return Dimensions(len(self.states), len(self.inputs), *counts)

    @cached_property
    def signal_spreads(self) -> Array:
        """The size of each of its signals, as far as a fit has shown it."""
        return np.ones(len(self.signal_names))

    @property
    def central_model(self) -> Array:
        """[A B] of a plant near the centre of those that fit."""
        return self.lft.model(self.consistent_plants.member)

    @property
    def needs_fitting(self) -> bool:
        """Whether it must be turned into an ordinary subsystem before a method can take it."""
        resampled = self.data is not None and (self.downsample > 1 or self.input_shift > 0)
        in_service = bool(self.disturbances or self.integral or self.load)
        return isinstance(self.noise, ConfidenceSet) or self.operating_point == FIT or resampled or in_service

    @cached_property
    def performance_map(self) -> Array:
        """[C D], over x_N and u."""
        n, m = len(self.states), len(self.inputs)
        if self.C is None and self.D is None:
            weights = [identity(k) if w is None else psd_factor(w).T for w, k in [(self.Q, n), (self.R, m)]]
            own = block_diagonal(weights)
            C, D = own[:, :n], own[:, n:]
        else:
            C = np.zeros((len(self.D), n)) if self.C is None else self.C
            D = np.zeros((len(C), m)) if self.D is None else self.D
        output, first = np.zeros((len(C), len(self.signal_names))), len(self.neighborhood)
        output[:, : C.shape[1]], output[:, first : first + m] = C, D
        return output[output.any(axis=1)]

    @cached_property
    def consistent_plants(self) -> ConsistentPlants:
        """The plants that fit. Raises InconsistentDataError if there are none."""
        with located(self.mention):
            if self.needs_fitting:
                raise InputError(
                    "its plants depend on a fit of the network. Use result.fitted(network) or Plant.sample."
                )
            recording = None
            if self.data is not None and self.noise is not None:
                evidence = partial(
                    DataMatrices.of, self.lft, self.B_d, self.data, sensor_error=self.sensor_error
                )
                recording = Recording(self.data, self.from_sensors, evidence)
            return consistent_plants(
                self.name, self.lft, self.states, recording, self.recorded_noise, self.prior
            )

    @cached_property
    def recorded_noise(self) -> Any:
        """The noise set, after it has seen the data."""
        if self.data is None or not isinstance(self.noise, UncertaintySet) or not depends_on_data(self.noise):
            return self.noise
        steps = self.data.steps(1)
        samples = Samples(dict(zip(self.data.names, self.data.signals.take(steps, 1))), steps)
        return given_data(self.noise, samples, self.inputs)

    @property
    def from_sensors(self) -> Array:
        """Which of its signals come from sensors."""
        return np.array([name not in self.inputs + self.foreign_inputs for name in self.signal_names])

    def _moments(self, factor: int) -> int:
        """Return how many moments of an input within a downsampled step are regressors."""
        return factor - 1

    def _set(self, field: str, value: Any) -> None:
        object.__setattr__(self, field, value)

    def _settle_names(self) -> None:
        as_names([self.name], "name")
        self._set("states", as_names(self.states, "states"))
        self._set("inputs", as_names(self.inputs, "inputs"))
        self._set("disturbances", as_names(self.disturbances, "disturbances"))
        if not self.states:
            raise InputError("states is empty. Name at least one.")
        if not isinstance(self.neighbors, Mapping):
            raise InputError('neighbors must map each name to its states, as {"bus2": ["theta2", "omega2"]}.')
        if self.name in as_names(self.neighbors, "neighbors"):
            raise InputError("neighbors lists the subsystem itself. Remove it.")
        neighbors = {
            name: as_names(states, f"the states of {name!r}") for name, states in self.neighbors.items()
        }
        self._set("neighbors", FrozenMapping(neighbors))
        require_keys(self.neighbor_inputs, neighbors, "neighbor_inputs, which must name neighbours,")
        acting = {j: as_names(self.neighbor_inputs.get(j, ()), f"the inputs of {j!r}") for j in neighbors}
        self._set("neighbor_inputs", FrozenMapping({j: names for j, names in acting.items() if names}))
        self._require_small()
        as_names(self.signal_names, "The subsystem with its neighbours")

    def _require_small(self) -> None:
        for what, size, limit in [
            ("The number of states", len(self.states), SUBSYSTEM_SIGNALS),
            ("The number of inputs", len(self.inputs), SUBSYSTEM_SIGNALS),
            ("The number of states in its neighbourhood", len(self.neighborhood), NEIGHBORHOOD_STATES),
        ]:
            require_at_most(what, size, limit, "Split the subsystem.")

    def _settle_weights(self) -> None:
        n, m = len(self.states), len(self.inputs)
        self._set("B_d", as_matrix(np.eye(n) if self.B_d is None else self.B_d, "B_d", n))
        if self.B_d.shape[1] == 0:
            raise InputError("B_d has no columns. For no disturbance, give one column of zeros.")
        if self.channels is not None:
            self._set("channels", as_names(self.channels, "channels"))
            if len(self.channels) != self.B_d.shape[1]:
                raise InputError(f"channels needs {self.B_d.shape[1]} names, one for each column of B_d.")
        # Only Q and R are kept, so that a copy can be given others.
        for field, value in {**tolerated_weights(self), "tolerance": FrozenMapping[str, Any]({})}.items():
            self._set(field, value)
        if (self.Q is not None or self.R is not None) and (self.C is not None or self.D is not None):
            raise InputError("Give either Q and R, or C and D, not both.")
        for field, size in [("Q", n), ("R", m)]:
            if getattr(self, field) is not None:
                self._set(field, as_semidefinite(getattr(self, field), field, size))
        if self.C is not None:
            self._set("C", as_matrix(self.C, "C"))
            if self.C.shape[1] not in (n, len(self.neighborhood)):
                raise InputError(
                    f"C has {self.C.shape[1]} columns. It needs {n} (own states) or "
                    f"{len(self.neighborhood)} (own, then neighbours' states)."
                )
        if self.D is not None:
            self._set("D", as_matrix(self.D, "D", None if self.C is None else len(self.C), m))

    def _settle_knowledge(self) -> None:
        bound = None if isinstance(self.noise, ConfidenceSet) else self.noise
        for field, value in [("data", self.data), ("noise", bound), ("prior", self.prior)]:
            if value is not None:
                require_type(value, Dataset if field == "data" else UncertaintySet, field)
        lft = self.lft
        if self.prior is not None and not lft.is_known:
            with located("prior"):
                require_shape(self.prior, lft.pattern.shape)
                self.prior._center(lft.pattern.shape)
        if self.data is None:
            if isinstance(self.noise, ConfidenceSet) or self.operating_point == FIT or self.disturbances:
                raise InputError(
                    "A confidence set, a fitted operating point and disturbances each need data."
                )
            if self.prior is None and not lft.is_known:
                raise InputError("Part of the model is unknown. Give data with a noise bound, or a prior.")
            return
        if self.noise is None and not lft.is_known:
            raise InputError(
                "The data need a noise bound that you vouch for, such as noise.energy, or noise.confidence."
            )
        data = self.data.setting_aside(list(self.setpoints.values())) if self.setpoints else self.data
        data = data.select(self.signal_names).altered(predicted=len(self.states))
        self._set("data", data)
        # A slow sensor has no values in the rows that downsampling skips.
        if self.downsample > 1 and np.isnan(data.signals[: data.predicted]).any():
            data = data.downsampled(self.input_rows, self.downsample, 0)
        warn_of_missing_values(data, self.mention)
        samples = len(data.steps(1))
        if samples == 0:
            raise InputError("The data hold no step: an episode needs two or more complete rows.")
        if isinstance(self.noise, UncertaintySet) and not self.needs_fitting:
            with located("noise (channels of B_d x samples)"):
                require_shape(self.noise, (self.B_d.shape[1], samples))

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.name!r}, states={self.states}, neighbors={tuple(self.neighbors)})"
        )
