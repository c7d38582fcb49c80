"""The verdict `infeasible` needs a dual certificate, which no problem with a solution has."""

import attrs
import numpy as np
import pytest
from problems import draw_problem
from truth import random_network

import h2synth as h2
from h2synth.design.theorem import TheoremOne
from h2synth.lmi.program import Inequality, Part, Variable, congruence
from h2synth.solvers.witness.pencil import Pencil
from h2synth.solvers.witness.verdicts import has_witness

pytestmark = pytest.mark.filterwarnings("ignore::h2synth.DataWarning")


def lyapunov(A):
    """P > 0 and P - A' P A > 0 have a solution if and only if A is stable."""
    one, key = np.eye(len(A)), ("P",)
    inequalities = (
        Inequality(0 * one, (congruence(key, one),)),
        Inequality(0 * one, (congruence(key, one), congruence(key, A, -1))),
    )
    return Pencil.of([Part("s", {key: Variable("symmetric", one)}, {}, inequalities, {})])


@pytest.mark.parametrize("radius", [0.5, 1 - 1e-9, 1.001, 2.0])
def test_a_lyapunov_inequality_has_a_witness_if_and_only_if_the_matrix_is_unstable(radius):
    for A in np.random.default_rng(0).normal(size=(8, 3, 3)):
        assert has_witness(lyapunov(radius * A / np.abs(np.linalg.eigvals(A)).max())) == (radius > 1)


def test_the_check_refuses_a_witness_that_is_only_nearly_one():
    pencil = lyapunov(np.array([[2.0]]))
    assert pencil.is_refuted_by([np.array([[3**0.5]]), np.ones((1, 1))])
    assert not pencil.is_refuted_by([np.array([[3**0.5 + 1e-9]]), np.ones((1, 1))])
    assert not pencil.is_refuted_by([np.zeros((1, 1))] * 2)


@pytest.mark.parametrize("gain", [1e-4, 1e-10])
def test_a_weak_input_is_not_taken_for_none(gain):
    def pencil(B):
        one = h2.KnownSubsystem(
            name="s", states=["x", "y"], inputs=["u"], A=[[1.5, 0], [1, 0.5]], B=[[B], [1.0]]
        )
        return Pencil.of(TheoremOne(h2.Network([one])).program().parts)

    assert has_witness(pencil(0.0)) and not has_witness(pencil(gain))


def test_no_awkward_problem_has_both_a_certificate_and_a_witness():
    outcomes = set()
    for seed in range(110, 130):
        network = draw_problem(seed).network
        certified = (
            h2.DistributedGrayBox(h2.ADMMSolver(tolerance=0.5, max_rounds=60)).design(network).certified
        )
        outcomes.add((certified, has_witness(Pencil.of(TheoremOne(network).program().parts))))
    assert {(True, False), (False, True)} <= outcomes and (True, True) not in outcomes


class Claiming(h2.Solver):
    def __init__(self, status):
        self.status = status

    def _solve(self, program):
        return h2.Solution(self.status)


@pytest.mark.parametrize("method", [h2.DistributedGrayBox, h2.CentralizedGrayBox])
def test_the_witness_decides_and_not_the_solver(ring, network, method):
    hopeless = ring.experiment(1e4, known="nothing")
    assert method(Claiming("infeasible")).design(network).status == "not_converged"
    result = method(Claiming("solver_failed")).design(hopeless)
    assert result.status == "infeasible" and "dual certificate" in result.message


def test_in_a_large_network_a_witness_is_found_among_the_agents_at_fault(monkeypatch):
    monkeypatch.setattr("h2synth.solvers.witness.verdicts.MOST_VARIABLES", 100)
    plant = h2.swing_plant([(k, k + 1) for k in range(1, 14)])
    unreachable = attrs.evolve(plant.model["bus11"], A=30 * np.eye(2), B=np.zeros((2, 1)))
    assert h2.DistributedGrayBox().design(plant.model.edited(replace=[unreachable])).status == "infeasible"


@pytest.mark.parametrize(("seed", "per_sample", "bound"), [(7, False, 10.22), (5, True, 5.05)])
def test_the_refined_certificate_is_found_where_its_set_is_thin(seed, per_sample, bound):
    result = h2.DistributedRefined().design(random_network(seed, per_sample=per_sample)[0])
    assert result.ran == "distributed-refined" and result.h2_bound < 1.01 * bound


@pytest.mark.parametrize(
    ("seed", "method"), [(914, h2.Structured()), (6406, h2.CentralizedGrayBox(per_subsystem=True))]
)
def test_a_multiplier_whose_rounding_would_count_is_designed_around(seed, method):
    network = draw_problem(seed).network
    result = method.design(network)
    assert result.verify(network, exact=True) <= result.h2_bound
