"""The check of a claim about outputs: it must also hold on draws from the richest model of the log."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from h2synth.certificates.kinds import SampledCertificate
from h2synth.controllers.controller import Controller
from h2synth.controllers.filter_bank import Bank
from h2synth.core.arrays import Array
from h2synth.core.errors import CertificateError, listing, sentences
from h2synth.core.immutable import remembered
from h2synth.core.linalg import nonzero
from h2synth.data.regression import NestedFits, without
from h2synth.identification.armax.estimate import Estimate, lagged_rows
from h2synth.identification.armax.structures import Structure
from h2synth.identification.fitting import Fit
from h2synth.identification.multiscale.banks import EXCERPT, FALSE_ALARM, LOW_PRICE
from h2synth.identification.multiscale.models import ModelPart, MultiscaleModel
from h2synth.identification.multiscale.sets import BankStructure
from h2synth.identification.plant_model import PlantModel
from h2synth.identification.predictors import LocalPredictor
from h2synth.identification.projected import ProjectedModel
from h2synth.identification.richer import OFFSET, describe_causes, is_displaced
from h2synth.model.specifications import Specifications, rms_limits
from h2synth.validation.draws import Draws, JointDraws, Trial
from h2synth.validation.model_check import (
    LEEWAY,
    ModelCheck,
    on_correlation,
    on_disturbances,
)
from h2synth.validation.sampled import PlantDraws
from h2synth.validation.simulated import AgentDraws

# The range that is shown beside the expected cost holds this share of the draws.
RANGE = 0.9
# This many draws are enough for a hundred attempts. A Lyapunov equation is solved to about the second.
MOST_DRAWS, ROUNDING = 7500, 1e-9
DRIFT = (
    "The log drifts, and is too short to show how far. The bound allows for a disturbance whose time "
    "constant is several times the length of the log. Integral action rejects a drift of any size."
)
BLIND = (
    "The log cannot show the plant's response at the lowest frequencies, so it is assumed that no slow "
    "mode reverses the sign of its steady-state gain. A long step test would confirm that."
)
UNEXPECTED = "The expected cost is for independent noises, so it may be too low."


@attrs.frozen
class Checked:
    """A check, with bounds that cover the certificate and the draws. That on H2 is this process's share."""

    check: ModelCheck
    h2_bound: float
    hinf_bound: float | None


class DrawCheck:
    """One model's draws, for any number of controllers.

    A stored result is held to its claims alone. A new one must clear them with ``margins``: for the draws
    that were not made, and for the noise that the log itself shows.
    """

    def __init__(self, model: MultiscaleModel, margins: bool = True, plants: Draws | None = None) -> None:
        self.model, self.margins, self._plants = model, margins, plants
        self._trials: dict[tuple[int, ...], tuple[object, Trial]] = {}

    def _draws_of(self, predictors: Sequence[LocalPredictor]) -> Draws:
        return (JointDraws if self.model.joint else AgentDraws)(self.model, predictors, self.margins)

    @cached_property
    def draws(self) -> Draws:
        return self._plants or self._draws_of(self.model.predictors)

    def trial(self, controller: Controller, claims: Specifications) -> Trial:
        """A design tries its controller before the check does, so the outcome is kept."""
        key = (bool(claims.hinf), *map(id, (*controller.gains.values(), *controller.dynamics.values())))
        if key not in self._trials:
            self._trials[key] = controller, self.draws.trial(controller, peaks=bool(claims.hinf))
        return self._trials[key][1]

    def broken(self, controller: Controller, claims: Specifications) -> str:
        """Say which claim fails on the draws, other than a bound that can be raised; empty if none does."""
        trial, model = self.trial(controller, claims), self.model
        plants = f"plants drawn from {model.description}"
        if trial.unstable:
            return f"is unstable on {trial.unstable} of {trial.draws} {plants}"
        if claims.hinf and claims.objective != "hinf" and self._peak(trial) > claims.hinf:
            return f"exceeds the H-infinity level on some {plants}"
        sizes = trial.covered_rms if self.margins else trial.input_rms
        beyond = [u for u, limit in rms_limits(claims, sizes).items() if sizes[u] > limit]
        if claims.input_rms and model.anywhere(bool(beyond)):
            return f"exceeds the limit of {listing(beyond) if beyond else 'an input'} on some {plants}"
        if claims.decay and model.anywhere(max(own.drift_pole for own in model.predictors) > claims.decay):
            return f"keeps a drift, slower than the decay rate and beyond the inputs' reach, on all {plants}"
        if claims.decay and not self._decay_draws.decays(controller, claims.decay):
            return f"has a pole beyond the decay rate on some {plants}"
        return ""

    def _peak(self, trial: Trial) -> float:
        return trial.covered_peak if self.margins else float(trial.peaks.max())

    @cached_property
    def _decay_draws(self) -> Draws:
        # The richest model has modes as slow as the log is long, though it gives them next to no weight.
        return self._plants or self._draws_of(self.model.likeliest)

    def is_simpler(self, fit: Fit) -> bool:
        """Tell whether the data refute the class that a certificate is for, or it is no confidence set."""
        flags, bank = [], self.model.order_selection.best(LOW_PRICE)
        for part in self.model.parts:
            for s in part.members:
                structure = fit.structures[s.name]
                if isinstance(structure, BankStructure):
                    flags.append(not (structure.is_whole and self.model.supports(structure.bank)))
                elif isinstance(structure, Structure):
                    rows = lagged_rows(s, structure.lags, structure.direct)
                    chance = _chance_of_residual(fit.estimates[s.name], rows, part, bank)
                    flags.append(chance < FALSE_ALARM / len(self.model.fitting.network.graph))
        return self.model.anywhere(any(flags))

    def check(self, fit: Fit, controller: Controller, bound: float, claims: Specifications) -> Checked:
        """``bound`` is this process's share of what the certificate proves."""
        model, fitting = self.model, self.model.fitting
        if model.refusal_reason:
            return Checked(ModelCheck("failed", model.refusal_reason), bound, claims.hinf)
        simpler, trial = self.is_simpler(fit), self.trial(controller, claims)
        if broken := self.broken(controller, claims):
            check = ModelCheck("failed", f"The loop {broken}.", simpler=simpler, draws=trial.draws)
            return Checked(check, bound, claims.hinf)
        low, high = np.sqrt(np.quantile(trial.costs, [(1 - RANGE) / 2, (1 + RANGE) / 2])).tolist()
        integrates, uncontrolled = model.network.integrates, self.draws.open_loop_cost
        displaced = [part for part in model.parts if self._is_displaced(part)]
        causes = describe_causes({s.name: OFFSET for part in displaced for s in part.members})
        doubted = model.anywhere(bool(causes))
        message = sentences(
            f"All claims hold on {trial.draws} plants drawn from {model.description}.",
            model.remarks,
            DRIFT if trial.drifts and not integrates else "",
            BLIND if model.anywhere(any(own.is_blind for own in model.predictors)) else "",
            "" if model.joint else on_correlation(fitting, covered=True),
            UNEXPECTED if not model.joint and fitting.correlation.factor > 1 else "",
            on_disturbances(model.network, replayed=model.joint),
            causes,
        )
        check = ModelCheck(
            "doubtful" if doubted else "passed",
            message,
            math.sqrt(trial.typical),
            math.sqrt(uncontrolled) if uncontrolled < math.inf and not integrates else None,
            h2_range=(low, high),
            simpler=simpler or doubted,
            draws=trial.draws,
        )
        whole, level = self._whole(bound), claims.hinf and max(claims.hinf, self._peak(trial))
        return Checked(check, bound * max(trial.covered_h2 / whole, 1) if whole else trial.covered_h2, level)

    def recheck(self, fit: Fit, controller: Controller, stated: float, claims: Specifications) -> ModelCheck:
        """Check a stored result. If these are not the draws that it stored, it fails only if likely false."""
        check, trial = self.check(fit, controller, 0.0, claims).check, self.trial(controller, claims)
        exceeded = trial.costs.max(initial=0.0) > stated**2 or trial.peaks.max(initial=0.0) > (
            claims.hinf or 0.0
        )
        if check.status != "failed" and exceeded:
            message = f"The loop exceeds its bound on some plants drawn from {self.model.description}."
            check = attrs.evolve(check, status="failed", message=message)
        likely = trial.unstable > trial.draws / 2 or math.inf > trial.expected > LEEWAY * stated**2
        if check.status == "failed" and not (self.model.record or likely or self.model.refusal_reason):
            return attrs.evolve(
                check, status="doubtful", message=f"{check.message} Design again.", simpler=True
            )
        return check

    def _whole(self, share: float) -> float:
        shares = share**2 * (np.arange(len(self.model.parts)) == 0)
        return math.sqrt(self.model.total(shares[:, None])[0])

    def _is_displaced(self, part: ModelPart) -> bool:
        if part.log.offset:
            return False
        lags = max(bank.lags for bank in self.model.order_selection.banks if bank.lags <= 4)
        return is_displaced(
            part.log.log.excerpt(EXCERPT).regression(lags, True), FALSE_ALARM / self.model.count
        )


def _chance_of_residual(estimate: Estimate, rows: Array, part: ModelPart, bank: Bank) -> float:
    """Return the chance that a bank would explain as much of a regression's residual, if that were white."""
    assert estimate.regression is not None
    used = estimate.regression.using(rows)
    steps, ours, _ = np.intersect1d(used.steps, part.log.steps(bank), return_indices=True)
    steps, ours = steps[:EXCERPT], ours[:EXCERPT]
    if len(steps) <= used.unknowns + bank.size * len(part.signals):
        return 1.0
    more = part.log.regression(bank, steps).past
    more = without(used.regressors[:, ours], more / nonzero(np.linalg.norm(more, axis=1))[:, None])
    _, values, directions = np.linalg.svd(more, full_matrices=False)
    fits = NestedFits(np.vstack([used.regressors[:, ours], directions[values > 1e-6]]), used.after[:, ours])
    return fits.surprise(used.unknowns)


@remembered
def draw_check(model: MultiscaleModel) -> DrawCheck:
    return DrawCheck(model)


@remembered
def sampled_check(model: ProjectedModel, count: int) -> DrawCheck:
    return DrawCheck(model, False, PlantDraws(model.part, model.test_plants(count)))


def sampled_bound(model: Any, controller: Controller, certificate: SampledCertificate) -> float:
    """Return the largest H2 norm on the test draws. Raises CertificateError if a claim fails on one."""
    count, claims = certificate.draws, certificate.specifications
    if not isinstance(model, ProjectedModel) or count > MOST_DRAWS or len(model.test_plants(count)) < count:
        raise CertificateError(f"its model does not have the {count} draws that its guarantee needs")
    check = sampled_check(model, count)
    if broken := check.broken(controller, attrs.evolve(claims, objective="h2")):
        raise CertificateError(f"the loop {broken}")
    return math.sqrt(check.trial(controller, claims).costs.max()) * (1 + ROUNDING)


def with_misfit(check: ModelCheck, model: PlantModel) -> ModelCheck:
    """Add the warning that the log refutes a user's model."""
    if check.status == "failed" or not (isinstance(model, ProjectedModel) and model.remarks):
        return check
    return attrs.evolve(check, status="doubtful", message=sentences(model.remarks, check.message))
