"""What the two ways of designing after a change have in common."""

from typing import Any

import attrs
from attrs.setters import NO_OP

from h2synth.design.method import SynthesisMethod, Traits
from h2synth.design.methods.distributed import AgentMethod
from h2synth.design.results.result import Result


@attrs.define(eq=False, slots=False, on_setattr=NO_OP)
class Successor(SynthesisMethod):
    """Stands in for a method, and starts from its previous result."""

    method: AgentMethod
    previous: Result

    @property
    def name(self) -> str:
        return self.method.name

    @property
    def traits(self) -> Traits:  # type: ignore[override]
        return self.method.traits

    @property
    def solver(self) -> Any:
        return self.method.solver

    @property
    def listener(self) -> Any:
        return self.method.listener

    @property
    def specifications(self) -> Any:
        return self.method.specifications

    @property
    def overridden_hooks(self) -> tuple[str, ...]:
        return self.method.overridden_hooks
