"""Certifying a dynamic controller that was designed elsewhere."""

from typing import Any

import attrs

from h2synth.controllers.controller import Controller
from h2synth.controllers.systems import gains_of_system
from h2synth.core.errors import InputError, sentences
from h2synth.design.expected.proof import prove
from h2synth.design.fixed_gain import certify_gain
from h2synth.design.proposal import Proposal
from h2synth.identification.fitting import Fit
from h2synth.identification.multiscale.network import with_dynamics
from h2synth.model.specifications import Specifications
from h2synth.validation.on_draws import DrawCheck


def closed_with(system: Any, fit: Fit) -> tuple[Controller, Fit]:
    """Return a python-control system as a controller, and the network with that controller's states."""
    memories = {name: structure.memory for name, structure in fit.structures.items()}
    gains, dynamics = gains_of_system(system, fit.network, memories)
    closed = attrs.evolve(fit, network=with_dynamics(fit.network, dynamics), dynamics=dynamics)
    return Controller(gains, closed.network.states, closed.network.inputs, memories, dynamics), closed


def certified_system(
    proposal: Proposal, fit: Fit, check: DrawCheck | None, wanted: Specifications
) -> Proposal:
    """Turn a proposed system into gains, with a certificate if one can be found."""
    if proposal.certificate is not None:
        raise InputError(
            "A Proposal with a python-control system takes no certificate: the design finds one."
        )
    controller, closed = closed_with(proposal.gains, fit)
    found = (
        certify_gain(closed.network, controller.gains, wanted)
        if check is None
        else on_models(check, controller, wanted)
    )
    if found.certificate is None:
        message = sentences(proposal.solution.message, "No certificate was found.", found.solution.message)
        return attrs.evolve(proposal.with_solution(message=message), gains=controller.gains, fit=closed)
    return attrs.evolve(proposal, gains=found.gains, certificate=found.certificate, fit=found.fit or closed)


def on_models(check: DrawCheck, controller: Controller, wanted: Specifications) -> Proposal:
    """Certify a controller for outputs, on the model with many time scales."""
    # Lags that the controller keeps become its own states, beside that model's integrators.
    controller = Controller.of(controller.gains, check.models.memories, controller.filters)
    message = check.obstacle
    if not message and (broken := check.broken(controller, attrs.evolve(wanted, objective="h2"))):
        message = f"The loop {broken} plants drawn from {check.models.description}."
    proposal = None if message or wanted.objective != "h2" else prove(check, controller, wanted)
    return proposal or Proposal.none(message or "The loop could be certified for no set of plants.")
