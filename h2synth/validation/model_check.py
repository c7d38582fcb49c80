"""The check of the model class."""

import math
from collections.abc import Mapping
from typing import Literal, TypeGuard, get_args

import attrs
import numpy as np
from scipy import special

from h2synth.controllers.gains import Gain, Gains
from h2synth.core.arrays import Array
from h2synth.core.errors import InputError, listing, sentences
from h2synth.core.immutable import remembered
from h2synth.data.dataset import Dataset
from h2synth.identification.armax.estimate import Estimate
from h2synth.identification.armax.noise_filter import HIGHEST_DEGREE, WHITE
from h2synth.identification.disturbances import drifts, is_first_order
from h2synth.identification.fitting import Fit, Fitting
from h2synth.identification.multiscale.banks import FALSE_ALARM
from h2synth.identification.richer import (
    MORE_LAGS,
    SENSOR_NOISE,
    Finding,
    RicherModel,
    describe_causes,
    richer_for_outputs,
    richer_for_states,
)
from h2synth.identification.same_row import EITHER_WAY, SAME_ROW
from h2synth.model.consistent_plants import ConsistentPlants
from h2synth.model.data_matrices import DataMatrices
from h2synth.model.kinds import OutputSubsystem
from h2synth.model.network import Network
from h2synth.model.options import FIT
from h2synth.model.subsystem import Subsystem
from h2synth.sets.uncertainty import UncertaintySet
from h2synth.validation.richer_loop import squared_cost

Verdict = Literal["untested", "passed", "doubtful", "failed"]
# The richer model is an estimate too, so its squared cost may exceed the bound's square by this factor.
LEEWAY = 1.05
EXCERPT = 20_000
COLOURED = (
    "Warning: the noise in the log is not white. Its bound allows that, but the H2 norm is for white noise, "
    "so it is not the cost under this one."
)


@attrs.frozen
class ModelCheck:
    """How a design fared on a richer model than it assumes. Data can refute a class, never confirm it.

    Attributes
    ----------
    status : str
        ``passed``; ``failed`` if the loop is unstable on that model or exceeds the bound; ``doubtful`` if
        the data refute the class although the loop holds; ``untested`` if the log is too short.
    message : str
        With the likely cause, and what to do about it.
    h2_norm, uncontrolled_h2_norm : float or None
        The norm on the richer model with the controller and with none, where that is known and finite.
        For outputs with a confidence set, the richer model is a distribution, and these are expected values.
    h2_range : (float, float) or None
        The range of the norm over nine in ten of the plants drawn from that distribution.
    simpler : bool
        Whether the certificate is for a simpler model than the data support, so that no probability holds.
    draws : int
        The number of plants drawn.
    """

    status: Verdict = attrs.field()
    message: str = attrs.field(converter=str)
    h2_norm: float | None = None
    uncontrolled_h2_norm: float | None = None
    h2_range: tuple[float, float] | None = attrs.field(default=None, kw_only=True)
    simpler: bool = attrs.field(default=False, kw_only=True)
    draws: int = attrs.field(default=0, kw_only=True)

    @status.validator
    def _known_status(self, _: object, status: str) -> None:
        if status not in get_args(Verdict):
            raise InputError(f"A model check's status is one of {get_args(Verdict)}, not {status!r}.")


def share_left(check: ModelCheck | None) -> float:
    """Return the squared cost on the richer model over that with no control; 0 if either is not known."""
    if check is None or check.h2_norm is None or not check.uncontrolled_h2_norm:
        return 0.0
    return (check.h2_norm / check.uncontrolled_h2_norm) ** 2


def does_harm(check: ModelCheck | None) -> bool:
    return share_left(check) > LEEWAY


def achieves_little(check: ModelCheck | None) -> bool:
    return share_left(check) > 1 / LEEWAY


def model_warning(check: ModelCheck) -> str:
    advice = (
        ("Do not install this controller: the bound may not hold for the real plant. ")
        if check.status == "failed"
        else ""
    )
    return f"Warning: the model class is in doubt. {advice}{check.message}"


def severity(check: ModelCheck | None) -> int:
    return -1 if check is None else get_args(Verdict).index(check.status)


@remembered
def finding(subsystem: Subsystem, count: int) -> Finding:
    """Test one subsystem's class against its own log, as one of ``count``."""
    s, log = subsystem, subsystem.design_data
    if log is None:
        return Finding(None)
    options = (
        log.excerpt(EXCERPT),
        s.input_rows[: len(s.inputs)],
        s.operating_point == FIT,
        FALSE_ALARM / count,
    )
    return richer_for_outputs(*options) if isinstance(s, OutputSubsystem) else _for_states(s, *options)


def _for_states(subsystem: Subsystem, log: Dataset, inputs: Array, offset: bool, risk: float) -> Finding:
    s = subsystem
    if isinstance(s.noise, UncertaintySet):
        center = s.recorded_noise._center((s.B_d.shape[1], len(s.design_data.steps(1))))  # type: ignore[union-attr]
        if center.any():
            if np.ptp(center, axis=1).any():
                return Finding(None)
            # A noise bound that is not about zero has room for an offset.
            offset = True
    stated, to_noise = _least_squares(s, log, offset)
    fitted = (stated != s.lft.known_part).any(axis=0) if isinstance(s.noise, UncertaintySet) else None
    found = richer_for_states(log, inputs, stated, s.B_d, to_noise, offset, risk, fitted)
    return attrs.evolve(found, cause="") if s.sensor_error and found.cause == SENSOR_NOISE else found


def _least_squares(subsystem: Subsystem, log: Dataset, offset: bool) -> tuple[Array, Array]:
    """Return the [A B] with the known entries that fits best, and the map from a residual to its noise."""
    lft, s = subsystem.lft, subsystem
    # Only if it is at hand: a method with no certificate never asks which plants fit.
    plants = vars(s).get("consistent_plants")
    if plants is not None and log is s.data and not (offset or len(log.within)) and _is_determined(plants):
        if lft.is_plain:
            return lft.model(plants.evidence.least_squares()), plants.evidence.split[0]
        if len(plants.flat[1]) == lft.pattern.sum() and plants.chart[2].all():
            return lft.model(plants.chart[0]), plants.evidence.split[0]
    steps = log.regression(1, offset).projected()
    evidence = DataMatrices.from_steps(lft, s.B_d, steps, np.zeros(len(steps.past)))
    return lft.model(ConsistentPlants(lft, evidence, None, None).chart[0]), evidence.split[0]


def _is_determined(plants: ConsistentPlants) -> bool:
    """Tell whether the log as it stands leaves the design one least-squares fit, with no prior."""
    own = plants.evidence
    return (
        own is not None and callable(own.source) and not plants.lft.is_known and own.rank == len(own.Z_error)
    )


def check_model(fitting: Fitting, fit: Fit | None, gains: Gains, bound: float) -> ModelCheck | None:
    """Test the model class and the noise. ``bound`` is this process's share. None without data."""
    if (check := _on_richer_models(fitting, fit, gains, bound)) is None:
        return None
    covered = fitting.covers_correlation
    remarks = check.message, on_correlation(fitting, covered), on_disturbances(fitting.network)
    exceeded = fitting.correlation.factor > 1 and not covered and check.status != "failed"
    message = sentences(*remarks)
    return attrs.evolve(check, status="doubtful" if exceeded else check.status, message=message)


def _on_richer_models(fitting: Fitting, fit: Fit | None, gains: Gains, bound: float) -> ModelCheck | None:
    stated, poll = fitting.network, fitting.poll
    fitted, count = stated if fit is None else fit.network, len(fitting.network.graph)
    findings = {s.name: finding(s, count) for s in stated}
    flags = [
        (
            s.data is not None,
            found.model is not None,
            bool(found.cause),
            found.cause in (SAME_ROW, EITHER_WAY),
            isinstance(s, OutputSubsystem),
            found.is_coloured,
            fit is not None and s.name in fit.estimates and fits_better(found, fit.estimates[s.name], count),
        )
        for s, found in zip(stated, findings.values())
    ]
    shares = bound**2 * (np.arange(len(stated)) == 0)
    *counts, squared_bound = poll.network_totals(*np.array(flags).T, shares)
    recorded, tested, refuted, misaligned, lagged, coloured, approximate = counts
    causes = describe_causes({name: found.cause for name, found in findings.items()})
    if not recorded:
        return None
    if misaligned:
        return ModelCheck("failed", f"The data contradict the model class. {causes}".strip())
    if not tested:
        return ModelCheck("untested", "The log, or its noise bound, allows no test against a richer model.")
    partly = (
        (f" The logs of {recorded - tested:.0f} subsystems are too short to test.")
        if tested < recorded
        else ""
    )
    passed = f"A higher model order and an offset explain the data no better.{partly}"
    if not (refuted or lagged or coloured):
        return ModelCheck("passed", passed)
    models = {s.name: findings[s.name].model or _own_model(s, fit) for s in stated}
    with np.errstate(all="ignore"):
        cost = squared_cost(fitting, fitted, models, gains)
    norm = math.sqrt(cost) if cost < math.inf else None
    if norm is None or cost > LEEWAY * squared_bound:
        effect = "is unstable" if norm is None else f"has the H2 norm {norm:.3g}, above the bound"
        causes = causes or (
            f"Likely cause: {MORE_LAGS}." if any(isinstance(s, OutputSubsystem) for s in stated) else ""
        )
        return ModelCheck(
            "failed", f"On a richer model of the same data, the loop {effect}. {causes}".strip(), norm
        )
    idle = _uncontrolled_norm(fitting, fitted, models)
    held = f"the loop is stable, with the H2 norm {norm:.3g}" + (
        f" ({idle:.3g} with no control)" if idle else ""
    )
    if refuted:
        return ModelCheck(
            "doubtful",
            f"The data contradict the model class, though on a richer model {held}. {causes}".strip(),
            norm,
            idle,
            simpler=True,
        )
    if not lagged:
        return ModelCheck("passed", sentences(passed, COLOURED), norm, idle)
    better = " That model fits better, so the assumed one is an approximation." if approximate else ""
    message = f"On a richer model of the same data, {held}.{better}{partly}"
    return ModelCheck("passed", message, norm, idle, simpler=bool(approximate))


def _uncontrolled_norm(fitting: Fitting, fitted: Network, models: Mapping[str, RicherModel]) -> float | None:
    if fitting.network.integrates:
        return None
    with np.errstate(all="ignore"):
        cost = squared_cost(fitting, fitted, models, {s.name: Gain(s.inputs, (), []) for s in fitted})
    return math.sqrt(cost) if cost < math.inf else None


def fits_better(found: Finding, estimate: Estimate, count: int) -> bool:
    """Tell whether the richer model of outputs is significantly better than the assumed one."""
    richer, assumed = found.regression, estimate.regression
    if richer is None or assumed is None:
        return False
    further = len(richer.after) * max(richer.unknowns - assumed.unknowns, 0) + HIGHEST_DEGREE
    return bool(
        special.chdtrc(further, max(len(richer.steps) * (assumed.misfit - richer.misfit), 0))
        < FALSE_ALARM / count
    )


def _own_model(subsystem: Subsystem, fit: Fit | None) -> RicherModel:
    if fit is None or not fit.estimates:
        return RicherModel(subsystem.central_model, WHITE, subsystem.B_d)
    estimate = fit.estimates[subsystem.name]
    return RicherModel(estimate.nominal, estimate.C, estimate.root)


def on_correlation(fitting: Fitting, covered: bool) -> str:
    factor, unseen = fitting.correlation
    if factor > 1 and covered:
        return f"The logs show correlated noises, so the bounds allow for noises {factor:.3g} times as large."
    if factor > 1:
        return (
            "The logs show noises that are correlated between subsystems, and the bounds are for "
            f"independent ones. With that correlation, each norm may be up to {factor:.3g} times its bound. "
            "Name the shared channels, or use noise.confidence, which covers it."
        )
    if unseen == math.inf:
        return "The logs cannot show whether the noises are independent."
    return (
        (f"The noises show no correlation that would raise a norm over {unseen:.2g} times.")
        if unseen > 1
        else ""
    )


def on_disturbances(network: Network, replayed: bool = False) -> str:
    """If they were ``replayed``, the bounds cover the recorded disturbances whatever their order."""
    rows = {
        w: (log, s.signal_names.index(w)) for s in network if (log := s.design_data) for w in s.disturbances
    }
    rows = {w: own for w, own in rows.items() if w not in network.sectors}
    drifting = [w for w, own in rows.items() if drifts(*own)]
    other = [w for w, own in rows.items() if not (replayed or is_first_order(*own, FALSE_ALARM / len(rows)))]
    drift = "drifts, and the log cannot show how far. The bounds hold while it stays near its recorded range."
    order = (
        "is not first-order noise, so its true effect may exceed the bounds. Stability does not depend on "
        "that."
    )
    return " ".join(
        f"Warning: {listing(names)} {text}" for names, text in [(drifting, drift), (other, order)] if names
    )


def is_doubted(check: ModelCheck | None) -> TypeGuard[ModelCheck]:
    return check is not None and check.status in ("doubtful", "failed")
