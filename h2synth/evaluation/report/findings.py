"""The figures behind a design's report."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from h2synth.core.arrays import Array
from h2synth.data.regression import whiten, without
from h2synth.design.results.result import Result
from h2synth.design.results.verification import refit
from h2synth.evaluation.plants.plant import Plant
from h2synth.evaluation.report.loops import DrivenLoop, Margins
from h2synth.identification.equations.models import EquationModels
from h2synth.identification.fitting import Fit
from h2synth.identification.multiscale.models import Models
from h2synth.identification.multiscale.sets import plant_sets
from h2synth.model.network import Network
from h2synth.validation.on_draws import draw_check, is_central

EDGE_PLANTS = 8
# Above so many states, dense matrices would take minutes.
MOST_STATES = 400


class Prediction(NamedTuple):
    """One signal in the log, and the model's prediction of it from one step before."""

    name: str
    recorded: Array
    predicted: Array
    # The error of guessing that nothing changes.
    naive_error: float

    @property
    def error(self) -> float:
        return float(np.sqrt(np.mean((self.recorded - self.predicted) ** 2)))


class Findings:
    """A result with gains, on the central plant and on plants from the edge of those that fit."""

    def __init__(self, result: Result, network: Network) -> None:
        self.result, self.network = result, network
        self.fitting, self.fit = refit(result, network)
        self.fitted = network if self.fit is None else self.fit.network
        self.outputs = [name for s in network for name in s.states]
        self.tracked = [y for s in network for y in s.integral]
        self.is_small = len(self.fitted.states) <= MOST_STATES

    @cached_property
    def central(self) -> Plant:
        return Plant.from_network(self.fitted.with_models(s.central_model for s in self.fitted))

    @cached_property
    def loops(self) -> list[DrivenLoop]:
        """The central plant's is the first."""
        uncertain = not all(s.lft.is_known for s in self.fitted)
        edges = [
            Plant.sample(self.fitted, seed, edge=True) for seed in range(EDGE_PLANTS if uncertain else 0)
        ]
        return [DrivenLoop.of(plant, self.result, self.outputs) for plant in (self.central, *edges)]

    def costs(self) -> dict[str, float | None]:
        check, plant = self.result.model_check, self.central
        drifts = " (an integrator then drifts)" if self.tracked else ""
        return {
            "This controller, on the central model": plant.h2_norm(self.result.offered_gains),
            "The optimum for the central model, with all signals at hand": plant.optimal_h2_norm
            if self.is_small
            else None,
            f"No control, on the central model{drifts}": plant.h2_norm(None),
            "This controller, on the richer model": check.h2_norm if check else None,
            "No control, on the richer model": check.uncontrolled_h2_norm if check else None,
        }

    def worst_margins(self) -> Margins:
        least, most, degrees, delay = np.array([loop.margins() for loop in self.loops]).swapaxes(0, 1)
        return Margins(least.max(axis=0), most.min(axis=0), degrees.min(axis=0), delay.min(axis=0))

    def spreads(self) -> dict[str, float]:
        """Return each signal's standard deviation in the log."""
        logs = [(s, s.design_data) for s in self.network]
        return {
            name: float(size) for s, log in logs if log for name, size in zip(s.signal_names, log.deviation)
        }

    def predictions(self) -> list[Prediction]:
        if self.fit is not None and self.fit.structures and not self.fit.estimates:
            return self._on_banks(self.fit)
        found = []
        for s in self.network:
            if (log := s.design_data) is None:
                continue
            if self.fit is None or not self.fit.estimates:
                regression = log.regression(1, False)
                model = s.central_model
                C = np.ones(1)
            elif (estimate := self.fit.estimates[s.name]).regression is not None:
                regression, model, C = estimate.regression, estimate.nominal, estimate.C
            else:
                continue
            residual = regression.after - model @ regression.past
            rows = np.vstack([residual, regression.nuisance])
            rows = whiten(regression.whitener(C), rows) if len(C) > 1 else rows
            errors = without(rows[len(residual) :], rows[: len(residual)])
            for k, (name, after) in enumerate(zip(s.states, regression.after)):
                naive = float(np.sqrt(np.mean((after - regression.past[k]) ** 2)))
                found.append(Prediction(name, after, after - errors[k], naive))
        return found

    def _on_banks(self, fit: Fit) -> list[Prediction]:
        check, found = draw_check(self.fitting, is_central(self.result.certificate, fit)), []
        assert check is not None
        for part, (steps, errors) in zip(check.models.parts, _bank_errors(check.models, fit)):
            for name, row, error in zip(part.outputs, part.log.signals, errors):
                after = row[steps + 1]
                found.append(
                    Prediction(name, after, after - error, float(np.sqrt(np.mean((after - row[steps]) ** 2))))
                )
        return found


def _bank_errors(models: Models, fit: Fit) -> Iterator[tuple[Array, Array]]:
    """Yield each part's steps, with the central model's errors."""
    if isinstance(models, EquationModels):
        yield from (own.held_out(part.log) for part, own in zip(models.parts, models.posteriors()))
        return
    for part, plants in zip(models.parts, plant_sets(models, fit.structures)):
        steps = part.log.regression(plants.bank)
        yield steps.steps, without(steps.nuisance, steps.after - plants.center @ steps.past)
