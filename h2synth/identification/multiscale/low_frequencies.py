"""The plant's response at frequencies where a drift or an integrator blinds the regression.

There A and B of  A y = B u + e  are both small, and their errors would give G = B / A slow zeros of any sign.
So the distribution is conditioned on the simplest G that the log does not refute: fast modes, as few slow
ones as it shows, and a small share of further ones that it may hide.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import special

from h2synth.controllers.filter_bank import SLOW_POLES, Bank
from h2synth.core.arrays import Array
from h2synth.identification.multiscale.conditions import Condition, Errors, Mixture, by_likelihood, median
from h2synth.identification.multiscale.drift import blind_directions

FREQUENCIES = np.array([2e-4, 1e-3, 2.5e-3, 6e-3, 0.014, 0.03, 0.06, 0.11])
# The frequencies at which a slow cycle is looked for.
CYCLES = np.geomspace(0.005, 0.07, 60)
# The work grows with the cube of the number of pairs of an input and an output.
MOST_PAIRS = 16
FAST_POLES = (0.0, 0.5, 0.8)
SHOWN_POLES = (0.9, 0.94, 0.965, 0.98, 0.99, 0.995, 0.998, 1.0)
HIDDEN_POLES = SLOW_POLES[2:]
# The share of G at its corner that each hidden mode may add, and the share by which G may miss this form.
HIDDEN_SHARE, TOLERANCE = 0.1, 0.02
# A slow mode counts as shown, and a form as refuted, if chance would suggest that this rarely.
SHOWN, REFUTED = 0.05, 0.01
# A gain at rest below this share of a faster one shows a slow zero, unless it is so much larger that it only
# lags.
SHRUNK, LAGGING = 0.5, 5.0
ITERATIONS = 3
# The slower modes may take off four times what the visible ones have. So many of the draws must show the
# fall. With more outputs, some direction seems to fall by chance.
FADED, SURE, FEW_OUTPUTS = 0.8, 0.8, 2
# Of the pairs of a drift and a form, so many of the likeliest are kept, down to this probability.
MOST_CASES, NEGLIGIBLE = 24, 0.002


def with_simple_response(
    drifting: Mixture, mean: Array, errors: Errors, bank: Bank, inputs: Array
) -> Mixture:
    """Add that condition to those for a drift, if it is needed and the log allows it."""
    outputs = len(mean)
    if not 0 < outputs * inputs.sum() <= MOST_PAIRS or np.argmax(inputs) != outputs or not bank.slow:
        return drifting
    # A slow cycle, such as a daily load, blinds the regression as a drift does.
    if not any(blind_directions(mean, bank, frequency) for frequency in (0.0, *CYCLES[::5])):
        return drifting
    response = _Response(mean, errors, bank, inputs)
    cases = drifting or [(1.0, Condition.none(2 * mean.size))]
    likely = median(cases)
    forms: list[tuple[float, ...]] = [()]
    fits = [response.condition(likely, ())]
    for count in range(1, min(outputs, 2) + 1):
        richer = list(itertools.combinations(SHOWN_POLES, count))
        more = [response.condition(likely, poles) for poles in richer]
        gained = min(one.misfit for one in fits) - min(one.misfit for one in more)
        if special.chdtrc(outputs * inputs.sum(), max(gained, 0)) > SHOWN:
            break
        forms, fits = richer, more
    freedom = len(likely.residual) + outputs * inputs.sum() * (bank.size - bank.lags)
    if special.chdtrc(freedom, min(one.misfit for one in fits)) < REFUTED:
        return drifting
    best = min(range(len(fits)), key=lambda k: fits[k].misfit)
    if forms[best] and response.has_slow_zero(fits[best], forms[best]):
        return drifting
    pairs = [
        (first * second, case, poles)
        for first, case in cases
        for (second, _), poles in zip(by_likelihood(fits), forms)
    ]
    least = max(sorted(weight for weight, *_ in pairs)[-MOST_CASES:][0], NEGLIGIBLE)
    known = {(likely, poles): one for poles, one in zip(forms, fits)}
    return [
        (weight, known.get((case, poles)) or response.condition(case, poles))
        for weight, case, poles in pairs
        if weight >= least
    ]


def least_shares(plants: Array, likeliest: Array, bank: Bank, inputs: Array | None = None) -> Array:
    """Return the least share that each plant keeps of the likeliest A, or of some inputs' B, at low
    frequencies. Among them is the one at which the likeliest A is least.
    """
    outputs, cycles = len(likeliest), np.exp(1j * CYCLES)
    A = np.eye(outputs) - bank.predictor(cycles, likeliest)[..., :outputs]
    z = np.append(np.exp(1j * FREQUENCIES[[0, 2, 3, 4]]), cycles[np.argmin(np.linalg.slogdet(A)[1])])
    rows = bank.predictor(z, np.append(likeliest[None], plants, axis=0))
    values = np.eye(outputs) - rows[..., :outputs] if inputs is None else rows[..., inputs]
    tall = values if values.shape[2] >= values.shape[3] else values.swapaxes(2, 3)
    ratios = np.linalg.pinv(tall[0]) @ tall[1:]
    shares = ratios[..., 0] if ratios.shape[3] == 1 else np.linalg.eigvals(ratios)
    return shares.real.min(axis=(1, 2), initial=np.inf)


def gain_fades(plants: Array, bank: Bank, inputs: Array, samples: int) -> bool:
    """Tell whether the gain at rest is so far below that at the log's longest period that the trend, carried
    on by slower modes, would turn it round.
    """
    outputs = plants.shape[1]
    if not outputs == inputs.sum() <= FEW_OUTPUTS:
        return False
    rows = bank.predictor(np.exp([0, 2j * np.pi / samples]), plants)
    gains = (np.linalg.pinv(np.eye(outputs) - rows[..., :outputs]) @ rows[..., inputs]).real
    shares = np.linalg.eigvals(np.linalg.pinv(gains[:, 1]) @ gains[:, 0]).real.min(axis=1)
    return bool(0 < np.median(shares) < FADED and np.mean(shares < 1) > SURE)


class _Response:
    """[A -B] at each frequency, as the mean's value less ``effects`` times the sources."""

    def __init__(self, mean: Array, errors: Errors, bank: Bank, inputs: Array) -> None:
        self.z, self.outputs = np.exp(1j * FREQUENCIES), len(mean)
        pick = np.eye(len(inputs))[:, inputs | (np.arange(len(inputs)) < len(mean))]
        right = np.kron((bank.response(self.z) / self.z[:, None]).T, pick)
        shape = len(mean), len(self.z), pick.shape[1]
        self.mean = pick[: len(mean)] - (mean @ right).reshape(shape).swapaxes(0, 1)
        self.effects = errors.seen_through(np.eye(len(mean)), right).reshape(*shape, -1).swapaxes(0, 1)

    def at(self, sources: Array) -> tuple[Array, Array]:
        rows = self.mean - self.effects @ sources
        return rows[..., : self.outputs], -rows[..., self.outputs :]

    def has_slow_zero(self, fitted: Condition, shown: Sequence[float]) -> bool:
        """Tell whether some gain shrinks or turns round towards rest. Such a plant may hide more."""
        modes = 1 / (self.z[[0, -1], None] - np.array([*FAST_POLES, *shown]))
        still, moving = np.tensordot(modes, fitted.likeliest[2].reshape(len(modes.T), self.outputs, -1), 1)
        ratios = np.linalg.eigvals(
            still @ np.linalg.pinv(moving) if len(still) <= len(still.T) else np.linalg.pinv(moving) @ still
        )
        return bool(((ratios.real < SHRUNK) & (np.abs(ratios) < LAGGING)).any())

    def condition(self, given: Condition, shown: Sequence[float]) -> Condition:
        """Linearise  A G = B  about the likeliest plant that meets it, by Gauss and Newton's iteration."""
        z, (A, B) = self.z[:, None], self.at(given.likeliest[0])
        free, hidden = 1 / (z - np.array([*FAST_POLES, *shown])), 1 - np.array(HIDDEN_POLES)
        columns = np.eye(B.shape[2])

        def through_A(modes: Array) -> Array:
            return np.einsum("fik,fl,jc->fijlkc", A, modes, columns).reshape(B.size, -1)

        # The start ignores the errors of A.
        start = _real(
            B.ravel(),
            -self.effects[:, :, self.outputs :],
            np.diag(TOLERANCE * np.abs(B).ravel()),
            through_A(free),
        )
        G = np.tensordot(free, start.likeliest[2].reshape(-1, *B.shape[1:]), 1)
        for _ in range(ITERATIONS):
            graph = np.concatenate([G, np.broadcast_to(columns, (len(G), *columns.shape))], axis=1)
            sizes = np.abs(G)[np.abs(np.log(FREQUENCIES / hidden[:, None] / 2)).argmin(axis=1)]
            shares = HIDDEN_SHARE / np.sqrt(self.outputs) * sizes.ravel()
            slack = np.hstack(
                [
                    through_A(hidden / (z - 1 + hidden)) * shares,
                    through_A(np.eye(len(z))) * TOLERANCE * np.abs(G).ravel(),
                ]
            )
            effects = np.einsum("fiks,fkj->fijs", self.effects, graph)
            condition = given.beside(
                _real((self.mean @ graph - A @ G).ravel(), effects, slack, -through_A(free))
            )
            sources, _, numbers = condition.likeliest
            A, G = self.at(sources)[0], np.tensordot(free, numbers.reshape(-1, *B.shape[1:]), 1)
        return condition


def _real(residual: Array, effects: Array, slack: Array, free: Array) -> Condition:
    """Split complex equations. The last columns of the slack, one for each, may take any phase."""
    parts = (
        residual,
        effects.reshape(len(residual), -1),
        np.hstack([slack, 1j * slack[:, -len(slack) :]]),
        free,
    )
    residual, effects, slack, free = (np.concatenate([part.real, part.imag]) for part in parts)
    return Condition(residual, effects, slack, free)
