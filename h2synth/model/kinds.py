"""The kinds of subsystem: black box, gray box, known, measured by outputs, and fitted."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from attrs.setters import NO_OP

from h2synth.core import limits
from h2synth.core.arrays import Array, as_count, as_matrix, as_names, require_keys
from h2synth.core.errors import InputError, input_error, require_among
from h2synth.core.immutable import FrozenMapping
from h2synth.core.linalg import spans
from h2synth.model.consistent_plants import ConsistentPlants
from h2synth.model.frequency_weights import as_frequency_weights
from h2synth.model.lft import LFT
from h2synth.model.options import FIT, stated_knowledge
from h2synth.model.sectors import as_sectors, require_obeyed
from h2synth.model.subsystem import Subsystem
from h2synth.sets.confidence import ConfidenceSet

AUTO = "auto"
# For outputs, this many moments of an input within a downsampled step are regressors; the rest is noise.
MOMENTS = 2


@attrs.define(eq=False, kw_only=True, repr=False, slots=False, on_setattr=NO_OP)
class BlackBoxSubsystem(Subsystem):
    """Nothing of the model is known: Delta = [A B]. See :class:`Subsystem` for the parameters."""

    def _lft(self) -> LFT:
        return LFT.from_entries(*model_entries(self, None, None, {}, {}, None))


@attrs.define(eq=False, kw_only=True, repr=False, slots=False, on_setattr=NO_OP)
class GrayBoxSubsystem(Subsystem):
    r"""Some entries of the model are known.

    .. math::
       [A \; B] = [A' \; B'] + B_w \Delta [C_z \; D_z]

    A nan is an unknown entry, and a matrix left out is all unknown. Delta, which a prior bounds,
    spans the rows and columns of [A, coupling..., B, input_coupling..., B_m] that hold a nan, and is
    zero at known entries.

    Parameters
    ----------
    A, B : matrix, optional
        The dynamics of its own states and inputs.
    coupling, input_coupling : mapping from neighbour to matrix, optional
        How that neighbour's states act on this subsystem, and how its ``neighbor_inputs`` do.
    B_m : matrix, optional
        How the measured ``disturbances`` act on it.
    **others
        As for :class:`Subsystem`.

    References
    ----------
    Nestor and Teng, "Distributed Synthesis of Gray-Box Distributed H2 Controllers".

    Examples
    --------
    >>> room = h2.GrayBoxSubsystem(name="room", states=["T"], inputs=["heat"], B=0.5, prior=h2.NormBound(1))
    >>> room.lft.pattern
    array([[ True]])
    """

    A: Any = None
    B: Any = None
    coupling: Any = attrs.field(factory=dict)
    input_coupling: Any = attrs.field(factory=dict)
    B_m: Any = None

    def _lft(self) -> LFT:
        A, B = model_entries(self, self.A, self.B, self.coupling, self.input_coupling, self.B_m)
        A.flags.writeable = B.flags.writeable = False
        self._set("A", A[:, : len(A)])
        own, *foreign, measured = spans(
            map(len, (self.inputs, *self.neighbor_inputs.values(), self.disturbances))
        )
        self._set("B_m", B[:, measured] if self.disturbances else None)
        self._set("B", B[:, own])
        self._set("input_coupling", FrozenMapping(zip(self.neighbor_inputs, (B[:, k] for k in foreign))))
        self._set(
            "coupling", FrozenMapping({name: A[:, self.state_columns[name]] for name in self.neighbors})
        )
        return LFT.from_entries(A, B)


@attrs.define(eq=False, kw_only=True, repr=False, slots=False, on_setattr=NO_OP)
class KnownSubsystem(GrayBoxSubsystem):
    """A, B and each neighbour's coupling are given in full. Data, if any, are checked against them."""

    def _lft(self) -> LFT:
        lft = super()._lft()
        for field, matrix in {
            "A": self.A,
            "B": self.B,
            "B_m": 0.0 if self.B_m is None else self.B_m,
            **{f"coupling.{k}": v for k, v in self.coupling.items()},
            **{f"input_coupling.{k}": v for k, v in self.input_coupling.items()},
        }.items():
            if np.isnan(matrix).any():
                raise InputError(f"{field} is missing or holds nan. Fill it in, or use GrayBoxSubsystem.")
        return lft


@attrs.define(eq=False, kw_only=True, repr=False, slots=False, on_setattr=NO_OP)
class LFTSubsystem(Subsystem):
    """The model is the paper's general LFT.

    Parameters
    ----------
    model : LFT
    **others
        As for :class:`Subsystem`.
    """

    model: LFT

    def _lft(self) -> LFT:
        return self.model


def model_entries(
    subsystem: Any, A: Any, B: Any, coupling: Any, input_coupling: Any, B_m: Any
) -> tuple[Array, Array]:
    """Return A over x_N, and B, with nan for whatever is left out."""
    if not isinstance(coupling, Mapping):
        raise InputError("coupling must map each neighbour's name to a matrix.")
    for name in coupling:
        require_among(name, subsystem.neighbors, f"coupling.{name} is not in neighbors.")
    require_keys(
        input_coupling, subsystem.neighbor_inputs, "input_coupling, which goes with neighbor_inputs,"
    )
    n = len(subsystem.states)

    def block(value: Any, field: str, columns: int) -> Array:
        return as_matrix(
            np.full((n, columns), np.nan) if value is None else value, field, n, columns, allow_nan=True
        )

    couplings = [
        block(coupling.get(k), f"coupling.{k}", len(states)) for k, states in subsystem.neighbors.items()
    ]
    acting = [
        block(input_coupling.get(k), f"input_coupling.{k}", len(inputs))
        for k, inputs in subsystem.neighbor_inputs.items()
    ]
    return np.hstack([block(A, "A", n), *couplings]), np.hstack(
        [block(B, "B", len(subsystem.inputs)), *acting, block(B_m, "B_m", len(subsystem.disturbances))]
    )


def common_fields(subsystem: Subsystem) -> dict[str, Any]:
    """Return the arguments that every kind of subsystem takes."""
    return {field.name: getattr(subsystem, field.name) for field in attrs.fields(Subsystem)}


def with_model(subsystem: Subsystem, model: Array) -> Subsystem:
    """Return the subsystem with this [A B] as its known model."""
    nothing: dict[str, Any] = {"data": None, "noise": None, "prior": None, "sensor_error": {}}
    lft = LFT(*np.hsplit(model, [len(subsystem.neighborhood)]))
    return LFTSubsystem(**common_fields(subsystem) | nothing, model=lft)


@attrs.define(eq=False, kw_only=True, repr=False, slots=False, on_setattr=NO_OP)
class OutputSubsystem(Subsystem):
    r"""y(k+1) is a linear function of the last few y_N, u_N and disturbances, plus filtered white noise.

    .. math::
       A(q) y = B(q) u + C(q) e

    That covers hidden states, delay and sensor noise. A design gives it a dynamic controller, whose
    state is the filtered lags of its own and its neighbours' signals.

    Parameters
    ----------
    outputs : sequence of str
        What it measures. They stand in for ``states`` in all other parameters, so Q weighs them.
    lags : int or "auto"
        How many samples of each signal count. "auto" lets the design choose, and needs a confidence set.
        :class:`Auto` then takes a model with many time scales in place of lags.
    neighbor_inputs : mapping from name to sequence of str, optional
        Name each neighbour's inputs here, unless you know that they do not matter.
    dither : bool
        Your word that the part of each input which is not feedback was really applied to the plant.
    stable : bool
        Your word that the plant settles with no control.
    signs : mapping from input to (mapping from output to 1 or -1), optional
        Your word that more of this input ends in a higher, or a lower, value of that output.
    setpoints : mapping from output to str, optional
        The column of ``data`` that held the set point of this output's loop.
    sectors : mapping from disturbance or input to mapping, optional
        A nonlinear or time-varying channel, which the proof covers. At each step this disturbance is a sum of
        outputs with the weights ``"of"``, times some number between the two ``"slopes"``; or this input acts
        as its command times such a number. That holds while the sum or the command is ``"within"`` a size.
    frequency_weights : mapping from output or input to python-control system or mapping, optional
        The square of this signal through a stable filter adds to the cost. A mapping has its ``"numerator"``
        and ``"denominator"``, in falling powers of z.
    **others
        As for :class:`Subsystem`, except ``prior``, ``B_d``, ``channels`` and ``sensor_error``. The
        loop is designed for the recording's own noise, with any ``load`` and ``disturbances``.

    References
    ----------
    The model and its filtered lags are derived in docs/mathematics.md.

    Examples
    --------
    >>> u, e = np.random.default_rng(0).normal(size=(2, 400))
    >>> data = h2.Dataset(np.convolve(u, [0, 1, 0.5])[:400] + 0.1 * e, u, ["y"], ["u"])
    >>> one = h2.OutputSubsystem(name="s", outputs=["y"], inputs=["u"], lags=2, data=data,
    ...                          noise=h2.ConfidenceSet())
    >>> h2.DistributedGrayBox().design(h2.Network([one])).lags
    {'s': 2}
    """

    outputs: Any
    lags: Any = AUTO
    dither: bool = False
    stable: bool = False
    signs: Any = attrs.field(factory=dict)
    setpoints: Any = attrs.field(factory=dict)
    sectors: Any = attrs.field(factory=dict)
    frequency_weights: Any = attrs.field(factory=dict)
    states: Any = attrs.field(default=(), init=False)

    def __attrs_post_init__(self) -> None:
        self._set("outputs", as_names(self.outputs, f"{self.mention}: outputs"))
        if not self.outputs:
            raise input_error(self.mention, "outputs is empty. Name at least one.")
        self._set("states", self.outputs)
        super().__attrs_post_init__()

    def _lft(self) -> LFT:
        unknown = np.full((len(self.outputs), len(self.signal_names)), np.nan)
        return LFT.from_entries(*np.hsplit(unknown, [len(self.neighborhood)]))

    @property
    def needs_fitting(self) -> bool:
        return True

    def _moments(self, factor: int) -> int:
        return min(factor - 1, MOMENTS)

    def _settle_names(self) -> None:
        super()._settle_names()
        for field, value in stated_knowledge(self).items():
            self._set(field, value)

    def _settle_knowledge(self) -> None:
        if type(self)._lft is not OutputSubsystem._lft:
            raise InputError(
                f"{type(self).__name__}._lft describes a model of the states, and outputs have none. Remove "
                "it, or subclass Subsystem and name the signals as states."
            )
        given = [field for field in ("prior", "channels", "sensor_error") if getattr(self, field)]
        if given or not np.array_equal(self.B_d, np.eye(len(self.outputs))):
            raise InputError(
                f"{(given or ['B_d'])[0]} describes a model of the states, and outputs have none. "
                "Remove it, or name the signals as states."
            )
        if self.data is None:
            raise InputError("A model of outputs comes from data alone. Give data and noise.confidence.")
        if not isinstance(self.lags, str):
            limits.require_at_most("lags", as_count(self.lags, "lags"), limits.LAGS, "Downsample the log.")
        elif self.lags != AUTO:
            raise InputError(f'lags must be "auto" or a whole number, not {self.lags!r:.40}.')
        elif self.noise is not None and not isinstance(self.noise, ConfidenceSet):
            raise InputError(
                'A noise bound is about one model, so it cannot go with lags = "auto". '
                "Give a number of lags, or use noise.confidence."
            )
        super()._settle_knowledge()
        self._set("frequency_weights", as_frequency_weights(self))
        self._set("sectors", as_sectors(self))
        if any(one.of for one in self.sectors.values()) and (
            self.operating_point == FIT or self.downsample > 1
        ):
            raise InputError(
                "A disturbance's sector is about a known operating point, at the log's own period. State "
                "operating_point, and remove any downsample."
            )
        require_obeyed(self.sectors, self.data)


@attrs.define(eq=False, kw_only=True, repr=False, slots=False, on_setattr=NO_OP)
class FittedSubsystem(Subsystem):
    """It holds the plants that fit in place of data, and its B_d is the disturbance in operation."""

    consistent_plants: ConsistentPlants = attrs.field()
    # The subsystem as the user stated it.
    origin: Subsystem
    # The spread of each of its signals in the log.
    signal_spreads: Array = attrs.field()
    # Tells the structures that were tried for one origin apart.
    variant: str = ""

    def _lft(self) -> LFT:
        return self.consistent_plants.lft

    @property
    def stated(self) -> Subsystem:
        return self.origin

    def _settle_knowledge(self) -> None:
        _ = self.lft

    def _require_small(self) -> None:
        """The limits are on what a user states. The choice of a structure keeps to its own."""


def fitted_subsystem(
    source: Subsystem, states: Sequence[str], plants: ConsistentPlants, output: Array, **fields: Any
) -> FittedSubsystem:
    """Return a subsystem over other states. ``output`` is [C D], over the columns of the plants' [A B]."""
    C, D, _ = np.hsplit(output, plants.lft.A.shape[1] + np.array([0, len(source.inputs)]))
    names: dict[str, Any] = {"name": source.name, "states": states, "inputs": source.inputs}
    return FittedSubsystem(**names, C=C, D=D, consistent_plants=plants, origin=source.stated, **fields)
