"""The agents' simulations: the kernel, the messages, the noise that they share, and their verdicts."""

import attrs
import numpy as np
import pytest
from networks import draw_network
from rigs import chain_problem, record, rooms, write_log
from shared_trials import AGENTS, drafted, in_a_row, scored

import h2synth as h2
from h2synth.core import sweep
from h2synth.core.sweep import ADD, ADD_SQUARES, CORRELATE, LANES, SET, Sweep
from h2synth.design.expected import agents, roll_off
from h2synth.identification.multiscale import models
from h2synth.validation.resonances import TOLERATED


@pytest.fixture(params=["compiled", "numpy"])
def kernel(request, monkeypatch):
    if request.param == "numpy":
        monkeypatch.setattr(sweep, "compiled", None)
    elif sweep.compiled is None:
        pytest.skip("The package was built with no C compiler.")


@pytest.mark.parametrize("real", [np.float32, np.float64])
@pytest.mark.parametrize("varies", [False, True])
def test_a_sweep_is_the_dense_product(kernel, real, varies):
    rng, rows, columns = np.random.default_rng(0), np.array([4, 0, 2]), np.array([5, 1, 3, 0])
    block = rng.normal(size=(3, 4, 2 * LANES if varies else 1)) * (rng.random((3, 4, 1)) < 0.6)
    dense = np.zeros((6, 6, block.shape[2]))
    dense[np.ix_(rows, columns)] = block
    own = Sweep.of([(rows, columns, (block if varies else block[..., 0]).astype(real))])
    source, start = rng.normal(size=(2, 6, 2 * LANES)).astype(real)
    product, back = ((matrix * source).sum(axis=1) for matrix in (dense, dense.swapaxes(0, 1)))
    replaced = np.where(np.isin(range(6), rows)[:, None], product, start)
    cases = [
        (own, SET, replaced),
        (own, ADD, start + 3 * product),
        (own, ADD_SQUARES, start + 3 * product**2),
    ]
    for one, mode, wanted in [*cases, (own.transposed, ADD, start + 3 * back)]:
        one.apply(source, out := start.copy(), mode, 3.0)
        np.testing.assert_allclose(out, wanted, atol=1e-4)
    sums = own.with_values(np.zeros((len(own.columns), LANES), real))
    sums.apply(source, start, CORRELATE)
    np.testing.assert_allclose(
        sums.values.sum(axis=1), (start @ source.T)[own.entry_rows, own.columns], atol=1e-4
    )


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    network = h2.load_problem(chain_problem(rooms(4), tmp_path_factory.mktemp("chain"), rows=800))
    return network, h2.DistributedRefined().design(network)


def test_real_messages_give_the_same_design_and_stay_on_the_edges(chain):
    (network, silent), heard = chain, set()
    result = h2.DistributedRefined(listener=lambda *message: heard.add(message[:3])).design(network)
    assert result.h2_bound == pytest.approx(silent.h2_bound, rel=1e-3)
    assert {one[:2] for one in heard} == {(s.name, j) for s in network for j in s.neighbors}
    assert {"simulated state", "simulated costate"} <= {one[2] for one in heard}


def sunny_rooms(folder, seed, count=6):
    rng = np.random.default_rng([3, seed])
    rig = draw_network("rooms", count, rng)[0]
    write_log(folder / "log.csv", *record(rig, rng.uniform(-1.7, 1.7, (count, 3000)), rng))
    return rig, in_a_row(drafted(folder / "log.csv", count))


def test_the_agents_expect_the_cost_of_a_shared_sun(tmp_path):
    rig, network = sunny_rooms(tmp_path, 0)
    result = AGENTS.design(network)
    row = scored(result, network, rig)
    assert result.sampling.draws == 960 and "correlated noises" in result.model_check.message
    assert row["low"] < row["cost"] < row["high"] < row["bound"] and row["cost"] < 1.2


def test_a_large_result_stores_few_draws_and_still_verifies(chain, tmp_path, monkeypatch):
    network, result = chain
    result.save(whole := tmp_path / "whole.json")
    monkeypatch.setattr(models, "MOST_STORED", 3)
    result.save(small := tmp_path / "small.json")
    assert small.stat().st_size < whole.stat().st_size / 5
    loaded = h2.load_result(small)
    assert loaded.verify(network) == result.h2_bound
    with pytest.raises(h2.CertificateError):
        attrs.evolve(loaded, h2_bound=result.h2_bound / 2).verify(network)


def test_a_roll_off_moves_only_the_agents_near_its_input(tmp_path, monkeypatch):
    network, moved = h2.load_problem(chain_problem(rooms(12), tmp_path, rows=600)), []
    exposure, improved = roll_off.exposure, agents._improved_near

    def first_is_exposed(model, controller):
        risks = {u: 0 * own for u, own in exposure(model, controller).items()}
        risks["u1"][-20] = 2 * TOLERATED * (len(moved) == 1)
        return risks

    def recorded(*arguments):
        moved.append(improved(*arguments))
        return moved[-1]

    monkeypatch.setattr(roll_off, "exposure", first_is_exposed)
    monkeypatch.setattr(agents, "_improved_near", recorded)
    assert AGENTS.design(network).certified
    assert [list(own) for own in moved[:2]] == [[s.name for s in network], ["s1", "s2", "s3"]]
    assert 0 < np.linalg.norm(moved[1]["s1"] - moved[0]["s1"]) < np.linalg.norm(moved[0]["s1"])
