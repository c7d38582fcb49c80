"""The figures behind a design's report."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from h2synth.certificates.kinds import SampledCertificate
from h2synth.core.arrays import Array
from h2synth.core.errors import require_type
from h2synth.core.limits import CENTRALIZED_STATES, require_at_most
from h2synth.design.installed import installed_controller
from h2synth.design.results.result import Result
from h2synth.design.results.verification import restored
from h2synth.evaluation.plants.plant import Plant
from h2synth.evaluation.report.loops import DrivenLoop, Margins
from h2synth.identification.multiscale.network import drawn_network
from h2synth.model.network import Network, require_network
from h2synth.model.options import FIT

EDGE_PLANTS = 8
# Above so many states, dense matrices would take minutes.
MOST_STATES = 400


class Prediction(NamedTuple):
    """Rows of one signal in the log's own units, with the errors of the model and of guessing no change."""

    name: str
    rows: Array
    recorded: Array
    predicted: Array
    error: float
    naive_error: float


class Findings:
    """A result with gains, on the central plant and on plants from the edge of those that fit."""

    def __init__(self, result: Result, network: Network) -> None:
        self.result, self.network = result, network
        basis = restored(result, network)
        self.model: Any = basis.model
        self.fitted = basis.fit.network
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
        numbers, others = range(EDGE_PLANTS), []
        if isinstance(self.result.certificate, SampledCertificate):
            others = [
                Plant.from_network(drawn_network(self.model, self.result.dynamics, k, False)) for k in numbers
            ]
        elif not all(s.lft.is_known for s in self.fitted):
            others = [Plant.sample(self.fitted, seed, edge=True) for seed in numbers]
        return [
            DrivenLoop.of(plant, self.result, self.installed, self.outputs)
            for plant in (self.central, *others)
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

    def worst_margins(self) -> dict[str, Margins]:
        every = np.array([loop.margins() for loop in self.loops])
        worst = np.column_stack([every[..., 0].max(axis=0), every[..., 1:].min(axis=0)])
        return {u: Margins(*own) for u, own in zip(self.result.inputs, worst.tolist())}

    def spreads(self) -> dict[str, float]:
        """Return each signal's standard deviation in the log."""
        logs = [(s, s.design_data) for s in self.network]
        return {
            name: float(size) for s, log in logs if log for name, size in zip(s.signal_names, log.deviation)
        }

    def predictions(self) -> list[Prediction]:
        found, residuals = [], self.model.residuals()
        for s in self.network:
            for name, row in zip(s.states, s.resampled_data.signals if s.resampled_data else ()):
                rows = np.flatnonzero(~np.isnan(residuals[name]))
                row = row + (0.0 if s.operating_point == FIT else s.operating_point.get(name, 0.0))
                errors = (
                    float(np.sqrt(np.nanmean(own**2))) for own in (residuals[name], row[rows] - row[rows - 1])
                )
                found.append(Prediction(name, rows, row[rows], (row - residuals[name])[rows], *errors))
        return found


def margins(result: Result, network: Network) -> dict[str, Margins]:
    """Return each input's gain, phase and delay margins, with the other loops closed.

    They are the worst over the central plant and some from the edge of those that fit, and are not certified.
    """
    require_type(result, Result, "result")
    require_network(network)
    findings = Findings(result, network)
    require_at_most("For margins, the number of states", len(findings.fitted.states), CENTRALIZED_STATES, "")
    return findings.worst_margins()
