"""Conformance of uncertainty sets and multipliers."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from h2synth.core.arrays import Shape, as_array, as_count
from h2synth.core.errors import ConformanceError, require_type
from h2synth.core.linalg import norm2
from h2synth.sets.multiplier import Multiplier
from h2synth.sets.uncertainty import UncertaintySet, gauge, given_data, require_shape
from h2synth.sets.validity import find_violation


def check_multiplier(
    multiplier: Multiplier, uncertainty: UncertaintySet, shape: Shape, *, trials: int = 200, seed: int = 0
) -> None:
    """Sample the cone and the edge of the set, looking for a member that the multiplier excludes.

    ``shape`` is that of the set's matrices. The error's ``counterexample`` holds the member ``X``
    and the cone's ``weights``. Sampling can show a multiplier to be wrong, never prove it right.
    """
    require_type(multiplier, Multiplier, "multiplier")
    require_type(uncertainty, UncertaintySet, "uncertainty")
    require_shape(uncertainty, shape)
    name = type(multiplier).__name__
    with as_conformance(name):
        cone = multiplier.cone(shape)
        violation = find_violation(
            cone, uncertainty, shape, as_count(trials, "trials"), np.random.default_rng(seed)
        )
    if violation is not None:
        raise ConformanceError(f"{name} is not valid for {uncertainty}: {violation[0]}.", violation[1])
    if not np.array_equal(cone.entries.value, multiplier.cone(shape).entries.value):
        raise ConformanceError(f"{name} gives another cone each time, so its certificates cannot be checked.")


def check_uncertainty_set(
    uncertainty: UncertaintySet,
    shape: Shape,
    *,
    trials: int = 50,
    seed: int = 0,
    samples: Mapping[str, Any] | None = None,
) -> None:
    """Check that a set is bounded and convex, holds its own samples, and has a valid multiplier.

    Check an unbounded set as part of an intersection. For a set that depends on the data, pass ``samples``: a
    mapping from each signal to its values, all of which count as inputs.
    """
    require_type(uncertainty, UncertaintySet, "uncertainty")
    if samples is not None:
        uncertainty = given_data(
            uncertainty, {name: as_array(v, name) for name, v in samples.items()}, list(samples)
        )
    require_shape(uncertainty, shape)
    name, rng = type(uncertainty).__name__, np.random.default_rng(seed)
    with as_conformance(name):
        center = uncertainty._center(shape)
        if center.shape != tuple(shape) or not uncertainty.contains(center):
            raise ConformanceError(f"{name} does not hold its centre. Override _center.", {"X": center})
        members = [uncertainty.sample(shape, rng, edge=True) for _ in range(as_count(trials, "trials"))]
        for X, other in zip(members, members[::-1]):
            if not max(np.abs(X).max(), uncertainty._radius(shape)) < 1e50:
                raise ConformanceError(f"{name} is unbounded: its gauge ignores some direction.", {"X": X})
            if not uncertainty.contains(X):
                raise ConformanceError(f"{name} does not contain its own sample.", {"X": X})
            if gauge(uncertainty, (X + other) / 2) > 1 + 1e-7:
                raise ConformanceError(
                    f"{name} is not convex: it lacks a midpoint.", {"X": X, "other": other}
                )
            if gauge(uncertainty, center) == 0 and not np.isclose(
                2 * gauge(uncertainty, (center + X) / 2), gauge(uncertainty, X)
            ):
                raise ConformanceError(
                    f"{name}._gauge must grow in proportion to the distance from the centre.", {"X": X}
                )
        check_multiplier(uncertainty.multiplier, uncertainty, shape, trials=4 * trials, seed=seed)
        largest = max(members, key=norm2)
        if norm2(largest) > uncertainty._radius(shape) * (1 + 1e-7):
            raise ConformanceError(f"{name}._radius is below the norm of a member.", {"X": largest})


@contextmanager
def as_conformance(name: str) -> Iterator[None]:
    """Report any error that a subclass raises on valid input as a breach of its contract."""
    try:
        yield
    except ConformanceError:
        raise
    except Exception as error:
        raise ConformanceError(f"{name} raised {type(error).__name__}: {error}") from error
