"""Ten thousand designs on awkward problems: is anything false, refused, crashed or missed?"""

import time
import traceback
import warnings
from collections import Counter
from unittest import mock

from common import pool, table, timed
from problems import draw_problem, worst_norm

import h2synth as h2
from h2synth.methods.catalog import METHODS

DESIGNS = 10_000
CERTIFYING = [name for name in METHODS if name != "least-squares-lqr"]
# The true norm is itself computed in floating point.
ROUNDING = 1 + 1e-9


def rivals(name):
    """Yield the same method with each other solver that can take it."""
    if name == "structured":
        # Whatever Theorem 1 certifies is a gain of this pattern.
        yield h2.DistributedGrayBox()
        return
    solvers = (
        [h2.CVXPYSolver()]
        if name.startswith("distributed")
        else [h2.CVXPYSolver(), h2.ADMMSolver(max_rounds=200)]
    )
    yield from (METHODS[name](solver=solver) for solver in solvers)


def one_try():
    """A rival is another solver, without the retries that the default has just been through."""
    return mock.patch("h2synth.methods.recovery._settles", return_value=True)


def trial(seed):
    """Return the method, what became of its design, and a remark."""
    name, started = CERTIFYING[seed % len(CERTIFYING)], time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", h2.DataWarning)
        try:
            problem = draw_problem(seed, known=name == "model-based", recorded="black-box" in name)
            outcome, remark = _judge(name, problem)
        except h2.InputError as error:
            outcome, remark = "refused", str(error)
        except Exception:
            outcome, remark = "crashed", traceback.format_exc(limit=-3)
    return seed, name, outcome, remark, time.perf_counter() - started


def _judge(name, problem):
    result = METHODS[name]().design(problem.network)
    if not result.certified:
        with one_try():
            designs = (rival.design(problem.network) for rival in rivals(name))
            found = next((one for one in designs if one.certified), None)
        if found is not None:
            return "missed", f"{result.status}: {result.message} {found.solver} finds {found.h2_bound:.4g}"
        return result.status, result.message
    if worst_norm(problem, result.K) > ROUNDING * result.h2_bound:
        return "false", f"{worst_norm(problem, result.K)} > {result.h2_bound}. {result.message}"
    try:
        result.verify(problem.network, exact=True)
    except h2.CertificateError as error:
        return "certified, but not exactly", str(error)
    return "certified exactly", "" if result.converged else f"not converged: {result.message}"


def main(seeds=range(DESIGNS)):
    with pool(2) as executor:
        rows = []
        for row in executor.map(trial, seeds, chunksize=4):
            rows.append(row)
            if row[2] not in ("certified exactly", "infeasible") or len(rows) % 500 == 0:
                print("seed", *row[:4], flush=True)
    counts = Counter(outcome for _, _, outcome, *_ in rows)
    outcomes = [
        "certified exactly",
        "certified, but not exactly",
        "infeasible",
        "not_converged",
        "solver_failed",
    ]
    outcomes += ["missed", "refused", "crashed", "false"]
    table(f"{len(rows)} designs", outcomes, [[counts[outcome] for outcome in outcomes]])
    network = h2.swing_plant().experiment(0.01, seed=1)
    result, seconds = timed(h2.DistributedRefined().design, network)
    checked = [timed(result.verify, network, exact=exact)[1] for exact in (False, True)]
    table(
        "distributed-refined at 39 buses, in seconds",
        ["design", "verify", "verify exactly"],
        [[seconds, *checked]],
    )
    return rows
