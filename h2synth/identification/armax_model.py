"""An ARMAX fit, or a network of measured states, as a plant model whose sets the LMIs take."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from h2synth.controllers.controller import Memory
from h2synth.controllers.filter_bank import Bank
from h2synth.core.arrays import Array
from h2synth.data.regression import without
from h2synth.identification.fitting import Fit, Fitting
from h2synth.identification.operating_point import Balance, operating_points
from h2synth.identification.predictors import LocalPredictor, at_rows, noise_names
from h2synth.identification.stored import PredictorModel
from h2synth.model.network import Network
from h2synth.model.subsystem import Subsystem

# No claim rests on its draws, so a result keeps just enough of them for a band.
STORED_DRAWS = 20


class ARMAXModel(PredictorModel):
    """``fit`` is the ordinary network that holds the plants that fit; with no ``fitting``, the stated one."""

    kind = "armax"

    def __init__(self, network: Network, fit: Fit | None = None, fitting: Fitting | None = None) -> None:
        self.origin, self.fit, self.fitting = network, fit or Fit(network), fitting
        self.network = fitting.network if fitting else network

    @property
    def description(self) -> str:  # type: ignore[override]
        lagged = dict.fromkeys(str(one) for one in self.fit.structures.values() if one.lags)
        return " or ".join(lagged) or "the plants that fit the measured states and what is known"

    @property
    def memories(self) -> dict[str, Memory]:
        return {name: structure.memory for name, structure in self.fit.structures.items()}

    @cached_property
    def predictors(self) -> Sequence[LocalPredictor]:  # type: ignore[override]
        return self.draw_predictors(STORED_DRAWS, np.random.default_rng(0))

    def draw_predictors(self, count: int, rng: np.random.Generator) -> Sequence[LocalPredictor]:
        return [self._predictor(s, count, rng) for s in self.network]

    def _predictor(self, s: Subsystem, count: int, rng: np.random.Generator) -> LocalPredictor:
        own = self.fit.estimates.get(s.name)
        plants, root, C = (own.plants, own.root, own.C) if own else (s.consistent_plants, s.B_d, np.ones(1))
        blocks = [
            plants.member,
            *(plants.member if plants.lft.is_known else plants.sample(rng, False) for _ in range(count)),
        ]
        models, width = np.array(list(map(plants.lft.model, blocks))), len(s.signal_names)
        lags = max(models.shape[2] // width, len(C) - 1)
        mean, *draws = np.pad(models, ((0, 0), (0, 0), (0, lags * width - models.shape[2])))
        noises = s.channels or noise_names(
            s.states if s.lags else [f"{s.name} {k}" for k in range(root.shape[1])]
        )
        names: Any = {"name": s.name, "outputs": s.states, "signals": s.signal_names, "noises": noises}
        noise: Any = {"root": root, "roots": [root] * count, "noise_filter": C}
        return LocalPredictor(**names, **noise, bank=Bank(lags, 0), mean=mean, draws=np.array(draws))

    @cached_property
    def fit_residuals(self) -> dict[str, Array]:
        found = {}
        for s in (s for s in self.network if s.data is not None):
            own = self.fit.estimates.get(s.name)
            steps = own.regression if own and own.regression else s.design_data.regression(1, False)
            residual = steps.after - (own.nominal if own else s.central_model) @ steps.past
            for y, errors in zip(s.states, without(steps.nuisance, residual)):
                found[y] = at_rows(errors, steps.steps, s.design_data.signals.shape[1])
        return found

    def _fitted_levels(self) -> dict[str, dict[str, float]]:
        balances = {}
        for s in self.network:
            own, n, width = self.fit.estimates[s.name], len(s.states), len(s.signal_names)
            static = np.eye(n, width) - own.nominal.reshape(n, -1, width).sum(axis=1)
            balances[s.name] = Balance(static, own.offset(), np.zeros(n))
        assert self.fitting is not None
        return operating_points(self.fitting, balances)
