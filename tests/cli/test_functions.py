"""Each command is a function that gives the same."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from estimators import tanks_log

import h2synth as h2
from h2synth.model.fingerprint import fingerprint

PI = [{"input": "pump", "output": "level", "kp": 0.3, "ki": 0.002, "kd": 0.0}]


@pytest.fixture
def drafted(run):
    for name, seed in [("log.csv", 0), ("new.csv", 1)]:
        pd.DataFrame(tanks_log(seed)).to_csv(name, index=False)
    assert run("init", "log.csv")[0] == 0
    return h2.load_problem("problem.toml")


def test_init_gives_the_commands_problem_from_any_form_of_the_log(drafted):
    frame = pd.DataFrame(tanks_log())
    dated = frame.drop(columns="time").set_axis(pd.date_range("2026-01-01", periods=len(frame), freq="10s"))
    forms = ["log.csv", [Path("log.csv")], frame, frame.set_index("time"), dated, tanks_log()]
    for data in (*forms, h2.Dataset.from_frame(frame, time="time", dt=10)):
        network = h2.init(data)
        assert (network.dt, *map(fingerprint, network)) == (10, *map(fingerprint, drafted))
    h2.init("log.csv", out="again.toml")
    assert Path("again.toml").read_text() == Path("problem.toml").read_text()


def test_init_keeps_a_datasets_episodes():
    y, u = (np.reshape(tanks_log()[name], (1, 3, -1)) for name in ("level", "pump"))
    (one,) = h2.init(h2.Dataset(y, u, ["a"], ["b"]), inputs="b", outputs="a", dt=1)
    assert (~one.data.continues).sum() == 2


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        ("log.csv", {"out": "problem.toml"}, "exists"),
        (tanks_log(), {"out": "other.toml"}, "save_problem"),
        ("log.csv", {"input": ["pump"]}, "Did you mean 'inputs'"),
        (tanks_log(), {"inputs": ["pmp"]}, "pump"),
        (np.eye(3), {}, "needs a file"),
    ],
)
def test_init_names_bad_input(drafted, data, options, words):
    with pytest.raises(h2.InputError, match=words):
        h2.init(data, **options)


def test_identify_shows_the_model_and_writes_its_plots(run, drafted):
    status, output = run("identify", "problem.toml", "--validate", "new.csv", "--report", "model.html")
    model = h2.identify(drafted)
    assert status == 0 and f"{model.validate('new.csv').fit['level']:.4g}" in output
    assert (
        f"{model.nominal.dcgain()[0, 0]:.4g}" in output
        and f"order {model.reduced().nominal.nstates} " in output
    )
    assert Path("model.html").read_text().count("<img") == 3
    assert "reduced to order 1" in run("identify", "problem.toml", "--order", 1)[1]
    assert run("identify", "problem.toml", "--validate", "new.csv", "--report", "new.csv")[0] == 2


def test_identify_says_when_the_log_cannot_tell(run):
    rng, rows, y = np.random.default_rng(0), [], 0.0
    for k in range(800):
        rows.append([k, -0.4 * y, y])
        y = 0.9 * y + rows[-1][1] + rng.normal()
    np.savetxt("log.csv", rows, delimiter=",", header="time,u,y", comments="")
    assert run("init", "log.csv", "--inputs", "u", "--outputs", "y")[0] == 0
    status, output = run("identify", "problem.toml")
    assert status == 1 and "cannot tell what the plant is" in output


def test_experiment_gives_the_commands_inputs(run, drafted):
    assert run("experiment", "problem.toml", "--samples", 300, "--seed", 4)[0] == 0
    plan = h2.experiment(drafted, 300, seed=4)
    assert plan.csv() == Path("inputs.csv").read_text() and set(plan.values[0]) == {4.0, 6.0}


def test_the_baseline_and_the_margins_are_those_of_the_command(run, drafted):
    pd.DataFrame(PI).to_csv("pi.csv", index=False)
    output = run("design", "problem.toml", "--baseline", "pi.csv", "--out", "r.json", "--report", "r.html")[1]
    result = h2.load_result("r.json")
    for table in (PI, "pi.csv"):
        baseline = h2.compare_with_baseline(result, drafted, table)
        assert (
            f"expected {baseline.norm:.4g}" in output and baseline.new_norm < baseline.norm < baseline.bound
        )
    assert f"{h2.margins(result, drafted)['pump'].degrees:.3g}" in Path("r.html").read_text()
