"""A controller on plants that fit: its responses and its margins."""

from typing import NamedTuple

import attrs
import numpy as np
from scipy import linalg

from h2synth._arrays import Array
from h2synth._linalg import spectral_radius
from h2synth.export.tables import Tables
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
        law, n = result._law(), len(result.states)
        sums = {entry[0] for entry in tables.integrators}
        kept = [k for k in range(n) if k not in sums]
        dynamics, pick = plant._dynamics.toarray()[kept], np.eye(n)[:, kept]
        source = {signal: state for state, signal, _ in tables.readings}
        A, B, C = dynamics[:, kept], dynamics[:, n:], pick[[source[signal] for signal in law.measured]]
        a, b, c, d = (matrix.toarray() for matrix in (law.A, law.B, law.C, law.D))
        closed = np.block([[A + B @ d @ C, B @ c], [b @ C, a]])
        remembered = sorted(set(range(n)) - {entry[0] for entry in tables.readings})
        setpoint = -np.eye(len(closed))[
            :, [len(A) + remembered.index(entry[0]) for entry in tables.integrators]
        ]
        measured = np.pad(pick[[source[name] for name in outputs]], ((0, 0), (0, len(a))))
        return cls(closed, np.pad(B, ((0, len(a)), (0, 0))), setpoint, measured, np.hstack([d @ C, c]))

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
