"""The models that a controller is designed on, and the degrees of caution to try."""

from typing import NamedTuple

from h2synth.controllers.filter_bank import Bank
from h2synth.identification.multiscale.banks import LOW_PRICE
from h2synth.identification.multiscale.models import Models

# A gain with a pattern is found by descent, whose work and whose chance fits grow with the bank.
FEW_LAGS, FEW_SLOW = 4, 3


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


def fast_banks(models: Models, decay: float | None) -> list[Bank]:
    """A bank's poles are poles of the loop, so none may lie beyond a decay rate."""
    return [bank for bank in models.survey.banks if bank.poles.max() < (decay or 1.0)]


def small_bank(models: Models) -> Bank:
    survey = models.survey
    return survey.best(
        LOW_PRICE, [bank for bank in survey.banks if bank.lags <= FEW_LAGS and bank.slow <= FEW_SLOW]
    )


def design_bank(models: Models, decay: float | None = None) -> Bank:
    if not models.joint:
        return small_bank(models)
    return models.survey.best(among=fast_banks(models, decay)) if decay else models.survey.richest
