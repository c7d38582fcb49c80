"""Whether a log was recorded under a controller. A plant that it would have let run away is then refuted."""

import numpy as np

from h2synth.controllers.controller import Controller
from h2synth.core.linalg import spans
from h2synth.data.dataset import Dataset

# In most steps the logged inputs follow the controller to within this share, which leaves room for rounding.
FOLLOWED = 0.02
FEWEST_STEPS, MOST_STEPS = 100, 20_000


def steps_run(controller: Controller, log: Dataset) -> int:
    """Return the length of the longest unbroken stretch that follows the controller; 0 if none does.

    Set points and a held dither add to the inputs, but only now and then to their second differences.
    """
    A, B, C, D = controller.dense
    read, inputs = (log.signals[log.rows(names)].T for names in (controller.measured, controller.inputs))
    breaks = np.flatnonzero(~log.continues) + 1
    for run in sorted(spans(np.diff([0, *breaks, len(read)])), key=lambda run: run.start - run.stop):
        y, u = (np.diff(one[run][:MOST_STEPS], 2, axis=0) for one in (read, inputs))
        x, commands = np.zeros(len(A)), np.zeros(u.shape)
        with np.errstate(all="ignore"):
            for command, now in zip(commands, np.nan_to_num(y)):
                command[:], x = C @ x + D @ now, A @ x + B @ now
            # An integrator that starts late is left with a constant.
            left = np.diff(u - commands, axis=0)
            if (
                len(u) >= FEWEST_STEPS
                and (np.abs(left) < FOLLOWED * np.abs(np.diff(u, axis=0))).mean(0).min() > 0.3
            ):
                return len(u)
    return 0
