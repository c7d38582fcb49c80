"""The C controller, compiled and run; and the report's figures."""

import html
import re
import runpy

import attrs
import control
import numpy as np
import pytest
from compiled import OUTPUTS, Compiled, needs_compiler, readings
from rigs import rooms

import h2synth as h2
from h2synth.evaluation.report.findings import Findings
from h2synth.evaluation.report.holdout import held_out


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
    least, most, degrees, delay = h2.margins(result, network)["u"]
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
    assert all(0.5 * rig.V[0, 0] < one.error < 0.7 * one.naive_error for one in held_out(network).predictions)


def test_the_report_has_what_it_takes_to_sign(building, tmp_path):
    network, result = building
    h2.write_report(tmp_path / "r.html", result, network, files=["<i>.toml"])
    page = (tmp_path / "r.html").read_text()
    assert [title[:13] for title in re.findall("<h2>(.*?)</h2>", html.unescape(page))] == [
        "What to insta",
        "The model on ",
        "The plant's s",
        "The closed lo",
        "Margins",
        "Faults and li",
        "The guarantee",
        "It assumes",
        "Check of the ",
        "Files, period",
        "Data",
        "Approval",
    ]
    assert "<b>" not in page and "<i>" not in page and html.escape(OUTPUTS[1]) in page
    assert all(
        text in page
        for text in ("Period: 60", f"{result.operating_point['u1']:.9g}", "30 to 50", "set point of")
    )
    with pytest.raises(h2.InputError, match="not certified"):
        h2.write_report(tmp_path / "r.html", attrs.evolve(result, h2_bound=result.h2_bound / 2), network)
