"""Whatever python-control can build is used as it would use it, or refused with the reason."""

import control
import numpy as np
import pytest

import h2synth as h2
from h2synth.model.equations.expressions import Expression
from h2synth.model.equations.reading_systems import equations_of

PARAMS = {"gain": 2.0, "tau": 5.0, "c": 0.7}


def tanks(t, x, u, p):
    return [(p["gain"] * u[0] - x[0]) / p["tau"], x[0] - 3 * x[1]]


def nlsys(output=None, update=tanks, **names):
    names = {"states": ["y", "x"], "inputs": "u", "outputs": "y", "params": PARAMS} | names
    return control.nlsys(update, output, **names)


def joined(**options):
    valve = control.nlsys(
        None, lambda t, x, u, p: p["c"] * (u[0] - u[1]), inputs=["u", "y"], outputs="flow", params={"c": 3}
    )
    sensor = control.tf([1, 4], [1, 3, 2], inputs="level", outputs="y")
    parts = [valve, nlsys(lambda t, x, u, p: x[1], inputs="flow", outputs="level"), sensor]
    return control.interconnect(parts, inputs="u", outputs="y", **options)


SYSTEMS = {
    "scaled": lambda: nlsys(lambda t, x, u, p: 2 * x[0]),
    "another state": lambda: nlsys(lambda t, x, u, p: x[1]),
    "sums": lambda: nlsys(lambda t, x, u, p: [p["c"] * x[0] + x[1] + 1, x[0] - x[1]], outputs=["y", "z"]),
    "swapped labels": lambda: nlsys(outputs=["x", "y"]),
    "state space": lambda: control.ss([[-1, 2], [0, -3]], [[0], [1]], [[4, 5]], 0, inputs="u", outputs="y"),
    "transfer function": lambda: control.tf([3, 1], [1, 2, 5], inputs="u", outputs="y"),
    "interconnect": joined,
    "with its own params": lambda: joined(params={"tau": 9.0}),
    "nested": lambda: control.interconnect(
        [joined(), control.tf(2, [1, 1], inputs="v", outputs="u")], inputs="v", outputs="y"
    ),
}


@pytest.mark.parametrize("case", SYSTEMS)
def test_equations_have_the_response_that_python_control_gives(case):
    system = SYSTEMS[case]()
    texts, values = equations_of(system, system.output_labels, (), "derivatives")
    rows = [Expression(text).terms(values) for text in texts.values()]
    A, B = ([[row.get(x, 0.0) for x in names] for row in rows] for names in (texts, system.input_labels))
    ours = control.ss(A, B, [[float(x == y) for x in texts] for y in system.output_labels], 0)
    theirs = system if isinstance(system, control.LTI) else system.linearize(0, 0)
    np.testing.assert_allclose(ours([0.1j, 1j, 5j]), theirs([0.1j, 1j, 5j]), rtol=1e-6)


def filling(t, x, u, p):
    rates = np.zeros(2)
    rates[:] = tanks(t, x, u, p)
    return rates


def looped():
    echo = control.nlsys(None, lambda t, x, u, p: u[0] - 0.5 * u[1], inputs=["u", "flow"], outputs="flow")
    return control.interconnect(
        [echo, nlsys(lambda t, x, u, p: x[0], inputs="flow")], inputs="u", outputs="y"
    )


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: nlsys(lambda t, x, u, p: x[0], dt=None), "timebase"),
        (lambda: nlsys(lambda t, x, u, p: x[0], filling), "np.zeros"),
        (lambda: nlsys(lambda t, x, u, p: x[0] + u[0]), "directly on 'u'"),
        (lambda: nlsys(lambda t, x, u, p: np.sqrt(x[0])), "must be linear"),
        (lambda: nlsys(lambda t, x, u, p: t * x[0]), "constant in time"),
        (lambda: nlsys(lambda t, x, u, p: max(x[0], 0)), "branches"),
        (lambda: nlsys(lambda t, x, u, p: 0 * x[0]), "no state"),
        (lambda: control.frd([1, 2], [1, 2]), "linear system"),
        (looped, "algebraic loop"),
    ],
)
def test_the_rest_is_refused_with_the_reason(build, words):
    with pytest.raises(h2.InputError, match=words):
        equations_of(build(), ["y"], (), "derivatives")


@pytest.fixture(scope="module")
def rig():
    names = {"states": ["a", "b"], "inputs": ["u", "v"], "outputs": ["a", "b"]}
    system = control.ss([[0.9, 0], [0.3, 0.5]], np.eye(2), np.eye(2), 0, 0.1, **names)
    return h2.Plant(system, {"lead": (["a"], ["u"]), "tail": (["b"], ["v"])})


def static(D, dt=0.1, **names):
    return control.ss([], [], [], D, dt, **names)


@pytest.mark.parametrize(
    ("controller", "words"),
    [
        (static(np.eye(2), inputs=["b", "aa"], outputs=["u", "v"]), "'aa'"),
        (static(np.eye(2), inputs=["a", "b"], outputs=["v", "uu"]), "'uu'"),
        (static(np.eye(2), inputs=["B", "A"]), "Did you mean 'b'"),
        (static(np.eye(2), inputs=["u", "v"], outputs=["a", "b"]), "input 'u'"),
        (static(np.eye(2), inputs=["e1", "e2"], outputs=["u", "v"]), "'e1'"),
        (static(np.eye(2), 5.0), "period is 5"),
    ],
)
def test_a_controller_is_never_miswired(rig, controller, words):
    with pytest.raises(h2.InputError, match=words):
        rig.h2_norm(controller)
    with pytest.raises(h2.InputError, match=words):
        h2.analyze(rig.experiment(1e-3), controller)


def test_names_decide_the_wiring_and_position_only_without_them(rig):
    norm = rig.h2_norm(np.diag([0.6, 0.3]))
    assert rig.h2_norm(static([[0, -0.6], [-0.3, 0]], inputs=["b", "a"])) == pytest.approx(norm)
    assert rig.h2_norm(static([[0, -0.3], [-0.6, 0]], outputs=["v", "u"])) == pytest.approx(norm)
    with pytest.warns(h2.DataWarning, match="wired by position"):
        assert rig.h2_norm(static(np.diag([-0.6, -0.3]), inputs=["p", "q"])) == pytest.approx(norm)


def test_a_mistyped_disturbance_of_a_model_is_no_noise():
    u, w, e = np.random.default_rng(0).normal(size=(3, 400))
    y = np.convolve(u + w, np.append(0, 0.8 ** np.arange(40)))[:400] + 0.1 * e
    data = {"y": y, "u": u, "outdoor": w}
    network = h2.init(data, outputs=["y"], inputs=["u"], disturbances=["outdoor"], dt=1)
    model = h2.PlantModel(control.ss(0.8, [[1, 1]], 1, 0, 1, inputs=["u", "outdor"], outputs="y"))
    with pytest.raises(h2.InputError, match="'outdor'"):
        h2.certify(network, static([[-0.1]], 1, inputs="y"), model=model)
