"""Looking for a certificate for a controller that is given."""

from collections.abc import Mapping
from typing import Any

import attrs

from h2synth.controllers.controller import Controller, Memory
from h2synth.controllers.gains import as_gains
from h2synth.controllers.pid import Loop, as_loops, is_table, pid_law
from h2synth.controllers.systems import gains_of_system, is_system
from h2synth.core.errors import InputError
from h2synth.design.expected.proof import prove, to_be_sampled
from h2synth.design.fixed_gain import certify_gain
from h2synth.design.proposal import Proposal
from h2synth.design.results.result import Result
from h2synth.identification.armax_model import ARMAXModel
from h2synth.identification.equations.models import TunedModel
from h2synth.identification.fitting import Fit
from h2synth.identification.multiscale.network import nominal_fit, with_dynamics
from h2synth.identification.restoring import WorkingModel
from h2synth.model.network import Network
from h2synth.model.specifications import Specifications
from h2synth.solvers.riccati.solver import RiccatiSolver
from h2synth.validation.on_draws import draw_check

OTHER_PROBLEM = "This dynamic controller is for other signals, lags or neighbours."


def given_controller(given: Any, model: WorkingModel) -> tuple[Controller, tuple[Loop, ...]]:
    """Take a user's controller in any form, a table and a result too. Returns any PID loops as well."""
    loops = tuple[Loop, ...]()
    if is_table(given):
        given = loops = as_loops(given, model.network)
    elif isinstance(given, Result):
        loops, dynamic = as_loops(given.pid), given.dynamics or (given.structures and model.memories)
        given = given.feedback if dynamic else given.offered_gains
    if (
        isinstance(given, Controller)
        and given.memories
        and _signals(given.memories) != _signals(model.memories)
    ):
        raise InputError(OTHER_PROBLEM)
    return as_controller(given, model), loops


def _signals(memories: Mapping[str, Memory]) -> dict[str, Memory]:
    return {name: attrs.evolve(one, depth=0, filter=[1.0]) for name, one in memories.items()}


def as_controller(given: Any, model: WorkingModel) -> Controller:
    """Take PID loops, a python-control system, a Controller or any form of gain, for a model's signals."""
    network, memories = model.fit.network if isinstance(model, ARMAXModel) else model.network, model.memories
    if isinstance(given, Controller) and given.gains.keys() == network.by_name.keys():
        return given
    if isinstance(given, Controller) or is_system(given):
        gains, dynamics = gains_of_system(
            given.system() if isinstance(given, Controller) else given, network, memories
        )
    elif isinstance(given, tuple) and given and isinstance(given[0], Loop):
        gains, dynamics = pid_law(given, Network([s.stated for s in network], network.dt))
    else:
        gains, dynamics = as_gains(network, given), {}
    if memories:
        return Controller.of(gains, memories, dynamics)
    return Controller(gains, network.states, network.inputs, {}, dynamics)


def closed_with(controller: Controller, model: WorkingModel) -> Fit:
    """Return the model's ordinary network with the controller's states."""
    if not isinstance(model, ARMAXModel):
        return nominal_fit(model, controller.filters)
    dynamics = controller.dynamics if controller.memories == model.memories else controller.filters
    return (
        attrs.evolve(model.fit, network=with_dynamics(model.fit.network, dynamics), dynamics=dynamics)
        if dynamics
        else model.fit
    )


def find_certificate(
    controller: Controller, model: WorkingModel, wanted: Specifications, solver: RiccatiSolver | None = None
) -> Proposal:
    """Return the controller with a certificate, or no gains and the reason."""
    if isinstance(model, ARMAXModel):
        fit = closed_with(controller, model)
        return attrs.evolve(certify_gain(fit.network, controller.gains, wanted, solver), fit=fit)
    # Lags that the controller keeps become its own states, beside that model's integrators.
    controller, message = (
        Controller.of(controller.gains, model.memories, controller.filters),
        model.refusal_reason,
    )
    if not message and (broken := draw_check(model.reference, True).broken(controller, wanted)):
        message = f"The loop {broken}."
    if message or wanted.objective != "h2" or (wanted.decay and not isinstance(model, TunedModel)):
        return Proposal.none(message or "The loop could be certified for no set of plants.")
    return prove(model, controller, wanted) or to_be_sampled(model, controller, wanted)
