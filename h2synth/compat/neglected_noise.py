"""Whether a result of version 0.2.0 holds for the noise that its log shows.

That version kept a measured disturbance's pole between 0 and 0.995, took the noise under a stated bound from
the residual, and took all noises as independent. A claim is false if it fails on the plant that fits best.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from h2synth.controllers.closed_loop import OpenLoop, close_loop
from h2synth.controllers.controller import Controller
from h2synth.controllers.gains import Gains
from h2synth.core.arrays import Array
from h2synth.core.errors import CertificateError
from h2synth.core.linalg import block_diagonal, nonzero, psd_factor
from h2synth.data.regression import without
from h2synth.identification.armax.estimate import Estimate
from h2synth.identification.armax.structures import Structure
from h2synth.identification.disturbances import innovations, likeliest
from h2synth.identification.fitting import Fit, Fitting
from h2synth.model.kinds import OutputSubsystem
from h2synth.model.network import channel_labels
from h2synth.model.specifications import Specifications, rms_limits
from h2synth.model.subsystem import Subsystem
from h2synth.sets.confidence import ConfidenceSet

# A larger loop is too much for dense matrices, and gets a warning alone.
MOST_STATES, MOST_HINF_STATES = 2500, 400
# A correlation counts from so many standard errors on.
SIGNIFICANT = 4.0
RELEASED_POLES = (0.0, 0.995)


def refit(fitting: Fitting, structures: Mapping[str, Structure]) -> Fit:
    """Fit a result's structures, with the noise that its version's certificates are about."""
    if all(one.covered for one in structures.values()):
        return fitting.refit(structures)
    own, estimates = fitting.estimated(structures)
    for s in fitting.network:
        if s.lags and not isinstance(s.noise, ConfidenceSet) and (regression := estimates[s.name].regression):
            estimates[s.name] = attrs.evolve(estimates[s.name], root=regression.fit.residual_root())
    return fitting.realized(own, estimates, partial(likeliest, poles=RELEASED_POLES))


def neglected_noise(fitting: Fitting, structures: Mapping[str, Any], *claims: Any) -> str:
    """Return a warning if that version left out some noise. Raises CertificateError if a claim fails."""
    if all(getattr(one, "covered", True) for one in structures.values()) or not (
        left_out := _neglected(fitting)
    ):
        return ""
    if false := _false_claim(fitting, structures, *claims):
        raise CertificateError(f"version 0.2.0 left out {left_out}, and with that {false}. Design again")
    return f"Version 0.2.0 left out {left_out}, so some plants that fit may exceed the bound. Design again."


def _neglected(fitting: Fitting) -> str:
    """Name what the log shows and that version left out; empty if there is nothing."""
    network = fitting.network
    poles = [
        likeliest(log, s.signal_names.index(w)).pole
        for s in network
        if (log := s.design_data)
        for w in s.disturbances
    ]
    found = {
        "a measured disturbance's persistence": any(
            not RELEASED_POLES[0] - 0.1 <= pole <= RELEASED_POLES[1] for pole in poles
        ),
        "the level of the stated noise bound": any(
            isinstance(s, OutputSubsystem) and not isinstance(s.noise, ConfidenceSet) for s in network
        ),
        "the correlation of the noises": (fitting.covers_correlation or fitting.rests_on_outputs)
        and fitting.correlation.factor > 1,
    }
    return " and ".join(what for what, flag in found.items() if flag)


def _false_claim(
    fitting: Fitting,
    structures: Mapping[str, Structure],
    gains: Gains,
    h2_bound: float,
    claims: Specifications,
) -> str:
    """Say which claim fails with the noise that the log shows; empty if none is seen to."""
    fit = fitting.realized(*fitting.estimated(structures), likeliest)
    network = fit.network
    if len(network.states) > MOST_STATES:
        return ""
    channels = [_channels(s, fit.estimates[s.name], network[s.name]) for s in fitting.network]
    names = [label for s in network for label in channel_labels(s)]
    B_d = sparse.csr_array(
        block_diagonal([s.B_d for s in network]) @ psd_factor(_covariance(channels, names))
    )
    loop = close_loop(attrs.evolve(OpenLoop.of(network), B_d=B_d), Controller.static(network, gains))
    if (X := loop.covariance()) is None:
        return "the loop is unstable"
    if (norm := math.sqrt(loop.C.multiply(loop.C @ X).sum())) > h2_bound:
        return f"the H2 norm is {norm:.4g}, above the bound {h2_bound:.4g}"
    if claims.hinf and len(X) <= MOST_HINF_STATES and (peak := loop.hinf_norm()) > claims.hinf:
        return f"the H-infinity norm is {peak:.4g}, above the bound {claims.hinf:.4g}"
    sizes = dict(zip(network.inputs, loop.input_rms())) if claims.input_rms else {}
    beyond = [u for u, limit in rms_limits(claims, network.inputs).items() if sizes[u] > limit]
    return f"the input {beyond[0]!r} exceeds its limit" if beyond else ""


def _channels(s: Subsystem, estimate: Estimate, fitted: Subsystem) -> list[Array]:
    """Return what the log shows of the columns of B_d in each step: the noise, and each disturbance."""
    log, count = s.design_data, fitted.B_d.shape[1] - len(s.disturbances)
    if log is None or (regression := estimate.regression) is None:
        return [np.zeros((count, 1))]
    residual = without(regression.nuisance, regression.after - estimate.nominal @ regression.past)
    noise, width = np.zeros((count, len(log.continues))), estimate.root.shape[1]
    shown = np.linalg.pinv(fitted.B_d[: len(residual), :width]) @ residual
    if not isinstance(s, OutputSubsystem):
        # With states, B_d sets the size.
        shown /= nonzero(np.sqrt(np.mean(shown**2, axis=1, keepdims=True)))
    noise[:width, regression.steps] = shown
    rows = map(s.signal_names.index, s.disturbances)
    return [noise, *(innovations(log, row, likeliest(log, row))[None] for row in rows)]


def _covariance(channels: list[list[Array]], names: list[object]) -> Array:
    groups = [group for own in channels for group in own]
    steps = max(group.shape[1] for group in groups)
    rows = np.vstack([np.pad(group, ((0, 0), (0, steps - group.shape[1]))) for group in groups])
    shown = rows @ rows.T / max(np.count_nonzero(rows.any(axis=0)), 1)
    apart = 1 - block_diagonal([np.ones((len(group),) * 2) for group in groups])
    significant = np.abs(shown) > SIGNIFICANT * np.sqrt(np.outer(*[np.diag(shown)] * 2) / steps)
    number = np.array([names.index(name) for name in names])
    return np.where(number[:, None] == number, 1.0, shown * apart * significant)
