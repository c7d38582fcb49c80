"""A model that a user gives, written on a filter bank so that every design can take it."""

import difflib
from collections.abc import Sequence
from functools import cached_property

import attrs
import numpy as np

from h2synth.controllers.filter_bank import Bank
from h2synth.controllers.systems import require_same_period
from h2synth.core.arrays import Array
from h2synth.core.errors import InputError, listing
from h2synth.core.immutable import remembered
from h2synth.core.linalg import nonzero, selection, triangular_factor
from h2synth.identification.equations.models import FLOOR, UNSEEN, TunedModel
from h2synth.identification.equations.tangent_plane import TangentPosterior
from h2synth.identification.equations.tuning import FREQUENCIES, Tangent, tuned_bank
from h2synth.identification.linear_plant import LinearPlant
from h2synth.identification.multiscale.models import NEEDED_TESTS, MultiscaleModel
from h2synth.identification.multiscale.posterior import Posterior
from h2synth.identification.plant_model import PlantModel
from h2synth.identification.predictors import noise_names
from h2synth.identification.stored import PredictorModel, StoredModel

# A controller is designed for the spread of so many draws, and then tested on others.
DESIGN_DRAWS, DESIGN_SEED, TEST_SEED = 48, 0, 1
# Of the predictor's poles, so many of the slowest are offered to the bank.
OWN_POLES = 24
# A true model predicts about as well as the richest one, and one with errors this much larger is refuted.
WORSE = 1.5


class ProjectedModel(TunedModel):
    """The bank only guides the design. A claim is tested on the given plants themselves."""

    kind = "given"

    def __init__(
        self, given: PlantModel, reference: MultiscaleModel, record: StoredModel | None = None
    ) -> None:
        super().__init__(reference.fitting, True, record)
        self._reference, self.given, (self.part,), network = reference, given, self.parts, self.network
        plant, dt = given.plant, given.setting.dt if isinstance(given, PredictorModel) else given.nominal.dt
        if {*plant.outputs} != {*network.states} or {*network.inputs} - {*plant.inputs}:
            wanted, found = (
                f"{listing(u, 12)} to {listing(y, 12)}"
                for u, y in [(network.inputs, network.states), (plant.inputs, plant.outputs)]
            )
            raise InputError(
                f"The model must lead from {wanted}, but it leads from {found}. Name its signals."
            )
        require_same_period(dt, network.dt, "model")
        # Any other input would pass for noise.
        noises = {name.casefold(): name for name in plant.inputs if name not in self.part.signals}
        for w in (w for w in self.part.disturbances if w not in plant.inputs):
            if close := difflib.get_close_matches(w.casefold(), noises, 1):
                raise InputError(
                    f"The model has no input {w!r}, but it has {noises[close[0]]!r}, which would count as "
                    "white noise. Rename that."
                )

    @property
    def reference(self) -> MultiscaleModel:
        return self._reference

    @property
    def horizon(self) -> int:  # type: ignore[override]
        return self.reference.horizon

    @property
    def refusal_reason(self) -> str:  # type: ignore[override]
        return self.reference.refusal_reason

    @property
    def description(self) -> str:  # type: ignore[override]
        return self.given.description

    @cached_property
    def plant(self) -> LinearPlant:
        return self._with_noise(self.given.plant)

    def draw_plants(self, count: int, rng: np.random.Generator) -> list[LinearPlant]:
        return list(map(self._with_noise, self.given.draw_plants(count, rng)))

    @cached_property
    def test_plants(self) -> Sequence[LinearPlant]:
        """The draws that no design looks at."""
        if self.record:
            return self.record.plants[1:]
        return self.draw_plants(NEEDED_TESTS, np.random.default_rng(TEST_SEED))

    @property
    def unrefuted_banks(self) -> list[Bank]:
        return []

    @cached_property
    def remarks(self) -> str:  # type: ignore[override]
        if self.record:
            return self.record.remarks
        theirs, (_, errors) = self.reference.fit_residuals, self.innovations[0]
        worse = [y for y, own in zip(self.part.outputs, errors) if own.std() > WORSE * np.nanstd(theirs[y])]
        return (
            f"The log refutes {self.description}: the richest model predicts {listing(worse)} far better."
            * bool(worse)
        )

    def _with_noise(self, plant: LinearPlant) -> LinearPlant:
        """Put the outputs in the network's order, and give a plant with no noise its prediction errors."""
        order = selection(self.part.outputs, plant.outputs)
        plant = attrs.evolve(plant, C=order @ plant.C, D=order @ plant.D, outputs=self.part.outputs)
        if plant.columns(self.part.signals)[1].any():
            raise InputError(
                "A plant's outputs must not answer its logged inputs within the same step: D must be 0 there."
            )
        if any(matrix.any() for matrix in plant.noise(self.part.signals)):
            return plant
        B, D, inputs = (
            np.pad(plant.B, ((0, 0), (0, len(plant.C)))),
            np.hstack([plant.D, self._root]),
            noise_names(plant.outputs),
        )
        return attrs.evolve(plant, B=B, D=D, inputs=(*plant.inputs, *inputs))

    @cached_property
    def innovations(self) -> list[tuple[Array, Array]]:
        plant, log = self.given.plant, self.part.log.log
        log = log.select([*plant.outputs, *log.names[len(plant.C) :]])
        errors = selection(self.part.outputs, plant.outputs) @ (
            log.signals[: len(plant.C)] - plant.predict(log, 1)
        )
        rows = np.flatnonzero(~np.isnan(errors).any(axis=0))
        return [
            (rows - 1, errors[:, rows] - self.part.log.offset * errors[:, rows].mean(axis=1, keepdims=True))
        ]

    @cached_property
    def _root(self) -> Array:
        errors = self.innovations[0][1]
        quietest = np.diag(1e-6 * self.part.log.sizes[: len(errors)])
        return triangular_factor(np.hstack([errors / np.sqrt(errors.shape[1]), quietest]))

    @cached_property
    def _predictors(self) -> list[LinearPlant]:
        plants = [self.plant, *self.draw_plants(DESIGN_DRAWS, np.random.default_rng(DESIGN_SEED))]
        return [plant.predictor(self.part.signals[len(plant.C) :]) for plant in plants]

    @cached_property
    def _tangent(self) -> Tangent:
        z, samples = np.exp(1j * FREQUENCIES), len(self.innovations[0][0])
        center, *drawn = (predictor.response(z) for predictor in self._predictors)
        errors = (drawn - np.mean(drawn, axis=0)) / np.sqrt(len(drawn))
        return Tangent(
            z, center, errors, errors, self._root, FLOOR / nonzero(self.part.log.sizes) / np.sqrt(samples)
        )

    def _richest_bank(self) -> Bank:
        poles = np.round(np.linalg.eigvals(self._predictors[0].A).astype(complex), 6)
        own = sorted({*poles[(poles.imag >= 0) & (np.abs(poles) < 1 - UNSEEN)].tolist()}, key=abs)
        return tuned_bank([self._tangent], self.total, own[-OWN_POLES:])

    @remembered
    def fitted(self, bank: Bank) -> list[Posterior]:
        tangent, (steps, errors) = self._tangent, self.innovations[0]
        mean, *spread = tangent.on(bank, np.concatenate([tangent.center[None], tangent.errors]))
        moments = mean, np.zeros(len(mean)), tangent.root, np.stack(spread, 2), len(steps), False
        return [TangentPosterior(bank, *moments, 1 / tangent.floor, np.zeros(len(errors), bool), None, None)]

    def _fitted_levels(self) -> dict[str, dict[str, float]]:
        return self.reference.levels

    def stored(self) -> StoredModel:
        return self.record or attrs.evolve(
            super().stored(), plants=[self.plant, *vars(self).get("test_plants", ())]
        )
