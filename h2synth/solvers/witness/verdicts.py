"""A solver's "infeasible" counts for as little as its "optimal": the verdict needs a checked witness."""

from collections.abc import Sequence

import attrs

from h2synth.core.deadline import seconds_left
from h2synth.core.errors import sentences
from h2synth.lmi.program import Part, Program
from h2synth.solvers.interface import Solution
from h2synth.solvers.witness.pencil import Pencil
from h2synth.solvers.witness.search import has_witness

# The search is dense, so it takes only as many agents as keep their variables and matrices within these.
MOST_VARIABLES, MOST_ENTRIES = 1500, 2e7
WITNESSED = "A checked dual certificate shows that the LMIs have no solution."


def confirmed(solution: Solution, program: Program) -> Solution:
    """Look for a witness after a failure. A process uses only the agents that it holds."""
    host = program.messenger.host
    if solution.values is not None or host.anywhere(solution.was_stopped or seconds_left() <= 0):
        return unconfirmed(solution)
    parts = _affordable(program.parts, solution.suspects)
    if not host.anywhere(bool(parts) and has_witness(Pencil.of(parts))):
        return unconfirmed(solution)
    cause = solution.message if solution.status == "infeasible" else ""
    return attrs.evolve(solution, status="infeasible", stopped_by=None, message=sentences(WITNESSED, cause))


def unconfirmed(solution: Solution) -> Solution:
    if solution.status != "infeasible":
        return solution
    return attrs.evolve(solution, status="not_converged", doubts_feasibility=True)


def _affordable(parts: Sequence[Part], suspects: Sequence[str]) -> list[Part]:
    """Go outwards from the first suspect. If some agents' LMIs have no solution, those of all have none."""
    unseen = {part.name: part for part in parts}
    queue, chosen, variables, entries = [*suspects[:1]], [], 0, 0
    while unseen:
        if (part := unseen.pop(queue.pop(0) if queue else next(iter(unseen)), None)) is None:
            continue
        count = sum(variable.start.size for variable in part.variables.values())
        variables += sum(one.start.size // (1 + (one.kind == "symmetric")) for one in part.variables.values())
        entries += count * max((one.constant.size for one in part.inequalities), default=0)
        if variables > MOST_VARIABLES or entries > MOST_ENTRIES:
            break
        chosen.append(part)
        queue += part.shared
    return chosen
