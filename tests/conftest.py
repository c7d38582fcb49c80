from pathlib import Path

import pytest

import h2synth as h2
from h2synth.cli import main

SHARED_CASES = Path(__file__).parents[2] / "shared" / "cases"
# The longest cases of tests that also have shorter ones. `pytest -m ""` and .ci/release run them.
SLOW = (
    "test_a_short_campaign[0]",
    "test_a_short_campaign[8]",
    "test_a_short_campaign[16]",
    "test_a_short_campaign[32]",
    "test_conic_solvers_certify_the_39_bus_case[SCS]",
    "test_the_kernel_takes_numpys_steps[41-DistributedRefined]",
    "test_tutorials_run[2_compare_on_39_buses]",
    "test_tutorials_run[3_your_own_recordings]",
    "test_tutorials_run[4_what_knowledge_buys]",
    "test_tutorials_run[5_write_a_multiplier]",
    "test_tutorials_run[6_write_a_method]",
    "test_tutorials_run[9_what_equations_buy]",
    "test_equations_on_ranks[some]",
    "test_bounds_hold_on_random_directed_networks[5]",
    "test_bounds_hold_on_random_directed_networks[7]",
    "test_any_executor_gives_the_same_rows[dask]",
    "test_the_sparse_search_finds_the_dense_ones_bound[Structured-50]",
    "test_wrong_equations_are_refuted[springs-coupling]",
    "test_a_bus_joins_on_ranks[bus1-DistributedRefined]",
    "test_tutorials_run[8_your_own_lqg]",
    "test_output_feedback_on_ranks_is_that_of_one_process[distributed-gray-box]",
)


def pytest_itemcollected(item):
    if item.name in SLOW:
        item.add_marker("slow")


@pytest.fixture(scope="session")
def cases():
    if not SHARED_CASES.is_dir():
        pytest.skip("the reference cases are not beside this checkout")
    return SHARED_CASES


@pytest.fixture(scope="session")
def ring():
    return h2.swing_plant([(1, 2), (2, 3), (3, 4), (4, 1)])


@pytest.fixture(scope="session")
def network(ring):
    return ring.experiment(0.01)


@pytest.fixture(scope="session")
def result(network):
    return h2.DistributedGrayBox().design(network)


@pytest.fixture
def problem(network, tmp_path):
    h2.save_problem(network, tmp_path / "problem.toml")
    return tmp_path / "problem.toml"


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run the command line in a scratch folder; returns the exit status and all that it printed."""
    monkeypatch.chdir(tmp_path)

    def command(*arguments):
        status = main([str(argument) for argument in arguments])
        captured = capsys.readouterr()
        return status, captured.out + captured.err

    return command
