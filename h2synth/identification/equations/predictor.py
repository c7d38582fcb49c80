"""The exactly sampled equations with their noise, and the steady Kalman predictor. All arrays are stacks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.linalg import spans, symmetrize
from h2synth.identification.equations.recording import Recording
from h2synth.identification.equations.system import System

# The series of the exponential is summed over a step whose norm is below this, up to this order.
SHORT_STEP, ORDER, MOST_HALVINGS = 1 / 16, 6, 60
# A state's unit is set by its effect on the outputs, over 2 to this power steps with this discount.
SEEN_DOUBLINGS, DISCOUNT = 5, 0.9
# The Riccati equation is followed for 2 to this power steps. It need not settle for a mode that no output
# shows, such as a grid's common angle.
DOUBLINGS = 13
FASTEST_DRIFT = 3.0
# Each coordinate has its least and its largest value, its start, and a long step.
PARAMETER, BENDING, PUSH = (1e-7, 1 - 1e-7, 0.5, 1.0), (-2.0, 2.0, 0.0, 8.0), (-100.0, 100.0, 0.2, 4.0)
PROCESS_NOISE, SENSOR_NOISE = (-9.0, 9.0, 0.0, 12.0), (-11.0, 5.0, -2.0, 12.0)


class Predictor(NamedTuple):
    """x+ = A x + B channels predicts the outputs, in their units, as C x. The error has the covariance S."""

    A: Array
    B: Array
    C: Array
    S: Array

    def response(self, z: Array) -> Array:
        """Return the transfer from the channels, (stack, point, output, channel)."""
        shifted = z[:, None, None] * np.eye(self.A.shape[1])
        return np.array([np.linalg.solve(shifted - A.T, C.T[None]).mT @ B for A, B, C, _ in zip(*self)])


class NoisySystem:
    """White noise joins each state, each input and each sensor. A drift is a first-order disturbance.

    The coordinates are the parameters, how the moving signals bend within a step, the logarithms of the
    noises' variances, and then each drift's logarithmic rate with its push on some states.
    """

    def __init__(self, system: System, recording: Recording, drifts: Sequence[Sequence[int]] = ()) -> None:
        self.system, self.recording, self.drifts = system, recording, drifts
        n, p = len(system.states), len(system.outputs)
        self.loaded = np.flatnonzero(recording.is_input & system.pattern[:, n:-1].any(axis=0))
        rate = (math.log(0.5 / len(recording.place)), math.log(FASTEST_DRIFT), math.log(0.1), 12.0)
        groups = [
            [PARAMETER] * len(system.names),
            [BENDING] * (2 * len(recording.moving)),
            [PROCESS_NOISE] * (n + len(self.loaded)),
            [SENSOR_NOISE] * p,
            *([rate, *[PUSH] * len(pushed)] for pushed in drifts),
        ]
        self.groups = spans(map(len, groups))
        self.noises = slice(self.groups[2].start, self.groups[3].stop)
        self.sensors = self.groups[3]
        self.low, self.high, self.start, self.stride = np.array([one for own in groups for one in own]).T

    def doubts(self, point: Array) -> Array:
        """Return how far each coordinate may be off where the log says nothing of it."""
        doubts, noises = np.maximum(np.abs(point), 1.0), self.noises
        doubts[self.groups[0]] = 0.5
        # On a logarithmic scale a variance near zero seems to have no effect, however it may grow.
        doubts[noises] = 1.5 * np.maximum(np.exp(-point[noises]), 1.0)
        return doubts

    def louder(self, point: Array, variance: float) -> Array:
        """Multiply all noises by one factor, which leaves the predictor as it is."""
        point = point.copy()
        point[self.noises] += math.log(variance)
        for drift in self.groups[4:]:
            point[drift][1:] *= math.sqrt(variance)
        return np.clip(point, self.low, self.high)

    def predictor(self, points: Array) -> Predictor:
        """Raises LinAlgError where the equations or their filter break down."""
        parameters, bending, process, sensors, *drifts = (points[:, own] for own in self.groups)
        M, units, moving = self.system.matrices(parameters), self.recording.units, self.recording.moving
        (count, n, width), p, m = M.shape, len(units), len(moving)
        seen = _effects(M[:, :, :n] if self.system.is_discrete else _sampled(M[:, :, :n], n)[0], units)
        M = M * seen[:, :, None]
        M[:, :, :n] /= seen[:, None]
        # After the states come the drifts, the signals with 1, and two derivatives of the moving ones.
        size, slopes = n + len(drifts), width + len(drifts) + np.arange(m)
        whole = np.zeros((count, *[width + len(drifts) + 2 * m] * 2))
        whole[:, :n, :n], whole[:, :n, size : width + len(drifts)] = M[:, :, :n], M[:, :, n:]
        whole[:, size + moving, slopes] = whole[:, slopes, slopes + m] = 1
        intensities = np.pad(np.exp(process[:, :n]), ((0, 0), (0, len(drifts))))
        for k, (pushed, own) in enumerate(zip(self.drifts, drifts), n):
            whole[:, pushed, k], whole[:, k, k] = own[:, 1:], -np.exp(own[:, 0])
            intensities[:, k] = 2 * np.exp(own[:, 0])
        step, Q = (
            _stepped(whole, n, intensities) if self.system.is_discrete else _sampled(whole, size, intensities)
        )
        A, B, slope, bend = np.split(step[:, :size], [size, width + len(drifts), len(step[0]) - m], axis=2)
        loads = B[:, :, self.loaded]
        loads = loads * np.exp(process[:, None, n:] / 2) / (np.linalg.norm(loads, axis=1)[:, None] + 1e-100)
        C = np.eye(p, size) / (seen[:, :p] * units)[:, :, None]
        K, S = _kalman(A, C, Q + loads @ loads.mT, np.exp(sensors))
        bend, (curving, fading) = bend - slope / 2, np.split(bending[:, None], 2, axis=2)
        B = np.concatenate(
            [B[:, :, :-1], slope + (curving + fading) * bend, -curving * bend, B[:, :, -1:]], 2
        )
        B[:, :, :p] = K / units
        return Predictor(A - K @ C, B, C, S)


def _sampled(whole: Array, states: int, intensities: Array | None = None) -> tuple[Array, Array]:
    """Return the exponential, and the covariance that white noise gives the first states within a step.

    SciPy takes one matrix at a time, and Van Loan's formula for the covariance overflows on stiff equations.
    """
    norm = np.abs(whole[:, :states, :states]).sum(axis=2).max()
    if not (np.isfinite(whole).all() and norm < SHORT_STEP * 2.0**MOST_HALVINGS):
        raise np.linalg.LinAlgError("the equations are not finite")
    halvings = math.ceil(math.log2(max(norm, 1.0) / SHORT_STEP))
    # The identity is left out of the exponential, so that a slow mode keeps its digits.
    change = term = short = whole / 2**halvings
    Q = part = np.eye(states) * (0.0 if intensities is None else intensities[:, None] / 2**halvings)
    for order in range(2, ORDER + 1):
        term = term @ short / order
        change = change + term
        if intensities is not None:
            part = 2 * symmetrize(short[:, :states, :states] @ part) / order
            Q = Q + part
    for _ in range(halvings):
        if intensities is not None:
            A = change[:, :states, :states] + np.eye(states)
            Q = Q + A @ Q @ A.mT
        change = 2 * change + change @ change
    return change + np.eye(len(whole[0])), Q


def _stepped(whole: Array, states: int, intensities: Array) -> tuple[Array, Array]:
    """The same where the first rows give next values already, so that only the drifts have rates."""
    drifts, step, variances = np.arange(states, intensities.shape[1]), whole.copy(), intensities.copy()
    step[:, drifts, drifts] = np.exp(whole[:, drifts, drifts])
    variances[:, drifts] = -np.expm1(2 * whole[:, drifts, drifts])
    if not np.isfinite(step).all():
        raise np.linalg.LinAlgError("the equations are not finite")
    return step, np.eye(intensities.shape[1]) * variances[:, None]


def _effects(A: Array, units: Array) -> Array:
    """Return the size of each state's effect on the outputs, which does not depend on the user's units."""
    n, p = len(A[0]), len(units)
    if np.abs(np.linalg.eigvals(A[0])).max() > 1.03:
        A = A / np.maximum(np.abs(np.linalg.eigvals(A)).max(axis=1) / 1.05, 1)[:, None, None]
    A, seen = DISCOUNT * A, np.diag(np.pad(units**-2.0, (0, n - p)))
    for _ in range(SEEN_DOUBLINGS):
        seen, A = seen + A.mT @ seen @ A, A @ A
    return np.sqrt(np.maximum(np.diagonal(seen, axis1=1, axis2=2), 1e-100))


def _kalman(A: Array, C: Array, Q: Array, variances: Array) -> tuple[Array, Array]:
    """Return the predictor's gain and the covariance of its errors, by doubling."""
    F, G, P, n = A.mT, C.mT / variances[:, None] @ C, Q, len(A[0])
    for _ in range(DOUBLINGS):
        solved = np.linalg.solve(np.eye(n) + G @ P, np.concatenate([F, G], 2))
        G, P = G + F @ solved[..., n:] @ F.mT, P + F.mT @ P @ solved[..., :n]
        F = F @ solved[..., :n]
        if np.abs(F).max() < 1e-9:
            break
    P = symmetrize(P)
    S = C @ P @ C.mT + variances[:, None] * np.eye(len(C[0]))
    return np.linalg.solve(S, C @ P @ A.mT).mT, S
