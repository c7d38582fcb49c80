"""Equations with unknown parameters: what may be written, the fit, its test, and the true loop."""

import json

import attrs
import control
import numpy as np
import pytest
from physical import draw_physical, write_problem
from rigs import Rig, cost, lqg, matrices, record, sampled
from scipy import linalg

import h2synth as h2
from h2synth.cli import main
from h2synth.controllers.filter_bank import TunedBank
from h2synth.core.extensible import replace
from h2synth.design.results.verification import fingerprints
from h2synth.identification.equations.likelihood import _filtered
from h2synth.identification.equations.predictor import _sampled
from h2synth.identification.fitting import Fitting
from h2synth.identification.reference import reference_model
from h2synth.model.equations.expressions import Expression
from h2synth.model.forgetting import forgetting


def problem_of(folder, kind="rooms", count=2, seed=0, rows=300, fault="", drift=False, **options):
    rng = np.random.default_rng(seed)
    plant = draw_physical(kind, count, rng, fault, drift, chain=True)
    return plant, write_problem(plant, folder, rows, rng, **options)


def assert_good(rig, result, within, R=0.1):
    Q = np.eye(len(rig.C))
    true = cost(rig, matrices(result.controller()), Q, R * Q)
    assert true <= result.h2_bound**2
    assert true <= within * cost(rig, lqg(rig, Q, R * Q), Q, R * Q)


def missed(result, truth):
    return [name for name, own in result.parameters.items() if not own["low"] <= truth[name] <= own["high"]]


def tank(derivatives, parameters, rows=300, seed=0, y0=0.0, u0=0.0, spoil=None, **fields):
    """y' = (2 u - y) / 5 about the levels, with dt = 1."""
    rng = np.random.default_rng(seed)
    A, B = sampled(np.array([[-0.2]]), np.array([[0.4]]))
    rig = Rig(A, B, np.eye(1), 0.2 * B, 0.02 * np.eye(1), np.array([y0]), np.array([u0]))
    y, u = record(rig, np.repeat(rng.uniform(-1, 1, (1, rows)), 4, axis=1)[:, :rows], rng)
    data = h2.Dataset(*(spoil(y, u) if spoil else (y, u)), ["y"], ["u"])
    one = h2.EquationSubsystem(
        name="s",
        outputs=["y"],
        inputs=["u"],
        derivatives=derivatives,
        parameters=parameters,
        data=data,
        R=0.1,
        **fields,
    )
    return rig, h2.Network([one], dt=fields.get("downsample", 1.0))


TANK = {"y": "(g * u - y) / tau"}, {"g": (0.3, 9), "tau": (1, 40)}


@pytest.fixture(scope="module")
def rooms(tmp_path_factory):
    plant, problem = problem_of(tmp_path_factory.mktemp("rooms"))
    network = h2.load_problem(problem)
    return plant, problem, network, h2.Auto().design(network)


@pytest.mark.parametrize(
    ("text", "terms"),
    [
        ("a - b - 1", {None: -2}),
        ("12 / a / b * x", {"x": 2}),
        ("-a ^ 2 * x + a ** b ** 2", {"x": -4, None: 512}),
        ("a ** -1 * (x - `T (°C)`) - -x", {"x": 1.5, "T (°C)": -0.5}),
        ("x * sqrt(8 * a) + 1.5e1 + .5 + exp(log(b))", {"x": 4, None: 18.5}),
    ],
)
def test_an_expression_follows_the_rules_of_arithmetic(text, terms):
    assert Expression(text).terms({"a": 2.0, "b": 3.0}) == pytest.approx(terms)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("(u - y) / tua", r"derivatives.y: at character 11.*'tua' is neither.*Did you mean 'tau'"),
        ("-y + u * y", r"at character 10.*the signal 'y' multiplies the signal 'u'"),
        ("u / (1 + y)", "'y' is in a divisor"),
        ("u - sqrt(y)", "'y' is inside sqrt"),
        ("u - y ^ 2", "'y' is in a power"),
        ("(u - y", "closing parenthesis must follow"),
        ("u - y)", "at character 6"),
        ("2 u", "an operator must stand here"),
        ("", "must follow"),
        ("1e999 * y", "too large"),
        ("__import__('os').system('touch ran')", "'__import__' is no function"),
        ("y.real", "at character 2"),
        ("(" * 50 + "y" + ")" * 50, "nested more than 40 deep"),
        ("-" * 3000 + "y", "nested more than 40 deep"),
        ("y" + " + y" * 1000, "above the limit of 4,000"),
        (["y"], "must be text"),
    ],
    ids=lambda value: str(value)[:16],
)
def test_a_bad_expression_is_refused_with_its_place(text, complaint):
    with pytest.raises(h2.InputError, match=f"subsystem 's': .*{complaint}"):
        tank({"y": text}, TANK[1], rows=20)


@pytest.mark.parametrize(
    ("old", "new", "complaint"),
    [
        (
            "k1 * (y2 - y1)",
            "k9 * (y2 - y1)",
            "subsystem 's1': derivatives.y1: at character 41.*'k9' is neither",
        ),
        ("neighbors = ['s2']", "", "'y2' is neither.*under neighbors"),
        ("derivatives.y1 =", "derivatives.z1 =", "the output 'y1' has no equation"),
        ("derivatives.w1 =", 'derivatives.u1 = "0"\nderivatives.w1 =', "'u1', which is an input"),
        ("[parameters]", "[parameters]\nw1 = 3", "'w1' is a parameter and a signal"),
        ("[parameters]", "[parameters]\nq = [2, 1]", r"parameters.q must be \[lowest, highest\]"),
        ("[parameters]", "[parameters]\nq = [0, inf]", "Each end of parameters.q must be a finite number"),
        ("dt = 0.25", "", "need the period"),
        ('outputs = ["y1"]', 'states = ["y1"]', "derivatives goes with outputs"),
        ('outputs = ["y1"]', 'outputs = ["y1"]\nlags = 2', "neither lags nor a noise bound"),
    ],
)
def test_a_bad_problem_is_refused(rooms, old, new, complaint):
    changed = rooms[1].with_name("changed.toml")
    changed.write_text(rooms[1].read_text().replace(old, new, 1))
    with pytest.raises(h2.InputError, match=complaint):
        h2.load_problem(changed)


def test_a_network_refuses_two_ranges_for_one_name_and_a_name_that_no_neighbour_has(rooms):
    first, second = rooms[2]
    with pytest.raises(h2.InputError, match="One name is one parameter"):
        h2.Network([first, replace(second, parameters={**second.parameters, "k1": 0.2})], 0.25)
    with pytest.raises(h2.InputError, match="'w3' is neither"):
        h2.Network([replace(first, derivatives={**first.derivatives, "w1": "w3 - w1"}), second], 0.25)


def test_sampling_is_exact_also_for_stiff_equations():
    A = np.array([[-3e4, 2e4, 0], [1.0, -1.5, 0.4], [0, -2.0, -1e-3]])
    step, Q = _sampled(A[None], 3, np.array([[1.0, 0.5, 2.0]]))
    X = linalg.solve_continuous_lyapunov(A, -np.diag([1.0, 0.5, 2.0]))
    assert step[0] == pytest.approx(linalg.expm(A), abs=1e-9)
    assert Q[0] == pytest.approx(X - step[0] @ X @ step[0].T, abs=1e-8)


def test_the_filter_in_pieces_is_the_plain_recursion():
    rng = np.random.default_rng(0)
    A, pushes, goes_on = 0.5 * rng.normal(size=(2, 3, 3)), rng.normal(size=(2, 97, 3)), rng.random(97) > 0.05
    x, expected = np.zeros((2, 3)), []
    for push, flag in zip(pushes.swapaxes(0, 1), goes_on):
        expected.append(x := flag * np.einsum("bij,bj->bi", A, x) + push)
    assert _filtered(A, pushes, goes_on) == pytest.approx(np.stack(expected, 1))


def test_a_tuned_bank_is_orthonormal_and_has_its_stated_response():
    bank, z = TunedBank(sections=[(0.5, 0), (0.3, 0.7), (-0.2, 0), (0.9, 0.1)]), np.exp(0.4j)
    A, b = bank.update[:, :-1], bank.update[:, -1:]
    assert linalg.solve_discrete_lyapunov(A, b @ b.T) == pytest.approx(np.eye(7), abs=1e-9)
    assert bank.response(np.array([z]))[0] == pytest.approx(np.linalg.solve(np.eye(7) - A / z, b)[:, 0])


def test_rooms_are_certified_near_the_optimum_with_their_parameters(rooms):
    plant, _, network, result = rooms
    assert_good(plant.rig, result, 1.02)
    assert result.parameters.keys() == plant.truth.keys()
    assert not missed(result, plant.truth)
    assert result.parameters["C1"]["high"] < 1.3 * result.parameters["C1"]["low"]
    assert result.confidence.asymptotic
    assert h2.analyze(network, result.controller(), bad_plant=False).result.parameters


def test_the_band_holds_the_true_plant_at_every_frequency(rooms):
    """The true [A B] may be multiplied from the left by a noise filter, so compare what the inputs do."""
    plant, _, _, result = rooms
    rig, structure, z = plant.rig, result.structures["s1"], np.exp(1j * np.geomspace(1e-3, 3, 40))
    true = rig.C @ np.linalg.solve(z[:, None, None] * np.eye(4) - rig.A, rig.B[None])
    signals = np.concatenate([true, np.tile(np.eye(2), (40, 1, 1))], axis=1)
    error = np.linalg.inv(structure.band.root) @ (
        true - structure.bank.predictor(z, structure.band.center) @ signals
    )
    allowed = structure.bank.predictor(z, structure.band.span) @ signals
    shares = np.linalg.norm(error @ np.linalg.pinv(allowed), 2, axis=(1, 2))
    assert 0.1 < shares.max() < 1


def test_the_commands_take_equations(rooms, tmp_path, capsys):
    plant, _, network, _ = rooms
    problem, out = str(tmp_path / "saved.toml"), str(tmp_path / "result.json")
    h2.save_problem(network, problem)
    assert (
        main(["design", problem, "--out", out, "--report", str(tmp_path / "report.html"), "--verbose"]) == 0
    )
    assert "parameter  estimate" in capsys.readouterr().out
    assert "<h2>Parameters</h2>" in (tmp_path / "report.html").read_text()
    written = json.loads((tmp_path / "result.json").read_text())
    assert written["method"] == "auto"
    assert written["parameters"]["k1"]["low"] < plant.truth["k1"] < written["parameters"]["k1"]["high"]
    assert main(["export", problem, out, "--out", str(tmp_path / "s1.c"), "--subsystem", "s1"]) == 0
    assert "The exact check has passed too" in capsys.readouterr().out
    assert main(["check", problem]) == 0
    assert "do not refute the equations" in capsys.readouterr().out


@pytest.mark.parametrize("factors", [{"span": 0.8}, {"root": 0.8}, {"center": 0.8}, {"root": 0.8, "span": 2}])
def test_verify_refuses_a_band_that_misses_what_the_log_allows(factors):
    network = tank(*TANK)[1]
    result = h2.Auto().design(network)
    one = result.structures["s"]
    band = attrs.evolve(one.band, **{field: k * getattr(one.band, field) for field, k in factors.items()})
    forged = attrs.evolve(result, structures={"s": attrs.evolve(one, band=band)})
    forged = attrs.evolve(forged, fingerprints=fingerprints(network, forged))
    with pytest.raises(h2.CertificateError, match="does not hold all that the equations"):
        forged.verify(network)
    with pytest.raises(h2.CertificateError, match="have changed"):
        result.verify(tank(TANK[0], {**TANK[1], "g": (0.3, 10)})[1])


@pytest.mark.parametrize(("kind", "fault"), [("rooms", "state"), ("springs", "coupling")])
def test_wrong_equations_are_refuted(tmp_path, kind, fault):
    network = h2.load_problem(problem_of(tmp_path, kind, rows=2000, fault=fault)[1])
    assert "they misfit 'y" in reference_model(Fitting(network), True).misfit_reason


def test_no_certificate_rests_on_refuted_equations():
    rig, network = tank(TANK[0], {"g": (0.3, 9), "tau": (0.2, 1.5)})
    result = h2.Auto().design(network)
    assert "they misfit 'y'" in result.message
    assert "pushes 'tau' to the end" in result.message
    assert not result.parameters
    assert not any("equations" in text for text in result.assumptions)
    assert result.verify(network) <= result.h2_bound
    assert_good(rig, result, 1.05)


def test_a_method_that_ignores_equations_says_so():
    network = tank(*TANK)[1]
    result = h2.DistributedGrayBox().design(network)
    assert "rests on the log alone" in result.message
    assert result.verify(network) <= result.h2_bound


def test_parameters_that_cannot_be_told_apart_are_named_and_do_no_harm():
    ranges = {"g": (0.3, 9), "a": (0.01, 0.3), "b": (0.01, 0.3), "idle": (1, 2)}
    rig, network = tank({"y": "(a + b) * (g * u - y)", "unseen": "y - idle * unseen"}, ranges)
    result = h2.Structured().design(network)
    assert "cannot tell apart 'a', 'b'." in result.model_check.message
    assert "next to nothing of 'idle'" in result.model_check.message
    assert (result.parameters["idle"]["low"], result.parameters["idle"]["high"]) == pytest.approx((1, 2))
    assert not missed(result, {"g": 2, "a": 0.02, "b": 0.18, "idle": 1.5})
    assert not missed(result, {"g": 2, "a": 0.18, "b": 0.02, "idle": 1.5})
    assert not result.model_check.simpler
    assert_good(rig, result, 1.02)


def test_the_intervals_follow_a_ridge_that_bends():
    ranges = {"g": (0.3, 9), "a": (0.01, 0.3), "b": (0.001, 0.15)}
    network = tank({"y": "(a + b) * (g * u - y)"}, ranges)[1]
    found = reference_model(Fitting(network), True).intervals()["s"]
    for a in (0.055, 0.15, 0.198):
        assert found["a"][1] <= a <= found["a"][2] and found["b"][1] <= 0.2 - a <= found["b"][2]


def test_the_intervals_hold_the_truth_about_as_often_as_they_say():
    held = []
    for seed in range(20):
        network = tank(*TANK, rows=150, seed=seed, noise=h2.ConfidenceSet(0.7))[1]
        found = reference_model(Fitting(network), True).intervals()["s"]
        held += [found[name][1] <= value <= found[name][2] for name, value in {"g": 2, "tau": 5}.items()]
    assert 0.5 <= np.mean(held) <= 0.9


def test_a_constant_is_estimated_and_gives_the_operating_point():
    _, network = tank({"y": "(g * u + ambient - y) / tau"}, TANK[1] | {"ambient": (200, 350)}, y0=300, u0=4)
    result = h2.Auto().design(network)
    assert not missed(result, {"g": 2, "tau": 5, "ambient": 292})
    assert result.parameters["ambient"]["high"] - result.parameters["ambient"]["low"] < 3
    assert result.operating_point["y"] == pytest.approx(2 * result.operating_point["u"] + 292, abs=0.1)


def test_an_offset_that_the_equations_lack_needs_an_operating_point():
    assert "misfit 'y'" in reference_model(Fitting(tank(*TANK, y0=30)[1]), True).misfit_reason
    result = h2.Auto().design(tank(*TANK, y0=30, operating_point="fit", integral=["y"])[1])
    assert not missed(result, {"g": 2, "tau": 5})
    assert result.operating_point["y"] == pytest.approx(2 * result.operating_point["u"] + 30, abs=0.1)


def holes(y, u):
    y[0, 7::23], y[0, 100:120], u[0, 200] = np.nan, np.nan, np.nan
    return y, u


@pytest.mark.filterwarnings("ignore::h2synth.DataWarning")
@pytest.mark.parametrize(
    "options",
    [
        {"spoil": holes},
        {"spoil": lambda y, u: (np.hsplit(y, 20)[::-1], np.hsplit(u, 20)[::-1])},
        {"downsample": 3, "rows": 600},
        {"spoil": lambda y, u: (y, np.roll(u, 1)), "input_shift": 1},
    ],
    ids=["holes", "episodes", "downsampled", "late inputs"],
)
def test_awkward_logs_give_the_same_parameters(options):
    result = h2.Auto().design(tank(*TANK, **options)[1])
    assert result.parameters
    assert not missed(result, {"g": 2, "tau": 5})


def test_units_do_not_matter_and_a_measured_disturbance_is_taken():
    rng, R, C = np.random.default_rng(0), 4e-3, 2e6
    A, B = sampled(600 * np.array([[-1 / R / C]]), 600 * np.array([[1 / C, 1 / R / C]]))
    outdoor = 278 + np.convolve(rng.normal(size=500), 0.95 ** np.arange(100), "valid")[:400]
    heat = 3000 + np.repeat(rng.uniform(-2000, 2000, 100), 4)
    rig = Rig(A, B, np.eye(1), 0.03 * np.eye(1), 0.02 * np.eye(1), np.full(1, 290.0), np.array([3000.0, 278]))
    y, u = record(rig, np.array([heat - 3000, outdoor - 278]), rng)
    room = h2.EquationSubsystem(
        name="room",
        outputs=["T (K)"],
        inputs=["heat"],
        disturbances=["outdoor"],
        derivatives={"T (K)": "((outdoor - `T (K)`) / R + heat) / C"},
        parameters={"R": (1e-4, 1), "C": (0, 1e8)},
        operating_point="fit",
        R=1e-7,
        data=h2.Dataset(y, u, ["T (K)"], ["heat", "outdoor"]),
    )
    result = h2.Auto().design(h2.Network([room], dt=600))
    assert not missed(result, {"R": R, "C": C})
    assert result.parameters["C"]["high"] < 1.2 * C
    assert result.controller().input_labels == ["T (K)", "outdoor"]


def test_a_python_control_system_gives_the_equations():
    def update(t, x, u, params):
        return (
            np.array([[-1 / params["tau"]]]) @ x
            + np.sqrt(params["half"] * params["g"] ** 2 * 2) * u / params["tau"]
        )

    system = control.nlsys(
        update, lambda t, x, u, params: x, inputs="u", outputs="y", states=1, params={"half": 0.5, "g": 1.0}
    )
    result = h2.Auto().design(tank(system, TANK[1])[1])
    assert result.parameters["g"] == pytest.approx(h2.Auto().design(tank(*TANK)[1]).parameters["g"], rel=1e-3)
    for wrong, complaint in [
        (lambda t, x, u, params: u if x[0] > 0 else x, "cannot be read"),
        (lambda t, x, u, params: u * x, "must be linear"),
        (lambda t, x, u, params: u * t, "'the time' is neither"),
    ]:
        with pytest.raises(h2.InputError, match=complaint):
            tank(control.nlsys(wrong, None, inputs="u", states=["y"]), {}, rows=20)


def test_a_subsystem_without_equations_stands_beside_one_with_them(tmp_path):
    plant, problem = problem_of(tmp_path, rows=500, written=[0])
    network = h2.load_problem(problem)
    result = h2.Auto().design(network)
    assert set(result.parameters) == {"R1", "C1", "tw1", "to1", "k1"}
    assert not missed(result, plant.truth)
    assert result.guarantee["kind"] == "sampled"
    assert_good(plant.rig, result, 1.03)


def test_a_shared_drift_does_not_refute_true_equations(tmp_path):
    plant, problem = problem_of(tmp_path, "springs", drift=True, feedback=True)
    result = h2.Auto().design(h2.load_problem(problem))
    assert result.parameters
    assert not missed(result, plant.truth)
    assert_good(plant.rig, result, 1.1)


def generators(count, rows=400):
    """A chain of swing equations. Only speeds are measured, and each equation uses a neighbour's angle."""
    rng = np.random.default_rng(0)
    inertia, line = rng.uniform(0.8, 1.5, count), np.eye(count, k=1) + np.eye(count, k=-1)
    pull = (line - np.diag(line.sum(axis=1)))[:, 1:] / inertia[:, None]
    one = np.eye(count)
    A = np.block([[0 * one[1:, 1:], one[1:] - one[:1]], [pull, -0.6 * one / inertia]])
    A, B = sampled(0.25 * A, 0.25 * np.vstack([0 * one[1:], one / inertia]))
    rig = Rig(A, B, np.eye(len(A))[count - 1 :], 0.3 * B, 0.02 * one, *np.zeros((2, count)))
    y, u = record(rig, np.repeat(rng.uniform(-1.7, 1.7, (count, rows)), 2, axis=1)[:, :rows], rng)
    data, subsystems = h2.Dataset(y, u, *([f"{x}{k}" for k in range(count)] for x in "wp")), []
    for k in range(count):
        near = np.flatnonzero(line[k])
        flows = "".join(f" + b * (a{j} - a{k})" for j in near)
        subsystems.append(
            h2.EquationSubsystem(
                name=f"g{k}",
                outputs=[f"w{k}"],
                inputs=[f"p{k}"],
                neighbors={f"g{j}": [f"w{j}"] for j in near},
                neighbor_inputs={f"g{j}": [f"p{j}"] for j in near},
                derivatives={f"a{k}": f"w{k}", f"w{k}": f"(p{k} - D * w{k}{flows}) / M{k}"},
                parameters={"b": (0.2, 8), "D": (0.05, 3), f"M{k}": (0.3, 6)},
                R=0.1,
                data=data,
            )
        )
    return rig, h2.Network(subsystems, 0.25), {"b": 1, "D": 0.6} | {f"M{k}": M for k, M in enumerate(inertia)}


def test_generators_whose_common_angle_no_sensor_shows():
    rig, network, truth = generators(2)
    result = h2.Auto().design(network)
    assert result.parameters
    assert not missed(result, truth)
    assert_good(rig, result, 1.02)


def shared_wall():
    """Two rooms, of which the first has the equation of the wall between them."""
    rng = np.random.default_rng(0)
    A, B = sampled(0.25 * np.array([[-1.0, 0, 0.7], [0, -0.8, 0.5], [0.4, 0.4, -0.8]]), 0.25 * np.eye(3, 2))
    rig = Rig(A, B, np.eye(2, 3), 0.25 * B, 0.02 * np.eye(2), *np.zeros((2, 2)))
    y, u = record(rig, np.repeat(rng.uniform(-1.7, 1.7, (2, 150)), 3, axis=1), rng)
    laws = [{"wall": "c * (y0 + y1 - 2 * wall)"}, {}]
    rooms = [
        h2.EquationSubsystem(
            name=f"s{k}",
            outputs=[f"y{k}"],
            inputs=[f"u{k}"],
            neighbors={f"s{1 - k}": [f"y{1 - k}"]},
            neighbor_inputs={f"s{1 - k}": [f"u{1 - k}"]},
            derivatives={f"y{k}": f"u{k} - loss * y{k} + inner{k} * (wall - y{k})"} | laws[k],
            parameters={"c": (0.05, 2), "loss": (0.1, 2), f"inner{k}": (0.05, 3)},
            R=0.1,
            data=h2.Dataset(y, u, ["y0", "y1"], ["u0", "u1"]),
        )
        for k in range(2)
    ]
    return rig, h2.Network(rooms, 0.25), {"c": 0.4, "loss": 0.3, "inner0": 0.7, "inner1": 0.5}


def test_agents_fit_from_their_neighbourhoods_and_tell_only_the_equations_asked_for(monkeypatch):
    monkeypatch.setattr("h2synth.identification.reference.can_be_joint", lambda _: False)
    (rig, network, truth), told = shared_wall(), []
    result = h2.Auto(listener=lambda *message: told.append(message)).design(network)
    assert not result.structures["s0"].joint
    assert result.parameters.keys() == truth.keys()
    assert not missed(result, truth)
    assert_good(rig, result, 1.02)
    text = b"".join(message[3].tobytes() for message in told if message[2] == "layout")
    assert b'"wall": "c * ' in text
    assert b"inner" not in text


def test_compare_shows_what_the_equations_buy():
    _, network = tank(*TANK)
    rows = h2.compare(None, ["auto"], experiments={"tank": network}, lengths=[60, 300]).rows
    assert [(row.experiment, row.length) for row in rows] == [
        (f"tank, {word} equations", length) for word in ("with", "without") for length in (60, 300)
    ]
    direct = [h2.Auto().design(one).h2_bound for one in (network, forgetting(network, "equations"))]
    assert [rows[1].h2_bound, rows[3].h2_bound] == direct
    assert rows[1].h2_bound < rows[0].h2_bound
    assert h2.plot_comparison(h2.Comparison(rows)).get_xlabel() == "rows of the log"
    with pytest.raises(h2.InputError, match="300 rows, fewer than the length 301"):
        h2.compare(None, ["auto"], experiments={"tank": network}, lengths=[301])
