"""The figures behind a design's report."""

from functools import cached_property
from typing import Any

import numpy as np

from h2synth.certificates.kinds import SampledCertificate
from h2synth.core.errors import require_type
from h2synth.core.limits import CENTRALIZED_STATES, require_at_most
from h2synth.design.installed import installed_controller, installed_tables
from h2synth.design.results.result import Result
from h2synth.design.results.verification import restored
from h2synth.evaluation.plants.plant import Plant
from h2synth.evaluation.report.loops import DrivenLoop, Margins
from h2synth.identification.multiscale.network import drawn_network
from h2synth.model.network import Network, require_network
from h2synth.validation.on_draws import draw_check
from h2synth.validation.outages import MOST_WORK, FaultTest, is_affordable, tried_with_faults
from h2synth.validation.saturation import has_limits, tried_with_limits

EDGE_PLANTS = 8
# Above so many states, dense matrices would take minutes.
MOST_STATES = 400


class Findings:
    """A result with gains, on the central plant and on plants from the edge of those that fit."""

    def __init__(self, result: Result, network: Network) -> None:
        self.result, self.network = result, network
        basis = restored(result, network, reuses=True)
        self.model: Any = basis.model
        self.fitted, self.reference = basis.fit.network, basis.reference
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

    def idle_signals(self) -> dict[str, float]:
        """Return each output's expected root mean square with no control, if the plant settles."""
        if not (self.reference and self.reference.joint):
            return {}
        trial = draw_check(self.reference, True).trial(None)
        return trial.typical_signals if trial.stable.all() else {}

    def tests(self) -> list[tuple[Any, bool]]:
        """Return those of single faults and of any limits, each with whether it has found something."""
        model, can_try = self.reference or self.model, is_affordable(self.result.feedback, MOST_WORK)
        tables = installed_tables(self.result, self.network, model)
        faults = tried_with_faults(tables, model) if can_try else FaultTest(is_tried=False)
        found: list[tuple[Any, bool]] = [(faults, bool(faults.warning))]
        if has_limits(self.network):
            found.append((limits := tried_with_limits(tables, model), limits.recovered < limits.plants))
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
