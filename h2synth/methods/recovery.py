"""Trying again when a solver breaks down, and saying so."""

import math
from collections.abc import Callable, Iterable, Iterator

import attrs
import numpy as np

from h2synth._deadline import seconds_left
from h2synth._extensible import replace
from h2synth.agents.host import host_of
from h2synth.certificates.check import check_certificate
from h2synth.errors import CertificateError, UnsupportedProgramError
from h2synth.methods.proposal import Proposal
from h2synth.programs.scaling import ScaledModel, natural_units, rescale, units_for
from h2synth.solvers.admm.solver import ADMMSolver
from h2synth.solvers.interface import ROUND_LIMIT, Round, Solution, Solver
from h2synth.solvers.riccati.game import Game
from h2synth.solvers.riccati.solver import RiccatiSolver, search
from h2synth.subsystems.network import Network
from h2synth.uncertain_models.local import UncertainModel

Attempt = tuple[str, Callable[[], Proposal | None]]
# A larger network's first answer goes to the check only once, since checking it takes time.
CHECKED_SUBSYSTEMS = 20
ROUGH = RiccatiSolver(tolerance=0.01, max_rounds=150)
SAME_BOUND = 5e-4
# Units are fitted to the solution at most so often, until none changes by more than this factor.
REFITS, SETTLED = 4, 2.0


class DefaultADMM(ADMMSolver):
    """``admm`` where the user named no solver, so that another may take over."""


class DefaultRiccati(RiccatiSolver):
    """``riccati`` where the user named no solver, so that another may take over."""


def may_be_swapped(solver: Solver) -> bool:
    return isinstance(solver, DefaultADMM | DefaultRiccati)


def is_chosen(solver: object) -> bool:
    """Tell whether the user has asked for this solver to run, by naming it or by giving it a checkpoint."""
    return isinstance(solver, Solver) and not (
        may_be_swapped(solver) and not getattr(solver, "checkpoint", None)
    )


def with_few_rounds(solver: Solver, most: int) -> Solver:
    """Cap admm's rounds, for an attempt that is not worth many."""
    return (
        replace(solver, max_rounds=min(solver.max_rounds, most)) if isinstance(solver, ADMMSolver) else solver
    )


def first_that_works(
    network: Network, first: Callable[[], Proposal], retries: Callable[[Solution], Iterable[Attempt]]
) -> Proposal:
    """Return the first proposal that passes the check and has converged, or else the best.

    ``retries`` is given the first solution, and names each further attempt. An attempt returns None if it
    would only repeat an earlier one.
    """
    chosen, least = _checked(network, first)
    tried, source = [chosen], ""
    for remedy, attempt in () if _settles(chosen.solution, least) else retries(chosen.solution):
        if host_of(network).anywhere(seconds_left() <= 0):
            break
        try:
            proposal, bound = _checked(network, attempt)
        except UnsupportedProgramError:
            continue
        if proposal is SKIPPED:
            continue
        tried.append(proposal)
        solution = proposal.solution
        confirmed = solution.status == "solved" and bound <= (1 + SAME_BOUND) * least < math.inf
        if bound < least or confirmed or (least == math.inf and solution.status == "infeasible"):
            chosen, least, source = proposal, bound, f"This result is from {remedy}."
        # A retry may have few rounds of its own, so running out of them ends nothing.
        if _settles(solution, bound) and not solution._ran_into(ROUND_LIMIT):
            break
    if len(tried) == 1:
        return chosen
    solution = attrs.evolve(
        chosen.solution,
        message=f"{source} {chosen.solution.message}".strip(),
        history=[*_replaced([one.solution for one in tried if one is not chosen]), *chosen.solution.history],
        interrupted=tried[-1].solution.interrupted,
    )
    return attrs.evolve(chosen, solution=solution)


SKIPPED = Proposal()


def _settles(solution: Solution, bound: float) -> bool:
    solved = solution.status == "solved" and bound < math.inf
    return solved or solution.status == "infeasible" or solution._was_stopped


def _replaced(solutions: Iterable[Solution]) -> Iterator[Round]:
    """Yield the rounds of attempts that were not taken. The last of each says how it ended."""
    for number, solution in enumerate(solutions, 1):
        *rounds, last = solution.history or [Round(0, 0.0, 0.0)]
        last = attrs.evolve(last, note=solution.message.partition(" This is")[0] or solution.status)
        yield from (attrs.evolve(one, stage=f"{one.stage} (attempt {number})") for one in (*rounds, last))


def _checked(network: Network, attempt: Callable[[], Proposal | None]) -> tuple[Proposal, float]:
    """Return a proposal with its bound, which is inf unless it is certified."""
    alone = host_of(network).size == 1
    try:
        proposal = attempt() or SKIPPED
        if proposal.certificate is None:
            return proposal, math.inf
        if not alone or len(network) > CHECKED_SUBSYSTEMS:
            # All ranks must rank it alike, and only its solver's verdict is known to all.
            return proposal, float(proposal.solution.status != "solved")
        return proposal, check_certificate(network, proposal.gains, proposal.certificate)
    except (CertificateError, np.linalg.LinAlgError) as error:
        if not alone:
            raise
        message = f"The answer failed the certificate check: {error}."
        return Proposal(solution=Solution("solver_failed", message=message)), math.inf


def fitted_scale(model: UncertainModel) -> tuple[ScaledModel, Game | None]:
    """Scale a model with no neighbours by a rough solution, which also heeds the uncertainty."""
    scaled, game = rescale(model, *natural_units(model)), None
    for refit in range(REFITS + 1):
        try:
            outcome = search(ROUGH, scaled.model)
        except np.linalg.LinAlgError:
            return scaled, None
        if outcome.solution.interrupted:
            raise KeyboardInterrupt
        if (
            (game := outcome.last) is None
            or refit == REFITS
            or np.abs(np.log(np.diag(game.P))).max() <= 2 * np.log(SETTLED)
        ):
            break
        scaled = rescale(model, *units_for(scaled, game.P))
    return scaled, game
