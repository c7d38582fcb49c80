"""Plain Python subclasses, the hook, and sets that see the data."""

import dataclasses
import pickle

import attrs
import numpy as np
import pytest
from truth import assert_sound, one_subsystem, uniform

import h2synth as h2


class Lag(h2.Subsystem):
    def __init__(self, gain, **others):
        super().__init__(name="lag", states=["x"], inputs=["u"], **others)
        self.gain = gain

    def _lft(self):
        return h2.LFT(0.0, self.gain, 1.0, 1.0, 0.0)


class Drifting(h2.GrayBoxSubsystem):
    def __init__(self, gain, **others):
        self.gain = gain
        super().__init__(name="lag", states=["x"], inputs=["u"], B=gain, **others)


class Sigmas(h2.EnergyBound):
    def __init__(self, sigma, samples):
        super().__init__(sigma**2 * samples)
        self.sigma = sigma


class Counting(h2.DistributedRefined):
    def __init__(self):
        self.calls = 0

    def _design(self, network):
        self.calls += 1
        return super()._design(network)


class Rough(h2.ADMMSolver):
    def __init__(self, digits):
        super().__init__()
        self.digits, self.tolerance = digits, 10.0**-digits


def recording(steps=60):
    u, d = np.random.default_rng(0).uniform(-1, 1, (2, steps))
    x = np.zeros(steps + 1)
    for k in range(steps):
        x[k + 1] = 0.8 * x[k] + 0.5 * u[k] + 0.1 * d[k]
    return h2.Dataset(x, u, ["x"], ["u"])


@pytest.mark.parametrize("kind", [Lag, Drifting])
def test_a_subsystem_with_its_own_constructor_works_everywhere(kind, tmp_path):
    network = pickle.loads(pickle.dumps(h2.Network([kind(0.5, data=recording(), noise=Sigmas(0.1, 60))])))
    assert (network["lag"].gain, network["lag"].noise.sigma) == (0.5, 0.1)
    h2.check_subsystem(network["lag"], 0.8, 0.5)
    plain = h2.GrayBoxSubsystem(
        name="lag", states=["x"], inputs=["u"], B=0.5, data=recording(), noise=h2.EnergyBound(0.6)
    )
    result = h2.DistributedGrayBox().design(network)
    assert result.h2_bound == pytest.approx(
        h2.DistributedGrayBox().design(h2.Network([plain])).h2_bound, rel=1e-4
    )
    assert h2.largest_noise(network, precision=1).factor > 1
    fitted = h2.Network([kind(0.5, data=recording(), noise=h2.ConfidenceSet(), integral=["x"])])
    assert h2.LeastSquaresLQR().design(fitted).status == "no_guarantee"
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        network["lag"].noise = None


def test_methods_and_solvers_with_their_own_constructors(network):
    method = Counting()
    assert method.design(network).certified and method.calls == 1
    assert Rough(2).tolerance == 0.01 and h2.DistributedRefined(Rough(3)).design(network).certified
    with pytest.raises(h2.InputError, match="tolerance"):
        Rough(np.inf)
    with pytest.raises(attrs.exceptions.FrozenInstanceError):
        h2.EnergyBound(1.0).note = "built-in values stay frozen"


def test_attrs_subclasses_still_work(network):
    @attrs.frozen
    class Named(h2.DistributedGrayBox):
        label: str = "mine"

    assert Named().design(network).certified and attrs.evolve(Named(), label="other").label == "other"


def test_a_subclass_attribute_of_a_set_is_part_of_the_problem():
    def network(noise):
        return h2.Network([Lag(0.5, data=recording(), noise=noise)])

    with pytest.raises(h2.CertificateError, match="changed"):
        h2.DistributedGrayBox().design(network(Sigmas(1.0, 1))).verify(network(Sigmas(0.5, 4)))


def test_check_subsystem_finds_each_fault():
    class Fickle(Lag):
        def _lft(self):
            self.gain += 0.1
            return super()._lft()

    prior = h2.IntervalBound(0.7, 0.9)
    for subsystem, model, reason in [
        (Fickle(0.5, prior=prior), (), "another LFT"),
        (Lag(0.5, prior=prior), (0.8, 0.6), "No Delta"),
        (Lag(0.5, prior=prior), (0.6, 0.5), "excludes the true model"),
        (
            Lag(0.5, prior=prior.with_multiplier(h2.IntervalBound(0.75, 0.85).multiplier)),
            (),
            "not valid|miss a plant",
        ),
    ]:
        with pytest.raises(h2.ConformanceError, match=reason):
            h2.check_subsystem(subsystem, *model)


@pytest.mark.parametrize("base", [h2.DistributedGrayBox, h2.CentralizedGrayBox])
@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
def test_a_constraint_on_the_gain_holds_in_the_users_units(base, unit):
    class Limited(base):
        def _constrain(self, lmi):
            lmi.require(0.3 / unit * lmi.E + lmi.Y)

    one = h2.KnownSubsystem(name="s", states=["x"], inputs=["u"], A=1.0, B=unit, B_d=unit, Q=unit**-2)
    result = Limited().design(h2.Network([one]))
    assert result.method == "Limited" and 0.299 < result.K.item() * unit < 0.3
    assert result.h2_bound**2 == pytest.approx(1.09 / (1 - 0.7**2), rel=2e-3)


def test_another_objective():
    class Deadbeat(h2.DistributedGrayBox):
        def _constrain(self, lmi):
            t = lmi.variable("t")
            lmi.require(lmi.E - 0.1)
            lmi.require([[t, lmi.E + lmi.Y], [(lmi.E + lmi.Y).T, 1]])
            lmi.minimize(t + 1e-3 * lmi.squared_h2_bound)

    one = h2.KnownSubsystem(name="s", states=["x"], inputs=["u"], A=1.0, B=1.0)
    assert Deadbeat().design(h2.Network([one])).K.item() == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(
    ("mistake", "reason"),
    [
        (lambda lmi: lmi.E @ lmi.E, "not linear"),
        (lambda lmi: lmi.E + lmi.Y, "cannot be added"),
        (lambda lmi: lmi.require([[1, lmi.Y], [..., lmi.E]]), "Block"),
        (lambda lmi: lmi.require([[1, lmi.Y], [-lmi.Y.T, lmi.E_N]]), "not symmetric"),
        (lambda lmi: lmi.minimize(lmi.E), "1 x 1"),
    ],
)
def test_a_mistake_in_the_hook_is_named(mistake, reason, network):
    with pytest.raises(h2.InputError, match=reason):
        type("Mine", (h2.DistributedGrayBox,), {"_constrain": lambda _, lmi: mistake(lmi)})().design(network)


def test_a_constraint_is_never_dropped(network):
    hook = {"_constrain": lambda _, lmi: lmi.require(lmi.E)}
    for method in (
        type("Mine", (h2.DistributedRefined,), hook)(),
        type("Mine", (h2.CentralizedGrayBox,), hook)(h2.RiccatiSolver()),
    ):
        with pytest.raises(h2.UnsupportedProgramError):
            method.design(network)


def test_a_cross_covariance_bound_tightens_an_energy_bound(tmp_path):
    network, truth = one_subsystem(h2.EnergyBound(2.0), uniform(0.1))
    signals = network["only"].data.signals.reshape(3, -1, 2)
    D = signals[:2, :, 1] - np.hstack(truth["only"]) @ signals[..., 0]
    size = 1.001 * np.linalg.norm(D @ signals[2, :, 0]) / D.shape[1]
    both = h2.Network(
        [attrs.evolve(network["only"], noise=h2.EnergyBound(2.0) & h2.CrossCovarianceBound(size))]
    )
    h2.save_problem(both, tmp_path / "problem.toml")
    for method in (h2.DistributedGrayBox(), h2.Structured()):
        result = method.design(both)
        assert_sound(both, truth, result)
        assert (
            result.verify(h2.load_problem(tmp_path / "problem.toml"), exact=True)
            < 0.99 * method.design(network).h2_bound
        )
    with pytest.raises(h2.InputError, match="Intersect it"):
        h2.Structured().design(
            h2.Network([attrs.evolve(network["only"], noise=h2.CrossCovarianceBound(size))])
        )
    with pytest.raises(h2.InputError, match="recorded signals"):
        h2.CrossCovarianceBound(size).contains([[0.0]])


def test_each_row_of_a_comparison_says_what_ran(ring, problem):
    sets = {"energy": h2.EnergyBound(0.02), "samples": lambda s, _: h2.PerSampleBound(0.006)}
    pooled, separate = h2.compare(
        ring, ["centralized-gray-box"], experiments={"file": problem}, noise_sets=sets
    )
    assert (pooled.experiment, pooled.ran) == ("file, energy", "centralized-gray-box")
    assert separate.ran == "centralized-per-subsystem" and "keeps its own" in separate.message
    assert np.isnan(pooled.noise_energy) and pooled.h2_norm < pooled.h2_bound
    (blind,) = comparison = h2.compare(None, ["structured"], experiments={"file": problem})
    assert blind.h2_bound and blind.h2_norm is None and "file" in str(comparison)
    assert "file" in h2.plot_comparison(comparison).get_yticklabels()[0].get_text()


def constrained(kind, rule, **options):
    return type("Constrained", (kind,), {"_constrain": lambda self, lmi: rule(lmi)})(**options)


def diagonal_E_and_no_angles(lmi):
    for i, j in zip(*np.triu_indices(len(lmi.neighborhood), 1)):
        lmi.require_equal(lmi.E_N[i, j])
    lmi.require_equal(lmi.Y[:, [k for k, state in enumerate(lmi.neighborhood) if state.startswith("b")]])


@pytest.fixture(scope="module")
def pair():
    def half(me, other):
        return h2.GrayBoxSubsystem(
            name=me,
            states=[f"a{me}", f"b{me}"],
            inputs=[f"u{me}"],
            neighbors={other: [f"a{other}", f"b{other}"]},
            A=[[1.05, 0.2], [0.1, 0.3]],
            B=[[1.0], [0.2]],
            coupling={other: [[np.nan, 0.0], [0.0, 0.05]]},
            prior=h2.IntervalBound(0.1, 0.2),
        )

    return h2.Network([half("1", "2"), half("2", "1")])


@pytest.mark.parametrize("kind", [h2.DistributedGrayBox, h2.CentralizedGrayBox])
def test_equalities_reach_the_optimum_that_cvxpy_finds_with_them(kind, pair):
    seen = []

    def noted(lmi):
        seen.append(lmi)

    program = []

    class Reader(h2.Solver):
        def _solve(self, posed):
            program.append(posed)
            return h2.CVXPYSolver().solve(posed)

    free = constrained(kind, noted, solver=Reader()).design(pair)
    problem, variables = program[0].to_cvxpy(1e-7)

    def cvx(expression):
        terms = (
            t.left @ (variables[t.key].T if t.transposed else variables[t.key]) @ t.right
            for t in expression.terms
        )
        return expression.constant + sum(terms)

    equalities = [cvx(lmi.E_N)[i, j] == 0 for lmi in seen for i, j in zip(*np.triu_indices(4, 1))]
    equalities += [cvx(lmi.Y)[:, 1::2] == 0 for lmi in seen]
    optimum = type(problem)(problem.objective, problem.constraints + equalities).solve("CLARABEL") ** 0.5
    assert optimum > 1.005 * free.h2_bound
    for solver in (h2.ADMMSolver(), h2.CVXPYSolver()):
        result = constrained(kind, diagonal_E_and_no_angles, solver=solver).design(pair)
        assert result.h2_bound == pytest.approx(optimum, rel=2e-3)
        assert np.abs(result.K[:, 1::2]).max() < 1e-10 < np.abs(result.K).max()
        assert_sound(pair, {s.name: s.sample_plant(np.random.default_rng(0)) for s in pair}, result)


def test_an_equality_can_fix_the_gain(pair):
    K = np.array([[0.9, 0.1, 0.1, 0.0]])
    result = constrained(h2.DistributedGrayBox, lambda lmi: lmi.require_equal(lmi.Y, -K @ lmi.E_N)).design(
        pair
    )
    assert all(np.allclose(gain.K, K, atol=1e-9) for gain in result.gains.values())


@pytest.mark.parametrize(
    ("rule", "reason"),
    [
        (lambda lmi: lmi.require_equal(lmi.E_N[2, 3]), "neighbour's E"),
        (lambda lmi: (lmi.require_equal(lmi.Y[0, 0], 1), lmi.require_equal(lmi.Y[0, 0], 2)), "contradict"),
        (lambda lmi: lmi.require_equal(lmi.multiplier), "cannot hold the multiplier"),
    ],
)
def test_equalities_that_cannot_be_kept_are_refused(rule, reason, pair):
    with pytest.raises(h2.InputError, match=reason):
        constrained(h2.DistributedGrayBox, rule).design(pair)


@pytest.mark.parametrize("decay", [None, 0.97])
def test_the_hook_sees_a_model_and_a_multiplier_that_hold_the_true_plant(decay, ring, network):
    seen, solutions = [], []

    class Reader(h2.ADMMSolver):
        def _solve(self, program):
            solutions.append(super()._solve(program))
            return solutions[-1]

    def rule(lmi):
        seen.append(lmi)
        lmi.require(1e3 * np.eye(2) - lmi.multiplier[:2, :2])

    options = {"solver": Reader(), "specifications": h2.Specifications(decay=decay)}
    assert constrained(h2.DistributedGrayBox, rule, **options).design(network).certified
    for lmi in seen:
        true, z = ring.model[lmi.name].lft, np.hstack([lmi.C_z, lmi.D_z])
        error = np.hstack([true.A - lmi.A, true.B - lmi.B])
        Delta, Pi = error @ np.linalg.pinv(z), lmi.multiplier.at(solutions[-1].values)
        assert np.abs(error).max() < 0.05 and np.allclose(Delta @ z, error, atol=1e-9)
        least = [
            np.linalg.eigvalsh((side := np.hstack([np.eye(2), k * Delta])) @ Pi @ side.T)[0] for k in (1, 1e3)
        ]
        assert least[0] > -1e-9 * np.abs(Pi).max() > least[1]


def test_transitions_skip_gaps_and_the_ends_of_episodes():
    data = h2.Dataset(
        [[[0.0, 1, 2, np.nan, 4, 5, 6]], [[7.0, 8, 9]]], [np.full((1, 6), -1), [[-2, -3]]], ["y"], ["u"]
    )
    past, after = data.transitions(["y"], ["u", "y"], lags=2)
    assert past.tolist() == [[-1, -1, -3], [1, 5, 8], [-1, -1, -2], [0, 4, 7]] and after.tolist() == [
        [2, 6, 9]
    ]


def test_a_method_sees_the_stated_subsystem_beside_the_fitted_one():
    seen, stated = [], Lag(0.5, data=recording(400), noise=h2.ConfidenceSet(), integral=["x"], downsample=2)

    class Peek(h2.SynthesisMethod):
        def _design(self, network):
            seen.append(network["lag"])
            return h2.Proposal(np.zeros((1, 2)))

    Peek().design(h2.Network([stated]))
    assert seen[0].stated is stated is stated.stated and len(seen[0].states) == 2
    assert np.array_equal(stated.design_data.transitions(["x"])[1][0], recording(400).signals[0, 2::2])


def test_check_method_finds_a_method_that_fails_on_outputs_alone():
    class StatesOnly(h2.SynthesisMethod):
        def _design(self, network):
            K = h2.LeastSquaresLQR().design(network).K
            return h2.Proposal(K if all(s.stated is s for s in network) else -9 * K)

    with pytest.raises(h2.ConformanceError, match="with outputs"):
        h2.check_method(StatesOnly())


def test_a_dataclass_may_have_a_solver_and_further_fields(network):
    @dataclasses.dataclass
    class Wrapped(h2.SynthesisMethod):
        solver: h2.Solver
        label: str

        def _design(self, network):
            return h2.Proposal(h2.DistributedGrayBox(self.solver).design(network).K)

    assert Wrapped(h2.ADMMSolver(), "mine").design(network).solver == "admm"
