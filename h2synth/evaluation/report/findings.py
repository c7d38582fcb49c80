"""The figures behind a design's report."""

from functools import cached_property

import numpy as np

from h2synth.design.installed import installed_controller
from h2synth.design.results.result import Result
from h2synth.design.results.verification import refit
from h2synth.evaluation.plants.plant import Plant
from h2synth.evaluation.predictions import Prediction, models_of, predictions_of
from h2synth.evaluation.report.loops import DrivenLoop, Margins
from h2synth.model.network import Network

EDGE_PLANTS = 8
# Above so many states, dense matrices would take minutes.
MOST_STATES = 400


class Findings:
    """A result with gains, on the central plant and on plants from the edge of those that fit."""

    def __init__(self, result: Result, network: Network) -> None:
        self.result, self.network = result, network
        self.fitting, self.fit = refit(result, network)
        self.fitted = network if self.fit is None else self.fit.network
        self.installed = installed_controller(result, network)
        self.outputs = [name for s in network for name in s.states]
        self.tracked = [y for memory in self.installed.memories.values() for y in memory.integral]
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
        return [
            DrivenLoop.of(plant, self.result, self.installed, self.outputs)
            for plant in (self.central, *edges)
        ]

    def costs(self) -> dict[str, float | None]:
        check, plant = self.result.model_check, self.central
        drifts = " (an integrator then drifts)" if self.network.integrates else ""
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
        return predictions_of(self.network, self.fit, models_of(self.result, self.fitting, self.fit))
