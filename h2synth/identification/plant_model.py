"""The interface of plant models."""

import copy
import os
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np

from h2synth.core.arrays import Array, as_count
from h2synth.core.errors import InputError, listing
from h2synth.core.linalg import nonzero
from h2synth.core.markup import table, tag
from h2synth.core.systems import state_space
from h2synth.core.text import text_table
from h2synth.data.dataset import Dataset
from h2synth.data.loading import load_data
from h2synth.identification.linear_plant import LinearPlant
from h2synth.identification.operating_point import mean_levels, stated_levels
from h2synth.model.network import Network
from h2synth.model.options import FIT

# A band spans these quantiles of so many draws, which gives each end two draws beyond it.
BAND, BAND_DRAWS = (0.05, 0.95), 40
# A reduced model stays within so many standard deviations of the draws, at these radians a step.
DEVIATIONS, FREQUENCIES = 3.0, np.geomspace(1e-4, np.pi, 200)
GAINS_HEADER = ("input", "output", "steady-state gain", "5% point", "95% point")


class Validation(NamedTuple):
    """A model's prediction of a log. Each attribute maps an output's name to its values.

    Attributes
    ----------
    fit : dict
        ``100 (1 - |error| / |output less its mean|)``: 100 is perfect, and 0 no better than the mean.
    recorded, predicted : dict
        In the log's units, and nan for the first rows of a run, from which the plant's state is estimated.
    """

    fit: dict[str, float]
    recorded: dict[str, Array]
    predicted: dict[str, Array]

    def __repr__(self) -> str:
        return text_table(("output", "fit, %"), list(self.fit.items()))


@attrs.frozen
class Setting:
    """How a model's signals relate to the columns of a log."""

    dt: float | None = None
    # Each logged signal's spread and operating point, and by how many rows each input was logged late.
    sizes: Mapping[str, float] = attrs.field(factory=dict)
    levels: Mapping[str, float] = attrs.field(factory=dict)
    shifts: Mapping[str, int] = attrs.field(factory=dict)
    downsample: int = 1


class PlantModel:
    r"""A nominal plant, and the plants that it might be instead.

    .. math::
       x^+ = A x + B [u; w; e], \qquad y = C x + D e

    Signals carry the log's names and units, and are measured from the operating point. An input e that is
    neither an input u nor a disturbance w of the network is unit white noise. A subclass may write
    ``_sample`` in place of passing a ``sampler``.

    Parameters
    ----------
    nominal : discrete-time python-control system
        If it has no noise input, its prediction errors on the log count as white noise at the sensors.
    sampler : function, optional
        From a NumPy generator to another such system, drawn independently from the model's uncertainty.

    Examples
    --------
    >>> import control
    >>> def lag(gain):
    ...     return control.ss(0.8, gain, 1, 0, True, inputs="u", outputs="y")
    >>> model = h2.PlantModel(lag(1.0), sampler=lambda rng: lag(rng.normal(1.0, 0.1)))
    >>> len(model.sample(5, rng=0))
    5
    """

    # The network that it is a model of.
    network: Any = None
    # The models that a design tries next, if this one gives no certified controller.
    alternatives: Iterable["PlantModel"] = ()
    description, remarks = "the model that you gave", ""

    def __init__(self, nominal: Any, sampler: Callable[[np.random.Generator], Any] | None = None) -> None:
        if not (sampler is None or callable(sampler)):
            raise InputError("sampler must be a function from a NumPy generator to a system.")
        self.nominal, self._sampler = state_space(nominal, "A nominal plant"), sampler
        _ = self.plant

    def _sample(self, rng: np.random.Generator) -> Any:
        """Return one python-control system from the model's uncertainty."""
        return self.nominal if self._sampler is None else self._sampler(rng)

    def sample(self, count: int, rng: Any = None) -> list[Any]:
        """Draw plants like ``nominal`` from the model's uncertainty. ``rng`` is a seed or a generator."""
        plants = self.draw_plants(as_count(count, "count"), np.random.default_rng(rng))
        return [plant.system(self.setting.dt or self.nominal.dt) for plant in plants]

    def reduced(self, order: int | None = None) -> "PlantModel":
        """Return the model with its nominal plant cut to so many states, by balanced truncation.

        By default that is the least order whose responses stay within three standard deviations of the draws.
        """
        balanced = self.plant.balanced(self.setting.sizes)
        if order is None:
            whole, *drawn = (self._responses(plant) for plant in (self.plant, *self.band_plants))
            room = DEVIATIONS * np.std(drawn, axis=0) + 1e-6 * np.abs(whole).max(axis=0)
            orders = range(1, len(balanced.A))
            near = (
                k for k in orders if (np.abs(self._responses(balanced.truncated(k)) - whole) <= room).all()
            )
            order = next(near, len(balanced.A))
        system = balanced.truncated(as_count(order, "order")).system(self.nominal.dt)
        smaller = PlantModel(system)
        vars(smaller).update(setting=self.setting, network=self.network, draw_plants=self.draw_plants)
        smaller.description = f"{self.description}, reduced to order {system.nstates}"
        return smaller

    def validate(self, data: Any, *, steps: int | None = None) -> Validation:
        """Simulate the nominal plant on a log in its own units: a Dataset, a data frame or a file.

        The simulation is free, or else starts again from the recorded outputs after so many ``steps``.
        """
        setting, outputs = self.setting, self.plant.outputs
        if isinstance(data, str | os.PathLike):
            data = load_data(data, [*outputs, *self.logged_inputs] if setting.sizes else ())
        log = data if isinstance(data, Dataset) else Dataset.from_frame(data)
        inputs = self.logged_inputs if setting.sizes else [u for u in self.plant.inputs if u in log.names]
        if not inputs and not setting.sizes:
            raise InputError(f"The data have none of the model's inputs, {listing(self.plant.inputs)}.")
        log = log.select([*outputs, *inputs])
        commands = [u for u in inputs if u in setting.shifts]
        for u in commands:
            log = log.shifted(np.array(log.rows([u])), int(setting.shifts[u]))
        if setting.downsample > 1:
            log = log.downsampled(np.array(log.rows(commands), int), setting.downsample, 0)
        levels = np.array([setting.levels.get(name, 0.0) for name in log.names])[:, None]
        predicted = self.plant.predict(
            log.altered(signals=log.signals - levels), steps and as_count(steps, "steps")
        )
        predicted, recorded, fit = predicted + levels[: len(outputs)], log.signals[: len(outputs)], {}
        for name, y, own in zip(outputs, recorded, predicted):
            if not len(kept := np.flatnonzero(~np.isnan(y - own))) or not np.ptp(y[kept]):
                raise InputError(f"The data are too short to validate on, or {name!r} never moves in them.")
            fit[name] = float(100 * (1 - np.sqrt(np.mean((y - own)[kept] ** 2)) / y[kept].std()))
        return Validation(fit, dict(zip(outputs, recorded)), dict(zip(outputs, predicted)))

    def residuals(self, data: Any = None) -> dict[str, Array]:
        """Return each output's one-step prediction errors on a log, by default that of the fit.

        There is one for each row at the model's period, and it is nan where no prediction is made.
        """
        if data is not None:
            _, recorded, predicted = self.validate(data, steps=1)
            return {y: recorded[y] - predicted[y] for y in recorded}
        if self.network is None:
            raise InputError("This model holds no log. Pass the data whose residuals you want.")
        return self.fit_residuals

    @property
    def local_models(self) -> dict[str, "PlantModel"]:
        """Each subsystem's own model, whose inputs include its neighbours' signals; empty for a joint one."""
        return {}

    @property
    def operating_point(self) -> dict[str, float]:
        """The levels from which its signals are measured; zero if left out."""
        return dict(self.setting.levels)

    def of(self, network: Network) -> "PlantModel":
        """Return a copy that belongs to a network."""
        bound = copy.copy(self)
        for derived in ("setting", "levels", "fit_residuals"):
            vars(bound).pop(derived, None)
        bound.network = network
        return bound

    @cached_property
    def plant(self) -> LinearPlant:
        return LinearPlant.of(self.nominal, "A nominal plant")

    def draw_plants(self, count: int, rng: np.random.Generator) -> list[LinearPlant]:
        plants = [LinearPlant.of(self._sample(rng), "A sampled plant") for _ in range(count)]
        if any((one.inputs, one.outputs) != (self.plant.inputs, self.plant.outputs) for one in plants):
            raise InputError(
                "A sampled plant must name the nominal plant's inputs and outputs, in its order."
            )
        return plants

    @cached_property
    def band_plants(self) -> list[LinearPlant]:
        return self.draw_plants(BAND_DRAWS, np.random.default_rng(0))

    @cached_property
    def levels(self) -> dict[str, dict[str, float]]:
        """Each subsystem's operating point."""
        fitted = self.network.anywhere(any(s.operating_point == FIT for s in self.network))
        return self._fitted_levels() if fitted else stated_levels(self.network)

    def _fitted_levels(self) -> dict[str, dict[str, float]]:
        return mean_levels(self.network, {})

    @cached_property
    def setting(self) -> Setting:
        if (network := self.network) is None:
            return Setting()
        sizes = {x: 1.0 for s in network for x in s.signal_names}
        for s in (s for s in network if s.data is not None):
            sizes |= zip(s.signal_names, nonzero(s.design_data.deviation).tolist())
        levels = {x: level for own in self.levels.values() for x, level in own.items()}
        shifts = {u: s.input_shift for s in network for u in s.inputs}
        return Setting(network.dt, sizes, levels, shifts, max(s.downsample for s in network))

    @cached_property
    def fit_residuals(self) -> dict[str, Array]:
        log = self.network.design_data.select([*self.plant.outputs, *self.logged_inputs])
        return dict(zip(self.plant.outputs, log.signals[: len(self.plant.C)] - self.plant.predict(log, 1)))

    @property
    def logged_inputs(self) -> list[str]:
        return [name for name in self.plant.inputs if name in self.setting.sizes or not self.setting.sizes]

    def _responses(self, plant: LinearPlant) -> Array:
        """Return the response to each logged input, and then the size of each output's noise."""
        response, logged = plant.response(np.exp(1j * FREQUENCIES)), np.isin(plant.inputs, self.logged_inputs)
        return np.dstack([response[..., logged], np.linalg.norm(response[..., ~logged], axis=2)])

    def gain_rows(self) -> list[tuple[Any, ...]]:
        rows = []
        for model in self.local_models.values() or [self]:
            plant = model.plant
            gain, *drawn = (
                one.response(np.array([1 + 1e-9j]))[0].real for one in (plant, *model.band_plants)
            )
            figures = np.dstack([gain, *np.quantile(drawn, BAND, axis=0)]).tolist()
            for u in model.logged_inputs:
                rows += [(u, y, *own[plant.inputs.index(u)]) for y, own in zip(plant.outputs, figures)]
        return rows

    def __repr__(self) -> str:
        return f"PlantModel({self.description})"

    def as_html(self) -> str:
        return tag("p", f"The plant is described by {self.description}. {self.remarks}") + table(
            GAINS_HEADER, self.gain_rows()
        )

    _repr_html_ = as_html
