"""Plants of low order: two lags or a resonance, and a dead time, on a grid, written on a filter bank."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import special

from h2synth.controllers.filter_bank import SLOW_POLES, Bank
from h2synth.core.arrays import Array

# Responses are fitted to a bank at these points. They include rest, and resolve the longest dead time.
POINTS = np.exp(1j * np.concatenate([[0], np.geomspace(1e-4, 0.1, 36), np.linspace(0.12, np.pi, 72)]))
# In steps. Neighbouring shapes differ by a few percent, which a plant's departure from them makes up for.
DELAYS = np.array([*np.arange(0, 6, 0.5), 6, 7, 8, 9, 10, 12, 14, 16, 18, 20])
MAIN_LAGS, SECOND_LAGS = np.geomspace(0.4, 4000, 56), np.append(0.01, np.geomspace(0.45, 60, 14))
# The same for a plant that rings: its frequency in radians a step, its damping, its dead time and a lag.
FREQUENCIES, DAMPINGS = np.geomspace(0.02, 2.0, 50), np.array([0.04, 0.08, 0.14, 0.21, 0.3, 0.4, 0.52, 0.7])
RINGING_DELAYS, RINGING_POLES = (0, 0.5, 1, 1.5, 2, 2.5, 3, 4, 5, 6), (0.0, 0.4, 0.65)
# Beforehand, this share of the plants ring.
RINGING = 0.1
# After its dead time, a fast lag needs so many more delays of a bank. The widest bank has the second number.
TAPS, WIDEST = 3, 23
# A bank follows a ringing response if it misses less than this share of it.
MISSED = 0.03


class Shapes(NamedTuple):
    """Each plant's dead time and main time constant, the delays that a bank needs for it, its coefficients,
    and the logarithm of its prior. Each has a gain of 1 at rest.
    """

    delays: Array
    lags: Array
    needs: Array
    coefficients: Array
    odds: Array


def levels(bank: Bank, z: Array = POINTS) -> Array:
    """Return the transfer from a signal to each level's part in the next output, (point, level)."""
    return bank.response(z) / z[:, None]


def projection(bank: Bank, depth: int | None = None, weights: Array | float = 1.0) -> Array:
    """Return M, so that the real part of (a response at the points) M has its coefficients on a bank."""
    basis = (levels(bank)[:, :depth].T * weights).T
    real, imaginary = np.hsplit(np.linalg.pinv(np.vstack([basis.real, basis.imag])), 2)
    return np.pad((real - 1j * imaginary) * weights, ((0, bank.size - len(real)), (0, 0))).T


def lag(steps: Array, fraction: Array | float = 0.0) -> Array:
    """Return a first-order lag behind a hold, delayed by a fraction of a step: (..., point)."""
    pole, early = (np.exp(-time / steps)[..., None] for time in (1, 1 - fraction))
    return (1 - early + (early - pole) / POINTS) / (POINTS - pole)


def _two_lags(delay: Array, first: Array, second: Array) -> Array:
    share = (first / (first - second))[:, None]
    response = share * lag(first, delay % 1) + (1 - share) * lag(second, delay % 1)
    return response / POINTS ** np.floor(delay)[:, None]


@functools.cache
def _all_shapes() -> Shapes:
    """The coefficients are the responses at the points."""
    delay, main, second = (one.ravel() for one in np.meshgrid(DELAYS, MAIN_LAGS, SECOND_LAGS))
    delay, main, second = (one[1.05 * second < main] for one in (delay, main, second))
    # Short dead times are the commoner, and so are plants that settle within a few hundred steps.
    odds = special.log_softmax(-np.log1p(delay) - np.log1p(main / 100)) + np.log(1 - RINGING)
    plain = delay, main, np.ceil(delay) + TAPS, _two_lags(delay, main, second), odds
    frequency, damping = (one.ravel() for one in np.meshgrid(FREQUENCIES, DAMPINGS))
    time = 1 / (frequency * (damping + 1j * np.sqrt(1 - damping**2)))
    response, needs = _two_lags(0 * frequency, time, time.conj()), np.full(len(time), WIDEST + 1)
    for lags in range(WIDEST, TAPS - 1, -2):
        bank = Bank(lags, len(SLOW_POLES))
        missed = np.abs((response @ projection(bank)).real @ levels(bank).T - response).max(axis=1)
        needs[missed < MISSED * np.abs(response).max(axis=1)] = lags
    delay, pole, number = (
        one.ravel() for one in np.meshgrid(RINGING_DELAYS, RINGING_POLES, range(len(time)))
    )
    time, needs = time[number], needs[number]
    response = _two_lags(delay, time, time.conj()) * (1 - pole[:, None]) / (1 - pole[:, None] / POINTS)
    odds = special.log_softmax(-np.log1p(delay)) + np.log(RINGING)
    ringing = delay, np.abs(time), np.ceil(delay) + needs, response, odds
    return Shapes(*map(np.concatenate, zip(plain, ringing)))


@functools.lru_cache(32)
def shapes_on(bank: Bank, longest_delay: float) -> Shapes:
    """Return those that the bank can follow. The widest gets what it can of those that ring for longer."""
    delays, lags, needs, *_ = every = _all_shapes()
    kept = ((needs <= bank.lags) | (bank.lags == WIDEST)) & (lags * (1 - bank.poles[-1]) <= 3)
    found = Shapes(*(one[kept & (delays <= longest_delay)] for one in every))
    return found._replace(coefficients=(found.coefficients @ projection(bank)).real)
