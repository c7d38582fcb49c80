"""The test of equations against the model with many time scales: it must not predict their errors."""

import numpy as np

from h2synth.controllers.filter_bank import Bank
from h2synth.core.arrays import Array
from h2synth.data.regression import NestedFits
from h2synth.identification.equations.likelihood import Errors
from h2synth.identification.multiscale.banks import TIME_CONSTANTS, BankLog
from h2synth.identification.multiscale.models import ModelPart

# A small bank finds a plain fault sooner, and a large one a subtle fault at all.
TESTED_BANKS = (Bank(1, 0), Bank(2, 1), Bank(2, 3), Bank(3, 4), Bank(6, 0), Bank(8, 3), Bank(15, 5))
SAMPLES_PER_REGRESSOR, MOST_REGRESSORS = 4, 200


def chances(part: ModelPart, errors: Errors) -> Array:
    """Return, for each output, the chance that true equations would leave errors as easy to predict.

    The regressors are the past of its own signals, of its neighbourhood's, of all, and of the errors.
    """
    recording, outputs = errors.recording, errors.model.system.outputs
    residuals, log = np.zeros((len(outputs), len(part.log.place))), part.log.log
    residuals[:, recording.times] = errors.residuals.T
    signals = np.vstack([log.signals, residuals])
    # Gaps in the log are bridged or break a run alike for both, so they share one set of steps.
    both = BankLog(log.altered(signals=signals), offset=True)
    names, found = np.array([*part.signals, *[""] * len(outputs)]), [list[float]() for _ in outputs]
    for bank in TESTED_BANKS:
        steps = np.intersect1d(both.steps(bank), recording.times[recording.used] - 1)
        past = both.regression(bank, steps).past.reshape(bank.size, len(names), -1)
        for k, y in enumerate(outputs):
            s = next(s for s in part.members if y in s.states)
            choices = [(*s.states, *s.inputs, *s.disturbances), s.signal_names, part.signals]
            picks = {tuple(np.flatnonzero(np.isin(names, own))) for own in choices}
            for rows in picks | {(len(part.signals) + k,), tuple(range(len(part.signals), len(names)))}:
                # Many slow regressors explain too much of a short log by chance.
                settled = len(steps) > bank.time_constant * max(TIME_CONSTANTS, 2 * len(rows) ** 2)
                if settled and bank.size * len(rows) < min(
                    len(steps) / SAMPLES_PER_REGRESSOR, MOST_REGRESSORS
                ):
                    regressors = np.vstack([np.ones(len(steps)), *past[:, rows]])
                    found[k].append(NestedFits(regressors, residuals[[k]][:, steps + 1]).surprise(0))
    return np.array([min(own, default=1.0) * max(len(own), 1) for own in found])
