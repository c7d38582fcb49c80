"""Certificates for controllers with states of their own: centrally, and by the agents."""

import attrs
import control
import numpy as np
import pytest
from log_trials import matrices_of
from rigs import chain_problem, cost, lqg, masses, matrices, rooms

import h2synth as h2
from h2synth.certificates.kinds import LocalizedCertificate

KNOWN = h2.Network([h2.KnownSubsystem(name="s", states=["x"], inputs=["u"], A=0.9, B=0.5)])


def test_a_known_loop_gets_its_own_norm_and_the_exact_check(tmp_path):
    lead = control.tf([-0.8, 0.3], [1, -0.2], True)
    closed = control.feedback(
        control.ss(0.9, [[0.5, 1]], 1, 0, True), control.ss(0.2, 1, [[0.14], [0]], [[-0.8], [0]], True), 1
    )
    X = control.dlyap(closed.A, closed.B[:, 1:] @ closed.B[:, 1:].T)
    true = np.sqrt(X[0, 0] + np.array([-0.8, 0.14]) @ X @ [-0.8, 0.14])
    analysis = h2.analyze(KNOWN, lead)
    assert analysis.bad_h2_norm == pytest.approx(true) and true < analysis.result.h2_bound < 1.001 * true
    analysis.result.save(tmp_path / "r.json")
    loaded = h2.load_result(tmp_path / "r.json")
    assert loaded.verify(KNOWN, exact=True) == pytest.approx(true, rel=1e-3)
    assert loaded.controller()(0.3 + 1j) == pytest.approx(lead(0.3 + 1j))
    assert h2.analyze(KNOWN, loaded).result.h2_bound == pytest.approx(true, rel=1e-3)


def test_a_state_that_no_gain_reads_must_be_stable_too():
    for pole, certified in [(0.99, True), (1.01, False)]:
        analysis = h2.analyze(KNOWN, control.ss(pole, 1, 0, -0.5, True))
        assert (analysis.result.certified, analysis.bad_h2_norm < np.inf) == (certified, certified)


def test_the_controllers_states_are_part_of_what_is_verified():
    result = h2.analyze(KNOWN, control.ss(0.5, 1, -0.1, -0.5, True)).result
    forged = {"s": attrs.evolve(result.dynamics["s"], rows=2.5 * result.dynamics["s"].rows)}
    with pytest.raises(h2.CertificateError, match="changed"):
        attrs.evolve(result, dynamics=forged).verify(KNOWN)
    for exact in (False, True):
        with pytest.raises(h2.CertificateError, match="does not hold"):
            attrs.evolve(result, dynamics=forged, fingerprints={}).verify(KNOWN, exact=exact)


def test_a_filter_over_distant_states_of_an_uncertain_grid(ring, network):
    K, n = h2.LeastSquaresLQR().design(network).K, len(network.states)
    system = control.ss(0.1 * np.eye(n), 0.9 * np.eye(n), -0.1 * K, -0.9 * K, network.dt)
    result = h2.analyze(network, system, bad_plant=False).result
    assert ring.h2_norm(system) == pytest.approx(ring.h2_norm(result))
    assert ring.h2_norm(system) < result.verify(network, exact=True) < 1.2 * ring.h2_norm(system)
    with pytest.raises(h2.InputError, match="period"):
        h2.analyze(network, control.ss(*matrices(system), 1.0))


@pytest.fixture(scope="module")
def spring(tmp_path_factory):
    return h2.load_problem(chain_problem(masses(1), tmp_path_factory.mktemp("spring")))


def test_a_method_may_propose_lqg_for_outputs(spring):
    weights = np.eye(1), 0.1 * np.eye(1)
    best = lqg(masses(1), *weights)

    class Given(h2.SynthesisMethod):
        def __init__(self, sign):
            self.sign = sign

        def _design(self, network):
            return h2.Proposal(control.ss(*best, True) * self.sign)

    result, optimum = Given(1).design(spring), cost(masses(1), best, *weights)
    assert cost(masses(1), matrices(result.controller()), *weights) == pytest.approx(optimum)
    assert optimum < result.verify(spring, exact=True) ** 2 < 3 * optimum
    wrong = Given(-1).design(spring)
    assert (
        wrong.status == "no_guarantee" and "is stable on 0%" in wrong.message and wrong.controller().nstates
    )


def test_a_pi_loop_shares_its_integrator_with_the_cost(spring):
    network = h2.Network([attrs.evolve(spring["s1"], integral=["y1"])])
    pi = control.ss(control.tf([-0.05, 0.04], [1, -1], True))
    result = h2.analyze(network, pi).result
    true = cost(masses(1), matrices(pi), np.eye(1), 0.1 * np.eye(1), [0.01])
    assert true < result.verify(network) ** 2 and result.model_check.h2_norm**2 == pytest.approx(
        true, rel=0.3
    )
    assert not h2.analyze(network, 30 * pi).result.certified
    with pytest.raises(h2.InputError, match="does not integrate"):
        h2.analyze(network, control.ss(0.5, 1, -0.1, 0, True))


def known_ring(seed, count, coupling):
    """Each subsystem has a coupled state, and a filter of it that only its gain reads."""
    rng, subsystems = np.random.default_rng(seed), []
    for k in range(count):
        near = {f"s{j % count}": [f"x{j % count}", f"f{j % count}"] for j in (k - 1, k + 1)}
        subsystems.append(
            h2.KnownSubsystem(
                name=f"s{k}",
                states=[f"x{k}", f"f{k}"],
                inputs=[f"u{k}"],
                neighbors=near,
                A=[[rng.uniform(0.3, 0.9), 0], [0.2, 0.8]],
                B=[[1.0], [0]],
                coupling={j: [[coupling * rng.uniform(0.5, 1), 0], [0, 0]] for j in near},
            )
        )
    gains = {s.name: [[0.3, 0.1, 0.02, 0.01, 0.0, -0.01]] for s in subsystems}
    return h2.Network(subsystems), gains


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("coupling", [0.05, 0.2, 0.3, 0.4, 0.6])
def test_truncation_never_makes_a_localized_bound_false(seed, coupling):
    network, gains = known_ring(seed, 11, coupling)
    true, bounds = h2.Plant.from_network(network).h2_norm(gains), []
    for hops, horizon in [(1, 2), (1, 64), (8, 3), (2, 12), (6, 256)]:
        try:
            bounds.append(h2.check_certificate(network, gains, LocalizedCertificate(hops, horizon)))
        except h2.CertificateError:
            bounds.append(np.inf)
    assert min(bounds) >= true and (bounds[-1] < 3 * true or true == np.inf)


def test_a_localized_bound_covers_the_uncertainty_and_unstable_filters():
    def lone(doubt, pole=0.5):
        A, prior = [[np.nan, 0], [1, pole]], h2.NormBound(doubt)
        return h2.Network(
            [
                h2.GrayBoxSubsystem(
                    name="s",
                    states=["x", "f"],
                    inputs=["u"],
                    A=A,
                    B=[[1], [0]],
                    Q=np.diag([1, 0]),
                    prior=prior,
                )
            ]
        )

    reach = LocalizedCertificate(1, 64)
    assert 1 / np.sqrt(1 - 0.6**2) < h2.check_certificate(lone(0.6), [[0, 0]], reach) < 3
    for network in (lone(1.01), lone(0.1, -1.0)):
        with pytest.raises(h2.CertificateError):
            h2.check_certificate(network, [[0, 0]], reach)
    rotating = h2.KnownSubsystem(
        name="s", states=["a", "b"], inputs=["u"], A=[[0, 1.1], [1.1, 0]], B=[[0], [0]]
    )
    circling = h2.KnownSubsystem(
        name="s", states=list("abc"), inputs=["u"], A=1.1 * np.roll(np.eye(3), 1, 0), B=np.zeros((3, 1))
    )
    with pytest.raises(h2.CertificateError, match="filters"):
        h2.check_certificate(h2.Network([circling]), [[0, 0, 0]], reach)
    with pytest.raises(h2.CertificateError, match="small-gain"):
        h2.check_certificate(h2.Network([rotating]), [[0, 0]], reach)


@pytest.fixture(scope="module")
def by_agents(tmp_path_factory):
    network, heard = h2.load_problem(chain_problem(rooms(4), tmp_path_factory.mktemp("rooms"), 1000)), {}

    def listener(sender, receiver, _, array):
        if len(sent := heard.setdefault((sender, receiver), [])) < 2000:
            sent.append(array.ravel())

    return network, h2.DistributedRefined(listener=listener).design(network), heard


def test_the_agents_come_near_lqg_and_send_no_data(by_agents):
    (network, result, heard), weights = by_agents, (np.eye(4), 0.1 * np.eye(4))
    true = cost(rooms(4), matrices_of(result, network), *weights)
    assert true < min(1.02 * cost(rooms(4), lqg(rooms(4), *weights), *weights), result.verify(network) ** 2)
    assert result.guarantee["kind"] == "sampled" and result.h2_bound**2 < 1.3 * true
    assert result.model_check.h2_norm**2 == pytest.approx(true, rel=0.15)
    assert set(heard) == {(s.name, j) for s in network for j in s.neighbors}
    for (sender, _), arrays in heard.items():
        secrets = network[sender].data.signals
        assert not np.isin(np.concatenate(arrays), secrets[secrets != 0]).any()
    for seed in range(3):
        assert h2.Plant.sample(result.fitted(network), seed, edge=True).h2_norm(result.K) < result.h2_bound


def test_after_a_change_distant_agents_keep_their_gains(by_agents):
    network, previous, _ = by_agents
    newer = network.edited(replace=[attrs.evolve(network["s1"], R=1.0)])
    result = h2.redesign(newer, previous)
    assert result.changed == ("s1", "s2") and result.verify(newer)
    assert np.array_equal(result.gains["s4"].K, previous.gains["s4"].K)
    assert np.abs(result.gains["s1"].K).max() < 0.7 * np.abs(previous.gains["s1"].K).max()
