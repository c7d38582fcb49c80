"""Estimators in the methods, the one check that all pass through, and the model that a result stores."""

import json
import pickle

import attrs
import control
import numpy as np
import pytest
from estimators import TANKS, Altered, BootstrapARX, scaled, tanks_problem, tanks_system
from log_trials import matrices_of, weights
from physical import draw_physical, write_problem
from places import STORED
from rigs import chain_problem, cost, lqg, rooms

import h2synth as h2
from h2synth.design.methods.catalog import METHODS
from h2synth.validation.draws import QUADRATURE

PI = [{"input": "pump", "output": "level", "kp": 0.5, "ki": 0.005}]


@pytest.fixture(scope="module")
def tanks():
    return tanks_problem()


@pytest.fixture(scope="module")
def designed(tanks):
    return h2.Auto().design(tanks)


@pytest.fixture(scope="module")
def sampled(tanks):
    return h2.Auto(estimators=[BootstrapARX()]).design(tanks)


@pytest.fixture(scope="module")
def physical(tmp_path_factory):
    rng = np.random.default_rng(0)
    return h2.load_problem(
        write_problem(draw_physical("rooms", 2, rng), tmp_path_factory.mktemp("p"), 300, rng)
    )


def true_norm(result, network):
    Q, R, load = weights(network)
    return cost(TANKS.with_load(load), matrices_of(result, network), Q, R) ** 0.5


def saved(result, folder, edit=lambda content: None):
    result.save(path := folder / "result.json")
    edit(content := json.loads(path.read_text()))
    path.write_text(json.dumps(content))
    return h2.load_result(path)


def passing_on(name):
    base = getattr(METHODS[name], "func", METHODS[name])

    class PassesOn(base):
        def _design(self, network):
            assert not any(s.needs_fitting for s in network) and isinstance(network.model, h2.PlantModel)
            return super()._design(network)

    return PassesOn(**getattr(METHODS[name], "keywords", {}))


def assert_same(first, second):
    assert (first.status, first.h2_bound, first.ran, first.pid) == (
        second.status,
        second.h2_bound,
        second.ran,
        second.pid,
    )
    assert np.array_equal(first.K, second.K) and first.message == second.message


@pytest.mark.parametrize("name", [name for name in METHODS if name != "model-based"])
def test_a_subclass_that_passes_design_on_gives_its_parents_result(tanks, name):
    assert_same(METHODS[name]().design(tanks), passing_on(name).design(tanks))


@pytest.mark.parametrize("name", ["auto", "pid", "structured"])
def test_so_it_does_on_equations_and_with_late_links(physical, name):
    network = h2.Network([attrs.evolve(s, link_delay=1) for s in physical], physical.dt)
    assert_same(result := METHODS[name]().design(network), passing_on(name).design(network))
    assert result.parameters


def test_a_subclass_with_its_own_gains_still_gets_ordinary_subsystems(tanks):
    class Own(h2.Auto):
        def _design(self, network):
            return h2.Proposal(h2.LeastSquaresLQR().design(network).K)

    class Repacked(h2.Structured):
        def _design(self, network):
            found = super()._design(network)
            return h2.Proposal(found.gains, found.certificate, found.solution)

    own, repacked = Own().design(tanks), Repacked().design(tanks)
    assert own.status == "no_guarantee" and true_norm(own, tanks) < np.inf
    assert true_norm(repacked, tanks) < repacked.verify(tanks)


def test_a_users_estimator_gives_a_true_sampled_guarantee_near_lqg(tanks, sampled):
    Q, R, load = weights(tanks)
    best = cost(TANKS.with_load(load), lqg(TANKS.with_load(load), Q, R), Q, R) ** 0.5
    assert true_norm(sampled, tanks) < min(1.01 * best, sampled.h2_bound) and sampled.h2_bound < 1.3 * best
    own = sampled.guarantee
    assert own["kind"] == "sampled" and own["probability"] ** own["draws"] <= 1 - own["confidence"]
    assert "BootstrapARX" in repr(sampled.model)


def test_the_sampled_bound_is_the_cost_of_the_worst_draw(tanks, designed):
    loud = tanks_system(1.4)
    loud.B[:, 1:], loud.D[:, 1:] = 2 * loud.B[:, 1:], 2 * loud.D[:, 1:]
    model = h2.PlantModel(tanks_system(), lambda rng: loud if rng.random() < 0.1 else tanks_system())
    Q, R, load = weights(tanks)
    worst = TANKS._replace(B=1.4 * TANKS.B, W=2 * TANKS.W, V=2 * TANKS.V).with_load(load)
    expected = cost(worst, matrices_of(designed, tanks), Q, R) ** 0.5
    result = h2.certify(tanks, designed, model=model)
    assert result.h2_bound == pytest.approx(expected * QUADRATURE**0.5, rel=1e-6)
    early = cost(worst, matrices_of(designed, tanks), Q, R, (), result.horizon["steps"])
    assert early < result.horizon["h2_bound"] ** 2 < 1.05 * early


def test_the_test_draws_are_not_those_of_the_design(tanks):
    seen = []

    class Watched(h2.PlantModel):
        def _sample(self, rng):
            seen.append(rng.normal(1, 0.02))
            return tanks_system(seen[-1])

    class Fixed(h2.Estimator):
        def _fit(self, network):
            return Watched(tanks_system())

    result = h2.PID(estimators=[Fixed()]).design(tanks)
    assert len(set(seen)) == len(seen) > result.guarantee["draws"] and isinstance(result.model, Watched)


def test_a_rare_unstable_draw_is_found(tanks, designed):
    model = h2.PlantModel(tanks_system(), lambda rng: tanks_system(-30 if rng.random() < 0.02 else 1))
    result = h2.certify(tanks, designed, model=model)
    assert not result.certified and "is stable on 98" in result.message


@pytest.mark.parametrize("change", [{"inputs": -1.0}, {"inputs": 0.2}, {"noises": 0.1}], ids=str)
def test_a_wrong_model_gives_no_false_claim(tanks, change):
    result = h2.Auto(estimators=[Altered(lambda system: scaled(system, **change))]).design(tanks)
    assert not result.certified or true_norm(result, tanks) < result.h2_bound
    if result.certified and "inputs" in change:
        assert "The log refutes the model of Altered" in result.message


def test_a_model_with_no_noise_takes_it_from_the_log(tanks):
    result = h2.certify(tanks, PI, model=h2.PlantModel(tanks_system(noise=False)))
    assert true_norm(result, tanks) < result.h2_bound < 1.6 * true_norm(result, tanks)


@pytest.mark.parametrize(
    ("system", "words"),
    [
        (control.ss(0.5, 1, 1, 0, 10.0), "must lead from 'pump' to 'level'"),
        (control.ss(0.5, 1, 1, 0, 1.0, inputs="pump", outputs="level"), "period is 1"),
        (control.ss(0.5, 1, 1, 1, True, inputs="pump", outputs="level"), "within the same step"),
    ],
)
def test_a_model_of_other_signals_is_refused(tanks, system, words):
    with pytest.raises(h2.InputError, match=words):
        h2.certify(tanks, PI, model=h2.PlantModel(system))


def test_measured_states_refuse_an_estimator_of_outputs(network):
    with pytest.raises(h2.UnsupportedProgramError, match="needs outputs"):
        h2.Auto(estimators=[h2.MultiscaleEstimator()]).design(network)
    for wrong in ([BootstrapARX], "arx", [(BootstrapARX(), "pid")]):
        with pytest.raises(h2.InputError, match="Estimator"):
            h2.Auto(estimators=wrong)


def test_auto_tries_each_pair_and_chooses_by_its_rule(tanks):
    estimator = h2.MultiscaleEstimator()
    pairs = [(estimator, h2.PID(derivative=False)), estimator]
    assert not h2.Auto(estimators=pairs).design(tanks).pid
    simplest = h2.Auto(estimators=pairs, choose_by=lambda result: len(result.feedback.states)).design(tanks)
    assert (simplest.method, simplest.ran, len(simplest.pid)) == ("auto", "pid", 1)
    assert simplest.verify(tanks) == simplest.h2_bound


def test_certify_takes_each_form_of_a_controller_and_of_a_model(tanks, designed, tmp_path):
    law = designed.controller()
    bare = h2.Controller.from_matrices((law.A, law.B, law.C, law.D), ["level"], ["pump"])
    models = [None, h2.identify(tanks), saved(designed, tmp_path).model, designed.model]
    for controller, model in zip((designed, designed.feedback, law, bare), models):
        result = h2.certify(tanks, controller, model=model)
        assert result.verify(tanks) == pytest.approx(designed.h2_bound, rel=0.02)
    assert h2.certify(tanks, [[0.3]], model=models[1]).certified
    assert not h2.certify(tanks, [[-3.0]], model=models[1]).certified


@pytest.mark.parametrize("which", ["designed", "sampled"])
def test_a_result_keeps_its_model_through_a_file_and_a_pickle(tanks, which, request, tmp_path):
    result = request.getfixturevalue(which)
    for again in (saved(result, tmp_path), saved(saved(result, tmp_path), tmp_path)):
        assert (
            np.array_equal(again.model.nominal.B, result.model.nominal.B) and len(again.model.sample(3)) == 3
        )
        assert (again.verify(tanks), again.guarantee) == (pytest.approx(result.h2_bound), result.guarantee)
    assert pickle.loads(pickle.dumps(result)).verify(tanks) == pytest.approx(result.h2_bound)
    h2.export_controller(tmp_path / "controller.py", again, tanks)
    h2.write_report(tmp_path / "report.html", again, tanks)
    with pytest.raises(h2.CertificateError, match=r"proves only|exceeds a stated bound"):
        attrs.evolve(again, h2_bound=0.9 * true_norm(result, tanks)).verify(tanks)


def test_other_defaults_break_no_stored_result_and_verify_repeats_no_search(
    tanks, designed, sampled, physical, tmp_path, monkeypatch
):
    chain = h2.load_problem(chain_problem(rooms(3), tmp_path, rows=600))
    results = [(designed, tanks), (sampled, tanks), (h2.DistributedGrayBox().design(tanks), tanks)]
    results += [(h2.Auto().design(physical), physical), (h2.DistributedRefined().design(chain), chain)]
    stored = [(saved(result, tmp_path), network) for result, network in results]
    defaults = {"posterior.OPEN_SHARES": (3.0,), "posterior.NOISE_SHARE": 3.0, "banks.SLOWEST_SHARE": 0.01}
    for name, value in (defaults | {"models.DRAWS": 70, "drawing.EXTREME_SHARE": 0.2}).items():
        monkeypatch.setattr(f"h2synth.identification.multiscale.{name}", value)
    assert h2.Auto().design(tanks).h2_bound != pytest.approx(designed.h2_bound)
    for search in (
        "multiscale.models.fit_posteriors",
        "equations.estimate._maxima",
        "equations.models.tuned_bank",
    ):
        monkeypatch.setattr(f"h2synth.identification.{search}", lambda *_: pytest.fail("verify searches"))
    for result, network in stored:
        assert result.verify(network) == pytest.approx(result.h2_bound)


def test_an_edit_of_the_stored_model_is_noticed(tanks, designed, tmp_path):
    def nudge(content):
        content["model"]["predictors"][0]["mean"][0][0] *= 1 + 1e-9

    with pytest.raises(h2.CertificateError, match="stored model has changed"):
        saved(designed, tmp_path, nudge).verify(tanks)
    for edit in (
        lambda content: content["model"].update(predictors=[]),
        lambda content: content["model"].update(setting=3),
        lambda content: content["model"]["predictors"][0]["draws"].update(data="AAAA"),
        lambda content: content["model"]["predictors"][0]["draws"].update(shape=[10**6] * 3),
        lambda content: content["model"]["predictors"][0].update(signals=["level"]),
    ):
        with pytest.raises(h2.InputError):
            saved(designed, tmp_path, edit)


FORGERIES = {
    "does not fit the log": lambda one: {"mean": 0.7 * one.mean, "draws": one.draws - 0.3 * one.mean},
    "has less noise than the log": lambda one: {"roots": 0.7 * one.roots},
    "is surer than the log allows": lambda one: {"draws": one.mean + 0.05 * (one.draws - one.mean)},
}


@pytest.fixture(scope="module")
def routine():
    return h2.load_problem(STORED / "format-3-routine" / "problem.toml")


@pytest.mark.parametrize("fault", FORGERIES)
@pytest.mark.parametrize("problem", ["tanks", "physical", "routine"])
def test_a_forged_model_fails_against_the_log(problem, fault, request):
    result = h2.PID().design(network := request.getfixturevalue(problem))
    (one,) = (record := result.model.stored()).predictors
    forged = attrs.evolve(record, predictors=[attrs.evolve(one, **FORGERIES[fault](one))])
    with pytest.raises(h2.CertificateError, match=fault):
        attrs.evolve(result, models=(forged,)).verify(network)


def test_stored_parameters_must_be_the_likeliest(physical):
    record = (result := h2.PID().design(physical)).model.stored()
    ((name, own),) = record.maxima.items()
    moved = {name: own | {"points": [[0.5 * own["points"][0][0], *own["points"][0][1:]]]}}
    with pytest.raises(h2.CertificateError, match="not the likeliest"):
        attrs.evolve(result, models=(attrs.evolve(record, maxima=moved),)).verify(physical)


def test_a_sampled_guarantee_needs_all_its_draws(tanks, sampled):
    record, reference = (model.stored() for model in sampled.models)
    with pytest.raises(h2.CertificateError, match="exceeds a stated bound"):
        attrs.evolve(sampled, models=(attrs.evolve(record, plants=record.plants[:100]), reference)).verify(
            tanks
        )


@pytest.mark.parametrize("estimator", [h2.MultiscaleEstimator(), h2.ARMAXEstimator(), BootstrapARX(2)])
def test_sound_estimators_pass_the_check(estimator):
    h2.check_estimator(estimator, seed=3)


@pytest.mark.parametrize(
    ("estimator", "words"),
    [
        (Altered(lambda system: scaled(system, inputs=-1.0)), "misses the plant's response"),
        (Altered(lambda system: scaled(system, noises=0.2)), "noise of the wrong size"),
        (Altered(sampler=lambda model: lambda _: model.nominal), "too sure of itself"),
        (Altered(sampler=lambda model: lambda _: model.sample(1)[0]), "generator that it is given"),
        (Altered(lambda system: system.A), "must be a linear system"),
    ],
)
def test_broken_estimators_fail_it(estimator, words):
    with pytest.raises(h2.ConformanceError, match=words):
        h2.check_estimator(estimator)
