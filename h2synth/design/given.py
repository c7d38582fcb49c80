"""Looking for a certificate for a controller that is given."""

from typing import Any

import attrs

from h2synth.controllers.controller import Controller
from h2synth.controllers.gains import as_gains
from h2synth.controllers.pid import Loop, pid_law
from h2synth.controllers.systems import gains_of_system, is_system
from h2synth.design.expected.proof import prove
from h2synth.design.fixed_gain import certify_gain
from h2synth.design.proposal import Proposal
from h2synth.identification.armax_model import ARMAXModel
from h2synth.identification.fitting import Fit
from h2synth.identification.multiscale.network import nominal_fit, with_dynamics
from h2synth.identification.restoring import WorkingModel
from h2synth.model.network import Network
from h2synth.model.specifications import Specifications
from h2synth.solvers.riccati.solver import RiccatiSolver
from h2synth.validation.on_draws import draw_check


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
    if not message and (
        broken := draw_check(model.reference).broken(controller, attrs.evolve(wanted, objective="h2"))
    ):
        message = f"The loop {broken}."
    proposal = None if message or wanted.objective != "h2" else prove(draw_check(model), controller, wanted)
    return proposal or Proposal.none(message or "The loop could be certified for no set of plants.")
