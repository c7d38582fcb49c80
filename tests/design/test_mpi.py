"""Real processes, on this machine's loopback."""

import os
import signal
import subprocess
import sys
import time

import attrs
import numpy as np
import psutil
import pytest
from grids import data_of, joined
from physical import draw_physical, write_problem
from places import MPIEXEC
from rigs import chain_problem, cost, matrices, rooms

import h2synth as h2
from h2synth.agents.mpi import partition
from h2synth.design.methods.catalog import make_method

pytestmark = pytest.mark.skipif(MPIEXEC is None, reason="mpiexec is not installed")
# Records which files a rank opens and which ranks it sends to.
WATCHED = """
import sys
import h2synth as h2
from h2synth.agents import mpi as host
from mpi4py import MPI

opened, partners, trade = set(), set(), host.MPIHost.trade
sys.addaudithook(lambda event, args: event == "open" and ".npz" in str(args[0]) and opened.add(str(args[0])))
host.MPIHost.trade = lambda self, parcels: partners.update(parcels) or trade(self, parcels)
result, rank = h2.design_with_mpi(sys.argv[1], collect=False), MPI.COMM_WORLD.rank
assert result.certified and len(opened) == len(result.gains) == 2, opened
assert partners == {rank - 1, rank + 1} & set(range(4)), partners
own = [h2.load_problem(sys.argv[1])[name] for name in result.gains]
assert abs(h2.design_with_mpi(own).h2_bound / result.h2_bound - 1) < 1e-9
"""
SWAPPED = """
import sys, attrs
import h2synth as h2
from mpi4py import MPI

first, *others = h2.load_problem(sys.argv[1])
first = attrs.evolve(first, neighbors={**first.neighbors, "bus2": ["omega2", "theta2"]})
h2.design_with_mpi(others if MPI.COMM_WORLD.rank else [first])
"""


def command(ranks, *arguments):
    return [MPIEXEC, "-n", str(ranks), sys.executable, *map(str, arguments)]


def design(ranks, problem, *options):
    arguments = command(ranks, "-m", "h2synth", "design", problem, "--mpi", *options)
    return subprocess.run(arguments, capture_output=True, text=True, timeout=120, cwd=problem.parent)


def saved(tmp_path, network):
    h2.save_problem(network, tmp_path / "problem.toml")
    return tmp_path / "problem.toml"


def chain(buses):
    return h2.swing_plant([(k, k + 1) for k in range(buses - 1)]).experiment(0.01)


@pytest.mark.parametrize(
    ("ranks", "method"),
    [
        (1, h2.DistributedGrayBox),
        (2, h2.DistributedRefined),
        (3, h2.DistributedBlackBox),
        (5, h2.DistributedGrayBox),
    ],
)
def test_ranks_reach_the_bound_of_one_process(problem, network, ranks, method):
    done = design(ranks, problem, "--method", method().name, "--out", "r.json")
    assert (done.returncode, done.stdout.count("Certified")) == (0, 1), done.stderr
    bound = h2.load_result(problem.parent / "r.json").verify(network)
    assert bound == pytest.approx(method().design(network).h2_bound, rel=1e-5)


@pytest.mark.parametrize("method", ["distributed-gray-box", "distributed-refined"])
def test_output_feedback_on_ranks_is_that_of_one_process(tmp_path, method):
    problem = chain_problem(rooms(4), tmp_path, rows=1000)
    text = problem.read_text().replace("dt = 1.0", 'dt = 1.0\noperating_point = "fit"')
    problem.write_text(text.replace('["u2"]', '["u2"]\nintegral = ["y2"]\nload.u2 = 0.2'))
    network = h2.load_problem(problem)
    done = design(3, saved(tmp_path, network), "--method", method, "--out", "r.json")
    assert done.returncode == 0, done.stderr
    ranked, alone = h2.load_result(tmp_path / "r.json"), make_method(method).design(network)
    assert ranked.verify(network) == pytest.approx(alone.h2_bound, rel=5e-3)
    assert ranked.operating_point == pytest.approx(alone.operating_point, abs=1e-6)
    assert (ranked.lags, ranked.model_check.status, ranked.confidence) == (
        alone.lags,
        "passed",
        alone.confidence,
    )
    assert ranked.controller().nstates == alone.controller().nstates


@pytest.mark.parametrize("written", [None, [0, 1]], ids=["all", "some"])
def test_equations_on_ranks(tmp_path, written):
    rng = np.random.default_rng(0)
    plant = draw_physical("springs", 3, rng)
    problem = write_problem(plant, tmp_path, 400, rng, written=written)
    done = design(2, problem, "--out", "r.json")
    assert done.returncode == 0, done.stderr
    result, network = h2.load_result(tmp_path / "r.json"), h2.load_problem(problem)
    assert result.verify(network) <= result.h2_bound
    assert result.parameters["k1"]["low"] < plant.truth["k1"] < result.parameters["k1"]["high"]
    assert ("m3" in result.parameters) == (written is None)
    assert cost(plant.rig, matrices(result.controller()), np.eye(3), 0.1 * np.eye(3)) < result.h2_bound**2


def test_a_disconnected_network_with_one_file_per_rank(run, tmp_path):
    network = h2.swing_plant([(1, 2), (2, 3), (3, 4), (5, 6), (7, 7)]).experiment(0.01)
    assert design(3, saved(tmp_path, network), "--out", "r.json", "--per-rank").returncode == 0
    files = sorted(tmp_path.glob("r.rank*of3.json"))
    assert sum(len(h2.load_result(file).gains) for file in files) == 7
    assert run("verify", "problem.toml", *files)[0] == 0
    assert run("verify", "problem.toml", *files[1:])[0] == 1


def test_a_rank_opens_its_own_data_and_talks_to_its_neighbours(tmp_path):
    done = subprocess.run(
        command(4, "-c", WATCHED, saved(tmp_path, chain(8))), capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr


def test_an_error_on_one_rank_ends_all_with_its_message(tmp_path):
    network = h2.Network(
        [attrs.evolve(s, noise=h2.EnergyBound(1e-6)) if s.name == "bus0" else s for s in chain(6)]
    )
    done = design(3, saved(tmp_path, network))
    assert (done.returncode, done.stderr.count("'bus0': the data contradict")) == (2, 1)
    assert "Traceback" not in done.stderr


# The witness for the second needs the LMIs of all four buses, which no rank holds.
@pytest.mark.parametrize(
    ("options", "verdict"),
    [({"samples": 2, "prior_margin": None}, "Infeasible"), ({"known": "nothing"}, "Not converged")],
)
def test_a_failure_reaches_all_ranks(ring, network, tmp_path, options, verdict):
    bad = ring.experiment(1e3, **options)["bus4"]
    done = design(2, saved(tmp_path, h2.Network([*network.subsystems[:3], bad])))
    assert (done.returncode, done.stdout.count(verdict)) == (1, 1), done.stderr


def test_ranks_must_agree_on_the_order_of_a_neighbours_states(problem):
    done = subprocess.run(command(2, "-c", SWAPPED, problem), capture_output=True, text=True, timeout=120)
    assert done.returncode != 0 and "but they are ['theta2', 'omega2']" in done.stderr


SLOW = """
import time, h2synth as h2
from mpi4py import MPI

class Slow(h2.DistributedGrayBox):
    def __init__(self):
        def wait(entry):
            if entry.bound and MPI.COMM_WORLD.rank == 0:
                open("running", "w").close()
                time.sleep(1)
        super().__init__(h2.ADMMSolver(tolerance=1e-9, progress=wait))
"""


@pytest.mark.parametrize(
    ("lines", "ranks"), [([(1, 2)], 3), ([(1, 2), (3, 4)], 2)], ids=["an idle rank", "a finished one"]
)
def test_one_ctrl_c_ends_all_ranks_with_the_best_so_far(tmp_path, lines, ranks):
    (tmp_path / "slow.py").write_text(SLOW)
    problem = saved(tmp_path, h2.swing_plant(lines).experiment(1e-3))
    arguments = command(
        ranks, "-m", "h2synth", "design", problem, "--mpi", "--method", "slow:Slow", "--out", "r.json"
    )
    run = subprocess.Popen(
        arguments,
        cwd=tmp_path,
        stdin=subprocess.DEVNULL,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        while not (tmp_path / "running").exists() and run.poll() is None:
            time.sleep(0.05)
        time.sleep(1.5)
        run.send_signal(signal.SIGINT)
        run.wait(60)
    finally:
        run.terminate()
    result = h2.load_result(tmp_path / "r.json")
    assert result.certified and result.interrupted


def test_a_run_resumes_after_a_rank_is_killed(tmp_path):
    network = chain(150)
    options = [
        saved(tmp_path, network),
        "--checkpoint",
        tmp_path / "state",
        "--checkpoint-seconds",
        0,
        "--out",
        tmp_path / "r.json",
    ]
    with subprocess.Popen(
        command(2, "-m", "h2synth", "design", "--mpi", *options), stdout=subprocess.DEVNULL
    ) as launcher:
        saves, deadline = set(), time.monotonic() + 100
        while len(saves) < 8 and launcher.poll() is None and time.monotonic() < deadline:
            saves.update(file.stat().st_mtime_ns for file in tmp_path.glob("state.rank1of2"))
            time.sleep(0.005)
        os.kill(psutil.Process(launcher.pid).children(recursive=True)[-1].pid, signal.SIGKILL)
        assert launcher.wait(60) != 0
    assert not (tmp_path / "r.json").exists()
    assert design(2, *options).returncode == 0
    resumed, whole = h2.load_result(tmp_path / "r.json"), h2.DistributedGrayBox().design(network)
    assert resumed.verify(network) == pytest.approx(whole.h2_bound, rel=2e-4)
    assert resumed.rounds < whole.rounds - 6


@pytest.mark.parametrize("ranks", [1, 2, 7, 38, 39])
def test_every_rank_gets_agents(ranks):
    assert set(partition(h2.swing_plant().model.graph, ranks).values()) == set(range(ranks))


@pytest.mark.parametrize("options", [("--objective", "hinf"), ("--input-rms", 0.6, "--decay", 0.99)])
def test_specifications_on_ranks(options, problem, network, ring):
    done = design(2, problem, *options, "--out", "result.json")
    assert done.returncode == 0, done.stderr
    result = h2.load_result(problem.with_name("result.json"))
    assert result.verify(network, exact=True) and ring.hinf_norm(result) <= (result.hinf_bound or 9)
    assert max(ring.input_rms(result).values()) <= (result.specifications.input_rms or 9)


@pytest.mark.parametrize("kind", [h2.DistributedGrayBox, h2.DistributedRefined])
@pytest.mark.parametrize("place", ["bus1", "bus6"])
def test_a_bus_joins_on_ranks(kind, place, tmp_path):
    plant = h2.swing_plant([(k, k + 1) for k in range(1, 12)])
    previous = kind().design(network := data_of(plant))
    previous.save(tmp_path / "old.json")
    problem = saved(tmp_path, joined(plant, network, place)[1])
    done = design(3, problem, "--from", "old.json", "--out", "new.json")
    assert done.returncode == 0, done.stderr
    result, alone = h2.load_result(tmp_path / "new.json"), h2.redesign(h2.load_problem(problem), previous)
    assert result.changed == alone.changed and len(result.changed) < 12
    assert result.verify(h2.load_problem(problem)) == pytest.approx(alone.h2_bound, rel=1e-3)
