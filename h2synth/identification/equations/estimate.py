"""The likeliest parameters from several starts, the noise that goes with them, and their intervals."""

import contextlib
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np
from scipy import sparse, special

from h2synth.core import limits
from h2synth.core.arrays import Array, as_array
from h2synth.core.linalg import psd_factor
from h2synth.identification.equations.likelihood import Errors, descend, errors_at
from h2synth.identification.equations.misfit import chances
from h2synth.identification.equations.predictor import NoisySystem
from h2synth.identification.equations.recording import Recording
from h2synth.identification.equations.system import System, UnfitEquationsError
from h2synth.identification.multiscale.models import ModelPart

# All starts take the first number of steps, and the best few go on for at most the second.
STARTS, FINALISTS, FIRST_STEPS, MOST_STEPS = 6, 3, 7, 50
# Below this chance of its errors, a fit tries further starts and then drifts, which must earn this price for
# each of their coordinates.
SUSPICIOUS, PRICE, MOST_SHARED = 0.02, 3.0, 3
# A direction is undetermined if the log leaves the first share of the ranges' variance, and from the second
# on it is followed as a ridge.
FLAT, LEVEL = 0.1, 0.5
# A parameter takes part in such directions from this share on.
INVOLVED = 0.03
# A coordinate is at an end within the first of these, and two maxima are distinct beyond the second.
AT_END, APART = 0.01, 0.1
# A stored maximum may lose this much misfit in so many steps, since a search can end on a slow ridge.
CHECKED_STEPS, LEFT_TO_GAIN = 2, 6.0


@attrs.frozen(eq=False, slots=False)
class EquationFit:
    """The best fit, with the other maxima that were found, and the test of each output's errors."""

    best: Errors
    others: Sequence[Errors]
    chances: Array

    @property
    def system(self) -> System:
        return self.best.model.system

    @property
    def maxima(self) -> dict[str, Any]:
        points = [one.point.tolist() for one in (self.best, *self.others)]
        return {"drifts": list(self.best.model.drifts), "points": points}

    @cached_property
    def covariance(self) -> Array:
        """That of the coordinates. The ranges count as a weak prior, which bounds what is left open."""
        slopes, doubts = self.best.slopes(), self.best.model.doubts(self.best.point)
        scale, one = np.outer(doubts, doubts), np.eye(len(doubts))
        inverse, recording = np.linalg.inv(slopes.information * scale + one), self.best.recording
        fitted = (len(doubts) - np.trace(inverse)) / len(self.system.outputs)
        more = recording.count / max(recording.count - fitted, 1)
        return inverse @ (more * slopes.scatter * scale + one) @ inverse * scale

    @property
    def freedom(self) -> float:
        """The degrees of freedom that are left to each output's errors."""
        known = 1 - np.diag(self.covariance) / self.best.model.doubts(self.best.point) ** 2
        return max(self.best.recording.count - known.sum() / len(self.system.outputs), 2.0)

    def rivals(self, probability: float) -> list[Errors]:
        """Return the other maxima that the log does not rule out."""
        room = special.chdtri(1, 1 - probability)
        return [one for one in self.others if one.misfit < self.best.misfit + room]

    def intervals(self, probability: float) -> dict[str, tuple[float, float, float]]:
        """Return each parameter's estimate, and the ends of an interval that holds it with that chance."""
        count = len(self.system.names)
        reach = special.stdtrit(self.freedom, (1 + probability) / 2) * np.sqrt(
            np.diag(self.covariance)[:count]
        )
        points = np.array([one.point[:count] for one in (self.best, *self.rivals(probability))])
        ends = np.clip([points[0], points.min(axis=0) - reach, points.max(axis=0) + reach], 0, 1)
        ends[1:, np.isin(self.system.names, [name for group in self._ridges for name in group])] = [[0], [1]]
        return dict(zip(self.system.names, map(tuple, self.system.values(ends).T.tolist())))

    @cached_property
    def _flat(self) -> tuple[Array, Array]:
        """The share of the ranges' variance that is left along each principal axis, and those axes."""
        count = len(self.system.names)
        doubts = self.best.model.doubts(self.best.point)[:count]
        return np.linalg.eigh(self.covariance[:count, :count] / np.outer(doubts, doubts))

    @cached_property
    def _ridges(self) -> list[list[str]]:
        """The groups of parameters that move along a level ridge of the likelihood.

        A ridge may bend, and then the curvature at one of its points makes some of them look well known.
        """
        best, (values, vectors), found = self.best, self._flat, []
        for k in np.abs(vectors[:, values > LEVEL]).argmax(axis=0).tolist() if len(values) else ():
            given = np.diag(self.covariance) - self.covariance[k] ** 2 / self.covariance[k, k]
            reach = np.maximum(2 * np.sqrt(np.abs(given[: len(values)])), INVOLVED)
            for share in (0.9, 0.7, 0.4):
                point = best.point.copy()
                point[k] += share * ((point[k] < 0.5) - point[k])
                start = errors_at(best.model, point, best.offsets)
                if start and (other := descend(start, 2 * FIRST_STEPS, [k])).misfit < best.misfit + 4:
                    moved = np.flatnonzero(np.abs(other.point - best.point)[: len(values)] > reach).tolist()
                    found += [[self.system.names[j] for j in moved]]
                    break
        return found

    @property
    def undetermined(self) -> list[list[str]]:
        """The groups of parameters that can change together, within their ranges, with next to no effect."""
        names, (values, vectors) = np.array(self.system.names), self._flat
        flat = vectors[:, values > FLAT]
        linked = np.abs(flat @ flat.T) > INVOLVED
        for ridge in self._ridges:
            linked |= np.outer(*[np.isin(names, ridge)] * 2)
        involved = np.flatnonzero(np.diag(linked))
        groups, labels = sparse.csgraph.connected_components(
            linked[np.ix_(involved, involved)], directed=False
        )
        return [names[involved[labels == group]].tolist() for group in range(groups)]

    @property
    def at_ends(self) -> list[str]:
        return [name for name, x in zip(self.system.names, self.best.point) if not AT_END < x < 1 - AT_END]

    def tangent(self, z: Array, probability: float) -> tuple[Array, Array, Array]:
        """Return the predictor's response to the signals, (point, output, signal), and two stacks of such.

        To first order, its error is the sum of the first stack with independent standard normal weights. The
        second leaves out the errors of the noises alone, which have no bearing on the plant's own response.
        """
        recording, model, (predictors, steps) = self.best.recording, self.best.model, self.best.neighbours()
        count, units = model.groups[1].stop, recording.units[:, None]
        center, *moved = units * predictors.response(z) @ recording.response(z)
        root = np.linalg.cholesky(_definite(self.covariance))
        errors = np.tensordot(root.T / steps, moved - center, 1)
        rivals = [
            one
            for one in self.rivals(probability)
            if np.abs(one.point - self.best.point)[:count].max(initial=0.0) > APART
        ]
        apart = [(units * one.predictor.response(z) @ recording.response(z) - center) / 2 for one in rivals]
        return center, np.concatenate([errors, *apart]), np.concatenate([errors[:count], *apart])

    @property
    def offset(self) -> Array:
        """The prediction of the next outputs when all signals are zero, as the design measures them."""
        recording = self.best.recording
        at_rest = self.best.predictor.response(np.array([1 + 1e-7j]))[0, 0].real @ recording.at_rest
        return recording.units * at_rest + self.best.offset - recording.levels[: len(at_rest)]


def _definite(covariance: Array) -> Array:
    root = psd_factor(covariance)
    return root @ root.T + 1e-12 * np.diag(np.diag(covariance))


def fit_equations(part: ModelPart, system: System, parts: int, stored: Any = None) -> EquationFit:
    """Fit one of so many parts of a network, or check the ``stored`` maxima of an earlier fit."""
    if len(system.names) > limits.PARAMETERS:
        raise UnfitEquationsError(f"one fit takes at most {limits.PARAMETERS} unknown parameters")
    recording, rng = Recording(part, system), np.random.default_rng(0)
    offsets = any(s.operating_point for s in part.members) and not system.explains_levels
    model = NoisySystem(system, recording)

    def tested(maxima: list[Errors]) -> EquationFit:
        best, *others = sorted(maxima, key=lambda one: one.misfit)
        return EquationFit(best, others, chances(part, best))

    def is_suspicious(fit: EquationFit) -> bool:
        return bool(fit.chances.min() * len(fit.chances) * parts < SUSPICIOUS)

    if stored is not None:
        return tested(_stored_maxima(system, recording, offsets, stored))
    if not (maxima := _maxima(model, _starts(model, rng, central=True), offsets)):
        raise UnfitEquationsError("they are not finite, or no filter follows them, anywhere in the ranges")
    fit = tested(maxima)
    if is_suspicious(fit):
        fit = tested(maxima + _maxima(model, _starts(model, rng, central=False), offsets))
    while is_suspicious(fit) and (drifting := _with_drift(fit.best, offsets)):
        fit = tested([drifting])
    return fit


def _stored_maxima(system: System, recording: Recording, offsets: bool, stored: Any) -> list[Errors]:
    with contextlib.suppress(LookupError, TypeError, ValueError):
        model = NoisySystem(system, recording, stored["drifts"])
        found = list(
            filter(None, (errors_at(model, as_array(x, "point"), offsets) for x in stored["points"]))
        )
        if found[0].misfit < descend(found[0], CHECKED_STEPS).misfit + LEFT_TO_GAIN:
            return found
    raise UnfitEquationsError("the stored parameters are not the likeliest for this log")


def _starts(model: NoisySystem, rng: np.random.Generator, central: bool) -> Iterator[Array]:
    """Spread each parameter evenly over its range, in a Latin hypercube."""
    system = model.system
    strata = rng.permuted(np.tile(np.arange(STARTS), (len(system.names), 1)), axis=1).T
    for k, own in enumerate((strata + rng.random(strata.shape)) / STARTS):
        point = model.start.copy()
        if k or not central:
            # A range from zero may be far wider than its parameter is large.
            from_zero = (system.values(0 * own) == 0) & bool(k % 2)
            point[: len(own)] = np.where(from_zero, own**4, 0.1 + 0.8 * own)
        yield np.clip(point, model.low, model.high)


def _maxima(model: NoisySystem, starts: Iterator[Array], offsets: bool) -> list[Errors]:
    """At first the offsets are free, or a poor start would be ruled by the levels and not by the dynamics."""
    found = [descend(one, FIRST_STEPS) for point in starts if (one := errors_at(model, point, True))]
    finalists: list[Errors] = []
    for one in sorted(found, key=lambda one: one.misfit):
        if len(finalists) < FINALISTS and (start := errors_at(model, one.point, offsets)):
            finalists.append(descend(start, MOST_STEPS))
    return finalists


def _with_drift(best: Errors, offsets: bool) -> Errors | None:
    """Add a drift to each subsystem, or one that all share, if the likelihood pays for it."""
    model, system = best.model, best.model.system
    n, p = len(system.states), len(system.outputs)
    reached = np.flatnonzero((np.arange(n) < p) | system.pattern[:, n + model.loaded].any(axis=1)).tolist()
    own = [[k for k in reached if system.states[k][0] == name] for name in system.laws]
    own = [pushed for pushed in own if pushed and pushed not in model.drifts and pushed != reached]
    options, found = [own, [reached] * (list(model.drifts).count(reached) < min(MOST_SHARED, p + 1))], []
    for more in filter(None, options):
        wider = NoisySystem(system, model.recording, [*model.drifts, *more])
        point = np.append(best.point, wider.start[len(best.point) :])
        rng, size = np.random.default_rng(len(point)), np.exp(point[model.groups[2]].max() / 2)
        for drift in wider.groups[len(model.groups) :]:
            # A second shared drift must not start out as a copy of the first.
            point[drift][1:] *= size * rng.uniform(0.3, 1.2, len(point[drift]) - 1)
        if start := errors_at(wider, np.clip(point, wider.low, wider.high), offsets):
            found.append(descend(start, MOST_STEPS))
    chosen = min([best, *found], key=lambda one: one.misfit + PRICE * len(one.point))
    return None if chosen is best else chosen
