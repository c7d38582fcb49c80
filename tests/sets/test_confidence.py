"""Confidence sets: their level, their size, and the designs that rest on them."""

import attrs
import numpy as np
import pytest
from confidence_trials import LOGS, misses
from scipy import stats
from truth import assert_sound, known_models, true_norm

import h2synth as h2
from h2synth.identification.armax.noise_filter import GRID_REACH, on_grid, share_of_risk
from h2synth.sets.confidence import _largest_square, asymptotic_radius, finite_sample_radius


@pytest.mark.parametrize("log", LOGS)
def test_the_sets_miss_no_more_often_than_they_may(log):
    finite, asymptotic = misses(log, "Gaussian", runs=150, probability=0.6)
    assert finite <= 0.1
    # It spends four fifths of its risk on the plant, so a set that is too large fails here too.
    assert 0.1 < asymptotic < 0.55


def test_the_asymptotic_set_is_the_f_test():
    regressors = np.random.default_rng(0).normal(size=(4, 100))
    assert asymptotic_radius(regressors, 1, 0.05).kappa == pytest.approx(4 / 96 * stats.f.isf(0.04, 4, 96))


@pytest.mark.parametrize("channels", [2, 5])
def test_the_mixture_over_directions_has_the_stated_mean(channels):
    v = np.random.default_rng(0).normal(size=(channels, 400_000))
    mean = np.exp(_largest_square(channels, 3.0) * v[0] ** 2 / np.sum(v**2, axis=0) / 2).mean()
    assert np.log(mean) == pytest.approx(3.0, abs=0.02)


def test_the_finite_sample_set_is_wider_and_shrinks_with_the_log():
    short, long = (np.random.default_rng(0).normal(size=(3, samples)) for samples in (500, 5000))
    kappas = [
        radius(z, 2, 0.01).kappa
        for z in (short, long)
        for radius in (finite_sample_radius, asymptotic_radius)
    ]
    assert kappas[0] > 2 * kappas[1] and kappas[2] > 1.5 * kappas[3] and kappas[0] > 10 * kappas[2]
    assert finite_sample_radius(short[:, :30], 2, 0.01) is None


def test_filters_lie_on_a_grid_whose_shares_add_up():
    C = on_grid(np.poly([0.9, 0.5 + 0.3j, 0.5 - 0.3j]).real)
    np.testing.assert_allclose(on_grid(C), C, atol=1e-12)
    assert np.abs(np.roots(C)).max() == pytest.approx(0.9, abs=0.02)
    assert sum((2 * GRID_REACH + 1) ** degree * share_of_risk(np.ones(degree + 1)) for degree in range(9)) < 1


@pytest.mark.parametrize("known", ["local", "nothing"])
@pytest.mark.parametrize(
    "method",
    [h2.DistributedRefined(), h2.DistributedBlackBox(), h2.CentralizedBlackBox()],
    ids=lambda m: m.name,
)
def test_bounds_hold_for_the_truth_and_at_the_edge(ring, method, known):
    network = ring.experiment(20.0, samples=2000, noise_model="confidence", known=known)
    result = method.design(network)
    assert result.confidence == h2.ConfidenceSet(0.99) and "white and Gaussian" in str(result.assumptions)
    assert result.model_check.status == "passed" and result.verify(network) == result.h2_bound
    assert ring.h2_norm(result) < result.h2_bound
    rng = np.random.default_rng(0)
    for _ in range(5):
        assert h2.Plant.sample(result.fitted(network), rng, edge=True).h2_norm(result) < result.h2_bound


def test_a_closed_loop_log_with_a_prior_and_known_entries(ring, result):
    network = ring.experiment(20.0, samples=2000, noise_model="confidence", gain=result)
    designed = h2.Structured().design(network)
    assert_sound(designed.fitted(network), known_models(ring.model), designed, edges=3)
    assert true_norm(ring.model, known_models(ring.model), designed.K) < 1.02 * ring.optimal_h2_norm


def test_more_samples_and_a_lower_level_give_a_lower_bound(ring):
    def bound(samples, noise):
        data = ring.simulate(samples // 20, 20, noise=0.5, distribution="gaussian")
        return h2.Structured().design(ring.network(data, noise)).h2_bound

    stated = [
        (1000, h2.ConfidenceSet(0.9999)),
        (1000, h2.ConfidenceSet(0.9)),
        (1000, h2.ConfidenceSet(0.9, True)),
    ]
    bounds = [bound(*case) for case in [*stated, (8000, h2.ConfidenceSet(0.9, True))]]
    assert bounds == sorted(bounds, reverse=True) and bounds[-1] > ring.optimal_h2_norm


def test_the_risk_is_shared_among_the_subsystems():
    plant = h2.swing_plant([(1, 2), (3, 4)])
    whole = plant.experiment(100.0, samples=1000, noise_model="confidence")
    half = h2.Network(whole.subsystems[:2])
    assert whole.subsystems[0].name == "bus1"
    doubt = [h2.diagnose(one).subsystems[0].uncertainty for one in (whole, half)]
    assert doubt[0] > 1.01 * doubt[1]


def test_wrong_known_entries_are_refused(ring):
    network = ring.experiment(1.0, samples=1000, noise_model="confidence", prior_margin=None)
    wrong = h2.Network([attrs.evolve(s, B=2 * s.B) for s in network])
    result = h2.DistributedGrayBox().design(wrong)
    assert not result.certified or result.model_check.status == "doubtful"
    assert "known entry" in result.message + h2.explain_infeasible(wrong)


def test_a_result_cannot_claim_more_confidence(ring):
    network = ring.experiment(1.0, noise_model="asymptotic")
    result = h2.DistributedGrayBox().design(network)
    assert "approximate" in str(result.assumptions)
    with pytest.raises(h2.CertificateError, match="another confidence"):
        attrs.evolve(result, confidence=h2.ConfidenceSet(0.99)).verify(network)
