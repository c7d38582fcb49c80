"""A result's controller as a plant runs it: with set points, and in the log's units."""

from typing import Any

import attrs

from h2synth.controllers.controller import Controller
from h2synth.controllers.export.tables import Tables
from h2synth.controllers.feedforward import with_feedforward
from h2synth.controllers.pid import as_loops, with_setpoints
from h2synth.core.errors import InputError
from h2synth.core.threads import single_threaded_blas
from h2synth.design.results.result import Result
from h2synth.design.results.verification import live_model, restored
from h2synth.identification.armax_model import ARMAXModel
from h2synth.identification.operating_point import stated_levels
from h2synth.model.network import Network
from h2synth.model.options import FIT
from h2synth.validation.equipping import equipped


def installed_controller(result: Result, network: Network) -> Controller:
    """An output that has lost its integral action still takes a set point."""
    feedback, feedforward, released = result.feedback, result.feedforward, result.preparation.released
    if result.pid:
        feedback, feedforward = with_setpoints(feedback, as_loops(result.pid), result.preparation.of(network))
    if released:
        memories = {
            name: attrs.evolve(one, integral=tuple(y for y in one.outputs if y in (*one.integral, *released)))
            for name, one in feedback.memories.items()
        }
        feedback = Controller.of(feedback.gains, memories, feedback.dynamics)
    return with_feedforward(feedback, feedforward)


def lacks_model(result: Result, network: Network) -> bool:
    """Tell whether a method has given its gains for a log that no model could be fitted to."""
    return not (result.gains or result.structures) and network.needs_fitting


def running_model(result: Result, network: Network) -> Any:
    """Return the model that the controller predicts with, which is the one that its claims were tested on."""
    if lacks_model(result, network):
        raise InputError(
            f"No model could be fitted to the log, so there is none to test on. {result.message}"
        )
    if not result.gains and not result.structures:
        return ARMAXModel(network)
    if live := live_model(result, network):
        return live
    _, _, model, reference = restored(result, network)
    return reference or model


def installed_tables(
    result: Result, network: Network, model: Any = None, *, device: str | None = None, alarms: bool = False
) -> Tables:
    network = result.preparation.of(network)
    levels: Any = result.levels if any(s.operating_point == FIT for s in network) else stated_levels(network)
    with single_threaded_blas():
        stored = result.models[-1] if result.sampling and result.models else None
        if not lacks_model(result, network):
            model = model or stored or running_model(result, network)
        return equipped(
            installed_controller(result, network), levels, network, model, device=device, alarms=alarms
        )
