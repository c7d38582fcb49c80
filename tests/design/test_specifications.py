"""Decay, H-infinity and input limits, against Riccati solutions and plants at the edge of the set."""

import json

import attrs
import control
import numpy as np
import pytest
from scipy import linalg
from truth import random_network

import h2synth as h2

S = h2.Specifications
WANTED = [
    S(decay=0.85),
    S(objective="hinf"),
    S(hinf=2.0),
    S(input_rms=0.5),
    S(decay=0.95, hinf=4, input_rms=0.9),
]


@pytest.fixture(scope="module")
def line():
    return h2.swing_plant([(1, 2), (2, 3)])


def assert_specified(plant, result):
    proven = result.specifications
    assert plant.h2_norm(result) <= result.h2_bound
    assert plant.decay_rate(result) < (proven.decay or 1)
    assert plant.hinf_norm(result) <= (result.hinf_bound or np.inf)
    assert max(plant.input_rms(result).values()) <= (proven.input_rms or np.inf)


@pytest.mark.parametrize("wanted", WANTED, ids=range(len(WANTED)))
@pytest.mark.parametrize("kind", [h2.DistributedGrayBox, h2.CentralizedGrayBox])
def test_each_holds_at_the_edge_of_the_set_and_after_saving(kind, wanted, line, tmp_path):
    network = line.experiment(0.1)
    kind(specifications=wanted).design(network).save(tmp_path / "result.json")
    result = h2.load_result(tmp_path / "result.json")
    assert attrs.evolve(result.specifications, hinf=wanted.hinf) == wanted
    assert result.verify(network, exact=True) <= result.h2_bound
    for plant in (line, *(h2.Plant.sample(network, seed, edge=True) for seed in range(5))):
        assert_specified(plant, result)


@pytest.mark.parametrize("seed", range(6))
def test_on_directed_networks_of_unequal_subsystems(seed):
    network, _ = random_network(seed, count=3)
    plain = h2.DistributedGrayBox().design(network)
    centre = h2.Plant.sample(network, 0)
    wanted = [S(objective="hinf"), S(input_rms=3 * max(centre.input_rms(plain).values()))][seed % 2]
    result = h2.DistributedGrayBox(specifications=wanted).design(network)
    for edge in range(4):
        assert_specified(h2.Plant.sample(network, edge, edge=True), result)


@pytest.mark.parametrize(
    "method", [h2.DistributedRefined(specifications=WANTED[0]), h2.Structured(specifications=WANTED[1])]
)
def test_the_methods_beyond_the_lmi(method, line):
    result = method.design(network := line.experiment(0.1))
    assert result.ran == method.name and result.verify(network, exact=True)
    assert_specified(line, result)


def game_optimum(plant):
    """Bisect on the full-information game's Riccati equation, as SciPy solves it."""
    system, m = plant.system, len(plant.model.inputs)
    d, low, high = system.ninputs - m, 0.01, 100.0
    while high > low * (1 + 1e-6):
        gamma = (low * high) ** 0.5
        R = np.diag([-(gamma**2)] * d + [1.0] * m)
        try:
            P = linalg.solve_discrete_are(system.A, system.B, np.eye(system.nstates), R)
            K = np.linalg.solve(R + system.B.T @ P @ system.B, system.B.T @ P @ system.A)
            residual = system.A.T @ P @ (system.A - system.B @ K) + np.eye(system.nstates) - P
            room = gamma**2 * np.eye(d) - system.B[:, :d].T @ P @ system.B[:, :d]
            solved = (
                np.abs(residual).max() < 1e-6
                and min(np.linalg.eigvalsh(P)[0], np.linalg.eigvalsh(room)[0]) > 0
            )
        except np.linalg.LinAlgError:
            solved = False
        low, high = (low, gamma) if solved else (gamma, high)
    return high


@pytest.mark.parametrize(
    "solver", [h2.RiccatiSolver(), h2.ADMMSolver(), h2.CVXPYSolver()], ids=lambda one: one.name
)
@pytest.mark.parametrize("seed", range(2))
def test_the_hinf_bound_of_a_known_model_is_the_games(solver, seed):
    plant = h2.swing_plant([(1, 2), (2, 3)], seed=seed)
    result = h2.ModelBased(solver, specifications=S(objective="hinf")).design(plant.model)
    assert 1 - 1e-5 < result.hinf_bound / game_optimum(plant) < 1.001


def test_the_scores_are_those_of_a_sweep_and_of_a_lyapunov_equation(line):
    K = h2.ModelBased().design(line.model).K
    loop = line.closed_loop(K)
    sweep = np.linalg.norm(loop(np.exp(1j * np.linspace(0, np.pi, 4000))), 2, axis=(0, 1)).max()
    assert sweep <= line.hinf_norm(K) * (1 + 1e-6) < sweep * 1.0001
    assert line.decay_rate(K) == pytest.approx(np.abs(loop.poles()).max())
    assert list(line.input_rms(K).values()) == pytest.approx(
        np.diag(K @ control.dlyap(loop.A, loop.B @ loop.B.T) @ K.T) ** 0.5
    )
    assert line.hinf_norm(-K) == np.inf


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("kind", [h2.DistributedGrayBox, h2.ModelBased])
@pytest.mark.parametrize("key", ["decay", "hinf_bound", "input_rms"])
def test_a_stronger_claim_than_is_true_fails(key, kind, exact, line, tmp_path):
    result = kind(specifications=WANTED[-1]).design(line.model)
    true = {"decay": line.decay_rate(result), "hinf_bound": line.hinf_norm(result)}
    result.save(path := tmp_path / "result.json")
    claim = 0.999 * true.get(key, max(line.input_rms(result).values()))
    path.write_text(json.dumps(json.loads(path.read_text()) | {key: claim}))
    with pytest.raises(h2.CertificateError, match="may exceed" if key == "input_rms" else "dissipation"):
        h2.load_result(path).verify(line.model, exact=exact)


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("kind", [h2.DistributedGrayBox, h2.ModelBased])
def test_a_covariance_bound_is_checked_too(kind, exact, line):
    result = kind(specifications=S(input_rms=0.9)).design(line.model)
    P = result.certificate.covariance.P
    smaller = 100 * P if kind is h2.ModelBased else {name: 100 * block for name, block in P.items()}
    for forged, reason in [
        (None, "covariance"),
        (attrs.evolve(result.certificate.covariance, P=smaller), "dissipation"),
    ]:
        with pytest.raises(h2.CertificateError, match=reason):
            attrs.evolve(result, certificate=attrs.evolve(result.certificate, covariance=forged)).verify(
                line.model, exact=exact
            )


def test_what_cannot_be_taken_is_refused(line):
    shared = h2.Network([attrs.evolve(s, channels=["wind"]) for s in line.model])
    for method, network, reason in [
        (h2.DistributedRefined(specifications=S(hinf=3)), line.model, "no other constraint"),
        (h2.ModelBased(h2.RiccatiSolver(), specifications=S(input_rms=1)), line.model, "input_rms"),
        (h2.DistributedGrayBox(specifications=S(hinf=9)), shared, "shared disturbances"),
        (h2.DistributedGrayBox(specifications=S(input_rms={"nothing": 1})), line.model, "nothing"),
    ]:
        with pytest.raises(h2.InputError, match=reason):
            method.design(network)
    assert_specified(h2.Plant.from_network(shared), h2.ModelBased(specifications=WANTED[1]).design(shared))
    own = h2.DistributedGrayBox(specifications=S(hinf=9)).design(line.model)
    with pytest.raises(h2.CertificateError, match="shared disturbances"):
        h2.check_certificate(shared, own.gains, own.certificate)
    for bad in ({"decay": 1.5}, {"hinf": 0}, {"objective": "h3"}, {"input_rms": {"u": -1}}):
        with pytest.raises(h2.InputError, match=next(iter(bad))):
            S(**bad)


def test_a_method_cannot_drop_its_specifications(line):
    class Forgetful(h2.DistributedGrayBox):
        def _design(self, network):
            plain = h2.DistributedGrayBox().design(network)
            return h2.Proposal(plain.gains, plain.certificate)

    assert Forgetful(specifications=S(decay=0.5)).design(line.model).status == "solver_failed"


def test_the_commands(run, problem):
    status, text = run("design", problem, "--decay", 0.9, "--objective", "hinf", "--out", "result.json")
    assert status == 0 and "H-infinity norm is at most" in text and "poles lie within 0.9" in text
    assert run("verify", problem, "result.json", "--exact")[0] == 0
    status, text = run("design", problem, "--method", "least-squares-lqr", "--decay", 0.9)
    assert status == 2 and "no specifications" in text
    assert run("design", problem, "--input-rms", "1", "u1=2")[0] == 2
    status, text = run("compare", "--problem", problem, "--method", "structured", "--hinf", 3)
    assert status == 0 and "Hinf bound" in text


def test_an_hinf_limit_that_small_weights_cannot_meet():
    plant = h2.swing_plant([(k, k + 1) for k in range(5)])
    result = h2.CentralizedGrayBox(h2.RiccatiSolver(), specifications=S(hinf=2.0)).design(
        plant.experiment(0.01)
    )
    assert result.converged and not result.message
    assert_specified(plant, result)


@pytest.mark.parametrize("wanted", [{"objective": "hinf"}, {"input_rms": 0.8}])
def test_a_common_number_settles_on_a_long_chain_as_fast_as_the_rest(wanted):
    plant, wanted = h2.swing_plant([(k, k + 1) for k in range(1, 12)]), h2.Specifications(**wanted)
    ours, central = (
        h2.DistributedGrayBox(solver, specifications=wanted).design(plant.experiment(0.01))
        for solver in (h2.ADMMSolver(max_rounds=70), h2.CVXPYSolver())
    )
    assert ours.converged
    assert (ours.hinf_bound or ours.h2_bound) == pytest.approx(
        central.hinf_bound or central.h2_bound, rel=1e-3
    )
