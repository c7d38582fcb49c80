"""One agent's plants that fit, as a regression on lagged signals."""

from functools import cached_property

import attrs
import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.errors import (
    InconsistentDataError,
    InputError,
    ShortLogError,
    UnboundedUncertaintyError,
    listing,
)
from h2synth.core.linalg import nonzero, row_rms, triangular_factor
from h2synth.data.dataset import Dataset
from h2synth.data.regression import QUIETEST, NestedFits, Regression, without
from h2synth.identification.armax.noise_filter import WHITE, share_of_risk
from h2synth.model.consistency import Recording, consistent_plants
from h2synth.model.consistent_plants import ConsistentPlants
from h2synth.model.data_matrices import DataMatrices
from h2synth.model.kinds import OutputSubsystem
from h2synth.model.lft import LFT
from h2synth.model.options import FIT
from h2synth.model.subsystem import Subsystem
from h2synth.sets.confidence import ConfidenceSet, Radius, asymptotic_radius, finite_sample_radius
from h2synth.sets.quadratic import EnergyBound
from h2synth.sets.uncertainty import UncertaintySet, depends_on_data, is_built_in, require_shape

# The error of filtering and projecting, relative to a signal.
ARITHMETIC = 1e-12
# A fit needs this many steps beyond its unknowns.
SPARE_STEPS = 5


@attrs.frozen(eq=False, slots=False)
class Estimate:
    """The LFT of ``plants`` is over the signals at lag 0, at lag 1, and so on.

    The noise in closed-loop operation is C(q) ``root`` e, for unit white e.
    """

    plants: ConsistentPlants
    C: Array
    root: Array
    regression: Regression | None

    @cached_property
    def nominal(self) -> Array:
        return self.plants.lft.close(self.plants.member)[0]

    def offset(self) -> Array:
        """Return the constant that the nominal plant adds to the next outputs."""
        assert self.regression is not None
        residual = self.regression.after - self.nominal @ self.regression.past
        return NestedFits(self.regression.nuisance, residual).coefficients()[:, 0]


@attrs.frozen
class Risk:
    """One structure's share of a confidence set's risk.

    To foresee what more data would bring, the set can be sized as for a log that is ``longer`` times as long.
    """

    share: float
    longer: int = 1


def lagged_rows(subsystem: Subsystem, lags: int, direct: bool) -> Array:
    """Return the rows of a regression's past that an output model uses."""
    foreign = subsystem.input_rows[len(subsystem.inputs) :]
    return np.delete(np.arange(lags * len(subsystem.signal_names)), foreign[:0] if direct else foreign)


def require_enough_steps(subsystem: Subsystem, log: Dataset, lags: int, unknowns: int) -> None:
    needed = unknowns + lags * len(log.within) + len(subsystem.states) + SPARE_STEPS
    if (steps := len(log.steps(lags))) < needed:
        fewer = "use fewer lags, " if lags > 1 else ""
        fewer += "downsample less, " if subsystem.downsample > 1 else ""
        raise InputError(
            f"too few samples for a model of order {lags}: the log has {steps} usable steps, and "
            f"{unknowns} unknowns in a row need at least {needed}. Record more or longer episodes, {fewer}"
            "or list fewer signals."
        )


def require_movement(subsystem: Subsystem, log: Dataset) -> None:
    """Refuse a signal whose effect is unknown, if nothing but a log in which it never moves could tell."""
    unknown = subsystem.lft.uncertain_input.any(axis=0) & (subsystem.prior is None)
    # Held at a level other than zero, a signal still acts, unless an offset or its own lags can mimic that.
    mimicked = subsystem.operating_point == FIT or isinstance(subsystem, OutputSubsystem)
    still = unknown & (log.deviation == 0) & (mimicked | (log.mean == 0))
    if still.any():
        names = [name for name, flag in zip(subsystem.signal_names, still) if flag]
        raise InputError(
            f"{listing(names)} never moves in the log, so nothing can be learnt about it. Leave it out, "
            "or record a log in which it moves; `h2synth experiment` writes inputs for one."
        )


def estimate(subsystem: Subsystem, lags: int, C: Array, direct: bool, risk: Risk) -> Estimate:
    """Return the plants that fit."""
    log = subsystem.design_data
    if isinstance(subsystem, OutputSubsystem):
        assert log is not None
        return _of_outputs(subsystem, log, lags, C, direct, risk)
    s, own = subsystem, subsystem.lft
    lft = LFT.from_rows(len(s.signal_names), own.known_part, own.B_w, own.uncertain_input, own.pattern)
    if log is not None:
        require_enough_steps(s, log, 1, len(lft.C_z) if isinstance(s.noise, ConfidenceSet) else -SPARE_STEPS)
    regression = None if log is None else log.regression(1, s.operating_point == FIT)
    if regression is None or s.noise is None:
        return Estimate(
            consistent_plants(s.name, lft, s.states, None, None, s.prior), WHITE, s.B_d, regression
        )
    return Estimate(_of_states(s, lft, regression, risk), WHITE, s.B_d, regression)


def _radius(subsystem: Subsystem, regressors: Array, channels: int, C: Array, risk: Risk) -> Radius:
    regressors = np.tile(regressors, risk.longer)
    if subsystem.noise.asymptotic:
        radius = asymptotic_radius(regressors, channels, risk.share, len(C) - 1)
    else:
        filters = share_of_risk(C) if isinstance(subsystem, OutputSubsystem) else 1
        radius = finite_sample_radius(regressors, channels, risk.share * filters)
    if radius is None:
        kind = "asymptotic" if subsystem.noise.asymptotic else "finite-sample"
        raise ShortLogError(
            f"{subsystem.mention}: {regressors.shape[1]} steps are too few for the {kind} set."
        )
    return radius if risk.longer == 1 else Radius(0, radius.kappa, radius.divisor / risk.longer)


def _stated_set(subsystem: Subsystem, channels: int, regression: Regression) -> UncertaintySet:
    """Projecting out the nuisance keeps the noise's energy within its bound, and nothing finer."""
    shape = channels, len(regression.steps)
    require_shape(subsystem.noise, shape)
    if depends_on_data(subsystem.noise):
        s = subsystem
        if s.downsample > 1 or s.input_shift or isinstance(s, OutputSubsystem) or len(regression.nuisance):
            raise InputError(
                f"{s.noise} depends on the data, and needs states, no resampling and no fitted offset."
            )
        return s.recorded_noise
    if len(regression.nuisance) and not is_built_in(subsystem.noise):
        raise InputError(
            "A fitted offset, or inputs that move within a downsampled step, leave only the energy of a "
            "noise bound, so a set or multiplier of your own would not be used. State an EnergyBound."
        )
    return (
        EnergyBound(subsystem.noise.largest_norm(shape) ** 2) if len(regression.nuisance) else subsystem.noise
    )


def _of_outputs(
    subsystem: Subsystem, log: Dataset, lags: int, C: Array, direct: bool, risk: Risk
) -> Estimate:
    s, n, rows = subsystem, len(subsystem.states), lagged_rows(subsystem, lags, direct)
    require_enough_steps(s, log, lags, len(rows))
    regression = log.regression(lags, s.operating_point == FIT).whitened(C)
    used, width = regression.using(rows), len(regression.past)
    lft = LFT.from_rows(width, np.zeros((n, width)), np.eye(n), np.eye(width)[rows])
    stacked, units = np.vstack([used.past, used.after]), nonzero(log.deviation[:n])
    size = nonzero(row_rms(stacked))
    noise: UncertaintySet
    if isinstance(s.noise, ConfidenceSet):
        radius, noise = _radius(s, used.regressors, n, C, risk), EnergyBound(1.0)
        evidence, root = confidence_matrices(stacked, used.nuisance, size, units, radius)
    else:
        evidence = _data_matrices(without(used.nuisance, stacked), size, np.eye(n), units)
        noise = _stated_set(s, n, used)
        # The log may have had as much noise as the bound allows, and its residual does not show that.
        root = np.eye(n) * noise.largest_norm(used.after.shape) / np.sqrt(len(used.steps))
    if evidence.rank < len(rows):
        raise UnboundedUncertaintyError(
            f"{s.mention}: the signals are not persistently exciting of order {lags}."
        )
    return Estimate(consistent_plants(s.name, lft, s.states, evidence, noise, None), C, root, regression)


def confidence_matrices(
    stacked: Array, nuisance: Array, size: Array, units: Array, radius: Radius
) -> tuple[DataMatrices, Array]:
    """Return a confidence set's data matrices, for a noise energy of 1, and a root of the covariance.

    ``stacked`` is the regressors and the next outputs. ``size`` is of its rows, ``units`` of the outputs.
    """
    kept, n = without(nuisance[:, radius.first :], stacked[:, radius.first :]), len(units)
    # Only the Gram matrix counts, so a triangular factor stands in for the samples.
    factor, shrinkage = triangular_factor(kept), np.sqrt(len(kept) / kept.shape[1])
    # No signal's arithmetic can undercut this floor on the residual.
    floored = np.hstack([factor[-n:, -n:], np.diag(QUIETEST * size[-n:]) * np.sqrt(kept.shape[1])])
    S_root = np.linalg.cholesky(_gram(floored / size[-n:, None])) * size[-n:, None]
    B_d = shrinkage * np.sqrt(1 + radius.kappa) * S_root
    return _data_matrices(shrinkage * factor, size, B_d, units), S_root / np.sqrt(radius.divisor)


def _data_matrices(stacked: Array, size: Array, B_d: Array, units: Array) -> DataMatrices:
    error, n = ARITHMETIC * size, len(units)
    return DataMatrices((stacked[-n:], stacked[:-n]), error[-n:], error[:-n], B_d, units)


def _gram(rows: Array) -> Array:
    """A little is added, so that a Cholesky factor exists however closely the rows follow each other."""
    gram = rows @ rows.T
    return gram + 1e-12 * np.diag(np.diag(gram))


def _of_states(subsystem: Subsystem, lft: LFT, regression: Regression, risk: Risk) -> ConsistentPlants:
    s, first = subsystem, 0
    assert s.data is not None
    plain = DataMatrices.from_steps(lft, s.B_d, regression, s.data.rounding[:, 0])
    if isinstance(s.noise, ConfidenceSet):
        if not plain.identifies_noise:
            raise InputError("A confidence set needs a B_d of full column rank. Drop the dependent columns.")
        regressors, to_noise = np.vstack([regression.nuisance, plain.Z]), plain.split[0]
        radius = _radius(s, regressors, len(to_noise), WHITE, risk)
        first, size = radius.first, np.abs(to_noise) @ plain.state_size
        residual = without(regressors[:, first:], to_noise @ plain.M[:, first:]) / size[:, None]
        residual = np.hstack([residual, QUIETEST * np.sqrt(residual.shape[1]) * np.eye(len(size))])
        B_d = s.B_d * size @ np.linalg.cholesky((1 + radius.kappa) * _gram(residual))
        noise: UncertaintySet = EnergyBound(1.0)
    else:
        B_d, noise = s.B_d, _stated_set(s, s.B_d.shape[1], regression)
    projected = regression.projected(first)
    sensor_error = np.array([s.sensor_error.get(name, 0.0) for name in s.signal_names])

    def evidence(rounding: Array) -> DataMatrices:
        # A projection leaves each row's error no longer than it was, which is all that an energy bound uses.
        rounded = DataMatrices.from_steps(lft, B_d, projected, rounding + sensor_error)
        return rounded.with_sensors(lft, rounding + sensor_error) if s.sensor_error else rounded

    recording = Recording(s.data, s.from_sensors, evidence, isinstance(s.noise, ConfidenceSet))
    try:
        return consistent_plants(s.name, lft, s.states, recording, noise, s.prior)
    except InconsistentDataError as error:
        if not isinstance(s.noise, ConfidenceSet) or not np.isfinite(error.noise_factor):
            raise
        raise InconsistentDataError(
            f"with {s.noise}, the data rule out every plant that has the known entries and lies within any "
            "prior. Check those, the neighbours, B_d and the operating point.",
            s.name,
        ) from None
