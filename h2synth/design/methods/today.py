"""The controller that a plant runs today, as a candidate."""

import os
from pathlib import Path
from typing import Any

import attrs
from attrs.setters import NO_OP

from h2synth.controllers.links import require_late_enough
from h2synth.controllers.pid import as_loops
from h2synth.core.errors import InputError, UnsuitedModelError, located
from h2synth.data.pid_table import load_pid_table
from h2synth.design.given import find_certificate, given_controller
from h2synth.design.method import SynthesisMethod, Traits, specifications_field
from h2synth.design.proposal import Proposal
from h2synth.design.results.reading import load_result
from h2synth.design.results.result import Result
from h2synth.model.network import Network
from h2synth.model.specifications import Specifications

BEST = "Today's controller is the best that can be certified, so keep it. This result is its certificate."


def load_baseline(given: Any, network: Network | None = None) -> Any:
    """Read a path, and check a table against the network."""
    if isinstance(given, str | os.PathLike):
        with located(str(given)):
            read = load_result if Path(given).suffix.lower() == ".json" else load_pid_table
            return load_baseline(read(given), network)
    if isinstance(given, Result) and given.offered_gains:
        return given
    return [one.row for one in as_loops(given, network)]


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class Today(SynthesisMethod):
    baseline: Any
    specifications: Specifications = specifications_field()
    traits = Traits(name="baseline")

    def _design(self, network: Network) -> Proposal:
        model, given = network.model, load_baseline(self.baseline, network.model.origin)
        stated = model.origin.preparation
        if (stated and stated.downsample > 1) or getattr(given, "dt", network.dt) != network.dt:
            raise UnsuitedModelError("The baseline runs at another period.")
        try:
            controller, loops = given_controller(given, model)
            require_late_enough(controller, model.network)
        except InputError as error:
            raise UnsuitedModelError(str(error)) from None
        proposal = find_certificate(controller, model, self.specifications)
        return attrs.evolve(proposal, pid=loops).with_solution(message=BEST) if proposal.gains else proposal
