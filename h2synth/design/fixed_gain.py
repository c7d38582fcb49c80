"""Looking for a certificate for a given gain, on an ordinary network."""

from functools import partial
from typing import Any

import attrs
import numpy as np

from h2synth.controllers.gains import Gains
from h2synth.core.errors import UnsupportedProgramError
from h2synth.design.proposal import Proposal
from h2synth.design.retries import Remedies, solve_with_retries
from h2synth.design.whole_network import WholeNetwork, roughly
from h2synth.lmi.variation import Variation
from h2synth.model.network import Network
from h2synth.model.specifications import PLAIN, Specifications
from h2synth.solvers.riccati.hinf import least_hinf
from h2synth.solvers.riccati.solver import RiccatiSolver, search
from h2synth.solvers.witness.verdicts import unconfirmed


def certify_gain(
    network: Network, gains: Gains, wanted: Specifications = PLAIN, solver: RiccatiSolver | None = None
) -> Proposal:
    """Return the gains with the certificate of the least bound, or no gains and the reason."""
    if wanted.input_rms is not None:
        raise UnsupportedProgramError(
            "input_rms cannot be certified for a controller that is given. Leave it out."
        )
    whole = WholeNetwork(network, "separate", Variation(wanted))
    fitted = all(s.stated is not s for s in network)
    # A filter's states cost nothing, so the cost may not tell their units.
    remedies = Remedies(
        rescaled=lambda solver: _search(whole.in_log_units(), gains, solver) if fitted else None,
        worth_improving=False,
    )
    return solve_with_retries(network, solver or RiccatiSolver(), partial(_search, whole, gains), remedies)


def _search(whole: WholeNetwork, gains: Gains, solver: Any) -> Proposal:
    K = whole.scaled_gain(gains)
    fixed, peak = np.zeros(K.shape, bool), whole.variation.minimizes_hinf
    outcome = search(roughly(solver) if peak else solver, whole.model, K, fixed)
    outcome = least_hinf(solver, outcome, fixed) if peak else outcome
    if outcome.game is None:
        return Proposal(solution=unconfirmed(outcome.solution))
    return attrs.evolve(whole.from_game(outcome), gains=gains)
