"""What makes the solvers fast must not change what they find."""

import itertools
import shutil
import sys
import sysconfig
import threading
from pathlib import Path

import numpy as np
import pytest
from scipy import linalg
from truth import assert_sound, random_network

import h2synth as h2
from h2synth.core.threads import Workers
from h2synth.design.methods.structured import allowed_entries
from h2synth.design.whole_network import WholeNetwork
from h2synth.solvers.admm import kernel, solver, stacks
from h2synth.solvers.admm.central_path import schedules
from h2synth.solvers.admm.local_agents import LocalAgents
from h2synth.solvers.riccati import nearby
from h2synth.solvers.riccati.game import SEARCH_MARGIN, solve_game
from h2synth.solvers.riccati.solver import search

needs_kernel = pytest.mark.skipif(kernel.compiled is None, reason="installed without the kernel")


def positive_stack(seed, count, side):
    roots = np.random.default_rng(seed).normal(size=(count, side, side + 2))
    return roots @ roots.swapaxes(1, 2)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems find their compiler otherwise")
def test_the_kernel_is_built_wherever_there_is_a_compiler():
    compiler, headers = sysconfig.get_config_var("CC").split()[0], sysconfig.get_path("include")
    if not shutil.which(compiler) or not Path(headers, "Python.h").exists():
        pytest.skip("no C compiler")
    import h2synth.solvers.admm._kernel as built

    assert callable(built.improve)


@pytest.mark.parametrize("side", [1, 2, 3, 5, 12, 13, 33, 49, 70, 131, 203])
@pytest.mark.parametrize(
    "compiled", [pytest.param(kernel.compiled, marks=needs_kernel), None], ids=["c", "numpy"]
)
def test_inverses_and_means_are_scipys(side, compiled, monkeypatch):
    monkeypatch.setattr(kernel, "compiled", compiled)
    first, second = positive_stack(side, 3, side), positive_stack(side + 1, 3, side)
    np.testing.assert_allclose(kernel.positive_inverses(first) @ first, [np.eye(side)] * 3, atol=1e-9)
    asymmetries = np.array([0.0, 0.25, 0.5])
    for A, B, asymmetry, means in zip(
        first, second, asymmetries, kernel.asymmetric_means(first, second, asymmetries, 1e9)
    ):
        for mean, power in zip(means, (0.5 + asymmetry, 0.5 - asymmetry)):
            expected = A @ linalg.fractional_matrix_power(np.linalg.solve(A, B), power).real
            np.testing.assert_allclose(mean, expected, atol=1e-7 * np.abs(expected).max())
    limited = kernel.asymmetric_means(first, 1e4 * first, asymmetries, 2.0)[2]
    np.testing.assert_allclose(limited, [200 * first[2], 50 * first[2]], rtol=1e-7, atol=1e-7)


@needs_kernel
@pytest.mark.parametrize("side", [4, 11, 30])
@pytest.mark.parametrize("ratios", [[1.0], [1.0, 4.0], np.geomspace(1e-5, 1e5, 7), 1 + 1e-9 * np.arange(5)])
@pytest.mark.parametrize("turned", [False, True])
def test_the_kernels_eigenvalues_may_repeat_cluster_or_spread(side, ratios, turned):
    axes = np.linalg.qr(positive_stack(side, 1, side)[0])[0] if turned else np.eye(side)[::-1]
    values = np.resize(ratios, side)
    second = (axes * values @ axes.T)[None]
    root = kernel.asymmetric_means(np.eye(side)[None], second, np.zeros(1), 2.0)[0, 0]
    np.testing.assert_allclose(axes.T @ root @ axes / np.sqrt(values), np.eye(side), atol=1e-5)


@needs_kernel
def test_the_kernel_refuses_what_it_cannot_take():
    with pytest.raises(np.linalg.LinAlgError, match=stacks.LOST_PRECISION):
        kernel.positive_inverses(np.full((2, 3, 3), np.nan))
    with pytest.raises(TypeError, match="wrong type"):
        kernel.positive_inverses(np.ones((2, 1, 1), np.float32))


@needs_kernel
@pytest.mark.parametrize("method", [h2.DistributedGrayBox, h2.DistributedRefined])
@pytest.mark.parametrize("seed", range(40, 44))
def test_the_kernel_takes_numpys_steps(method, seed, monkeypatch):
    network, _ = random_network(seed, per_sample=seed % 2 == 0)
    fast = method().design(network)
    monkeypatch.setattr(kernel, "compiled", None)
    plain = method().design(network)
    assert fast.certified and plain.certified
    # Later on, rounding may tip a threshold.
    early = [[entry.estimate for entry in result.history[:3]] for result in (fast, plain)]
    np.testing.assert_allclose(*early, rtol=1e-6)
    assert fast.h2_bound**2 == pytest.approx(plain.h2_bound**2, rel=1e-3)


def test_a_hub_does_not_take_many_rounds():
    plant = h2.swing_plant([(0, leaf) for leaf in range(1, 21)])
    network = plant.experiment(0.01)
    result = h2.DistributedGrayBox().design(network)
    assert result.converged
    assert result.rounds <= 60
    assert plant.h2_norm(result) <= result.h2_bound
    finer = h2.DistributedGrayBox(h2.ADMMSolver(tolerance=2e-5)).design(network)
    assert finer.converged
    assert result.h2_bound**2 <= 1.001 * finer.h2_bound**2


def test_a_clique_of_hubs_converges():
    plant = h2.swing_plant(list(itertools.combinations(range(18), 2)))
    result = h2.DistributedGrayBox(h2.ADMMSolver(max_rounds=80)).design(plant.experiment(0.01))
    assert (result.converged, result.message) == (True, "")
    assert plant.h2_norm(result) <= result.h2_bound


def test_no_agent_jams_on_its_way_in_from_the_first_guess(monkeypatch):
    behind, improve = [], LocalAgents.improve

    def counting(*arguments):
        found = improve(*arguments)
        behind.append(int(found[0].sum()))
        return found

    monkeypatch.setattr(LocalAgents, "improve", counting)
    result = h2.DistributedRefined().design(h2.swing_plant().experiment(0.01))
    assert (result.method, result.converged) == ("distributed-refined", True)
    assert sum(behind) == 0


@pytest.mark.parametrize("method", [h2.DistributedGrayBox, h2.DistributedRefined])
@pytest.mark.parametrize("skipped", [1, -1])
def test_the_gentle_tries_find_the_first_ones_bound(method, skipped, monkeypatch):
    network = h2.swing_plant([(1, 2), (2, 3), (3, 1), (3, 4), (3, 5)]).experiment(0.01)
    first = method().design(network)
    monkeypatch.setattr(solver, "schedules", lambda wide_edges: schedules(wide_edges)[skipped:])
    second = method().design(network)
    assert (second.method, second.converged) == (first.method, True)
    assert second.h2_bound**2 == pytest.approx(first.h2_bound**2, rel=3e-3)


def test_workers_share_the_work_and_keep_its_order():
    meeting = threading.Barrier(2, timeout=60)

    def work(number):
        meeting.wait()
        return np.array([number])

    with Workers(2) as workers:
        assert workers.joined(work, range(6)).tolist() == list(range(6))


def test_a_helpers_error_reaches_the_caller():
    meeting = threading.Barrier(2, timeout=60)

    def work(_):
        meeting.wait()
        if threading.current_thread() is not caller:
            raise np.linalg.LinAlgError("in the helper")
        return np.zeros(1)

    caller = threading.current_thread()
    with Workers(2) as workers, pytest.raises(np.linalg.LinAlgError, match="in the helper"):
        workers.joined(work, range(2))


@pytest.fixture
def always_sparse(monkeypatch):
    monkeypatch.setattr(nearby, "LARGE_STATES", 0)
    monkeypatch.setattr(nearby, "THREADED_STATES", 0)


@pytest.mark.parametrize("free", [False, True])
@pytest.mark.parametrize("factor", [1e-3, 0.5, 1.1, 3, 30, 1e4])
def test_newtons_game_is_doublings(network, free, factor, monkeypatch):
    start = search(h2.RiccatiSolver(tolerance=0.1), WholeNetwork(network, "separate").model).game
    weights, K = [factor * w for w in start.weights], None if free else start.K * allowed_entries(network, 1)
    monkeypatch.setattr(nearby, "LARGE_STATES", 0)
    exact = solve_game(start.model, weights, K, start.source, SEARCH_MARGIN)
    found = nearby.solve_nearby(start, weights, K)
    assert (found is None) == (exact is None) == (factor >= 30)
    if found is None:
        return
    assert free or isinstance(found, nearby.SparseGame)
    assert found.bound == pytest.approx(exact.bound, rel=1e-6)
    assert found.entropy == pytest.approx(exact.entropy, rel=1e-5)
    pairs = [
        (game.covariance, game.weight_derivatives(2)[0], game.gain_derivatives()[1])
        for game in (found, exact)
    ]
    # Derivatives use the loop from before the last correction, which tells near the edge of solvability.
    error = 2e-2 if factor == 3 else 2e-3
    for ours, theirs in zip(*pairs):
        np.testing.assert_allclose(ours, theirs, atol=error * np.abs(theirs).max())
    # A ceiling never hides a bound that lies below it.
    assert nearby.solve_nearby(start, weights, K, 1.0001 * exact.bound) is not None


@pytest.mark.parametrize("seed", range(50, 54))
@pytest.mark.parametrize("method", [h2.Structured, h2.CentralizedGrayBox])
def test_the_sparse_search_finds_the_dense_ones_bound(method, seed, request):
    network, truth = random_network(seed, noise=0.01)
    dense = method().design(network)
    request.getfixturevalue("always_sparse")
    sparse = method().design(network)
    assert sparse.converged
    assert sparse.h2_bound**2 == pytest.approx(dense.h2_bound**2, rel=1e-3)
    assert_sound(network, truth, sparse)


def test_the_sparse_search_takes_specifications(network, request):
    methods = [
        h2.Structured(specifications=h2.Specifications(**wanted))
        for wanted in ({"decay": 0.9}, {"hinf": 3.0}, {"objective": "hinf"})
    ]
    dense = [method.design(network) for method in methods]
    request.getfixturevalue("always_sparse")
    for method, expected in zip(methods, dense):
        assert method.design(network).h2_bound == pytest.approx(expected.h2_bound, rel=0.05)
