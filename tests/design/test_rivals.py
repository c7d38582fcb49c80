"""PID loops and today's controller among auto's candidates, and a best effort where nothing is certified."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from field_logs import lag_rig, open_loop, write
from rigs import cost, matrices, record, write_log
from routine import routine_log
from routine_trials import drafted

import h2synth as h2

pytestmark = pytest.mark.filterwarnings("ignore::h2synth.DataWarning")


@pytest.mark.parametrize("seed", range(2))
def test_auto_is_never_expected_to_be_worse_than_pid(seed, tmp_path):
    plant = routine_log(seed, log := tmp_path / "log.csv", "exchangers", count=1)
    network = drafted(log, ["u1"], ["y1"], plant.top)
    auto, pid = (method.design(network).model_check.h2_norm for method in (h2.Auto(), h2.PID()))
    assert auto <= pid * (1 + 1e-6)


def test_a_baseline_is_kept_only_if_it_is_the_best(tmp_path):
    network = h2.init(write(tmp_path / "log.csv", **open_loop(0)))
    loops = [{"input": "heater", "output": "temp", "kp": 1.0, "ki": 0.0, "kd": 0.0}]
    result = h2.Auto(baseline=loops).design(network)
    assert result.certified and "keep it" not in result.message
    result = h2.Auto(baseline=loops, choose_by=lambda one: one.pid[0]["kp"] != 1 if one.pid else 2).design(
        network
    )
    assert result.certified and "Today's controller is the best" in result.message


@pytest.fixture
def refused(run):
    """A log of pure feedback, which cannot show the plant."""
    rig = lag_rig(1, 10)._replace(W=np.array([[0.3]]), y0=np.zeros(1), u0=np.zeros(1))
    law, rng = tuple(np.array([[value]]) for value in (0.0, 0.0, 0.0, -2.0)), np.random.default_rng(0)
    write_log("log.csv", *record(rig, np.zeros((1, 1500)), rng, law))
    run("init", "log.csv", "--inputs", "u1", "--outputs", "y1")
    return rig


def test_a_best_effort_does_not_guess_a_sign(run, refused):
    status, output = run("design", "problem.toml", "--out", "r.json", "--best-effort")
    assert status == 1 and "state stable = true and the sign" in " ".join(output.split())


def test_a_best_effort_is_never_called_certified(run, refused):
    with open("problem.toml", "a") as file:
        file.write("stable = true\nsigns.u1.y1 = 1\n")
    status, output = run("design", "problem.toml", "--out", "r.json", "--best-effort")
    result, (s,) = h2.load_result("r.json"), h2.load_problem("problem.toml")
    assert status == 1 and result.status == "no_guarantee" and "Certified" not in output
    assert cost(refused, matrices(result.controller()), s.Q, s.R) < np.inf
    assert run("verify", "problem.toml", "r.json")[0] == 1
    for name in ("c.py", "c.c"):
        assert run("export", "problem.toml", "r.json", "--out", name)[0] == 1 and not Path(name).exists()
        status, output = run("export", "problem.toml", "r.json", "--out", name, "--uncertified")
        assert status == 0 and "UNCERTIFIED" in Path(name).read_text()
        assert "Verified" not in output + Path(name).read_text()
    assert "u1" in runpy.run_path("c.py")["Controller"]().step({"y1": 0.0})


def test_the_flag_does_not_excuse_a_forged_certificate(run):
    write(**open_loop(0))
    run("init", "log.csv")
    run("design", "problem.toml", "--out", "r.json")
    write(**open_loop(1, gain=-2))
    assert run("export", "problem.toml", "r.json", "--out", "c.py", "--uncertified")[0] != 0
    assert not Path("c.py").exists()
