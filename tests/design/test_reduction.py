"""Small controllers, judged on the true plant."""

import numpy as np
import pytest
from log_trials import matrices_of, weights
from rigs import chain_problem, cost, lqg, random_log, rooms
from running import with_keys

import h2synth as h2
from h2synth.controllers.links import require_late_enough
from h2synth.controllers.truncation import orders_of
from h2synth.core.extensible import replace
from h2synth.design.expected import reduction

pytestmark = pytest.mark.filterwarnings("ignore::h2synth.DataWarning")


def changed(network, **fields):
    return h2.Network([replace(s, **fields) for s in network], network.dt)


@pytest.mark.parametrize("seed", range(300, 304))
def test_the_small_controller_does_as_well_as_the_full_one(seed, tmp_path, monkeypatch):
    rig = random_log(seed, log := tmp_path / "log.csv")
    small = h2.Auto().design(network := h2.init(log))
    monkeypatch.setattr("h2synth.design.expected.route.reduced", lambda *_: None)
    full, (Q, R, load) = h2.Auto().design(network), weights(network)
    ours, theirs = (cost(rig.with_load(load), matrices_of(one, network), Q, R) for one in (small, full))
    assert ours < 1.02 * theirs and ours < small.h2_bound**2 and small.verify(network)
    assert 2 * small.controller().nstates <= full.controller().nstates
    assert small.sampling.exposed <= full.sampling.exposed


@pytest.fixture(scope="module")
def chain(tmp_path_factory):
    return h2.load_problem(chain_problem(rooms(3), tmp_path_factory.mktemp("rooms"), rows=1500))


@pytest.mark.parametrize("delay", [0, 1, 2])
def test_neighbours_integrators_and_late_links_survive(chain, delay, tmp_path):
    network = changed(with_keys(chain, integral=dict.fromkeys(chain.states)), link_delay=delay)
    result = h2.Structured().design(network)
    assert max(orders_of(result.feedback).values()) <= 8
    A, B, C, D = (matrix.toarray() for matrix in result.feedback.matrices)
    assert np.sum(np.abs(np.linalg.eigvals(A) - 1) < 1e-9) == 3
    answers = [D, C @ B, C @ A @ B][:delay]
    assert not any(own[0, 1] or own[1, 0] for own in answers)
    assert not [x for x in result.gains["s1"].states if "3" in x.partition("[")[0]]
    h2.export_controller(tmp_path / "s1.c", result, network, subsystem="s1", single=True)


def test_no_order_hears_a_neighbour_too_early(chain, monkeypatch):
    def kept(*arguments):
        tried.extend(found := list(truncations(*arguments)))
        return found

    truncations, tried = reduction._truncations, []
    monkeypatch.setattr(reduction, "_truncations", kept)
    h2.Structured().design(network := changed(chain, link_delay=2))
    assert len(tried) > 3
    for controller in tried:
        require_late_enough(controller, network)


def test_max_order_is_kept_or_the_design_says_why_not(chain, tmp_path):
    network, rig = changed(chain, max_order=1), rooms(3)
    h2.save_problem(network, tmp_path / "p.toml")
    result = h2.Auto().design(h2.load_problem(tmp_path / "p.toml"))
    assert result.certified and max(orders_of(result.feedback).values()) <= 1
    Q, R = np.eye(3), 0.1 * np.eye(3)
    assert cost(rig, matrices_of(result, network), Q, R) < 1.05 * cost(rig, lqg(rig, Q, R), Q, R)
    for method, problem in [
        (h2.Structured(), changed(with_keys(chain, integral=dict.fromkeys(chain.states)), max_order=0)),
        (h2.DistributedGrayBox(), changed(network, lags=2)),
    ]:
        refused = method.design(problem)
        assert not refused.certified and "max_order" in refused.message
