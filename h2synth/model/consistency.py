"""Deciding how coarsely the data were rounded, and whether any plant fits them."""

import warnings
from collections.abc import Callable, Iterator, Sequence

import attrs
import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.errors import DataWarning, InconsistentDataError, InputError, listing
from h2synth.data.dataset import Dataset
from h2synth.model.consistent_plants import INSIDE, ConsistentPlants
from h2synth.model.data_matrices import DataMatrices
from h2synth.model.lft import LFT
from h2synth.sets.quadratic import EnergyBound
from h2synth.sets.samplewise import PerSampleBound
from h2synth.sets.uncertainty import UncertaintySet, gauge, require_bounded

# Relative rounding to try when the numbers hide theirs, as after a change of units: down to six digits.
HIDDEN_ROUNDING = (5e-10, 5e-8, 5e-7, 5e-6)
# As shares of the noise bound: rounding is warned of from the first, the states' grid is covered from the
# second, and a sensor's step, which is less certain, from the third.
NOTICEABLE, COVERED_GRID, COVERED_STEP = 1e-3, 0.1, 0.5
# An input on a grid of fewer steps than this is a setting, and exact.
SETTINGS = 50


@attrs.frozen(eq=False)
class Recording:
    """Data, and the evidence that they give under any rounding.

    ``measured`` flags the signals that come from sensors. If ``rounding_is_noise``, as for a confidence
    set, it is covered only where nothing else fits.
    """

    data: Dataset
    measured: Array
    evidence: Callable[[Array], DataMatrices]
    rounding_is_noise: bool = False

    def grids(self) -> tuple[Array, Array]:
        """Return, for each signal, the error that its grid allows, and that a sensor's step would."""
        usual, _, stated = self.data.rounding.T
        found = np.zeros((len(usual), 2))
        for k in np.flatnonzero(stated == 0).tolist():
            if not any(steps := self.data.grid(k)):
                continue
            values = self.data.signals[k]
            if self.measured[k] or max(steps) * SETTINGS <= np.nanmax(values) - np.nanmin(values):
                found[k] = steps
        # A grid that the digits have already shown is not found again to its last bit.
        grid = np.where(found[:, 0] > 2.002 * usual, usual + found[:, 0] / 2, usual)
        return grid, grid + found[:, 1] / 2


def consistent_plants(
    name: str,
    lft: LFT,
    states: Sequence[str],
    recording: Recording | DataMatrices | None,
    noise: UncertaintySet | None,
    prior: UncertaintySet | None,
) -> ConsistentPlants:
    """Describe the plants that fit, or raise InconsistentDataError if there are none."""
    prior = None if prior is None or lft.is_known else prior.restricted_to(lft.pattern)
    evidence = (
        recording.evidence(recording.data.rounding[:, 0]) if isinstance(recording, Recording) else recording
    )
    if (
        evidence is not None
        and not isinstance(noise, EnergyBound | PerSampleBound)
        and not evidence.identifies_noise
    ):
        raise InputError("This noise bound needs a B_d of full column rank. Drop the dependent columns.")
    if evidence is not None and noise is not None and not lft.is_known:
        require_bounded(noise, evidence.noise_shape)
    if prior is not None:
        require_bounded(prior, lft.pattern.shape)
    plants = ConsistentPlants(lft, evidence, noise, prior)
    if isinstance(recording, Recording):
        return _with_rounding(name, states, plants, recording)
    if plants.is_empty and evidence is None:
        raise InputError("The prior admits no model with the known entries. Widen it.")
    if plants.is_empty:
        raise _contradiction(name, states, plants)
    return plants


def _with_rounding(
    name: str, states: Sequence[str], plants: ConsistentPlants, recording: Recording
) -> ConsistentPlants:
    assert plants.evidence is not None and plants.noise is not None
    usual, place = recording.data.rounding[:, 0], f"subsystem {name!r}"
    if plants.lft.is_known and not plants.is_empty:
        return plants
    grid, step = recording.grids()
    if not (step > usual).any() and not plants.is_empty:
        return plants
    # Data that some plant fits to the last digit, with samples to spare, were not rounded.
    Delta, spare = plants.chart[0], plants.evidence.Z.shape[1] > len(plants.evidence.Z) + 1
    exact = (
        np.abs(plants.residual(Delta)).max(axis=1) <= plants.evidence.slack(plants.lft.B_w @ Delta)
    ).all()
    if exact and spare and not plants.is_empty:
        return plants

    def share(rounding: Array) -> float:
        assert plants.evidence is not None and plants.noise is not None
        change = plants.lft.B_w @ plants.member
        further = (recording.evidence(rounding).slack(change) - plants.evidence.slack(change)) / 2
        center = plants.noise._center(plants.evidence.noise_shape)
        return gauge(plants.noise, center + (np.abs(plants.evidence.split[0]) @ further)[:, None]) - gauge(
            plants.noise, center
        )

    covered = usual
    if (step > usual).any() and not (exact or recording.rounding_is_noise or plants.lft.is_known):
        on_grid, on_step = (np.where(recording.measured, rounding, usual) for rounding in (grid, step))
        if share(on_step) >= COVERED_STEP:
            covered = on_step
        elif (part := share(on_grid)) >= COVERED_GRID or (part > 0 and _leaves_less_than(plants, part)):
            covered = on_grid
    fitting = plants if covered is usual else attrs.evolve(plants, evidence=recording.evidence(covered))
    if fitting.is_empty:
        fitting, covered = _coarse_enough(name, states, fitting, recording, covered, (grid, step))
    names = np.array(recording.data.names)
    if (covered > usual).any():
        message = (
            f"{place}: {listing(names[covered > usual].tolist())} seem rounded, by up to {covered.max():.1g}."
        )
        warnings.warn(
            f"{message} The certificate covers that. If they are exact, set resolution = 0.",
            DataWarning,
            stacklevel=2,
        )
    left = step > covered
    if (
        left.any()
        and not plants.lft.is_known
        and (
            not spare
            or share(np.maximum(step, covered)) - share(covered)
            >= (COVERED_GRID if recording.rounding_is_noise else NOTICEABLE)
        )
    ):
        caveat = (
            f"{place}: {listing(names[left].tolist())} move in steps of up to {2 * step[left].max():.2g}, "
            "which the certificate does not cover as rounding. State resolution to have it covered, "
            "or resolution = 0 if they are exact."
        )
        warnings.warn(caveat, DataWarning, stacklevel=2)
        vars(fitting)["caveat"] = caveat
    return fitting


def _leaves_less_than(plants: ConsistentPlants, share: float) -> bool:
    """Tell whether even the best plant needs all of the noise bound but this share."""
    return 1 - plants.noise_gauge(plants.member) < share and 1 - plants.noise_gauge(plants.closest()) < share


def _coarse_enough(
    name: str,
    states: Sequence[str],
    plants: ConsistentPlants,
    recording: Recording,
    covered: Array,
    grids: tuple[Array, Array],
) -> tuple[ConsistentPlants, Array]:
    """Take the finest rounding under which some plant fits."""
    assert plants.evidence is not None and plants.noise is not None
    guesses = [np.where(recording.measured, grids[0], 0), *grids]
    # The numbers may hide their rounding altogether, but that may explain only what no noise can.
    if plants.unexplained(plants.member).any() or plants.noise.largest_norm(plants.evidence.noise_shape) == 0:
        guesses += _hidden_roundings(recording.data)
    tried = [covered]
    for guess in sorted(
        (np.maximum(guess, covered) for guess in guesses), key=lambda guess: np.log(guess + 1e-300).sum()
    ):
        if not any(np.array_equal(guess, earlier) for earlier in tried):
            tried.append(guess)
            coarse = attrs.evolve(plants, evidence=recording.evidence(guess))
            if not coarse.is_empty:
                return coarse, guess
            if plants.unexplained(plants.member).any() and not coarse.unexplained(coarse.member).any():
                plants = coarse
    raise _contradiction(name, states, plants)


def _hidden_roundings(data: Dataset) -> Iterator[Array]:
    size = np.fmax.reduce(np.abs(data.signals), axis=1, initial=0.0)
    yield from (relative * size for relative in HIDDEN_ROUNDING)
    yield np.maximum(data.rounding[:, 1], HIDDEN_ROUNDING[-1] * size)


def least_bound(uncertainty: UncertaintySet, factor: float) -> str:
    """Describe a set grown by a factor, with room for the digits that are printed."""
    try:
        return str(uncertainty.scaled(factor * (1 + 1e-5)))
    except InputError:
        return f"{factor:.6g} times as wide"


def _contradiction(name: str, states: Sequence[str], plants: ConsistentPlants) -> InconsistentDataError:
    assert plants.evidence is not None and plants.noise is not None
    best = plants.closest()
    suspects = "check the neighbours, the known entries, B_d and the operating point"
    astray = [state for state, flagged in zip(states, plants.unexplained(best)) if flagged]
    if astray or plants.prior_gauge(best) > INSIDE:
        everywhere = attrs.evolve(plants.evidence, B_d=np.eye(len(states)))
        loose = attrs.evolve(plants, evidence=everywhere, noise=EnergyBound(1.0))
        cause = f"the data contradict the model in {listing(astray)}, which the disturbance does not reach"
        if not astray and plants.prior is not None:
            cause = (
                f"the data contradict the prior ({plants.prior}) in rows that the disturbance does not "
                "reach, where the least prior that fits is "
                f"{least_bound(plants.prior, plants.prior_gauge(best))}"
            )
        return InconsistentDataError(
            f"{cause}. No noise bound fits with this B_d; with B_d = I the least is noise."
            f"{least_bound(EnergyBound(1.0), loose.noise_gauge(loose.closest()))}. "
            f"If the data were rounded coarsely, state their resolution; otherwise {suspects}.",
            name,
        )
    factor = gauge(plants.noise, plants.implied_noise(best))
    blame = f" within the prior ({plants.prior})" if plants.prior_gauge(best) > 0.999 else ""
    return InconsistentDataError(
        f"the data contradict the noise bound ({plants.noise}){blame}. The least noise bound that fits is "
        f"{least_bound(plants.noise, factor)}. Raise it if the noise can be that large, or {suspects}.",
        name,
        factor,
    )
