"""Wherever a set is restricted, merged, shifted or rounded, it still holds every plant of its definition."""

import warnings

import attrs
import campaign_trials as campaign
import control
import numpy as np
import pytest
from places import STORED
from truth import MODEL, one_subsystem, random_network, true_norm, uniform

import h2synth as h2
from h2synth.data.rounding import infer_rounding, read_grid
from h2synth.design.methods.catalog import METHODS

FALSE = STORED / "false"
SOLVED = [h2.DistributedGrayBox(), h2.CentralizedGrayBox()]


def assert_holds(network, result, models):
    assert result.verify(network, exact=True) == pytest.approx(result.h2_bound, rel=1e-9)
    for model in models:
        truth = {s.name: np.hsplit(np.array(model, float), [len(s.states)]) for s in network}
        assert true_norm(network, truth, result.K) <= result.h2_bound


@pytest.mark.parametrize("first", range(0, 48, 8))
def test_a_short_campaign(first):
    for _, name, outcome, remark, _ in map(campaign.trial, range(first, first + 8)):
        # The campaign calls a failure "missed" if another solver finds a controller.
        assert outcome in ("certified exactly", "infeasible", "not_converged", "solver_failed"), (
            name,
            remark,
        )


@pytest.mark.filterwarnings("ignore::h2synth.DataWarning")
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("name", ["nominal", "hull", "coarse"])
def test_a_false_result_of_the_first_release_opens_and_fails(name, exact):
    result = h2.load_result(FALSE / f"{name}.json")
    assert result.certified
    with pytest.raises(h2.CertificateError, match=r"does not hold|cone|not bound|do not determine"):
        result.verify(h2.load_problem(FALSE / f"{name}.toml"), exact=exact)


@pytest.mark.parametrize("method", SOLVED, ids=lambda m: m.name)
def test_a_nominal_at_a_known_entry(method):
    network = h2.load_problem(FALSE / "nominal.toml")
    Delta = np.array([[0.49, 0.42], [0, 0.49]])
    assert np.linalg.norm(Delta - 0.21, 2) < 0.36
    assert_holds(network, method.design(network), [[[0.49, 0.42, 0], [0.65, 0.49, 1]]])


@pytest.mark.parametrize("width", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("kind", ["hull", "interval", "ball", "quadratic"])
def test_a_narrow_prior_far_from_zero(kind, width):
    near, far = np.array([[0.9995, 0.002]]), np.array([[0.9995 + width / 4, 0.002 - width / 4]])
    middle, radius = (near + far) / 2, 0.51 * np.linalg.norm(far - near)
    prior = {
        "hull": h2.ConvexHull([near, far]),
        "interval": h2.IntervalBound(np.minimum(near, far), np.maximum(near, far)),
        "ball": h2.NormBound(radius, middle),
        "quadratic": h2.QuadraticBound(-1.0, middle.T, radius**2 + 1e-15 - middle @ middle.T),
    }[kind]
    network = h2.Network([h2.BlackBoxSubsystem(name="s", states=["x"], inputs=["u"], prior=prior)])
    for method in SOLVED:
        result = method.design(network)
        assert_holds(network, result, [near, far])
        assert result.h2_bound < 1.25 * np.sqrt(control.dlqr(far[0, 0], far[0, 1], 1, 1)[1][0, 0])


def test_a_signal_that_repeats_within_a_prior_is_not_merged():
    def subsystem(k):
        x, u = np.random.default_rng(k).normal(size=(2, 1, 8, 1))
        data = h2.Dataset(np.concatenate([x, 0.6 * x + u], axis=2), u, [f"x{k}"], [f"u{k}"])
        model = h2.LFT(0.4, 1.0, 1.0, [[1.0], [1.0]], None)
        knowledge = {"data": data, "noise": h2.EnergyBound(100), "prior": h2.IntervalBound(-0.35, 0.35)}
        return h2.LFTSubsystem(
            name=f"s{k}", states=[f"x{k}"], inputs=[f"u{k}"], model=model, R=100, **knowledge
        )

    network = h2.Network([subsystem(0), subsystem(1)])
    assert_holds(network, h2.CentralizedGrayBox().design(network), [[[1.1, 1]], [[-0.3, 1]]])


@pytest.mark.parametrize(
    "logged",
    [
        lambda x: np.round(x + 50, 2) - 50,
        lambda x: np.round(x / 0.0137) * 0.0137,
        lambda x: np.round(np.round(x / 0.0322) * 0.0322, 2),
    ],
    ids=["offset", "steps", "printed steps"],
)
def test_rounding_that_matters_is_covered(logged):
    u = np.random.default_rng(0).uniform(-1, 1, 300)
    x = logged(np.append(0, np.cumsum(0.2 * u)))
    energy = 1.01 * np.linalg.lstsq(np.column_stack([x[:-1], u]), x[1:])[1][0]
    subsystem = h2.BlackBoxSubsystem(
        name="s", states=["x[0]"], inputs=["u[0]"], data=h2.Dataset(x, u), noise=h2.EnergyBound(energy)
    )
    with pytest.warns(h2.DataWarning, match="The certificate covers that"):
        result = h2.CentralizedGrayBox().design(network := h2.Network([subsystem]))
    assert_holds(network, result, [[[1.0, 0.2]]])
    stated = h2.Network([attrs.evolve(subsystem, data=h2.Dataset(x, u, resolution=0))])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert h2.CentralizedGrayBox().design(stated).h2_bound < result.h2_bound


def test_rounding_that_is_left_out_is_warned_of(tmp_path):
    network, _ = one_subsystem(h2.EnergyBound(1.0), uniform(0.1))
    signals = np.round(network["only"].data.signals, 2).reshape(3, -1, 2)
    data = h2.Dataset(signals[:2], signals[2:], ["a", "b"], ["u"])
    with pytest.warns(h2.DataWarning, match="steps of up to 0.01"):
        result = h2.DistributedGrayBox().design(h2.Network([attrs.evolve(network["only"], data=data)]))
    assert "State resolution" in result.message


def test_exact_short_numbers_are_left_alone():
    x, u = np.random.default_rng(0).integers(-5, 5, (2, 20)), np.arange(20.0)[None] % 3
    data = h2.Dataset(np.stack([x, MODEL @ np.vstack([x, u])], axis=2), u[..., None], ["a", "b"], ["u"])
    subsystem = h2.BlackBoxSubsystem(
        name="s", states=["a", "b"], inputs=["u"], data=data, noise=h2.EnergyBound(0)
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = h2.CentralizedGrayBox().design(h2.Network([subsystem]))
    np.testing.assert_allclose(result.K, control.dlqr(MODEL[:, :2], MODEL[:, 2:], np.eye(2), 1)[0], atol=1e-4)


@pytest.mark.parametrize("samples", [30, 300, 3000])
def test_the_grid_is_read_off_the_values(samples):
    rng = np.random.default_rng(samples)
    for step in 10 ** rng.uniform(-4, -1, 20):
        values = rng.normal(size=samples)
        on_grid, printed = (
            np.round(values / step) * step + 273.15,
            np.round(np.round(values / step) * step, 7),
        )
        found = [max(read_grid(row, infer_rounding(row[None])[0][0])) for row in (values, on_grid, printed)]
        assert found == pytest.approx([0, step, step], rel=0.01)


def test_a_period_of_one_second_is_a_period():
    with pytest.raises(h2.InputError, match="period is 1"):
        h2.Plant(control.ss(0.5, 1, 1, 0, 1.0), {"a": ([0], [0])}, dt=0.1)


def test_a_response_that_skips_samples_is_not_of_the_networks_period():
    system = control.ss(-1.1, 1, 1, 0, 0.1)
    runs = [control.forced_response(system, 0.2 * np.arange(6), np.full(6, u), 1 - u) for u in (1, -0.5, 0.3)]
    subsystem = h2.BlackBoxSubsystem(
        name="a",
        states=["x[0]"],
        inputs=["u[0]"],
        data=h2.Dataset.from_response(runs),
        noise=h2.EnergyBound(1e-8),
    )
    with pytest.raises(h2.InputError, match=r"advance by 0\.2 a step"):
        h2.Network([subsystem], dt=0.1)
    assert h2.Network([subsystem], dt=0.2).dt == 0.2


@pytest.mark.parametrize("name", campaign.CERTIFYING)
def test_the_exact_check_agrees_with_the_plain_one_and_sees_a_small_lie(ring, name):
    network = ring.model if name == "model-based" else random_network(7, per_sample=True, count=3)[0]
    result = METHODS[name]().design(network)
    assert 0.1 * result.h2_bound < result.verify(network, exact=True) <= result.h2_bound
    P = result.certificate.P
    smaller = 0.97 * P if isinstance(P, np.ndarray) else {key: 0.97 * block for key, block in P.items()}
    with pytest.raises(h2.CertificateError):
        attrs.evolve(result, certificate=attrs.evolve(result.certificate, P=smaller)).verify(
            network, exact=True
        )


def test_the_exact_check_from_the_command_line(run, problem, ring):
    run("design", problem, "--method", "distributed-refined", "--out", "r.json")
    assert run("verify", problem, "r.json", "--exact")[1].startswith("Verified exactly: ")
    h2.save_problem(ring.experiment(1.0, noise_model="confidence"), problem)
    run("design", problem, "--out", "r.json")
    assert run("verify", problem, "r.json", "--exact")[1].startswith(
        "Verified exactly, given the fitted set of plants"
    )


def test_the_exact_check_says_when_a_set_is_beyond_it():
    network, _ = one_subsystem(
        h2.PerSampleBound(0.1).with_multiplier(h2.EnergyBound(0.3).multiplier), uniform(0.05)
    )
    with pytest.raises(h2.InputError, match="only the built-in sets"):
        h2.DistributedGrayBox().design(network).verify(network, exact=True)


def test_a_narrow_quadratic_bound_is_symmetric_to_the_rounding_of_its_terms():
    center = np.random.default_rng(0).normal(size=(2, 40))
    R = 1e-8 * np.eye(2) - center @ center.T
    R[0, 1] = np.nextafter(R[0, 1], np.inf)
    assert h2.QuadraticBound(-1.0, center.T, R).contains(center)
    with pytest.raises(h2.InputError, match="symmetric"):
        h2.QuadraticBound(-1.0, None, [[1.0, 0.5], [0.0, 1.0]])
