"""The least H-infinity level.

With the weights and any sparse gain fixed, bisection finds the largest beta = 1 / gamma^2 for which the
game has a solution. Before that, beta joins the weights in a descent that rewards it more and more.
"""

import attrs
import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.linalg import block_diagonal, norm2
from h2synth.core.threads import single_threaded_blas
from h2synth.model.uncertain.local import Channel
from h2synth.sets.multiplier import Weights
from h2synth.solvers.interface import Budget, Solution
from h2synth.solvers.riccati.descent import Descent
from h2synth.solvers.riccati.game import SEARCH_MARGIN, Game, solve_game
from h2synth.solvers.riccati.solver import Outcome, RiccatiSolver, strictly_feasible

# The relative width in beta to which the bisection goes.
WIDTH = 2e-4
# Rewards relative to the H2 bound, each for so many steps, with a barrier that is light beside them.
REWARDS, STEPS, GAP = (1.0, 8.0, 64.0), 12, 0.1
# Where the edge is too sharp for a margin, beta gives way by these shares.
RETREATS = (2e-4, 1e-3, 1e-2, 0.1, 0.5)
MOST_DOUBLINGS = 60
LOCAL = "The H-infinity level is from a local search, so a lower one may exist."


def least_hinf(solver: RiccatiSolver, start: Outcome, pattern: Array | None = None) -> Outcome:
    """Raise beta from a feasible game. The outcome's model holds the beta that was reached."""
    if (game := start.game) is None:
        return start
    least = game.model.beta
    searching = bool(game.model.channels) or pattern is not None
    with Budget(solver) as budget, single_threaded_blas(), np.errstate(all="ignore"):
        game = (
            _edge(_rewarded(game, pattern, budget), pattern, 1.01) if searching else _edge(game, pattern, 2.0)
        )
        for retreat in RETREATS:
            inside = _at(game, pattern, max(game.model.beta * (1 - retreat), least))
            if inside and inside.model.beta and (strict := strictly_feasible(inside, pattern is None)):
                exact = not searching and retreat <= RETREATS[1]
                solution = Solution("solved" if exact else "not_converged", None, "" if exact else LOCAL)
                return Outcome(strict, attrs.evolve(solution, interrupted=budget.interrupted), strict)
    return Outcome(None, Solution("solver_failed", None, "No H-infinity level could be certified."))


def _rewarded(game: Game, pattern: Array | None, budget: Budget) -> Game:
    """Descend with the disturbance as one more channel, whose weight is beta."""
    model, B_d, K = game.model, game.model.B_d, None if pattern is None else game.K
    unit, (n, width) = _ceiling(game) / 4, model.known.shape
    basis = block_diagonal([unit * B_d @ B_d.T, -np.eye(1)])[None]
    single = Weights(np.ones(1, bool), (), np.ones(1))
    channel = Channel(
        np.arange(n), np.zeros((n, width)), np.zeros((1, width)), basis, single, np.zeros(1, int)
    )
    joined = attrs.evolve(model, channels=(*model.channels, channel))
    starts = (
        solve_game(joined, [*game.weights, np.array([w])], K, game.source, SEARCH_MARGIN)
        for w in 0.25 ** np.arange(20)
    )
    if (found := next((one for one in starts if one and one.covariance is not None), None)) is None:
        return game
    for reward in REWARDS:
        descent = Descent(found, pattern, budget, reward * game.bound)
        descent.run(GAP, STEPS, GAP)
        found = descent.game
    *weights, (w,) = found.weights
    return _at(attrs.evolve(found, model=model, weights=weights), pattern, model.beta + unit * w) or game


def _ceiling(game: Game) -> float:
    """Even one step of the disturbance rules out a larger beta."""
    return 1 / max(norm2(game.model.B_d.T @ game.P @ game.model.B_d), 1e-100)


def _at(game: Game, pattern: Array | None, beta: float) -> Game | None:
    K = None if pattern is None else game.K
    found = solve_game(attrs.evolve(game.model, beta=beta), game.weights, K, game.source, SEARCH_MARGIN)
    return found if found and found.covariance is not None else None


def _edge(game: Game, pattern: Array | None, factor: float) -> Game:
    """Return the game at about the largest beta, bracketed by growing steps that start at this factor."""
    high = _ceiling(game)
    for _ in range(MOST_DOUBLINGS):
        low = game.model.beta
        if high <= low * (1 + WIDTH):
            break
        beta = min(low * factor, np.sqrt(low * high)) if low else high / 4
        if further := _at(game, pattern, beta):
            game, factor = further, factor**2
        else:
            high = beta
    return game
