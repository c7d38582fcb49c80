"""The sets, their multipliers, and what more knowledge buys."""

from fractions import Fraction

import attrs
import numpy as np
import pytest
from example_sets import NOISE, PRIORS, SQUARE
from truth import MODEL, assert_sound, one_subsystem, random_network, uniform

import h2synth as h2
from h2synth.lmi.variation import Variation
from h2synth.model.uncertain.local import local_model
from h2synth.sets import multiplier

SOLVED = [
    h2.DistributedGrayBox(),
    h2.DistributedGrayBox(h2.CVXPYSolver()),
    h2.CentralizedGrayBox(),
    h2.Structured(),
]


def assert_all_solvers_agree(network, truth):
    results = [method.design(network) for method in SOLVED]
    assert_sound(network, truth, results[0])
    assert [result.h2_bound for result in results] == pytest.approx([results[0].h2_bound] * 4, rel=1e-3)
    return results[0].h2_bound


@pytest.mark.parametrize("name", NOISE)
def test_noise_sets(name):
    h2.check_uncertainty_set(NOISE[name], (2, 30), trials=10)
    network, truth = one_subsystem(NOISE[name], uniform(0.05))
    assert_all_solvers_agree(network, truth)
    for method in (h2.DistributedBlackBox(), h2.CentralizedBlackBox()):
        assert_sound(network, truth, method.design(network), edges=2)


@pytest.mark.parametrize("name", PRIORS)
def test_priors(name):
    h2.check_uncertainty_set(PRIORS[name], (2, 3), trials=10)
    without, _ = one_subsystem(h2.EnergyBound(1.5), uniform(0.05))
    bound = assert_all_solvers_agree(*one_subsystem(h2.EnergyBound(1.5), uniform(0.05), prior=PRIORS[name]))
    assert bound < 0.99 * h2.DistributedGrayBox().design(without).h2_bound


def test_structure_in_an_lft_lowers_the_bound():
    model = h2.LFT([[0.5, 0.6], [-0.6, 0.5]], [[0.0], [1.0]], np.diag([1.0, -1.0]), [[1.0, 0.5], [0.3, 1.0]])
    blocks = h2.BlockDiagonal([(h2.NormBound(0.25), (1, 1)), (h2.IntervalBound(-0.25, 0.25), (1, 1))])
    bounds = []
    for prior in (h2.NormBound(0.25), blocks, h2.RepeatedScalar(-0.25, 0.25)):
        h2.check_uncertainty_set(prior, (2, 2), trials=10)
        network = h2.Network(
            [h2.LFTSubsystem(name="s", states=["a", "b"], inputs=["u"], model=model, prior=prior)]
        )
        bounds.append(assert_all_solvers_agree(network, {"s": model.close(0.25 * np.eye(2))}))
    assert bounds[0] >= bounds[1] > 1.001 * bounds[2]


def test_scattered_unknowns_use_their_exact_pattern():
    noise, diagonal = h2.EnergyBound(1.5), np.eye(2, 3, dtype=bool)
    scattered = assert_all_solvers_agree(*one_subsystem(noise, uniform(0.05), unknown=diagonal))
    rectangle = assert_all_solvers_agree(*one_subsystem(noise, uniform(0.05), unknown=[[1, 1, 0], [1, 1, 0]]))
    assert scattered < 0.99 * rectangle


@pytest.mark.parametrize("seed", range(40, 46))
@pytest.mark.parametrize(
    "method", [h2.DistributedGrayBox(), h2.CentralizedGrayBox(per_subsystem=True)], ids=lambda m: m.name
)
def test_more_knowledge_never_gives_a_worse_bound(method, seed):
    drawn, truth = random_network(seed, count=3, noise=0.03)

    def bound(change):
        return method.design(h2.Network([attrs.evolve(s, **change(s)) for s in drawn])).h2_bound or np.inf

    nothing = {"A": None, "B": None, "coupling": {}, "prior": None}
    least, entries, with_prior = (
        bound(lambda s: nothing),
        bound(lambda s: {"prior": None}),
        bound(lambda s: {}),
    )
    per_sample = bound(lambda s: {"noise": h2.PerSampleBound(0.03)})
    close_prior = bound(lambda s: nothing | {"prior": h2.NormBound(0.01, np.hstack(truth[s.name]))})
    assert least < np.inf
    for better, worse in [
        (entries, least),
        (with_prior, entries),
        (per_sample, with_prior),
        (close_prior, least),
    ]:
        assert better <= worse * 1.0005


def test_per_sample_bounds_pay_on_uniform_noise(ring):
    energy, per_sample = (
        h2.DistributedGrayBox().design(ring.experiment(10, noise_model=m)) for m in ("energy", "per_sample")
    )
    assert per_sample.h2_bound**2 < 0.8 * energy.h2_bound**2


def test_data_and_prior_multipliers_add_and_hold_at_the_truth():
    network, _ = one_subsystem(h2.EnergyBound(0.15), uniform(0.05), prior=PRIORS["ball"])
    cone = (h2.DataMultiplier(network["only"]) + h2.PriorMultiplier(network["only"])).cone((2, 3))
    for weights in np.eye(2):
        inside, outside = (np.hstack([X, np.eye(2)]) for X in (MODEL, MODEL + 0.5))
        assert np.linalg.eigvalsh(inside @ cone.matrix(weights) @ inside.T)[0] > 0
        assert np.linalg.eigvalsh(outside @ cone.matrix(weights) @ outside.T)[0] < 0


def test_membership():
    D = np.array([[0.3, -0.4], [0.4, 0.0]])
    assert h2.PerSampleBound(0.5).contains(D) and not h2.PerSampleBound(0.49).contains(D)
    assert h2.PerChannelBound([0.25, 0.16]).contains(D) and not h2.PerChannelBound([0.16, 0.25]).contains(D)
    assert h2.ConvexHull(8 * SQUARE).contains(D) and not h2.ConvexHull(7 * SQUARE).contains(D)
    assert h2.RepeatedScalar(0, 1).contains(0.5 * np.eye(2)) and not h2.RepeatedScalar(0, 1).contains(
        np.diag([0.5, 0.4])
    )


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: h2.EnergyBound(-1), "at least 0"),
        (lambda: h2.EnergyBound(np.nan), "finite"),
        (lambda: h2.PerSampleBound("1"), "number"),
        (lambda: h2.PerChannelBound([[1.0]]), "one number per channel"),
        (lambda: h2.BoxBound([0, 1], [1, 0]), "empty"),
        (lambda: h2.BoxBound([0, 0], [1, 1, 1]), "one shape"),
        (lambda: h2.QuadraticBound(np.eye(3), None, np.eye(2)), "negative definite"),
        (lambda: h2.QuadraticBound(-np.eye(3), None, -np.eye(2)), "empty"),
        (lambda: h2.QuadraticBound(-np.eye(3), np.zeros((2, 2)), np.eye(2)), "3 x 2"),
        (lambda: h2.ConvexHull([]), "non-empty"),
        (lambda: h2.ConvexHull(np.zeros((1000, 2))), "limit"),
        (lambda: h2.RepeatedScalar(1, 0), "empty"),
        (lambda: h2.BlockDiagonal([(h2.RepeatedScalar(0, 1), (1, 2))]), "square"),
        (lambda: h2.BoxBound(1, 2) & h2.BoxBound(-2, -1), "empty"),
        (lambda: h2.NormBound(0.1, [[1.0]]) & h2.NormBound(0.1, [[2.0]]), "empty"),
        (lambda: h2.Cone([[[0, 1], [0, 0]]]), "symmetric"),
    ],
)
def test_malformed_sets_are_refused_at_construction(build, words):
    with pytest.raises(h2.InputError, match=words):
        build()


@pytest.mark.parametrize("dense_entries", [0, multiplier.DENSE_ENTRIES], ids=["sparse", "dense"])
@pytest.mark.parametrize("noise", ["energy", "per sample", "both"])
def test_the_multiplier_in_the_lmi_lies_above_its_exact_value(noise, dense_entries, monkeypatch):
    """Nothing is known, so the channel shows the congruence as it is. Fractions then make it exactly."""
    monkeypatch.setattr(multiplier, "DENSE_ENTRIES", dense_entries)
    (subsystem,) = one_subsystem(NOISE[noise], uniform(0.05))[0]
    (channel,) = Variation().view(local_model(subsystem)).channels
    cone, exact = h2.DataMultiplier(subsystem).cone(MODEL.shape), np.frompyfunc(Fraction, 1, 1)
    T = np.block([[channel.center, np.eye(2)], [channel.output, np.zeros((3, 2))]])
    factor, (weight, row, column, value) = exact(T) @ exact(cone.outer), cone.entries
    for k, used in enumerate(channel.basis):
        own = weight == k
        true = factor[:, row[own]] * exact(value[own]) @ factor[:, column[own]].T
        excess = (exact(used) - true).astype(float)
        size = np.sqrt(np.abs(excess.diagonal()))
        assert np.linalg.eigvalsh(excess / np.outer(size, size))[0] > 0
        assert np.abs(excess).max() < 1e-6 * np.abs(used).max()
