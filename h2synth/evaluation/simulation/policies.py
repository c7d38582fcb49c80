"""Any form of controller as a policy, which has ``reset`` and ``step``."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from h2synth.controllers.controller import Controller
from h2synth.controllers.export.python import python_source
from h2synth.controllers.systems import controller_from_system, is_system, require_same_period
from h2synth.core.arrays import as_matrix
from h2synth.core.errors import InputError, require_among
from h2synth.design.installed import installed_tables
from h2synth.design.results.result import Result
from h2synth.model.network import Network, require_network

Signals = Mapping[str, float]


class Linear:
    """A linear law on the readings less their set points, or else less their levels. It knows no limits."""

    def __init__(self, controller: Controller, levels: Signals) -> None:
        self.controller, self.levels = controller, levels
        self.matrices = controller.dense

    def reset(self) -> None:
        self.state = np.zeros(len(self.matrices[0]))

    def step(self, measurements: Signals, setpoints: Signals) -> dict[str, float]:
        A, B, C, D = self.matrices
        errors = [
            measurements[y] - setpoints.get(y, self.levels.get(y, 0.0)) for y in self.controller.measured
        ]
        inputs, self.state = C @ self.state + D @ errors, A @ self.state + B @ errors
        return {u: value + self.levels.get(u, 0.0) for u, value in zip(self.controller.inputs, inputs)}


class Exported:
    """The exported controller, with its limits. A set point that it does not take shifts that reading."""

    def __init__(self, result: Result, network: Network) -> None:
        names: dict[str, Any] = {}
        # The text is our own, and holds users' names as string literals only.
        exec(python_source(installed_tables(result, network), []), names)
        self.controller, self.levels = names["Controller"](), result.operating_point

    def reset(self) -> None:
        self.controller.reset()

    def step(self, measurements: Signals, setpoints: Signals) -> Any:
        taken = {y: value for y, value in setpoints.items() if y in self.controller.tracked}
        shifted = {
            y: measurements[y] - setpoints[y] + self.levels.get(y, 0.0) for y in setpoints.keys() - taken
        }
        return self.controller.step({**measurements, **shifted}, taken)


def as_policy(
    given: Any,
    network: Network | None,
    measured: Sequence[str],
    outputs: Sequence[str],
    inputs: Sequence[str],
    dt: Any,
) -> Any:
    """``measured`` are all signals that can be read. A gain, or an unnamed system, reads the outputs."""
    if isinstance(given, Result):
        require_same_period(given.dt, dt)
        if given.policy is not None:
            return given.policy
        _require_signals(given.feedback, measured, inputs)
        if network is not None:
            require_network(network)
            if any(s.limits or s.integral or s.bands or s.rate_limits for s in network):
                return Exported(given, network)
        return Linear(given.feedback, given.operating_point)
    if is_system(given):
        read = measured if {*given.input_labels} <= {*measured} else outputs
        given = controller_from_system(given, tuple(read), tuple(inputs), dt)
    elif given is None or isinstance(given, np.ndarray | list):
        shape = len(inputs), len(outputs)
        K = np.zeros(shape) if given is None else as_matrix(given, "The gain", *shape)
        empty = np.zeros((0, 0)), np.zeros((0, len(outputs))), np.zeros((len(inputs), 0))
        given = Controller.from_matrices((*empty, -K), outputs, inputs)
    if isinstance(given, Controller):
        _require_signals(given, measured, inputs)
        return Linear(given, {})
    if not all(callable(getattr(given, name, None)) for name in ("reset", "step")):
        raise InputError(
            "A policy has reset() and step(measurements, setpoints). A Result, a Controller, a "
            f"python-control system or a gain will do too, but not {type(given).__name__}."
        )
    return given


def _require_signals(controller: Controller, measured: Sequence[str], inputs: Sequence[str]) -> None:
    for name in controller.measured:
        require_among(name, measured, f"The controller reads {name!r}, which the plant does not have.")
    for name in controller.inputs:
        require_among(name, inputs, f"The controller sets {name!r}, which is no input of the plant.")
