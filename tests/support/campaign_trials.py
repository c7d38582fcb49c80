"""One design on an awkward problem, and what became of it."""

import contextlib
import time
import traceback
import warnings
from unittest import mock

from problems import draw_problem, worst_norm

import h2synth as h2
from h2synth.design.methods.catalog import METHODS

CERTIFYING = [name for name in METHODS if name not in ("least-squares-lqr", "pid")]
# The true norm is itself computed in floating point.
ROUNDING = 1 + 1e-9


def rivals(name):
    """Yield the same method with each other solver. Those that cannot take it refuse."""
    solvers = [
        h2.CVXPYSolver(),
        h2.CVXPYSolver("SCS", {"max_iters": 2000}),
        h2.ADMMSolver(max_rounds=200),
        h2.RiccatiSolver(),
        h2.PaperADMMSolver(max_rounds=3),
    ]
    for solver in solvers:
        # Whatever Theorem 1 certifies is a gain with the pattern of structured.
        yield METHODS["distributed-gray-box" if name == "structured" else name](solver=solver)


def found_by_a_rival(name, network):
    """A rival is one solver, without the retries and the witness that the default has just been through."""
    with (
        mock.patch("h2synth.design.retries._settles", return_value=True),
        mock.patch("h2synth.solvers.witness.verdicts.has_witness", return_value=False),
    ):
        for rival in rivals(name):
            with contextlib.suppress(h2.UnsupportedProgramError):
                if (result := rival.design(network)).certified:
                    return result
    return None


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
        if found := found_by_a_rival(name, problem.network):
            outcome = "wrongly infeasible" if result.status == "infeasible" else "missed"
            return outcome, f"{result.message} {found.solver} finds {found.h2_bound:.4g}"
        return result.status, result.message
    if worst_norm(problem, result.K) > ROUNDING * result.h2_bound:
        return "false", f"{worst_norm(problem, result.K)} > {result.h2_bound}. {result.message}"
    try:
        result.verify(problem.network, exact=True)
    except h2.CertificateError as error:
        return "certified, but not exactly", str(error)
    return "certified exactly", "" if result.converged else f"not converged: {result.message}"
