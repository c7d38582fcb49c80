"""The one policy for trying again when a solver fails or falls short."""

import contextlib
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import attrs
import numpy as np

from h2synth.certificates.check import check_certificate
from h2synth.core.deadline import seconds_left
from h2synth.core.errors import CertificateError, UnsupportedProgramError, sentences
from h2synth.core.extensible import replace
from h2synth.design.proposal import Proposal
from h2synth.model.network import Network
from h2synth.solvers.admm.solver import ADMMSolver
from h2synth.solvers.interface import IterativeSolver, Round, Solution, Solver, Stop
from h2synth.solvers.riccati.solver import RiccatiSolver

# A larger network's first answer goes to the check only once, since checking it takes time.
CHECKED_SUBSYSTEMS = 20
SAME_BOUND = 5e-4
# A program that only seems infeasible is tried again for so many rounds.
CONFIRMING_ROUNDS = 200


class DefaultADMM(ADMMSolver):
    """``admm`` where the user named no solver, so that another may take over."""


class DefaultRiccati(RiccatiSolver):
    """``riccati`` where the user named no solver, so that another may take over."""


def may_be_swapped(solver: Solver) -> bool:
    return isinstance(solver, DefaultADMM | DefaultRiccati)


def is_chosen(solver: Solver | None) -> bool:
    """Tell whether the user has asked for this solver to run, by naming it or by giving it a checkpoint."""
    return solver is not None and (
        not may_be_swapped(solver) or (isinstance(solver, ADMMSolver) and bool(solver.checkpoint))
    )


def with_few_rounds(solver: Solver, most: int) -> Solver:
    """Cap admm's rounds, for an attempt that is not worth many."""
    return (
        replace(solver, max_rounds=min(solver.max_rounds, most)) if isinstance(solver, ADMMSolver) else solver
    )


def limits_of(solver: Solver) -> IterativeSolver:
    """Return the limits for a search that is no solver's own."""
    return solver if isinstance(solver, IterativeSolver) else ADMMSolver()


def with_limits_of(solver: IterativeSolver, kind: type[IterativeSolver]) -> Any:
    """Return another kind of solver, with the same limits."""
    return kind(max_rounds=solver.max_rounds, time_limit=solver.time_limit, progress=solver.progress)


Solve = Callable[[Solver], Proposal | None]


@attrs.frozen(kw_only=True)
class Remedies:
    """Other ways of posing a problem. Each returns None if it would only repeat an earlier attempt."""

    rescaled: Solve
    # With fewer multipliers, which is more conservative.
    simplified: Solve | None = None
    # What may stand in for a solver that the user has not named, each with its description.
    substitutes: Sequence[tuple[str, Callable[[], Proposal]]] = ()
    # Whether it is small enough to try again if it seems infeasible, and if it has an unconverged answer.
    worth_confirming: bool = True
    worth_improving: bool = True


def _further_attempts(
    first: Proposal, solver: Solver, remedies: Remedies
) -> Iterator[tuple[str, Callable[[], Proposal | None]]]:
    doubted, swappable = first.solution.doubts_feasibility, may_be_swapped(solver)
    if (doubted and not remedies.worth_confirming) or (
        first.gains is not None and not remedies.worth_improving
    ):
        return
    solver = with_few_rounds(solver, CONFIRMING_ROUNDS) if doubted else solver
    yield "after rescaling the states", partial(remedies.rescaled, solver)
    if remedies.simplified is not None and first.solution.values is None:
        yield "with simpler multipliers", partial(remedies.simplified, solver)
    yield from remedies.substitutes if swappable else ()


def solve_with_retries(network: Network, solver: Solver, solve: Solve, remedies: Remedies) -> Proposal:
    """Return the first proposal that passes the check and has converged, or else the best."""
    first, least = _checked(network, partial(solve, solver))
    assert first is not None
    chosen, tried, source = first, [first], ""
    for remedy, attempt in (
        () if _settles(first.solution, least) else _further_attempts(first, solver, remedies)
    ):
        if network.anywhere(seconds_left() <= 0):
            break
        proposal, bound = None, math.inf
        with contextlib.suppress(UnsupportedProgramError):
            proposal, bound = _checked(network, attempt)
        if proposal is None:
            continue
        tried.append(proposal)
        solution = proposal.solution
        confirmed = solution.status == "solved" and bound <= (1 + SAME_BOUND) * least < math.inf
        if bound < least or confirmed or (least == math.inf and solution.status == "infeasible"):
            outcome = "Solved" if bound < math.inf else "Decided"
            chosen, least, source = proposal, bound, f"{outcome} on attempt {len(tried)}, {remedy}."
        # A retry may have few rounds of its own, so running out of them ends nothing.
        if _settles(solution, bound) and solution.stopped_by is not Stop.ROUND_LIMIT:
            break
    if len(tried) == 1:
        return chosen
    return chosen.with_solution(
        message=sentences(source, chosen.solution.message),
        history=[*_replaced([one.solution for one in tried if one is not chosen]), *chosen.solution.history],
        interrupted=tried[-1].solution.interrupted,
    )


def rejected(error: BaseException) -> Proposal:
    return Proposal.none(
        f"The solver's answer failed the certificate check: {error}.", status="solver_failed"
    )


def _replaced(solutions: Iterable[Solution]) -> Iterator[Round]:
    """Yield the rounds of attempts that were not taken. The last of each says how it ended."""
    for number, solution in enumerate(solutions, 1):
        *rounds, last = solution.history or [Round(0, 0.0, 0.0)]
        note = (
            f"{solution.stopped_by.in_words}." if solution.stopped_by else solution.message or solution.status
        )
        for one in (*rounds, attrs.evolve(last, note=note)):
            yield attrs.evolve(one, stage=f"{one.stage} (attempt {number})")


def _checked(network: Network, attempt: Callable[[], Proposal | None]) -> tuple[Proposal | None, float]:
    """Return a proposal with its bound, which is inf unless it is certified."""
    try:
        proposal = attempt()
        if proposal is None or proposal.certificate is None:
            return proposal, math.inf
        if not network.host.holds_all or len(network) > CHECKED_SUBSYSTEMS:
            # All ranks must rank it alike, and only its solver's verdict is known to all.
            return proposal, float(proposal.solution.status != "solved")
        return proposal, check_certificate(network, proposal.gains, proposal.certificate)
    except network.host.recoverable(CertificateError, np.linalg.LinAlgError) as error:
        return rejected(error), math.inf


def _settles(solution: Solution, bound: float) -> bool:
    solved = solution.status == "solved" and bound < math.inf
    return solved or solution.status == "infeasible" or solution.was_stopped
