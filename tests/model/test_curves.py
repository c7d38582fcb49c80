"""Our quick substitutes agree with SciPy's."""

import numpy as np
import pytest
from scipy import interpolate, ndimage, special

from h2synth.core.curves import cubic_spline, smoothed
from h2synth.validation.resonances import _scaled_bessel


@pytest.mark.parametrize("count", [4, 5, 30])
def test_the_spline(count):
    rng = np.random.default_rng(count)
    knots, values = np.cumsum(rng.uniform(0.1, 2, count)), rng.normal(size=(count, 2, 3)) * (1 + 2j)
    points = np.linspace(knots[0], knots[-1], 50)
    np.testing.assert_allclose(
        cubic_spline(knots, values, points), interpolate.CubicSpline(knots, values)(points)
    )


def test_the_running_mean():
    values = np.random.default_rng(0).normal(size=40)
    np.testing.assert_allclose(smoothed(values, np.ones(9)), ndimage.uniform_filter1d(values, 9))


def test_the_bessel_function():
    x = np.append(0, np.geomspace(1e-3, 1e9, 200))
    np.testing.assert_allclose(_scaled_bessel(x), special.i0e(x), rtol=0.006)
