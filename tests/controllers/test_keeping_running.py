"""Lost readings, manual mode, rates and bands, with the loop closed on the true plant."""

import shutil
import subprocess

import numpy as np
import pytest
from compiled import INPUTS, OUTPUTS, Compiled, needs_compiler, readings
from rigs import chain_problem, rooms
from running import LEVEL_LIMIT, FourTanks, installed, tanks_in_service, tanks_problem, with_keys

import h2synth as h2
from h2synth.controllers.export.simulated import SimulatedController
from h2synth.design.installed import installed_tables

RIG, Y, U = rooms(2), ["y1", "y2"], ["u1", "u2"]
POINT = dict.fromkeys([*Y, *U], 0.0)


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    network = h2.load_problem(chain_problem(RIG, tmp_path_factory.mktemp("rooms"), rows=1000))
    return with_keys(network, integral=dict.fromkeys(Y))


@pytest.fixture(scope="module")
def design(problem):
    return h2.Auto().design(problem), problem


def closed(controller, steps, given=lambda k: {}, misread=lambda k: {}):
    """Return the true outputs and the inputs, from the operating point and with no noise."""
    x, found = np.zeros(len(RIG.A)), []
    controller.reset(dict(zip(Y, RIG.y0)), dict(zip(U, RIG.u0)))
    for k in range(steps):
        u = controller.step(dict(zip(Y, RIG.y0 + RIG.C @ x)) | misread(k), **given(k))
        found.append([*RIG.C @ x, *(np.array([u[name] for name in U]) - RIG.u0)])
        x = RIG.A @ x + RIG.B @ found[-1][2:]
    return np.transpose(found)


def raised(size):
    return {"setpoints": {"y1": RIG.y0[0] + size}}


def test_a_lost_reading_is_predicted(design):
    new = installed(*design)
    healthy = closed(new(), 200, lambda k: raised(1.0))
    blind = closed(controller := new(), 200, lambda k: raised(1.0), lambda k: {"y1": None} if k > 2 else {})
    assert controller.lost == ("y1",)
    assert np.abs(blind - healthy)[1].max() < 0.1 and abs(blind[0, -1] - 1) < 0.3


def test_a_sensor_returns_without_a_kick_and_its_integrator_has_waited(problem):
    result = h2.PID(derivative=False).design(problem)
    new, point = installed(result, problem), POINT
    loop = next(one for one in result.pid if one["output"] == "y1")
    wanted, rest = {"y1": point["y1"] + 1}, {y: point[y] for y in Y}
    blind, returning, healthy = new(), new(), new()
    for k in range(60):
        second = {"y2": point["y2"] + np.sin(k)}
        u = blind.step(second, wanted)
        assert returning.step(second, wanted) == u
        assert healthy.step(rest | second, wanted)["u2"] == u["u2"]
    # With no integral action, the input is the proportional gain on an error of at most 1.
    assert 0 < u["u1"] - point["u1"] < 1.2 * (loop["kp"] + loop["ki"] * (problem.dt or 1))
    back = rest | {"y1": point["y1"] - 3}
    assert returning.step(back)["u1"] == pytest.approx(blind.step({"y2": point["y2"]})["u1"])
    assert [returning.step(back) for _ in range(40)][-1]["u1"] - u["u1"] > 2 * loop["kp"]


def test_a_blind_integrator_holds_its_sum(design):
    controller = installed(*design)()
    place = controller.step.__globals__["STATES"].index("y1[sum]")
    sums = []
    for reading in (0.0, 0.0, None, None, None):
        controller.step({"y1": reading, "y2": 0.0}, {"y1": 5.0})
        sums.append(controller._memory.values[place])
    assert sums[0] != sums[1] == sums[2] == sums[4]


def test_an_input_goes_to_manual_and_back_without_a_kick(design):
    held = {"manual": {"u1": RIG.u0[0] - 2}}
    y1, y2, u1, _ = closed(installed(*design)(), 700, lambda k: held if 10 <= k < 300 else {})
    assert u1[10:301] == pytest.approx(-2)
    assert np.abs(y2).max() < 0.1 * np.abs(y1).max()
    # An integrator that had wound up would carry the room far above its set point.
    assert y1.max() < 0.3 * -y1.min() and abs(y1[-1]) < 0.02


def test_the_filters_follow_what_was_applied(design):
    told, late = (installed(*design)() for _ in range(2))
    point, rng = POINT, np.random.default_rng(0)
    rows = [{y: point[y] + 0.1 * rng.normal() for y in Y} for _ in range(3)]
    real = {"u1": point["u1"] + 0.01}
    told.step(rows[0], manual=real)
    late.step(rows[0])
    assert late.step(rows[1], applied=real, manual=real)["u2"] == pytest.approx(
        told.step(rows[1], manual=real)["u2"], abs=1e-3
    )
    lost = [one.step({}, manual=real)["u2"] for one in (told, late)]
    assert lost[0] == pytest.approx(lost[1], abs=1e-3)
    moved = [installed(*design)() for _ in range(2)]
    for one in moved:
        one.step(rows[0])
    assert abs(moved[0].step({}, applied={"u1": point["u1"] + 5})["u1"] - moved[1].step({})["u1"]) > 0.05


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"manual": {"u9": 1}}, "no input"),
        ({"applied": {"u1": np.nan}}, "finite"),
        ({"setpoints": {"y1": [1, np.inf]}}, "finite"),
        ({"bands": {"y2": (0, 1)}}, "no band"),
        ({"bands": {"y1": (1, 0)}}, "must be"),
    ],
)
def test_a_bad_call_changes_nothing(design, given, words):
    new = installed(design[0], with_keys(design[1], bands={"y1": (-99, 99)}))
    controller, row = new(), dict(zip(Y, RIG.y0 + 1))
    with pytest.raises(ValueError, match=words):
        controller.step(row, **given)
    assert controller.step(row) == new().step(row)


def test_far_from_its_limits_the_law_is_exactly_the_certified_one(design):
    result, network = design
    keys = {"bands": {"y1": (RIG.y0[0] - 9, RIG.y0[0] + 9)}, "rate_limits": {"u2": 50.0}}
    ours, plain = (
        closed(installed(result, one)(), 100, lambda k: raised(0.5))
        for one in (with_keys(network, **keys), network)
    )
    np.testing.assert_array_equal(ours, plain)


def test_rates_and_bands_are_kept(design):
    result, network = design
    keys = {"bands": {"y1": (-np.inf, RIG.y0[0] + 1)}, "rate_limits": {"u1": 0.2}}
    y1, _, u1, _ = closed(installed(result, with_keys(network, **keys))(), 400, lambda k: raised(3.0))
    assert np.abs(np.diff(u1, prepend=0)).max() == pytest.approx(0.2)
    assert y1.max() < 1.05 and y1[-1] == pytest.approx(1, abs=0.02)


def test_a_schedule_has_the_room_warm_in_time(design):
    result, network = design
    keys = {"bands": {"y1": (-99, 99)}, "limits": {"u1": (RIG.u0[0] - 3, RIG.u0[0] + 3)}}
    new, warm = installed(result, with_keys(network, **keys)), (RIG.y0[0] + 0.5, np.inf)
    early = closed(new(), 61, lambda k: {} if k else {"bands": {"y1": [(-99, 99)] * 60 + [warm]}})
    late = closed(new(), 61, lambda k: {"bands": {"y1": warm}} if k == 60 else {})
    assert early[0, 60] > 0.45 and not early[2, :25].any() and late[0, 60] == 0


def test_a_free_input_takes_over_from_one_at_its_limit():
    signals = {
        "states": ["x"],
        "inputs": ["weak", "spare"],
        "A": 0.9,
        "B": [[0.1, 0.1]],
        "R": np.diag([0.01, 0.1]),
    }
    plain = h2.Network([h2.KnownSubsystem(name="s", **signals, limits={"weak": (0, 5)})])
    result, costs = h2.Auto().design(plain), []
    for network in (plain, with_keys(plain, rate_limits={"spare": 1e3})):
        controller, x, costs = installed(result, network)(), 1.0, [*costs, 0.0]
        for _ in range(100):
            u = controller.step({"x": x})
            costs[-1] += x**2 + 0.01 * u["weak"] ** 2 + 0.1 * u["spare"] ** 2
            x = 0.9 * x + 0.1 * (u["weak"] + u["spare"])
    alone = h2.Network([h2.KnownSubsystem(name="s", states=["x"], inputs=["spare"], A=0.9, B=0.1, R=0.1)])
    assert costs[1] == pytest.approx(h2.ModelBased().design(alone).h2_bound ** 2, rel=0.02)
    assert costs[0] > 1.2 * costs[1]


def test_the_level_of_four_tanks_keeps_near_its_limit():
    network = tanks_problem(0, is_split=True)
    result = h2.Auto().design(free := with_keys(network, bands={}))
    ours, without = (tanks_in_service(FourTanks(1), installed(result, one)()) for one in (network, free))
    assert ours[0] < 0.02 * LEVEL_LIMIT < without[0] / 3 and ours[1] < without[1] / 30


@pytest.fixture(scope="module")
def planning(request):
    network, result = request.getfixturevalue("building")
    return result, with_keys(
        network, bands={OUTPUTS[0]: (19.0, 20.5)}, rate_limits=dict.fromkeys(INPUTS, 1.5)
    )


@needs_compiler
def test_python_c_and_the_simulation_take_the_same_steps(planning):
    python, c = (installed(*planning, language)() for language in ("py", "c"))
    tables, point = installed_tables(*planning, alarms=True), planning[0].operating_point
    simulated, rng, seen = SimulatedController(tables, np.array([True])), np.random.default_rng(0), set()
    for k, row in enumerate(readings(planning[0], 0.3, 500)[1]):
        row |= {name: np.nan for name in row if rng.random() < 0.05}
        given = {
            "setpoints": {OUTPUTS[1]: 20 + np.sin(k / 40)},
            "manual": {"u2": 38.0} if k % 90 > 70 else None,
        }
        if k >= 300:
            given["setpoints"][OUTPUTS[0]] = 20 + rng.normal(size=40)
            given |= {
                "bands": {OUTPUTS[0]: [(18, 22), (19.5 + k % 2, np.inf)]},
                "applied": {"u1": 40 + rng.normal()},
            }
        expected = python.step(row, **given)
        assert c.step(row, **given) == pytest.approx(expected, abs=1e-6)
        assert (c.lost, c.alarms) == (python.lost, python.alarms)
        seen |= {key for key in ("lost", "saturated", "corrected", "alarms") if getattr(python, key)}
        if k < 300:
            simulated.memory.is_manual[1], simulated.memory.manual[1] = (
                bool(given["manual"]),
                38.0 - point["u2"],
            )
            read = np.array([[row[one.signal] - one.level] for one in tables.readings])
            found = simulated.step(
                read, np.array([[0], [given["setpoints"][OUTPUTS[1]] - point[OUTPUTS[1]]]])
            )
            assert found[:, 0] == pytest.approx([expected[u] - point[u] for u in INPUTS], abs=1e-6)
    assert len(seen) == 4


@needs_compiler
@pytest.mark.parametrize("single", [False, True])
def test_each_device_solves_its_own_program(planning, single, tmp_path):
    devices = [Compiled(tmp_path / f"s{k}.c", *planning, subsystem=f"s{k}", single=single) for k in (0, 1)]
    python = installed(*planning)()
    for row in readings(planning[0], 0.2, 40)[1]:
        first, second = (one.call("sense", row, "measured", "sent") for one in devices)
        found = devices[0].call("act", second, "received", "input") | devices[1].call(
            "act", first, "received", "input"
        )
        assert found == pytest.approx(python.step(row), abs=0.3)


@pytest.mark.skipif(not (shutil.which("c++") and shutil.which("nm")), reason="no C++ tools are installed")
def test_the_solver_allocates_nothing_and_keeps_to_its_prefix(planning, design, tmp_path):
    h2.export_controller(tmp_path / "a.c", *planning, prefix="boiler")
    subprocess.run(
        ["c++", "-fsyntax-only", "-DBOILER_DECLARATIONS_ONLY", "-x", "c++", "a.c"], cwd=tmp_path, check=True
    )
    subprocess.run(["cc", "-c", "a.c"], cwd=tmp_path, check=True)
    symbols = subprocess.run(["nm", "-g", "a.o"], cwd=tmp_path, capture_output=True, text=True).stdout
    assert not [
        line
        for line in symbols.splitlines()
        if "boiler_" not in line and "stack_chk" not in line and "GLOBAL_OFFSET" not in line
    ]
    for name in ("plain.py", "plain.c"):
        h2.export_controller(tmp_path / name, *design)
        assert not {"osqp", "numpy"} & {*(tmp_path / name).read_text().lower().split()}


def test_single_faults_that_the_loop_cannot_bear_are_named(design, run):
    assert h2.fault_test(*design) == h2.FaultTest()
    subsystems = [
        h2.KnownSubsystem(name=name, states=[name], inputs=[f"u_{name}"], A=pole, B=1.0)
        for name, pole in {"calm": 0.8, "wild": 1.2}.items()
    ]
    h2.save_problem(h2.Network(subsystems), "problem.toml")
    status, output = run("design", "problem.toml")
    assert status == 0 and "with the sensor 'wild' lost, nor with the input 'u_wild' held" in output
