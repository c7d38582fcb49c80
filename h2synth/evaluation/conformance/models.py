"""Conformance of multipliers, uncertainty sets and subsystems."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import attrs
import numpy as np

from h2synth.core.arrays import Array, Shape, as_array, as_count, as_matrix
from h2synth.core.errors import ConformanceError, InputError, require_type
from h2synth.core.extensible import replace
from h2synth.core.linalg import norm2
from h2synth.model.kinds import OutputSubsystem
from h2synth.model.subsystem import Subsystem
from h2synth.model.uncertain.local import local_model
from h2synth.sets.multiplier import Multiplier
from h2synth.sets.uncertainty import Samples, UncertaintySet, gauge, given_data, require_shape
from h2synth.sets.validity import find_violation

# Relative to the size of a model, a misfit this small is rounding.
ROUNDING = 1e-8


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
    mapping from each signal to its values, all of which count as inputs of one episode.
    """
    require_type(uncertainty, UncertaintySet, "uncertainty")
    if samples is not None:
        values = {name: as_array(v, name) for name, v in samples.items()}
        uncertainty = given_data(uncertainty, Samples(values, np.arange(shape[1])), list(samples))
    require_shape(uncertainty, shape)
    name, rng = type(uncertainty).__name__, np.random.default_rng(seed)
    with as_conformance(name):
        center = uncertainty._center(shape)
        if center.shape != tuple(shape) or not uncertainty.contains(center):
            raise ConformanceError(f"{name} does not hold its centre. Override _center.", {"X": center})
        members = [uncertainty.sample(shape, rng, edge=True) for _ in range(as_count(trials, "trials"))]
        for X, other in zip(members, members[::-1]):
            if not max(np.abs(X).max(), uncertainty.largest_norm(shape)) < 1e50:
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
        if norm2(largest) > uncertainty.largest_norm(shape) * (1 + 1e-7):
            raise ConformanceError(f"{name}.largest_norm is below the norm of a member.", {"X": largest})


@contextmanager
def as_conformance(name: str) -> Iterator[None]:
    """Report any error that a subclass raises on valid input as a breach of its contract."""
    try:
        yield
    except ConformanceError:
        raise
    except Exception as error:
        raise ConformanceError(f"{name} raised {type(error).__name__}: {error}") from error


def check_subsystem(
    subsystem: Subsystem, A: Any = None, B: Any = None, *, trials: int = 20, seed: int = 0
) -> None:
    """Check that a subsystem's LFT is repeatable, that plants fit it, and that its multipliers cover them.

    Parameters
    ----------
    subsystem : Subsystem
        With states. For a confidence set or the like, only the form of its LFT is checked.
    A, B : matrix, optional
        A true model, with A over its own and then its neighbours' states. It must be among the plants that
        fit.
    trials : int
        The number of plants to draw from the edge of that set.

    Raises
    ------
    ConformanceError

    Examples
    --------
    >>> prior = h2.IntervalBound(0.8, 1)
    >>> room = h2.GrayBoxSubsystem(name="room", states=["T"], inputs=["heat"], B=0.5, prior=prior)
    >>> h2.check_subsystem(room, A=0.9, B=0.5)
    """
    if not isinstance(subsystem, Subsystem) or isinstance(subsystem, OutputSubsystem):
        raise InputError(f"An instance of Subsystem with states is needed, not {subsystem!r}.")
    if (A is None) != (B is None):
        raise InputError("Give both A and B, or neither.")
    name, lft, rng = type(subsystem).__name__, subsystem.lft, np.random.default_rng(seed)
    true = (
        None if A is None else np.hstack([as_matrix(A, "A", *lft.A.shape), as_matrix(B, "B", *lft.B.shape)])
    )
    with as_conformance(name):
        for again in (subsystem._lft(), replace(subsystem).lft):
            if not all(map(np.array_equal, *(attrs.astuple(one, recurse=False) for one in (lft, again)))):
                raise ConformanceError(
                    f"{name}._lft gives another LFT each time, so no result could be verified."
                )
        Delta = None if true is None else _block_of(subsystem, true)
        if subsystem.needs_fitting:
            return
        if Delta is not None and not subsystem.consistent_plants.admits(Delta):
            raise ConformanceError(
                f"The prior or the noise bound of {name} excludes the true model.", {"Delta": Delta}
            )
        drawn = [np.hstack(subsystem.sample_plant(rng, edge=True)) for _ in range(as_count(trials, "trials"))]
        for model in drawn if true is None else [true, *drawn]:
            _require_enclosed(subsystem, model)


def _block_of(subsystem: Subsystem, true: Array) -> Array:
    lft = subsystem.lft
    Delta = lft.nearest_block(true - lft.known_part, lft.uncertain_input, np.ones(len(true)))
    misfit = lft.model(Delta) - true
    if np.abs(misfit).max() > ROUNDING * np.abs(true).max():
        raise ConformanceError(
            f"No Delta gives the true model in the LFT of {type(subsystem).__name__}.", {"misfit": misfit}
        )
    return Delta


def _require_enclosed(subsystem: Subsystem, model: Array) -> None:
    """The difference from the ellipsoid's centre is R^(1/2) U output, with U of norm at most 1."""
    uncertain = local_model(subsystem)
    enclosed = uncertain.enclosed([channel.weights.interior for channel in uncertain.channels])
    assert enclosed is not None
    spread = (model - enclosed.center) @ np.linalg.pinv(enclosed.output)
    if np.linalg.eigvalsh(1.001 * enclosed.R - spread @ spread.T)[0] < -ROUNDING * np.abs(enclosed.R).max():
        raise ConformanceError(
            f"The multipliers of {type(subsystem).__name__} miss a plant that fits.", {"model": model}
        )
