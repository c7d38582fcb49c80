"""The same kind of model, fitted to the start of the log and tried on its end."""

import warnings
from typing import NamedTuple

import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.errors import DataWarning, H2SynthError
from h2synth.core.extensible import replace
from h2synth.core.linalg import spectral_radius
from h2synth.core.threads import caught_warnings
from h2synth.data.dataset import joint_recording
from h2synth.design.identify import identify
from h2synth.model.network import Network

FITTED = 0.75
# A plant that does not settle cannot be simulated freely, so it starts again after so many steps.
RESTART = 10
# With more outputs, the second fit would take longer than the report is worth.
MOST_OUTPUTS = 80


class Prediction(NamedTuple):
    """One output over the end of the log, in its own units. The errors are those of one step."""

    name: str
    recorded: Array
    simulated: Array
    fit: float
    error: float
    naive_error: float


class Holdout(NamedTuple):
    predictions: list[Prediction]
    # The step of the log at which they begin, and after how many the simulation starts again, if it does.
    first: int
    restart: int | None


def held_out(network: Network) -> Holdout | None:
    """Return None unless there is one log, whose start gives a model."""
    logs = {s.name: s.data for s in network if s.data is not None}
    if len(logs) < len(network) or len(network.states) > MOST_OUTPUTS:
        return None
    levels = {
        x: v for s in network if not isinstance(s.operating_point, str) for x, v in s.operating_point.items()
    }
    try:
        with caught_warnings():
            warnings.simplefilter("ignore", DataWarning)
            whole = joint_recording(logs).centered({x: -level for x, level in levels.items()})
            cut = int(FITTED * (rows := whole.signals.shape[1]))
            model = identify(
                Network([replace(s, data=logs[s.name].excerpt(cut, 0)) for s in network], network.dt)
            )
            restart = RESTART if spectral_radius(model.plant.A) >= 1 else None
            free, ahead = (model.validate(whole.excerpt(rows - cut, cut), steps=own) for own in (restart, 1))
    except (H2SynthError, np.linalg.LinAlgError):
        return None

    def size(errors: Array) -> float:
        return float(np.sqrt(np.nanmean(errors**2)))

    predictions = [
        Prediction(y, own, free.predicted[y], free.fit[y], size(own - ahead.predicted[y]), size(np.diff(own)))
        for y, own in free.recorded.items()
    ]
    return Holdout(predictions, cut // network.subsystems[0].downsample, restart)
