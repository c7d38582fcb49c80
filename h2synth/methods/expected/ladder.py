"""The models that a controller is designed on, and the degrees of caution to try."""

from typing import NamedTuple

from h2synth.identification.banks import Bank
from h2synth.identification.timescales import LOW_PRICE
from h2synth.loops.models import Models

# The agents' simulations look a few hundred steps ahead, and their work grows with the bank.
AGENTS_LAGS, AGENTS_SLOW = 6, 3


class Caution(NamedTuple):
    """The inputs weigh ``effort`` times, and the doubt about the coefficients ``weight`` times its share."""

    effort: float
    weight: float
    persistent: bool


CAUTIONS = (
    Caution(1.0, 1, False),
    Caution(1.0, 1, True),
    Caution(1.0, 4, True),
    Caution(1.0, 16, True),
    Caution(1.0, 64, True),
    Caution(2.0, 512, True),
    Caution(4.0, 4096, True),
)


def fast_banks(models: Models, decay: float | None) -> list[Bank]:
    """A bank's poles are poles of the loop, so none may lie beyond a decay rate."""
    return [bank for bank in models.survey.banks if bank.poles.max() < (decay or 1.0)]


def design_bank(models: Models, decay: float | None = None) -> Bank:
    survey = models.survey
    if not models.joint:
        small = [bank for bank in survey.banks if bank.lags <= AGENTS_LAGS and bank.slow <= AGENTS_SLOW]
        return survey.best(LOW_PRICE, small)
    return survey.best(among=fast_banks(models, decay)) if decay else survey.richest
