"""What a plant needs of the exported controller: taking over, lost readings, small processors, and limits."""

import re
import runpy
import shutil
import subprocess

import numpy as np
import pytest
from compiled import INPUTS, OUTPUTS, Compiled, needs_compiler, readings
from rigs import chain_problem, rooms

import h2synth as h2
from h2synth.controllers.export.simulated import SimulatedController
from h2synth.core.extensible import replace
from h2synth.design.installed import installed_tables
from h2synth.design.single_precision import in_single_precision

REST, HELD = {OUTPUTS[0]: 23.5, OUTPUTS[1]: 17.25, "outdoor": -3.0}, {"u1": 47.0, "u2": 33.5}


@pytest.fixture(scope="module")
def design(request):
    return request.getfixturevalue("building")[::-1]


@pytest.fixture(scope="module")
def python(design, tmp_path_factory):
    path = tmp_path_factory.mktemp("exported") / "controller.py"
    h2.export_controller(path, *design)
    return runpy.run_path(path)["Controller"]


def test_taking_over_changes_no_input_and_the_loop_then_acts_as_before(design, python):
    controller, fresh, point = python(), python(), design[0].operating_point
    rows = readings(design[0], 0.01, 30)[1]
    assert controller.step(REST) != HELD
    controller.reset(REST, HELD)
    assert [controller.step(REST) for _ in range(50)] == [HELD] * 50
    assert controller.setpoints == {y: REST[y] for y in OUTPUTS}
    for row in rows:
        moved = controller.step({name: REST[name] + row[name] - point[name] for name in REST})
        assert {u: moved[u] - HELD[u] + point[u] for u in INPUTS} == pytest.approx(fresh.step(row))


@pytest.mark.parametrize("lost", [-9999, np.nan, 1e31, None])
def test_a_lost_reading_is_refused_and_changes_nothing(python, lost):
    controller, untouched = python(), python()
    with pytest.raises(ValueError, match="outdoor"):
        controller.step(REST | {"outdoor": lost})
    with pytest.raises(ValueError, match="outdoor"):
        controller.reset(REST | {"outdoor": lost}, HELD)
    assert controller.step(REST) == untouched.step(REST)


def test_the_problems_marker_reaches_the_export(tmp_path):
    problem = chain_problem(rooms(1), tmp_path, rows=300)
    problem.write_text(f"missing = [-9999]\n{problem.read_text()}")
    h2.save_problem(h2.load_problem(problem), tmp_path / "saved.toml")
    network = h2.load_problem(tmp_path / "saved.toml")
    h2.export_controller(tmp_path / "c.py", h2.Auto().design(network), network)
    with pytest.raises(ValueError, match="marks a lost reading"):
        runpy.run_path(tmp_path / "c.py")["Controller"]().step({"y1": -9999})


@needs_compiler
@pytest.mark.parametrize(
    ("flags", "single", "error"),
    [
        ("", False, 1e-9),
        ("-Wdouble-promotion", True, 2e-3),
        ("-Ddouble=float -fsingle-precision-constant", False, 2e-3),
    ],
)
def test_c_takes_over_and_refuses_as_python_does(design, python, tmp_path, flags, single, error):
    compiled, controller = Compiled(tmp_path / "c.c", *design, flags, single=single), python()
    assert compiled.take_over(REST | {"outdoor": -9999}, HELD) == 1
    assert compiled.take_over(REST, HELD) == 0
    assert compiled.step(REST) == HELD
    controller.reset(REST, HELD)
    for row in readings(design[0], 0.3, 50)[1]:
        assert [compiled.step(row | {"outdoor": lost}) for lost in (np.inf, -9999, 1e38)] == [None] * 3
        assert compiled.step(row) == pytest.approx(controller.step(row), abs=error)


@needs_compiler
def test_a_device_holds_a_lost_message_and_returns_without_upsetting_its_neighbour(design, tmp_path):
    devices = [Compiled(tmp_path / f"s{k}.c", *design, subsystem=f"s{k}") for k in (0, 1)]
    twin, row = Compiled(tmp_path / "twin.c", *design, subsystem="s0"), readings(design[0], 0.1, 1)[1][0]
    for _ in range(3):
        first, second, _ = (one.call("sense", row, "measured", "sent") for one in (*devices, twin))
        for one, message in [(devices[0], second), (twin, second), (devices[1], first)]:
            one.call("act", message, "received", "input")
    held = np.zeros(1)
    assert twin.library.controller_act(twin.state.ctypes, None, held.ctypes) == 0
    assert [*held] == [*devices[0].call("act", second, "received", "input").values()]
    before = devices[0].call("sense", row, "measured", "sent")
    assert devices[0].take_over(REST, HELD, "resume") == 0
    assert devices[0].call("sense", REST, "measured", "sent") == pytest.approx(before)
    assert devices[0].call("act", second, "received", "input") == {"u1": HELD["u1"]}
    assert "If a message is lost" in (tmp_path / "s0.c").read_text()


CALLER = """
#define CONTROLLER_DECLARATIONS_ONLY
#include "c.c"
int main() {
    controller c;
    controller_real y[] = {23.5, 17.25, -3}, u[] = {47, 33.5}, v[2];
    return controller_reset_to(&c, y, u) || controller_step(&c, y, v) || v[0] != u[0];
}
"""


@pytest.mark.skipif(not (shutil.which("c++") and shutil.which("cc")), reason="no C++ compiler is installed")
def test_cpp_calls_the_c_object_and_compiles_the_file_itself(design, tmp_path):
    h2.export_controller(tmp_path / "c.c", *design)
    (tmp_path / "main.cpp").write_text(CALLER)
    strict = "-std=c++11 -pedantic -Wall -Wextra -Werror"
    for line in [
        "cc -c c.c",
        f"c++ {strict} main.cpp c.o",
        "./a.out",
        f"c++ {strict} main.cpp -x c++ c.c",
        "./a.out",
    ]:
        subprocess.run(line.split(), cwd=tmp_path, check=True)


ON_AVR = """
#include <avr/io.h>
#include <avr/sleep.h>
#include <math.h>
#include <stdlib.h>
#include "c.c"
typedef char double_has_32_bits[sizeof(double) == 4 ? 1 : -1];
static void say(const char *text) {
    for (; *text; text++) { loop_until_bit_is_set(UCSR0A, UDRE0); UDR0 = *text; }
}
int main(void) {
    static controller c;
    double y[] = {23.5, 17.25, -3}, lost[] = {INFINITY, 17.25, -3}, u[] = {47, 33.5};
    char text[20];
    int k;
    UCSR0B = 1 << TXEN0;
    controller_reset_to(&c, y, u);
    for (k = 0; k < 5; k++) { y[0] += 0.125; if (controller_step(&c, lost, u)) controller_step(&c, y, u); }
    say("u1="); say(dtostrf(u[0], 1, 4, text)); say("\\n");
    sleep_mode();
    return 0;
}
"""


@pytest.mark.skipif(
    not (shutil.which("avr-gcc") and shutil.which("simavr")), reason="no AVR tools are installed"
)
def test_a_processor_whose_double_has_32_bits(design, python, tmp_path):
    h2.export_controller(tmp_path / "c.c", *design)
    (tmp_path / "main.c").write_text(ON_AVR)
    build, run = (
        "avr-gcc -mmcu=atmega1284p -std=gnu99 -Os -Wall -Werror main.c -lm",
        "simavr -m atmega1284p a.out",
    )
    subprocess.run(build.split(), cwd=tmp_path, check=True)
    done = subprocess.run([*run.split(), "-f", "16000000"], cwd=tmp_path, capture_output=True, timeout=60)
    (controller := python()).reset(REST, HELD)
    expected = [controller.step(REST | {OUTPUTS[0]: 23.5 + 0.125 * k}) for k in range(1, 6)][-1]["u1"]
    assert float(re.search(rb"u1=([\d.]+\d)", done.stdout + done.stderr)[1]) == pytest.approx(
        expected, abs=2e-3
    )


@pytest.mark.parametrize("method", [h2.Auto(), h2.PID(), h2.DistributedGrayBox()], ids=lambda one: one.name)
def test_single_precision_certifies_the_very_floats_that_it_writes(method, tmp_path):
    network = h2.load_problem(chain_problem(rooms(1), tmp_path, rows=400))
    result = method.design(network)
    bound, rounded = in_single_precision(result, network)
    weights = np.append(rounded.K, rounded.feedback.update.data)
    assert (weights == weights.astype(np.float32)).all()
    assert bound == pytest.approx(result.h2_bound, rel=0.2) and rounded.verify(network, exact=True) <= bound


def test_single_precision_refuses_a_controller_that_rounding_ruins(tmp_path):
    """The nearest float leaves the pole at 1."""
    network = h2.Network([h2.KnownSubsystem(name="s", states=["x"], inputs=["u"], A=1000.0, B=1.0, R=0)])
    result = h2.analyze(network, [[999.00002]], bad_plant=False).result
    h2.export_controller(tmp_path / "double.c", result, network)
    with pytest.raises(h2.CertificateError, match="in single precision"):
        h2.export_controller(tmp_path / "single.c", result, network, single=True)
    assert not (tmp_path / "single.c").exists()


def test_the_simulated_controller_is_the_exported_one(design, python):
    tables, controller, point = installed_tables(*design), python(), design[0].operating_point
    simulated, saturated = SimulatedController(tables, np.array([True])), 0
    for k, row in enumerate(readings(design[0], 1.0, 200)[1]):
        step = 10.0 if k < 100 else -5.0
        expected = controller.step(row, {OUTPUTS[0]: point[OUTPUTS[0]] + step})
        read = np.array([[row[signal] - level] for _, signal, level, _ in tables.readings])
        assert simulated.step(read, np.array([[step], [0]]))[:, 0] == pytest.approx(
            [expected[u] - point[u] for u in INPUTS]
        )
        saturated += bool(controller.saturated)
    assert 20 < saturated < 200


def test_tight_limits_saturate_more_and_a_stable_plant_recovers(design):
    result, network = design
    shares = []
    for width in (50, 0.1):
        limited = [
            replace(s, limits={u: (result.operating_point[u] - width, result.operating_point[u] + width)})
            for s, u in zip(network, INPUTS)
        ]
        test = h2.saturation_test(result, h2.Network(limited, network.dt))
        assert test.recovered == test.plants and "no proof" in str(test)
        shares.append(test.shares["u1"][0])
    assert shares[0] == 0 < 0.3 < shares[1]
