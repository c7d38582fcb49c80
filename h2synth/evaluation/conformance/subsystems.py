"""Conformance of subsystems."""

from typing import Any

import attrs
import numpy as np

from h2synth.core.arrays import Array, as_count, as_matrix
from h2synth.core.errors import ConformanceError, InputError
from h2synth.core.extensible import replace
from h2synth.evaluation.conformance.sets import as_conformance
from h2synth.model.kinds import OutputSubsystem
from h2synth.model.subsystem import Subsystem
from h2synth.model.uncertain.local import local_model

# Relative to the size of a model, a misfit this small is rounding.
ROUNDING = 1e-8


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
