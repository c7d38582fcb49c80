"""Schedules: what repeats in a log, as a building's set points and loads do each day."""

import numpy as np
from scipy import fft

from h2synth.controllers.controller import Controller
from h2synth.core.arrays import Array
from h2synth.core.immutable import remembered
from h2synth.identification.equations.models import TunedModel
from h2synth.identification.multiscale.banks import EXCERPT
from h2synth.identification.multiscale.models import MultiscaleModel
from h2synth.identification.routine.model import RoutineModel
from h2synth.identification.schedule import period_of

# A harmonic stands out at this many times the power around it, as one in twenty does by chance. A schedule
# raises this share of them, where a resonance raises a few.
STANDS_OUT, MANY = 3.0, 0.2
# The early response is the impulse response, faded at the rates of these harmonics. So many of the draws must
# agree on its sign, which before a dead time is chance.
EARLY, AGREEING = np.array([1.0, 5.0, 25.0]), 0.9
# So near to z = 1 a controller is its integrators. The rest of it stays below the second share of them.
AT_REST, OPPOSED = 1e-7, 1e-3
SCHEDULED = (
    "Warning: the set points kept a schedule, and only a general regression fits this log. A load with the "
    "same schedule can mislead it, so the stated probability may be too high. For a log that settles this, "
    "run `h2synth experiment --setpoints`."
)


def on_schedule(model: MultiscaleModel) -> str:
    """The model of low order allows for scheduled loads. No margin has made up for them in a regression."""
    setpoints = (one[:EXCERPT] for part in model.parts for one in part.log.log.aside.values())
    is_regression = not isinstance(model, RoutineModel | TunedModel)
    return SCHEDULED * (is_regression and model.anywhere(any(map(period_of, setpoints))))


@remembered
def shared_periods(model: MultiscaleModel) -> list[int]:
    """For each part, the period of a schedule that both an input and the residuals keep; 0 if none."""
    if isinstance(model, RoutineModel):
        return list(map(max, model.loaded_periods, shared_periods(model.unrestricted)))
    periods = []
    for part, innovations in zip(model.parts, model.innovations):
        steps, errors = (one[..., :EXCERPT] for one in innovations)
        inputs = part.log.log.signals[np.isin(part.signals, part.inputs), : steps[-1] + 1]
        periods.append(next(filter(None, (_shared_period(u, steps, errors) for u in inputs)), 0))
    return periods


def _shared_period(signal: Array, steps: Array, errors: Array) -> int:
    if not (period := period_of(signal)):
        return 0
    rows = np.zeros((len(errors), (steps[-1] // period + 1) * period))
    rows[:, steps] = errors
    lines = fft.rfft(rows.reshape(len(rows), -1, period))
    ratios = len(lines[0]) * np.abs(lines.mean(axis=1)) ** 2 / (lines.var(axis=1, ddof=1) + 1e-300)
    return period * bool(np.mean(ratios > STANDS_OUT) > MANY)


def trusts_scheduled_reversal(model: MultiscaleModel, controller: Controller) -> bool:
    """Tell whether integral action opposes the plant's early response, in a log whose loads keep a schedule.

    Such loads pass for a slow effect of the inputs, and can turn the fitted gain at rest round.
    """
    found = False
    for part, own, period in zip(model.parts, model.predictors, shared_periods(model)):
        local = controller if model.joint or not period else controller.alone(part.first_member.name)
        if period and local.integrates:
            rows, p = own.bank.predictor(np.exp(2 * np.pi * EARLY / period), own.draws), len(part.outputs)
            G = np.linalg.solve(
                np.eye(p) - rows[..., :p], rows[..., list(map(part.signals.index, local.inputs))]
            )
            rates = np.linalg.eigvals(-G @ local.response(np.array([1 + AT_REST]), part.outputs)).real
            opposed = rates.min(axis=2) < -OPPOSED * np.abs(rates).max(axis=2)
            found |= bool((opposed.mean(axis=0) > AGREEING).any())
    return model.anywhere(found)
