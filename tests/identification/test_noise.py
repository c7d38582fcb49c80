"""The statistical conditions: sets hold the truth, and bounds cover all the noise that the log shows."""

import attrs
import numpy as np
import pytest
from places import STORED
from scipy import linalg, signal

import h2synth as h2
from h2synth.controllers.filter_bank import Bank
from h2synth.identification.armax.estimate import Risk, estimate
from h2synth.identification.armax.noise_filter import WHITE
from h2synth.identification.disturbances import covering
from h2synth.identification.fitting import Fitting
from h2synth.identification.multiscale.models import MultiscaleModel
from h2synth.identification.multiscale.sets import BankSet
from h2synth.validation.on_draws import draw_check
from h2synth.validation.sampling import level_of

CIRCLE = np.exp(1j * np.append(0, np.geomspace(1e-5, np.pi, 400)))
pytestmark = pytest.mark.filterwarnings("ignore::h2synth.DataWarning")


def simulated(A, B, E, u, rng):
    """Return the states of x+ = A x + B u + E d, for unit white d."""
    x, pushes = np.zeros((len(A), u.shape[1])), B @ u + E @ rng.normal(size=(E.shape[1], u.shape[1]))
    for k in range(u.shape[1] - 1):
        x[:, k + 1] = A @ x[:, k] + pushes[:, k]
    return x


def norms(result, A, B, E, weights):
    """Return the H2 and H-infinity norms, and the largest input, where the controller reads all of x."""
    law = result.controller()
    F = np.block([[A + B @ law.D, B @ law.C], [law.B, law.A]])
    G, u = np.pad(E, ((0, law.nstates), (0, 0))), np.hstack([law.D, law.C])
    C = np.sqrt(weights)[:, None] * np.vstack([np.eye(len(A), len(F)), u])
    X = linalg.solve_discrete_lyapunov(F, G @ G.T)
    responses = C @ np.linalg.solve(CIRCLE[:, None, None] * np.eye(len(F)) - F, G[None] + 0j)
    peak = np.linalg.svd(responses, compute_uv=False).max()
    return np.trace(C @ X @ C.T) ** 0.5, peak, np.diag(u @ X @ u.T).max() ** 0.5


def first_order(rng, rows, size=1.0, **options):
    """Return a subsystem with a log of y+ = 0.7 y + u + size e."""
    u, e = rng.normal(size=(2, rows))
    y = signal.lfilter([0, 1], [1, -0.7], u + size * e)
    options = {"lags": 1, "noise": h2.ConfidenceSet(0.8)} | options
    return h2.OutputSubsystem(
        name="s", outputs=["y"], inputs=["u"], data=h2.Dataset(y, u, ["y"], ["u"]), **options
    )


def on_lags(subsystem):
    found = estimate(subsystem, 1, WHITE, True, Risk(0.2))
    return found.plants.admits(np.array([[0.7, 1.0]])), found.root[0, 0]


def on_a_bank(subsystem):
    (part,) = MultiscaleModel(Fitting(h2.Network([subsystem])), True).parts
    plants = BankSet.fitted(part, Bank(1, 0), 1, None, 1)
    F, W = plants.ellipsoid
    return np.linalg.norm((plants.center - [0.7, 1.0]) @ np.linalg.inv(W)) <= F[0, 0], plants.root[0, 0]


@pytest.mark.parametrize("asymptotic", [False, True])
@pytest.mark.parametrize("fitted", [on_lags, on_a_bank])
def test_sets_for_outputs_hold_the_plant_and_the_size_of_its_noise(fitted, asymptotic):
    rng, noise = np.random.default_rng(0), h2.ConfidenceSet(0.8, asymptotic)
    held, sizes = np.transpose([fitted(attrs.evolve(first_order(rng, 400), noise=noise)) for _ in range(100)])
    assert np.mean(held * (sizes >= 1)) >= 0.8 and np.median(sizes) < 1.3


def test_a_choice_among_lags_shares_the_risk():
    def size(lags, probability):
        one = attrs.evolve(
            first_order(np.random.default_rng(0), 400), lags=lags, noise=h2.ConfidenceSet(probability)
        )
        fitting = Fitting(h2.Network([one]))
        simplest = next(c for c in fitting.candidates() if c.lags == [1] and not c.filtered)
        return fitting.fit(simplest).estimates["s"].plants.evidence.B_d[0, 0]

    # The design chooses among six numbers of lags.
    assert size("auto", 0.94) == pytest.approx(size(1, 0.99), rel=1e-9)
    assert size(1, 0.94) < (1 - 1e-3) * size(1, 0.99)


def test_a_load_is_covered_for_every_plant_that_fits():
    one = first_order(np.random.default_rng(0), 100, load={"u": 10.0})
    fitting = Fitting(h2.Network([one]))
    (fitted,) = fitting.fit(next(c for c in fitting.candidates() if not c.filtered)).network
    gains = [fitted.sample_plant(seed, edge=True)[1][0, 0] for seed in range(40)]
    assert np.ptp(gains) > 0.3 and np.linalg.norm(fitted.B_d[0]) > 10 * max(gains)


def test_a_cost_above_the_bound_on_the_richer_model_fails_the_model_check():
    u, e = np.random.default_rng(0).normal(size=(2, 3000))
    hidden = 0.01 * signal.lfilter([0, 1], [1, -0.9], u + e)
    data = h2.Dataset(signal.lfilter([0, 1], [1, -0.7], u + hidden), u, ["x"], ["u"])
    noise = h2.EnergyBound(1.1 * hidden @ hidden)
    one = h2.BlackBoxSubsystem(name="s", states=["x"], inputs=["u"], data=data, noise=noise)
    result = h2.DistributedGrayBox().design(h2.Network([one]))
    assert result.model_check.status == "failed" and "above the bound" in result.message


@pytest.mark.parametrize("pole", [-0.8, 0.0, 0.9, 0.99])
def test_the_model_of_a_measured_disturbance_lies_above_its_spectrum(pole):
    rng, ratios = np.random.default_rng(0), []
    for w in signal.lfilter([1], [1, -pole], rng.normal(size=(100, 3000)))[:, 1000:]:
        model = covering(h2.Dataset.from_frame({"w": w}), 0)
        ratios.append(np.min(model.push * np.abs((CIRCLE - pole) / (CIRCLE - model.pole))))
    assert np.mean(np.array(ratios) >= 1) > 0.9 and np.median(ratios) < 1.15


def weathered(pole, rows):
    """Return a plant with a measured disturbance, and its network."""
    rng, gain = np.random.default_rng(1), 1 - abs(pole)
    A, B = np.array([[pole, gain], [0, pole]]), np.array([[gain], [0]])
    E, u = np.diag([1e-3, (1 - pole**2) ** 0.5]), 5 * rng.normal(size=(1, rows))
    x, w = simulated(A, B, E, u, rng)
    data = h2.Dataset(x, np.vstack([u, w]), ["x"], ["u", "w"])
    signals = {"states": ["x"], "inputs": ["u"], "disturbances": ["w"]}
    one = h2.BlackBoxSubsystem(name="s", **signals, B_d=1e-3, R=3, data=data, noise=h2.ConfidenceSet())
    return (A, B, E), h2.Network([one])


@pytest.mark.parametrize(("pole", "rows"), [(-0.8, 3000), (0.999, 20_000)])
def test_a_disturbance_that_alternates_or_persists_is_covered(pole, rows):
    plant, network = weathered(pole, rows)
    result = h2.DistributedGrayBox().design(network)
    assert 0.4 < norms(result, *plant, [1, 0, 3])[0] / result.h2_bound < 1
    assert "Warning" not in result.model_check.message


def test_a_disturbance_that_drifts_or_cycles_is_pointed_out():
    def remarks(w):
        u = np.random.default_rng(0).normal(size=len(w))
        data = h2.Dataset(signal.lfilter([0, 1], [1, -0.5], u + w), np.vstack([u, w]), ["x"], ["u", "w"])
        signals = {"states": ["x"], "inputs": ["u"], "disturbances": ["w"]}
        one = h2.BlackBoxSubsystem(name="s", **signals, data=data, noise=h2.EnergyBound(1e-6))
        return h2.DistributedGrayBox().design(h2.Network([one])).model_check.message

    e = np.random.default_rng(1).normal(size=500)
    assert "'w' drifts" in remarks(np.cumsum(e + 0.3))
    assert "'w' is not first-order noise" in remarks(np.sin(np.arange(500) / 4) + 0.01 * e)


def test_under_a_stated_bound_the_noise_may_be_as_large_as_stated():
    one = first_order(np.random.default_rng(0), 40, size=1e-3)
    result = h2.DistributedGrayBox().design(h2.Network([attrs.evolve(one, noise=h2.EnergyBound(39 * 4e-6))]))
    true = norms(result, np.array([[0.7]]), np.eye(1), 2e-3 * np.eye(1), [1, 1])[0]
    assert 0.97 < true / result.h2_bound < 1


@pytest.mark.parametrize("kind", ["states", "outputs"])
def test_a_disturbance_that_moves_within_a_downsampled_step_is_covered(kind):
    rng, factor = np.random.default_rng(0), 5
    A, B, E = np.array([[0.98, 0.3], [0, 0.9]]), np.array([[0.1], [0]]), np.diag([0.02, 0.19**0.5])
    u = np.repeat(10 * rng.normal(size=(1, 3000)), factor, axis=1)
    x, w = simulated(A, B, E, u, rng)
    powers = [np.linalg.matrix_power(A, k) for k in range(factor + 1)]
    lifted = powers[-1], sum(powers[:-1]) @ B, np.hstack([power @ E for power in powers[:-1]])
    data = h2.Dataset(x, np.vstack([u, w]), ["x"], ["u", "w"])
    shared = {
        "inputs": ["u"],
        "disturbances": ["w"],
        "downsample": factor,
        "data": data,
        "noise": h2.ConfidenceSet(),
    }
    one = (
        h2.OutputSubsystem(name="s", outputs=["x"], lags=1, **shared)
        if kind == "outputs"
        else h2.BlackBoxSubsystem(name="s", states=["x"], B_d=np.linalg.norm(lifted[2][0]), **shared)
    )
    result = h2.DistributedGrayBox().design(h2.Network([one]))
    assert 0.6 < norms(result, *lifted, [1, 0, 1])[0] / result.h2_bound < 1


def correlated(rho, kind=h2.BlackBoxSubsystem, noise=None, rows=3000):
    """Return three coupled subsystems whose unit noises have this correlation, and their network."""
    rng, names = np.random.default_rng(0), [f"x{k}" for k in range(3)]
    plant = 0.28 * np.eye(3) + 0.22, 0.5 * np.eye(3), np.linalg.cholesky((1 - rho) * np.eye(3) + rho)
    u = (3 if noise is None else 100) * rng.normal(size=(3, rows))
    data = h2.Dataset(simulated(*plant, u, rng), u, names, ["u0", "u1", "u2"])
    measured = "outputs" if kind is h2.OutputSubsystem else "states"
    subsystems = [
        kind(
            name=x,
            inputs=[f"u{k}"],
            neighbors={other: [other] for other in names if other != x},
            data=data,
            noise=noise or h2.ConfidenceSet(),
            **{measured: [x]},
        )
        for k, x in enumerate(names)
    ]
    return plant, h2.Network(subsystems)


@pytest.mark.parametrize("wanted", [{}, {"objective": "hinf"}, {"input_rms": 0.6}], ids=str)
def test_correlated_noises_are_covered(wanted):
    plant, network = correlated(0.8)
    solver = h2.ADMMSolver(tolerance=0.02)
    result = h2.DistributedGrayBox(solver, specifications=h2.Specifications(**wanted)).design(network)
    claims = result.h2_bound, result.hinf_bound or np.inf, wanted.get("input_rms", np.inf)
    assert np.less(norms(result, *plant, np.ones(6)), claims).all()
    assert "correlated noises" in result.model_check.message and result.verify(network) == result.h2_bound


def test_the_agents_cover_correlated_outputs():
    plant, network = correlated(0.9, h2.OutputSubsystem)
    network = h2.Network([attrs.evolve(s, lags=1, R=30.0) for s in network])
    result = h2.DistributedGrayBox().design(network)
    # The certificate has slack of its own, which would hide draws that fall short.
    trial = draw_check(h2.MultiscaleEstimator(local=True).fit(network), True).trial(
        result.feedback, h2.Specifications()
    )
    covered = trial.bounds(level_of(len(trial.costs), 1, trial.unstable).exceptions)[0][0]
    true = norms(result, *plant, np.repeat([1, 30], 3))[0]
    assert trial.typical**0.5 == pytest.approx(true, rel=0.1) and true < covered
    assert covered <= result.h2_bound * (1 + 1e-9)
    assert "correlated noises" in result.model_check.message


@pytest.mark.parametrize("rho", [0.0, 0.3, 0.8, -0.45])
def test_the_factor_covers_the_correlation_and_little_more(rho):
    factor, unseen = Fitting(correlated(rho)[1]).correlation
    needed = max(1 + 2 * rho, 1 - rho) ** 0.5
    assert needed <= factor < 1.1 * needed and unseen < 1.15


def test_with_states_and_a_stated_bound_correlation_is_pointed_out():
    results = [
        h2.Structured().design(correlated(rho, noise=h2.EnergyBound(450.0), rows=400)[1]) for rho in (0, 0.8)
    ]
    assert [result.model_check.status for result in results] == ["passed", "doubtful"]
    assert "no correlation" in results[0].model_check.message and "are correlated" in results[1].message


def test_every_result_prints_its_assumptions_and_whether_they_are_tested(run, ring):
    h2.save_problem(ring.model, "known.toml")
    h2.save_problem(ring.experiment(0.01), "logged.toml")
    for problem in ("known.toml", "logged.toml"):
        outputs = run("design", problem, "--out", "r.json", "--verbose"), run("verify", problem, "r.json")
        assumptions = h2.load_result("r.json").assumptions
        assert all(text in output for text in assumptions for _, output in outputs)
        assert all("cannot confirm" in text or "model check" in text for text in assumptions)
        assert ("model check tests" in str(assumptions)) == (problem == "logged.toml")


@pytest.mark.parametrize(
    ("name", "reason"),
    [("persistence", "persistence"), ("level", "stated noise bound"), ("correlated", "correlation")],
)
def test_a_false_result_of_the_second_release_opens_and_fails(name, reason):
    result, network = (
        h2.load_result(STORED / f"false/{name}.json"),
        h2.load_problem(STORED / f"false/{name}.toml"),
    )
    with pytest.raises(h2.CertificateError, match=f"left out .*{reason}.*above the bound"):
        result.verify(network)
    assert h2.DistributedGrayBox().design(network).verify(network) > result.h2_bound


def test_a_true_result_of_the_second_release_still_verifies(tmp_path):
    network = h2.load_problem(STORED / "format-1-outputs/weather.toml")
    result = h2.load_result(STORED / "format-1-outputs/weather.json")
    result.save(tmp_path / "again.json")
    for one in (result, h2.load_result(tmp_path / "again.json")):
        assert one.verify(network, exact=True) == pytest.approx(result.h2_bound)
