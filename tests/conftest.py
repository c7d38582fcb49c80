from pathlib import Path

import pytest

import h2synth as h2
from h2synth.cli import main

SHARED_CASES = Path(__file__).parents[2] / "shared" / "cases"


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
