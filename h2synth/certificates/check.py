"""The check that alone makes a result certified."""

import math
from typing import Any

import numpy as np

from h2synth.certificates.dissipation import (
    Form,
    disturbance_cost,
    disturbances,
    next_state,
    require_positive,
    require_small_inputs,
    sized,
)
from h2synth.certificates.distributed import agent_costs
from h2synth.certificates.game import tightened_costs
from h2synth.certificates.kinds import (
    CentralizedCertificate,
    Certificate,
    DistributedCertificate,
    LocalizedCertificate,
    Proof,
)
from h2synth.certificates.localized import localized_costs
from h2synth.certificates.sectors import SectorLoop, require_sectors_covered
from h2synth.controllers.gains import Gains, as_gains, dense_gain
from h2synth.core.arrays import Array
from h2synth.core.errors import CertificateError, InputError, UnboundedUncertaintyError
from h2synth.core.threads import single_threaded_blas
from h2synth.model.network import Network, require_network
from h2synth.model.specifications import UNIT_GAIN, Specifications
from h2synth.model.uncertain.central import MODELS
from h2synth.model.uncertain.local import UncertainModel


def check_certificate(network: Network, gains: Any, certificate: Certificate) -> float:
    r"""Return the H2 bound that a certificate proves for these gains, or raise CertificateError.

    .. math::
       V(x^+) - V(x) + |y|^2 < 0 \quad\Rightarrow\quad \|T_{d \to y}\|_2^2 \le
       \operatorname{tr}(B_d^\top P B_d)

    The check uses no solver: it forms the closed loop's dissipation inequality in NumPy, from the
    network's own data, and requires it to hold strictly. That proves the certificate's specifications too.

    Parameters
    ----------
    network : Network
    gains : matrix or mapping
        With u = -K x.
    certificate : CentralizedCertificate or DistributedCertificate

    Returns
    -------
    float

    Examples
    --------
    >>> lone = h2.KnownSubsystem(name="s", states=["x"], inputs=["u"], A=0.5, B=1.0)
    >>> round(h2.check_certificate(h2.Network([lone]), [[0.0]], h2.CentralizedCertificate(4.0, [])), 6)
    2.0
    """
    require_network(network)
    if any(subsystem.needs_fitting for subsystem in network):
        raise InputError("A certificate for this network is about its fit. Pass result.fitted(network).")
    gains = as_gains(network, gains)
    if isinstance(certificate, Proof):
        require_sectors_covered(network, certificate)
    try:
        with single_threaded_blas(), np.errstate(all="ignore"):
            if isinstance(certificate, CentralizedCertificate):
                squared = _check_centralized(network, gains, certificate)
            elif isinstance(certificate, DistributedCertificate):
                costs = agent_costs(network, gains, certificate)
                squared = math.fsum(tightened_costs(network, gains, certificate, costs))
            elif isinstance(certificate, LocalizedCertificate):
                squared = math.fsum(localized_costs(network, gains, certificate))
            else:
                raise InputError(f"The certificate of a proof is needed, not {type(certificate).__name__}.")
    except (UnboundedUncertaintyError, np.linalg.LinAlgError) as error:
        raise CertificateError(str(error)) from None
    return math.sqrt(squared) * (1 + 1e-14)


def _check_centralized(network: Network, gains: Gains, certificate: CentralizedCertificate) -> float:
    model, claims = MODELS[certificate.uncertainty](network), certificate.specifications
    K, loop = dense_gain(network, gains), SectorLoop.of(network)
    if claims.input_rms is not None:
        if (second := certificate.covariance) is None:
            raise CertificateError("it has no bound on the state's covariance")
        silent = MODELS[second.uncertainty](network).silent()
        require_small_inputs(claims, network.inputs, K, _dissipative(silent, loop, K, second, UNIT_GAIN))
    return disturbance_cost(_dissipative(model, loop, K, certificate, claims), model.B_d)


def _dissipative(
    model: UncertainModel,
    loop: SectorLoop,
    K: Array,
    certificate: CentralizedCertificate,
    claims: Specifications,
) -> Array:
    """Return P, after checking its dissipation inequality."""
    n = model.states
    P = sized(certificate.P, n, "P")
    require_positive("P is not positive definite", P)
    form = Form(2 * n + len(loop.sectors) + disturbances(model, claims))
    x, p, v, _ = np.split(np.eye(len(form.total)), [n, 2 * n, 2 * n + len(loop.sectors)])
    signals, z = loop.closed(K, x, v)
    loop.add_multipliers(form, np.array([certificate.sectors[name] for name in loop.sectors]), z, v)
    form.add(P, next_state(form, model, certificate.weights, signals, p, claims))
    form.add(-P, x)
    form.require_negative(n, "the dissipation inequality does not hold")
    return P
