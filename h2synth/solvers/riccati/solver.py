"""The default solver of the centralized methods."""

from collections.abc import Sequence

import attrs
import numpy as np
from attrs.setters import NO_OP

from h2synth.core.arrays import Array, as_number
from h2synth.core.errors import UnsupportedProgramError
from h2synth.core.linalg import is_positive_definite
from h2synth.core.threads import single_threaded_blas
from h2synth.lmi.program import Program
from h2synth.lmi.synthesis import centralized_values
from h2synth.model.uncertain.local import UncertainModel
from h2synth.solvers.interface import Budget, IterativeSolver, Solution, Stop
from h2synth.solvers.riccati.descent import Descent
from h2synth.solvers.riccati.game import SEARCH_MARGIN, Game, solve_game
from h2synth.solvers.riccati.nearby import solve_nearby

# Where the loop is so slow that the first margin costs more than this share, a finer one is tried first.
FINE_MARGINS, NOTICEABLE = (1e-12, 1e-11, 1e-10), 1e-5
MARGINS = (1e-9, 1e-8, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3)
# The continuation gives up when its next step would cover less than this share of what remains.
LEAST_ADVANCE = 0.02
STEPS_PER_DISCOUNT = 12
SEARCHING_GAP = 0.3
CLEARLY = 1e-6
ROUNDING_COST = "Rounding kept the solver short of the optimum, so a lower bound may exist."
# On a small model, more digits cost next to nothing.
SMALL_MODEL_STATES, SMALL_MODEL_FINER = 4, 0.01
SHRINKAGES = (1e-3, 0.03, 0.15, 0.5, 1.0)


@attrs.frozen(eq=False)
class Outcome:
    """A search's verdict, with the strictly feasible game if it found one."""

    game: Game | None
    solution: Solution
    # The last game of the search, which may be discounted or not strictly feasible. It shows the scale of P.
    last: Game | None = None


@attrs.define(kw_only=True, eq=False, slots=False, on_setattr=NO_OP)
class RiccatiSolver(IterativeSolver):
    r"""Solves a centralized program through game Riccati equations, with no large SDP.

    .. math::
       P = A_c^\top (P^{-1} - R)^{-1} A_c + C_z^\top Q^{-1} C_z + C_y^\top C_y

    For fixed multipliers the least P solves a Riccati equation, and the bound is convex in them.

    Parameters
    ----------
    tolerance : float
        The relative gap to the optimal squared bound at which to stop.
    max_rounds, time_limit, progress
        As for :class:`ADMMSolver`; a round is one step of the descent.

    Examples
    --------
    >>> plant = h2.swing_plant([(1, 2), (2, 3)])
    >>> result = h2.CentralizedGrayBox(h2.RiccatiSolver(tolerance=0.01)).design(plant.experiment(0.01))
    >>> plant.h2_norm(result) <= result.h2_bound
    True
    """

    tolerance: float = 5e-5
    built_in_name = "riccati"

    def __attrs_post_init__(self) -> None:
        super().__attrs_post_init__()
        as_number(self.tolerance, "tolerance", positive=True)

    def _solve(self, program: Program) -> Solution:
        model = program.model
        if model is None:
            raise UnsupportedProgramError(
                "riccati solves only the centralized programs, "
                "which have one Lyapunov matrix and a full gain, "
                "and takes neither input_rms nor a method's own constraints. "
                "Use admm, clarabel or scs."
            )
        outcome = search(self, model)
        if (game := outcome.game) is None:
            return outcome.solution
        values = centralized_values(program.parts[0].name, model, game.P, game.K, game.weights)
        return attrs.evolve(outcome.solution, values=values)


def search(
    solver: RiccatiSolver,
    model: UncertainModel,
    K: Array | None = None,
    pattern: Array | None = None,
    weights: Sequence[Array] | None = None,
    start: Game | None = None,
    strict: bool = True,
) -> Outcome:
    """Minimise the bound over the weights, and over all gains or else the pattern's entries of K.

    ``start`` is a feasible game, if one is at hand. Unless ``strict``, the game that results is only a start.
    """
    source = model.B_d @ model.B_d.T
    # Exciting every state a little keeps the optimum away from the edge of feasibility.
    source = source + (1e-8 * source.max() or 1.0) * np.eye(model.states)
    weights = [channel.weights.interior for channel in model.channels] if weights is None else weights
    with Budget(solver) as budget, single_threaded_blas(), np.errstate(all="ignore"):
        game = start or _feasible_start(model, weights, K, pattern, budget)
        if game is None or game.discount < 1:
            if budget.spent:
                return Outcome(None, budget.cut_short(budget.reason, found=False))
            return Outcome(None, _no_start(game), game)
        descent = Descent(attrs.evolve(game, source=source), pattern, budget)
        finer = SMALL_MODEL_FINER if model.states <= SMALL_MODEL_STATES else 1.0
        converged = descent.run(finer * solver.tolerance, solver.max_rounds)
        candidates = (
            strictly_feasible(one, pattern is None) for one in [descent.game, *descent.stages[::-1]]
        )
        game = next(filter(None, candidates), None) if strict else descent.game
    if game is None:
        return Outcome(
            None,
            Solution("solver_failed", None, "The Riccati equation is too ill-conditioned."),
            descent.game,
        )
    solution = (
        budget.solved()
        if converged
        else budget.cut_short(budget.reason if budget.spent else Stop.STALL, found=True)
    )
    if game.bound > descent.game.bound * (1 + 20 * solver.tolerance):
        solution = attrs.evolve(solution, status="not_converged", message=ROUNDING_COST, stopped_by=None)
    return Outcome(game, solution, game)


def _no_start(game: Game | None) -> Solution:
    """The evidence for infeasibility is a limit to the discount that lies clearly below 1."""
    if game is None or game.discount > 1 - CLEARLY:
        return Solution(
            "not_converged", None, "No multiplier was found for which stability can be certified."
        )
    return Solution(
        "infeasible",
        None,
        f"Stability could be certified only with A and B scaled by {game.discount:.6g}.",
    )


def _feasible_start(
    model: UncertainModel, weights: Sequence[Array], K: Array | None, pattern: Array | None, budget: Budget
) -> Game | None:
    """Discount the dynamics until the game has a solution, then raise the discount to 1 by descent."""
    for discount in (1.0, 0.9, 0.7, *(0.5**k for k in range(1, 40))):
        if game := _at_discount(model, weights, K, discount):
            break
    share = 1.0
    while game is not None and game.discount < 1 and not budget.spent:
        before, descent = game.bound, Descent(game, pattern, budget)
        descent.run(SEARCHING_GAP, STEPS_PER_DISCOUNT, SEARCHING_GAP)
        game = descent.game
        K, share = None if pattern is None else game.K, min(4 * share, 1.0)
        while share >= LEAST_ADVANCE * game.discount:
            discount = 1.0 if share == 1 else game.discount + share * (1 - game.discount)
            if further := _at_discount(model, game.weights, K, discount):
                game = further
                break
            share /= 2
        else:
            if game.bound > 0.98 * before:
                break
        if 1 - 1e-7 < game.discount < 1:
            break
    return game


def _at_discount(
    model: UncertainModel, weights: Sequence[Array], K: Array | None, discount: float
) -> Game | None:
    """Find a game with these ratios of weights, if any has a solution.

    Smaller weights make the performance output count for less, and so only stability decides.
    """
    found = None
    for factor in SHRINKAGES if model.channels else (1.0,):
        scaled = [factor * w for w in weights]
        if found is None:
            game = solve_game(model, scaled, K, np.eye(model.states), SEARCH_MARGIN, discount)
        else:
            game = solve_nearby(found, scaled, K, found.bound)
        # The disturbance's own term does not shrink with the weights, so larger ones may yet succeed.
        if game is None and found is None and model.beta:
            continue
        if game is None or (found is not None and game.bound > found.bound):
            break
        found = game
    return found


def strictly_feasible(game: Game, best_gain: bool) -> Game | None:
    """Solve again with the least margin that rounding does not eat."""
    costly = game.covariance is not None and MARGINS[0] * np.trace(game.covariance) > NOTICEABLE * game.bound
    for margin in FINE_MARGINS + MARGINS if costly else MARGINS:
        for K in (game.K, None) if best_gain else (game.K,):
            strict = solve_game(game.model, game.weights, K, game.source, margin)
            if strict is None:
                continue
            # The program holds P^-1, so the margin must survive two inversions.
            rounding = 1e-13 * len(game.P) + 1e-15 * np.linalg.cond(strict.P)
            room = np.diag(margin / 2 + rounding * np.diag(strict.P))
            if is_positive_definite(strict.residual() - room):
                return strict
    return None
