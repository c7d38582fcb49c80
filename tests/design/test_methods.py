"""The shapes of problem that every method must take, and the statuses that it must keep apart."""

import attrs
import numpy as np
import pytest
from truth import assert_sound, known_models, one_subsystem, random_network, uniform

import h2synth as h2

GRAY = [h2.DistributedGrayBox(), h2.CentralizedGrayBox(), h2.Structured(), h2.DistributedRefined()]
each_method = pytest.mark.parametrize("method", GRAY, ids=lambda method: method.name)


def known(name, A, B=None, coupling=None, **fields):
    states, coupling = [f"{name}{k}" for k in range(len(A))], coupling or {}
    inputs = {} if B is None else {"inputs": [f"u_{name}"], "B": B}
    neighbors = {j: [f"{j}0"] for j in coupling}
    return h2.KnownSubsystem(
        name=name, states=states, A=A, neighbors=neighbors, coupling=coupling, **inputs, **fields
    )


ODD_NETWORKS = {
    "isolated": [known("a", [[1.2]], 1), known("b", [[0.3]], 2)],
    "no inputs": [known("a", [[0.5]]), known("b", [[1.1]], 1, {"a": 0.3})],
    "no inputs at all": [known("a", [[0.5]]), known("b", [[0.4]], None, {"a": 0.3})],
    "semidefinite": [known("a", [[1, 0.2], [0, 1]], [[0], [1]], Q=np.diag([1, 0]), R=0)],
    "no state weight": [known("a", [[1.3]], 1, Q=0), known("b", [[0.5]], 1, {"a": 0.2})],
    "neighbour in the output": [
        known("a", [[0.9]], 1),
        known("b", [[0.9]], 1, {"a": 0}, C=[[1, -1], [0, 0]], D=[[0], [1]]),
    ],
    "undisturbed": [known("a", [[1.1]], 1), known("b", [[1.1]], 1, {"a": 0.2}, B_d=0)],
    "weights far apart": [
        known("a", [[0.9]], 1, Q=1e-6, R=1e-6),
        known("b", [[0.9]], 1, {"a": 0.5}, Q=1e4, R=1e4),
    ],
    "hub": [
        known("h", [[1.05]], 1, {f"l{k}_": 0.02 for k in range(16)}),
        *(known(f"l{k}_", [[0.7]], 1, {"h": 0.1}) for k in range(16)),
    ],
}


@each_method
@pytest.mark.parametrize("name", ODD_NETWORKS)
def test_unusual_networks(method, name):
    network = h2.Network(ODD_NETWORKS[name])
    result = method.design(network)
    assert_sound(network, known_models(network), result, edges=0)
    reference = h2.DistributedGrayBox(h2.CVXPYSolver()).design(network)
    assert result.h2_bound <= reference.h2_bound * 1.001


@each_method
def test_no_disturbance_gives_a_zero_bound(method):
    result = method.design(h2.Network([known("a", [[1.2]], 1, B_d=0)]))
    assert result.h2_bound == 0
    assert abs(1.2 - result.K[0, 0]) < 1


@each_method
def test_noise_free_data_give_the_model_based_bound(method):
    network, truth = one_subsystem(h2.EnergyBound(0), uniform(0))
    optimum = h2.ModelBased().design(h2.Network([known("x", *truth["only"])])).h2_bound
    assert method.design(network).h2_bound == pytest.approx(optimum, rel=1e-4)


@each_method
def test_general_lft_with_an_uncertain_parameter(method):
    model = h2.LFT(
        [[1.0, 0.2], [-0.3, 0.9]], [[0.0], [0.5]], B_w=[[0.5], [1.0]], C_z=[[1.0, -1.0]], D_z=[[0.2]]
    )
    network = h2.Network(
        [h2.LFTSubsystem(name="s", states=["a", "b"], inputs=["u"], model=model, prior=h2.NormBound(0.05))]
    )
    assert_sound(network, {"s": model.close([[0.05]])}, method.design(network))


@pytest.mark.parametrize(
    "method", [*GRAY, h2.DistributedBlackBox(), h2.CentralizedBlackBox()], ids=lambda m: m.name
)
def test_too_much_noise_is_infeasible(ring, method):
    result = method.design(ring.experiment(300.0, known="nothing"))
    assert (result.status, result.gains, result.h2_bound) == ("infeasible", None, None)
    assert result.rounds < 200


@pytest.mark.parametrize(
    "solver", [h2.ADMMSolver(), h2.CVXPYSolver(), h2.CVXPYSolver("SCS"), h2.RiccatiSolver()]
)
def test_an_unreachable_unstable_state_is_infeasible(solver):
    network = h2.Network([known("a", [[2.0]], 0)])
    assert h2.ModelBased(solver).design(network).status == "infeasible"
    assert "cannot stabilise" in h2.explain_infeasible(network)


@each_method
def test_poor_excitation_is_infeasible_without_a_prior_and_fine_with_one(method):
    network, truth = one_subsystem(h2.EnergyBound(0.01), uniform(0.01), samples=2)
    result = method.design(network)
    assert result.status == "infeasible"
    assert "rank 2 of 3" in result.message
    helped = h2.Network(
        [attrs.evolve(network["only"], prior=h2.NormBound(0.1, np.hstack(truth["only"]) + 0.01))]
    )
    assert_sound(helped, truth, method.design(helped))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("method", [h2.DistributedGrayBox(), h2.Structured()], ids=lambda method: method.name)
def test_the_bound_does_not_depend_on_units(method, seed):
    network, _ = random_network(seed, count=3)
    network = h2.Network([attrs.evolve(s, prior=None, C=None, D=None) for s in network])
    rng = np.random.default_rng(seed)
    unit = {name: 10.0 ** rng.uniform(-4, 4) for name in (*network.states, *network.inputs)}

    def rescaled(s):
        x, u = (np.array([unit[name] for name in names]) for names in (s.states, s.inputs))
        columns = {name: row * unit[name] for name, row in zip(s.data.names, s.data.signals)}
        coupling = {
            j: x[:, None] * s.coupling[j] / [unit[k] for k in states] for j, states in s.neighbors.items()
        }
        data = h2.Dataset.from_frame({"episode": np.arange(72) // 6, **columns})
        model = {
            "A": x[:, None] * s.A / x,
            "B": x[:, None] * s.B / u,
            "B_d": x[:, None] * s.B_d,
            "coupling": coupling,
        }
        return attrs.evolve(s, data=data, Q=np.diag(x**-2), R=np.diag(u**-2), **model)

    other = h2.Network([rescaled(subsystem) for subsystem in network])
    assert method.design(other).h2_bound == pytest.approx(method.design(network).h2_bound, rel=5e-4)


def test_structured_patterns(network):
    own, near, far = (h2.Structured(pattern).design(network) for pattern in ("own", "neighbors", 2))
    assert [np.count_nonzero(result.K) for result in (own, near, far)] == [8, 24, 32]
    assert own.h2_bound > near.h2_bound > far.h2_bound
    full = h2.CentralizedGrayBox(per_subsystem=True).design(network)
    assert far.h2_bound == pytest.approx(full.h2_bound, rel=1e-3)
    mask = np.kron(np.eye(4), [[1, 1]]) + np.eye(4, 8, 7)
    np.testing.assert_array_equal(h2.Structured(mask).design(network).K != 0, mask != 0)
    seen = {s.name: sorted({s.name, "bus1"}) for s in network}
    assert np.count_nonzero(h2.Structured(seen).design(network).K) == 14


def test_a_pattern_that_cannot_stabilise_is_not_called_infeasible():
    assert h2.Structured([[0]]).design(h2.Network([known("a", [[2.0]], 1)])).status == "not_converged"


@pytest.mark.parametrize("energy", [1.0, 10.0])
def test_new_methods_beat_theorem_one_at_high_noise(ring, energy):
    paper, *ours = h2.compare(
        ring, ["distributed-gray-box", "structured", "distributed-refined"], noise_energies=[energy]
    )
    for row in ours:
        assert row.h2_bound < paper.h2_bound
        assert row.h2_norm < paper.h2_norm


def test_refined_keeps_theorem_one_when_its_certificate_fails(network, result):
    class FirstOnly(h2.Solver):
        def _solve(self, program):
            refining = any(key[0] == "W" for key in program.variables)
            return h2.Solution("solver_failed") if refining else h2.ADMMSolver().solve(program)

    kept = h2.DistributedRefined(FirstOnly()).design(network)
    assert kept.h2_bound == result.h2_bound
    assert "Theorem 1" in kept.message


def test_refined_keeps_theorem_one_when_interrupted_between_stages(network, result):
    def listener(sender, receiver, kind, array):
        if kind == "simulated state":
            raise KeyboardInterrupt

    kept = h2.DistributedRefined(listener=listener).design(network)
    assert (kept.h2_bound, kept.interrupted) == (result.h2_bound, True)


def test_an_agent_too_large_for_admm_is_refused():
    with pytest.raises(h2.InputError, match=r"'big'.*Split the subsystem"):
        h2.DistributedGrayBox().design(h2.Network([known("big", 0.5 * np.eye(80), np.ones((80, 1)))]))


def test_least_squares_has_no_guarantee(ring, network):
    result = h2.LeastSquaresLQR().design(network)
    assert (result.status, result.gains, result.h2_bound) == ("no_guarantee", None, None)
    assert ring.h2_norm(result) == pytest.approx(ring.optimal_h2_norm, rel=1e-3)


def test_least_squares_fits_only_the_unknown_entries():
    unknown = np.array([[True, False, False], [False, True, True]])
    network, truth = one_subsystem(h2.EnergyBound(1), uniform(1e-3), unknown=unknown)
    fitted = h2.least_squares_network(network)["only"].lft
    error = np.hstack([fitted.A, fitted.B]) - np.hstack(truth["only"])
    assert not error[~unknown].any()
    assert 0 < np.abs(error).max() < 1e-3


def test_methods_name_what_they_lack(ring, network):
    with pytest.raises(h2.InputError, match=r"bus1.*model-based needs"):
        h2.ModelBased().design(network)
    with pytest.raises(h2.InputError, match=r"bus1.*needs data"):
        h2.DistributedBlackBox().design(ring.model)
    with pytest.raises(h2.InputError, match="Network is needed"):
        h2.DistributedGrayBox().design(ring)


def test_black_box_methods_forget_a_wrong_model(ring):
    network = ring.experiment(0.01, prior_margin=None)
    wrong = h2.Network([attrs.evolve(s, A=2 * s.A) for s in network])
    assert (
        h2.DistributedBlackBox().design(wrong).h2_bound == h2.DistributedBlackBox().design(network).h2_bound
    )
