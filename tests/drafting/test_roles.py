"""Roles from names and data together, and the question in place of a guess."""

import os
import re
import subprocess
import sys
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from role_trials import trial
from scipy.signal import lfilter

import h2synth as h2
from h2synth.cli import progress
from h2synth.evaluation.diagnosis.roles import doubts_of_roles
from h2synth.evaluation.diagnosis.shortfall import gaps

ROWS, RANDOM = 800, np.random.default_rng(0)


def held(rows=ROWS):
    return RANDOM.uniform(-1, 1, rows)[np.cumsum(RANDOM.random(rows) < 0.2)]


def lag(u, pole=0.9, noise=0.01):
    return lfilter([0, 1 - pole], [1, -pole], u) + noise * RANDOM.normal(size=np.shape(u))


def pi_loop():
    r, y, u, total = np.repeat(RANDOM.uniform(-1, 1, ROWS // 50), 50), np.zeros(ROWS + 1), np.zeros(ROWS), 0.0
    for k in range(ROWS):
        total += 0.2 * (r[k] - y[k])
        u[k] = 2 * (r[k] - y[k]) + total
        y[k + 1] = 0.9 * y[k] + 0.1 * u[k] + 0.005 * RANDOM.normal()
    return r, y[:-1], u


U, V, (R, Y, LAW) = held(), held(), pi_loop()
INNER = lag(U, 0.6)
OUTER = lag(INNER)
SUN = np.maximum(np.sin(np.arange(ROWS) / 8), 0) * (1 + 0.5 * lag(RANDOM.normal(size=ROWS), 0.8, 0))
NOISE = lag(RANDOM.normal(size=ROWS), 0.8, 0)
WHITE = RANDOM.normal(size=ROWS)


def write(**columns):
    pd.DataFrame(columns).round(5).rename_axis("time").to_csv("log.csv")


@pytest.mark.parametrize(
    ("columns", "roles"),
    [
        ({"heater_pwm": U, "heater_temp": INNER, "room_temp": OUTER}, "ioo"),
        ({"duty": U, "I_L": INNER, "U_out": OUTER}, "ioo"),
        ({"valve": U, "T_wall": INNER, "T_out": OUTER}, "ioo"),
        ({"setpoint": R, "input": Y, "output": LAW}, "soi"),
        ({"ch1": R, "ch2": Y, "ch3": LAW}, "soi"),
        ({"T": Y, "heater": LAW}, "oi"),
        ({"y": WHITE, "u": lfilter([-0.5, 0.45], [1, -0.99], WHITE)}, "oi"),
        ({"Z_Wh": U, "Z_TEMP": lag(U + SUN + NOISE), "GHI": SUN, "Text": NOISE}, "iodd"),
        ({"heat1": U, "heat2": V, "T1": OUTER}, "iio"),
        ({"pump_on": 1.0 * (U > 0), "pump_flow": 40 * (U > 0) + NOISE, "level": lag(U > 0)}, "ilo"),
        (
            {"u1": U, "u2": V, "left": OUTER + NOISE, "right": OUTER + NOISE + lag(0.02 * V, noise=1e-4)},
            "iioo",
        ),
        ({"u": U, "T1": INNER, "T2": OUTER, "both": (INNER + OUTER) / 2}, "iool"),
        ({"u": U, "both": (INNER + OUTER) / 2, "T1": INNER, "Z2": OUTER}, "iloo"),
    ],
    ids=range(13),
)
def test_roles(columns, roles, run):
    write(**columns)
    status, output = run("init", "log.csv")
    found = dict(re.findall(r"^(\w+) +(\w)", output, re.MULTILINE))
    assert status == 0 and "".join(found[name] for name in columns) == roles and "frozen" not in output, (
        output
    )


@pytest.mark.parametrize(
    ("columns", "reason"),
    [
        ({"power": U, "heater": INNER, "T": OUTER}, "named as a sensor"),
        ({"u1": U, "u2": INNER, "y": OUTER}, "never holds still"),
        ({"heater": U, "thing": V, "T": lag(U + V)}, "as a disturbance might too"),
        ({"a1": U, "a2": 3 * U, "T": OUTER}, "the same signal"),
        ({"a": NOISE, "b": lag(NOISE)}, "may be a sensor or a disturbance"),
    ],
    ids=range(5),
)
def test_a_doubtful_input_is_asked_for(columns, reason, run):
    write(**columns)
    status, output = run("init", "log.csv")
    assert status == 2 and reason in output and "--inputs" in output and not Path("problem.toml").exists()
    assert run("init", "log.csv", "--inputs", first := next(iter(columns)))[0] == 0
    assert h2.load_problem("problem.toml").inputs == (first,)


def test_generated_logs():
    verdicts = Counter(trial(seed)[0] for seed in range(40))
    assert not verdicts["wrong input"] and verdicts["right"] >= 30


def test_inputs_are_paired_from_the_data_and_design_takes_the_file(run):
    inputs, order = np.array([held(400) for _ in range(40)]), np.random.default_rng(0).permutation(40)
    write(
        **{f"valve_{k + 100}": u for k, u in enumerate(inputs)},
        **{f"T{k}": y for k, y in enumerate(lag(inputs[order]))},
    )
    assert run("init", "log.csv")[0] == 0
    network = h2.load_problem("problem.toml")
    assert {(*s.states, *s.inputs) for s in network} == {
        (f"T{k}", f"valve_{j + 100}") for k, j in enumerate(order)
    }
    assert h2.Auto().design(h2.Network([s for s in network if not s.neighbors][:2], 1)).certified


def test_a_log_that_is_too_short_still_gives_a_file(run):
    write(u=U[:6], y=OUTER[:6])
    status, output = run("init", "log.csv")
    assert status == 0 and "until you edit it" in output and "too few samples" in output


def test_design_doubts_the_roles_first(run):
    write(valve=U, T_wall=INNER, T=OUTER, far=NOISE)
    run("init", "log.csv", "--inputs", "valve", "T_wall", "--outputs", "T", "far")
    output = run("design", "problem.toml")[1]
    assert "input 'T_wall' behaves like a sensor" in output and "No input moves the output 'far'" in output
    assert "'valve' behaves" not in output and "output 'T' in" not in output
    write(T=Y, heater=LAW)
    run("init", "log.csv", "--force")
    assert "roles" not in run("design", "problem.toml")[1]


@pytest.mark.skipif(os.name != "posix", reason="it needs a pseudo-terminal")
def test_a_terminal_gets_a_bar_and_a_question(tmp_path, monkeypatch):
    import pty
    import termios

    monkeypatch.chdir(tmp_path)
    write(power=U, heater=INNER, T=OUTER)
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(ours, (24, 100))
    os.write(ours, b"1\n")
    code = "import h2synth.cli.progress as p, tqdm; p.DELAY_SECONDS = 0; h2.cli.main(['init', 'log.csv'])"
    subprocess.run(
        [sys.executable, "-c", f"import h2synth as h2; {code}"],
        stdin=theirs,
        stderr=theirs,
        timeout=100,
        check=True,
    )
    shown = os.read(ours, 10**5).decode()
    os.close(ours)
    os.close(theirs)
    assert re.search(r"\|.{12}\| 00:0\d init", shown) and "Which does your controller set?" in shown
    assert h2.load_problem("problem.toml").inputs == ("power",)


def test_elsewhere_an_hour_prints_a_few_lines(monkeypatch):
    monkeypatch.setattr(progress.time, "monotonic", iter(range(10**4)).__next__)
    bar = progress.Progress("design")
    assert sum(bar.advance("round", None) for _ in range(3600)) == 6


@pytest.mark.parametrize(("pole", "missed"), [(0.95, False), (0.2, True)])
def test_fast_inputs_are_asked_for_only_if_the_plant_answers_them(pole, missed, run):
    u = np.repeat(np.random.default_rng(0).uniform(-1, 1, ROWS // 20), 20)
    write(u=u, y=lag(u, pole))
    run("init", "log.csv")
    assert any(gap.periods == (2, 4) for gap in gaps(h2.load_problem("problem.toml"))) == missed


def test_many_sensors_of_one_input_do_not_hide_it(run):
    write(drive=U, **{f"T{k}": lag(U, pole) for k, pole in enumerate(np.linspace(0.5, 0.9, 30))})
    output = run("init", "log.csv")[1]
    assert "it is no input" not in output and "keeps the 12 outputs" in output
    assert not doubts_of_roles(h2.load_problem("problem.toml"))
