"""The likelihood of a log under some equations, and the search for its maximum by Fisher's scoring."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.linalg import nonzero
from h2synth.identification.equations.predictor import NoisySystem, Predictor

# The step of the finite differences, and the longest step of the search, as shares of a long one.
DIFFERENCE, LONGEST_STEP = 1e-6, 0.25
# The search ends when a step takes less than this off minus twice the log-likelihood.
SETTLED, RETRIES = 0.02, 8
# This rewards the logarithm of each sensor's variance, and of each parameter's distance from the ends of its
# range. An estimate then stops about a standard error short of an end, where a filter might never forget and
# a tangent plane would mislead (Chung and others, Psychometrika 78, 2013).
AVOIDING = 0.6
# A run starts near the state in which 2 to this power steps of the log's means would leave the filter:
# within so many spreads of the outputs. That start is followed for at most as many steps.
WARMING, START_SPREADS = 10, 100.0


class Errors:
    """The prediction errors at one point, after the start of each run and any offsets have been fitted.

    ``misfit`` is minus twice the log-likelihood, up to a constant, with the noises' common size at its best.
    """

    def __init__(self, model: NoisySystem, point: Array, offsets: bool) -> None:
        self.model, self.point, self.recording, self.offsets = model, point, model.recording, offsets
        recording, p = model.recording, len(model.system.outputs)
        self.predictor = predictor = model.predictor(point[None])
        self.root = np.linalg.cholesky(predictor.S[0])
        self.whitener = np.linalg.inv(self.root)
        errors, free = self._errors(predictor, 0.0)[0], self._free_response()
        ridge = np.eye(free.shape[2]) / (START_SPREADS * np.max(recording.sizes[:p] / recording.units))
        # Each run's first readings, with an orthonormal basis for what its start can explain of them.
        self._heads = []
        for run in recording.runs:
            used = recording.used[run][: len(free)]
            basis, upper = np.linalg.qr(np.vstack([*free[: len(used)] * used[:, None, None], ridge]))
            self._heads.append(
                (slice(p * run.start, p * (run.start + len(used))), basis[: -len(ridge)], upper)
            )
        shapes = np.column_stack([np.ones((len(recording.used), int(offsets))), recording.within])
        nuisance = np.kron(shapes * recording.used[:, None], self.whitener)
        columns = self._without_starts(nuisance)
        self._nuisance, values, right = np.linalg.svd(columns, full_matrices=False)
        self._nuisance = self._nuisance * (kept := values > 1e-8 * values.max(initial=0.0))
        weights = right.T @ (kept * (self._without_starts(errors) @ self._nuisance) / nonzero(values))
        self.offset = weights[:p] * recording.units if offsets else np.zeros(p)
        errors = errors - nuisance @ weights
        self.starts = np.array([np.linalg.solve(R, errors[rows] @ Q) for rows, Q, R in self._heads])
        self.white = self._without_starts(errors).reshape(-1, p)
        readings = recording.count * p - AVOIDING * len(point[model.sensors])
        self.variance = max(float(np.vdot(self.white, errors)) / readings, 1e-12)
        self.misfit = readings * math.log(self.variance) - AVOIDING * point[model.sensors].sum()
        within = point[model.groups[0]]
        self.misfit -= AVOIDING * np.log(4 * within * (1 - within)).sum()
        self.misfit += 2 * recording.count * np.log(np.diag(self.root)).sum()

    @property
    def residuals(self) -> Array:
        """(sample, output), in the log's units."""
        return self.white @ self.root.T * self.recording.units

    def _errors(self, predictor: Predictor, starts: Array | float) -> Array:
        """Return the whitened errors of each of a stack of predictors, with all samples end to end."""
        recording, (A, B, C, _) = self.recording, predictor
        firsts, goes_on = [run.start for run in recording.runs], recording.place > 0
        pushes = recording.channels @ B.mT
        rested, power = pushes.mean(axis=1, keepdims=True), A.mT
        for _ in range(WARMING):
            rested, power = rested + rested @ power, power @ power
        pushes = np.roll(pushes, 1, axis=1) * goes_on[:, None]
        pushes[:, firsts] = rested + starts
        errors = recording.channels[:, : len(C[0])] / recording.units - _filtered(A, pushes, goes_on) @ C.mT
        return (errors @ self.whitener.T * recording.used[:, None]).reshape(len(A), -1)

    def _free_response(self) -> Array:
        longest = min(max(run.stop - run.start for run in self.recording.runs), 2**WARMING)
        free, power = self.whitener @ self.predictor.C, self.predictor.A[0]
        while len(free) < longest and np.abs(free[-2:]).max() > 1e-9:
            free, power = np.concatenate([free, free @ power]), power @ power
        return free

    def _without_starts(self, columns: Array) -> Array:
        columns = columns.copy()
        for rows, basis, _ in self._heads:
            columns[rows] -= basis @ (columns[rows].T @ basis).T
        return columns

    def neighbours(self) -> tuple[Predictor, Array]:
        """Return the predictor here and one small step along each coordinate, with those steps."""
        steps = DIFFERENCE * self.model.stride * np.where(self.point > self.model.start, -1, 1)
        return self.model.predictor(self.point + np.vstack([0 * steps, np.diag(steps)])), steps

    def slopes(self) -> "Slopes":
        (predictor, steps), p = self.neighbours(), len(self.root)
        errors, count = self._errors(predictor, self.starts), self.recording.count
        J = self._without_starts((errors[1:] - errors[0]).T / steps) / math.sqrt(self.variance)
        J -= self._nuisance @ (self._nuisance.T @ J)
        X = self.whitener @ (predictor.S[1:] - predictor.S[0]) @ self.whitener.T / steps[:, None, None]
        growth = np.trace(X, axis1=1, axis2=2) / p
        X = (X - growth[:, None, None] * np.eye(p)).reshape(len(steps), -1)
        found = self.white.T @ self.white / (count * self.variance)
        gradient = self.white.ravel() @ J / math.sqrt(self.variance) - count / 2 * X @ found.ravel()
        gradient += AVOIDING / 2 * len(steps[self.model.sensors]) * growth
        gradient[self.model.sensors] -= AVOIDING / 2
        within = self.point[self.model.groups[0]]
        gradient[: len(within)] += AVOIDING / 2 * (1 / (1 - within) - 1 / within)
        return Slopes(gradient, J, count / 2 * X @ X.T, found)


class Slopes(NamedTuple):
    """Half the misfit's gradient; the errors' derivatives; the information in their covariance; and that."""

    gradient: Array
    J: Array
    from_covariance: Array
    covariance: Array

    @property
    def information(self) -> Array:
        return self.J.T @ self.J + self.from_covariance

    @property
    def scatter(self) -> Array:
        """The gradient's covariance, which exceeds the information if the outputs' noises are correlated."""
        p, count = len(self.covariance), len(self.gradient)
        return (
            self.J.T @ (self.covariance @ self.J.reshape(-1, p, count)).reshape(-1, count)
            + self.from_covariance
        )


def _filtered(A: Array, pushes: Array, goes_on: Array) -> Array:
    """Return x(k) = A x(k-1) + pushes(k), which starts anew where it does not go on.

    The log is cut into pieces that run side by side: once from zero, and once from their true starts.
    """
    count, samples, n = pushes.shape
    length = math.isqrt(samples // 2) + 1
    spare = -samples % length
    x = np.pad(pushes, ((0, 0), (0, spare), (0, 0))).reshape(count, -1, length, n)
    kept = np.pad(goes_on, (0, spare)).reshape(-1, length, 1)
    ends, across = x[:, :, 0], np.linalg.matrix_power(A.mT, length)
    for k in range(1, length):
        ends = kept[:, k] * (ends @ A.mT) + x[:, :, k]
    before = np.zeros(ends.shape)
    for piece, unbroken in enumerate(np.ravel(kept.all(axis=1))[:-1].tolist()):
        before[:, piece + 1] = ends[:, piece] + unbroken * (before[:, piece, None] @ across)[:, 0]
    for k in range(length):
        x[:, :, k] += kept[:, k] * (before @ A.mT)
        before = x[:, :, k]
    return x.reshape(count, -1, n)[:, :samples]


def errors_at(model: NoisySystem, point: Array, offsets: bool) -> Errors | None:
    """None where the equations or their filter break down."""
    try:
        with np.errstate(all="ignore"):
            errors = Errors(model, point, offsets)
    except np.linalg.LinAlgError:
        return None
    return errors if np.isfinite(errors.white).all() and math.isfinite(errors.misfit) else None


def descend(errors: Errors, steps: int, pinned: Sequence[int] = ()) -> Errors:
    """Take damped steps within the coordinates' ranges, as Levenberg and Marquardt do."""
    model, damping = errors.model, 10.0
    for _ in range(steps):
        try:
            with np.errstate(all="ignore"):
                slopes = errors.slopes()
        except np.linalg.LinAlgError:
            break
        point, gradient = errors.point, slopes.gradient * model.stride
        free = ~((point <= model.low) & (gradient > 0) | (point >= model.high) & (gradient < 0))
        free[list(pinned)] = False
        within, rewards = point[model.groups[0]], np.zeros(len(point))
        rewards[: len(within)], rewards[model.sensors] = within**-2 + (1 - within) ** -2, 0.5
        information = (
            (slopes.information + np.diag(AVOIDING / 2 * rewards)) * np.outer(model.stride, model.stride)
        )[np.ix_(free, free)]
        if not np.isfinite(information).all():
            break
        values, vectors = np.linalg.eigh(information)
        along, values, step = gradient[free] @ vectors, np.maximum(values, 0), np.zeros(len(point))
        for _ in range(RETRIES):
            while np.abs(move := vectors @ (along / (values + damping))).max(initial=0.0) > LONGEST_STEP:
                damping *= 2
            step[free] = move
            # A parameter goes only most of the way to an end of its range.
            moved = np.clip(point - step * model.stride, model.low, model.high)
            moved[: len(within)] = np.clip(moved[: len(within)], within / 8, 1 - (1 - within) / 8)
            trial = errors_at(model, moved, errors.offsets)
            if trial is not None and trial.misfit < errors.misfit:
                break
            damping *= 8
        else:
            break
        gained, errors, damping = errors.misfit - trial.misfit, trial, max(damping / 5, 1e-3)
        if gained < SETTLED and np.sum(along**2 / (values + 10)) < 10 * SETTLED:
            break
    # The misfit does not depend on the noises' common size, so the steps let that wander.
    return errors_at(model, model.louder(errors.point, errors.variance), errors.offsets) or errors
