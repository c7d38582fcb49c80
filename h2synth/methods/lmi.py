"""What the methods that solve Theorem 1 have in common."""

from typing import ClassVar

from h2synth.methods.interface import SynthesisMethod, specifications_of
from h2synth.programs.hook import LMI
from h2synth.programs.variation import Variation


class LMIMethod(SynthesisMethod):
    """A method whose LMI a subclass can add to."""

    _always_proves: ClassVar[bool] = True

    def _constrain(self, lmi: LMI) -> None:
        """Add constraints to one agent's LMI, or change its objective. By default it does neither."""

    @property
    def _variation(self) -> Variation:
        varied = type(self)._constrain is not LMIMethod._constrain
        return Variation(specifications_of(self), self._constrain if varied else None)

    def _named(self, name: str) -> str:
        """A variant must not pass for the method that it varies."""
        return name if self._variation.constrain is None else type(self).__name__
