"""Looking for a certificate for a given gain, on an ordinary network."""

import attrs
import numpy as np

from h2synth.certificates.gains import Gains, gain_matrix
from h2synth.errors import UnsupportedProgramError
from h2synth.methods.proposal import Proposal
from h2synth.methods.verdicts import unconfirmed
from h2synth.methods.whole_network import WholeNetwork, roughly
from h2synth.programs.scaling import in_log_units
from h2synth.programs.variation import Variation
from h2synth.solvers.riccati.hinf import least_hinf
from h2synth.solvers.riccati.solver import RiccatiSolver, search
from h2synth.subsystems.fitted import FittedSubsystem
from h2synth.subsystems.network import Network
from h2synth.subsystems.specifications import PLAIN, Specifications


def certify_gain(
    network: Network, gains: Gains, wanted: Specifications = PLAIN, solver: RiccatiSolver | None = None
) -> Proposal:
    """Return the gains with the certificate of the least bound, or no gains and the reason."""
    if wanted.input_rms is not None:
        raise UnsupportedProgramError(
            "input_rms cannot be certified for a controller that is given. Leave it out."
        )
    whole, solver = WholeNetwork(network, "separate", Variation(wanted)), solver or RiccatiSolver()
    proposal = _search(whole, gains, solver)
    if (
        proposal.gains is None
        and not proposal.solution.interrupted
        and all(isinstance(s, FittedSubsystem) for s in network)
    ):
        # A filter's states cost nothing, so the cost may not tell their units.
        second = _search(
            WholeNetwork(network, "separate", whole.variation, in_log_units(whole.unscaled, network)),
            gains,
            solver,
        )
        return proposal if second.gains is None else second
    return proposal


def _search(whole: WholeNetwork, gains: Gains, solver: RiccatiSolver) -> Proposal:
    network = whole.network
    K = whole.scaled.scaled_gain(gain_matrix(gains, network.states, network.inputs).toarray())
    fixed = np.zeros(K.shape, bool)
    if whole.variation.minimizes_hinf:
        outcome = least_hinf(solver, search(roughly(solver), whole.model, K, fixed), fixed)
    else:
        outcome = search(solver, whole.model, K, fixed)
    if outcome.game is None:
        return Proposal(solution=unconfirmed(outcome.solution))
    return attrs.evolve(whole.from_game(outcome), gains=gains)
