import json
import os
import signal

import attrs
import numpy as np
import pytest
from truth import assert_sound, random_network

import h2synth as h2


@pytest.mark.parametrize("seed", range(20, 26))
def test_admm_agrees_with_clarabel(seed):
    network, _ = random_network(seed, per_sample=seed % 2 == 0)
    ours, theirs = (h2.DistributedGrayBox(s).design(network) for s in (h2.ADMMSolver(), h2.CVXPYSolver()))
    assert ours.converged
    assert ours.h2_bound**2 == pytest.approx(theirs.h2_bound**2, rel=1e-3)


@pytest.mark.parametrize("seed", range(30, 34))
@pytest.mark.parametrize("method", [h2.CentralizedGrayBox, h2.CentralizedBlackBox])
def test_riccati_agrees_with_clarabel(method, seed):
    network, _ = random_network(seed, count=2, noise=0.01)
    ours, theirs = (method(solver).design(network) for solver in (h2.RiccatiSolver(), h2.CVXPYSolver()))
    assert ours.h2_bound**2 == pytest.approx(theirs.h2_bound**2, rel=1e-3)


def test_solvers_return_the_same_gain(network, result):
    np.testing.assert_allclose(h2.DistributedGrayBox(h2.CVXPYSolver()).design(network).K, result.K, atol=0.02)


def test_values_from_riccati_satisfy_the_lmi(network):
    class Checked(h2.Solver):
        def _solve(self, program):
            solution = h2.RiccatiSolver().solve(program)
            assert program.holds(solution.values)
            costs.append(program.cost(solution.values))
            return solution

    costs = []
    assert h2.CentralizedGrayBox(Checked()).design(network).h2_bound ** 2 == pytest.approx(costs[0], rel=1e-6)


def test_the_papers_admm_converges_on_a_small_problem():
    a = h2.KnownSubsystem(
        name="a", states=["x"], inputs=["u"], neighbors={"b": ["y"]}, A=1.1, B=1, coupling={"b": 0.3}
    )
    b = h2.KnownSubsystem(
        name="b", states=["y"], inputs=["v"], neighbors={"a": ["x"]}, A=0.8, B=1, coupling={"a": 0.2}
    )
    network = h2.Network([a, b])
    result = h2.DistributedGrayBox(h2.PaperADMMSolver()).design(network)
    assert result.converged
    assert result.h2_bound == pytest.approx(h2.DistributedGrayBox().design(network).h2_bound, rel=1e-3)


def test_the_papers_admm_claims_nothing_before_consensus(network):
    result = h2.DistributedGrayBox(h2.PaperADMMSolver(max_rounds=3)).design(network)
    assert (result.status, result.rounds) == ("not_converged", 3)


def test_stopping_early_gives_the_best_certified_controller_so_far():
    network, truth = random_network(3, count=4)
    results = [h2.DistributedGrayBox(h2.ADMMSolver(max_rounds=k)).design(network) for k in (1, 11, 17, 1000)]
    assert [result.status for result in results] == ["not_converged", "certified", "certified", "certified"]
    assert [result.converged for result in results] == [False, False, False, True]
    assert results[1].h2_bound > results[2].h2_bound > results[3].h2_bound
    assert results[1].rounds == 11
    assert_sound(network, truth, results[1])


def test_time_limit(network):
    result = h2.DistributedGrayBox(h2.ADMMSolver(time_limit=0)).design(network)
    assert (result.status, result.rounds) == ("not_converged", 2)
    assert "time limit" in result.message


@pytest.mark.parametrize(
    ("method", "solver"),
    [
        (h2.DistributedGrayBox, h2.ADMMSolver),
        (h2.DistributedRefined, h2.ADMMSolver),
        (h2.CentralizedGrayBox, h2.RiccatiSolver),
    ],
)
def test_ctrl_c_gives_the_best_controller_so_far(network, method, solver):
    def interrupt(entry):
        if entry.bound is not None and not sent:
            sent.append(entry)
            os.kill(os.getpid(), signal.SIGINT)

    sent, before = [], signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        result = method(solver(progress=interrupt)).design(network)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert (result.status, result.converged, result.interrupted) == ("certified", False, True)
    assert result.rounds <= sent[0].number + 2


def test_threads_change_nothing(network, result):
    assert h2.DistributedGrayBox(h2.ADMMSolver(threads=3)).design(network).h2_bound == result.h2_bound


def test_a_solver_says_why_it_cannot_take_a_program(network):
    with pytest.raises(h2.UnsupportedProgramError, match="only the centralized"):
        h2.DistributedGrayBox(h2.RiccatiSolver()).design(network)
    with pytest.raises(h2.UnsupportedProgramError, match="runs out of memory"):
        h2.ModelBased(h2.CVXPYSolver()).design(h2.swing_plant().model)
    with pytest.raises(h2.UnsupportedProgramError, match="cannot solve LMIs"):
        h2.CVXPYSolver("OSQP")
    with pytest.raises(h2.InputError, match="Did you mean 'CLARABEL'"):
        h2.CVXPYSolver("clarable")


@pytest.mark.parametrize("method", [h2.DistributedGrayBox, h2.DistributedRefined])
def test_a_resumed_run_reaches_the_same_bound_sooner(network, method, tmp_path):
    whole, solver = method().design(network), h2.ADMMSolver(checkpoint=tmp_path / "state")
    method(attrs.evolve(solver, max_rounds=26)).design(network)
    resumed = method(solver).design(network)
    assert resumed.h2_bound == pytest.approx(
        whole.h2_bound, rel=2e-4 if method is h2.DistributedGrayBox else 3e-3
    )
    assert resumed.rounds < whole.rounds - 15
    assert resumed.history[0].bound is not None


def test_a_run_resumes_where_one_process_missed_the_last_save(tmp_path):
    network = h2.swing_plant([(k, k + 1) for k in range(7)]).experiment(0.01)
    file, saves = tmp_path / "state.npz", []
    solver = h2.ADMMSolver(checkpoint=file, checkpoint_seconds=0)
    watched = attrs.evolve(solver, progress=lambda _: saves.append(dict(np.load(file))))
    whole = h2.DistributedGrayBox(watched).design(network)
    late = saves[len(saves) // 2 :]
    assert len(late) > 3
    header = saves[0]["header"]
    half = sum(length for *_, length in json.loads(header.tobytes())["agents"][:4])
    neighbouring = [pair for apart in (1, 2) for pair in zip(late, late[apart:])]
    for one, other in [*neighbouring, *(pair[::-1] for pair in neighbouring)]:
        np.savez(file, header=header, state=np.append(one["state"][:half], other["state"][half:]))
        resumed = h2.DistributedGrayBox(solver).design(network)
        assert resumed.h2_bound == pytest.approx(whole.h2_bound, rel=5e-4)
        assert resumed.rounds < whole.rounds


def test_a_resumed_search_still_finds_that_there_is_no_controller(ring, tmp_path):
    network, solver = ring.experiment(1e3, known="nothing"), h2.ADMMSolver(checkpoint=tmp_path / "state")
    whole = h2.DistributedGrayBox(h2.ADMMSolver()).design(network)
    h2.DistributedGrayBox(attrs.evolve(solver, max_rounds=4)).design(network)
    resumed = h2.DistributedGrayBox(solver).design(network)
    assert resumed.status == whole.status == "infeasible"
    assert "restarted" not in resumed.message


def test_a_foreign_checkpoint_is_refused_and_left_alone(ring, network, tmp_path):
    file = tmp_path / "state"
    solver = h2.ADMMSolver(checkpoint=file, max_rounds=2)
    h2.DistributedGrayBox(solver).design(network)
    saved = file.read_bytes()
    for method, other in [
        (h2.DistributedGrayBox, ring.experiment(0.01, seed=1)),
        (h2.DistributedBlackBox, network),
        (h2.CentralizedGrayBox, network),
    ]:
        with pytest.raises(h2.InputError, match="another problem"):
            method(solver).design(other)
    assert file.read_bytes() == saved
    for content in (saved[:200], b"", b"notes"):
        file.write_bytes(content)
        with pytest.raises(h2.InputError, match="damaged"):
            h2.DistributedGrayBox(solver).design(network)
