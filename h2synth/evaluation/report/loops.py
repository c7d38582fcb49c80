"""A controller on plants that fit: its responses and its margins."""

from typing import NamedTuple

import attrs
import numpy as np
from scipy import sparse

from h2synth.controllers.closed_loop import OpenLoop, Sensors, close_loop
from h2synth.controllers.controller import Controller, sum_state
from h2synth.controllers.feedforward import setpoint_state
from h2synth.core.arrays import Array
from h2synth.core.linalg import frequency_response, selection, spectral_radius
from h2synth.design.results.result import Result
from h2synth.evaluation.plants.plant import Plant

FREQUENCIES = np.append(0, np.pi * np.geomspace(1e-4, 1, 400))
# A response is followed until the slowest pole has decayed to this, within these numbers of steps.
SETTLED, FEWEST_STEPS, MOST_STEPS = 0.01, 20, 600
# A gain factor below this is an integrator's zero, and rounding.
NO_GAIN = 1e-4


class Margins(NamedTuple):
    """For one input, with all other loops closed. The loop is stable for gains between the two factors."""

    least_gain: float
    most_gain: float
    degrees: float
    delay_steps: float


@attrs.frozen(eq=False)
class DrivenLoop:
    """s+ = A s + load l + setpoint r, with the outputs y = measured s and u = commanded s + direct r.

    The plant has its own copy of any lags, so that it feels a load which the controller does not know of.
    """

    A: Array
    load: Array
    setpoint: Array
    measured: Array
    commanded: Array
    # What the set points add to the commands at once.
    direct: Array

    @classmethod
    def of(cls, plant: Plant, result: Result, controller: Controller, outputs: list[str]) -> "DrivenLoop":
        whole = plant.open_loop
        tracked = [y for memory in controller.memories.values() for y in memory.integral]
        sums, setpoints = [sum_state(y) for y in tracked], list(map(setpoint_state, tracked))
        copies = {*sums, *(state for update in result.dynamics.values() for state in update.states)}
        states = [state for state in result.states if state not in copies]
        kept, count = selection(states, result.states), len(result.inputs)
        system = kept @ whole.system @ sparse.block_diag([kept.T, sparse.eye_array(count)], format="csr")
        # The loads enter as disturbances, and the set points as the noise of sensors that read nothing else.
        state_of = {signal: state for state, signal in reversed(controller.sources.items())}
        reads = selection([state_of[signal] for signal in controller.measured], states, strict=False)
        V = selection(controller.measured, setpoints, strict=False)
        sensors = Sensors(controller.measured, reads, V, V[:0])
        output = selection(outputs, [*states, *result.inputs])
        loop = close_loop(
            OpenLoop(system, system[:, len(states) :], output, result.inputs, sensors), controller
        )
        load, setpoint = np.hsplit(loop.B.toarray(), [count])
        setpoint = setpoint - selection(sums, [*states, *controller.remembered_states]).T
        return cls(
            loop.A.toarray(),
            load,
            setpoint,
            loop.C.toarray(),
            loop.C_u.toarray(),
            loop.D_u.toarray()[:, count:],
        )

    @property
    def settling_steps(self) -> int:
        radius = np.clip(spectral_radius(self.A), 0.1, 1 - 1e-9)
        return int(np.clip(np.log(SETTLED) / np.log(radius), FEWEST_STEPS, MOST_STEPS))

    def step(self, size: float, of_setpoint: bool, steps: int) -> tuple[Array, Array]:
        """Return the outputs and commands, (signal, time), after a step of the first set point or load."""
        push = size * (self.setpoint if of_setpoint else self.load)[:, 0]
        states = np.zeros((len(self.A), steps + 1))
        for k in range(steps):
            states[:, k + 1] = np.clip(self.A @ states[:, k] + push, -1e100, 1e100)
        return self.measured @ states, self.commanded @ states + (
            size * self.direct[:, :1] if of_setpoint else 0
        )

    def margins(self) -> list[Margins]:
        """Break the loop at each input in turn. With T from its load to its command, 1 + L = 1 / (1 + T)."""
        responses = frequency_response(self.A, self.load, self.commanded, np.exp(1j * FREQUENCIES))
        return [Margins(*map(float, _margins(T))) for T in np.einsum("fii->if", responses)]


def _margins(T: Array) -> tuple[float, float, float, float]:
    # The gain k puts a pole on the unit circle where (k - 1) T = 1.
    real = np.append(_at_crossings(T.imag, T.real), T[[0, -1]].real)
    gains = 1 + 1 / real[real != 0]
    # |L| = 1 where the real part of T is -1/2.
    frequencies = _at_crossings(T.real + 0.5, FREQUENCIES)
    crossing = -0.5 + 1j * _at_crossings(T.real + 0.5, T.imag)
    lags = np.angle(crossing / (1 + crossing)) % (2 * np.pi)
    return (
        gains[(gains > NO_GAIN) & (gains < 1)].max(initial=0.0),
        gains[(gains > 1) & (gains < 1 / NO_GAIN)].min(initial=np.inf),
        np.degrees(np.minimum(lags, 2 * np.pi - lags).min(initial=np.inf)),
        (lags / frequencies).min(initial=np.inf),
    )


def _at_crossings(signed: Array, values: Array) -> Array:
    k = np.flatnonzero(signed[:-1] * signed[1:] < 0)
    return values[k] + (values[k + 1] - values[k]) * signed[k] / (signed[k] - signed[k + 1])
