"""A controller for a user who must have one, where none can be certified."""

import attrs

from h2synth.core.errors import require_type, sentences
from h2synth.design import pipeline
from h2synth.design.method import SynthesisMethod
from h2synth.design.methods.auto import Auto
from h2synth.design.methods.centralized import LeastSquaresLQR
from h2synth.design.methods.pid import PID
from h2synth.design.proposal import NO_GUARANTEE
from h2synth.design.results.result import Result
from h2synth.identification.estimator import RoutineEstimator
from h2synth.model.network import Network
from h2synth.solvers.interface import USERS_LIMITS, Stop

BEST_EFFORT = "This controller is a best effort, and nothing is guaranteed. Try it only under supervision."
READS_ALL = "It is the regulator of the plant that fits best, and reads all states."
NEEDS_SIGNS = (
    "Even a best effort could have the wrong sign here. For one, state stable = true and the sign of each "
    "input's gain."
)


def best_effort(failed: Result, network: Network) -> Result:
    """Follow a design that has failed with the controller that comes nearest to a guarantee.

    Its status is ``no_guarantee``. A result that has gains is returned as it is, and so is one for which not
    even that can be found. :func:`export_controller` takes it only with ``uncertified=True``.

    Examples
    --------
    >>> network = h2.swing_plant([(1, 2)]).experiment(100.0, known="nothing")
    >>> h2.best_effort(h2.CentralizedBlackBox().design(network), network).status
    'no_guarantee'
    """
    require_type(failed, Result, "failed")
    require_type(network, Network, "network")
    if failed.gains or failed.uncertified_gains or failed.stopped_by in USERS_LIMITS:
        return failed
    method: SynthesisMethod = LeastSquaresLQR()
    if has_outputs := all(s.lags for s in network) and network.confidence is not None:
        is_blind = failed.stopped_by is Stop.UNINFORMATIVE_DATA
        if is_blind and not all(s.stable and {*s.inputs} <= {*s.signs} for s in network):
            return attrs.evolve(failed, message=sentences(failed.message, NEEDS_SIGNS))
        method = (PID if failed.method == "pid" else Auto)(estimators=[RoutineEstimator()] * is_blind)
    found = pipeline.run(method, network.attached(guarantee=NO_GUARANTEE))
    if not found.uncertified_gains:
        return found if found.certified else failed
    reason = failed.message and f"No certificate was found. {failed.message}"
    return attrs.evolve(
        found, message=sentences(BEST_EFFORT, READS_ALL * (not has_outputs), found.message, reason)
    )
