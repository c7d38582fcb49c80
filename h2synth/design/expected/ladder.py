"""The degrees of caution to try."""

from typing import NamedTuple


class Caution(NamedTuple):
    """The inputs weigh ``effort`` times, and the doubt about the coefficients ``weight`` times its share."""

    effort: float
    weight: float
    persistent: bool


CAUTIONS = (
    Caution(1.0, 1, False),
    Caution(1.0, 1, True),
    Caution(1.0, 4, True),
    Caution(1.0, 12, True),
    Caution(1.0, 30, True),
    Caution(1.0, 90, True),
    Caution(2.0, 512, True),
    Caution(4.0, 4096, True),
)
