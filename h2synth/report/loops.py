"""A controller on plants that fit: its responses and its margins."""

from typing import NamedTuple

import attrs
import numpy as np
from scipy import linalg

from h2synth._arrays import Array
from h2synth._linalg import spectral_radius
from h2synth.export.tables import Row, Tables
from h2synth.plants.plant import Plant
from h2synth.results.result import Result

FREQUENCIES = np.append(0, np.pi * np.geomspace(1e-4, 1, 400))
# A response is followed until the slowest pole has decayed to this, within these numbers of steps.
SETTLED, FEWEST_STEPS, MOST_STEPS = 0.01, 20, 600


class Margins(NamedTuple):
    """For one input, with all other loops closed. The loop is stable for gains between the two factors."""

    least_gain: Array
    most_gain: Array
    degrees: Array
    delay_steps: Array


@attrs.frozen(eq=False)
class ClosedLoop:
    """s+ = A s + load l + setpoint r, with the outputs y = measured s and the commands u = commanded s.

    The plant has its own copy of any lags, so that it feels a load which the controller does not know of.
    """

    A: Array
    load: Array
    setpoint: Array
    measured: Array
    commanded: Array

    @classmethod
    def of(cls, plant: Plant, result: Result, tables: Tables, outputs: list[str]) -> "ClosedLoop":
        copies = {state for update in result._dynamics.values() for state in update.states}
        copies |= {tables.states[entry[0]] for entry in tables.integrators}
        kept = [k for k, state in enumerate(result.states) if state not in copies]
        read = {state: tables.states[state] for state, _, _ in tables.readings}
        remembered = [k for k in range(len(tables.states)) if k not in read]
        pick = np.eye(len(kept) + len(remembered))
        of_plant, own = (
            dict(zip((result.states[k] for k in kept), pick)),
            dict(zip(remembered, pick[len(kept) :])),
        )
        signals = [of_plant[read[k]] if k in read else own[k] for k in range(len(tables.states))]

        def total(row: Row) -> Array:
            return sum((weight * signals[signal] for signal, weight in row), 0 * pick[0])

        commanded = np.array([total(entry[-1]) for entry in tables.inputs])
        signals += list(commanded)
        rows = {state: total(row) for state, row in tables.updates}
        rows |= {state: signals[state] + signals[tracked] for state, tracked, *_ in tables.integrators}
        pushes = [-own[entry[0]] for entry in tables.integrators]
        for state, k in tables.references:
            rows[state], pushes[k] = 0 * pick[0], own[state]
            rows[tables.integrators[k][0]] -= own[state]
        A, B = np.hsplit(plant._dynamics.toarray()[kept], [len(result.states)])
        closed = np.vstack([A[:, kept] @ pick[: len(kept)] + B @ commanded, *(rows[k] for k in remembered)])
        setpoint, measured = (
            np.reshape(pushes, (-1, len(pick))).T,
            np.array([of_plant[name] for name in outputs]),
        )
        return cls(closed, np.pad(B, ((0, len(remembered)), (0, 0))), setpoint, measured, commanded)

    @property
    def settling_steps(self) -> int:
        radius = np.clip(spectral_radius(self.A), 0.1, 1 - 1e-9)
        return int(np.clip(np.log(SETTLED) / np.log(radius), FEWEST_STEPS, MOST_STEPS))

    def step(self, push: Array, steps: int) -> tuple[Array, Array]:
        """Return the outputs and the commands, (signal, time), under a constant push from rest."""
        states = np.zeros((len(self.A), steps + 1))
        for k in range(steps):
            states[:, k + 1] = np.clip(self.A @ states[:, k] + push, -1e100, 1e100)
        return self.measured @ states, self.commanded @ states

    def margins(self) -> Margins:
        """Break the loop at each input in turn. With T from its load to its command, 1 + L = 1 / (1 + T)."""
        upper, basis = linalg.schur(self.A, "complex")
        B, C, one = basis.conj().T @ self.load, self.commanded @ basis, np.eye(len(upper))
        responses = (
            linalg.solve_triangular(z * one - upper, B, check_finite=False) for z in np.exp(1j * FREQUENCIES)
        )
        return Margins(
            *np.array(list(map(_margins, np.array([np.sum(C * X.T, axis=1) for X in responses]).T))).T
        )


def _margins(T: Array) -> tuple[float, float, float, float]:
    # The gain k puts a pole on the unit circle where (k - 1) T = 1.
    real = np.append(_at_crossings(T.imag, T.real), T[[0, -1]].real)
    gains = 1 + 1 / real[real != 0]
    # |L| = 1 where the real part of T is -1/2.
    frequencies = _at_crossings(T.real + 0.5, FREQUENCIES)
    crossing = -0.5 + 1j * _at_crossings(T.real + 0.5, T.imag)
    lags = np.angle(crossing / (1 + crossing)) % (2 * np.pi)
    return (
        gains[gains < 1].max(initial=0.0),
        gains[gains > 1].min(initial=np.inf),
        np.degrees(np.minimum(lags, 2 * np.pi - lags).min(initial=np.inf)),
        (lags / frequencies).min(initial=np.inf),
    )


def _at_crossings(signed: Array, values: Array) -> Array:
    k = np.flatnonzero(signed[:-1] * signed[1:] < 0)
    return values[k] + (values[k + 1] - values[k]) * signed[k] / (signed[k] - signed[k + 1])
