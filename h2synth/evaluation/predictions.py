"""A design's model beside its log: what was recorded, and what the model predicts from one step before."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from h2synth.core.arrays import Array
from h2synth.data.regression import whiten, without
from h2synth.design.results.result import Result
from h2synth.identification.equations.models import EquationModels
from h2synth.identification.fitting import Fit, Fitting
from h2synth.identification.multiscale.models import Models
from h2synth.identification.multiscale.sets import plant_sets
from h2synth.model.network import Network
from h2synth.model.options import FIT
from h2synth.model.subsystem import Subsystem
from h2synth.validation.on_draws import draw_check, is_central


class Prediction(NamedTuple):
    """One signal in the log's own units, one step after each of the ``steps``."""

    name: str
    steps: Array
    recorded: Array
    predicted: Array
    # The error of guessing that nothing changes.
    naive_error: float

    @property
    def error(self) -> float:
        return float(np.sqrt(np.mean((self.recorded - self.predicted) ** 2)))


def predictions_of(network: Network, fit: Fit | None, models: Models | None) -> list[Prediction]:
    """``models`` are given if the fit is on a filter bank."""
    errors = dict(_of_regressions(network, fit) if models is None or fit is None else _on_banks(models, fit))
    found = []
    for s in network:
        for name in filter(errors.__contains__, s.states):
            assert s.resampled_data is not None
            (steps, own), row = errors[name], s.resampled_data.signals[s.states.index(name)]
            row = row + (0.0 if s.operating_point == FIT else s.operating_point.get(name, 0.0))
            naive = float(np.sqrt(np.nanmean((row[steps + 1] - row[steps]) ** 2)))
            found.append(Prediction(name, steps, row[steps + 1], row[steps + 1] - own, naive))
    return found


def _of_regressions(network: Network, fit: Fit | None) -> Iterator[tuple[str, tuple[Array, Array]]]:
    for s in network:
        if found := _residuals(s, fit):
            yield from ((name, (found[0], own)) for name, own in zip(s.states, found[1]))


def _residuals(s: Subsystem, fit: Fit | None) -> tuple[Array, Array] | None:
    if (log := s.design_data) is None:
        return None
    if fit is None or not fit.estimates:
        regression, model, C = log.regression(1, False), s.central_model, np.ones(1)
    elif (estimate := fit.estimates[s.name]).regression is not None:
        regression, model, C = estimate.regression, estimate.nominal, estimate.C
    else:
        return None
    residual = regression.after - model @ regression.past
    rows = np.vstack([residual, regression.nuisance])
    rows = whiten(regression.whitener(C), rows) if len(C) > 1 else rows
    return regression.steps, without(rows[len(residual) :], rows[: len(residual)])


def _on_banks(models: Models, fit: Fit) -> Iterator[tuple[str, tuple[Array, Array]]]:
    if isinstance(models, EquationModels):
        found = [own.held_out(part.log) for part, own in zip(models.parts, models.posteriors())]
    else:
        sets = plant_sets(models, fit.structures)
        fits = [(part.log.regression(plants.bank), plants.center) for part, plants in zip(models.parts, sets)]
        found = [(own.steps, without(own.nuisance, own.after - center @ own.past)) for own, center in fits]
    for part, (steps, errors) in zip(models.parts, found):
        yield from ((name, (steps, own)) for name, own in zip(part.outputs, errors))


def models_of(result: Result, fitting: Fitting, fit: Fit | None) -> Models | None:
    on_bank = fit is not None and fit.structures and not fit.estimates
    check = draw_check(fitting, is_central(result.certificate, fit)) if on_bank and fit else None
    return check.models if check else None
