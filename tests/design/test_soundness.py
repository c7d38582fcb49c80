"""A certified bound holds, and nothing else is called certified."""

import attrs
import numpy as np
import pytest
from truth import assert_sound, known_models, one_subsystem, random_network, true_norm, uniform

import h2synth as h2

METHODS = [
    h2.DistributedGrayBox(),
    h2.DistributedBlackBox(),
    h2.CentralizedGrayBox(),
    h2.CentralizedGrayBox(per_subsystem=True),
    h2.CentralizedBlackBox(),
    h2.Structured(),
    h2.DistributedRefined(),
]


@pytest.mark.parametrize("seed", range(12))
def test_bounds_hold_on_random_directed_networks(seed):
    network, truth = random_network(seed, per_sample=seed % 3 == 2)
    results = {method.name: method.design(network) for method in METHODS}
    for result in results.values():
        assert_sound(network, truth, result, edges=3)
    # A fall back to Theorem 1 would pass all that follows.
    assert results["distributed-refined"].ran == "distributed-refined"
    for better, worse in [
        ("distributed-gray-box", "distributed-black-box"),
        ("distributed-refined", "distributed-gray-box"),
        ("structured", "distributed-gray-box"),
        ("centralized-per-subsystem", "structured"),
        ("centralized-per-subsystem", "centralized-gray-box"),
    ]:
        assert results[better].h2_bound <= 1.001 * results[worse].h2_bound, (better, worse)


@pytest.mark.parametrize("energy", [0.0, 1e-9, 1e-3, 10.0])
@pytest.mark.parametrize("seed", [1, 2])
def test_bounds_hold_with_the_papers_inertias(energy, seed):
    plant = h2.swing_plant([(k, (k + 1) % 6) for k in range(6)] + [(0, 3)], seed=seed, inertia=(0, 2))
    network = plant.experiment(energy, seed)
    for method in (h2.DistributedGrayBox(), h2.CentralizedGrayBox(per_subsystem=True)):
        assert_sound(network, known_models(plant.model), method.design(network), edges=2)


def test_samples_from_the_edge_use_up_the_noise_bound():
    network, _ = one_subsystem(h2.EnergyBound(0.05), uniform(0.03))
    x = network["only"].data.signals
    for seed in range(5):
        residual = x[:2, 1::2] - np.hstack(network["only"].sample_plant(seed, edge=True)) @ x[:, ::2]
        assert np.linalg.norm(residual, 2) ** 2 == pytest.approx(0.05, rel=1e-6)


class Liar(h2.Solver):
    def __init__(self, spoil):
        self.spoil = spoil

    def _solve(self, program):
        values = h2.ADMMSolver().solve(program).values
        return h2.Solution("solved", {key: self.spoil(key[0], value) for key, value in values.items()})


@pytest.mark.parametrize(
    "spoil",
    [
        lambda kind, value: 1.2 * value if kind == "E" else value,
        lambda kind, value: -value if kind == "E" else value,
        lambda kind, value: -value if kind == "weights" else value,
        lambda kind, value: 0 * value if kind == "weights" else value,
        lambda kind, value: 1.5 * value,
        lambda kind, value: np.nan * value,
        lambda kind, value: value[:1],
    ],
)
@pytest.mark.parametrize("method", [h2.DistributedGrayBox, h2.CentralizedGrayBox])
def test_a_wrong_solver_answer_is_rejected(network, method, spoil):
    result = method(Liar(spoil)).design(network)
    assert (result.status, result.gains, result.h2_bound) == ("solver_failed", None, None)


def test_a_solver_cannot_understate_the_bound(network, result):
    lied = h2.DistributedGrayBox(Liar(lambda kind, value: 0 * value if kind == "Phi" else value)).design(
        network
    )
    assert lied.h2_bound == pytest.approx(result.h2_bound)


@pytest.mark.parametrize("method", [h2.DistributedGrayBox(), h2.DistributedRefined(), h2.Structured()])
def test_the_check_rejects_altered_gains_certificates_and_noise(network, method):
    result = method.design(network)
    certificate = result.certificate
    assert h2.check_certificate(network, result.gains, certificate) == result.h2_bound
    smaller = (
        0.9 * certificate.P if method.name == "structured" else {k: 0.9 * P for k, P in certificate.P.items()}
    )
    noisier = h2.Network([attrs.evolve(s, noise=h2.EnergyBound(1.0)) for s in network])
    for arguments in [
        (network, 1.5 * result.K, certificate),
        (network, -result.K, certificate),
        (network, result.gains, attrs.evolve(certificate, P=smaller)),
        (noisier, result.gains, certificate),
    ]:
        with pytest.raises(h2.CertificateError):
            h2.check_certificate(*arguments)


def test_a_negative_lyapunov_function_certifies_nothing():
    """For x+ = 2 x, P = -1 satisfies the dissipation inequality all the same."""
    network = h2.Network([h2.KnownSubsystem(name="s", states=["x"], inputs=["u"], A=[[2.0]], B=[[1.0]])])
    for certificate in (
        h2.CentralizedCertificate([[-1.0]], []),
        h2.DistributedCertificate({"s": [[-1.0]]}, {}, {}),
    ):
        with pytest.raises(h2.CertificateError, match="positive definite"):
            h2.check_certificate(network, [[0.0]], certificate)


def test_a_distributed_certificate_covers_only_neighbours(network, result):
    K = result.K
    K[0, 4] = 1e-9
    with pytest.raises(h2.CertificateError, match="no neighbour"):
        h2.check_certificate(network, K, result.certificate)
    far = attrs.evolve(result.certificate, supply={**result.certificate.supply, ("bus1", "bus3"): np.eye(2)})
    with pytest.raises(h2.CertificateError, match="not neighbours"):
        h2.check_certificate(network, result.gains, far)


def test_analysis_brackets_the_worst_case_of_any_gain(ring, network):
    K = h2.LeastSquaresLQR().design(network).K
    analysis = h2.analyze(network, K)
    np.testing.assert_array_equal(analysis.result.K, K)
    assert true_norm(network, analysis.bad_plant, K) == pytest.approx(analysis.bad_h2_norm)
    assert ring.h2_norm(K) < analysis.bad_h2_norm <= analysis.result.h2_bound < 1.05 * analysis.bad_h2_norm
    wrong = h2.analyze(network, -K)
    assert (wrong.result.status, wrong.bad_h2_norm) == ("infeasible", np.inf)


def test_analysis_of_a_known_plant_is_its_norm(ring, result):
    assert h2.analyze(ring.model, result).result.h2_bound == pytest.approx(ring.h2_norm(result), rel=1e-6)
