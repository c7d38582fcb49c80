"""The four kinds of subsystem, from nothing known to all."""

from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from h2synth._arrays import Array, as_matrix, require_keys
from h2synth._frozen import FrozenMapping, remembered
from h2synth._linalg import norm2, spans
from h2synth.errors import InputError, did_you_mean, located
from h2synth.subsystems.dataset import usable_steps
from h2synth.subsystems.fitted import FittedSubsystem
from h2synth.subsystems.interface import Subsystem
from h2synth.subsystems.lft import LFT
from h2synth.subsystems.outputs import OutputSubsystem
from h2synth.uncertainty.interface import UncertaintySet
from h2synth.uncertainty.quadratic import EnergyBound, NormBound
from h2synth.uncertainty.samplewise import PerSampleBound


@attrs.frozen(eq=False, kw_only=True, slots=False, repr=False)
class BlackBoxSubsystem(Subsystem):
    """Nothing of the model is known: Delta = [A B]. See :class:`Subsystem` for the parameters."""

    def _lft(self) -> LFT:
        return LFT.from_entries(*model_entries(self, None, None, {}, {}, None))


@attrs.frozen(eq=False, kw_only=True, slots=False, repr=False)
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
        self._set("coupling", FrozenMapping({name: A[:, self._columns[name]] for name in self.neighbors}))
        return LFT.from_entries(A, B)


@attrs.frozen(eq=False, kw_only=True, slots=False, repr=False)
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


@attrs.frozen(eq=False, kw_only=True, slots=False, repr=False)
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
        if name not in subsystem.neighbors:
            raise InputError(
                f"coupling.{name} is not in neighbors. {did_you_mean(name, subsystem.neighbors)}"
            )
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


def with_model(subsystem: Subsystem, A: Array, B: Array) -> Subsystem:
    """Return the subsystem with this A (over its neighbourhood) and B as its known model."""
    nothing: dict[str, Any] = {"data": None, "noise": None, "prior": None, "sensor_error": {}}
    return LFTSubsystem(**common_fields(subsystem) | nothing, model=LFT(A, B))


@remembered
def forget_model(subsystem: Subsystem) -> Subsystem:
    """Return the subsystem as the black-box methods see it.

    A and B are forgotten, B_d becomes its norm times I, and the noise bound and the prior are
    widened so that they still hold. A fitted subsystem has been through this already.
    """
    if isinstance(subsystem, OutputSubsystem | FittedSubsystem):
        return subsystem
    with located(subsystem._place):
        if subsystem.data is None or subsystem.noise is None:
            raise InputError(
                "A black-box method needs data and a noise bound. Add them, or use a gray-box method."
            )
    lft, noise, prior = subsystem.lft, subsystem.noise, subsystem.prior
    n, size = len(subsystem.states), norm2(subsystem.B_d)
    spherical = np.array_equal(subsystem.B_d, subsystem.B_d[0, 0] * np.eye(n))
    if not spherical and isinstance(noise, UncertaintySet):
        shape = (subsystem.B_d.shape[1], len(usable_steps(subsystem.data, n)))
        noise = subsystem._recorded_noise
        noise = round_bound(noise._radius(shape), noise._sample_radius(shape), shape[1])
    identities = np.array_equal(lft.B_w, np.eye(n)) and np.array_equal(lft._z, np.eye(lft._z.shape[1]))
    if not (identities and lft.pattern.all() and not lft._known.any()):
        prior = None if prior is None or lft.is_known else NormBound(model_radius(subsystem))
    elif spherical:
        return subsystem
    B_d = subsystem.B_d if spherical else size * np.eye(n)
    changed = {
        "noise": noise,
        "prior": prior,
        "B_d": B_d,
        "channels": subsystem.channels if spherical else None,
    }
    return BlackBoxSubsystem(**common_fields(subsystem) | changed)


def model_radius(subsystem: Subsystem) -> float:
    """Bound the 2-norm of [A B] by the known part and the prior."""
    lft = subsystem.lft
    assert subsystem.prior is not None
    radius = subsystem.prior._restricted(lft.pattern)._radius(lft.pattern.shape)
    return norm2(lft._known) + norm2(lft.B_w) * radius * norm2(lft._z)


def round_bound(radius: float, sample_radius: float | None, samples: int) -> UncertaintySet:
    """Return the noise set that keeps only the bounds on norms, and so survives any rotation."""
    if sample_radius is None:
        return EnergyBound(radius**2)
    per_sample = PerSampleBound(sample_radius)
    return (
        per_sample
        if radius**2 >= samples * sample_radius**2 * (1 - 1e-9)
        else per_sample & EnergyBound(radius**2)
    )
