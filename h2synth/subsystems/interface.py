"""The interface of subsystems."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from h2synth import limits
from h2synth._arrays import Array, as_matrix, as_names, as_semidefinite
from h2synth._frozen import FrozenMapping
from h2synth._linalg import block_diagonal, psd_factor, spans
from h2synth.errors import InputError, located
from h2synth.subsystems.dataset import Dataset, usable_steps, warn_of_missing_values
from h2synth.subsystems.lft import LFT
from h2synth.subsystems.plausible import PlausiblePlants, plausible_plants
from h2synth.uncertainty.interface import UncertaintySet, require_shape


@attrs.frozen(eq=False, kw_only=True, slots=False, repr=False)
class Subsystem(ABC):
    """What one agent knows of  x+ = A x_N + B u + B_d d,  y = C x_N + D u.

    x_N stacks the subsystem's own states and then its neighbours', in the order given.
    A subclass writes ``_lft``, which says what is known of A and B.

    Parameters
    ----------
    name : str
    states, inputs : sequence of str
        Names of its own signals, as in the data.
    neighbors : mapping from name to sequence of str
        The subsystems whose states drive this one, each with the names of its states.
    data : Dataset, optional
        A recording. Only the signals named here are kept.
    noise : UncertaintySet, optional
        Bounds the disturbance during that recording.
    prior : UncertaintySet, optional
        Bounds the unknown block Delta of the LFT.
    B_d : matrix, optional
        The identity by default.
    Q, R : matrix, optional
        Semidefinite weights on its own states and inputs; identities by default.
    C, D : matrix, optional
        The performance output, in place of Q and R. C spans its own states, or all of x_N.
    """

    name: str
    states: Any
    inputs: Any = ()
    neighbors: Any = attrs.field(factory=dict)
    data: Dataset | None = None
    noise: UncertaintySet | None = None
    prior: UncertaintySet | None = None
    B_d: Any = None
    Q: Any = None
    R: Any = None
    C: Any = None
    D: Any = None

    @abstractmethod
    def _lft(self) -> LFT:
        """Split A and B into their known part and an unknown block."""

    def __attrs_post_init__(self) -> None:
        with located(self._place):
            self._settle_names()
            self._settle_weights()
            self._settle_knowledge()

    @cached_property
    def lft(self) -> LFT:
        """The paper's LFT of this subsystem."""
        lft = self._lft()
        if not isinstance(lft, LFT):
            raise InputError(f"{type(self).__name__}._lft must return an LFT.")
        as_matrix(lft.A, "A (over own, then neighbours' states)", len(self.states), len(self.neighborhood))
        as_matrix(lft.B, "B", len(self.states), len(self.inputs))
        return lft

    @cached_property
    def neighborhood(self) -> tuple[str, ...]:
        """The names of the states in x_N."""
        return (*self.states, *(state for states in self.neighbors.values() for state in states))

    def sample_plant(self, rng: Any = None, *, edge: bool = False) -> tuple[Array, Array]:
        """Draw (A, B) from the plants that fit all that is known; from the boundary if ``edge``."""
        return self.lft.close(self._plausible.sample(np.random.default_rng(rng), edge))

    @property
    def _place(self) -> str:
        return f"subsystem {self.name!r}"

    @cached_property
    def _columns(self) -> dict[str, slice]:
        """Where each member of the neighbourhood sits in x_N."""
        members = {self.name: self.states, **self.neighbors}
        return dict(zip(members, spans(map(len, members.values()))))

    @cached_property
    def _output(self) -> Array:
        """[C D], over x_N and u."""
        n, m = len(self.states), len(self.inputs)
        if self.C is None and self.D is None:
            weights = [np.eye(k) if w is None else psd_factor(w).T for w, k in [(self.Q, n), (self.R, m)]]
            own = block_diagonal(weights)
            C, D = own[:, :n], own[:, n:]
        else:
            C = np.zeros((len(self.D), n)) if self.C is None else self.C
            D = np.zeros((len(C), m)) if self.D is None else self.D
        output = np.hstack([C, np.zeros((len(C), len(self.neighborhood) - C.shape[1])), D])
        return output[output.any(axis=1)]

    @cached_property
    def _plausible(self) -> PlausiblePlants:
        """The plants that fit. Raises InconsistentDataError if there are none."""
        with located(self._place):
            return plausible_plants(
                self.name, self.states, self.lft, self.B_d, self.data, self.noise, self.prior
            )

    def _set(self, field: str, value: Any) -> None:
        object.__setattr__(self, field, value)

    def _settle_names(self) -> None:
        as_names([self.name], "name")
        self._set("states", as_names(self.states, "states"))
        self._set("inputs", as_names(self.inputs, "inputs"))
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
        for what, size, limit in [
            ("The number of states", len(self.states), limits.SUBSYSTEM_SIGNALS),
            ("The number of inputs", len(self.inputs), limits.SUBSYSTEM_SIGNALS),
            ("The number of states in its neighbourhood", len(self.neighborhood), limits.NEIGHBORHOOD_STATES),
        ]:
            limits.require_at_most(what, size, limit, "Split the subsystem.")
        as_names((*self.neighborhood, *self.inputs), "The subsystem with its neighbours")

    def _settle_weights(self) -> None:
        n, m = len(self.states), len(self.inputs)
        self._set("B_d", as_matrix(np.eye(n) if self.B_d is None else self.B_d, "B_d", n))
        if self.B_d.shape[1] == 0:
            raise InputError("B_d has no columns. For no disturbance, give one column of zeros.")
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
        for field, kind in [("data", Dataset), ("noise", UncertaintySet), ("prior", UncertaintySet)]:
            if not isinstance(getattr(self, field), kind | None):
                raise InputError(
                    f"{field} must be of type {kind.__name__}, not {type(getattr(self, field)).__name__}."
                )
        lft = self.lft
        if self.prior is not None and not lft.is_known:
            with located("prior"):
                require_shape(self.prior, lft.pattern.shape)
                self.prior._center(lft.pattern.shape)
        if self.data is None:
            if self.prior is None and not lft.is_known:
                raise InputError("Part of the model is unknown. Give data with a noise bound, or a prior.")
            return
        if self.noise is None and not lft.is_known:
            raise InputError(
                "The data need a noise bound, such as noise.energy. `h2synth check` helps to find it."
            )
        data = self.data.select((*self.neighborhood, *self.inputs))
        warn_of_missing_values(data, len(self.states), self._place)
        self._set("data", data)
        samples = len(usable_steps(data, len(self.states)))
        if samples == 0:
            raise InputError("The data hold no step: an episode needs two or more complete rows.")
        if self.noise is not None:
            with located("noise (channels of B_d x samples)"):
                require_shape(self.noise, (self.B_d.shape[1], samples))

    def __repr__(self) -> str:
        return (
            f"{type(self).__name__}({self.name!r}, states={self.states}, neighbors={tuple(self.neighbors)})"
        )
