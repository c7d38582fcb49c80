"""Bounds against answers that were computed independently."""

import attrs
import control
import numpy as np
import printed
import pytest
from truth import dense_model, known_models, random_network, true_norm

import h2synth as h2


@pytest.mark.parametrize(
    ("method", "cost", "bound"), [(h2.Structured, 1.015, 1.06), (h2.DistributedRefined, 1.02, 1.45)]
)
def test_sparse_gains_come_near_the_optimum(method, cost, bound):
    (row,) = h2.compare(h2.swing_plant(), [method()], noise_energies=[0.01])
    assert 1 <= row.cost_ratio <= cost
    assert row.cost_ratio <= row.bound_ratio <= bound
    assert row.gain_entries == 2 * (39 + 2 * 46)


@pytest.mark.parametrize(
    "solver", [h2.RiccatiSolver(), h2.CVXPYSolver(), h2.CVXPYSolver("SCS"), h2.ADMMSolver()]
)
def test_model_based_gain_is_that_of_dlqr(ring, solver):
    A, B, B_d, C, D = dense_model(ring.model, known_models(ring.model))
    K, P, _ = control.dlqr(A, B, C.T @ C, D.T @ D)
    result = h2.ModelBased(solver).design(ring.model)
    assert result.h2_bound**2 == pytest.approx(np.trace(B_d.T @ P @ B_d), rel=1e-3)
    np.testing.assert_allclose(result.K, K, atol=1e-6 if solver.name == "riccati" else 2e-2)


@pytest.mark.parametrize("seed", range(4))
def test_theorem_one_matches_the_printed_lmi_on_directed_graphs(seed):
    drawn, truth = random_network(seed, count=4, noise=0.02)
    unknown = {"A": None, "B": None, "coupling": {}, "C": None, "D": None, "prior": None, "B_d": None}
    network = h2.Network([attrs.evolve(s, noise=h2.EnergyBound(0.1), **unknown) for s in drawn])
    status, expected = printed.solve(printed.distributed(network), "CLARABEL")
    result = h2.DistributedGrayBox().design(network)
    assert status.startswith("optimal")
    assert result.h2_bound**2 == pytest.approx(expected, rel=1e-3)
    assert true_norm(network, truth, result.K) <= result.h2_bound


@pytest.mark.parametrize(
    ("method", "kind", "known"),
    [(h2.CentralizedGrayBox, "gray", "local"), (h2.CentralizedBlackBox, "black", "nothing")],
)
def test_centralized_methods_match_the_printed_lmi(method, kind, known):
    network = h2.swing_plant([(1, 2), (2, 3)]).experiment(
        0.05, known=known, prior_margin=1.2 if kind == "gray" else None
    )
    status, expected = printed.solve(printed.centralized(network, kind), "CLARABEL")
    assert status.startswith("optimal")
    assert method().design(network).h2_bound ** 2 == pytest.approx(expected, rel=1e-3)


def test_scalar_bound_is_the_worst_case_over_an_interval():
    """With x+ = a x + u + d, |a - 1| <= 0.3 and y = x, the best gain leaves the pole within 0.3."""
    only = h2.GrayBoxSubsystem(
        name="s", states=["x"], inputs=["u"], B=[[1]], R=[[0]], prior=h2.NormBound(0.3, [[1]])
    )
    result = h2.DistributedGrayBox().design(h2.Network([only]))
    assert result.h2_bound**2 == pytest.approx(1 / (1 - 0.3**2), rel=1e-5)
    assert result.K[0, 0] == pytest.approx(1.0, rel=1e-4)
