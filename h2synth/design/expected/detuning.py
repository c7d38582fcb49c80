"""Ever more cautious variants of the regulator's cost, in the order in which they are tried."""

from typing import NamedTuple


class Detuning(NamedTuple):
    """The inputs weigh ``effort`` times, and the coefficients' variance ``weight`` times."""

    effort: float
    weight: float
    persistent: bool


DETUNINGS = (
    Detuning(1.0, 1, False),
    Detuning(1.0, 1, True),
    Detuning(1.0, 4, True),
    Detuning(1.0, 12, True),
    Detuning(1.0, 30, True),
    Detuning(1.0, 90, True),
    Detuning(2.0, 512, True),
    Detuning(4.0, 4096, True),
)
