"""Awkward problems get a controller, and a solver that cannot find one says only what it knows."""

import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scs
import threadpoolctl
from scipy import linalg

import h2synth as h2
from h2synth.design.methods.catalog import make_solver
from h2synth.solvers.admm.central_path import CentralPath
from h2synth.solvers.riccati.descent import Descent


@pytest.mark.parametrize("step", [1e-3, 3e-5])
@pytest.mark.parametrize("solver", ["riccati", "admm", "clarabel"])
def test_a_slow_chain_of_integrators(step, solver):
    A, B = np.array([[1, step, 0], [0, 1, step], [0, 0, 0.6]]), np.array([[0], [0], [0.3]])
    network = h2.Network([h2.KnownSubsystem(name="s", states=["p", "v", "a"], inputs=["u"], A=A, B=B)])
    result = h2.ModelBased(make_solver(solver)).design(network)
    assert result.converged
    assert result.h2_bound**2 == pytest.approx(
        np.trace(linalg.solve_discrete_are(A, B, np.eye(3), 1)), rel=1e-3
    )


def test_a_default_solver_is_swapped_and_a_named_one_is_not(network, monkeypatch):
    optimum = h2.CentralizedGrayBox().design(network).h2_bound
    monkeypatch.setattr(
        h2.RiccatiSolver, "_solve", lambda *_: h2.Solution("solver_failed", message="It broke.")
    )
    result = h2.CentralizedGrayBox().design(network)
    assert result.h2_bound == pytest.approx(optimum, rel=1e-3)
    assert "It broke" not in result.message and "by the solver" in result.message
    assert {entry.note for entry in result.history} - {""} == {"It broke."}
    assert h2.CentralizedGrayBox(h2.RiccatiSolver()).design(network).status == "solver_failed"


def test_agents_retry_among_themselves_and_gather_nothing(network, result, monkeypatch):
    solve = h2.ADMMSolver._solve
    broken = h2.Solution("solver_failed", message="It broke.")
    monkeypatch.setattr(
        h2.ADMMSolver, "_solve", lambda self, p: solve(self, p) if p.label == "simplified" else broken
    )
    monkeypatch.setattr(h2.CVXPYSolver, "_solve", None)
    retried = h2.DistributedGrayBox().design(network)
    assert "simpler multipliers" in retried.message and not retried.converged
    assert result.h2_bound <= retried.verify(network, exact=True) < 1.1 * result.h2_bound


def test_a_stalled_run_ends_promptly_and_is_not_called_infeasible(network, monkeypatch):
    monkeypatch.setattr(
        "h2synth.solvers.admm.local_agents.LocalAgents.holds", lambda self, x: np.zeros(len(self.parts), bool)
    )
    result = h2.DistributedGrayBox(listener=lambda *_: None).design(network)
    assert (result.status, "Stalled" in result.message) == ("not_converged", True)
    # Both starts of an attempt together, against the limit that it would otherwise run to.
    assert max(entry.number for entry in result.history) < h2.ADMMSolver().max_rounds / 2
    # With no listener, and all agents in this process, another solver takes over and says so.
    assert "all agents' LMIs at once" in h2.DistributedGrayBox().design(network).message


def test_a_jammed_descent_is_not_called_converged(network, monkeypatch):
    monkeypatch.setattr(Descent, "_search", lambda *_: False)
    result = h2.CentralizedGrayBox(h2.RiccatiSolver()).design(network)
    assert result.certified and not result.converged


def test_slack_that_is_merely_expensive_is_no_evidence(network, monkeypatch):
    review = CentralPath.review

    def with_stray_slack(self, *flags):
        self.agreed[self.local.starts] = 1e9
        return review(self, *flags)

    monkeypatch.setattr(
        "h2synth.solvers.admm.local_agents.LocalAgents.holds", lambda self, x: np.zeros(len(self.parts), bool)
    )
    monkeypatch.setattr(CentralPath, "review", with_stray_slack)
    assert h2.DistributedGrayBox(h2.ADMMSolver(max_rounds=6)).design(network).status == "not_converged"


def test_scs_is_converged_only_within_the_tolerance(ring):
    rough = h2.ModelBased(h2.CVXPYSolver("SCS", {"max_iters": 300})).design(ring.model)
    assert not rough.converged or rough.h2_bound**2 < 1.001 * ring.optimal_h2_norm**2
    assert h2.ModelBased(h2.CVXPYSolver("SCS", {"max_iters": 5})).design(ring.model).status == "not_converged"


@pytest.mark.parametrize(
    ("solver", "options"), [("SCS", {"max_iters": 0}), ("CLARABEL", {"direct_solve_method": "x"})]
)
def test_bad_options_of_a_solver_are_input_errors(network, solver, options):
    with pytest.raises(h2.InputError, match="refused its options"):
        h2.DistributedGrayBox(h2.CVXPYSolver(solver, options)).design(network)


def test_ctrl_c_inside_scs_ends_the_design(network, monkeypatch):
    solve, runs = scs.SCS.solve, []

    def interrupted(self, *arguments, **options):
        runs.append(answer := solve(self, *arguments, **options))
        answer["info"]["status_val"] = scs.SIGINT
        return answer

    monkeypatch.setattr(scs.SCS, "solve", interrupted)
    with pytest.raises(KeyboardInterrupt):
        h2.DistributedGrayBox(h2.CVXPYSolver("SCS")).design(network)
    assert len(runs) == 1


def test_threads_leave_the_process_as_it_was(ring):
    def state():
        return [pool["num_threads"] for pool in threadpoolctl.threadpool_info()], list(warnings.filters)

    method = h2.DistributedGrayBox(h2.CVXPYSolver())
    h2.compare(ring, [method])
    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(3) as pool:
        before = state()
        assert all(
            row.status == "certified" for row in h2.compare(ring, [method], seeds=range(6), executor=pool)
        )
        assert state() == before


def test_masks_and_narrow_scalars():
    masked = np.ma.masked_equal([[1.5, 2.5, -999, 4.5]], -999)
    np.testing.assert_array_equal(h2.Dataset(masked, np.ones((1, 4))).signals[0], [1.5, 2.5, np.nan, 4.5])
    assert h2.EnergyBound(np.float32(0.5)).energy == 0.5
    with pytest.raises(h2.InputError, match="finite"):
        h2.EnergyBound(np.float32("inf"))
