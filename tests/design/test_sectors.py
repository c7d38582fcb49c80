import itertools
import json

import attrs
import numpy as np
import pytest
from scipy import linalg

import h2synth as h2
from h2synth.certificates.sectors import SectorLoop
from h2synth.cli import main

NOISE = 0.1
# y+ = POLE y + u + w + noise. With w = 0.8 y the plant is unstable.
POLE, SLOPES = 0.7, [-0.3, 0.8]


def logged(pole=POLE, slopes=SLOPES, rows=3000):
    """The slope jumps between the ends at random, and a gain keeps the plant stable."""
    rng, y, columns = np.random.default_rng(0), 0.0, []
    for _ in range(rows):
        columns.append((y, u := rng.normal() - pole * y, w := rng.choice(slopes) * y))
        y = pole * y + u + w + NOISE * rng.normal()
    return h2.Dataset.from_frame(dict(zip("yuw", np.transpose(columns))))


def network_of(data=None, **fields):
    stated = {"disturbances": ["w"], "sectors": {"w": {"slopes": SLOPES, "of": {"y": 1}}}, "R": 0.1}
    common = {"name": "s", "outputs": ["y"], "inputs": ["u"], "noise": h2.ConfidenceSet()}
    return h2.Network([h2.OutputSubsystem(**common, data=data or logged(), **stated | fields)])


def actuated(slopes, **fields):
    sectors = {"u": {"slopes": slopes}}
    return network_of(logged(1.2, [0.0]), disturbances=[], sectors=sectors, **fields)


def switched_norm(result, schedule, pole=POLE, gains=(1.0,), seen=False):
    """The exact H2 norm of the true loop while its slope and its actuator's gain go round their lists."""
    law, steps = result.feedback, []
    K = -result.K @ (np.array(result.states)[:, None] == law.states)
    for slope, gain in zip(schedule, itertools.cycle(gains)):
        n = 1 + len(law.remembered_states)
        known = dict(zip(("y", *law.remembered_states), np.eye(n))) | {"w": slope * np.eye(n)[0]}
        states = np.array([known[law.sources[x]] for x in law.states])
        u = K @ states
        kept = law.update @ np.vstack([states, (gain if seen else 1) * u])
        cost = np.vstack([known["y"], 0.1**0.5 * (gain if seen else 1) * u])
        steps.append((np.vstack([(pole + slope) * known["y"] + gain * u, kept]), cost))
    whole, source, push = np.eye(n), np.zeros((n, n)), NOISE**2 * np.diag(np.eye(n)[0])
    for A, _ in steps:
        whole, source = A @ whole, A @ source @ A.T + push
    if np.abs(np.linalg.eigvals(whole)).max() >= 1:
        return np.inf
    X, total = linalg.solve_discrete_lyapunov(whole, source), 0.0
    for A, C in steps:
        total, X = total + np.trace(C @ X @ C.T), A @ X @ A.T + push
    return (total / len(steps)) ** 0.5


@pytest.fixture(scope="module")
def network():
    return network_of()


@pytest.fixture(scope="module")
def result(network):
    return h2.Auto().design(network)


def test_the_bound_holds_and_is_tight_for_every_switching_between_the_slopes(result):
    norms = [switched_norm(result, schedule) for schedule in itertools.product(SLOPES, repeat=4)]
    assert result.guarantee == {"kind": "proof"}
    assert max(norms) <= result.h2_bound <= 1.5 * max(norms)


def test_no_figure_from_linear_draws_is_claimed(result):
    assert result.signals == {} and result.horizon["over_no_control"] is None
    assert result.horizon["h2_bound"] == result.h2_bound
    assert "sampled" not in str(result) and "w is between -0.3 and 0.8 times y" in str(result)


@pytest.mark.parametrize("seen", [False, True])
def test_a_saturation_of_an_unstable_plant_is_covered(seen):
    network = actuated([0.6, 1], limits={"u": (-50, 50)} if seen else {})
    result = h2.Auto().design(network)
    patterns = itertools.product([0.6, 1], repeat=3)
    worst = max(switched_norm(result, [0] * 3, 1.2, gains, seen) for gains in patterns)
    assert worst <= result.h2_bound <= 1.5 * worst
    fitted = result.fitted(network)
    assert SectorLoop.of(fitted).pushed[fitted.position["u"]].any() == seen
    pytest.importorskip("flint")
    assert result.verify(network, exact=True) == pytest.approx(result.h2_bound)


def test_an_actuator_that_may_do_nothing_cannot_hold_an_unstable_plant():
    assert not h2.Auto().design(actuated([0, 1])).certified


def test_a_gain_that_suits_only_the_linear_plant_is_refused(network):
    weak = h2.Controller.from_matrices(([[0.0]], [[0.0]], [[0.0]], [[-0.3]]), ["y"], ["u"])
    assert h2.certify(network_of(sectors={}), weak).certified
    assert not h2.certify(network, weak).certified


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("forgery", ["wider", "no multiplier", "zero multiplier", "sampled"])
def test_a_forged_proof_fails(result, network, forgery, exact, tmp_path):
    if exact:
        pytest.importorskip("flint")
    result.save(path := tmp_path / "result.json")
    assert h2.load_result(path).verify(network, exact=exact) == pytest.approx(result.h2_bound)
    content = json.loads(path.read_text()) | {"fingerprints": {}}
    if forgery == "wider":
        network = network_of(sectors={"w": {"slopes": [-0.7, 1.2], "of": {"y": 1}}})
    elif forgery == "sampled":
        content["certificate"] = {"kind": "sampled"}
    else:
        content["certificate"]["sectors"] = {"w": 0.0} if "zero" in forgery else {}
    path.write_text(json.dumps(content))
    with pytest.raises(h2.CertificateError, match=r"dissipation|one multiplier"):
        h2.load_result(path).verify(network, exact=exact)


def test_a_proof_for_the_linear_plant_does_not_pass_the_public_check(result, network):
    linear = attrs.evolve(result.certificate, sectors={})
    with pytest.raises(h2.CertificateError, match="one multiplier"):
        h2.check_certificate(result.fitted(network), result.gains, linear)


def test_an_h_infinity_level_is_proven_with_the_sector(network):
    result = h2.Auto(specifications=h2.Specifications(hinf=0.4)).design(network)
    assert result.guarantee == {"kind": "proof"} and result.hinf_bound == 0.4


def test_a_problem_file_carries_sectors_from_design_to_export(network, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    h2.save_problem(network, "problem.toml")
    assert h2.load_problem("problem.toml")["s"].sectors == network["s"].sectors
    assert "format = 3" in (tmp_path / "problem.toml").read_text()
    assert main(["design", "problem.toml", "--out", "result.json", "--report", "report.html"]) == 0
    assert main(["export", "problem.toml", "result.json", "--out", "controller.c"]) == 0
    assert "That is a proof" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"sectors": {"w": {"slopes": [-0.3, 0.7], "of": {"y": 1}}}}, "log refutes sectors.w: in data row"),
        ({"sectors": {"w": {"slopes": [0.1, 0.8], "of": {"y": 1}}}}, "must include 0"),
        ({"sectors": {"w": {"slopes": SLOPES}}}, "a function of"),
        ({"sectors": {"w": {"slopes": [1, 0], "of": {"y": 1}}}}, "low below high"),
        ({"sectors": {"w": {"slopes": SLOPES, "of": {"u": 1}}}}, "outputs"),
        ({"sectors": {"u": {"slopes": [0.5, 1], "of": {"y": 1}}}}, "own command"),
        ({"sectors": {"y": {"slopes": SLOPES}}}, "inputs or disturbances"),
        ({"sectors": {"u": {"slopes": [0.5, 1]}}, "limits": {"u": (-1, 1)}, "integral": ["y"]}, "than clip"),
        ({"operating_point": "fit"}, "known operating point"),
    ],
)
def test_a_bad_sector_is_refused_with_its_cause(fields, cause):
    with pytest.raises(h2.InputError, match=cause):
        network_of(**fields)


def test_rows_beyond_the_stated_range_do_not_refute_it():
    y, u, _ = logged().signals
    data = h2.Dataset.from_frame({"y": y, "u": u, "w": y - np.sin(y)})
    sector = {"slopes": [0, 1 - np.sin(1)], "of": {"y": 1}}
    assert network_of(data, sectors={"w": sector | {"within": 1}}).sectors
    with pytest.raises(h2.InputError, match="refutes"):
        network_of(data, sectors={"w": sector})


def test_routes_that_cannot_cover_a_sector_say_so(network):
    with pytest.raises(h2.InputError, match="need the method auto"):
        h2.DistributedGrayBox().design(network)
    with pytest.raises(h2.InputError, match="sampled guarantee"):
        h2.Auto().design(network, guarantee="sampled")
