"""The richest model that a log supports, as a distribution of plants.

Each coefficient of a regression on a wide bank has a Gaussian prior, whose variance is learnt from the log
(automatic relevance determination). docs/mathematics.md gives the prior and its reasons.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

import attrs
import numpy as np
from scipy import linalg

from h2synth.controllers.filter_bank import Bank
from h2synth.core.arrays import Array
from h2synth.core.linalg import triangular_factor
from h2synth.data.regression import without
from h2synth.identification.multiscale.banks import EXCERPT, BankLog, Total
from h2synth.identification.multiscale.conditions import Condition, Errors, Mixture, median
from h2synth.identification.multiscale.drift import FEW_OUTPUTS, blind_directions, drifts
from h2synth.identification.multiscale.low_frequencies import least_shares, with_simple_response

# What a signal is to an output. The signals of one role share how their effect falls off along the bank.
OWN_OUTPUT, OTHER_OUTPUT, OWN_INPUT, OTHER_INPUT, DISTURBANCE = ROLES = range(5)
ITERATIONS, FOLDS = 10, 5
# So many plants are drawn for each that is needed, since a condition may hold for only some of them.
SPARES = 3
# The shares of their likeliest values below which A has all but vanished, and B has as good as turned round.
# The sign of B counts as open if it has turned in this share of the plants.
VANISHED, TURNED, MOST_TURNED = 0.4, 0.1, 0.4
# Relative to its signal, no noise is taken to be smaller than this.
QUIETEST = 1e-6
LEAST_VARIANCE = 1e-14
# Until the log shows otherwise, each slow mode may add a share of an input's gain at frequencies just above
# its corner: the share that fits best. A network's outputs divide it between them.
OPEN_SHARES = (0.12, 0.3)
ABOVE_CORNER = np.array([1.0, 3.0])
# In the same way, each mode from the third slow pole on may change the spectrum of an output's noise.
NOISE_SHARE, NOISE_FROM = 0.3, 2
# From the fourth slow pole on, a log holds few independent samples, and the evidence must be this many times
# as strong. For the signals of other subsystems that is per output, since shared noise repeats a chance fit.
DOUBTED_FROM, DOUBT, MOST_SHARING = 3, 3.0, 10


@attrs.frozen(eq=False)
class Posterior(ABC):
    """y(k+1) = coefficients (the bank's regressors at k) + offset + root e(k+1), with unit white e."""

    bank: Bank
    mean: Array
    offset: Array
    root: Array
    # For each output, F with F F' the covariance of its row.
    spread: Array
    samples: int
    # Whether the slowest response is partly assumed, since the log cannot show it.
    is_blind: bool
    # The steps of the log with their prediction errors, unless a regression on the bank gives them.
    innovations: tuple[Array, Array] | None = attrs.field(default=None, kw_only=True)
    # How many times the noise's variance a held-out error has, through the coefficients' own errors.
    inflation: float = attrs.field(default=1.0, kw_only=True)

    @abstractmethod
    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return coefficients and noise roots."""

    def held_out(self, log: BankLog) -> tuple[Array, Array]:
        """Return some steps, and each stretch's residual under the fit to all others."""
        if self.innovations is not None:
            return self.innovations
        regression = log.regression(self.bank, log.steps(self.bank)[:EXCERPT])
        past, after = (without(regression.nuisance, rows) for rows in (regression.past, regression.after))
        residual = after - self.mean @ past
        for row, spread, noise in zip(residual, self.spread, np.linalg.norm(self.root, axis=1)):
            leverages = np.array_split(past.T @ spread / noise, FOLDS)
            for stretch, own in zip(np.array_split(row, FOLDS), leverages):
                kept = (1 + 1e-6) * np.eye(len(own.T)) - own.T @ own
                stretch += own @ np.linalg.solve(kept, own.T @ stretch)
        return regression.steps, residual


def noise_roots(root: Array, samples: int, count: int, rng: np.random.Generator) -> Array:
    """Draw roots of the noise's covariance about one that was estimated from so many samples."""
    one = np.eye(len(root))
    wobble = np.tril(rng.normal(size=(count, *one.shape))) / np.sqrt(samples)
    return root @ (one + wobble * (1 - one * (1 - np.sqrt(0.5))))


@attrs.frozen(eq=False)
class RegressionPosterior(Posterior):
    # In a network, the signals that are its own inputs.
    _inputs: Array | None
    # The mean before any condition, the errors about it, and the conditions with their weights.
    _free_mean: Array
    _errors: Errors
    _mixture: Mixture

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        groups = []
        cases = self._mixture or [(1.0, Condition.none(2 * self.mean.size))]
        weights = np.array([weight for weight, _ in cases])
        for (_, condition), wanted in zip(cases, rng.multinomial(count, weights / weights.sum())):
            if wanted:
                sources = rng.normal(
                    size=(2 * self.mean.size, SPARES * (wanted + 1) if self.is_blind else wanted)
                )
                sources = np.column_stack([condition.likeliest[0], condition.imposed(sources, rng)])
                groups.append((wanted, self._free_mean + self._errors.of(sources)))
        coefficients = rng.permutation(
            np.concatenate(
                self._admissible(groups) if self.is_blind else [plants[1:] for _, plants in groups]
            )
        )
        return coefficients, noise_roots(self.root, self.samples, count, rng)

    def _admissible(self, groups: list[tuple[int, Array]]) -> list[Array]:
        """Of each group, whose first plant is its likeliest, take so many.

        Plants in which A has all but vanished at rest come last, since a linearised condition fails there. In
        a network, so do those whose gain at rest has turned round, unless the log leaves its sign open.
        """
        ranks = [2 * (least_shares(plants[1:], plants[0], self.bank) < VANISHED) for _, plants in groups]
        if self._inputs is not None:
            shares = [least_shares(plants[1:], self.mean, self.bank, self._inputs) for _, plants in groups]
            if np.mean(np.concatenate(shares) < 0) < MOST_TURNED:
                ranks = [rank + (own < TURNED) for rank, own in zip(ranks, shares)]
        return [
            plants[1:][np.argsort(rank, kind="stable")[:wanted]]
            for (wanted, plants), rank in zip(groups, ranks)
        ]


def fit_posteriors(
    logs: Sequence[BankLog], roles: Sequence[Array], bank: Bank, total: Total
) -> list[Posterior]:
    """``roles`` has one entry for each output and signal."""
    fits = [_Rows(log, own, bank) for log, own in zip(logs, roles)]
    slow = bank.size - bank.lags
    profile = np.tile(
        np.append(0.7 ** np.arange(bank.lags), 0.1 ** np.arange(1.0, slow + 1)), (len(ROLES), 1)
    )
    (outputs,) = total(np.array([[len(fit.noise)] for fit in fits]))
    shared = np.where(np.isin(ROLES, (OTHER_OUTPUT, OTHER_INPUT)), min(outputs, MOST_SHARING), 1)
    doubt = 1 + DOUBT * np.outer(shared, np.arange(bank.size) >= bank.lags + DOUBTED_FROM)
    for _ in range(ITERATIONS):
        evidence = total(np.array([fit.improve(profile).ravel() for fit in fits]))
        size, freedom = evidence.reshape(2, *profile.shape)
        profile = np.clip(profile * variance_step(size, freedom * doubt), 1e-10, 1e6)
    return [fit.posterior(profile, 1 / outputs) for fit in fits]


def variance_step(size: Array, freedom: Array) -> Array:
    """MacKay's update of a variance, damped since two factors of each variance move at once."""
    return np.clip((size + 1e-9) / (freedom + 1e-9), 1e-2, 1e2) ** 0.7


class _Solution(NamedTuple):
    """Each row's mean, a factor of its covariance, and how far the data fix each coefficient."""

    means: Array
    factors: Array
    fixed: Array
    # Minus twice the logarithm of the evidence for the prior's variances.
    misfit: float
    variances: Array


class _Rows:
    """One log's regression in units of each signal's spread, with one prior for each output's row."""

    def __init__(self, log: BankLog, roles: Array, bank: Bank) -> None:
        regression = log.regression(bank)
        self.bank, self.roles, self.samples = bank, roles, len(regression.steps)
        self.sizes, self.output_sizes = np.tile(log.sizes, bank.size), log.sizes[: log.log.predicted]
        past, after = regression.past / self.sizes[:, None], regression.after / self.output_sizes[:, None]
        rows = np.vstack([regression.nuisance, past, after])
        upper = triangular_factor(np.hstack([rows, 1e-9 * np.eye(len(rows))])).T
        first, last = len(regression.nuisance), len(rows) - len(after)
        self.constant = upper[0, first:] / upper[0, 0] if log.offset else np.zeros(len(rows) - first)
        self.R = upper[first:last, first:last]
        self.targets = upper[first:last, last:]
        self.unexplained = upper[last:, last:]
        self.is_input = np.isin(roles, (OWN_INPUT, OTHER_INPUT))
        beyond = np.arange(bank.size) >= bank.depth(False)
        self.allowed = ~(beyond[:, None] & ~self.is_input[:, None])
        self.relevance = np.where(np.isin(roles, (OWN_OUTPUT, OWN_INPUT)), 1.0, 0.1)
        freedom = max(self.samples - last, self.samples / 4)
        self.noise = np.maximum(np.linalg.norm(self.unexplained, axis=0) / np.sqrt(freedom), QUIETEST)

    def _variances(self, profile: Array) -> Array:
        """Return them as (output, level, signal)."""
        variances = self.relevance[:, None] * profile[self.roles].swapaxes(1, 2) * self.allowed
        return np.maximum(variances, LEAST_VARIANCE * self.noise[:, None, None] ** 2)

    def _solve(self, variances: Array) -> "_Solution":
        means, factors, width, misfit = [], [], len(self.R), 0.0
        for target, noise, prior in zip(self.targets.T, self.noise, np.sqrt(variances.reshape(-1, width))):
            top = np.eye(width + 1, order="F")
            top[-1, -1] = 0
            data = np.column_stack([self.R * prior, target]) / noise
            upper = linalg.lapack.dtpqrt(width, min(32, width), top, data)[0]
            misfit += upper[-1, -1] ** 2 + 2 * np.log(np.abs(np.diag(upper)[:-1])).sum()
            inverse = linalg.lapack.dtrtri(np.triu(upper[:-1, :-1]))[0]
            factors.append(prior[:, None] * inverse)
            means.append(factors[-1] @ upper[:-1, -1])
        fixed = 1 - np.sum(np.square(factors), axis=2).reshape(variances.shape) / variances
        return _Solution(np.array(means), np.array(factors), np.maximum(fixed, 0), misfit, variances)

    def _residual(self, mean: Array, fixed: Array) -> Array:
        """Return F, with F F' the covariance of the noise."""
        residual = np.vstack([self.unexplained, self.targets - self.R @ mean.T]).T
        freedom = np.maximum(self.samples - fixed.sum(axis=(1, 2)), 1)
        return np.hstack([residual / np.sqrt(freedom)[:, None], QUIETEST * np.eye(len(mean))])

    def improve(self, profile: Array) -> Array:
        """Update the noise and each signal's relevance. Returns the evidence on the shared profile."""
        variances = self._variances(profile)
        mean, _, fixed, *_ = self._solve(variances)
        size = mean.reshape(variances.shape) ** 2 / variances
        self.noise = np.linalg.norm(self._residual(mean, fixed), axis=1)
        self.relevance = np.clip(
            self.relevance * variance_step(size.sum(axis=1), fixed.sum(axis=1)), 1e-12, 1e6
        )
        members = np.equal.outer(ROLES, self.roles)
        return np.array([np.einsum("ros,ols->rl", members, values) for values in (size, fixed)])

    def _open_modes(self, mean: Array) -> tuple[Array, Array]:
        """Return the variances that make each slow mode as large as an input's B, and as an output's A."""
        own, unit = np.eye(len(mean), mean.shape[2]), np.zeros(mean.shape)
        for level, pole in list(enumerate(self.bank.poles))[self.bank.lags :]:
            response = self.bank.response(np.exp(1j * np.minimum((1 - pole) * ABOVE_CORNER, np.pi)))
            gain = np.abs(np.einsum("fl,ols->fos", response, mean) - own).max(axis=0)
            unit[:, level] = gain**2 * (1 - pole) / (1 + pole)
        slow = np.arange(self.bank.size)[:, None] >= self.bank.lags + NOISE_FROM
        return unit * self.is_input[:, None], unit * own[:, None] * self.allowed * slow

    def posterior(self, profile: Array, portion: float) -> Posterior:
        variances = self._variances(profile)
        on_inputs, on_noise = self._open_modes(self._solve(variances).means.reshape(variances.shape))
        variances = variances + (portion * NOISE_SHARE) ** 2 * on_noise
        solutions = (self._solve(variances + (portion * share) ** 2 * on_inputs) for share in OPEN_SHARES)
        chosen = min(solutions, key=lambda solution: solution.misfit)
        if len(chosen.means) <= FEW_OUTPUTS and (blind := blind_directions(chosen.means, self.bank)):
            # What looks like drift may be an input's slow mode, which only a wider prior can show.
            rival = self._solve(variances + portion**2 * on_inputs)
            chosen = rival if blind_directions(rival.means, self.bank) < blind else chosen
        scaled, factors, fixed, _, variances = chosen
        root, transposed = triangular_factor(self._residual(scaled, fixed)), factors.swapaxes(1, 2)
        to_user = self.output_sizes[:, None] / self.sizes * self.allowed.reshape(len(scaled), -1)
        free, spread = scaled * to_user, factors * to_user[:, :, None]
        from_noise = transposed @ self.R.T / self.noise[:, None, None]
        from_prior = transposed / np.sqrt(variances.reshape(len(scaled), 1, -1))
        errors = Errors(
            spread @ np.array([from_noise, from_prior]),
            root / np.linalg.norm(root, axis=1)[:, None],
            np.sqrt(variances.reshape(to_user.shape)) * to_user,
        )
        kept, mean = self.roles[0] != DISTURBANCE, free
        found = drifts(free, errors, self.bank, self.is_input[0], kept, self.samples)
        if found := with_simple_response(found, free, errors, self.bank, self.is_input[0]):
            mean = free + errors.of(median(found).likeliest[0])[0]
            spread = median(found).narrowed(errors, spread)
        own = (self.roles == OWN_INPUT).any(axis=0)
        # Of a plant with few outputs, nothing is assumed that the conditions do not state.
        in_network = own.any() and (len(free) > FEW_OUTPUTS or (self.roles == OTHER_OUTPUT).all(axis=0).any())
        blind = bool(found) or bool(in_network and blind_directions(free, self.bank))
        means = self.constant * np.append(self.sizes, self.output_sizes)
        offset = means[len(self.R) :] - mean @ means[: len(self.R)]
        return RegressionPosterior(
            self.bank,
            mean,
            offset,
            root * self.output_sizes[:, None],
            spread,
            self.samples,
            blind,
            own if in_network else None,
            free,
            errors,
            found,
            inflation=1 + fixed.sum() / len(fixed) / self.samples * FOLDS / (FOLDS - 1),
        )
