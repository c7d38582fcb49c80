import control
import numpy as np
import pytest

import h2synth as h2

NOISE, POLE = 0.1, 0.9
# The input's changes are dear, and so is a slow error of the output.
WEIGHTS = {"u": control.tf([3, -3], [1, -0.2], True), "y": control.tf([0.3], [1, -0.95], True)}


def network_of(weights=WEIGHTS, count=1, **fields):
    """Each subsystem is y+ = POLE y + u + noise."""
    rng, subsystems = np.random.default_rng(0), []
    for k in [""] + [str(k) for k in range(1, count)]:
        u, e = rng.normal(size=(2, 2000))
        y = np.convolve(u + NOISE * e, np.append(0, POLE ** np.arange(200)))[:2000]
        own = {"outputs": [f"y{k}"], "inputs": [f"u{k}"], "data": h2.Dataset(y, u, [f"y{k}"], [f"u{k}"])}
        own |= {"frequency_weights": {f"{x}{k}": weight for x, weight in weights.items()}}
        subsystems.append(h2.OutputSubsystem(name=f"s{k}", **own | {"noise": h2.ConfidenceSet()} | fields))
    return h2.Network(subsystems)


def weighted_plant():
    """From the noise and the input to the four weighted signals. Its first state is the output."""
    plant = control.ss(POLE, [[NOISE, 1]], [[1], [0]], [[0, 0], [0, 1]], True)
    filters = control.append(*(control.ss(one) for one in (WEIGHTS["y"], WEIGHTS["u"])))
    both = control.ss(
        filters.A, filters.B, np.vstack([0 * filters.C, filters.C]), [*np.eye(2), *filters.D], True
    )
    return control.series(plant, both)


def true_norm(result, name="s"):
    plant, (A, B, C, D) = weighted_plant(), (m.toarray() for m in result.feedback.alone(name).matrices)
    back = control.ss(A, B @ np.eye(1, 4), np.vstack([0 * C, C]), np.vstack([0 * D, D]) @ np.eye(1, 4), True)
    return control.norm(control.feedback(plant, back, sign=1)[:, 0], 2)


def optimum():
    plant = weighted_plant()
    C, D, (noise, B) = plant.C, plant.D[:, 1:], np.hsplit(plant.B, 2)
    P = control.dlqr(plant.A, B, C.T @ C, D.T @ D, C.T @ D)[1]
    return (noise.T @ P @ noise).item() ** 0.5


@pytest.mark.parametrize("guarantee", ["proof", "sampled"])
def test_the_design_reaches_the_riccati_optimum_of_the_weighted_plant(guarantee, tmp_path):
    result = h2.Auto().design(network := network_of(), guarantee=guarantee)
    norm = true_norm(result)
    assert optimum() <= norm <= 1.01 * optimum() and norm <= result.h2_bound <= 1.3 * norm
    assert result.model_check.h2_norm == pytest.approx(norm, rel=0.05)
    assert true_norm(h2.Auto().design(network_of({}))) > 1.3 * norm
    h2.save_problem(network, tmp_path / "problem.toml")
    result.save(tmp_path / "result.json")
    assert h2.load_result(tmp_path / "result.json").verify(h2.load_problem(tmp_path / "problem.toml"))
    with pytest.raises(h2.CertificateError, match="changed"):
        result.verify(network_of({"u": WEIGHTS["u"]}))


def test_pid_loops_are_tuned_for_the_weights():
    tuned, plain = (h2.PID().design(network_of(weights)) for weights in (WEIGHTS, {}))
    assert true_norm(tuned) <= min(tuned.h2_bound, 0.85 * true_norm(plain))


def test_the_agents_design_for_the_weights():
    result = h2.Auto(estimators=[h2.MultiscaleEstimator(local=True)]).design(network_of(count=2))
    norm = np.hypot(true_norm(result), true_norm(result, "s1"))
    assert norm <= min(result.h2_bound, 1.06 * 2**0.5 * optimum())


def test_your_own_model_is_tested_with_the_weights():
    nominal = control.ss(POLE, [[1, 2 * NOISE]], 1, 0, True, inputs=["u", "e"], outputs="y")
    result = h2.certify(network_of(), h2.Auto().design(network_of()), model=h2.PlantModel(nominal))
    assert result.h2_bound == pytest.approx(2 * true_norm(result), rel=0.03)


@pytest.mark.parametrize(
    ("weight", "cause"),
    [
        (control.tf([1], [1, 1]), "discrete time"),
        ({"numerator": [1], "denominator": [1, -1]}, "use integral"),
        ({"numerator": [1, 0, 0], "denominator": [1, 0.5]}, "degree"),
        ({"numerator": [1]}, "denominator"),
    ],
)
def test_a_bad_weight_is_refused_with_its_cause(weight, cause):
    with pytest.raises(h2.InputError, match=f"frequency_weights.u.*{cause}"):
        network_of({"u": weight})


def test_a_method_that_cannot_honour_them_says_so():
    with pytest.raises(h2.InputError, match="need the method auto"):
        h2.CentralizedGrayBox().design(network_of())
