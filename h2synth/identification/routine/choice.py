"""Which logs get the model of low order: that depends on how they came about, and on what predicts them."""

import numpy as np
from scipy import fft

from h2synth.core.arrays import Array
from h2synth.core.immutable import remembered
from h2synth.identification.multiscale.banks import EXCERPT
from h2synth.identification.multiscale.models import ModelPart, MultiscaleModel
from h2synth.identification.routine.model import AloneModel, RoutineModel
from h2synth.identification.schedule import schedule_of, unscheduled

# Models are compared by their errors so many steps ahead, on stretches that their fits left out.
HORIZONS = (1, 4, 16)
# The errors' response is found on a circle of this radius, which lies beyond any pole, at so many points.
RADIUS, CIRCLE = 1.1, 128
# A step test has at most so many moves of each input, of at least this share of its range.
FEW_MOVES, LARGE_MOVE = 8, 0.05
# An input rests at a limit if it spends this share of the log there, and has at least so many other values.
RESTING, MANY_LEVELS = 0.05, 20
FEWEST_STEPS = 100
# A regression learns a scheduled load as if the inputs caused it, and a step test hardly tests it. On such
# logs it must predict this many times better to be preferred: on simulated loops with daily loads, it seemed
# up to 1.23 times better than the truer model. On other logs, the plain model must win by the second factor.
SLACK, WINNING = 1.25, 0.98
# With this probability of a mode that rings on, only a regression can follow the plant.
RINGS_ON = 0.3


@remembered
def routine_model(richest: MultiscaleModel) -> RoutineModel | None:
    """Return the model of low order; None unless the logs can give one."""
    unsuited = (not part.inputs or len(part.log.log.steps(3)) < FEWEST_STEPS for part in richest.parts)
    return None if richest.anywhere(any(unsuited)) else RoutineModel.beside(richest)


def better_routine_model(richest: MultiscaleModel) -> RoutineModel | None:
    """Return it if the logs are of routine operation or of a step test, and it predicts them well enough."""
    scheduled, stepped, limited = _most(richest, np.array(list(map(_signs_of_routine, richest.parts))))
    if (
        not (scheduled or stepped or limited)
        or richest.refusal_reason
        or not (model := routine_model(richest))
    ):
        return None
    if model.anywhere(any(row.fit.rings_on > RINGS_ON for rows in model.rows for row in rows)):
        return None
    misleading = [
        loaded or (terms.period and terms.is_closed_loop)
        for terms, loaded in zip(model.terms, model.loaded_periods)
    ]
    allowed = SLACK if stepped or _most(model, np.array(misleading, bool)[:, None]) else WINNING
    return model if prediction_error(model) < allowed * prediction_error(richest) else None


@remembered
def better_alone(model: MultiscaleModel) -> AloneModel | None:
    """Return the model of each subsystem alone, if it predicts as well as this coupled one of low order."""
    if not isinstance(model, RoutineModel) or len(model.network.graph) == 1:
        return None
    alone = AloneModel.beside(model)
    return alone if WINNING * prediction_error(alone) < prediction_error(model) else None


def _most(model: MultiscaleModel, flags: Array) -> Array:
    return model.total(1.0 * flags) >= model.count / 2


def _signs_of_routine(part: ModelPart) -> tuple[bool, bool, bool]:
    """Tell whether a log keeps a schedule, is a step test, and was shaped by loops or limits."""
    log = part.log.log.excerpt(EXCERPT, 0)
    inputs = [u[~np.isnan(u)] for u in log.signals[log.rows(part.inputs)]]
    stepped = bool(inputs) and all(map(_is_step_test, inputs))
    return bool(_period(part)), stepped, bool(log.aside) or any(map(_rests_at_limit, inputs))


@remembered
def _period(part: ModelPart) -> int:
    log = part.log.log.excerpt(EXCERPT, 0)
    return schedule_of(log, np.array(log.rows(part.inputs), int))[0]


def _is_step_test(u: Array) -> bool:
    """An edge may take several rows, so the moves are counted by the way that the input travels."""
    jumps = np.abs(np.diff(u))
    travelled, crept = (jumps[jumps >= least * np.ptp(u)].sum() for least in (LARGE_MOVE, 0))
    return bool(np.ptp(u) / 2 < travelled and crept <= FEW_MOVES * np.ptp(u))


def _rests_at_limit(u: Array) -> bool:
    counts = np.unique(u, return_counts=True)[1]
    return len(counts) > MANY_LEVELS and max(counts[0], counts[-1]) > RESTING * len(u)


@remembered
def prediction_error(model: MultiscaleModel) -> float:
    """Return the geometric mean over the outputs and horizons. What repeats counts as known."""
    rows, lags = [], np.arange(max(HORIZONS))
    for part, own, (steps, errors) in zip(model.parts, model.posteriors(), model.innovations):
        z = RADIUS * np.exp(2j * np.pi * np.arange(CIRCLE) / CIRCLE)
        A = np.eye(len(errors)) - own.bank.predictor(z, own.mean)[..., : len(errors)]
        response = fft.ifft(np.linalg.inv(A), axis=0).real[lags] * RADIUS ** lags[:, None, None]
        if period := _period(part):
            errors = np.array([unscheduled(row, steps, period) for row in errors])
        ahead = np.cumsum(
            [matrix @ np.roll(errors, lag, axis=1) for lag, matrix in enumerate(response)], axis=0
        )
        sizes = np.log(np.mean(ahead[np.subtract(HORIZONS, 1)] ** 2, axis=2) + 1e-300) / 2
        rows.append([sizes.sum(), sizes.size])
    logarithms, count = model.total(np.array(rows))
    return float(np.exp(logarithms / count))
