"""One output's plants: those that keep to what is known, each with the disturbance that it leaves."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from h2synth.controllers.filter_bank import Bank
from h2synth.core.arrays import Array
from h2synth.identification.multiscale.knowledge import LASTING, REFUTED, STEPS, slowest_shown
from h2synth.identification.routine.likelihood import QUIETEST
from h2synth.identification.routine.response import Response
from h2synth.identification.routine.shapes import POINTS, levels, projection
from h2synth.identification.routine.terms import NOISE_BANK

PILOT_DRAWS, WIDTH = 1000, NOISE_BANK.size
# The gain at rest keeps at least this share of the slowest response that the log shows.
KEPT = 0.3
# At these frequencies, other subsystems' inputs together do at most this share of what the own ones do.
SLOW, INTERPLAY = np.array([0, 0.001, 0.004, 0.015, 0.05]), 0.7
# If the log shows more, the limit is this factor above what this share of the plants keep to.
LEEWAY, KEEPING = 1.2, 0.2
# In steps. A mean over a row is half a row ahead of a reading at its start.
HIDDEN_DELAY = 0.6


class Plants:
    """``signs`` has those that are stated, by the inputs' places. ``refuted`` lists the wrong ones."""

    def __init__(self, fit: Response, output: int, signs: Mapping[int, int]) -> None:
        self.fit, self.output, self.terms = fit, output, fit.terms
        pilot = fit.draw(PILOT_DRAWS, np.random.default_rng(0))
        shown, steps = slowest_shown(self.at(pilot, 1 + 1 / STEPS))
        lasting, shown = shown * (steps >= LASTING * len(self.terms.steps)), shown * fit.own
        self.signs = (
            np.array([signs.get(place, sign) for place, sign in enumerate(np.sign(shown))]) * fit.acts
        )
        self.least = KEPT * np.maximum(self.signs * shown, 0)
        self.interplay = max(INTERPLAY, LEEWAY * float(np.quantile(self._interplay(pilot), KEEPING)))
        agreeing = self._agreeing(pilot)
        self.share = float(agreeing.all(axis=1).mean())
        self.refuted = [
            k for k, sign in signs.items() if sign * lasting[k] < 0 or agreeing[:, k].mean() < REFUTED
        ]
        self.refuted = self.refuted or list(signs) * (self.share < REFUTED)

    def at(self, slopes: Array, z: Array) -> Array:
        """Return G at some points, as (draw, input, point)."""
        return self.fit.by_input(slopes) @ levels(self.fit.bank, z).T

    def _interplay(self, slopes: Array) -> Array:
        sizes, own = np.abs(self.at(slopes, np.exp(1j * SLOW))), self.fit.own
        return np.max(sizes[:, ~own].sum(axis=1) / sizes[:, own].sum(axis=1), axis=1)

    def _agreeing(self, slopes: Array) -> Array:
        signed = self.signs * self.at(slopes, np.ones(1))[..., 0] >= self.least
        return np.column_stack([signed, self._interplay(slopes) <= self.interplay])

    def slopes(self, count: int, rng: np.random.Generator) -> Array:
        found = [np.zeros((0, len(self.fit.mean)))]
        while sum(map(len, found)) < count:
            drawn = self.fit.draw(max(count, PILOT_DRAWS), rng)
            found.append(drawn[self._agreeing(drawn).all(axis=1) | (self.share < REFUTED)])
        return np.vstack(found)[:count]

    @cached_property
    def center(self) -> Array:
        """The mean of the half with the middling gains at rest, since those have a long tail."""
        slopes = self.slopes(PILOT_DRAWS, np.random.default_rng(0))
        order = np.argsort(self.at(slopes, np.ones(1))[:, self.fit.main, 0])
        return slopes[order[PILOT_DRAWS // 4 : -PILOT_DRAWS // 4]].mean(axis=0)

    @cached_property
    def _products(self) -> tuple[Array, Array]:
        """Those of the disturbance's levels and next value, among themselves and with the other regressors.

        The disturbance is linear in (1, the slopes less their center).
        """
        terms, fit = self.terms, self.fit
        parts = np.vstack([fit.y - self.center @ fit.lagged, -fit.lagged])
        rows, shape = (
            np.vstack([*terms.whitener.past(parts), parts[:, terms.steps + 1]]),
            (WIDTH + 1, len(parts)),
        )
        return (rows @ rows.T).reshape(*shape, *shape), (rows @ terms.others.T).reshape(*shape, -1)

    def noises(self, slopes: Array, rng: np.random.Generator | None = None) -> tuple[Array, Array]:
        """Fit the whole disturbance that each plant leaves, since a controller must reject what repeats too.

        Returns its coefficients, with their errors if there is an ``rng``, and the size of its noise.
        """
        terms, weights = self.terms, np.insert(slopes - self.center, 0, 1, axis=1)
        own, mixed = (np.tensordot(weights, one, (1, 1)) for one in self._products)
        own, others = np.einsum("dikl,dl->dik", own, weights), terms.others @ terms.others.T
        gram = np.block([[own, mixed], [mixed.mT, np.broadcast_to(others, (len(own), *others.shape))]])
        after, gram = np.delete(gram[:, WIDTH], WIDTH, 1), np.delete(np.delete(gram, WIDTH, 1), WIDTH, 2)
        prior = np.diag(np.append(terms.whitener.prior, terms.prior) ** -2.0)
        variance = np.full(len(own), QUIETEST**2)
        for _ in range(2):
            precision = gram + variance[:, None, None] * prior
            found = np.linalg.solve(precision, after[..., None])[..., 0]
            variance = (
                np.maximum(own[:, -1, -1] - np.vecdot(found, after), 0) / len(terms.steps) + QUIETEST**2
            )
        if rng is not None:
            white = rng.normal(size=(*found.shape, 1)) * np.sqrt(variance)[:, None, None]
            found += np.linalg.solve(np.linalg.cholesky(precision).mT, white)[..., 0]
        found[:, :WIDTH] = terms.whitener.stationary(found[:, :WIDTH])
        return found, np.sqrt(variance)

    @cached_property
    def noise(self) -> tuple[Array, Array]:
        """The coefficients of the central plant's disturbance, and its errors."""
        terms, (found,) = self.terms, self.noises(self.center[None])[0]
        errors = terms.whitener.errors(self.fit.y - self.center @ self.fit.lagged, found[:WIDTH])
        errors -= found[WIDTH:] @ terms.others
        offset = errors.mean() * terms.log.offset
        return np.append(found[:-1], found[-1] + offset), errors - offset

    def on_bank(self, bank: Bank, slopes: Array, noises: Array, lateness: Array | float = 0.5) -> Array:
        """Return the predictors' coefficients, as (draw, coefficient) in the log's units.

        ``lateness`` is each plant's share of the delay that means of rows would hide.
        """
        terms, own, sizes = self.terms, levels(NOISE_BANK), self.terms.log.sizes
        others = noises[:, : WIDTH * (1 + len(terms.measured_rows))].reshape(len(slopes), -1, WIDTH)
        # A drift makes A small at rest, where G = B / A must be right all the same.
        weights = 1 / np.abs(1 - own @ self.noise[0][:WIDTH])
        shallow, deep = (projection(bank, bank.depth(is_input), weights) for is_input in (False, True))
        found = np.zeros((len(slopes), len(sizes), bank.size))
        found[:, [self.output, *terms.measured_rows]] = others @ (own.T @ shallow).real
        A, G = 1 - others[:, :1] @ own.T, self.fit.by_input(slopes) @ levels(self.fit.bank).T
        late = POINTS ** (-HIDDEN_DELAY * terms.may_be_means * np.reshape(lateness, (-1, 1, 1)))
        found[:, terms.input_rows] = (A * G * late @ deep).real
        return (found.mT * sizes[self.output] / sizes).reshape(len(slopes), -1)

    def draw(self, bank: Bank, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return coefficients, and the size of each plant's noise over the central one's."""
        noises, sizes = self.noises(slopes := self.slopes(count, rng), rng)
        _, central = self.noises(self.center[None])
        return self.on_bank(bank, slopes, noises, rng.random(count)), sizes / central
