"""The check that alone makes a result certified."""

import math
from typing import Any

import numpy as np

from h2synth._threads import single_threaded_blas
from h2synth.certificates.dissipation import Form, close_loop, disturbance_cost, require_positive, sized
from h2synth.certificates.distributed import agent_costs
from h2synth.certificates.gains import Gains, as_gains, gain_matrix
from h2synth.certificates.kinds import CentralizedCertificate, Certificate, DistributedCertificate
from h2synth.errors import CertificateError, InputError, UnboundedUncertaintyError
from h2synth.subsystems.network import Network, require_network
from h2synth.uncertain_models.central import MODELS


def check_certificate(network: Network, gains: Any, certificate: Certificate) -> float:
    """Return the H2 bound that a certificate proves for these gains, or raise CertificateError.

    The check uses no solver: it forms the closed loop's dissipation inequality in NumPy, from the
    network's own data, and requires it to hold strictly.
    """
    require_network(network)
    if any(subsystem._needs_fitting for subsystem in network):
        raise InputError("A certificate for this network is about its fit. Pass result.fitted(network).")
    gains = as_gains(network, gains)
    try:
        with single_threaded_blas(), np.errstate(all="ignore"):
            if isinstance(certificate, CentralizedCertificate):
                squared = _check_centralized(network, gains, certificate)
            elif isinstance(certificate, DistributedCertificate):
                squared = math.fsum(agent_costs(network, gains, certificate).values())
            else:
                raise InputError(f"A certificate is needed, not {type(certificate).__name__}.")
    except (UnboundedUncertaintyError, np.linalg.LinAlgError) as error:
        raise CertificateError(str(error)) from None
    return math.sqrt(squared) * (1 + 1e-14)


def _check_centralized(network: Network, gains: Gains, certificate: CentralizedCertificate) -> float:
    model, n = MODELS[certificate.uncertainty](network), len(network.states)
    P = sized(certificate.P, n, "P")
    require_positive("P is not positive definite", P)
    form, (x, p) = Form(2 * n), np.eye(2 * n).reshape(2, n, 2 * n)
    K = gain_matrix(gains, network.states, network.inputs).toarray()
    form.add(P, close_loop(form, model, certificate.weights, np.vstack([x, -K @ x]), p))
    form.add(-P, x)
    form.require_negative(n, "the dissipation inequality does not hold")
    return disturbance_cost(P, model.B_d)
