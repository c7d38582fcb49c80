"""The check of a claim about outputs: it must also hold on draws from the richest model of the log."""

import math
from functools import cached_property

import attrs
import numpy as np

from h2synth.certificates.kinds import CentralizedCertificate, Certificate
from h2synth.controllers.controller import Controller
from h2synth.controllers.filter_bank import Bank
from h2synth.core.arrays import Array
from h2synth.core.errors import listing, sentences
from h2synth.core.immutable import remembered
from h2synth.core.linalg import nonzero
from h2synth.data.regression import NestedFits, without
from h2synth.identification import excitation
from h2synth.identification.armax.estimate import Estimate, lagged_rows
from h2synth.identification.equations.models import EquationModels
from h2synth.identification.fitting import Fit, Fitting
from h2synth.identification.multiscale.banks import EXCERPT, FALSE_ALARM, LOW_PRICE
from h2synth.identification.multiscale.models import ModelPart, Models, can_be_joint
from h2synth.identification.multiscale.network import plant_network
from h2synth.identification.multiscale.sets import BankSet, BankStructure
from h2synth.identification.richer import OFFSET, SAME_ROW, acts_in_same_row, is_displaced
from h2synth.model.equations.subsystem import EquationSubsystem
from h2synth.model.network import Network
from h2synth.model.specifications import Specifications, rms_limits
from h2synth.validation.draws import Draws, JointDraws, Trial
from h2synth.validation.model_check import (
    LEEWAY,
    ModelCheck,
    describe_causes,
    on_correlation,
    on_disturbances,
)
from h2synth.validation.simulated import AgentDraws

# The range that is shown beside the expected cost holds this share of the draws.
RANGE = 0.9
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
    """What one network's logs allow, for any number of controllers."""

    def __init__(self, models: Models) -> None:
        self.models = models
        self._trials: dict[tuple[int, ...], tuple[object, Trial]] = {}

    def _draws_on(self, bank: Bank | None) -> Draws:
        return (JointDraws if self.models.joint else AgentDraws)(self.models, bank)

    @cached_property
    def draws(self) -> Draws:
        return self._draws_on(None)

    def plant(self, number: int) -> Network:
        """Return one of the draws as a network, whose model is the known part of each subsystem."""
        bank, roots = self.draws.bank, [own.root for own in self.models.posteriors()]
        return plant_network(
            self.models, [BankSet(bank, own[number], root) for own, root in zip(self.draws.drawn, roots)]
        )

    @cached_property
    def obstacle(self) -> str:
        """Why no claim can rest on these logs; empty if one can."""
        causes = [
            cause for part in self.models.parts if (cause := self._obstacle(part, self.models.survey.banks))
        ]
        if not self.models.anywhere(bool(causes)):
            return ""
        return f"The log cannot tell what the plant is. {' '.join(list(dict.fromkeys(causes))[:2])}".strip()

    def _obstacle(self, part: ModelPart, banks: list[Bank]) -> str:
        log, risk = part.log.log, FALSE_ALARM / self.models.count
        owners = {part.signals.index(u): s for s in part.members for u in s.inputs}
        if acts_in_same_row(log.excerpt(EXCERPT), np.array(list(owners), int), risk):
            return describe_causes({s.name: SAME_ROW for s in part.members})
        inputs = np.array([part.signals.index(u) for u in part.inputs], int)
        found = excitation.unexcited_inputs(log, inputs, list(owners))
        for cause in (excitation.PURE_FEEDBACK, excitation.READBACK):
            vouched = [row for row, s in owners.items() if s.dither and cause == excitation.READBACK]
            if names := [
                part.signals[row] for row, own in found.items() if own == cause and row not in vouched
            ]:
                return f"Cause: {cause.format(listing(names))}."
        # A fit of equations estimates the state in which each episode starts.
        forgetful = len(inputs) and not all(isinstance(s, EquationSubsystem) for s in part.members)
        if forgetful and excitation.forgets_too_slowly(part.log, banks, inputs):
            return f"Cause: {excitation.SHORT_EPISODES.format(excitation.typical_run(part.log))}."
        return ""

    def trial(self, controller: Controller, claims: Specifications) -> Trial:
        """A design tries its controller before the check does, so the outcome is kept."""
        key = (bool(claims.hinf), *map(id, (*controller.gains.values(), *controller.dynamics.values())))
        if key not in self._trials:
            self._trials[key] = controller, self.draws.trial(controller, peaks=bool(claims.hinf))
        return self._trials[key][1]

    def broken(self, controller: Controller, claims: Specifications) -> str:
        """Say which claim fails on the draws, other than a bound that can be raised; empty if none does."""
        trial = self.trial(controller, claims)
        if trial.unstable:
            return f"is unstable on {trial.unstable} of {trial.draws}"
        if claims.hinf and claims.objective != "hinf" and trial.covered_peak > claims.hinf:
            return "exceeds the H-infinity level on some"
        limits = rms_limits(claims, trial.input_rms)
        if limits_broken := [u for u, limit in limits.items() if trial.covered_rms[u] > limit]:
            broken = f"exceeds the limit of {listing(limits_broken)} on some"
        if claims.input_rms and self.models.anywhere(bool(limits_broken)):
            return broken if limits_broken else "exceeds an input's limit on some"
        drift = max(own.drift_pole for own in self.models.posteriors())
        if claims.decay and self.models.anywhere(drift > claims.decay):
            return "keeps a drift, slower than the decay rate and beyond the inputs' reach, on all"
        # The richest model has modes as slow as the log is long, though it gives them next to no weight.
        if claims.decay and not self._decay_draws.decays(controller, claims.decay):
            return "has a pole beyond the decay rate on some"
        return ""

    @cached_property
    def _decay_draws(self) -> Draws:
        return self._draws_on(self.models.likeliest_bank)

    def is_simpler(self, fit: Fit) -> bool:
        """Tell whether the data refute the class that a certificate is for, or it is no confidence set."""
        flags, bank = [], self.models.survey.best(LOW_PRICE)
        for part in self.models.parts:
            for s in part.members:
                structure = fit.structures[s.name]
                if isinstance(structure, BankStructure):
                    flags.append(not (structure.is_whole and self.models.supports(structure.bank)))
                else:
                    rows = lagged_rows(s, structure.lags, structure.direct)
                    chance = _chance_of_residual(fit.estimates[s.name], rows, part, bank)
                    flags.append(chance < FALSE_ALARM / len(self.models.fitting.network.graph))
        return self.models.anywhere(any(flags))

    def check(self, fit: Fit, controller: Controller, bound: float, claims: Specifications) -> Checked:
        """``bound`` is this process's share of what the certificate proves."""
        if self.obstacle:
            return Checked(ModelCheck("failed", self.obstacle), bound, claims.hinf)
        simpler, trial = self.is_simpler(fit), self.trial(controller, claims)
        plants = f"plants drawn from {self.models.description}"
        if broken := self.broken(controller, claims):
            check = ModelCheck("failed", f"The loop {broken} {plants}.", simpler=simpler, draws=trial.draws)
            return Checked(check, bound, claims.hinf)
        low, high = np.sqrt(np.quantile(trial.costs, [(1 - RANGE) / 2, (1 + RANGE) / 2])).tolist()
        integrates = self.models.network.integrates
        idle = math.sqrt(self.draws.idle) if self.draws.idle < math.inf and not integrates else None
        causes = describe_causes(
            {
                s.name: ((OFFSET) if (self._is_displaced(part)) else "")
                for part in self.models.parts
                for s in part.members
            }
        )
        doubted = self.models.anywhere(bool(causes))
        models, fitting = self.models, self.models.fitting
        message = sentences(
            f"All claims hold on {trial.draws} {plants}.",
            models.remarks,
            DRIFT if trial.drifts and not integrates else "",
            BLIND if models.anywhere(any(own.is_blind for own in models.posteriors())) else "",
            "" if models.joint else on_correlation(fitting, covered=True),
            UNEXPECTED if not models.joint and fitting.correlation.factor > 1 else "",
            on_disturbances(models.network, replayed=models.joint),
            causes,
        )
        check = ModelCheck(
            "doubtful" if doubted else "passed",
            message,
            math.sqrt(trial.typical),
            idle,
            h2_range=(low, high),
            simpler=simpler or doubted,
            draws=trial.draws,
        )
        whole, level = self._whole(bound), claims.hinf and max(claims.hinf, trial.covered_peak)
        return Checked(check, bound * max(trial.covered_h2 / whole, 1) if whole else trial.covered_h2, level)

    def recheck(
        self, fit: Fit, controller: Controller, stated: float, claims: Specifications, strict: bool
    ) -> Checked:
        """Check a stored result. Unless ``strict``, it predates the draws and fails only if likely false."""
        checked = self.check(fit, controller, 0.0, claims)
        check, trial = checked.check, self.trial(controller, claims)
        likely = trial.unstable > trial.draws / 2 or (
            not trial.unstable and trial.expected > LEEWAY * stated**2
        )
        if check.status != "failed" and (
            trial.costs.max() > stated**2 or trial.peaks.max(initial=0.0) > (claims.hinf or 0.0)
        ):
            check = attrs.evolve(
                check,
                status="failed",
                message="The loop exceeds its bound on some plants drawn from the richest model.",
            )
        if check.status == "failed" and not (strict or likely):
            check = attrs.evolve(
                check, status="doubtful", message=f"{check.message} Design again.", simpler=True
            )
        return Checked(check, min(checked.h2_bound, stated), claims.hinf)

    def _whole(self, share: float) -> float:
        shares = share**2 * (np.arange(len(self.models.parts)) == 0)
        return math.sqrt(self.models.total(shares[:, None])[0])

    def _is_displaced(self, part: ModelPart) -> bool:
        if part.log.offset:
            return False
        lags = max(bank.lags for bank in self.models.survey.banks if bank.lags <= 4)
        return is_displaced(
            part.log.log.excerpt(EXCERPT).regression(lags, True), FALSE_ALARM / self.models.count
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


def draw_check(fitting: Fitting, central: bool) -> DrawCheck | None:
    """Return the check, for one process that sees all or for the agents. None unless it suits the network."""
    if not fitting.rests_on_outputs:
        return None
    joint = (central or len(fitting.network.graph) == 1) and can_be_joint(fitting.network)
    return _draw_check(fitting, joint)


@remembered
def _draw_check(fitting: Fitting, joint: bool) -> DrawCheck | None:
    models = (EquationModels if fitting.network.has_equations else Models)(fitting, joint)
    return DrawCheck(models) if models.survey.banks else None


def is_central(certificate: Certificate | None, fit: Fit) -> bool:
    """Tell whether a result's check may use all the data at once."""
    joint = [one.joint for one in fit.structures.values() if isinstance(one, BankStructure)]
    return all(joint) if joint else isinstance(certificate, CentralizedCertificate)
