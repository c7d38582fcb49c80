import numpy as np
import plugins
import pytest
from truth import one_subsystem, uniform

import h2synth as h2
from h2synth.design.methods.catalog import METHODS, SOLVERS


@pytest.mark.parametrize("name", METHODS)
def test_built_in_methods_pass(name):
    assert h2.check_method(METHODS[name]()) is None


@pytest.mark.parametrize("name", SOLVERS)
def test_built_in_solvers_pass(name):
    assert h2.check_solver(SOLVERS[name]()) is None


def test_an_invalid_multiplier_is_caught_with_a_counterexample():
    noise = h2.PerSampleBound(0.1)
    with pytest.raises(h2.ConformanceError, match="TooTight") as caught:
        h2.check_multiplier(plugins.TooTight(), noise, (2, 5))
    X = caught.value.counterexample["X"]
    assert noise.contains(X) and np.linalg.norm(X, 2) > 0.1


def test_an_invalid_multiplier_certifies_nothing():
    network, _ = one_subsystem(h2.PerSampleBound(0.1).with_multiplier(plugins.TooTight()), uniform(0.05))
    with pytest.raises(h2.InputError, match="not valid for its set"):
        h2.DistributedGrayBox().design(network)


@pytest.mark.parametrize(
    ("check", "words"),
    [
        (lambda: h2.check_uncertainty_set(plugins.Star(), (2, 2)), "not convex"),
        (lambda: h2.check_uncertainty_set(plugins.Slab(), (2, 2)), "not valid"),
        (lambda: h2.check_method(plugins.WrongSign()), "wrong sign"),
        (lambda: h2.check_method(plugins.Crashing()), "out of ideas"),
        (lambda: h2.check_method(plugins.Boasting()), "overrides design"),
        (lambda: h2.check_solver(plugins.Zeros()), "solver_failed"),
        (lambda: h2.check_solver(h2.ADMMSolver(tolerance=300)), "is optimal"),
    ],
)
def test_broken_subclasses_fail(check, words):
    with pytest.raises(h2.ConformanceError, match=words):
        check()
