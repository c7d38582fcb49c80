"""Agents of equal shape share their arithmetic, and each must get what it would get alone."""

import gc
import weakref

import numpy as np
import pytest
from scipy import linalg
from truth import random_network

import h2synth as h2
from h2synth.core import batches, factorizations
from h2synth.design.theorem import TheoremOne
from h2synth.lmi import synthesis
from h2synth.lmi.natural_units import priced_units
from h2synth.lmi.variation import Variation
from h2synth.model.uncertain.local import UncertainModel, local_model
from h2synth.solvers.admm import kernel
from h2synth.solvers.admm.compile import compile_parts
from h2synth.solvers.admm.local_agents import LocalAgents
from h2synth.solvers.admm.terms import Terms
from h2synth.validation import model_check

RING = [(k, (k + 1) % 6) for k in range(6)]


def random_values(part, rng):
    values = {key: rng.normal(size=variable.start.shape) for key, variable in part.variables.items()}
    return {key: X + X.T if part.variables[key].kind == "symmetric" else X for key, X in values.items()}


def ring_parts(noise_model):
    """One agent's input does nothing, and another's acts the other way round."""
    theorem = TheoremOne(h2.swing_plant(RING).experiment(0.01, samples=40, noise_model=noise_model))
    for scaled, factor in zip(theorem.scaled.values(), [0.0, -1.0]):
        for matrix in (scaled.model.known, scaled.model.output):
            matrix[:, scaled.model.own_inputs] *= factor
    return theorem.program().parts


def test_batches_keep_the_order_and_their_size(monkeypatch):
    monkeypatch.setattr(batches, "BATCH_ENTRIES", 6)
    calls, sizes = [[np.full(1 + k % 2, k)] for k in range(9)], []

    def first_entries(stack):
        sizes.append(stack.shape)
        return stack[:, 0]

    assert batches.in_batches(first_entries, calls) == list(range(9))
    assert sizes == [(4, 1), (1, 1), (3, 2), (1, 2)]


@pytest.mark.parametrize("case", ["energy", "per_sample", *range(60, 66)])
def test_a_compiled_part_is_its_inequalities(case):
    if isinstance(case, str):
        parts = ring_parts(case)
    else:
        wanted = h2.Specifications(objective="hinf") if case % 3 else h2.Specifications(decay=0.99)
        network = random_network(case, per_sample=case % 2 == 0)[0]
        parts = TheoremOne(network, variation=Variation(wanted)).program().parts
    rng = np.random.default_rng(0)
    for part, compiled in zip(parts, compile_parts(parts), strict=True):
        values = random_values(part, rng)
        x, w = compiled.pack(values)
        expected = linalg.block_diag(*(one.at(values) for one in part.inequalities))
        F = compiled.F0 + Terms([compiled]).combine(x[None])[0]
        size = np.abs(expected).max()
        np.testing.assert_allclose(F[: len(expected), : len(expected)], expected, atol=1e-8 * size)
        assert compiled.cost @ x == pytest.approx(part.cost_at(values))
        for key, value in compiled.unpack(x, w).items():
            np.testing.assert_array_equal(value, values[key])


def test_the_followers_share_their_terms():
    hub = TheoremOne(h2.swing_plant([(0, leaf) for leaf in range(1, 6)]).experiment(0.01)).program().parts[0]
    (compiled,) = compile_parts([hub])
    # Those of the weights, of E_N, E and Y, of S, of the performance LMI, and of the weights' signs.
    assert len(compiled.pairs) <= 2 * 12 + (6 * 4 + 3 + 12) + 6 * 3 + 4 + 2


@pytest.mark.parametrize("noise_model", ["energy", "per_sample"])
def test_an_agents_lmi_is_the_same_alone(noise_model, monkeypatch):
    together = ring_parts(noise_model)
    monkeypatch.setattr(batches, "BATCH_ENTRIES", 0)
    for ours, alone in zip(together, ring_parts(noise_model), strict=True):
        values = random_values(ours, np.random.default_rng(1))
        for first, second in zip(ours.inequalities, alone.inequalities, strict=True):
            np.testing.assert_allclose(first.at(values), second.at(values), atol=1e-12)


def test_natural_units_are_the_riccati_equations():
    """The slow one does not settle with the others, and the last cannot be held at all."""
    rng = np.random.default_rng(2)
    plants = [(rng.normal(size=(2, 2)), rng.normal(size=(2, 1)) * 10 ** rng.uniform(-2, 2)) for _ in range(8)]
    plants += [(np.diag([1 - 1e-6, 0.5]), np.array([[0.0], [1.0]])), (2 * np.eye(2), np.zeros((2, 1)))]
    models = [UncertainModel(np.hstack(plant), np.eye(2), np.eye(3), 1, (), np.ones(2)) for plant in plants]
    *found, (states, _) = priced_units((model, np.zeros(3)) for model in models)
    assert (states > 1e-3).all()
    for (A, B), (states, _) in zip(plants, found):
        P = linalg.solve_discrete_are(A, B, np.eye(2), np.eye(1))
        assert np.abs(np.log2(states * np.sqrt(np.diag(P)))).max() <= 0.5


@pytest.mark.parametrize("least", np.geomspace(1e-7, 1e-1, 13))
def test_no_multiplier_starts_with_a_tiny_block(least):
    model = TheoremOne(h2.swing_plant([(1, 2)]).experiment(0.01)).scaled["bus1"].model
    model.channels[0].basis[:, -1] *= np.sqrt(least)
    model.channels[0].basis[:, :, -1] *= np.sqrt(least)
    (part,) = synthesis.parts_of([synthesis.AgentProgram("bus1", model, synthesis.Surroundings({"bus2": 2}))])
    start = part.inequalities[0].at({key: variable.start for key, variable in part.variables.items()})
    assert np.linalg.eigvalsh(start[2:4, 2:4])[0] >= 0.999 * synthesis.SMALLEST_Z


@pytest.mark.parametrize("compiled", [kernel.compiled, None], ids=["default", "numpy"])
def test_only_an_agent_that_is_known_to_hold_skips_its_check(compiled, monkeypatch):
    monkeypatch.setattr(kernel, "compiled", compiled)
    program = TheoremOne(h2.swing_plant(RING).experiment(0.01)).program()
    local, known = LocalAgents(program.parts, program.messenger), np.arange(6) % 2 == 0
    assert not local.holds(-local.x).any()
    np.testing.assert_array_equal(local.holds(-local.x, known), known)
    values = h2.ADMMSolver(tolerance=0.1).solve(program).values
    assert local.holds(np.concatenate([part.pack(values)[0] for part in local.parts]), known).all()


@pytest.mark.parametrize("shape", [(1, 1), (7, 3), (3, 7), (0, 2), (60, 60)])
def test_the_factorizations_are_numpys(shape):
    rng = np.random.default_rng(3)
    matrix, targets = rng.normal(size=shape), rng.normal(size=(shape[0], 2))
    matrix[:, -1] = matrix[:, 0]
    square = matrix.T @ matrix
    values, vectors = factorizations.eigh(square)
    left, sizes, right = factorizations.svd(matrix, full_matrices=False)
    solution, also = factorizations.lstsq(matrix, targets, 1e-10)
    for ours, expected in [
        (vectors * values @ vectors.T, square),
        (factorizations.eigvalsh(square), np.linalg.eigvalsh(square)),
        (left * sizes @ right, matrix),
        (solution, np.linalg.pinv(matrix, 1e-10) @ targets),
        (also, sizes),
        (factorizations.svdvals(matrix), sizes),
    ]:
        np.testing.assert_allclose(ours, expected, atol=1e-9)


@pytest.mark.parametrize("seed", range(70, 82))
def test_the_model_check_finds_the_same_fit_with_and_without_the_designs(seed):
    fresh, used = (random_network(seed)[0] for _ in range(2))
    for first, second in zip(fresh, used):
        local_model(second)
        own, shared = (model_check.finding(s, 1).model for s in (first, second))
        assert (own is None) == (shared is None)
        if own is not None:
            np.testing.assert_allclose(shared.coefficients, own.coefficients, atol=1e-7)


def test_an_agent_keeps_neither_the_others_signals_nor_its_data_matrices():
    plant = h2.swing_plant(RING)
    data = plant.simulate(5, 20, noise=0.01)
    whole, subsystem = weakref.ref(data.signals), plant.network(data, h2.EnergyBound(0.01))["bus1"]
    evidence = subsystem.consistent_plants.evidence
    Z, held = evidence.Z.copy(), weakref.ref(evidence.Z)
    local_model(subsystem)
    del data
    gc.collect()
    assert (whole(), held()) == (None, None)
    np.testing.assert_array_equal(evidence.Z, Z)


def test_a_signals_grid_goes_with_it_until_it_changes():
    x = np.random.default_rng(4).normal(size=(2, 300))
    x[1] = np.round(x[1] / 0.03) * 0.03
    data = h2.Dataset(x, np.zeros((1, 300)), ["fine", "coarse"], ["u"])
    assert [data.grid(0)[0], data.grid(1)[0]] == pytest.approx([0, 0.03])
    assert data.select(["coarse", "u"]).grid(0)[0] == pytest.approx(0.03)
    assert data.altered(signals=2 * data.signals).grid(1)[0] == pytest.approx(0.06)
