"""What a planned recording would do to the plant, and what it would tell of it.

The log's own disturbances are replayed, so the outputs are the logged ones plus the response to the change.
"""

import warnings
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from h2synth.core.arrays import Array
from h2synth.core.errors import DataWarning, InputError, UnboundedUncertaintyError
from h2synth.core.extensible import replace
from h2synth.core.linalg import selection
from h2synth.core.threads import caught_warnings
from h2synth.data.dataset import assemble, concatenate
from h2synth.data.regression import NestedFits, held
from h2synth.design.selection import ARMAXEstimator
from h2synth.identification.fitting import Fitting
from h2synth.identification.multiscale.knowledge import step_responses
from h2synth.identification.multiscale.models import MultiscaleModel
from h2synth.identification.reference import reference_model
from h2synth.model.network import Network
from h2synth.model.options import FIT
from h2synth.validation.saturation import PLANTS, fitting_plants

# So many steps are simulated, which shows the range of a longer plan too. A range is that of all but so many
# of the plants.
MOST_STEPS, LEFT_OUT = 6000, 1
# A PI loop must explain this share of the changes of its input in the log.
EXPLAINED = 0.3
# An input's effect is its step response, averaged over about so many steps.
EFFECT_STEPS = 30
MOST_REFITTED, MOST_NAMED = 40, 4


class Forecast:
    """Signals are in the log's units, at the period of the design. With no ``model``, the log gives none."""

    def __init__(self, network: Network) -> None:
        self.network, self.logged, self.model = network, dict[str, Array](), _model_of(network)
        for s in network:
            if (log := s.resampled_data) is not None:
                stated = {} if s.operating_point == FIT else s.operating_point
                self.logged |= {x: held(row) + stated.get(x, 0.0) for x, row in zip(log.names, log.signals)}
                self.logged |= {name: held(values) for name, values in log.aside.items()}

    def past(self, name: str, steps: int) -> Array:
        """Return a logged signal, repeated as far as needed."""
        return np.resize(self.logged[name], steps)

    def wanted(self, y: str, steps: int) -> Array:
        """Return an output's set point in the log. If none was logged, that is the output's median."""
        columns = [s.setpoints[y] for s in self.network if y in s.setpoints]
        return self.past(columns[0], steps) if columns else np.full(steps, np.median(self.logged[y]))

    def loops(self, pairs: Mapping[str, str]) -> dict[str, Array] | None:
        """Return the gains on the error's change and on the error, if PI loops on the pairs made the log."""
        found = {}
        for u, y in pairs.items():
            values = self.logged[u]
            errors, free = (
                self.wanted(y, len(values)) - self.logged[y],
                (values > values.min()) & (values < values.max()),
            )
            kept = free[1:] & free[:-1]
            fits = NestedFits(np.array([np.diff(errors), errors[1:]])[:, kept], np.diff(values)[None, kept])
            if kept.sum() < 10 or np.exp(fits.misfit() - fits.misfit(0)) > 1 - EXPLAINED:
                return None
            found[u] = fits.coefficients()[0]
        return found

    def with_inputs(self, planned: Array) -> Array:
        """Return (step, outputs and then inputs, plant) for these inputs, which are (input, step)."""
        return self._simulated(min(planned.shape[1], MOST_STEPS), lambda k, _: planned[:, k, None])

    def with_set_points(
        self, planned: Mapping[str, Array], pairs: Mapping[str, str], loops: Mapping[str, Array]
    ) -> Array:
        """The same under PI loops, which stop integrating at a limit. Other inputs stay as in the log."""
        network, steps = self.network, min(len(next(iter(planned.values()))), MOST_STEPS)
        usual, limits = (
            np.array([self.past(u, steps) for u in network.inputs]),
            {u: ends for s in network for u, ends in s.limits.items()},
        )
        driven, read = (
            [network.inputs.index(u) for u in pairs],
            [network.states.index(y) for y in pairs.values()],
        )
        (kp, ki), (low, high) = (
            np.transpose(one)[..., None]
            for one in ([loops[u] for u in pairs], [limits.get(u, (-np.inf, np.inf)) for u in pairs])
        )
        wanted, base = (
            np.array([planned[y] for y in pairs.values()]),
            np.tile(usual[driven].mean(axis=1)[:, None], PLANTS),
        )

        def law(k: int, y: Array) -> Array:
            u, errors = np.tile(usual[:, k, None], PLANTS), wanted[:, k, None] - y[read]
            u[driven] = np.clip(asked := base + (kp + ki) * errors, low, high)
            base[:] += ki * errors * ((asked - u[driven]) * ki * errors <= 0)
            return u

        return self._simulated(steps, law)

    def _simulated(self, steps: int, law: Any) -> Array:
        plants, network = fitting_plants(self.model), self.network
        outputs, inputs = (
            np.array([self.past(x, steps) for x in own]).T[..., None]
            for own in (network.states, network.inputs)
        )
        system, pick = (
            sparse.block_diag(plants.systems, format="csr"),
            selection(network.states, plants.states),
        )
        x, found = (
            np.zeros((len(plants.states), PLANTS)),
            np.zeros((steps, len(outputs[0]) + len(inputs[0]), PLANTS)),
        )
        with np.errstate(all="ignore"):
            for k, row in enumerate(found):
                row[: len(outputs[0])] = y = outputs[k] + pick @ x
                row[len(y) :] = law(k, y)
                x = (system @ np.vstack([x, row[len(y) :] - inputs[k]]).ravel("F")).reshape(-1, len(x)).T
        return found

    def ranges(self, simulated: Array) -> Array:
        """Return the lowest and the highest value of each output."""
        outputs = simulated[:, : len(self.network.states)]
        low, high = (
            np.sort(np.nan_to_num(side * outputs, nan=np.inf).max(axis=0))[:, -1 - LEFT_OUT]
            for side in (-1, 1)
        )
        return np.column_stack([-low, high])

    def gain(self, simulated: Array, planned: Mapping[str, Array]) -> str:
        """Fit the log with a simulated recording, and say how much surer the inputs' effects become."""
        network, (steps, *_) = self.network, simulated.shape
        if not isinstance(self.model, MultiscaleModel) or len(network.states) > MOST_REFITTED:
            return ""
        typical = simulated[..., np.argsort(simulated[:, 0].std(axis=0))[PLANTS // 2]]
        new = {x: self.past(x, steps) for x in self.logged} | dict(
            zip((*network.states, *network.inputs), typical.T)
        )
        new |= {
            s.setpoints[y]: values[:steps]
            for s in network
            for y, values in planned.items()
            if y in s.setpoints
        }
        if not (later := _model_of(self._with_episode(new))) or not isinstance(later, MultiscaleModel):
            return ""
        before, after = _doubts(self.model), _doubts(later)
        worst = sorted(before, key=lambda u: -before[u])[:MOST_NAMED]
        changes = ", ".join(f"{u!r} from {_percent(before[u])} to {_percent(after[u])}" for u in worst)
        return f"It is expected to bring the standard error of the effect of {changes}."

    def _with_episode(self, new: Mapping[str, Array]) -> Network:
        def longer(s: Any) -> Any:
            names = (*s.signal_names, *dict.fromkeys(s.setpoints.values()))
            episodes = [np.array([own[x] for x in names]) for own in (self.logged, new)]
            rounding = np.zeros((len(names), 3))
            data = concatenate(
                [assemble(names, one, np.ones(one.shape[1] - 1, bool), rounding) for one in episodes]
            )
            return replace(s, data=data, downsample=1, input_shift=0, operating_point=FIT)

        with caught_warnings():
            warnings.simplefilter("ignore", DataWarning)
            return attrs.evolve(self.network, subsystems=map(longer, self.network))


def _model_of(network: Network) -> Any:
    if any(s.data is None for s in network):
        return None
    try:
        if model := reference_model(Fitting(network), central=True):
            return None if model.refusal_reason else model
        return ARMAXEstimator(robust=False).fit(network)
    except (InputError, UnboundedUncertaintyError):
        return None


def _doubts(model: MultiscaleModel) -> dict[str, float]:
    """Return each input's least relative standard error, among its effects on the outputs."""
    found = {}
    for part, own in zip(model.parts, model.predictors):
        effects = step_responses(part, own.bank, own.draws, np.array([EFFECT_STEPS]))[:, 0]
        low, middle, high = np.quantile(effects, [0.16, 0.5, 0.84], axis=0)
        for u, outputs in {u: s.states for s in part.members for u in s.inputs}.items():
            rows, column = list(map(part.outputs.index, outputs)), part.signals.index(u)
            found[u] = float(np.min((high - low)[rows, column] / (2 * np.abs(middle[rows, column]) + 1e-300)))
    return found


def _percent(share: float) -> str:
    return "over 100%" if share > 1 else f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"
