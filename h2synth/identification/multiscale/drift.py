"""Drift: a slow mode of the noise that no input reaches.

A regression sees it as a pole that nearly cancels, and is left in doubt about the sign of what remains.
Unless the log shows that the inputs do reach the mode, the distribution of plants is conditioned on exact
cancellation.
"""

import attrs
import numpy as np
from scipy import linalg, special

from h2synth.controllers.filter_bank import Bank
from h2synth.core.arrays import Array
from h2synth.core.linalg import nonzero
from h2synth.identification.multiscale.conditions import Condition, Errors, Mixture, by_likelihood

# A regression is blind at low frequencies if A, of  A y = B u + e,  is at rest below this share of its size
# at the second frequency, in radians per step.
BLIND, MODERATE = 0.5, 0.2
# A drift lasts at least so many steps, and between these shares of the log's length.
FASTEST, SHORTEST_SHARE, LONGEST_SHARE = 25, 1 / 60, 3.0
# With more outputs than the first number, the log can tell a short drift, down to so many steps. With fewer
# it cannot: on such plants, trusting it doubled the false steady-state bounds.
FEW_OUTPUTS, FASTEST_IN_NETWORK = 2, 6
# So many time constants are tried. A bank's pole within this factor of one could fake a drift at no cost.
TIME_CONSTANTS, APART = 12, 3.0
# The directions of up to so many drifts are refined, in so many steps.
MOST_REFINED, TURNS = 2, 4
# The inputs count as reaching a mode if chance would make them seem to this rarely.
REACHED, REACHED_IN_NETWORK = 0.03, 1e-4
# In a network the prior fits slow coefficients by chance. Under true drifts, each added about so much misfit.
CHANCE_FIT = 0.3
# They must be seen to act in the drift's direction at some of these real points, with this chance.
FASTER, SEEN = (1.05, 1.3), 1e-6


def blind_directions(mean: Array, bank: Bank, frequency: float = 0.0) -> int:
    """Count the combinations of outputs whose noise is far larger there than at a moderate frequency."""
    z, outputs = np.exp(1j * np.array([frequency, MODERATE])), len(mean)
    still, moving = np.eye(outputs) - bank.predictor(z, mean)[..., :outputs]
    return int((np.abs(linalg.eigvals(still, moving)) < BLIND).sum())


def drifts(mean: Array, errors: Errors, bank: Bank, inputs: Array, kept: Array, samples: int) -> Mixture:
    """Return a probability and a condition for each time constant; none unless the log drifts.

    ``inputs`` flags the signals that are inputs, and ``kept`` those that must not reach a drift.
    """
    outputs, in_network, found = len(mean), len(mean) > FEW_OUTPUTS, Mixture()
    shortest = FASTEST_IN_NETWORK if in_network else max(FASTEST, SHORTEST_SHARE * samples)
    if not inputs.any() or not bank.slow:
        return []

    def at(z: float, signals: Array) -> tuple[Array, Array]:
        """Return [A -B] at a real point, and then the coefficients of the levels that are as slow."""
        slow = (bank.poles > 0) & (APART * (1 - z) > 1 - bank.poles)
        values = np.where(slow, 0.0, bank.response(np.array([z + 1e-12]))[0])
        right = np.kron(np.column_stack([values, np.eye(bank.size)[:, slow]]), np.eye(len(kept))[:, signals])
        right = right[:, np.abs(errors.factors[1]).sum(axis=(0, 2)) @ np.abs(right) > 0]
        present = np.eye(outputs, len(kept))[:, signals]
        return z * np.pad(present, ((0, 0), (0, right.shape[1] - present.shape[1]))) - mean @ right, right

    def condition(z: float, left: Array, signals: Array) -> Condition:
        rows, right = at(z, signals)
        return Condition.exact((left @ rows).ravel(), errors.seen_through(left, right))

    def likeliest(z: float, left: Array) -> Condition:
        """Turn the directions towards those that fit best, by Gauss and Newton's iteration."""
        (rows, right), count = at(z, kept), len(left)
        fitted, others = rows, linalg.null_space(left * units).T / units
        for _ in range(TURNS * (count < min(outputs, MOST_REFINED + 1))):
            exact = condition(z, left, kept)
            sources, _, turn = attrs.evolve(exact, free=np.kron(np.eye(count), (others @ fitted).T)).likeliest
            left, fitted = left - turn.reshape(count, -1) @ others, rows - errors.of(sources)[0] @ right
        return condition(z, left, kept)

    units = nonzero(np.linalg.norm(np.linalg.norm(errors.factors, axis=(2, 3)), axis=0))
    poles = 1 - 1 / np.geomspace(shortest, max(LONGEST_SHARE * samples, shortest), TIME_CONSTANTS)
    directions = []
    for rows, right in (at(pole, kept) for pole in poles):
        directions.append(_directions(rows[:, : kept.sum()], right[:, : kept.sum()], errors))
    for count in range(1, blind_directions(mean, bank) + 1):
        conditions = [likeliest(pole, left[:count]) for pole, left in zip(poles, directions)]
        best = int(np.argmin([one.misfit for one in conditions]))
        slow = len(conditions[best].residual) - count * kept.sum()
        freedom = count * (kept.sum() - outputs + count) + CHANCE_FIT * slow * in_network
        if special.chdtrc(freedom, conditions[best].misfit) < (REACHED_IN_NETWORK if in_network else REACHED):
            break
        acting = max(condition(z, directions[best][:count], inputs).misfit for z in FASTER)
        if special.chdtrc(count * inputs.sum(), acting) > SEEN:
            break
        # A short drift leaves no slower coefficient free. Its evidence credits that (Savage and Dickey).
        credits = [errors.narrowing(left[:count], at(z, kept)[1]) for z, left in zip(poles, directions)]
        found = by_likelihood(conditions, np.array(credits) * in_network)
    return found


def _directions(rows: Array, right: Array, errors: Errors) -> Array:
    """Order the combinations of outputs by how likely it is that they annul these rows."""
    seen = np.concatenate(right.T @ errors.factors, axis=2)
    covariances = seen @ seen.swapaxes(1, 2)
    sizes = nonzero(np.linalg.norm(seen / nonzero(np.linalg.norm(seen, axis=(0, 2)))[:, None], axis=(1, 2)))
    columns = np.mean(covariances / sizes[:, None, None] ** 2, axis=0)
    scale = nonzero(np.sqrt(np.diag(columns)))
    scaled = rows / sizes[:, None] / scale
    gram = scaled @ np.linalg.solve(columns / np.outer(scale, scale) + 1e-12 * np.eye(len(scale)), scaled.T)
    return (
        linalg.eigh(gram, errors.correlation @ errors.correlation.T + 1e-9 * np.eye(len(rows)))[1].T / sizes
    )
