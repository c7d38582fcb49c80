import json
import os
import shutil
from pathlib import Path

import attrs
import numpy as np
import pytest
from example_sets import NOISE, PRIORS
from places import ROOT
from truth import one_subsystem, random_network, uniform

import h2synth as h2

STORED = ROOT / "tests" / "stored" / "format-1"
BLOCKS = h2.BlockDiagonal([(h2.RepeatedScalar(-0.1, 0.1), (1, 1)), (h2.NormBound(0.1), (1, 1))])
LFT = h2.LFT([[1.0, 0.2], [0.0, 0.9]], [[0.0], [1.0]], np.eye(2), np.eye(2))
NETWORKS = [
    *(one_subsystem(noise, uniform(0.05))[0] for noise in NOISE.values()),
    *(one_subsystem(NOISE["energy"], uniform(0.05), prior=prior)[0] for prior in PRIORS.values()),
    h2.Network([h2.LFTSubsystem(name='a "b"\n', states=["ü", "x.y"], inputs=["u"], model=LFT, prior=BLOCKS)]),
    random_network(0)[0],
]


@pytest.mark.parametrize("network", NETWORKS)
def test_problems_and_results_survive_their_files(network, tmp_path):
    result = h2.DistributedGrayBox(h2.ADMMSolver(tolerance=0.1)).design(network)
    h2.save_problem(network, tmp_path / "problem.toml")
    result.save(tmp_path / "result.json")
    loaded = h2.load_result(tmp_path / "result.json")
    assert loaded.verify(h2.load_problem(tmp_path / "problem.toml")) == pytest.approx(
        result.h2_bound, rel=1e-13
    )
    assert loaded.history == result.history


def test_a_problem_file_from_windows(problem, network, result):
    problem.write_bytes(
        problem.read_text().replace("\n", "\r\n").replace("data/", "data\\\\").encode("utf-8-sig")
    )
    assert result.verify(h2.load_problem(problem)) == result.h2_bound


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("format = 1", "format = 4", "Upgrade"),
        ("format = 1", "", "format is missing"),
        ("dt = 0.2", "dt = -1", "dt must be above"),
        ("dt = 0.2", "dt = ", "line 2"),
        ("dt = 0.2", "[operating_point]\nomega_1 = 1", "Did you mean 'omega1'"),
        ("dt = 0.2", "[operating_point]\nomega1 = 'x'", "finite number"),
        ("neighbors =", "neighbours =", "Did you mean 'neighbors'"),
        ("noise.energy", "noise.enrgy", "Did you mean 'energy'"),
        ("noise.energy", "noise", "must be a table"),
        ("noise.energy", "noise.lower", "lower needs upper"),
        ("noise.energy = 0.01", "", "need a noise bound"),
        ('name = "bus1"', "", "name is missing"),
        ('name = "bus1"', 'name = "bus2"', "itself"),
        ('name = "bus1"', "name = [1]", "name must be"),
        ('inputs = ["p1"]', 'inputs = ["p2"]', "'p2' twice"),
        ('inputs = ["p1"]', 'inputs = ["p_1"]', "Did you mean 'p1'"),
        ("coupling.bus2", "coupling.bus3", "not in neighbors"),
        ("A = [[1.0, 0.2], ", "A = [[1.0], ", "equal length"),
        (".npz", ".np", "no such file"),
        ("prior.norm", "lft.B_w", "C_z or D_z|nan"),
    ],
)
def test_bad_problem_files_exit_with_2_and_name_the_cause(run, problem, old, new, words):
    problem.write_text(problem.read_text().replace(old, new, 1))
    with pytest.raises(h2.InputError, match=f"problem.toml.*({words})"):
        h2.load_problem(problem)
    assert run("design", problem)[0] == 2


@pytest.mark.parametrize(
    "method",
    ["distributed-refined", "distributed-black-box", "centralized-gray-box", "centralized-black-box"],
)
def test_verify_accepts_a_result_and_rejects_any_change(run, problem, network, method):
    assert run("design", problem, "--method", method, "--out", "r.json")[0] == 0
    assert run("verify", problem, "r.json")[0] == 0
    original = Path("r.json").read_text()

    def changed(edit):
        content = json.loads(original)
        edit(content)
        Path("changed.json").write_text(json.dumps(content))
        return run("verify", problem, "changed.json")

    def nudge(content, factor=1 + 1e-12):
        content["gains"]["bus2"]["K"][0][0] *= factor

    def forge(content):
        nudge(content, 3)
        del content["fingerprints"]

    assert changed(nudge) == (1, "Not verified: the gains of 'bus2' have changed since the design.\n")
    assert "does not hold" in changed(forge)[1]
    assert "proves only" in changed(lambda content: content.update(h2_bound=0.999 * content["h2_bound"]))[1]
    assert changed(lambda content: content.pop("certificate"))[0] == 1
    for broken in [
        {"format": 4},
        {"gains": 3},
        {"h2_bound": "1"},
        {"status": "fine"},
        {"certificate": {"kind": "x"}},
    ]:
        assert changed(lambda content, broken=broken: content.update(broken))[0] == 2
    data = network["bus1"].data
    columns = {"episode": np.arange(420) // 21, **dict(zip(data.names, data.signals * (1 + 1e-12)))}
    first = attrs.evolve(network["bus1"], data=h2.Dataset.from_frame(columns))
    h2.save_problem(h2.Network([first, *network.subsystems[1:]], 0.2), problem)
    assert "'bus1' have changed" in run("verify", problem, "r.json")[1]


def test_a_failed_write_leaves_the_earlier_file_whole(result, tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    (tmp_path / "r.json").write_text("earlier")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(h2.InputError, match="No space"):
        result.save(tmp_path / "r.json")
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("r.json", "earlier")]


@pytest.mark.parametrize("file", sorted(STORED.glob("*.json")), ids=lambda file: file.stem)
def test_stored_results_of_format_1_still_verify(file):
    result = h2.load_result(file)
    assert result.verify(h2.load_problem(STORED / "problem.toml")) == pytest.approx(
        result.h2_bound, rel=1e-12
    )


@pytest.mark.parametrize(
    "file",
    sorted(STORED.parent.glob("format-[23]*/*.json")),
    ids=lambda file: f"{file.parent.name}-{file.stem}",
)
def test_stored_results_of_later_formats_still_verify(file):
    result = h2.load_result(file)
    # The part of a bound that comes from draws differs a little between machines.
    assert 0.9 < result.verify(h2.load_problem(file.with_name("problem.toml"))) / result.h2_bound < 1 + 1e-6


def test_the_stored_checkpoint_of_format_1_still_resumes(tmp_path):
    solver = h2.ADMMSolver(checkpoint=shutil.copy(STORED / "checkpoint.npz", tmp_path))
    result = h2.DistributedGrayBox(solver).design(h2.load_problem(STORED / "problem.toml"))
    assert result.history[0].bound is not None
    assert result.h2_bound == pytest.approx(
        h2.load_result(STORED / "distributed-gray-box.json").h2_bound, rel=3e-4
    )


@pytest.mark.parametrize(("name", "wanted"), [("hinf", {"objective": "hinf"}), ("rms", {"input_rms": 1.0})])
def test_a_checkpoint_with_a_beta_for_each_agent_keeps_its_controller(tmp_path, name, wanted):
    network, wanted = h2.load_problem(STORED / "problem.toml"), h2.Specifications(**wanted)
    solver = h2.ADMMSolver(checkpoint=shutil.copy(STORED / f"checkpoint-{name}.npz", tmp_path), max_rounds=2)
    fresh, *resumed = (
        h2.DistributedGrayBox(one, specifications=wanted).design(network)
        for one in (h2.ADMMSolver(), solver, solver)
    )
    for result in resumed:
        assert (result.hinf_bound or result.h2_bound) == pytest.approx(
            fresh.hinf_bound or fresh.h2_bound, rel=1e-3
        )
