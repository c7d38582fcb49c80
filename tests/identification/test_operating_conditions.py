"""Offsets, weather, downsampling, inputs that reach a neighbour, sensor errors and loads."""

import itertools

import attrs
import control
import numpy as np
import pytest
from rigs import cost, masses, matrices, record, rooms
from scipy import linalg, signal

import h2synth as h2

A, B = np.array([[0.9, 0.2], [-0.1, 0.8]]), np.array([[0.1], [0.5]])
AGENT_METHODS = [h2.DistributedGrayBox(), h2.DistributedRefined()]


def simulate(u, noise, drive=0.0, start=(0.0, 0.0)):
    x = np.empty((2, u.shape[1] + 1))
    x[:, 0], pushed = start, B @ u + noise + drive
    for k in range(u.shape[1]):
        x[:, k + 1] = A @ x[:, k] + pushed[:, k]
    return x


def pair(x, u, **fields):
    data = h2.Dataset(x, u, ["a", "b"], ["u"])
    return h2.Network([h2.GrayBoxSubsystem(name="s", states=["a", "b"], inputs=["u"], data=data, **fields)])


def squared_norm(A, B, B_d, K, Q=None):
    F = A - B @ K
    assert np.abs(np.linalg.eigvals(F)).max() < 1
    weight = (np.eye(len(A)) if Q is None else Q) + K.T @ K
    return np.trace(B_d.T @ linalg.solve_discrete_lyapunov(F.T, weight) @ B_d)


@pytest.mark.parametrize("noise", [h2.ConfidenceSet(), h2.PerSampleBound(0.015)], ids=str)
def test_a_fitted_operating_point_is_an_equilibrium_and_changes_nothing_else(noise):
    rng = np.random.default_rng(0)
    u = rng.normal(size=(1, 400))
    x = simulate(u, rng.uniform(-0.01, 0.01, (2, 400)), start=(30, -30))
    near, far = (
        h2.DistributedGrayBox().design(
            pair(x + levels[:2], u + levels[2], noise=noise, operating_point="fit")
        )
        for levels in np.array([[0, 0, 0], [1000, -50, 70]])[..., None]
    )
    np.testing.assert_allclose(near.K, far.K, rtol=1e-4)
    point = np.array([far.operating_point[name] for name in "abu"]) - [1000, -50, 70]
    np.testing.assert_allclose(A @ point[:2] + B[:, 0] * point[2], point[:2], atol=2e-3)
    assert squared_norm(A, B, np.eye(2), far.K) < far.h2_bound**2


def test_the_operating_point_of_a_network_is_an_equilibrium():
    rig, rng = rooms(4), np.random.default_rng(0)
    y, u = record(rig._replace(W=0.1 * rig.W), rng.normal(size=(4, 1500)) + 3 * np.linspace(0, 1, 1500), rng)
    names = [[f"{kind}{k}" for k in range(4)] for kind in "yu"]
    near = [[j for j in (k - 1, k + 1) if 0 <= j < 4] for k in range(4)]
    subsystems = [
        h2.OutputSubsystem(
            name=f"s{k}",
            outputs=[f"y{k}"],
            inputs=[f"u{k}"],
            neighbors={f"s{j}": [f"y{j}"] for j in near[k]},
            neighbor_inputs={f"s{j}": [f"u{j}"] for j in near[k]},
            data=h2.Dataset(y + 20, u + 50, *names),
            noise=h2.ConfidenceSet(),
            lags=2,
            operating_point="fit",
        )
        for k in range(4)
    ]
    point = h2.DistributedGrayBox().design(h2.Network(subsystems)).operating_point
    y0, u0 = (np.array([point[name] for name in own]) for own in names)
    np.testing.assert_allclose(
        y0 - 20, rig.C @ np.linalg.solve(np.eye(8) - rig.A, rig.B @ (u0 - 50)), atol=0.05
    )


@pytest.mark.parametrize("method", [*AGENT_METHODS, h2.Structured()], ids=lambda m: m.name)
def test_a_shared_disturbance_is_fed_forward_and_its_bound_counts_it_once(method):
    rng, room = np.random.default_rng(0), np.array([[0.8, 0.15], [0.15, 0.8]])
    w, u, x = (
        signal.lfilter([1], [1, -0.9], rng.normal(size=3000)),
        rng.normal(size=(2, 3000)),
        np.zeros((2, 3001)),
    )
    for k in range(3000):
        x[:, k + 1] = room @ x[:, k] + 0.5 * u[:, k] + 0.3 * w[k] + 0.01 * rng.normal(size=2)
    data = h2.Dataset(x, np.vstack([u, w]), ["a", "b"], ["ua", "ub", "outdoor"])
    common = {"data": data, "noise": h2.ConfidenceSet(), "disturbances": ["outdoor"], "B_d": 0.01}
    network = h2.Network(
        [
            h2.BlackBoxSubsystem(name=i, states=[i], inputs=[f"u{i}"], neighbors={j: [j]}, **common)
            for i, j in ["ab", "ba"]
        ]
    )
    result = method.design(network)
    controller, fitted = result.controller(), result.fitted(network)["a"]
    assert controller.input_labels == ["a", "b", "outdoor"]
    whole = np.block([[room, np.full((2, 1), 0.3)], [0, 0, fitted.lft.A[1, 1]]])
    plant = whole, 0.5 * np.eye(3, 2), np.diag([0.01, 0.01, fitted.B_d[1, 1]])
    true, blind = (squared_norm(*plant, -controller.D * mask, np.diag([1, 1, 0])) for mask in (1, [1, 1, 0]))
    assert fitted.lft.A[1, 1] == pytest.approx(0.9, abs=0.02) and true < 0.8 * blind
    assert true < result.h2_bound**2 < (1.1 if method.name == "structured" else 3) * true


def test_downsampling_is_exact_although_the_inputs_move_within_a_step():
    u = np.random.default_rng(0).normal(size=(1, 400))
    network = pair(simulate(u, 0.0), u, noise=h2.EnergyBound(1e-12), downsample=4)
    slow = np.linalg.matrix_power(A, 4), sum(np.linalg.matrix_power(A, k) for k in range(4)) @ B
    np.testing.assert_allclose(
        h2.CentralizedGrayBox().design(network).K, control.dlqr(*slow, np.eye(2), 1)[0], rtol=1e-3
    )


@pytest.mark.parametrize(
    "method", [*AGENT_METHODS, h2.Structured(), h2.DistributedGrayBox(h2.CVXPYSolver())], ids=lambda m: m.name
)
def test_a_plant_sampled_with_a_hold_is_designed_for_as_it_is(method, tmp_path):
    system = control.ss([[0.5, 1], [1, 0]], np.hstack([np.eye(2), np.eye(2)]), np.eye(2), 0)
    parts = {name: {"states": [k], "inputs": [k], "disturbances": [2 + k]} for k, name in enumerate("ab")}
    plant, true = h2.Plant(system, parts, dt=0.5, discretize="zoh"), system.sample(0.5, "zoh")
    for network in (plant.model, plant.experiment(1e-3, samples=100)):
        h2.save_problem(network, tmp_path / "p.toml")
        result = method.design(h2.load_problem(tmp_path / "p.toml"))
        norm = np.sqrt(squared_norm(true.A, true.B[:, :2], true.B[:, 2:], result.K))
        assert plant.h2_norm(result) == pytest.approx(norm) and norm <= result.verify(network)
        assert norm < (1.5 if method.name == "distributed-gray-box" else 1.01) * plant.optimal_h2_norm


@pytest.mark.parametrize("seed", range(6))
def test_bounds_hold_when_inputs_cross_the_arcs_of_a_directed_graph(seed):
    rng = np.random.default_rng(seed)
    arcs, acts = (np.kron(rng.random((3, 3)) < 0.5, np.ones((2, columns))) for columns in (2, 1))
    own = np.kron(np.eye(3), np.ones((2, 1)))
    F = 0.4 * rng.normal(size=(6, 6)) * np.where(own @ own.T, 1, 0.3 * arcs)
    G = rng.normal(size=(6, 3)) * np.where(own, 1, 0.3 * acts)
    plant = h2.Plant(
        control.ss(F, G, np.eye(6), 0, 1), {f"s{k}": ([2 * k, 2 * k + 1], [k]) for k in range(3)}
    )
    network = plant.experiment(0.01, seed, samples=100)
    bounds = []
    for method in AGENT_METHODS:
        result = method.design(network)
        bounds.append(result.h2_bound)
        assert squared_norm(F, G, np.eye(6), result.K) < result.h2_bound**2
        assert all(h2.Plant.sample(network, k, edge=True).h2_norm(result) < result.h2_bound for k in range(5))
    assert (
        bounds[1]
        < bounds[0]
        == pytest.approx(h2.DistributedGrayBox(h2.CVXPYSolver()).design(network).h2_bound, rel=2e-3)
    )


@pytest.mark.parametrize("seed", range(4))
def test_hard_sensor_errors_are_covered_more_tightly_than_as_rounding(seed):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=(1, 200))
    x = simulate(u, 0.0)
    # Errors at their bound, and with the signs that mislead a fit most.
    seen = x + 0.02 * [np.sign(x), -np.sign(x), rng.choice([-1, 1], x.shape), np.sign(x[::-1])][seed]
    network = pair(seen, u, noise=h2.EnergyBound(0), sensor_error={"a": 0.02, "b": 0.02})
    result = h2.CentralizedGrayBox().design(network)
    rounded = h2.Dataset(seen, u, ["a", "b"], ["u"], resolution={"a": 0.04, "b": 0.04})
    coarse = h2.CentralizedGrayBox().design(
        h2.Network([attrs.evolve(network["s"], data=rounded, sensor_error={})])
    )
    assert squared_norm(A, B, np.eye(2), result.K) < result.h2_bound**2 < 0.95 * coarse.h2_bound**2
    with pytest.raises(h2.InconsistentDataError):
        h2.CentralizedGrayBox().design(
            pair(seen, u, noise=h2.EnergyBound(0), sensor_error={"a": 1e-4, "b": 1e-4})
        )


@pytest.mark.parametrize("known", [B, None])
def test_a_load_at_an_input_of_measured_states(known):
    rng = np.random.default_rng(0)
    u = rng.normal(size=(1, 100))
    x = simulate(u, rng.uniform(-0.01, 0.01, (2, 100)))
    result = h2.CentralizedGrayBox().design(pair(x, u, B=known, noise=h2.EnergyBound(0.01), load={"u": 5.0}))
    true = squared_norm(A, B, np.hstack([np.eye(2), 5 * B]), result.K)
    assert true < result.h2_bound**2 < 1.25 * true


@pytest.mark.parametrize(("count", "size"), list(itertools.product([1, 2], [0.3, 3.0])))
def test_the_bound_covers_an_unmeasured_load_and_the_controller_answers_it(count, size):
    rig, rng = masses(count), np.random.default_rng(0)
    names, rig = [[f"{kind}{k}" for k in range(count)] for kind in "yu"], rig._replace(W=0.01 * rig.W)
    data = h2.Dataset(*record(rig, rng.normal(size=(count, 2000)), rng), *names)

    def design(load):
        others = [{f"s{j}": [own[j]] for j in range(count) if j != k} for k in range(count) for own in names]
        subsystems = [
            h2.OutputSubsystem(
                name=f"s{k}",
                outputs=[f"y{k}"],
                inputs=[f"u{k}"],
                neighbors=others[2 * k],
                neighbor_inputs=others[2 * k + 1],
                data=data,
                noise=h2.ConfidenceSet(),
                R=0.1,
                load={f"u{k}": load},
            )
            for k in range(count)
        ]
        result = h2.Structured().design(h2.Network(subsystems))
        return cost(
            rig.with_load(size), matrices(result.controller()), np.eye(count), 0.1 * np.eye(count)
        ), result.h2_bound**2

    (true, bound), (unprepared, _) = design(size), design(0)
    assert true < bound and true < 0.95 * unprepared
