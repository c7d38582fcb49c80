"""The exact check of a result's certificate."""

from collections.abc import Callable

import numpy as np

from h2synth.certificates.check import check_certificate
from h2synth.certificates.gains import Gains, gain_matrix
from h2synth.certificates.kinds import CentralizedCertificate, Certificate, LocalizedCertificate
from h2synth.errors import BeyondExactCheckError
from h2synth.programs.scaling import in_log_units, in_user_units
from h2synth.solvers.riccati.game import solve_game
from h2synth.solvers.riccati.solver import RiccatiSolver, search
from h2synth.subsystems.network import Network
from h2synth.uncertain_models.central import separate_model

# A localized certificate is first turned into a Lyapunov matrix, which is dense.
MOST_STATES, MARGIN = 500, 1e-6


def exact_check() -> Callable[[Network, Gains, Certificate], float]:
    try:
        from h2synth.exact.check import exact_bound
    except ImportError:
        raise BeyondExactCheckError(
            "The exact check needs python-flint: pip install 'h2synth[exact]'."
        ) from None

    def check(network: Network, gains: Gains, certificate: Certificate) -> float:
        if isinstance(certificate, LocalizedCertificate):
            check_certificate(network, gains, certificate)
            certificate = _lyapunov_certificate(network, gains)
        return exact_bound(network, gains, certificate)

    return check


def _lyapunov_certificate(network: Network, gains: Gains) -> CentralizedCertificate:
    """The small-gain condition implies that one exists. The exact check trusts nothing of this search."""
    if len(network.states) > MOST_STATES:
        raise BeyondExactCheckError(
            f"The exact check takes a localized certificate for up to {MOST_STATES} states, and this one has "
            f"{len(network.states):,}. Verify without it."
        )
    scaled = in_log_units(separate_model(network), network)
    K = scaled.scaled_gain(gain_matrix(gains, network.states, network.inputs).toarray())
    game = search(RiccatiSolver(tolerance=0.02), scaled.model, K, np.zeros(K.shape, bool)).game
    game = game and solve_game(scaled.model, game.weights, K, game.source, MARGIN)
    if game is None:
        raise BeyondExactCheckError(
            "No Lyapunov matrix was found for the exact check to take. Verify without it."
        )
    return CentralizedCertificate(
        in_user_units(game.P, scaled.state_units), scaled.user_weights(list(game.weights))
    )
