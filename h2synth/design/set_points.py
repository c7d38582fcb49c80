"""How strongly set points act at once, chosen by replaying the log with its limits.

A shaped step suits a plant that starts from its old set point. One whose input rested at a limit does not, as
a room that has not cooled down overnight. Set points lie outside the loop, so no guarantee depends on this.
"""

import itertools

import attrs
import numpy as np

from h2synth.controllers.export.tables import Tables
from h2synth.controllers.feedforward import setpoint_signals, settled_gain
from h2synth.controllers.gains import Gain, gain_matrix
from h2synth.core.errors import sentences
from h2synth.design.installed import installed_controller
from h2synth.design.results.result import Result
from h2synth.identification.restoring import WorkingModel
from h2synth.validation.service import logged_service, replayed

# The shares that are tried of the kick that fades, and of the gain that lasts.
KICKS, LASTING = (0.0, 0.5, 1.0), (0.7, 0.85, 1.0, 1.2, 1.5, 2.0)
# Each subsystem takes the cheapest that follows its set points within this factor as well as the log did.
AS_GOOD = 1.02
# A smaller excess of a replay's cost over the log's is within the model's error.
WORSE = 0.05
TODAY_IS_BETTER = (
    "Warning: with the log's own set points and limits, this controller is expected to cost {:.0%} more than "
    "the loops that made the log. Where following those set points matters most, keep the present loops."
)


def tuned_to_log(result: Result, model: WorkingModel) -> Result:
    """Return the result with the feedforward that would have served the log best."""
    network = model.origin
    if network.host.keeps_data_apart or not (service := logged_service(network, result.operating_point)):
        return result
    shares = list(itertools.product(KICKS, LASTING)) if result.feedforward else [(1.0, 1.0)]
    variants = [{name: _scaled(gain, *pair) for name, gain in result.feedforward.items()} for pair in shares]
    signals = {
        x: row for y, wanted in service.wanted.items() for x, row in setpoint_signals(y, wanted).items()
    }
    idle = {s.name: Gain(s.inputs, [], np.zeros((len(s.inputs), 0))) for s in network}
    added = [
        -gain_matrix(idle | one, list(signals), network.inputs) @ np.array([*signals.values()])
        for one in variants
    ]
    tables = Tables.of(
        installed_controller(attrs.evolve(result, feedforward={}), network), result.levels, network
    )
    if {*tables.tracked} - {*service.wanted}:
        return result
    costs, tracking = replayed(service, tables, model, np.transpose(added))
    enough = np.maximum(tracking[:, -1:], tracking[:, :-1].min(axis=1, keepdims=True))
    best = np.where(tracking[:, :-1] <= AS_GOOD * enough, costs[:, :-1], np.inf).argmin(axis=1)
    feedforward = {s.name: variants[k][s.name] for s, k in zip(network, best) if s.name in result.feedforward}
    excess = costs[range(len(best)), best].sum() / (costs[:, -1].sum() or np.inf) - 1
    message = sentences(result.message, TODAY_IS_BETTER.format(excess) * bool(excess > WORSE))
    return attrs.evolve(result, feedforward=feedforward, message=message)


def _scaled(gain: Gain, kick: float, lasting: float) -> Gain:
    return attrs.evolve(gain, K=kick * gain.K + (lasting - kick) * settled_gain(gain.K))
