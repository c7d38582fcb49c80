"""A solver's "infeasible" needs a witness. The search is not trusted: the pencil checks what is found.

An interior-point method maximises the least eigenvalue of all blocks, at a bounded trace. If that stays at
zero, its dual tends to a witness, which Gauss-Newton steps then make exact on the rows that it needs.
"""

import contextlib
import itertools
from collections.abc import Iterator, Sequence

import attrs
import numpy as np
from scipy import linalg

from h2synth.core.arrays import Array
from h2synth.core.deadline import seconds_left
from h2synth.core.errors import sentences
from h2synth.core.linalg import nonzero, symmetrize
from h2synth.lmi.program import Part, Program
from h2synth.solvers.interface import Solution
from h2synth.solvers.witness.pencil import Block, Pencil

MOST_STEPS, CENTERING, TO_BOUNDARY = 70, 0.15, 0.9
# The dual is polished each time that the gap has passed one of these.
GAPS = (1e-5, 1e-8, 1e-11, 1e-13)
# A row that belongs to the witness keeps at least one of these shares of its size from one gap to the next.
LASTING = (0.6, 0.15)
POLISHING_STEPS = 25
# The search is dense, so it takes only as many agents as keep their variables and matrices within these.
MOST_VARIABLES, MOST_ENTRIES = 1500, 2e7
WITNESSED = "A checked dual certificate shows that the LMIs have no solution."


def has_witness(pencil: Pencil) -> bool:
    with contextlib.suppress(np.linalg.LinAlgError), np.errstate(all="ignore"):
        for (_, earlier), (gap, duals) in itertools.pairwise(_central_path(pencil)):
            lasting = [
                [np.diag(new) > share * np.diag(old) for old, new in zip(earlier, duals)] for share in LASTING
            ]
            for rows in (*lasting, [np.diag(dual) > gap**0.5 for dual in duals]):
                if _polishes(pencil, [_factor(*own, gap**0.5) for own in zip(duals, rows)]):
                    return True
    return False


def _central_path(pencil: Pencil) -> Iterator[tuple[float, list[Array]]]:
    """Yield the gap and the duals at times. It ends as soon as a point satisfies all blocks."""
    count, signed = len(pencil.nonnegative), np.flatnonzero(pencil.nonnegative)
    identities = [np.eye(block.matrices.shape[1]) for block in pencil.blocks]
    # The last variable is the margin. The linear inequalities are the signs, and the bound on the trace.
    blocks = [
        Block(np.append(block.entries, count), np.concatenate([block.matrices, -one[None]]))
        for block, one in zip(pencil.blocks, identities)
    ]
    grown = Pencil(blocks, np.append(pencil.nonnegative, False))
    trace, degree = np.append(pencil.traces(identities) + pencil.nonnegative, 0), sum(map(len, identities))

    def linear(x: Array) -> Array:
        return np.append(x[signed], -trace @ x)

    def spread(values: Array) -> Array:
        return np.bincount(signed, values[:-1], count + 1) - values[-1] * trace

    x = np.append(pencil.nonnegative / (2 * np.abs(trace[signed]).sum() + 1), 0)
    x[-1] = min(np.linalg.eigvalsh(block.at(x))[0] for block in blocks) - 1 / degree
    Z, z, due = [one / degree for one in identities], np.full(len(signed) + 1, 1 / degree), list(GAPS)
    goal, centering = np.eye(1, count + 1, count)[0], 1.0
    for _ in range(MOST_STEPS):
        S, s = [block.at(x) for block in blocks], linear(x) + np.eye(1, len(z), len(signed))[0]
        gap = float(sum(map(np.vdot, S, Z)) + s @ z)
        if x[-1] > 0 or not due:
            return
        if gap < due[0]:
            due.pop(0)
            yield gap, Z
        try:
            roots = [np.linalg.inv(np.linalg.cholesky(one)) for one in S]
            inverses, mu = [root.T @ root for root in roots], centering * gap / (degree + len(z))
            hessian = _gram(blocks, roots, list(map(np.linalg.cholesky, Z)), count + 1)
            hessian[signed, signed] += z[:-1] / s[:-1]
            hessian += z[-1] / s[-1] * np.outer(trace, trace)
            dx = _solve(hessian, goal + mu * (grown.traces(inverses) + spread(1 / s)))
            dS, ds = [block.at(dx) for block in blocks], linear(dx)
            dZ = [mu * W - own - symmetrize(own @ step @ W) for W, own, step in zip(inverses, Z, dS)]
            dz = (mu - z * ds) / s - z
            primal, dual = _length(S, dS, ds / s), _length(Z, dZ, dz / z)
        except np.linalg.LinAlgError:
            break
        x, z, Z = x + primal * dx, z + dual * dz, [own + dual * step for own, step in zip(Z, dZ)]
        centering = max(CENTERING, 1 - min(primal, dual))
    yield abs(gap), Z


def _gram(blocks: Sequence[Block], left: Sequence[Array], right: Sequence[Array], count: int) -> Array:
    """Return the inner products of the matrices  left A_k right."""
    gram = np.zeros((count, count))
    for block, before, after in zip(blocks, left, right):
        rows = (before @ block.matrices @ after).reshape(len(block.entries), -1)
        gram[np.ix_(block.entries, block.entries)] += rows @ rows.T
    return gram


def _solve(gram: Array, target: Array) -> Array:
    scale = nonzero(np.sqrt(np.diag(gram)))
    balanced = gram / np.outer(scale, scale) + 1e-14 * np.eye(len(gram))
    return (
        linalg.cho_solve(linalg.cho_factor(balanced, check_finite=False), target / scale, False, False)
        / scale
    )


def _length(matrices: Sequence[Array], steps: Sequence[Array], ratios: Array) -> float:
    least = (linalg.eigvalsh(step, one, check_finite=False)[0] for one, step in zip(matrices, steps))
    return TO_BOUNDARY / max(-min(*least, ratios.min()), TO_BOUNDARY)


def _factor(dual: Array, rows: Array, floor: float) -> Array:
    """Return a factor on some rows, without the directions that hold next to nothing."""
    units = np.sqrt(np.abs(np.diag(dual)))
    values, vectors = np.linalg.eigh(dual * np.outer(rows / units, rows / units))
    return ((rows * units)[:, None] * vectors * np.sqrt(np.abs(values)))[:, values > floor]


def _polishes(pencil: Pencil, factors: list[Array]) -> bool:
    """Take least steps towards zero coefficients, with each row in its own unit and the size held."""
    count, active, worst = len(pencil.nonnegative), np.append(~pencil.nonnegative, True), np.inf
    units = [np.linalg.norm(factor, axis=1) for factor in factors]
    blocks = [
        Block(
            np.append(block.entries, count),
            np.concatenate([block.matrices, np.diag(nonzero(unit) ** -2)[None]]),
        )
        for block, unit in zip(pencil.blocks, units)
    ]
    for step in range(POLISHING_STEPS):
        if pencil.is_refuted_by(factors):
            return True
        excess = pencil.excess(factors)
        active[:-1] |= excess > 0
        worst, before = np.abs(excess[active[:-1]]).max(initial=0.0), worst
        if step > 3 and not worst < 0.7 * before:
            break
        gram = _gram(blocks, list(map(np.diag, units)), factors, count + 1)
        weights, target = np.zeros(count + 1), np.append(pencil.traces([f @ f.T for f in factors]), 0)
        weights[active] = _solve(gram[np.ix_(active, active)], target[active] / 2)
        factors = [
            f - unit[:, None] ** 2 * (block.at(weights) @ f) for f, unit, block in zip(factors, units, blocks)
        ]
    return False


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
