"""One agent's plants that fit, as a regression on lagged signals."""

from functools import cached_property

import attrs
import numpy as np

from h2synth._arrays import Array
from h2synth._frozen import remembered
from h2synth._linalg import nonzero, triangular_factor
from h2synth.errors import (
    InconsistentDataError,
    InputError,
    ShortLogError,
    UnboundedUncertaintyError,
    listing,
)
from h2synth.identification.confidence import ConfidenceSet, Radius, asymptotic_radius, finite_sample_radius
from h2synth.identification.filters import WHITE, share_of_risk
from h2synth.identification.log import QUIETEST, Log, NestedFits, Regression, without
from h2synth.subsystems.consistency import Recording, plausible_plants
from h2synth.subsystems.evidence import Evidence
from h2synth.subsystems.interface import Subsystem
from h2synth.subsystems.lft import LFT
from h2synth.subsystems.options import FIT
from h2synth.subsystems.outputs import OutputSubsystem
from h2synth.subsystems.plausible import PlausiblePlants
from h2synth.uncertainty.interface import UncertaintySet, depends_on_data, is_built_in, require_shape
from h2synth.uncertainty.quadratic import EnergyBound

# The error of filtering and projecting, relative to a signal.
ARITHMETIC = 1e-12
# For outputs, this many moments of an input within a downsampled step are regressors; the rest is noise.
MOMENTS = 2
# A fit needs this many steps beyond its unknowns.
SPARE_STEPS = 5


@attrs.frozen(eq=False, slots=False)
class Estimate:
    """The LFT of ``plants`` is over the signals at lag 0, at lag 1, and so on.

    The noise in service is C(q) ``root`` e, for unit white e.
    """

    plants: PlausiblePlants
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


@remembered
def recorded_log(subsystem: Subsystem) -> Log | None:
    """Return a subsystem's log at the period of the design, in its own units."""
    s = subsystem
    if s.data is None:
        return None
    log = Log.of(s.data.signals, s.data._continues, len(s.states))
    if s.input_shift:
        log = log.shifted(input_rows(s), s.input_shift)
    if s.downsample > 1:
        if s.downsample >= log.signals.shape[1]:
            raise InputError(
                f"downsample = {s.downsample} leaves no step of a log with {log.signals.shape[1]} rows."
            )
        moments = min(s.downsample - 1, MOMENTS) if isinstance(s, OutputSubsystem) else s.downsample - 1
        log = log.downsampled(input_rows(s), s.downsample, moments)
    return log


@remembered
def design_log(subsystem: Subsystem) -> Log | None:
    """Where the offset is fitted, centring changes no result and keeps the digits."""
    log = recorded_log(subsystem)
    return log.centered() if log is not None and subsystem.operating_point == FIT else log


def input_rows(subsystem: Subsystem) -> Array:
    return np.arange(len(subsystem.neighborhood), len(subsystem._signals) - len(subsystem.disturbances))


def lagged_rows(subsystem: Subsystem, lags: int, direct: bool) -> Array:
    """Return the rows of a regression's past that an output model uses."""
    foreign = input_rows(subsystem)[len(subsystem.inputs) :]
    return np.delete(np.arange(lags * len(subsystem._signals)), foreign[:0] if direct else foreign)


def require_enough_steps(subsystem: Subsystem, log: Log, lags: int, unknowns: int) -> None:
    needed = unknowns + lags * len(log.within) + len(subsystem.states) + SPARE_STEPS
    if (steps := len(log.steps(lags))) < needed:
        fewer = "use fewer lags, " * (lags > 1) + "downsample less, " * (subsystem.downsample > 1)
        raise InputError(
            f"too few samples for {lags} lag{'s' * (lags > 1)}: the log has {steps} usable steps, and "
            f"{unknowns} unknowns in a row need at least {needed}. Record more or longer episodes, {fewer}"
            "or list fewer signals."
        )


def require_movement(subsystem: Subsystem, log: Log) -> None:
    """Refuse a signal whose effect is unknown, if nothing but a log in which it never moves could tell."""
    unknown = subsystem.lft._z.any(axis=0) & (subsystem.prior is None)
    # Held at a level other than zero, a signal still acts, unless an offset or its own lags can mimic that.
    mimicked = subsystem.operating_point == FIT or isinstance(subsystem, OutputSubsystem)
    still = unknown & (log.deviation == 0) & (mimicked | (log.mean == 0))
    if still.any():
        names = [name for name, flag in zip(subsystem._signals, still) if flag]
        raise InputError(
            f"{listing(names)} never moves in the log, so nothing can be learnt about it. Leave it out, "
            "or record a log in which it moves; `h2synth experiment` writes inputs for one."
        )


def estimate(subsystem: Subsystem, lags: int, C: Array, direct: bool, risk: Risk) -> Estimate:
    """Return the plants that fit."""
    log = design_log(subsystem)
    if isinstance(subsystem, OutputSubsystem):
        assert log is not None
        return _of_outputs(subsystem, log, lags, C, direct, risk)
    s, own = subsystem, subsystem.lft
    lft = _over_signals(own._known, own.B_w, own._z, own.pattern)
    if log is not None:
        require_enough_steps(s, log, 1, len(lft.C_z) if isinstance(s.noise, ConfidenceSet) else -SPARE_STEPS)
    regression = None if log is None else log.regression(1, s.operating_point == FIT)
    if regression is None or s.noise is None:
        return Estimate(
            plausible_plants(s.name, lft, s.states, None, None, s.prior), WHITE, s.B_d, regression
        )
    return Estimate(_of_states(s, lft, regression, risk), WHITE, s.B_d, regression)


def _over_signals(known: Array, B_w: Array, z: Array, pattern: Array | None = None) -> LFT:
    return LFT(known, known[:, :0], B_w, z, z[:, :0], pattern)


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
            f"{subsystem._place}: {regressors.shape[1]} steps are too few for the {kind} set."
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
        return s._recorded_noise
    if len(regression.nuisance) and not is_built_in(subsystem.noise):
        raise InputError(
            "A fitted offset, or inputs that move within a downsampled step, leave only the energy of a "
            "noise "
            "bound, so a set or multiplier of your own would not be used. State an EnergyBound."
        )
    return EnergyBound(subsystem.noise._radius(shape) ** 2) if len(regression.nuisance) else subsystem.noise


def _of_outputs(subsystem: Subsystem, log: Log, lags: int, C: Array, direct: bool, risk: Risk) -> Estimate:
    s, n, rows = subsystem, len(subsystem.states), lagged_rows(subsystem, lags, direct)
    require_enough_steps(s, log, lags, len(rows))
    regression = log.regression(lags, s.operating_point == FIT).whitened(C)
    used, width = regression.using(rows), len(regression.past)
    lft = _over_signals(np.zeros((n, width)), np.eye(n), np.eye(width)[rows])
    stacked = np.vstack([used.past, used.after])
    size = nonzero(np.sqrt(np.mean(stacked**2, axis=1)))
    noise: UncertaintySet
    if isinstance(s.noise, ConfidenceSet):
        radius = _radius(s, used.regressors, n, C, risk)
        kept = without(used.nuisance[:, radius.first :], stacked[:, radius.first :])
        # Only the Gram matrix counts, so a triangular factor stands in for the samples.
        stacked, shrinkage = triangular_factor(kept), np.sqrt(len(kept) / kept.shape[1])
        S_root = noise_root(stacked[-n:, -n:], size[-n:], kept.shape[1])
        stacked, B_d, noise = (
            shrinkage * stacked,
            shrinkage * np.sqrt(1 + radius.kappa) * S_root,
            EnergyBound(1.0),
        )
        root = S_root / np.sqrt(radius.divisor)
    else:
        stacked, B_d, noise = without(used.nuisance, stacked), np.eye(n), _stated_set(s, n, used)
        # The log may have had as much noise as the bound allows, and its residual does not show that.
        root = np.eye(n) * noise._radius(used.after.shape) / np.sqrt(len(used.steps))
    error = ARITHMETIC * size
    evidence = Evidence(stacked[-n:], stacked[:-n], error[-n:], error[:-n], B_d, nonzero(log.deviation[:n]))
    if evidence.rank < len(rows):
        raise UnboundedUncertaintyError(
            f"{s._place}: the log does not tell {lags} lags of its signals apart."
        )
    return Estimate(plausible_plants(s.name, lft, s.states, evidence, noise, None), C, root, regression)


def noise_root(residual: Array, size: Array, samples: int) -> Array:
    """Return a Cholesky factor of the residual's Gram matrix, which no signal's arithmetic can undercut."""
    floored = np.hstack([residual, np.diag(QUIETEST * size) * np.sqrt(samples)])
    return np.linalg.cholesky(_gram(floored / size[:, None])) * size[:, None]


def _gram(rows: Array) -> Array:
    """A little is added, so that a Cholesky factor exists however closely the rows follow each other."""
    gram = rows @ rows.T
    return gram + 1e-12 * np.diag(np.diag(gram))


def _of_states(subsystem: Subsystem, lft: LFT, regression: Regression, risk: Risk) -> PlausiblePlants:
    s, first = subsystem, 0
    assert s.data is not None
    plain = Evidence.from_steps(
        lft._known, lft._z, s.B_d, regression.past, regression.after, s.data._rounding[:, 0]
    )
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
    nuisance = regression.nuisance[:, first:]
    after, now = (without(nuisance, rows[:, first:]) for rows in (regression.after, regression.past))
    sensor_error = np.array([s.sensor_error.get(name, 0.0) for name in s._signals])

    def evidence(rounding: Array) -> Evidence:
        # A projection leaves each row's error no longer than it was, which is all that an energy bound uses.
        rounded = Evidence.from_steps(lft._known, lft._z, B_d, now, after, rounding + sensor_error)
        return rounded.with_sensors(lft, rounding + sensor_error) if s.sensor_error else rounded

    recording = Recording(s.data, s._measured, evidence, isinstance(s.noise, ConfidenceSet))
    try:
        return plausible_plants(s.name, lft, s.states, recording, noise, s.prior)
    except InconsistentDataError as error:
        if not isinstance(s.noise, ConfidenceSet) or not np.isfinite(error.noise_factor):
            raise
        raise InconsistentDataError(
            f"with {s.noise}, the data rule out every plant that has the known entries and lies within any "
            "prior. Check those, the neighbours, B_d and the operating point.",
            s.name,
        ) from None
