"""The model for logs of routine operation, and for step tests."""

from collections.abc import Sequence
from functools import cached_property
from typing import Self

import attrs
import numpy as np

from h2synth.controllers.filter_bank import SLOW_POLES, Bank
from h2synth.core.arrays import Array
from h2synth.core.errors import sentences
from h2synth.core.immutable import remembered
from h2synth.core.limits import LAGS
from h2synth.core.linalg import triangular_factor
from h2synth.identification.multiscale.knowledge import refutation, stated_signs
from h2synth.identification.multiscale.models import LEAST_SPREAD, MOST_NOISE, ModelPart, MultiscaleModel
from h2synth.identification.multiscale.posterior import OWN_INPUT, Posterior, noise_roots
from h2synth.identification.predictors import LocalPredictor
from h2synth.identification.routine.likelihood import QUIETEST
from h2synth.identification.routine.plants import Plants
from h2synth.identification.routine.response import Response
from h2synth.identification.routine.terms import NOISE_BANK, Terms, terms_of
from h2synth.identification.schedule import repeating_share
from h2synth.identification.stored import StoredModel

# The spread that makes a design cautious comes from so many draws.
SPREAD_DRAWS = 300
# A load keeps the schedule if this share of the errors repeats.
LOADED = 0.03
MEANS = "The rows may be means over their period, so it allows for the half row of delay that those hide."
LOW_ORDER = (
    "That model takes the plant as stable, of low order and weakly coupled, unless the log shows otherwise."
)


@attrs.frozen(eq=False)
class RoutinePosterior(Posterior):
    rows: Sequence[Plants]

    @classmethod
    def of(cls, rows: Sequence[Plants], bank: Bank) -> "RoutinePosterior":
        rng, terms = np.random.default_rng(0), rows[0].terms
        sizes, is_blind = terms.log.sizes[: len(rows)], any(row.share < 1 for row in rows)
        mean = np.vstack([row.on_bank(bank, row.center[None], row.noise[0][None]) for row in rows])
        drawn = (row.draw(bank, SPREAD_DRAWS, rng)[0] - own for row, own in zip(rows, mean))
        spread = [triangular_factor(np.pad(one.T, ((0, 0), (0, one.shape[1])))) for one in drawn]
        errors = np.array([row.noise[1] for row in rows]) * sizes[:, None]
        root = triangular_factor(np.hstack([errors / np.sqrt(errors.shape[1]), np.diag(QUIETEST * sizes)]))
        offset = np.array([row.noise[0][-1] for row in rows]) * sizes
        moments = mean, offset, root, np.array(spread) / np.sqrt(SPREAD_DRAWS), len(terms.steps), is_blind
        return cls(bank, *moments, rows, innovations=(terms.steps, errors))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Array, Array]:
        drawn = zip(*(row.draw(self.bank, count, rng) for row in self.rows))
        plants, sizes = (np.stack(one, 1) for one in drawn)
        return plants, sizes[..., None] * noise_roots(self.root, self.samples, count, rng)


class RoutineModel(MultiscaleModel):
    """Each output is a stable plant of low order, plus a disturbance that may keep the inputs' schedule."""

    kind = "routine"
    description = "a model of low order, beside loads that may keep a schedule"  # type: ignore[assignment]
    may_resonate, coupled = False, True

    @classmethod
    def beside(cls, other: MultiscaleModel, record: StoredModel | None = None) -> Self:
        """Return this model of another's logs."""
        model = cls(other.fitting, other.joint, record)
        shared = {name: getattr(other, name) for name in ("parts", "order_selection", "unrestricted")}
        vars(model).update(shared, _other=other)
        return model

    @cached_property
    def unrestricted(self) -> MultiscaleModel:
        return MultiscaleModel(self.fitting, self.joint)

    @property
    def refusal_reason(self) -> str:  # type: ignore[override]
        return self.unrestricted.refusal_reason

    @cached_property
    def terms(self) -> list[Terms]:
        return [terms_of(part) for part in self.unrestricted.parts]

    @cached_property
    def rows(self) -> list[list[Plants]]:
        return list(map(self._rows, self.parts, self.terms))

    def _rows(self, part: ModelPart, terms: Terms) -> list[Plants]:
        rows = []
        for k, (y, roles) in enumerate(zip(part.outputs, part.roles)):
            signs = {part.inputs.index(u): sign for (u, own), sign in stated_signs(part).items() if own == y}
            fit = Response(terms, k, roles[terms.input_rows] == OWN_INPUT, self.coupled)
            rows.append(Plants(fit, k, signs))
        return rows

    @cached_property
    def may_be_misled(self) -> bool:  # type: ignore[override]
        return self.anywhere(any(one.period or one.is_closed_loop for one in self.terms))

    @cached_property
    def remarks(self) -> str:  # type: ignore[override]
        return sentences(LOW_ORDER, MEANS * self.anywhere(any(one.may_be_means for one in self.terms)))

    @cached_property
    def loaded_periods(self) -> list[int]:
        """For each part, the period of the inputs' schedule if a load keeps it too, and else 0."""
        return [
            one.period
            and one.period
            * any(repeating_share(row.noise[1], one.steps, one.period) > LOADED for row in rows)
            for one, rows in zip(self.terms, self.rows)
        ]

    @cached_property
    def contradiction(self) -> str:
        pairs = [
            (part.inputs[place], y, row.signs[place])
            for part, rows in zip(self.parts, self.rows)
            for y, row in zip(part.outputs, rows)
            for place in row.refuted
        ]
        return refutation(pairs, stable=False)

    def _richest_bank(self) -> Bank:
        """A product with the noise's filter needs one more delay than the plant does."""
        needs = [
            np.append(
                np.arange(LAGS) <= max(row.fit.bank.lags for row in rows),
                np.arange(len(SLOW_POLES)) < terms.slow,
            )
            for rows, terms in zip(self.rows, self.terms)
        ]
        lags, poles = (
            int(np.count_nonzero(one)) for one in np.split(self.total(1.0 * np.array(needs)), [LAGS])
        )
        return Bank(lags, NOISE_BANK.slow, max(poles - NOISE_BANK.slow, 0))

    @property
    def small_bank(self) -> Bank:
        return self.richest_bank

    design_bank = small_bank

    def supports(self, bank: Bank) -> bool:
        """A confidence set takes the noise as independent of the inputs, which a scheduled load is not."""
        return False

    @remembered
    def fitted(self, bank: Bank) -> list[Posterior]:
        return [RoutinePosterior.of(rows, bank) for rows in self.rows]

    def _fault(self, part: ModelPart, stored: LocalPredictor) -> str:
        """It fits worse than least squares on purpose, so it is held to its own fit."""
        (own,) = [one for one, other in zip(self.fitted(stored.bank), self.parts) if other is part]
        past = triangular_factor(part.log.regression(stored.bank).projected().past)
        off, stated, fitted = (
            np.sum((one @ past) ** 2, axis=-1)
            for one in (stored.mean - own.mean, stored.draws - stored.mean, own.spread.mT)
        )
        if (off > fitted.sum(axis=1)).any():
            return "does not fit the log"
        if (np.sum(stored.roots**2, axis=2).mean(axis=0) * MOST_NOISE < np.sum(own.root**2, axis=1)).any():
            return "has less noise than the log"
        return "is surer than the log allows" * bool(
            (stated.mean(axis=0) < LEAST_SPREAD * fitted.sum(axis=1)).any()
        )


class CoupledGuide(RoutineModel):
    """It only guides a design, whose claims must hold on another model too."""

    _other: MultiscaleModel

    @property
    def reference(self) -> MultiscaleModel:
        return self._other

    @property
    def horizon(self) -> int:  # type: ignore[override]
        return self.reference.horizon


class AloneModel(CoupledGuide):
    description = "a model of low order of each subsystem alone"  # type: ignore[assignment]
    coupled = False
