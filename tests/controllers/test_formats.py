"""Python, C, Structured Text and the FMU are one controller, and each comes with vectors that show it."""

import csv
import runpy
from pathlib import Path

import fmpy
import numpy as np
import pytest
from compiled import INPUTS, OUTPUTS, Compiled, needs_compiler
from fmpy.fmi1 import FMICallException
from fmpy.validation import validate_fmu
from plc import InST
from rigs import chain_problem, rooms
from running import installed, with_keys
from simulator import InFMU

import h2synth as h2

pytestmark = [needs_compiler, pytest.mark.filterwarnings("ignore::h2synth.DataWarning")]
Y, U = ["y1", "y2"], ["u1", "u2"]


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    network = h2.load_problem(chain_problem(rooms(2), tmp_path_factory.mktemp("rooms"), rows=1000))
    return with_keys(network, integral=dict.fromkeys(Y), limits=dict.fromkeys(U, (-2, 2)))


@pytest.fixture(scope="module")
def design(problem):
    return h2.Auto().design(problem), problem


def exported(design, path, **options):
    h2.export_controller(path, *design, **options)
    if path.suffix == ".py":
        return runpy.run_path(path)["Controller"](lost="predict")
    return InST(path.read_text()) if path.suffix == ".st" else InFMU(path)


def test_all_four_agree_on_random_readings(design, tmp_path):
    python, *others = (exported(design, tmp_path / f"c.{ending}") for ending in ("py", "st", "fmu"))
    others.append(installed(*design, "c")())
    rng, limited, worst = np.random.default_rng(0), 0, 0.0
    for k in range(10_000):
        row = {y: rng.normal(0, 0.3) if rng.random() > 0.05 and k % 700 < 650 else np.nan for y in Y}
        given = {
            "setpoints": {"y1": 3 * np.sin(k // 200), "y2": 0.5},
            "manual": {"u2": 0.7} if k % 90 > 70 else None,
        }
        given["applied"] = {"u1": rng.normal()} if k % 50 == 49 else None
        expected = python.step(row, **given)
        for one in others:
            worst = max(worst, *(abs(own - expected[u]) for u, own in one.step(row, **given).items()))
            assert one.alarms == python.alarms
        limited += bool(python.saturated)
    assert worst < 1e-9 and 1000 < limited < 9000 and python.alarms


@pytest.mark.parametrize("single", [False, True])
def test_the_function_block_takes_over_and_waits_for_a_lost_reading(building, tmp_path, single):
    h2.export_controller(path := tmp_path / "c.st", *building[::-1], single=single, prefix="Boiler")
    text = path.read_text()
    assert "FUNCTION_BLOCK Boiler" in text and ("LREAL" in text) != single
    plc, names = InST(text), [*OUTPUTS, "outdoor"]
    rest, held = dict(zip(plc.names["measured"], [23.5, -3.0, 17.25])), dict(zip(INPUTS, [47.0, 33.5]))
    assert len(rest) == len(names) and plc.step(rest, applied=held, take_over=True) == held
    assert [plc.step(rest) for _ in range(5)] == [held] * 5
    for lost in (np.nan, -9999.0, 1e31):
        assert plc.step(rest | {"outdoor": lost}, predicts=False) == held and plc.block.variables["failed"]
    assert plc.step(rest | {"outdoor": 9.0}, is_bad=[False, True, False]) == held


def test_the_fmu_is_valid_and_keeps_its_period(building, tmp_path):
    network, result = building
    units = {"outdoor": "degC", "dt": "min"}
    h2.export_controller(path := tmp_path / "c.fmu", result, network, units=units)
    assert validate_fmu(str(path)) == []
    fmu, twin = InFMU(path), InFMU(path)
    assert (
        fmu.period == 3600 and fmu.pins["outdoor"].unit == "degC" and {*fmu.measured} == {*OUTPUTS, "outdoor"}
    )
    for k in range(3):
        for one in (fmu, twin):
            one.set({OUTPUTS[0]: 20.1 + k / 10})
        at_once, expected = {u: twin.get(u) for u in INPUTS}, fmu.advance()
        assert at_once == expected == twin.advance(0.25)
        twin.set({OUTPUTS[0]: 99.0})
        assert twin.advance(0.75) == expected
    with pytest.raises(FMICallException):
        fmu.advance(1.5)
    assert len(fmpy.simulate_fmu(str(path), stop_time=5 * 3600.0, output_interval=3600.0)) == 6


def test_the_fmu_carries_the_program_and_structured_text_refuses_it(design, tmp_path):
    planning = design[0], with_keys(design[1], bands={"y1": (-0.2, 0.2)}, rate_limits={"u1": 0.3})
    python, fmu = (exported(planning, tmp_path / f"c.{ending}") for ending in ("py", "fmu"))
    for row in np.random.default_rng(0).normal(0, 0.3, (50, 2)):
        assert fmu.step(dict(zip(Y, row))) == pytest.approx(python.step(dict(zip(Y, row))), abs=1e-6)
    with pytest.raises(h2.InputError, match="quadratic program"):
        h2.export_controller(tmp_path / "c.st", *planning)
    assert not list(tmp_path.glob("c.st*"))


def vectors(path):
    def of(row, kind):
        return {
            key.removeprefix(kind): float(own) for key, own in row.items() if key.startswith(kind) and own
        }

    with open(f"{path}.vectors.csv", encoding="utf-8") as file:
        kinds = "reading ", "set point ", "manual ", "expected ", "tolerance ", "received "
        return [[of(row, kind) for kind in kinds] for row in csv.DictReader(file)]


def misses(controller, path):
    found = ((controller.step(*row[:3]), *row[3:5]) for row in vectors(path))
    return [any(abs(own[u] - expected[u]) > room[u] for u in own) for own, expected, room in found]


@pytest.mark.parametrize(("name", "options"), [("c.py", {}), ("c.st", {}), ("c.fmu", {"single": True})])
def test_the_vectors_pass_on_the_exported_code_and_fail_on_another(design, tmp_path, name, options):
    found = misses(exported(design, path := tmp_path / name, **options), path)
    assert len(found) > 100 and not any(found)
    assert any(misses(exported((h2.PID().design(design[1]), design[1]), tmp_path / "other.py"), path))


def test_a_device_has_vectors_of_its_own(design, tmp_path):
    device = Compiled(path := tmp_path / "s1.c", *design, subsystem="s1")
    for readings, wanted, _, expected, room, received in vectors(path)[:50]:
        device.state[0] = wanted["y1"]
        device.call("sense", readings, "measured", "sent")
        assert device.call("act", received, "received", "input") == pytest.approx(expected, abs=room["u1"])


def test_the_command_replaces_its_own_files_and_no_other(design, run):
    h2.save_problem(design[1], "problem.toml")
    assert run("design", "problem.toml", "--method", "pid", "--out", "r.json")[0] == 0
    for name in ("c.fmu", "c.fmu", "c.st", "c.st"):
        assert run("export", "problem.toml", "r.json", "--out", name)[0] == 0
    loop = h2.load_result("r.json").pid[0]
    assert f"gain {loop['kp']:.6g}, integral time {loop['kp'] / loop['ki']:.6g}" in Path("c.st").read_text()
    Path("c.py.vectors.csv").write_text("my,own\n")
    assert run("export", "problem.toml", "r.json", "--out", "c.py")[0] == 2 and not Path("c.py").exists()
