"""The agents' bound over several steps is true, and as low as their multipliers allow."""

import attrs
import numpy as np
import pytest
from problems import draw_problem
from scipy import linalg
from truth import dense_model, random_network

import h2synth as h2
from h2synth.certificates import game
from h2synth.certificates.exact.check import exact_bound
from h2synth.model.uncertain.local import local_model

CHECKS = [h2.check_certificate, exact_bound]


def game_value(network, result):
    """Solve the game Riccati equation of the whole network, for the agents' multipliers."""
    ellipsoids = [local_model(s).enclosed(result.certificate.weights[s.name]) for s in network]
    closing = np.vstack([np.eye(len(network.states)), -result.K])
    A = network.stacked(one.center for one in ellipsoids) @ closing
    C = (
        np.vstack([network.performance_map, network.stacked(one.output for one in ellipsoids).toarray()])
        @ closing
    )
    R, P = linalg.block_diag(*(one.R for one in ellipsoids)), C.T @ C
    for _ in range(2000):
        P = C.T @ C + A.T @ np.linalg.solve(np.eye(len(P)) - P @ R, P) @ A
    return np.trace(network.B_d.T @ P @ network.B_d) ** 0.5


@pytest.fixture(scope="module")
def noisy_grid():
    network = h2.swing_plant([(1, 2), (2, 3), (3, 4), (4, 5), (5, 1)]).experiment(3.0)
    return network, h2.DistributedRefined().design(network)


@pytest.mark.parametrize("seed", range(8))
def test_the_bound_lies_just_above_the_value_of_the_game(seed):
    network, truth = random_network(seed, count=4)
    result = h2.DistributedRefined().design(network)
    A, B, B_d, C, D = dense_model(network, truth)
    closed = C - D @ result.K
    gramian = linalg.solve_discrete_lyapunov((A - B @ result.K).T, closed.T @ closed)
    value = game_value(network, result)
    assert np.trace(B_d.T @ gramian @ B_d) ** 0.5 <= value * (1 + 1e-9) and value <= result.h2_bound
    assert result.ran != "distributed-refined" or result.h2_bound < 1.02 * value
    assert (
        value
        <= exact_bound(network, result.gains, result.certificate) * (1 + 1e-9)
        <= result.h2_bound * (1 + 1e-9)
    )


def test_at_39_buses_the_squared_bound_is_near_the_optimum():
    plant = h2.swing_plant()
    bound = h2.DistributedRefined().design(plant.experiment(0.01)).h2_bound
    assert 1 < (bound / h2.ModelBased().design(plant.model).h2_bound) ** 2 < 1.06


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize(("steps", "moves"), [(1, 12), (3, 12), (24, 0), (24, 2)])
def test_a_short_or_poorly_played_game_only_loosens_the_bound(noisy_grid, monkeypatch, check, steps, moves):
    network, result = noisy_grid
    plain = check(network, result.gains, attrs.evolve(result.certificate, margin=0))
    monkeypatch.setattr(game, "STEPS", steps)
    monkeypatch.setattr(game, "MOVES", moves)
    assert game_value(network, result) <= check(network, result.gains, result.certificate) <= plain


@pytest.mark.parametrize("check", CHECKS)
def test_a_margin_that_the_inequalities_lack_is_refused(noisy_grid, check):
    network, result = noisy_grid
    with pytest.raises(h2.CertificateError, match="dissipation inequality"):
        check(network, result.gains, attrs.evolve(result.certificate, margin=0.5))


def test_the_rounding_of_an_awkward_set_is_covered():
    network = draw_problem(50216).network
    result = h2.DistributedRefined().design(network)
    assert result.verify(network, exact=True) <= result.h2_bound


def test_the_margin_is_stored(noisy_grid, tmp_path):
    network, result = noisy_grid
    result.save(tmp_path / "result.json")
    assert '"format": 3' in (tmp_path / "result.json").read_text()
    assert h2.load_result(tmp_path / "result.json").verify(network) == pytest.approx(result.h2_bound)
