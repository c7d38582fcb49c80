"""The C controller, compiled and run; and the report's figures."""

import ctypes
import html
import re
import runpy
import shutil
import subprocess

import attrs
import control
import numpy as np
import pytest
from rigs import record, rooms

import h2synth as h2
from h2synth.evaluation.report.findings import Findings

FLAGS = (
    "-std=c99 -pedantic -Wall -Wextra -Wshadow -Wconversion -Werror -ffreestanding -nostdlib -shared -fPIC"
)
OUTPUTS, INPUTS = ['T1 */ "??/\\', "Té2 <b>%n"], ["u1", "u2"]
needs_compiler = pytest.mark.skipif(shutil.which("cc") is None, reason="no C compiler is installed")


@pytest.fixture(scope="module")
def building():
    rng = np.random.default_rng(0)
    y, u = record(rooms(2), rng.uniform(-1, 1, (2, 800)), rng)
    data = h2.Dataset(np.vstack([y + 20, rng.normal(size=800) + 5]), u + 40, [*OUTPUTS, "outdoor"], INPUTS)
    data = data.altered(missing=(-9999.0,))
    subsystems = [
        h2.OutputSubsystem(
            name=f"s{k}",
            outputs=[OUTPUTS[k]],
            inputs=[INPUTS[k]],
            neighbors={f"s{1 - k}": [OUTPUTS[1 - k]]},
            neighbor_inputs={f"s{1 - k}": [INPUTS[1 - k]]},
            disturbances=["outdoor"],
            integral=[OUTPUTS[k]],
            limits={INPUTS[k]: (30, 50)},
            lags=2,
            data=data,
            noise=h2.ConfidenceSet(),
            operating_point="fit",
        )
        for k in range(2)
    ]
    return (network := h2.Network(subsystems, 60.0)), h2.Structured().design(network)


class Compiled:
    def __init__(self, path, result, network, flags="", **options):
        h2.export_controller(path, result, network, **options)
        subprocess.run(
            ["cc", *FLAGS.split(), *flags.split(), path, "-o", path.with_suffix(".so")], check=True
        )
        self.library = ctypes.CDLL(str(path.with_suffix(".so")))
        # The set points come first in the structure.
        self.state = np.full(
            4000, np.nan, np.float32 if options.get("single") or "=float" in flags else float
        )
        self.library.controller_reset(self.state.ctypes)

    def names(self, kind):
        table = ctypes.cast(
            getattr(self.library, f"controller_{kind}_names"), ctypes.POINTER(ctypes.c_char_p)
        )
        return [name.decode() for name in iter(iter(table).__next__, None)]

    def call(self, function, values, takes, gives):
        given, out = (
            np.array([values[name] for name in self.names(takes)], self.state.dtype),
            np.zeros(len(self.names(gives)), self.state.dtype),
        )
        failed = getattr(self.library, f"controller_{function}")(self.state.ctypes, given.ctypes, out.ctypes)
        return None if failed else dict(zip(self.names(gives), out))

    def take_over(self, measured, inputs, function="reset_to"):
        given = [
            np.array([(measured | inputs)[name] for name in self.names(kind)], self.state.dtype)
            for kind in ("measured", "input")
        ]
        return getattr(self.library, f"controller_{function}")(
            self.state.ctypes, *(own.ctypes for own in given)
        )

    def step(self, measured):
        return self.call("step", measured, "measured", "input")


def readings(result, size, steps=200):
    labels, point = result.controller().input_labels, result.operating_point
    moves = size * np.random.default_rng(1).normal(size=(len(labels), steps))
    return moves, [{name: point.get(name, 0) + move for name, move in zip(labels, row)} for row in moves.T]


@needs_compiler
@pytest.mark.parametrize("dynamic", [False, True])
def test_c_is_the_python_control_system(dynamic, building, network, result, tmp_path):
    network, result = building if dynamic else (network, result)
    moves, rows = readings(result, 0.01)
    compiled = Compiled(tmp_path / "controller.c", result, network)
    ours = [
        [u - result.operating_point.get(name, 0) for name, u in compiled.step(row).items()] for row in rows
    ]
    np.testing.assert_allclose(
        np.transpose(ours), control.forced_response(result.controller(), U=moves).outputs, 0, 1e-9
    )


@needs_compiler
def test_c_python_and_the_devices_agree_while_saturated(building, tmp_path):
    network, result = building
    h2.export_controller(tmp_path / "controller.py", result, network)
    python, saturated = runpy.run_path(tmp_path / "controller.py")["Controller"](), 0
    whole = Compiled(tmp_path / "controller.c", result, network)
    devices = [Compiled(tmp_path / f"{s.name}.c", result, network, subsystem=s.name) for s in network]
    assert whole.names("setpoint") == OUTPUTS and devices[1].names("measured") == [OUTPUTS[1], "outdoor"]
    for k, row in enumerate(readings(result, 1.0, 400)[1]):
        whole.state[0] = devices[0].state[0] = target = 30.0 if k < 200 else 15.0
        assert whole.step(row | {"outdoor": np.nan}) is None
        expected = pytest.approx(python.step(row, {OUTPUTS[0]: target}), abs=1e-9)
        first, second = (one.call("sense", row, "measured", "sent") for one in devices)
        assert (
            devices[0].call("act", second, "received", "input")
            | devices[1].call("act", first, "received", "input")
            == expected
        )
        assert whole.step(row) == expected
        saturated += bool(python.saturated)
    assert 50 < saturated < 400


def test_what_cannot_be_exported(building, tmp_path):
    for name, options, words in [
        ("a.txt", {}, "end in"),
        ("a.py", {"subsystem": "s0"}, "for one"),
        ("a.py", {"single": True}, "for single precision"),
        ("a.c", {"subsystem": "x"}, "no subsystem"),
    ]:
        with pytest.raises(h2.InputError, match=words):
            h2.export_controller(tmp_path / name, *building[::-1], **options)


@pytest.mark.parametrize("pole", [0.7, 1.3])
def test_margins_are_those_of_python_control(pole):
    A, B = [[pole, 0.5], [0.0, 0.6]], [[0.0], [1.0]]
    network = h2.Network([h2.KnownSubsystem(name="s", states=["a", "b"], inputs=["u"], A=A, B=B)], 1.0)
    result = h2.ModelBased().design(network)
    least, most, degrees, delay = np.ravel(Findings(result, network).worst_margins())
    _, phases, _, _, frequencies, _ = control.stability_margins(
        control.ss(A, B, result.K, 0, 1), returnall=True, method="poly"
    )
    assert (degrees, delay) == pytest.approx(
        (phases.min(), (np.radians(phases) / frequencies).min()), rel=2e-3
    )
    for factor in [most] + [least] * (pole > 1):
        assert np.abs(np.linalg.eigvals(A - factor * np.array(B) @ result.K)).max() == pytest.approx(
            1, abs=1e-3
        )
    assert least == 0 or pole > 1


def test_responses_and_fit_are_those_of_the_true_rig(building):
    network, result = building
    findings, rig = Findings(result, network), rooms(2)
    loop = findings.loops[0]
    y, u = loop.step(1.0, True, 3000)
    assert y[:, -1] == pytest.approx([1, 0], abs=1e-3)
    y, u = loop.step(1.0, False, 3000)
    assert np.append(y[:, -1], u[:, -1]) == pytest.approx([0, 0, -1, 0], abs=1e-3)
    plant = control.ss(rig.A, rig.B, np.vstack([rig.C, 0 * rig.C[:1]]), 0, 60.0)
    true = control.step_response(
        control.feedback(plant, result.controller(), sign=1), 60.0 * np.arange(3001)
    ).outputs
    assert np.abs(true[0, 0] - y[0]).max() < 0.15 * np.abs(y[0]).max()
    assert all(0.5 * rig.V[0, 0] < one.error < 0.7 * one.naive_error for one in findings.predictions())


def test_the_report_has_what_it_takes_to_sign(building, tmp_path):
    network, result = building
    h2.write_report(tmp_path / "r.html", result, network, files=["<i>.toml"])
    page = (tmp_path / "r.html").read_text()
    titles = [title.split()[0] for title in re.findall("<h2>(.*?)</h2>", page)]
    assert titles == [
        "It",
        "Check",
        "Files,",
        "Fit",
        "Cost",
        "Responses",
        "Margins",
        "Limits",
        "Data",
        "Controller",
        "Solver",
        "Approval",
    ]
    assert "<b>" not in page and "<i>" not in page and html.escape(OUTPUTS[1]) in page
    assert all(
        text in page
        for text in ("Period: 60", f"{result.operating_point['u1']:.9g}", "30 to 50", "set point of")
    )
    with pytest.raises(h2.InputError, match="not certified"):
        h2.write_report(tmp_path / "r.html", attrs.evolve(result, h2_bound=result.h2_bound / 2), network)
