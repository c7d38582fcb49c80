"""The one inequality behind every certificate: a quadratic form is negative, with room for rounding."""

from collections.abc import Sequence

import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.errors import CertificateError
from h2synth.core.factorizations import eigvalsh
from h2synth.core.linalg import psd_factor, symmetrize
from h2synth.model.specifications import Specifications, rms_limits
from h2synth.model.uncertain.local import UncertainModel

# The least eigenvalue must exceed this times the matrix's size, relative to the terms that formed it.
ROUNDING = 50 * np.finfo(float).eps


class Form:
    """A sum of terms  (outer v)' matrix (outer v),  with a record of how large they were."""

    def __init__(self, size: int) -> None:
        self.total, self.magnitude = np.zeros((size, size)), np.zeros(size)

    def add(self, matrix: Array | float, outer: Array) -> None:
        weighted = matrix * outer if isinstance(matrix, float) else matrix @ outer
        absolute = np.abs(weighted) if isinstance(matrix, float) else np.abs(matrix) @ np.abs(outer)
        self.total += outer.T @ weighted
        self.magnitude += (np.abs(outer) * absolute).sum(axis=0)

    def require_negative(self, strict: int, failure: str) -> None:
        """Require that it is negative definite. After the first few, variables that it ignores drop out."""
        total, scale = symmetrize(self.total), np.sqrt(self.magnitude)
        if not scale.all():
            used = total.any(axis=0) | (scale != 0)
            used[:strict] = True
            total, scale = total[used][:, used], scale[used]
        if not (np.isfinite(total).all() and 0 < scale.min() <= scale.max() < np.inf):
            raise CertificateError(failure)
        if not eigvalsh(total / (scale * scale[:, None]))[-1] < -ROUNDING * len(scale):
            raise CertificateError(failure)


def require_positive(failure: str, *terms: Array) -> None:
    """Require that a sum of matrices is positive definite."""
    form = Form(len(terms[0]))
    for term in terms:
        form.total -= term
        form.magnitude += np.abs(term.diagonal())
    form.require_negative(len(terms[0]), failure)


def sized(matrix: Array | None, size: int, name: str) -> Array:
    """Return the symmetric part of a matrix that must exist and have this size."""
    return symmetrize(require_size(matrix, size, name))


def require_size(matrix: Array | None, size: int, name: str) -> Array:
    if matrix is None or matrix.shape != (size, size):
        raise CertificateError(f"{name} is missing, or not {size} x {size}")
    return matrix


def next_state(
    form: Form,
    model: UncertainModel,
    weights: Sequence[Array],
    signals: Array,
    p: Array,
    claims: Specifications,
) -> Array:
    """Add |y|^2 + |z|^2 - |p|^2 to a form, and return the next state of the model's own rows.

    ``signals`` and ``p`` give (x, u) and the uncertainty's output in the form's variables. Every
    plant that fits has x+ = center (x, u) + R^(1/2) p for some p with |p| <= |z|.
    For an H-infinity level, the form's last variables are d. For a decay rate, x+ is divided by it.
    """
    if len(weights) != len(model.channels):
        raise CertificateError(f"it has {len(weights)} multipliers, where {len(model.channels)} are needed")
    if not all(channel.weights.allows(w) for channel, w in zip(model.channels, weights)):
        raise CertificateError("a multiplier lies outside its cone")
    enclosed = model.enclosed(weights)
    if enclosed is None:
        raise CertificateError("a multiplier does not bound the uncertainty")
    form.add(1.0, np.concatenate([model.output, enclosed.output]) @ signals)
    form.add(-1.0, p)
    after = enclosed.center @ signals + psd_factor(enclosed.R) @ p
    if claims.hinf is not None:
        d = np.eye(len(form.total))[-disturbances(model, claims) :]
        form.add(-(claims.hinf**2), d)
        after = after + model.B_d @ d
    return after / (claims.decay or 1.0)


def disturbances(model: UncertainModel, claims: Specifications) -> int:
    """Return how many of a form's variables stand for d."""
    return 0 if claims.hinf is None else model.B_d.shape[1]


def require_small_inputs(claims: Specifications, inputs: Sequence[str], K: Array, P: Array) -> None:
    """With the state's covariance below P^-1, an input's mean square is below k P^-1 k'."""
    rows = dict(zip(inputs, K))
    for name, limit in rms_limits(claims, inputs).items():
        k = rows[name][None]
        require_positive(f"the input {name!r} may exceed its limit", np.block([[limit**2, k], [k.T, P]]))


def disturbance_cost(P: Array, B_d: Array) -> float:
    """Return trace(B_d' P B_d), rounded upwards."""
    return float(np.vdot(B_d, P @ B_d) + ROUNDING * len(P) * np.vdot(np.abs(B_d), np.abs(P) @ np.abs(B_d)))
