"""One output's response to the inputs: a plant of low order, and whatever the log shows beyond that.

The input that moves it most acts through one of many shapes, each with its probability. Given the shape, all
is linear and Gaussian. docs/mathematics.md gives the priors and their reasons.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from h2synth.controllers.filter_bank import Bank
from h2synth.core.arrays import Array
from h2synth.core.linalg import psd_factor, triangular_factor
from h2synth.identification.routine.likelihood import experiments
from h2synth.identification.routine.shapes import POINTS, WIDEST, lag, levels, projection, shapes_on
from h2synth.identification.routine.terms import Terms


class Departure(NamedTuple):
    """How far a plant is from its shape: the share that each slower mode adds, and any other fault's."""

    slow: float
    misfit: float
    chance: float


# A vessel has no slower mode, and a room's walls add up to the gain of its air. The last lets any plant in.
DEPARTURES = tuple(
    map(Departure._make, [(0.1, 0.03, 0.4), (0.4, 0.03, 0.4), (0.4, 0.15, 0.15), (0.4, 0.7, 0.05)])
)
NONE = Departure(0.0, 0.0, 1.0)
# Any other input acts as these shares of the main one do, at once and through each further lag.
AT_ONCE, THROUGH_LAG = 0.03, 0.06
# It also has a response of its own, whose variance is learnt. These are the first and the least, for an
# input of the output's own subsystem and for another's.
OWN_SCALES, FOREIGN_SCALES = (1.0, 1e-2), (1e-4, 1e-6)
# Neighbours share their loads and schedules, so evidence for the latter must be this many times as strong.
DOUBT = 6.0
# Under feedback, a drift passes for a slow response by chance. So one with no shape of its own must fit into
# the log so many times.
REPEATED = 30
# The rounds of the fit on the widest bank, and then on each of two narrower ones.
SEARCHING, ROUNDS = 5, 3
# A dead time is at most this share of the log or its schedule. A narrower bank follows so many of the plants.
DELAY_SHARE, LIKELY = 0.1, 0.97


class Branch(NamedTuple):
    """The plants with one departure: base + (a shape times its gain) pull + factor (unit white numbers)."""

    base: Array
    pull: Array
    factor: Array
    # For each shape: the logarithm of its probability, and the mean and the spread of its gain.
    odds: Array
    gains: Array
    spreads: Array


class Response:
    """In units of each signal's spread. ``own`` flags the inputs of the output's subsystem.

    Unless ``coupled``, the others do not act on it. The slopes are those of ``terms.lagged(bank)``.
    """

    def __init__(self, terms: Terms, output: int, own: Array, coupled: bool) -> None:
        self.terms, self.y, self.own = terms, terms.signals[output], own if own.any() else ~own
        self.acts, self.main, self.lag = self.own | coupled, -1, 1.0
        self.scales, self.least = np.where(self.own[:, None], OWN_SCALES, FOREIGN_SCALES).T * self.acts
        self.responses = np.zeros((len(own), len(POINTS)), complex)
        self.longest_delay = min(WIDEST, int(DELAY_SHARE * (terms.period or len(terms.steps))))
        self._fit_on(WIDEST, is_near=False)
        for _ in range(2):
            chances = np.bincount(self.shapes.needs.astype(int), self.chances.sum(axis=0))
            self._fit_on(min(int(np.searchsorted(np.cumsum(chances), LIKELY)), WIDEST), is_near=True)

    @property
    def rings_on(self) -> float:
        """The probability that the plant rings for longer than a bank can follow."""
        return float(self.chances[:, self.shapes.needs > WIDEST].sum())

    def _fit_on(self, lags: int, is_near: bool) -> None:
        self.bank = bank = Bank(lags, self.terms.slow)
        self.shapes, self.lagged = shapes_on(bank, self.longest_delay), self.terms.lagged(bank)
        self.onto = projection(bank)
        slopes = (self.responses @ self.onto).real.ravel()
        self.mean = np.pad(slopes, (0, len(self.lagged) - len(slopes)))
        moves = self.lagged[: len(slopes)].reshape(len(self.own), bank.size, -1)
        moves, shapes = moves - moves.mean(axis=2, keepdims=True), self.shapes.coefficients
        self.powers = moves @ moves.mT / moves.shape[2]
        # For each input, the gain with which each shape would explain the output's whole spread.
        self.sizes = (np.vecdot(shapes @ self.powers, shapes) + 1e-12) ** -0.5
        chances = special.softmax(self.shapes.odds) * (self.shapes.lags * REPEATED <= len(self.terms.steps))
        self.any_response = [psd_factor((shapes.T * one**2 * chances) @ shapes) for one in self.sizes]
        for _ in range(ROUNDS if is_near else SEARCHING):
            parts = [one.linearised(self.y, bank, self.mean) for one in experiments(self.terms, is_near)]
            data = triangular_factor(np.vstack([*parts, 0 * parts[0][:1]]).T).T
            self._improve(data[:-1, :-1], data[:-1, -1])

    def _place(self, number: int) -> Array:
        return number * self.bank.size + np.arange(self.bank.size)

    def _improve(self, R: Array, t: Array) -> None:
        if self.main < 0:
            self.main = max(np.flatnonzero(self.own).tolist(), key=lambda one: self._evidence(one, R, t))
            self._settle([self._branch(R, t, NONE)])
        self._settle([self._branch(R, t, departure) for departure in DEPARTURES])
        self._learn_scales(R, t)

    def _evidence(self, main: int, R: Array, t: Array) -> float:
        self.main = main
        return float(special.logsumexp(self._branch(R, t, NONE).odds))

    def _settle(self, branches: list[Branch]) -> None:
        self.branches, self.chances = branches, special.softmax([one.odds for one in branches])
        shares = [
            chances.sum() * one.base + (chances * one.gains) @ self.shapes.coefficients @ one.pull
            for one, chances in zip(branches, self.chances)
        ]
        self.mean = np.sum(shares, axis=0)
        self.lag = float(np.exp(self.chances.sum(axis=0) @ np.log(self.shapes.lags)))
        self.responses = self.by_input(self.mean) @ levels(self.bank).T

    def by_input(self, slopes: Array) -> Array:
        """Return the coefficients of G, as (..., input, level)."""
        width = self.bank.size
        return slopes[..., : len(self.own) * width].reshape(*slopes.shape[:-1], len(self.own), width)

    def _prior(self, departure: Departure) -> Array:
        """Return a factor of the covariance of all slopes, but for the main input's shape."""
        main, blocks, times = self.responses[self.main], [], 1 / (1 - self.bank.poles[self.bank.lags :])
        lagging = lag(times) * main
        for place, (any_response, scale) in enumerate(zip(self.any_response, self.scales)):
            lent = np.vstack([AT_ONCE * main, THROUGH_LAG * lagging[1:]]) * self.acts[place]
            if place == self.main:
                slower = departure.slow * np.minimum(times / self.lag, 1)[:, None] ** 2 * lagging
                faults = np.vstack([lagging, POINTS ** -np.arange(3.0)[:, None] * main])
                lent, own = np.vstack([slower, departure.misfit * faults]), (main @ self.onto).real
                scale = departure.misfit**4 * own @ self.powers[place] @ own
            blocks.append(np.hstack([(lent @ self.onto).real.T, np.sqrt(scale) * any_response]))
        # A slow lag may start a spread of the output away from rest.
        return linalg.block_diag(*blocks, np.eye(len(self.lagged) - len(blocks) * self.bank.size))

    def _branch(self, R: Array, t: Array, departure: Departure) -> Branch:
        prior, place = self._prior(departure), self._place(self.main)
        width, more = prior.shape[1], len(place) + 1
        stacked = np.block([[R @ prior, R[:, place], t[:, None]], [np.eye(width, width + more)]])
        upper = triangular_factor(np.pad(stacked, ((0, more), (0, 0))).T).T
        factor = linalg.solve_triangular(upper[:width, :width], prior.T, trans="T").T
        moved, left = factor @ upper[:width, width:], upper[width:, width:]
        sizes, effects = self.sizes[self.main], self.shapes.coefficients @ left[:, :-1].T
        precision = np.vecdot(effects, effects) + sizes**-2
        gains = effects @ left[:, -1] / precision
        misfit = np.sum((left[:, -1] - gains[:, None] * effects) ** 2, axis=1) + (gains / sizes) ** 2
        misfit += np.log(precision * sizes**2) + 2 * np.log(np.abs(np.diag(upper)[:width])).sum()
        odds = self.shapes.odds - misfit / 2 + np.log(departure.chance)
        return Branch(
            moved[:, -1], np.eye(len(R))[place] - moved[:, :-1].T, factor, odds, gains, precision**-0.5
        )

    def _learn_scales(self, R: Array, t: Array) -> None:
        """Take a step of MacKay's for the other inputs' own responses, beside the likeliest shape."""
        best, shape = np.unravel_index(self.chances.argmax(), self.chances.shape)
        main = R[:, self._place(self.main)] @ self.shapes.coefficients[shape] * self.sizes[self.main, shape]
        seen = np.column_stack([R @ self._prior(DEPARTURES[best]), main, np.eye(len(R))])
        whitening = np.linalg.inv(triangular_factor(seen))
        for place, any_response in enumerate(self.any_response):
            rows = whitening @ R[:, self._place(place)] @ any_response
            step = np.sum((whitening @ t @ rows) ** 2) / (np.sum(rows**2) + 1e-300)
            step = np.clip(step / (1 if self.own[place] else DOUBT), 0.1, 100)
            self.scales[place] = np.clip(self.scales[place] * step, self.least[place], 10)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """Return the slopes of so many plants."""
        picks = rng.choice(self.chances.size, count, p=self.chances.ravel())
        (numbers, shapes), found = np.divmod(picks, self.chances.shape[1]), np.zeros((count, len(self.mean)))
        for number, one in enumerate(self.branches):
            own = shapes[numbers == number]
            shaped = rng.normal(one.gains[own], one.spreads[own])[:, None] * self.shapes.coefficients[own]
            white = rng.normal(size=(len(own), one.factor.shape[1]))
            found[numbers == number] = one.base + shaped @ one.pull + white @ one.factor.T
        return found
