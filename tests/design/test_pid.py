"""PID loops: their design, their analysis, and a baseline beside a design."""

import json
import runpy

import attrs
import control
import numpy as np
import pytest
from log_trials import simc
from physical import draw_physical, write_problem
from rigs import Rig, chain_problem, cost, matrices, pid_system, record, rooms, write_log
from scipy import optimize

import h2synth as h2
from h2synth.cli import main
from h2synth.core.extensible import replace
from h2synth.data.pid_table import load_pid_table

Q, R, SUMS = np.eye(2), 0.1 * np.eye(2), [0.01, 0.01]
HEADER = "input,output,kp,ki,kd\n"


def tracking(problem):
    text = problem.read_text().replace("dt = 1.0", "dt = 0.5")
    for k in (1, 2):
        text = text.replace(f'inputs = ["u{k}"]', f'inputs = ["u{k}"]\nintegral = ["y{k}"]')
    problem.write_text(text)
    return problem


@pytest.fixture(scope="module")
def two_rooms(tmp_path_factory):
    problem = tracking(chain_problem(rooms(2), tmp_path_factory.mktemp("pid"), rows=1000))
    network = h2.load_problem(problem)
    return problem, network, h2.PID().design(network)


def table(kp, ki, kd=0.0):
    return [{"input": f"u{k}", "output": f"y{k}", "kp": kp, "ki": ki, "kd": kd} for k in (1, 2)]


def written(path, loops):
    path.write_text(HEADER + "".join(",".join(map(str, loop.values())) + "\n" for loop in loops))
    return str(path)


def true_cost(loops, dt=0.5):
    return cost(rooms(2), pid_system(loops, 2, dt), Q, R, SUMS)


def test_the_loops_are_near_the_best_for_the_true_plant_and_beat_simc(two_rooms):
    _, network, result = two_rooms
    ours = true_cost(result.pid)
    best = optimize.minimize(
        lambda x: true_cost(table(*x)), [1, 0.3, 0.0], method="Nelder-Mead", tol=1e-3
    ).fun
    assert ours < min(1.06 * best, result.h2_bound**2, true_cost(simc(rooms(2), 0), 1.0))
    assert ours == pytest.approx(cost(rooms(2), matrices(result.controller()), Q, R, SUMS))
    assert result.verify(network, exact=True) <= result.h2_bound


@pytest.mark.parametrize("integral", [True, False])
def test_the_export_is_the_printed_law_with_its_set_points(two_rooms, integral, tmp_path):
    network = h2.Network([replace(s, integral=s.integral if integral else ()) for s in two_rooms[1]], 0.5)
    result, rng = h2.PID(derivative=True).design(network), np.random.default_rng(0)
    h2.export_controller(tmp_path / "c.py", result, network)
    controller, errors = runpy.run_path(tmp_path / "c.py")["Controller"](), [np.zeros(2)]
    kp, ki, kd = (np.array([loop[key] for loop in result.pid]) for key in ("kp", "ki", "kd"))
    assert ki.all() and (kd >= 0).all()
    for y, r in rng.normal(size=(20, 2, 2)):
        errors.append(r - y)
        u = controller.step(dict(zip(["y1", "y2"], y)), dict(zip(["y1", "y2"], r)))
        law = kp * errors[-1] + ki * 0.5 * np.sum(errors, axis=0) + kd * (errors[-1] - errors[-2]) / 0.5
        assert list(u.values()) == pytest.approx(law)


def test_crossed_loops_are_paired_from_the_data_unless_the_user_says(tmp_path):
    rig = rooms(2)._replace(B=rooms(2).B[:, ::-1] * [1, -1])
    network = h2.load_problem(tracking(chain_problem(rig, tmp_path, rows=1000)))
    result = h2.PID(derivative=False).design(network)
    assert [(loop["output"], loop["kp"] > 0) for loop in result.pid] == [("y2", True), ("y1", False)]
    assert cost(rig, pid_system(result.pid, 2, 0.5), Q, R, SUMS) < result.h2_bound**2
    forced = h2.PID({"u1": "y1", "u2": "y2"}, derivative=False).design(network)
    assert not forced.certified or [loop["output"] for loop in forced.pid] == ["y1", "y2"]
    for pairs, complaint in [({"u3": "y1"}, "no input"), ({"u1": "y7"}, "cannot read 'y7'")]:
        with pytest.raises(h2.InputError, match=complaint):
            h2.PID(pairs).design(network)


def test_loops_are_tuned_on_equations(tmp_path):
    rng = np.random.default_rng(0)
    plant = draw_physical("springs", 2, rng)
    result = h2.PID().design(h2.load_problem(write_problem(plant, tmp_path, 300, rng)))
    assert result.parameters and all(loop["kd"] for loop in result.pid)
    assert cost(plant.rig, pid_system(result.pid, 2, plant.dt), Q, R) < result.h2_bound**2


def test_loops_on_measured_states_are_certified_and_exported(tmp_path):
    plant = h2.Plant(control.ss(1.05, 0.5, 1, 0, dt=2), {"s": ([0], [0])})
    network = plant.experiment(0.01)
    result = h2.PID().design(network)
    assert plant.h2_norm(result) < result.h2_bound < 1.3 * plant.optimal_h2_norm
    h2.export_controller(tmp_path / "c.py", result, network)
    (loop,), controller = result.pid, runpy.run_path(tmp_path / "c.py")["Controller"]()
    (u,) = controller.step({loop["output"]: 0.0}, {loop["output"]: 1.0}).values()
    assert u == pytest.approx(loop["kp"] + 2 * loop["ki"] + loop["kd"] / 2)
    h2.write_report(tmp_path / "r.html", result, network)
    assert "integral time" in (tmp_path / "r.html").read_text()


def test_a_table_that_is_not_the_certified_controller_is_refused(two_rooms):
    _, network, result = two_rooms
    edited = attrs.evolve(result, pid=({**result.pid[0], "ki": 2 * result.pid[0]["ki"]}, result.pid[1]))
    with pytest.raises(h2.CertificateError, match="table of PID gains"):
        edited.verify(network)


def test_the_command_prints_the_gains_and_the_baseline(two_rooms, tmp_path, capsys):
    problem, out, page = str(two_rooms[0]), tmp_path / "r.json", tmp_path / "r.html"
    flags = [
        "--method",
        "pid",
        "--no-derivative",
        "--pair",
        "u1=y1",
        "--out",
        str(out),
        "--report",
        str(page),
        "--verbose",
    ]
    assert (
        main(["design", problem, *flags, "--baseline", written(tmp_path / "old.csv", table(0.3, 0.05))]) == 0
    )
    said, (loop, _) = capsys.readouterr().out, json.loads(out.read_text())["pid"]
    assert list(loop) == ["input", "output", "kp", "ki", "kd"]
    assert f"{loop['kp'] / loop['ki']:.5g}" in said and "integral time" in said
    expected = float(said.split("Baseline: H2 norm expected ")[1].split(",")[0])
    assert expected == pytest.approx(true_cost(table(0.3, 0.05)) ** 0.5, rel=0.15)
    assert f"baseline {expected}" in said and "no control" not in said
    assert "worth making" in said and "worth making" in page.read_text()
    assert main(["verify", problem, str(out)]) == 0


@pytest.mark.parametrize(
    ("loops", "words"),
    [
        (table(30, 1), "It is stable on 0 of"),
        (table(1, 0), "does not integrate 'y1', 'y2'"),
        (None, "keep the baseline"),
    ],
)
def test_what_is_said_of_other_baselines(two_rooms, tmp_path, capsys, loops, words):
    baseline = written(tmp_path / "old.csv", loops or two_rooms[2].pid)
    assert main(["design", str(two_rooms[0]), "--method", "pid", "--baseline", baseline]) == 0
    assert words in capsys.readouterr().out


def test_analyze_certifies_good_gains_and_shows_a_plant_that_bad_ones_fail_on(two_rooms, tmp_path, capsys):
    problem, network, _ = two_rooms
    good = h2.analyze(network, table(1.5, 0.3, 0.1))
    assert true_cost(table(1.5, 0.3, 0.1)) < good.result.h2_bound**2
    assert good.result.pid == tuple(table(1.5, 0.3, 0.1))
    bad, plant = table(12, 0.3), tmp_path / "bad.toml"
    assert true_cost(bad) == np.inf
    assert main(["analyze", str(problem), written(tmp_path / "bad.csv", bad), "--bad-plant", str(plant)]) == 1
    assert "makes the loop unstable" in capsys.readouterr().out
    shown = h2.Plant.from_network(h2.load_problem(plant))
    K = np.array(
        [
            np.isin(shown.model.states, [f"y{k}"]) * 12.15
            + np.isin(shown.model.states, [f"y{k}[sum]"]) * 0.15
            for k in (1, 2)
        ]
    )
    assert shown.h2_norm(K) == np.inf > shown.h2_norm(K / 8)


def test_an_unstable_plant_logged_under_its_pi_loop(tmp_path, capsys):
    rng, old = np.random.default_rng(0), table(0.5, 0.01)[:1]
    rig = Rig(
        np.array([[1.02]]),
        np.array([[0.2]]),
        np.eye(1),
        0.03 * np.eye(1),
        0.02 * np.eye(1),
        *np.zeros((2, 1)),
    )
    write_log(tmp_path / "log.csv", *record(rig, rng.uniform(-1, 1, (1, 800)), rng, pid_system(old, 1)))
    lines = 'format = 2\ndata = "log.csv"\nmethod = "auto"\n[[subsystem]]\nname = "s"\n'
    lines += 'outputs = ["y1"]\ninputs = ["u1"]\n'
    (tmp_path / "p.toml").write_text(lines + "R = [[0.1]]\nnoise.confidence = 0.99\n")
    assert (
        main(
            [
                "design",
                str(tmp_path / "p.toml"),
                "--baseline",
                written(tmp_path / "old.csv", old),
                "--verbose",
            ]
        )
        == 0
    )
    said = capsys.readouterr().out
    shown = float(said.split(", baseline ")[1].split()[0].rstrip("."))
    assert shown == pytest.approx(cost(rig, pid_system(old, 1), np.eye(1), 0.1 * np.eye(1)) ** 0.5, rel=0.15)


@pytest.mark.parametrize(
    "text",
    [
        "\ufeffInput; Output; Kp; Ki; Kd; note\r\nu1;y1;1,5;0,25;;old\r\n\r\n",
        "kd\tki\tkp\toutput\tinput\n0\t.25\t1.5\ty1\tu1",
    ],
)
def test_a_table_is_read_as_a_spreadsheet_writes_it(tmp_path, text):
    (tmp_path / "t.csv").write_text(text, encoding="utf-8", newline="")
    assert load_pid_table(tmp_path / "t.csv") == table(1.5, 0.25)[:1]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("input,output,kp,Ti,Td\nu1,y1,1,2,0\n", "ki = kp / Ti"),
        (HEADER + "u1,y1,1,5,0,25,0\n", "line 2 has 7 cells"),
        (HEADER + 'u1,y1,"1,500",1,0\n', "decimals or thousands"),
        (HEADER + "u1,y1,nan,1,0\n", "line 2, kp: a gain must be a number"),
        (HEADER + "u9,y1,1,1,0\n", "'u9' is no input"),
        (HEADER + "u1,y1,1,1,0\nu1,y2,1,1,0\n", "lists 'u1' twice"),
        (HEADER + "u1,y1,1,1,0\n", "no PID loop integrates it"),
    ],
)
def test_a_bad_table_is_refused(two_rooms, tmp_path, capsys, text, complaint):
    (tmp_path / "t.csv").write_text(text)
    assert main(["analyze", str(two_rooms[0]), str(tmp_path / "t.csv")]) == 2
    assert complaint in capsys.readouterr().err
