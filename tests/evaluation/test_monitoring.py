"""The alarms on logs of the running loop, and the update that follows one."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from running import DRIFTS, installed, run_with_fault, stable_rig

import h2synth as h2

START = 500


@pytest.fixture(scope="module", params=[100, 101, 102])
def loop(request):
    rig, unit, network = stable_rig(seed := request.param)
    new = installed(result := h2.Auto().design(network), network)
    return result, network, lambda fault, **options: run_with_fault(rig, unit, new(), fault, seed, **options)


@pytest.mark.parametrize("kind", ["none", *DRIFTS])
def test_a_healthy_loop_raises_no_alarm(loop, kind):
    log, alarm = loop[2](kind)
    assert alarm is None and h2.monitor(*loop[:2], log).fits


@pytest.mark.parametrize("fault", ["gain", "frozen", "delay"])
def test_a_fault_is_found_with_its_signal_and_its_time(loop, fault):
    log, alarm = loop[2](fault)
    found = h2.monitor(*loop[:2], log)
    since, raised, cause = found.alarms["y1"]
    assert min(one.raised for one in found.alarms.values()) == alarm + 1
    assert START - 30 < since <= raised and raised > START and (cause == "is frozen") == (fault == "frozen")


def test_the_figures_are_those_of_the_log(loop):
    result, network, run = loop
    log = run("none", step=0.0)[0]
    found = h2.monitor(result, network, log)
    assert found.rms == pytest.approx({x: own.std() for x, own in log.items()})
    assert found.h2_norm < result.h2_bound and found.at_limits["u1"] == 0
    log["u1"][:300] = next(s for s in network if "u1" in s.limits).limits["u1"][1]
    assert h2.monitor(result, network, log).at_limits["u1"] == 0.25


def test_what_cannot_be_judged_is_refused(loop):
    result, network, run = loop
    log = run("none", rows=300)[0]
    for data, words in [
        ({x: own[:30] for x, own in log.items()}, "too short"),
        (log | {"y1": np.nan * log["y1"]}, "'y1'"),
        ({x: own for x, own in log.items() if x != "u1"}, "'u1'"),
        (h2.Dataset.from_frame(log | {"t": 7.0 * np.arange(300)}, time="t", dt=7), "period is 7"),
    ]:
        with pytest.raises(h2.InputError, match=words):
            h2.monitor(result, network, data)
    with pytest.raises(h2.InputError, match="not for this problem"):
        h2.monitor(result, stable_rig(5)[2], log)


@pytest.mark.parametrize("method", ["auto", "pid"])
def test_from_an_alarm_to_an_update(method, run):
    def write(name, gain, seed):
        u, e = np.random.default_rng(seed).normal(size=(2, 800))
        y = gain * np.convolve(u, np.append(0, 0.8 ** np.arange(40)))[:800] + 0.05 * e
        pd.DataFrame({"time": 2 * np.arange(800), "heater": u, "T": y}).to_csv(name, index=False)

    for seed, (name, gain) in enumerate({"old.csv": 1.0, "same.csv": 1.0, "new.csv": 3.0}.items()):
        write(name, gain, seed)
    run("init", "old.csv", "--inputs", "heater", "--outputs", "T")
    assert run("design", "problem.toml", "--method", method, "--out", "old.json")[0] == 0
    status, output = run("monitor", "problem.toml", "old.json", "same.csv")
    assert status == 0 and "still fits" in output and "achieved" in output
    status, output = run("monitor", "problem.toml", "old.json", "new.csv")
    assert status == 1 and "'T' departs" in output
    text = Path("problem.toml").read_text()
    for log, words in [("same.csv", "keep the baseline"), ("new.csv", "worth making|gains that")]:
        Path("problem.toml").write_text(text.replace("old.csv", log))
        status, output = run("design", "problem.toml", "--from", "old.json", "--out", "new.json")
        assert status == 0 and any(one in output for one in words.split("|")), output
