"""The check of a claim about outputs: it must hold on draws from the richest model of the log."""

import math
from functools import cached_property
from typing import NamedTuple

import attrs
import numpy as np

from h2synth.controllers.controller import Controller
from h2synth.controllers.filter_bank import Bank
from h2synth.core.arrays import Array
from h2synth.core.errors import listing, sentences
from h2synth.core.immutable import remembered
from h2synth.core.linalg import nonzero
from h2synth.data.regression import NestedFits, without
from h2synth.identification.armax.estimate import Estimate, lagged_rows
from h2synth.identification.armax.structures import Structure
from h2synth.identification.armax_model import ARMAXModel
from h2synth.identification.equations.models import TunedModel
from h2synth.identification.fitting import Fit
from h2synth.identification.multiscale.banks import EXCERPT, FALSE_ALARM, LOW_PRICE
from h2synth.identification.multiscale.drawing import EXTREME_SHARE
from h2synth.identification.multiscale.frequency import FrequencyLoop
from h2synth.identification.multiscale.low_frequencies import gain_fades
from h2synth.identification.multiscale.models import FEWEST_TESTS, ModelPart, MultiscaleModel
from h2synth.identification.multiscale.sets import BankStructure
from h2synth.identification.projected import ProjectedModel
from h2synth.identification.richer import OFFSET, describe_causes, is_displaced
from h2synth.model.kinds import AUTO
from h2synth.model.specifications import PLAIN, Specifications, rms_limits
from h2synth.validation.draws import QUADRATURE, Draws, JointDraws, Trial
from h2synth.validation.model_check import ModelCheck, Verdict, on_correlation, on_disturbances
from h2synth.validation.resonances import (
    BANDS,
    SHOWN,
    TOLERATED,
    exposure,
    weak_bands,
)
from h2synth.validation.running import steps_run
from h2synth.validation.sampled import PlantDraws
from h2synth.validation.sampling import Sampling, level_of, weakest_sampling
from h2synth.validation.schedules import trusts_scheduled_reversal
from h2synth.validation.simulated import AgentDraws

# The range that is shown beside the expected cost holds this share of the draws.
RANGE = 0.9
# A pole that grows by e to this power while the loop runs would have shown itself.
GROWTH = 5.0
# On simulated routine logs, true costs lay up to 1.5 times as far above the median as the draws' bounds.
STRETCH = 1.6
# On the same, loops with less than this gain margin on a tenth of the draws were unstable on the true plant.
GAIN_MARGIN = 1.4
FRAGILE = f"may have a gain margin below {GAIN_MARGIN}, which is too little on a model from routine operation"
DRIFT = (
    "The log drifts, and is too short to show how far. The steady-state bounds assume that no disturbance is "
    "much slower than the length of the log. Integral action rejects a drift of any size."
)
BLIND = (
    "The log cannot show the plant's response at the lowest frequencies, so it is assumed that no slow "
    "mode reverses the sign of its steady-state gain. A long step test would confirm that."
)
HIDDEN_POLES = (
    "A decay rate cannot be guaranteed from outputs alone, since a slow mode that all but cancels in them "
    "shows in no log. Give the equations or the states, or vouch for the plant's order by stating its lags."
)
REPLAYED = "The logs show correlated noises, so the agents have simulated their own residuals."
RAN = (
    "The log was recorded under this controller, which rules out {} further plants: they would have run away."
)
FADING = (
    "integrates, though the plant's gain is still falling at the slowest frequencies that the log shows, and "
    "may change its sign at rest. Record a longer step test, or do without integral action"
)
REVERSED = (
    "integrates against the plant's early response. The inputs keep the same schedule as some unmeasured "
    "load, which can fake a slow reversal of the gain. Record with a dither, or log that load too"
)
RESONANCE = "would be unstable with a resonance near {:.2g} radians a step, of which the log shows signs"


class Checked(NamedTuple):
    """A check, and unless it has failed, the whole network's bounds on the H2 and the H-infinity norm."""

    check: ModelCheck
    sampling: Sampling | None = None
    h2_bound: float = math.inf
    hinf_bound: float = math.inf


class DrawCheck:
    """A model's draws for the design, or its ``new`` ones for the test, for any number of controllers.

    A stored result is held to its claims alone, and a new one must clear them with ``margins``.
    """

    def __init__(self, model: MultiscaleModel, new: bool, margins: bool = True) -> None:
        self.model, self.new, self.margins = model, new, margins
        self._trials: dict[tuple[int, ...], tuple[object, Trial, Array]] = {}

    @cached_property
    def draws(self) -> Draws:
        if self.new and isinstance(model := self.model, ProjectedModel):
            return PlantDraws(model.part, model.test_plants, model.horizon)
        predictors = self.model.tested if self.new else self.model.predictors
        return (JointDraws if self.model.joint else AgentDraws)(self.model, predictors, self.margins)

    def tried(self, controller: Controller | None, claims: Specifications = PLAIN) -> tuple[Trial, Array]:
        """Return a trial, and the draws that count. A design has often made it already."""
        own = (*controller.gains.values(), *controller.dynamics.values()) if controller else ()
        if (key := (bool(claims.hinf), *map(id, own))) not in self._trials:
            trial = self.draws.trial(controller, peaks=bool(claims.hinf))
            trial = attrs.evolve(trial, stretch=STRETCH) if self.model.may_be_misled else trial
            kept = np.ones(len(trial.costs), bool)
            if controller and trial.unstable and self.model.joint:
                steps = steps_run(controller, self.model.parts[0].log.log)
                slow = trial.stable | self.draws.within(controller, 1 + GROWTH / steps) if steps else kept
                kept = slow if slow.sum() >= FEWEST_TESTS else kept
            self._trials[key] = controller, trial, kept
        return self._trials[key][1:]

    def trial(self, controller: Controller | None, claims: Specifications = PLAIN) -> Trial:
        trial, kept = self.tried(controller, claims)
        return trial.only(kept)

    def broken(self, controller: Controller, claims: Specifications, attempt: int = 1) -> str:
        """Say which claim fails on the draws, other than a bound that can be raised; empty if none does."""
        trial, model = self.trial(controller, claims), self.model
        count = len(trial.costs)
        allowed = level_of(count, attempt, trial.unstable).exceptions * self.new
        # One process leaves the most extreme plants out of a design's draws. No agent can tell those alone.
        allowed += int(EXTREME_SHARE * count) * (not (self.new or model.joint))
        plants = f"{count} plants drawn from {model.description}"
        if trial.unstable > allowed:
            share = math.floor(1000 * trial.stable.mean()) / 10
            return f"is stable on {share:g}% of {plants}, and a guarantee allows it to fail on {allowed}"
        (_, *sizes), _, peak = trial.bounds(allowed, self.margins)
        if claims.hinf and claims.objective != "hinf" and peak > claims.hinf:
            return f"exceeds the H-infinity level on some of {plants}"
        rms = dict(zip(trial.signals, sizes))
        beyond = [u for u, limit in rms_limits(claims, model.network.inputs).items() if rms[u] > limit]
        if claims.input_rms and model.anywhere(bool(beyond)):
            return f"exceeds the limit of {listing(beyond) if beyond else 'an input'} on some of {plants}"
        # The richest model has modes as slow as the log is long, so it cannot test a decay rate.
        if claims.decay and isinstance(model, TunedModel):
            slow = int((~self.draws.within(controller, claims.decay)).sum())
            return f"has a pole beyond the decay rate on {slow} of {plants}" * (slow > allowed)
        return ""

    def ratio(
        self, controller: Controller, other: Controller | None, claims: Specifications, attempt: int
    ) -> tuple[float, float]:
        """Return a bound on one norm over another for the horizon, and its probability."""
        (trial, kept), (theirs, _) = self.tried(controller, claims), self.tried(other)
        if not (count := int((kept := kept & theirs.stable).sum())):
            return math.inf, 0.0
        squares = np.sort(trial.early[kept] / nonzero(theirs.early[kept] * max(theirs.shown, 1e-6)))
        probability, allowed = level_of(count, attempt, int(np.isinf(squares).sum()))
        # The other norm has an error of its own.
        ratios = attrs.evolve(trial.only(kept), early=squares * QUADRATURE**self.margins)
        return ratios.bounds(allowed, self.margins)[1], probability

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

    def check(self, fit: Fit, controller: Controller, claims: Specifications, attempt: int) -> Checked:
        """A user's model must pass on its own plants, and on those of the richest model too."""
        if (model := self.model).refusal_reason:
            return Checked(ModelCheck("failed", model.refusal_reason))
        if (reference := model.reference) is model:
            return self._checked(fit, controller, claims, attempt)
        other = draw_check(reference, True) if self.margins else DrawCheck(reference, self.new, False)
        own, theirs = self._bounds(controller, claims, attempt), other.check(fit, controller, claims, attempt)
        if not (own.sampling and theirs.sampling):
            return theirs if own.sampling else own
        check = theirs.check
        if isinstance(model, ProjectedModel) and model.remarks:
            check = attrs.evolve(check, status="doubtful", message=sentences(model.remarks, check.message))
        both = attrs.evolve(own.sampling, over_no_control=theirs.sampling.over_no_control), theirs.sampling
        return Checked(check, weakest_sampling(both), *map(max, own[2:], theirs[2:]))

    def _bounds(self, controller: Controller, claims: Specifications, attempt: int) -> Checked:
        trial, kept = self.trial(controller, claims), self.tried(controller, claims)[1]
        model, draws, ran = self.model, len(trial.costs), RAN.format((~kept).sum()) * (not kept.all())
        if broken := self.broken(controller, claims, attempt):
            return Checked(ModelCheck("failed", sentences(f"The loop {broken}.", ran), draws=draws))
        probability, allowed = level_of(draws, attempt, trial.unstable)
        (steady, *sizes), early, peak = trial.bounds(allowed * self.new, self.margins)
        expected, *typical = np.sqrt(trial.typical_squares).tolist()
        low, high = np.sqrt(np.quantile(trial.costs[trial.stable], [(1 - RANGE) / 2, (1 + RANGE) / 2]))
        stable = draws - trial.unstable
        message = f"The loop is stable on {stable} of {draws} plants drawn from {model.description}."
        check = ModelCheck(
            "passed", sentences(message, ran), expected, h2_range=(float(low), float(high)), draws=draws
        )
        signals = dict(zip(trial.signals, zip(typical, sizes)))
        sampling = Sampling(
            attempt=attempt,
            draws=draws,
            probability=probability,
            steps=self.model.horizon,
            h2_bound=early,
            signals=signals,
        )
        return Checked(check, sampling, float(steady), peak)

    def _checked(self, fit: Fit, controller: Controller, claims: Specifications, attempt: int) -> Checked:
        model, simpler = self.model, self.is_simpler(fit)
        check, sampling, *norms = self._bounds(controller, claims, attempt)
        if sampling is None:
            return Checked(attrs.evolve(check, simpler=simpler))
        if self.margins:
            risks = exposure(model, controller).values()
            if shown := hidden_hazard(model, controller):
                return Checked(ModelCheck("failed", f"The loop {shown}.", simpler=simpler, draws=check.draws))
            exposed, weak = (
                model.anywhere(any(own.sum() > TOLERATED for own in risks)),
                BANDS[weak_bands(model)],
            )
            sampling = attrs.evolve(sampling, unexcited=(*weak[:1], *weak[-1:]), exposed=exposed)
        idle, integrates = None, model.network.integrates
        if not integrates and (open_loop := self.trial(None)).stable.mean() > RANGE:
            share, probability = self.ratio(controller, None, claims, attempt)
            idle = math.sqrt(open_loop.typical)
            if share < 1 and probability >= sampling.probability:
                sampling = attrs.evolve(sampling, over_no_control=share)
        displaced = [part for part in model.parts if self._is_displaced(part)]
        causes = describe_causes({s.name: OFFSET for part in displaced for s in part.members})
        doubted = model.anywhere(bool(causes))
        message = sentences(
            check.message,
            model.remarks,
            DRIFT if self.trial(controller, claims).drifts and not integrates else "",
            BLIND if model.anywhere(any(own.is_blind for own in model.predictors)) else "",
            self._on_shared_noise(),
            on_disturbances(model.network, replayed=model.joint),
            causes,
        )
        status: Verdict = "doubtful" if doubted else "passed"
        check = attrs.evolve(
            check, status=status, message=message, uncontrolled_h2_norm=idle, simpler=simpler or doubted
        )
        return Checked(check, sampling, *norms)

    def _on_shared_noise(self) -> str:
        if self.model.joint:
            return ""
        fitting = self.model.fitting
        return REPLAYED if fitting.correlation.factor > 1 else on_correlation(fitting, covered=True)

    def _is_displaced(self, part: ModelPart) -> bool:
        if part.log.offset:
            return False
        lags = max(bank.lags for bank in self.model.order_selection.banks if bank.lags <= 4)
        return is_displaced(
            part.log.log.excerpt(EXCERPT).regression(lags, True), FALSE_ALARM / self.model.count
        )


def decay_refusal_reason(model: MultiscaleModel | ARMAXModel, wanted: Specifications) -> str:
    """Only a model whose order the user vouches for has all of the plant's poles."""
    if not wanted.decay or (isinstance(model, TunedModel) and not getattr(model, "is_mixed", False)):
        return ""
    return HIDDEN_POLES * model.network.anywhere(any(s.lags == AUTO for s in model.network))


def hidden_hazard(model: MultiscaleModel, controller: Controller) -> str:
    """Say that the log points to a mode which no draw has, and which the loop cannot bear; empty if not."""
    model = model.reference
    if model.joint and not isinstance(model, TunedModel) and controller.integrates:
        (part,), (own,) = model.parts, model.predictors
        if gain_fades(own.draws, own.bank, np.isin(part.signals, part.inputs), own.samples):
            return FADING
    if not isinstance(model, TunedModel) and trusts_scheduled_reversal(model, controller):
        return REVERSED
    if model.joint and model.may_be_misled:
        (part,), (own,) = model.parts, model.predictors
        gains = np.tile(np.where(np.isin(part.signals, part.inputs), GAIN_MARGIN, 1), own.bank.size)
        if FrequencyLoop(part, own.bank, own.mean, controller).stable(gains * own.draws).mean() < RANGE:
            return FRAGILE
    risks = np.max([0 * BANDS, *exposure(model, controller).values()], axis=0)
    shown = model.total(np.outer(np.arange(len(model.parts)) == 0, risks > SHOWN) * 1.0) > 0
    return RESONANCE.format(BANDS[shown.argmax()]) * bool(shown.any())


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


def draw_check(model: MultiscaleModel, new: bool = False) -> DrawCheck:
    return _draw_check(model, new)


_draw_check = remembered(DrawCheck)
