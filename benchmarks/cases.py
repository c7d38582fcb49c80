"""Cases with independent answers, and each release's files. They lie beside the checkout, in ../shared."""

import json
import runpy
from pathlib import Path

import numpy as np
import pytest
from rigs import Rig, cost, lqg, matrices
from truth import known_models, true_norm

import h2synth as h2
from h2synth.cli import main as command
from h2synth.core.extensible import replace

SHARED = Path(__file__).parents[2] / "shared"


@pytest.fixture
def cases():
    return SHARED / "cases"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: (command(list(map(str, arguments))), "".join(capsys.readouterr()))


def ratios(rig, result):
    Q = np.eye(len(rig.C))
    optimum = cost(rig, lqg(rig, Q, 0.1 * Q), Q, 0.1 * Q)
    return cost(rig, matrices(result.controller()), Q, 0.1 * Q) / optimum, result.h2_bound**2 / optimum


def test_the_hardware_recording_from_the_raw_file_to_the_report(run, cases):
    assert run("init", cases / "tclab/recording.txt", "--states", "Temperature 1", "Temperature 2")[0] == 0
    network = h2.load_problem("problem.toml")
    assert (network.dt, network.inputs) == (3.0, ("Heater 1", "Heater 2"))
    assert [s.noise.energy for s in network] == pytest.approx([11.2, 4.3], rel=0.02)
    assert "none can make up for a wrong model class" in run("check", "problem.toml", "--largest-noise")[1]
    assert run("design", "problem.toml", "--out", "r.json", "--report", "r.html")[0] == 0
    assert run("verify", "problem.toml", "r.json")[0] == 0
    assert Path("r.html").read_text().count("<img") == 4


def test_the_reference_rooms(cases):
    truth = json.loads((cases / "physical-rooms" / "truth.json").read_text())
    rig = Rig(*(np.array(truth[key]) for key in "ABCW"), truth["sensor"] * np.eye(4), None, None)
    result = h2.Auto().design(h2.load_problem(cases / "physical-rooms" / "problem.toml"))
    true, bound = ratios(rig, result)
    assert true <= min(1.02, bound)
    assert result.h2_bound**2 <= 3.5 * 0.0332199
    assert len(result.parameters) == 19


REFERENCE = [
    ("ieee39/model.toml", 31.0563, 16.15),
    ("ieee39/gray.toml", 31.5798, 16.35),
    ("ieee39/black.toml", 205.535, 17.21),
]


@pytest.mark.parametrize(("file", "bound", "cost"), REFERENCE)
def test_theorem_one_on_the_39_bus_cases(cases, file, bound, cost):
    result = h2.DistributedGrayBox().design(h2.load_problem(cases / file))
    model = h2.load_problem(cases / "ieee39/model.toml")
    assert result.h2_bound**2 == pytest.approx(bound, rel=1e-3)
    assert true_norm(model, known_models(model), result.K) ** 2 == pytest.approx(cost, rel=5e-3)
    assert result.rounds <= 80


def test_model_based_optimum_of_the_39_bus_case(cases):
    result = h2.ModelBased().design(h2.load_problem(cases / "ieee39/model.toml"))
    assert result.h2_bound**2 == pytest.approx(10.22333, rel=1e-6)


@pytest.mark.parametrize("solver", ["SCS", "CLARABEL"])
def test_conic_solvers_certify_the_39_bus_case(cases, solver):
    result = h2.DistributedGrayBox(h2.CVXPYSolver(solver)).design(h2.load_problem(cases / "ieee39/gray.toml"))
    assert result.h2_bound**2 == pytest.approx(31.5798, rel=1e-3)


@pytest.mark.parametrize(
    "method", [h2.DistributedGrayBox, h2.CentralizedGrayBox, h2.CentralizedBlackBox, h2.Structured]
)
def test_published_scalar_example(cases, method):
    result = method().design(h2.load_problem(cases / "scalar/problem.toml"))
    assert result.h2_bound == pytest.approx(0.528650049, rel=1e-5)
    assert result.K[0, 0] == pytest.approx(-1.917417382, rel=1e-5)


def test_hardware_recording(cases):
    result = h2.DistributedGrayBox().design(h2.load_problem(cases / "tclab/problem.toml"))
    assert result.h2_bound**2 == pytest.approx(168.03, rel=1e-3)
    assert np.diag(result.K) == pytest.approx([26.0, 16.1], rel=1e-2)


def test_the_reference_building(cases):
    truth, Q = json.loads((cases / "building" / "truth.json").read_text()), np.eye(5)
    rig = Rig(*(np.array(truth[key]) for key in "ABCW"), truth["sensor"] * Q, None, None)
    network = h2.load_problem(cases / "building" / "problem.toml")
    result = h2.Auto().design(h2.Network([replace(s, link_delay=2) for s in network], network.dt))
    best = cost(rig, lqg(rig, Q, 0.1 * Q), Q, 0.1 * Q)
    assert cost(rig, matrices(result.controller()), Q, 0.1 * Q) < min(1.2 * best, result.h2_bound**2)


def test_the_hardware_recording_goes_through_with_no_edit(run, cases):
    assert run("init", cases / "tclab/recording.txt")[0] == 0
    assert (
        run("design", "problem.toml", "--out", "r.json")[0] == run("export", "problem.toml", "r.json")[0] == 0
    )
    controller = runpy.run_path("controller.py")["Controller"]()
    warm, cool = (
        controller.reset() or controller.step({"Temperature 1": level, "Temperature 2": 30})
        for level in (46, 45)
    )
    assert controller.dt == 3 and 1 < cool["Heater 1"] - warm["Heater 1"] < 50


@pytest.mark.parametrize(
    ("case", "optimum", "most"), [("masses", 0.053953, 1.12), ("building", 0.047954, 1.16)]
)
def test_the_reference_cases(cases, case, optimum, most):
    truth = json.loads((cases / case / "truth.json").read_text())
    rig = Rig(*(np.array(truth[key]) for key in "ABCW"), truth["sensor"] * np.eye(5), 0, 0)
    assert cost(rig, lqg(rig, np.eye(5), 0.1 * np.eye(5)), np.eye(5), 0.1 * np.eye(5)) == pytest.approx(
        optimum, rel=1e-4
    )
    true, bound = ratios(rig, h2.DistributedRefined().design(h2.load_problem(cases / case / "problem.toml")))
    assert true < min(most, bound)


def test_the_built_in_grid_is_that_of_the_reference_case(cases):
    reference = h2.load_problem(cases / "ieee39/model.toml")
    expected = {s.name[1:]: {j[1:] for j in s.neighbors} for s in reference}
    assert {
        name[3:]: {j[3:] for j in others}
        for name, others in [(s.name, s.neighbors) for s in h2.swing_plant().model]
    } == expected


def test_the_steps_of_the_hardware_recording_are_no_readback(run, cases):
    assert run("init", cases / "tclab/recording.txt")[0] == 0
    assert run("design", "problem.toml", "--method", "distributed-gray-box")[0] == 0


@pytest.mark.parametrize(
    ("case", "method", "bound"),
    [
        ("admm", h2.DistributedGrayBox(), 6.57846),
        ("riccati", h2.CentralizedGrayBox(per_subsystem=True), 71.1815),
    ],
)
def test_the_reference_problems_that_seem_infeasible(cases, case, method, bound):
    if not (problem := cases.parent / f"faults/verdicts/{case}-false-infeasible/problem.toml").exists():
        pytest.skip("this reference fault is not beside this checkout")
    assert method.design(h2.load_problem(problem)).h2_bound == pytest.approx(bound, rel=1e-3)


@pytest.mark.parametrize(
    "file", sorted(SHARED.glob("released/*/*.json")), ids=lambda file: f"{file.parent.name}-{file.stem}"
)
def test_a_released_result_verifies_exports_and_saves_as_it_was(run, file):
    problem = own if (own := file.with_suffix(".toml")).exists() else file.with_name("problem.toml")
    result, old = h2.load_result(file), json.loads(file.read_text())
    assert result.verify(h2.load_problem(problem)) == pytest.approx(old["h2_bound"])
    assert run("export", problem, file)[0] == 0
    result.save("again.json")
    new = json.loads(Path("again.json").read_text())
    assert all(new[key] == old[key] for key in ("gains", "certificate", "fingerprints", "history"))


def main():
    if SHARED.exists():
        pytest.main(["-q", __file__])
