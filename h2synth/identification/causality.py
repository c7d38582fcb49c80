"""Which signals of a log help to predict which: Granger causality, over short and long lags.

Each signal is tested against the few that match it best, so the cost grows with the number of signals and
not with its square. These are guesses about roles. No guarantee rests on them.
"""

import itertools
from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from h2synth.core.arrays import Array
from h2synth.core.linalg import nonzero
from h2synth.data.dataset import Dataset
from h2synth.data.regression import held, place_in_run

# The past is averaged between these lags, with at most so many samples each.
LAG_EDGES, TAPS = (1, 2, 3, 5, 9, 17, 33, 129), 16
MOST_ROWS, MOST_STEPS, SHORTLIST = 200_000, 4000, 10
STEPS_PER_UNKNOWN = 4
# An effect is clear if chance would give it this rarely, and it takes this much off the misfit.
RARE, LEAST_GAIN = 1e-5, 0.01
# Through feedback, other inputs predict an input by less than this share of its own effect on a sensor.
FAINT = 0.05
# Relative to a signal's variance, less than this is no residual.
EXACT = 1e-10
# A signal moves in steps if it rests for this share of the time, and then jumps by that share of its spread.
RESTS, JUMP = 0.4, 0.3
FEW_LEVELS = 12
# So many signals are matched with all others at once, which keeps the memory linear.
BLOCK = 256


class Effect(NamedTuple):
    """The logarithm of the factor by which some regressors lower a residual's variance, beyond chance."""

    gain: float = 0.0
    chance: float = 1.0
    # The share of the signal's variance that is left.
    left: float = 1.0

    @property
    def is_clear(self) -> bool:
        return self.chance < RARE and self.gain > LEAST_GAIN


def moves_in_steps(values: Array) -> bool:
    """Tell a signal that is set and held from one that is measured.

    A coarse sensor rests too, but creeps from level to level. Sunshine rests only at its lowest level.
    """
    values = values[:MOST_ROWS][~np.isnan(values[:MOST_ROWS])]
    levels, steps = np.unique(values), np.diff(values)
    if len(levels) <= 3:
        return True
    inner = (values[1:] > levels[0]) & (values[1:] < levels[-1]) if len(levels) > FEW_LEVELS else slice(None)
    jumps = np.abs(steps[steps != 0])
    creeps = np.quantile(jumps, 0.75) < 1.5 * np.diff(levels).min() or np.median(jumps) < JUMP * values.std()
    return bool(np.mean(steps[inner] == 0) >= RESTS and not creeps)


class Causality:
    """Tests of whether some signals' past, or present, helps to predict another beyond its own past."""

    def __init__(self, log: Dataset) -> None:
        self.names, self.row = log.names, {name: k for k, name in enumerate(log.names)}
        signals, place = log.signals[:, :MOST_ROWS], place_in_run(log.continues[: MOST_ROWS - 1])
        edges = self._lag_edges(place)
        steps = np.flatnonzero(place >= edges[-1] - 1)
        steps = steps[np.random.default_rng(0).permutation(len(steps))[:MOST_STEPS]]
        taps = [
            np.zeros(1, int),
            *(np.unique(np.linspace(a, b - 1, TAPS).astype(int)) for a, b in itertools.pairwise(edges)),
        ]
        # (signal, present and then each stretch of the past, step)
        self.features = np.array(
            [[row[steps - lags[:, None]].mean(axis=0) for lags in taps] for row in map(held, signals)]
        )
        self.steps, self.width = len(steps), len(taps)
        self.features -= self.features.sum(axis=2, keepdims=True) / (self.steps or 1)
        self.features /= nonzero(np.linalg.norm(self.features, axis=2, keepdims=True))
        self.most_related = int(np.clip(self.steps // (STEPS_PER_UNKNOWN * self.width) - 1, 1, SHORTLIST))
        self._grams: dict[tuple[int, ...], Array] = {}

    def _lag_edges(self, place: Array) -> tuple[int, ...]:
        """Look as far back as the episodes are long, and the steps are many."""
        for count in range(len(LAG_EDGES), 2, -1):
            steps = int((place >= LAG_EDGES[count - 1] - 1).sum())
            share = 0.9 if count == len(LAG_EDGES) else 0.6
            if steps >= max(
                share * (place > 0).sum(), 2 * STEPS_PER_UNKNOWN * count * min(len(self.names), SHORTLIST)
            ):
                return LAG_EDGES[:count]
        return LAG_EDGES[:3] if (place >= 2).sum() >= max(0.4 * (place > 0).sum(), 30) else LAG_EDGES[:2]

    def correlation(self, first: str, second: str) -> float:
        return float(self.features[self.row[first], 0] @ self.features[self.row[second], 0])

    @cached_property
    def related(self) -> dict[str, list[str]]:
        """For each signal, the others that match what its own past leaves unexplained."""
        if len(self.names) <= self.most_related + 1:
            return {name: [other for other in self.names if other != name] for name in self.names}
        # Each feature less what the older ones tell of it. The last is then the signal's innovation.
        blocks = [slice(first, first + BLOCK) for first in range(0, len(self.names), BLOCK)]
        news, best = np.empty((self.width, len(self.names), self.steps), np.float32), []
        for rows in blocks:
            news[::-1, rows] = np.linalg.qr(self.features[rows, ::-1].swapaxes(1, 2))[0].transpose(2, 0, 1)
        for rows in blocks:
            own = 2 * np.eye(len(self.names[rows]), len(self.names), rows.start)
            at_once, *earlier = ((news[0, rows] @ other.T) ** 2 - own for other in news)
            # Sensors of one cause match each other best, and must leave room for that cause.
            ranks = [
                np.argsort(-sum(match), axis=1)[:, : self.most_related]
                for match in (earlier, [at_once, *earlier])
            ]
            best += list(np.stack(ranks, axis=2))
        return {
            name: [self.names[k] for k in dict.fromkeys(own.ravel().tolist())][: self.most_related]
            for name, own in zip(self.names, best)
        }

    @cached_property
    def _related_to(self) -> dict[str, list[str]]:
        found: dict[str, list[str]] = {name: [] for name in self.names}
        for name, others in self.related.items():
            for other in others:
                found[other].append(name)
        return found

    def effect(
        self,
        target: str,
        past: Collection[str] = (),
        present: Collection[str] = (),
        given_past: Collection[str] = (),
        given_present: Collection[str] = (),
    ) -> Effect:
        """Return what ``past`` and ``present`` add to the target's own past and the given signals."""
        related = self.related[target]
        rows = tuple(sorted(self.row[name] for name in (target, *related)))
        if rows not in self._grams:
            own = self.features[list(rows)].reshape(len(rows) * self.width, self.steps)
            self._grams[rows] = own @ own.T + EXACT * np.eye(len(own))
        now = {name: self.width * rows.index(self.row[name]) for name in (target, *related)}

        def places(before: Collection[str], beside: Collection[str]) -> list[int]:
            lagged = [now[name] + k for name in related if name in before for k in range(1, self.width)]
            return [*lagged, *(now[name] for name in related if name in beside)]

        added = places(past, present)
        given = [
            *range(now[target] + 1, now[target] + self.width),
            *(k for k in places(given_past, given_present) if k not in added),
        ]
        order = [*given, *added, now[target]]
        if (freedom := self.steps - len(order)) < 2:
            return Effect()
        last = np.linalg.cholesky(self._grams[rows][np.ix_(order, order)])[-1] ** 2
        left, before = float(last[-1]), float(last[len(given) :].sum())
        if not added:
            return Effect(left=left)
        chance = special.fdtrc(len(added), freedom, (before - left) / len(added) / (left / freedom))
        # Each related signal's past is the best match among several, which makes it look better than it is.
        chance *= ((len(self.names) - 1) / len(related)) ** sum(name in past for name in related)
        return Effect(float(np.log(before / left * freedom / (freedom + len(added)))), float(chance), left)

    def driven(self, name: str, by: Collection[str] | None = None) -> Effect:
        """Return the effect of other signals' past on one, by default of all."""
        return self.effect(name, self.row if by is None else by)

    def drives(self, name: str, at_once: bool = False) -> dict[str, Effect]:
        """Return the signals on which one has a clear effect that no other explains."""
        effects = {
            target: self.effect(target, [name], [name] if at_once else (), self.row)
            for target in self._related_to[name]
        }
        return {target: effect for target, effect in effects.items() if effect.is_clear}

    def coupled(self, name: str, others: Collection[str]) -> Effect:
        """Return what the present of some signals adds to the past of all, as under feedback."""
        return self.effect(name, (), others, self.row)

    def kurtosis(self, name: str) -> float:
        """Return that of what the past of all signals leaves of one. It is 3 for Gaussian noise."""
        rows = [self.row[one] for one in (name, *self.related[name])]
        past, now = self.features[rows, 1:].reshape(-1, self.steps), self.features[rows[0], 0]
        news = now - np.linalg.solve(past @ past.T + EXACT * np.eye(len(past)), past @ now) @ past
        return float(np.mean(news**4) / (np.mean(news**2) ** 2 or 1.0))

    def responds_to(self, name: str, inputs: Collection[str]) -> bool:
        """Tell whether a signal follows some inputs as a sensor would, beyond what feedback explains."""
        rest = [other for other in self.related[name] if other not in inputs]
        direct, law = self.effect(name, inputs, (), rest, self.row), self.coupled(name, rest)
        if not (direct.is_clear and (direct.gain > law.gain or not law.is_clear)):
            return False
        return all(direct.gain > FAINT * own.gain for own in self.drives(name).values())

    def only_follows(self, name: str) -> bool:
        """Tell whether the others' past predicts a signal that neither acts on them nor is feedback."""
        driven = self.driven(name)
        is_law = driven.left < 1e-3 * self.effect(name).left or self.coupled(name, self.row).is_clear
        return driven.is_clear and not (is_law or self.drives(name))
