"""The ordinary subsystem that lags, filters, integrators and confidence sets end as."""

from functools import cached_property

import attrs

from h2synth._arrays import Array
from h2synth.subsystems.interface import Subsystem
from h2synth.subsystems.lft import LFT
from h2synth.subsystems.plausible import PlausiblePlants


@attrs.frozen(eq=False, kw_only=True, slots=False, repr=False)
class FittedSubsystem(Subsystem):
    """It holds the plants that fit in place of data, and its B_d is the disturbance in service."""

    plants: PlausiblePlants
    # The subsystem as the user stated it.
    origin: Subsystem
    # The spread of each of its signals in the log.
    sizes: Array
    # Tells the structures that were tried for one origin apart.
    variant: str = ""

    def _lft(self) -> LFT:
        return self.plants.lft

    @cached_property
    def _plausible(self) -> PlausiblePlants:
        return self.plants

    def _settle_knowledge(self) -> None:
        _ = self.lft

    def _require_small(self) -> None:
        """The limits are on what a user states. The choice of a structure keeps to its own."""
