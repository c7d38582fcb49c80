import json
import re
import subprocess
import sys
from pathlib import Path

import attrs
import numpy as np
import pytest
from truth import one_subsystem, uniform

import h2synth as h2


def write_csv(path, data, rows_per_episode):
    episodes = np.arange(data.signals.shape[1]) // rows_per_episode
    np.savetxt(
        path, np.vstack([episodes, data.signals]).T, delimiter=",", header=",".join(["episode", *data.names])
    )


def test_init_finds_the_subsystems_and_their_graph(run, ring):
    write_csv("log.csv", ring.simulate(noise=1e-3), 21)
    assert run("init", "log.csv", "--dt", 0.2, "--states", *ring.model.states)[0] == 0
    network = h2.load_problem("problem.toml")
    assert {s.name: set(s.neighbors) for s in network} == {
        "s1": {"s2", "s4"},
        "s2": {"s1", "s3"},
        "s3": {"s2", "s4"},
        "s4": {"s1", "s3"},
    }
    assert run("design", "problem.toml")[0] == 0
    status, output = run("init", "log.csv")
    assert status == 2 and "--force" in output


def test_check_finds_the_least_noise_when_none_is_stated(run, problem, network):
    problem.write_text(problem.read_text().replace("noise.energy = 0.01", ""))
    status, output = run("check", problem, "--no-largest-noise")
    signals = network["bus1"].data.signals.reshape(7, 20, 21)
    now, after = signals[..., :-1].reshape(7, -1), signals[1, :, 1:].ravel()
    own = network["bus1"]
    residual = np.linalg.lstsq(now[2:6].T, (after - own.A[1] @ now[:2]) / own.B[1, 0] - now[6])[1][0]
    assert status == 0
    assert float(re.search(r"bus1 +- +energy = (\S+) +400 +4 of 4", output)[1]) == pytest.approx(
        residual, rel=1e-4
    )


def test_contradicting_data_exit_with_2(run, problem):
    problem.write_text(problem.read_text().replace("0.01\n", "0.0001\n", 1))
    for command in ("check", "design"):
        status, output = run(command, problem)
        assert status == 2
        assert re.search(r"error: .*problem.toml.*'bus1'.*least noise bound", output)


def test_an_infeasible_design_names_the_cause_and_keeps_the_earlier_result(run, ring):
    network = ring.experiment(0.01, known="nothing")
    h2.save_problem(network, "p.toml")
    run("design", "p.toml", "--out", "r.json")
    earlier = Path("r.json").read_text()
    h2.save_problem(
        h2.Network([attrs.evolve(s, noise=h2.EnergyBound(500)) if s.name == "bus3" else s for s in network]),
        "p.toml",
    )
    status, output = run("design", "p.toml", "--out", "r.json", "--report", "r.html")
    content = json.loads(Path("r.json").read_text())
    assert (status, content["status"], "gains" in content, "h2_bound" in content) == (
        1,
        "infeasible",
        False,
        False,
    )
    assert "Likely cause: 'bus3' " in output and "largest noise" not in output
    assert Path("r.previous.json").read_text() == earlier
    assert run("verify", "p.toml", "r.json")[0] == 1


def test_the_largest_noise_is_at_the_edge_of_feasibility():
    network, _ = one_subsystem(h2.EnergyBound(0.1), uniform(0.05))
    limit = h2.largest_noise(network)
    beyond = h2.Network([attrs.evolve(s, noise=s.noise.scaled(1.06)) for s in limit.network])
    assert limit.result.certified and limit.factor > 1
    assert h2.DistributedGrayBox().design(beyond).status == "infeasible"


def test_the_result_file_has_the_fixed_form(run, problem, result):
    assert run("design", problem, "--out", "r.json")[0] == 0
    content = json.loads(Path("r.json").read_text())
    assert (content["format"], content["status"], content["method"]) == (
        2,
        "certified",
        "distributed-gray-box",
    )
    gain = content["gains"]["bus1"]
    assert (gain["inputs"], gain["states"][:2]) == (["p1"], ["theta1", "omega1"])
    np.testing.assert_allclose(gain["K"], result.gains["bus1"].K)


def test_analyze_a_gain_from_a_csv(run, problem, network, result):
    np.savetxt("K.csv", result.K, delimiter=",", header=",".join(network.states))
    assert run("analyze", problem, "K.csv", "--out", "r.json", "--bad-plant", "bad.toml")[0] == 0
    bad = h2.Plant.from_network(h2.load_problem("bad.toml"))
    assert bad.h2_norm(result) < h2.load_result("r.json").verify(network) < result.h2_bound
    assert run("analyze", problem, "r.json")[0] == 0


def test_users_classes_run_from_the_command_line(run, problem):
    assert run("design", problem, "--solver", "plugins:Delegating")[0] == 0
    status, output = run("design", problem, "--method", "plugins:Damping")
    assert status == 1 and "No guarantee" in output
    assert "Certified" not in run("design", problem, "--method", "plugins:Boasting")[1]
    status, output = run(
        "compare", "--method", "plugins:Damping", "model-based", "--csv", "c.csv", "--report", "c.html"
    )
    assert status == 0 and re.search(r"Damping +no_guarantee", output)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--method structurd", "Did you mean 'structured'"),
        ("--method nowhere:Class", "cannot be imported"),
        ("--method plugins:Delegating", "subclass"),
        ("--method plugins:Crashing", "out of ideas"),
        ("--method model-based", "needs A, B"),
        ("--method structured --solver scs", "only the riccati"),
        ("--solver riccati", "only the centralized"),
        ("--solver scs --checkpoint c", "does not apply"),
        ("--hops 2", "cannot be built"),
        ("--max-rounds 0", "at least 1"),
        ("--out missing/r.json", "folder does not exist"),
        ("--out problem.toml", "is an input"),
        ("--per-rank", "needs --mpi"),
    ],
)
def test_bad_options_exit_with_2(run, problem, arguments, words):
    status, output = run("design", problem, *arguments.split())
    assert status == 2 and words in output


def test_heavy_libraries_are_imported_only_when_used(problem):
    script = (
        "import sys; from h2synth.cli import main; assert main(['design', sys.argv[1]]) == 0; "
        "sys.exit(sorted({'cvxpy', 'control', 'matplotlib', 'pandas', 'mpi4py'} & set(sys.modules)) or None)"
    )
    subprocess.run([sys.executable, "-c", script, problem], check=True, capture_output=True)
