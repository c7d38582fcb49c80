"""Each method honours each hook and option, or refuses it. The manual's table is what this file finds.

Run it as a script to print that table.
"""

import attrs
import numpy as np
import pytest
from places import ROOT

import h2synth as h2
from h2synth.design.methods.catalog import METHODS

MANUAL = ROOT / "docs/methods.md"
A, B = np.array([[0.9, 0.1], [0.1, 0.9]]), np.eye(2)
# A black box forgets the model by definition, and least squares heeds no uncertainty.
BY_DEFINITION = {
    "`_lft`": ("distributed-black-box", "centralized-black-box"),
    "own multiplier": ("centralized-black-box", "model-based", "least-squares-lqr"),
}


def log(noise=1e-3, rows=60):
    rng, x = np.random.default_rng(0), np.zeros((2, rows))
    u = rng.normal(size=(2, rows))
    for k in range(rows - 1):
        x[:, k + 1] = A @ x[:, k] + B @ u[:, k] + rng.uniform(-noise, noise, 2)
    return h2.Dataset(x, u, ["x0", "x1"], ["u0", "u1"])


def pair(name, kind=h2.GrayBoxSubsystem, **options):
    """Return two coupled subsystems, whose model is known where the method needs that."""
    options = {"data": log(), "noise": h2.PerSampleBound(1e-3)} | options
    subsystems = []
    for i, j in [(0, 1), (1, 0)]:
        known = {"A": 0.9, "B": 1.0, "coupling": {f"s{j}": 0.1}} if name == "model-based" else {}
        signals = {"states": [f"x{i}"], "inputs": [f"u{i}"], "neighbors": {f"s{j}": [f"x{j}"]}}
        subsystems.append(
            kind(name=f"s{i}", **signals, **options, **(known if kind is h2.GrayBoxSubsystem else {}))
        )
    return h2.Network(subsystems)


# pid takes none of these options, and its controller is no gain.
TABULATED = [name for name in METHODS if name != "pid"]


def variant(name, **hooks):
    base = METHODS[name]
    return type("Variant", (getattr(base, "func", base),), hooks)(**getattr(base, "keywords", {}))


def built(name, **options):
    try:
        return METHODS[name](**options)
    except TypeError as error:
        raise h2.InputError(str(error)) from None


def small_gain(_, lmi):
    e, states, inputs = lmi.variable("e"), np.eye(len(lmi.neighborhood)), np.eye(len(lmi.inputs))
    lmi.require(lmi.E_N - e * states)
    lmi.require([[0.3 * e * inputs, lmi.Y], [..., 0.3 * e * states]])


def is_small(result):
    return result.certified and all(np.linalg.norm(gain.K, 2) < 0.3 for gain in result.gains.values())


def changed(network):
    return network.edited(replace=[attrs.evolve(network["s0"], R=0.5)])


def constrain(name):
    return is_small(variant(name, _constrain=small_gain).design(pair(name)))


def constrain_outputs(name):
    subsystem = h2.OutputSubsystem(
        name="s",
        outputs=["x0", "x1"],
        inputs=["u0", "u1"],
        data=log(rows=200),
        noise=h2.ConfidenceSet(0.9, True),
    )
    return is_small(variant(name, _constrain=small_gain).design(h2.Network([subsystem])))


def design(name):
    result = variant(name, _design=lambda *_: h2.Proposal(np.eye(2))).design(pair(name))
    return np.array_equal(result.K, np.eye(2))


def lft(name):
    class Stated(h2.Subsystem):
        def _lft(self):
            return h2.LFT([[0.5, 0.0]], 1.0)

    # The data would ask for a gain of 0.54, and this model for 0.27.
    return abs(built(name).design(pair(name, Stated, noise=h2.EnergyBound(100.0))).K[0, 0] - 0.27) < 0.05


def multiplier(name):
    class Counting(h2.Multiplier):
        calls = 0

        def _cone(self, shape):
            Counting.calls += 1
            return h2.EnergyBound(1e-4).multiplier.cone(shape)

    network = pair(name, noise=h2.EnergyBound(1e-4).with_multiplier(Counting()))
    Counting.calls = 0
    return built(name).design(network).certified and Counting.calls > 0


def solver(name):
    class Own(h2.Solver):
        def _solve(self, program):
            return h2.ADMMSolver().solve(program)

    result = built(name, solver=Own()).design(pair(name))
    return result.certified and result.solver == "Own"


def listener(name):
    heard = []
    result = built(name, solver=h2.ADMMSolver(), listener=lambda *message: heard.append(message)).design(
        pair(name)
    )
    return result.certified and any(kind == "iterate" for _, _, kind, _ in heard)


def specified(score, **wanted):
    def attempt(name):
        result = built(name, specifications=h2.Specifications(**wanted)).design(pair(name))
        return result.certified and score(A - B @ result.K, result.K) < next(iter(wanted.values()))

    return attempt


def peak(closed, K):
    resolvents = np.linalg.inv(np.exp(1j * np.linspace(0, np.pi, 200))[:, None, None] * np.eye(2) - closed)
    return np.linalg.svd(np.vstack([np.eye(2), K]) @ resolvents, compute_uv=False).max()


def input_rms(closed, K):
    covariance = np.linalg.solve(np.eye(4) - np.kron(closed, closed), np.eye(2).ravel()).reshape(2, 2)
    return np.diag(K @ covariance @ K.T).max() ** 0.5


def redesign(name):
    previous = built(name).design(network := pair(name))
    return h2.redesign(changed(network), previous).certified


def redesign_constrained(name):
    method = variant(name, _constrain=small_gain)
    return is_small(h2.redesign(changed(network := pair(name)), method.design(network), method))


FEATURES = {
    "`_constrain`": constrain,
    "the same, for outputs": constrain_outputs,
    "`_design`": design,
    "`_lft`": lft,
    "own multiplier": multiplier,
    "own solver": solver,
    "`listener`": listener,
    "`decay`": specified(lambda closed, _: np.abs(np.linalg.eigvals(closed)).max(), decay=0.2),
    "`hinf`": specified(peak, hinf=1.6),
    "`input_rms`": specified(input_rms, input_rms=0.5),
    "`redesign`": redesign,
    "the same, with `_constrain`": redesign_constrained,
}


def row(name):
    cells = []
    for feature, honours in FEATURES.items():
        try:
            cells.append(
                "unused" if name in BY_DEFINITION.get(feature, ()) else "yes" if honours(name) else "DROPPED"
            )
        except h2.InputError:
            cells.append("refused")
    return f"| `{name}` | {' | '.join(cells)} |"


def header():
    return f"| Method | {' | '.join(FEATURES)} |\n|{' --- |' * (len(FEATURES) + 1)}"


@pytest.mark.parametrize("name", TABULATED)
def test_each_feature_is_honoured_or_refused_as_the_manual_says(name):
    found = row(name)
    assert "DROPPED" not in found and found in MANUAL.read_text() and header() in MANUAL.read_text()


def test_a_redesign_cannot_lose_or_gain_a_constraint(tmp_path):
    name, network = "distributed-gray-box", pair("")
    constrained, wrapped = (
        variant(name, _constrain=small_gain),
        variant(name, _design=h2.DistributedGrayBox._design),
    )
    constrained.design(network).save(tmp_path / "r.json")
    loaded, plain = h2.load_result(tmp_path / "r.json"), h2.DistributedGrayBox().design(network)
    for previous, method in [
        (loaded, None),
        (attrs.evolve(loaded, hooks=()), None),
        (loaded, h2.DistributedGrayBox()),
        (plain, constrained),
        (plain, wrapped),
        (wrapped.design(network), None),
    ]:
        with pytest.raises(h2.UnsupportedProgramError, match=r"_constrain|_design"):
            h2.redesign(changed(network), previous, method)


def test_outputs_refuse_a_model():
    class Known(h2.OutputSubsystem):
        def _lft(self):
            return h2.LFT(0.9, 1.0)

    with pytest.raises(h2.InputError, match=r"Known\._lft describes a model of the states"):
        Known(name="s", outputs=["x0"], inputs=["u0"], data=log(), noise=h2.ConfidenceSet())


def test_a_fitted_offset_refuses_a_multiplier_that_it_would_drop():
    noise = h2.PerSampleBound(1e-3).with_multiplier(h2.EnergyBound(1e-4).multiplier)
    with pytest.raises(h2.InputError, match="would not be used"):
        h2.DistributedGrayBox().design(pair("", noise=noise, operating_point="fit"))


if __name__ == "__main__":
    print(header(), *map(row, TABULATED), sep="\n")
