"""The exported controller with one sensor lost or one input held, on plants that fit. This is no proof."""

from itertools import compress

import attrs
import numpy as np

from h2synth.controllers.controller import Controller
from h2synth.controllers.export.tables import Tables
from h2synth.core.errors import listing, sentences
from h2synth.identification.armax_model import ARMAXModel
from h2synth.identification.multiscale.models import MultiscaleModel
from h2synth.validation.saturation import DISTURBED, Loops, fitting_plants

PLANTS = 4
# In spreads of the log: the outputs start so far from rest, and none may end so far from the healthy loop's.
KICK, ASTRAY = 0.5, 5.0
# All cases run side by side, so the work grows with the square of the network. So many terms take a minute.
MOST_WORK = 5e10


@attrs.frozen
class FaultTest:
    """Which single faults a loop cannot be vouched for under. Print it for the same in words.

    Attributes
    ----------
    sensors, inputs : tuple of str
        The readings whose loss, and the inputs whose holding, lets an output run away on some plant.
    is_tried : bool
        False if the network is too large for this test.

    Examples
    --------
    >>> network = h2.Network([h2.KnownSubsystem(name="s", states=["x"], inputs=["u"], A=1.1, B=1.0)])
    >>> h2.fault_test(h2.Auto().design(network), network).inputs
    ('u',)
    """

    sensors: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    is_tried: bool = True

    @property
    def warning(self) -> str:
        faults = [f"with the sensor {listing(self.sensors)} lost"] * bool(self.sensors)
        faults += [f"with the input {listing(self.inputs)} held"] * bool(self.inputs)
        return f"Warning: the loop cannot be vouched for {', nor '.join(faults)}, one at a time." * bool(
            faults
        )

    def __str__(self) -> str:
        if not self.is_tried:
            return "The network is too large to try the loop with each sensor lost and each input held."
        return sentences(
            self.warning,
            f"The loop was tried with each single sensor lost and each single input held, on {PLANTS} "
            f"plants that fit, for {DISTURBED} steps of the log's disturbances.",
            "No output ran away." * (not self.warning),
            "This is a test and no proof.",
        )


def is_affordable(controller: Controller, most: float) -> bool:
    """The plant and the predictor each have about as many terms as the controller."""
    terms = 3 * (controller.update.nnz + sum(gain.K.size for gain in controller.gains.values()))
    return bool(PLANTS * DISTURBED * (len(controller.measured) + len(controller.inputs)) * terms <= most)


def tried_with_faults(tables: Tables, model: MultiscaleModel | ARMAXModel) -> FaultTest:
    """No limit acts, since one would hide that a loop is unstable."""
    plants, sensors, inputs = fitting_plants(model), tables.measured, [one.name for one in tables.inputs]
    cases = 1 + len(sensors) + len(inputs)
    loops = Loops(attrs.evolve(plants, systems=plants.systems[:PLANTS]), tables, np.zeros(cases, bool))
    # The last case is the healthy loop.
    faulty = np.repeat(np.eye(cases - 1, cases, dtype=bool), PLANTS, axis=1)
    loops.lost = faulty[[sensors.index(one.signal) for one in tables.readings]]
    loops.controller.memory.is_manual[:] = faulty[len(sensors) :]
    signs = np.random.default_rng(0).choice([-1, 1], (len(plants.spreads), PLANTS))
    loops.x += loops.outputs.T @ np.tile(KICK * plants.spreads[:, None] * signs, cases)
    farthest = np.zeros(cases)
    with np.errstate(all="ignore"):
        for k in range(DISTURBED):
            outputs = (loops.step(0.0, time=k) / plants.spreads[:, None]).reshape(-1, cases, PLANTS)
            farthest = np.maximum(farthest, np.abs(outputs - outputs[:, -1:]).max(axis=(0, 2)))
    lost, held = np.split(~(farthest[:-1] <= ASTRAY), [len(sensors)])
    return FaultTest(tuple(compress(sensors, lost)), tuple(compress(inputs, held)))
