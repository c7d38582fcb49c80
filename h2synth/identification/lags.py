"""How many lags a plain regression on a log can afford."""

from h2synth.core.immutable import remembered
from h2synth.data.dataset import Dataset

LAGS = (1, 2, 3, 4, 6, 8, 12)
# It needs this many samples for each unknown of a row, and this share of the log's steps.
SAMPLES_PER_UNKNOWN, STEPS_KEPT = 4, 0.6
MOST_UNKNOWNS = 250
# Relative to its signal, a residual below this says nothing about the model class.
NEGLIGIBLE = 1e-6


@remembered
def affordable_lags(log: Dataset) -> list[int]:
    steps, width = len(log.steps(1)), len(log.signals) + len(log.within)
    most = min(steps / SAMPLES_PER_UNKNOWN, MOST_UNKNOWNS)
    return [lags for lags in LAGS if lags * width + 1 <= most and len(log.steps(lags)) >= STEPS_KEPT * steps]
