"""What the two ways of designing after a change have in common."""

from typing import Any, ClassVar

import attrs

from h2synth.methods.distributed import AgentMethod
from h2synth.methods.interface import SynthesisMethod
from h2synth.results.result import Result


@attrs.frozen(eq=False)
class Successor(SynthesisMethod):
    """Stands in for a method, and starts from its previous result."""

    method: AgentMethod
    previous: Result
    _distributed: ClassVar[bool] = True

    @property
    def name(self) -> str:
        return self.method.name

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
    def _hooks(self) -> tuple[str, ...]:
        return self.method._hooks
