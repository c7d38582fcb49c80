"""A controller with all that it needs to keep running: a predictor, alarms, and programs for its limits."""

import attrs

from h2synth.controllers.controller import Controller
from h2synth.controllers.export.devices import for_device
from h2synth.controllers.export.program import needs_program, program_of
from h2synth.controllers.export.tables import Tables, owned_states
from h2synth.core.errors import UnboundedUncertaintyError
from h2synth.identification.observer import with_observer
from h2synth.identification.stored import PredictorModel
from h2synth.model.network import Network
from h2synth.validation.alarms import with_alarms


def equipped(
    controller: Controller,
    levels: dict[str, dict[str, float]],
    network: Network,
    model: PredictorModel | None,
    *,
    device: str | None = None,
    alarms: bool = False,
) -> Tables:
    try:
        parts = model.predictors if model else []
    except UnboundedUncertaintyError:
        # Only an uncertified controller can be without a model. It keeps a lost reading's last value.
        parts = []
    controller = with_observer(controller, parts, network, device is not None)
    tables = Tables.of(controller, levels, network)
    tables = with_alarms(tables, parts, network) if alarms else tables
    tables = tables if device is None else for_device(tables, controller, network, device)
    planning = [s for s in network if needs_program(s) and device in (None, s.name)]
    programs = [program_of(tables, s, {*owned_states(controller, s)}) for s in planning]
    return attrs.evolve(tables, programs=programs)
