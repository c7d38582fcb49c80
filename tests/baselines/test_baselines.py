"""The field's baselines, against Riccati solutions, the papers' own forms, and their examples' plants."""

import ast

import control
import cvxpy as cp
import numpy as np
import pytest
from places import ROOT
from published import LAPLACIAN, gaussian, laplacian, mass, unstable, whole
from running import with_keys

import h2synth as h2
from h2synth.cli import main
from h2synth.core.extensible import replace
from h2synth.design.methods.catalog import BASELINES, make_method

BLIND = {"known": "nothing", "prior_margin": None}


def rollouts(count, length, noise, seed, plant=None):
    data = laplacian().simulate(
        count, length, noise=noise, seed=seed, distribution="gaussian", inputs=gaussian
    )
    return (plant or laplacian()).network(data, h2.ConfidenceSet(), **BLIND)


def gain(method, network):
    system = method._design(network).gains
    return None if system is None else -system.D


@pytest.mark.parametrize("name", BASELINES)
def test_each_is_an_ordinary_method(name):
    h2.check_method(method := make_method(name))
    assert method.name == name and method.overridden_hooks == ("_design",)


def test_they_use_public_names_only():
    public = {
        line.partition("(")[0].split(".")[-1]
        for line in (ROOT / "docs/public-api.txt").read_text().split("\n")
    }
    private = {
        x for kind in (h2.Network, h2.Subsystem, h2.Dataset, h2.UncertaintySet) for x in dir(kind)
    } - public
    for file in (ROOT / "h2synth/baselines").glob("*.py"):
        nodes = list(ast.walk(ast.parse(file.read_text())))
        modules = {
            node.module for node in nodes if isinstance(node, ast.ImportFrom) and "h2synth" in node.module
        }
        assert modules <= {"h2synth.baselines.recorded"}
        assert not private & {node.attr for node in nodes if isinstance(node, ast.Attribute)}


@pytest.mark.parametrize(
    "method",
    [h2.SLemma(), h2.RegularizedLQR(robustness=0), h2.RobustSLS(), h2.DeePC(horizon=15)],
    ids=lambda m: m.name,
)
def test_with_next_to_no_noise_each_gives_the_riccati_gain(method):
    A, B, Q = [[1.1, 0.5], [0, 0.6]], [[0.2], [1]], np.diag([3.0, 0.5])
    K = control.dlqr(A, B, Q, 2)[0]
    network = whole(A, B, Q=Q, R=[[2.0]]).experiment(1e-10, episodes=1, gain=0.8 * K, **BLIND)
    assert gain(method, network) == pytest.approx(K, rel=5e-3)


def test_the_s_lemma_agrees_with_the_papers_own_lmi_and_holds_on_the_edge_of_its_set():
    plant = whole([[0.9, 0.5], [0, 1.05]], [[0.2], [1]])
    network = plant.experiment(0.05, samples=20, episodes=4, **BLIND)
    past, after = network.design_data.transitions(network.states)
    data = np.block([[np.eye(2), after], [np.zeros((3, 2)), -past], [np.zeros((5, 22))]])
    N = data @ np.diag([0.05] * 2 + [-1] * 20) @ data.T
    Y, Z, L = cp.Variable((2, 2), symmetric=True), cp.Variable((2, 2), symmetric=True), cp.Variable((1, 2))
    G, zeros = cp.vstack([Y, L]), lambda *shape: np.zeros(shape)
    M = cp.bmat(
        [
            [Y, zeros(2, 3), zeros(2, 2), zeros(2, 3)],
            [zeros(3, 2), zeros(3, 3), G, zeros(3, 3)],
            [zeros(2, 2), G.T, Y, G.T],
            [zeros(3, 2), zeros(3, 3), G, np.eye(3)],
        ]
    )
    constraints = [M - cp.Variable(nonneg=True) * N >> 0, cp.bmat([[Z, np.eye(2)], [np.eye(2), Y]]) >> 0]
    result = h2.SLemma().design(network)
    assert result.claim**2 == pytest.approx(
        cp.Problem(cp.Minimize(cp.trace(Z)), constraints).solve("CLARABEL"), rel=1e-3
    )
    assert all(h2.Plant.sample(network, k, edge=True).h2_norm(result) <= result.claim for k in range(20))


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(("bound", "least"), [(0.1, 10), (0.5, 3)])
def test_the_s_lemma_stabilises_its_papers_plant_whenever_the_data_are_informative(bound, least):
    def margin(past, after):
        """The largest beta of the paper's condition for quadratic stabilisation."""
        model, white = after @ np.linalg.pinv(past), np.linalg.inv(np.linalg.cholesky(past @ past.T))
        slack = 20 * bound * np.eye(3) - (after - model @ past) @ (after - model @ past).T
        Y, beta, gap = cp.Variable((3, 3), symmetric=True), cp.Variable(), np.zeros((3, 5))
        side = np.vstack([model, white]) @ cp.vstack([Y, cp.Variable((2, 3))])
        corner = cp.bmat([[Y - slack - beta * np.eye(3), gap], [gap.T, np.eye(5)]])
        return cp.Problem(cp.Maximize(beta), [cp.bmat([[corner, side], [side.T, Y]]) >> 0]).solve("CLARABEL")

    found = 0
    for seed in range(10):
        data = unstable().simulate(1, 20, noise=np.sqrt(bound / 3), seed=seed, inputs=gaussian, initial=1.0)
        K = gain(h2.SLemma(), network := unstable().network(data, h2.EnergyBound(20 * bound), **BLIND))
        # At the very edge of feasibility, the H2 norm grows beyond the solver's reach.
        assert (
            unstable().decay_rate(K) < 1
            if K is not None
            else margin(*data.transitions(network.states)) < bound
        )
        found += K is not None
    assert found >= least


@pytest.mark.parametrize(("noise", "certain", "robust"), [(0.01, 2.6e-5, 0.0035), (0.1, 0.0026, 0.0074)])
def test_regularized_lqr_has_its_papers_median_loss_of_optimality(noise, certain, robust):
    plant = whole(LAPLACIAN, np.eye(3), R=1e-3 * np.eye(3))
    logs = [rollouts(1, 20, noise, seed, plant) for seed in range(20)]
    for method, published in [(h2.RegularizedLQR(100, 0), certain), (h2.RegularizedLQR(0, 1), robust)]:
        losses = [(plant.h2_norm(gain(method, log)) / plant.optimal_h2_norm) ** 2 - 1 for log in logs]
        assert np.median(losses) == pytest.approx(published, rel=0.35)


def test_the_exact_penalty_is_least_squares_with_lqr_and_none_at_all_fails():
    past, after = (network := rollouts(1, 20, 0.1, 0)).design_data.transitions(network.states)
    K = control.dlqr(*np.hsplit(after @ np.linalg.pinv(past), 2), 1e-3 * np.eye(3), np.eye(3))[0]
    assert gain(h2.RegularizedLQR(100, 0), network) == pytest.approx(K, abs=5e-4)
    assert laplacian().decay_rate(gain(h2.RegularizedLQR(0, 0), network)) > 1


def test_robust_sls_stabilises_where_the_nominal_design_does_not():
    logs = [rollouts(100, 6, 1.0, seed) for seed in range(8)]
    norms = [(laplacian().h2_norm(one.gains), one.claim) for one in map(h2.RobustSLS()._design, logs)]
    assert all(true <= claim for true, claim in norms)
    nominal = [gain(h2.RegularizedLQR(100, 0), rollouts(20, 6, 1.0, seed)) for seed in range(20)]
    assert any(laplacian().decay_rate(K) > 1 for K in nominal)


def test_the_claim_of_robust_sls_holds_on_the_edge_of_its_balls():
    proposal, rng = h2.RobustSLS((0.05, 0.1))._design(rollouts(10, 6, 1e-9, 0)), np.random.default_rng(0)
    for _ in range(30):
        dA, dB = (np.linalg.qr(rng.normal(size=(3, 3)))[0] for _ in range(2))
        edge = whole(LAPLACIAN + 0.05 * dA, np.eye(3) + 0.1 * dB, Q=1e-3 * np.eye(3))
        assert edge.h2_norm(proposal.gains) <= proposal.claim


@pytest.mark.parametrize("name", ["subspace-lqg", "deepc"])
@pytest.mark.parametrize("feedback", [None, [[0.25]]])
def test_outputs_give_nearly_lqg_also_under_feedback(name, feedback):
    (row,) = h2.compare(mass(), [name], samples=2000, gain=feedback)
    assert row.status == "certified" and 1 <= row.cost_ratio < 1.02 and row.h2_norm <= row.h2_bound


def test_deepc_is_its_linear_law_until_a_limit_acts_and_then_does_better_than_clipping():
    plant = whole([[1, 1], [0, 1]], [[0], [1]], R=[[0.01]])
    network = plant.experiment(1e-4, episodes=1, gain=[[0.2, 0.8]])
    result = h2.DeePC().design(with_keys(network, limits={"u[0]": (-0.5, 0.5)}))
    calm = h2.Simulation(
        plant, disturbances=dict.fromkeys(["disturbance[0]", "disturbance[1]"], 0.01), runs=1, steps=60
    )
    assert calm.score(result).mean == pytest.approx(calm.score(result.feedback).mean, rel=1e-5)
    far = h2.Simulation(
        plant, disturbances=calm.disturbances, limits={"u[0]": (-0.5, 0.5)}, initial=[30, 0], runs=1, steps=60
    )
    assert far.score(result).mean < 0.8 * far.score(result.feedback).mean


def test_a_log_too_short_for_any_set_still_gives_the_baselines_controller(tmp_path):
    network = rollouts(1, 30, 0.01, 0)
    assert h2.Auto().design(network).status == "infeasible"
    for name in BASELINES:
        result = make_method(name).design(network)
        assert result.status == "no_guarantee" and "too few" in result.message
    result = h2.RobustSLS().design(network)
    result.save(tmp_path / "r.json")
    assert (stored := h2.load_result(tmp_path / "r.json")).claim == result.claim
    assert laplacian().h2_norm(stored) == laplacian().h2_norm(result) < 1.2 * laplacian().optimal_h2_norm


def test_a_controller_with_no_model_is_simulated_exported_and_reported(tmp_path, capsys):
    network = with_keys(rollouts(1, 30, 0.01, 0), limits={"u[0]": (-1, 1)})
    h2.save_problem(network, problem := tmp_path / "p.toml")
    files = ["--out", str(tmp_path / "r.json"), "--report", str(tmp_path / "r.html")]
    assert main(["design", str(problem), "--method", "robust-sls", *files]) == 1
    assert "too few" in (tmp_path / "r.html").read_text() and "worst case over" not in capsys.readouterr().out
    result, network = h2.load_result(tmp_path / "r.json"), h2.load_problem(problem)
    h2.export_controller(tmp_path / "c.py", result, network, uncertified=True)
    simulation = h2.Simulation(laplacian(), runs=1, steps=20)
    assert simulation.score(result, network).mean == pytest.approx(simulation.score(result).mean)
    with pytest.raises(h2.InputError, match="No model could be fitted"):
        h2.saturation_test(result, network)


def test_a_controller_that_fails_at_the_limits_is_still_scored_and_not_certified():
    plant = whole([[1.3]], [[1.0]])
    network = with_keys(plant.experiment(10.0, episodes=1, gain=[[1.0]]), limits={"u[0]": (-0.01, 0.01)})
    result = h2.RegularizedLQR().design(network)
    assert (result.status, result.stopped_by) == ("no_guarantee", h2.Stop.SATURATION)
    assert plant.h2_norm(result) < 1.01 * plant.optimal_h2_norm


def test_a_false_claim_is_shown_and_certifies_nothing():
    (row,) = comparison = h2.compare(
        laplacian(), [h2.RobustSLS((0, 0))], experiments={"": lambda *_: rollouts(9, 6, 1.0, 2)}
    )
    assert row.claim < row.h2_norm and row.status == "no_guarantee" and row.h2_bound is None
    assert comparison.summary()[0]["false_claims"] == 1 and "not checked" in repr(comparison)


def test_a_controller_whose_certificate_is_withdrawn_is_still_scored():
    network = h2.Network([replace(s, max_order=1) for s in mass().experiment(600, samples=600)], 0.5)
    result = h2.DeePC().design(network)
    assert result.status == "no_guarantee" and "max_order" in result.message
    assert mass().h2_norm(result) < 1.05 * mass().optimal_h2_norm


@pytest.mark.parametrize("name", BASELINES)
def test_a_log_with_no_excitation_gives_no_crash_and_no_certificate(name):
    data = laplacian().simulate(1, 200, noise=0.1, gain=0.2 * np.eye(3), excitation=0)
    assert not make_method(name).design(laplacian().network(data, h2.EnergyBound(10.0), **BLIND)).certified


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: h2.SLemma().design(mass().experiment(600, samples=600)), "needs measured states"),
        (lambda: h2.DeePC(horizon=2.5), "horizon must be a whole number"),
        (lambda: h2.RobustSLS(0.1), "two radii"),
        (lambda: h2.RegularizedLQR(-1), "projection must be"),
    ],
)
def test_bad_input_names_its_cause(call, words):
    with pytest.raises(h2.InputError, match=words):
        call()
