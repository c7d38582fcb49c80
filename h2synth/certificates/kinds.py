"""The kinds of certificate. docs/mathematics.md proves what each one implies."""

from collections.abc import Mapping
from typing import Any, ClassVar

import attrs
import numpy as np

from h2synth.core.arrays import Array, as_array, as_count, as_matrix, as_number, checked
from h2synth.core.errors import InputError
from h2synth.core.immutable import FrozenMapping
from h2synth.model.forgetting import Forgotten
from h2synth.model.specifications import PLAIN, Specifications
from h2synth.model.uncertain.central import MODELS

MOST_HOPS, LONGEST_HORIZON = 16, 4096


def _vectors(value: Any) -> tuple[Array, ...]:
    return tuple(as_array(vector, "weights") for vector in value)


def _matrix(value: Any) -> Array:
    return as_matrix(value, "a matrix of the certificate")


def _margin(value: Any) -> float:
    return as_number(value, "margin")


def _matrices(table: Any) -> Mapping[Any, Array]:
    return FrozenMapping({key: _matrix(value) for key, value in dict(table).items()})


def _vector_lists(table: Any) -> Mapping[str, tuple[Array, ...]]:
    return FrozenMapping({key: _vectors(value) for key, value in dict(table).items()})


def _multipliers(table: Any) -> Mapping[str, float]:
    return FrozenMapping({x: as_number(value, "a sector's multiplier") for x, value in dict(table).items()})


def _require_claims(certificate: Any) -> None:
    claims, second = certificate.specifications, certificate.covariance
    if not isinstance(claims, Specifications) or (claims.objective == "hinf" and claims.hinf is None):
        raise InputError("specifications must be a Specifications, with hinf if that is the objective.")
    if second is not None and (
        type(second) is not type(certificate) or second.forgets != certificate.forgets
    ):
        raise InputError("covariance must be a certificate of the same kind.")


@attrs.frozen(eq=False, repr=False)
class CentralizedCertificate:
    """A Lyapunov function x' P x of the whole network, with its multipliers.

    Attributes
    ----------
    P : array
    weights : tuple of arrays
        The weights of each multiplier's cone.
    uncertainty : {"separate", "pooled", "unstructured"}
        How the data were combined: per subsystem, or as in the paper's methods (iv) and (iii).
    specifications : Specifications
        What else it proves.
    covariance : CentralizedCertificate or None
        For limits on the inputs: a second certificate, whose P^-1 exceeds the state's covariance.
    sectors : mapping from signal to float
        The multiplier of each of the network's sectors.
    """

    P: Array = attrs.field(converter=_matrix)
    weights: tuple[Array, ...] = attrs.field(converter=_vectors)
    uncertainty: str = "separate"
    specifications: Specifications = attrs.field(default=PLAIN, kw_only=True)
    covariance: "CentralizedCertificate | None" = attrs.field(default=None, kw_only=True)
    sectors: Any = attrs.field(factory=dict, kw_only=True, converter=_multipliers)

    def __attrs_post_init__(self) -> None:
        _require_claims(self)
        if self.uncertainty not in MODELS:
            raise InputError(f"uncertainty is one of {list(MODELS)}, not {self.uncertainty!r}.")

    @property
    def forgets(self) -> Forgotten:
        """What of the subsystems' knowledge it does not rely on."""
        return "model" if self.uncertainty == "unstructured" else "nothing"

    def __repr__(self) -> str:
        return f"CentralizedCertificate({len(self.P)} states, {self.uncertainty})"


@attrs.frozen(eq=False, repr=False)
class DistributedCertificate:
    """A Lyapunov function that each agent checks with its own data alone.

    Attributes
    ----------
    P : mapping from subsystem to array
        The diagonal blocks of the Lyapunov matrix.
    weights : mapping from subsystem to tuple of arrays
        The weights of its multiplier's cone.
    supply : mapping from (i, j) to array
        A quadratic form that i subtracts and j adds: in (x_j, u_j), or in (x_i, x_j, x_i+, x_j+, u_i, u_j).
        An end's inputs count only if they act on the other end.
    edge_P : mapping from (i, j) to array
        A positive definite form in (x_i, x_j) whose off-diagonal block is the Lyapunov matrix's.
    black_box : bool
        Whether the models were forgotten first.
    specifications, covariance
        As for :class:`CentralizedCertificate`.
    margin : float
        The inequalities hold with ``(1 - margin) |p|^2`` for the uncertainty's output p. If that is not zero,
        the bound is tightened by following each impulse for some steps.
    """

    P: Any = attrs.field(converter=_matrices)
    weights: Any = attrs.field(converter=_vector_lists)
    supply: Any = attrs.field(converter=_matrices)
    edge_P: Any = attrs.field(factory=dict, converter=_matrices)
    black_box: bool = False
    specifications: Specifications = attrs.field(default=PLAIN, kw_only=True)
    covariance: "DistributedCertificate | None" = attrs.field(default=None, kw_only=True)
    margin: float = attrs.field(default=0.0, kw_only=True, converter=_margin)

    def __attrs_post_init__(self) -> None:
        _require_claims(self)
        edges = (*self.supply, *self.edge_P)
        if not all(isinstance(edge, tuple) and len(edge) == 2 for edge in edges):
            raise InputError("supply and edge_P must be keyed by pairs of subsystem names.")
        if not isinstance(self.black_box, bool | np.bool_):
            raise InputError(f"black_box must be true or false, not {self.black_box!r}.")

    @property
    def forgets(self) -> Forgotten:
        return "model" if self.black_box else "nothing"

    def __repr__(self) -> str:
        return f"DistributedCertificate({len(self.P)} subsystems, {len(self.edge_P)} coupled edges)"


@attrs.frozen(eq=False)
class LocalizedCertificate:
    """How far the agents must follow their impulse responses for the small-gain theorem to hold.

    Attributes
    ----------
    hops, horizon : int
        In edges of the graph, and in steps.
    """

    hops: int = checked(as_count, "hops")
    horizon: int = checked(as_count, "horizon")
    specifications: Specifications = attrs.field(default=PLAIN, kw_only=True)
    covariance: None = attrs.field(default=None, init=False, repr=False)
    forgets: ClassVar[Forgotten] = "nothing"

    def __attrs_post_init__(self) -> None:
        if self.specifications != PLAIN or self.hops > MOST_HOPS or self.horizon > LONGEST_HORIZON:
            raise InputError(
                f"A localized certificate proves an H2 bound alone, within {MOST_HOPS} hops and "
                f"{LONGEST_HORIZON} steps."
            )


@attrs.frozen
class SampledCertificate:
    """No proof: the claims rest on the test on new draws alone, which the result's ``sampling`` records."""

    specifications: Specifications = attrs.field(default=PLAIN, kw_only=True)
    covariance: None = attrs.field(default=None, init=False, repr=False)
    forgets: ClassVar[Forgotten] = "nothing"


Proof = CentralizedCertificate | DistributedCertificate | LocalizedCertificate
Certificate = Proof | SampledCertificate
