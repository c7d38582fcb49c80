"""Lightly damped modes that no fitted model has, and that the log cannot exclude.

A mode with the peak gain g makes a loop unstable only if g |K S| exceeds 1 at its frequency. Each frequency,
bandwidth and peak is weighed by its likelihood, given the model's residuals. docs/mathematics.md derives it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from h2synth.controllers.controller import Controller
from h2synth.core.arrays import Array
from h2synth.core.curves import smoothed
from h2synth.core.immutable import remembered
from h2synth.core.linalg import nonzero, picking
from h2synth.data.regression import without
from h2synth.identification.multiscale.banks import EXCERPT, FALSE_ALARM
from h2synth.identification.multiscale.models import ModelPart, MultiscaleModel
from h2synth.identification.predictors import LocalPredictor
from h2synth.identification.routine.model import RoutineModel
from h2synth.identification.schedule import unscheduled
from h2synth.validation.schedules import shared_periods

# The middles of the bands of frequency, in radians a step. The model's own slow poles cover the lowest.
BANDS, LOWEST = (np.arange(128) + 0.5) * np.pi / 128, 0.2
# The modes' damping ratios, and the decay rates per step by which they are sampled: a regression's own lags
# follow a faster one.
DAMPINGS, DECAYS = (1e-3, 1e-2), np.geomspace(3e-4, 2.4e-2, 5)
# Their peaks, in units of the plant's largest gain above the slow frequency.
# An integrator has none, so that gain counts up to so many of the output's spreads for one of the input's.
PEAKS, SLOW, SPREADS = np.geomspace(0.1, 2.0, 10), 0.01, 5.0
# An input has little power below this share of its mean. One mode is expected if all bands are such, and
# this many if none is.
LITTLE_POWER, ELSEWHERE = 0.5, 0.01
# Up to so many inputs share that expectation, and a larger network may hide a mode for each such group.
MOST_SHARING = 10
# The chance of a destabilising mode that a design leaves; and those in one band at which the log hints at
# one, and shows one. A band in which the log says nothing has a tenth of the hint's.
TOLERATED, HINTED, SHOWN = 5e-4, 0.08, 0.5
# A mode that is within this factor of making the loop unstable already rings.
MARGIN = 1.25


class _Pair(NamedTuple):
    """An output and an input of one subsystem: for each band, the chance of a mode with each of the peaks."""

    output: int
    input: str
    peaks: Array
    chances: Array
    weak: Array


@remembered
def sharing_inputs(model: MultiscaleModel) -> int:
    """Return the number of inputs among which the expected mode may lie."""
    inputs = model.total(np.array([[sum(len(s.inputs) for s in part.members)] for part in model.parts]))
    return min(max(int(inputs[0]), 1), MOST_SHARING)


@remembered
def _pairs(model: MultiscaleModel) -> list[list[_Pair]]:
    periods = (
        [one.period for one in model.terms] if isinstance(model, RoutineModel) else shared_periods(model)
    )
    return [
        list(_pairs_of(*one, sharing_inputs(model), model.may_resonate))
        for one in zip(model.parts, model.predictors, model.unrestricted.innovations, periods)
    ]


def _responses(own: LocalPredictor, frequencies: Array) -> tuple[Array, Array]:
    """Return A, and the plant's response to each signal."""
    predictor = own.bank.predictor(np.exp(1j * frequencies), own.mean)
    A = np.eye(len(own.outputs)) - predictor[..., : len(own.outputs)]
    return A, np.linalg.solve(A, predictor)


def _pairs_of(
    part: ModelPart,
    own: LocalPredictor,
    innovations: tuple[Array, Array],
    period: int,
    sharers: int,
    resonant: bool,
) -> Iterator[_Pair]:
    steps, errors = (one[..., :EXCERPT] for one in innovations)
    A, G = _responses(own, np.append(BANDS, SLOW))
    for s, u in [(one, u) for one in part.members for u in one.inputs]:
        column, rows = part.signals.index(u), [part.outputs.index(y) for y in s.states]
        logged = part.log.log.signals[column, : steps[-1] + 1]
        signal = np.nan_to_num(logged - np.nanmean(logged))
        weak = _weak(signal)
        likely = weak | resonant
        prior = np.where(likely, 1, ELSEWHERE) * (BANDS > LOWEST) / len(BANDS) / sharers
        spread = nonzero(errors[rows].std(axis=1))
        ceiling = SPREADS * part.log.sizes[rows] / part.log.sizes[column]
        peaks = np.minimum(np.abs(G[:, rows, column]).max(axis=0), ceiling)[:, None] * PEAKS
        felt = np.abs(A[:-1, rows, rows]).T[:, :, None] * peaks[:, None] / spread[:, None, None]
        residuals, lags = errors[rows] / spread[:, None], max(own.bank.lags, 4)
        ratios = _likelihoods(signal, steps, residuals, felt, lags)
        if period:
            # Loads on the input's schedule mimic a mode at each harmonic, so only the rest can point to one.
            rest = np.array([unscheduled(row, steps, period) for row in residuals])
            irregular = unscheduled(signal, np.arange(len(signal)), period)
            ratios = np.minimum(ratios, _likelihoods(irregular, steps, rest, felt, lags))
        for row, sizes, ratio in zip(rows, peaks, ratios):
            odds = np.column_stack([ratio + np.log(prior / len(PEAKS) + 1e-300)[:, None], 0 * prior])
            yield _Pair(row, u, sizes, special.softmax(odds, axis=1)[:, :-1], weak)


def _weak(signal: Array) -> Array:
    """Flag the bands with little power. A narrow notch needs few of them together, and a short log many."""
    power = np.abs(fft.rfft(signal, 2 * len(BANDS) * (len(signal) // len(BANDS) + 1))[:-1]) ** 2
    power, weak = power.reshape(len(BANDS), -1).mean(axis=1) / power.mean(), np.zeros(len(BANDS), bool)
    for width in (3, 9, 27):
        freedom = width * len(signal) / len(BANDS)
        least = min(special.chdtri(freedom, 1 - FALSE_ALARM / 10) / freedom, LITTLE_POWER)
        weak |= smoothed(power, np.ones(width)) < least
    return weak & (BANDS > LOWEST)


def _likelihoods(signal: Array, steps: Array, errors: Array, felt: Array, lags: int) -> Array:
    """Return the logarithm of the likelihood ratio, as (output, band, peak).

    ``felt`` is each such mode's size in the residual. What the input's lags explain does not count.
    """
    count = len(signal)
    past = np.array([np.ones(len(steps)), *(np.pad(signal, (lag, 0))[steps] for lag in range(lags))])
    rows = np.zeros((len(errors) + len(past), count))
    rows[:, steps] = np.vstack([without(past, errors), np.linalg.qr(past.T)[0].T[: len(past)]])
    products = fft.irfft(fft.rfft([*rows, signal], 2 * count) * fft.rfft(signal, 2 * count).conj())[:, :count]
    # Each rate stands for the damping ratios up to halfway to the next.
    ends = np.log(DECAYS[:, None, None] / BANDS[:, None] * (DECAYS[1] / DECAYS[0]) ** np.array([-0.5, 0.5]))
    shares, found = np.diff(np.clip(ends, *np.log(DAMPINGS))) / np.diff(np.log(DAMPINGS)), []
    for decay, share in zip(DECAYS, shares):
        # Each band is sampled about once in each bandwidth of the mode.
        size = 2 * len(BANDS) * int(np.ceil(np.pi / len(BANDS) / max(decay, 1 / count)))
        fading = np.vstack([products, signal[::-1]]) * np.exp(-decay * np.arange(count))
        folded = np.pad(fading, ((0, 0), (0, -count % size))).reshape(len(fading), -1, size).sum(axis=1)
        *sums, auto, last = fft.rfft(folded)[:, :-1].reshape(len(fading), len(BANDS), -1, 1)
        energy = (2 * auto.real - products[-1, 0] - np.abs(last) ** 2) / -np.expm1(-2 * decay)
        energy = energy * len(steps) / count - np.sum(np.abs(sums[len(errors) :]) ** 2, axis=0)
        gain, seen = decay * felt[:, :, None], np.abs(sums[: len(errors)])
        # The phase is unknown, which gives a Bessel function.
        match = 2 * gain * seen
        exponent = match - gain**2 * np.maximum(energy, seen**2 / len(steps))
        exponent -= (largest := exponent.max(axis=2))[:, :, None]
        ratio = np.exp(np.maximum(exponent, -80).astype(np.float32)) * _scaled_bessel(match)
        found.append(largest + np.log(ratio.mean(axis=2) * share + 1e-300))
    return np.logaddexp.reduce(found)


def _scaled_bessel(x: Array) -> Array:
    """Return exp(-x) I0(x) to 0.6%, by the formula of Olivares, Martin and Valero (2018)."""
    x = np.minimum(x, 1e15).astype(np.float32)
    square, falling = x * x, np.exp(-2 * np.minimum(x, 20))
    return (
        (1 + falling) / 2 * (1 + 0.24273 * square) / (1 + 0.43023 * square) / np.sqrt(np.sqrt(1 + square / 4))
    )


def exposure(model: MultiscaleModel, controller: Controller) -> dict[str, Array]:
    """Return, for each input and band, the chance of a mode that could make the loop unstable."""
    return _exposure(controller, model)


@remembered
def _exposure(controller: Controller, model: MultiscaleModel) -> dict[str, Array]:
    if model.joint:
        return _risks(controller, model, 0)
    found, known = dict[str, Array](), _agents_risks(model)
    for number, name in enumerate(part.first_member.name for part in model.parts):
        gain = controller.gains[name]
        if (key := (gain.states, gain.K.tobytes(), name, controller.dynamics.get(name))) not in known:
            known[key] = _risks(controller.alone(name), model, number)
        found |= known[key]
    return found


@remembered
def _agents_risks(_: MultiscaleModel) -> dict[object, dict[str, Array]]:
    """An agent whose part of the controller has not changed keeps its figures."""
    return {}


def _risks(local: Controller, model: MultiscaleModel, number: int) -> dict[str, Array]:
    part, found = model.parts[number], dict[str, Array]()
    K = local.response(np.exp(1j * BANDS), part.outputs)
    G = _responses(model.predictors[number], BANDS)[1] @ picking(local.inputs, part.signals).T
    effort = np.abs(K @ np.linalg.inv(np.eye(len(part.outputs)) - G @ K))
    for pair in _pairs(model)[number]:
        # Each of the peaks stands for those up to halfway to the next.
        loop = np.outer(effort[:, local.inputs.index(pair.input), pair.output], pair.peaks)
        share = np.clip(np.log(MARGIN * loop + 1e-300) / np.log(PEAKS[1] / PEAKS[0]) + 0.5, 0, 1)
        found[pair.input] = found.get(pair.input, 0) + np.sum(pair.chances * share, axis=1)
    return found


def weak_bands(model: MultiscaleModel) -> Array:
    """Flag the bands in which some input had little power."""
    return model.total(np.array([sum((p.weak for p in own), 0.0 * BANDS) for own in _pairs(model)])) > 0
