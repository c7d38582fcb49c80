import pytest

import h2synth as h2
from h2synth.cli import main

# Long tests of features that shorter ones also reach. `pytest -m ""` and .ci/release run them.
SLOW = (
    "test_a_short_campaign[0]",
    "test_a_short_campaign[8]",
    "test_a_short_campaign[16]",
    "test_a_short_campaign[32]",
    "test_the_kernel_takes_numpys_steps[41-DistributedRefined]",
    "test_tutorials_run[2_compare_on_39_buses]",
    "test_tutorials_run[3_your_own_recordings]",
    "test_tutorials_run[4_what_knowledge_buys]",
    "test_tutorials_run[5_write_a_multiplier]",
    "test_tutorials_run[6_write_a_method]",
    "test_tutorials_run[9_what_equations_buy]",
    "test_equations_on_ranks[some]",
    "test_output_feedback_on_ranks_is_that_of_one_process[distributed-refined]",
    "test_outputs_keep_their_structure",
    "test_no_message_is_a_disguised_model_or_sample[DistributedRefined]",
    "test_ranks_reach_the_bound_of_one_process[5-DistributedGrayBox]",
    "test_one_ctrl_c_ends_all_ranks_with_the_best_so_far[a finished one]",
    "test_a_bus_joins_on_ranks[bus6-DistributedGrayBox]",
    "test_a_short_campaign[40]",
    "test_bounds_hold_on_random_directed_networks[4]",
    "test_bounds_hold_on_random_directed_networks[8]",
    "test_bounds_hold_on_random_directed_networks[10]",
    "test_plants_with_sensors_are_scored_against_lqg",
    "test_the_sparse_search_takes_specifications",
    "test_generated_logs",
    "test_a_shared_daily_load_is_held_as_well_as_by_a_tuned_pi",
    "test_a_clique_of_hubs_converges",
    "test_tutorials_run[7_agents_on_mpi]",
    "test_tutorials_run[10_generators_from_frequencies]",
    "test_messages_go_to_neighbours_and_hold_no_data_or_model[DistributedGrayBox-solver2]",
    "test_what_is_missing_is_named_and_the_experiment_supplies_it",
    "test_bounds_hold_on_random_directed_networks[5]",
    "test_bounds_hold_on_random_directed_networks[7]",
    "test_any_executor_gives_the_same_rows[dask]",
    "test_the_sparse_search_finds_the_dense_ones_bound[Structured-50]",
    "test_wrong_equations_are_refuted[springs-coupling]",
    "test_a_bus_joins_on_ranks[bus1-DistributedRefined]",
    "test_tutorials_run[12_a_fault_an_alarm_and_an_update]",
    "test_tutorials_run[8_your_own_lqg]",
    "test_output_feedback_on_ranks_is_that_of_one_process[distributed-gray-box]",
)


def pytest_itemcollected(item):
    if item.name in SLOW:
        item.add_marker("slow")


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
