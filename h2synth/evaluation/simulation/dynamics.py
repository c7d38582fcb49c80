"""Any form of plant as two functions of its state."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy
from scipy import linalg

from h2synth.controllers.systems import is_system, require_same_period
from h2synth.core.arrays import Array, as_names
from h2synth.core.errors import InputError, require_among
from h2synth.core.linalg import psd_factor
from h2synth.evaluation.plants.plant import Plant

# Of the integration within one period.
RELATIVE_TOLERANCE, ABSOLUTE_TOLERANCE = 1e-7, 1e-10


class Dynamics(NamedTuple):
    """``advance`` takes the step's number, the state and the ``driven`` signals. ``read`` takes the same."""

    advance: Callable[[int, Array, Array], Any]
    read: Callable[[int, Array, Array], Any]
    outputs: tuple[str, ...]
    inputs: tuple[str, ...]
    driven: tuple[str, ...]
    order: int | None
    dt: float | None
    # Only a Plant has these: the channels of its own noise, the size of its sensors' noise, and its cost.
    channels: tuple[str, ...] = ()
    sensor_noise: Any = 0.0
    weight: Array | None = None


def dynamics_of(
    plant: Any, outputs: Any, inputs: Any, disturbances: Sequence[str], dt: float | None
) -> Dynamics:
    if isinstance(plant, Plant):
        if outputs is not None or inputs is not None:
            raise InputError("A Plant names its own outputs and inputs. Leave those out.")
        require_same_period(dt, plant.model.dt, "simulation")
        return _linear(plant)
    if is_system(plant):
        return _system(plant, outputs, inputs, disturbances, dt)
    if not callable(plant) or outputs is None or inputs is None:
        raise InputError(
            "plant must be a Plant, a python-control system, or a function with its outputs and inputs named."
        )
    outputs, inputs = as_names(outputs, "outputs"), as_names(inputs, "inputs")
    driven = as_names((*inputs, *disturbances), "inputs, with disturbances,")
    return Dynamics(
        lambda _, x, v: plant(x, v), lambda _, x, __: x[: len(outputs)], outputs, inputs, driven, None, dt
    )


def _linear(plant: Plant) -> Dynamics:
    loop, model = plant.open_loop, plant.model
    channels = tuple(f"disturbance[{k}]" for k in range(loop.B_d.shape[1]))
    weight, noise = model.performance_map, np.zeros(1)
    if stations := plant.stations.values():
        weight = linalg.block_diag(*(psd_factor(getattr(one, key)).T for key in "QR" for one in stations))
        noise = np.concatenate([one.noise for one in stations])
    step, sensors = np.hstack([loop.system.toarray(), loop.B_d.toarray()]), loop.sensors.C.toarray()
    functions = (lambda _, x, v: step @ np.append(x, v)), (lambda _, x, __: sensors @ x)
    driven = (*model.inputs, *channels)
    return Dynamics(
        *functions, loop.sensors.names, model.inputs, driven, len(step), model.dt, channels, noise, weight
    )


def _system(
    system: Any, outputs: Any, inputs: Any, disturbances: Sequence[str], dt: float | None
) -> Dynamics:
    import control

    system = control.ss(system) if isinstance(system, control.TransferFunction) else system
    if system.dt is None or system.nstates is None:
        raise InputError("The system must state its states and its timebase: dt=0 if it gives derivatives.")
    require_same_period(system.dt, dt, "system")
    if system.isctime() and dt is None:
        raise InputError("A continuous-time system needs dt, the controller's period.")
    dt = dt or (None if system.dt is True else system.dt)
    driven, labels = tuple(system.input_labels), system.output_labels
    outputs = as_names(labels if outputs is None else outputs, "outputs")
    inputs = as_names([u for u in driven if u not in disturbances] if inputs is None else inputs, "inputs")
    for kind, names, known in (("output", outputs, labels), ("input", inputs, driven)):
        for name in names:
            require_among(name, known, f"The system has no {kind} {name!r}.")
    period, rows = dt or 1.0, [labels.index(y) for y in outputs]

    def advance(k: int, x: Array, v: Array) -> Any:
        if not system.isctime():
            return system.dynamics(k * period, x, v)
        span, tolerances = (
            (k * period, (k + 1) * period),
            {"rtol": RELATIVE_TOLERANCE, "atol": ABSOLUTE_TOLERANCE},
        )
        found = scipy.integrate.solve_ivp(
            lambda t, z: np.ravel(system.dynamics(t, z, v)), span, x, "LSODA", **tolerances
        )
        return found.y[:, -1] if found.success else np.full(len(x), np.inf)

    def read(k: int, x: Array, v: Array) -> Any:
        return np.ravel(system.output(k * period, x, v))[rows]

    return Dynamics(advance, read, outputs, inputs, driven, system.nstates, dt)
