"""The exported controller's alarms: setting them from the design's log, and running them on any log."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import attrs
import numpy as np

from h2synth.controllers.export.layout import NUMBERS
from h2synth.controllers.export.simulated import SimulatedController
from h2synth.controllers.export.tables import Row, Tables, Watch
from h2synth.core.arrays import Array
from h2synth.data.dataset import Dataset
from h2synth.data.regression import held
from h2synth.identification.predictors import LocalPredictor
from h2synth.model.network import Network
from h2synth.model.subsystem import Subsystem

# The alarms are set on so many of the log's last rows.
MOST_ROWS = 2000
# A predictor finds its state within so many steps for each of its levels, and within the second number.
WARMING, MOST_WARMING = 4, 60
# The least threshold takes three full surprises, or a doubled variance for 90 steps. It is also this factor
# above the highest score of the design's own log, whose loads and spikes are no faults.
LEAST_THRESHOLD, HEADROOM = 45.0, 2.0
# A reading is frozen after so many repeats, or so many times as many as the log ever had. A loop that holds
# its output still makes a coarse sensor repeat itself far more than an experiment does.
FEWEST_REPEATS, MORE_REPEATS = 20, 10
# The model's own uncertainty counts so many times, as it is taken from so few steps of so few draws.
DOUBT, DOUBTED_STEPS, DOUBTED_DRAWS = 2.0, 8, 50
# No prediction is taken to be better than this share of its signal's spread.
SHARPEST = 1e-4


def with_alarms(tables: Tables, parts: Sequence[LocalPredictor], network: Network) -> Tables:
    """Watch each output that has a predictor. Without one common log, its errors are as the model says."""
    part_of = {y: part for part in parts for y in part.outputs}
    watched = {k: one.signal for k, one in enumerate(tables.readings) if one.predicted != one.state}
    inputs = {one.name: k for k, one in enumerate(tables.inputs)}
    watches = [_from_model(k, y, part_of[y], inputs) for k, y in watched.items()]
    tables, log = attrs.evolve(tables, watches=watches), own_logs(network)
    if not watches or {*tables.measured, *inputs} - {*log}:
        return attrs.evolve(tables, watches=[one._replace(threshold=LEAST_THRESHOLD) for one in watches])
    log = {name: own[-MOST_ROWS:] for name, own in log.items()}
    errors = np.array([np.where(c.quiet == 0, c.errors, np.nan)[:, 0] for c in replay(tables, log)])
    tables = attrs.evolve(
        tables,
        watches=[
            _with_variance(one, own, log[y]) for one, own, y in zip(watches, errors.T, watched.values())
        ],
    )
    scores, repeats = np.max(
        [[c.scores[:, 0].copy(), c.repeats[:, 0].copy()] for c in replay(tables, log)], axis=0
    )
    watches = [
        one._replace(
            threshold=max(LEAST_THRESHOLD, HEADROOM * score), frozen=max(FEWEST_REPEATS, MORE_REPEATS * most)
        )
        for one, score, most in zip(tables.watches, scores.tolist(), repeats.tolist())
    ]
    return attrs.evolve(tables, watches=watches)


def _from_model(reading: int, y: str, part: LocalPredictor, inputs: Mapping[str, int]) -> Watch:
    own, levels, steps = part.outputs.index(y), np.zeros(part.bank.size), []
    for _ in range(DOUBTED_STEPS):
        steps.append(levels := part.bank.update @ np.append(levels, 1.0))
    spread = (part.draws[:DOUBTED_DRAWS, own] - part.mean[own]).reshape(-1, part.bank.size, len(part.signals))
    # The activity that a step leaves fades, so this has the same sum as the squared errors that it causes.
    doubts = np.median(np.sum((np.array(steps) @ spread) ** 2, axis=1), axis=0) * (1 - NUMBERS["FADE"])
    doubt: Row = [
        (inputs[u], DOUBT * own) for u, own in zip(part.signals, doubts.tolist()) if u in inputs and own
    ]
    variance = float(np.sum(part.root[own] ** 2)) or 1.0
    return Watch(reading, variance, doubt, min(WARMING * part.bank.size, MOST_WARMING))


def _with_variance(watch: Watch, errors: Array, readings: Array) -> Watch:
    """A model's noise allows for its fit to the log, but with measured states it is only a bound."""
    if not len(errors := errors[~np.isnan(errors)]):
        return watch
    found = max(float(np.mean(errors**2)), float(SHARPEST * np.nanstd(readings)) ** 2, 1e-30)
    return watch._replace(variance=float(np.clip(watch.variance, found, NUMBERS["ALLOWED"] * found)))


def own_logs(network: Network) -> dict[str, Array]:
    """Return the design's log in its own units, if that is one recording. See ``at_period``."""
    found: dict[str, Array] = {}
    for s, data in ((s, s.data) for s in network if s.data is not None):
        stated = {} if isinstance(s.operating_point, str) else s.operating_point
        found |= {x: own + stated.get(x, 0.0) for x, own in at_period(s, data).items()}
    return found if len({*map(len, found.values())}) == 1 else {}


def at_period(s: Subsystem, data: Dataset) -> dict[str, Array]:
    """Return a subsystem's own signals at the controller's period, and under "" where episodes begin."""
    log = data.select([*s.states, *s.disturbances, *s.inputs])
    inputs = np.array(log.rows(s.inputs), int)
    log = log.shifted(inputs, s.input_shift) if s.input_shift else log
    log = log.downsampled(inputs, s.downsample, 0) if s.downsample > 1 else log
    return dict(zip(log.names, log.signals)) | {"": 1.0 * np.append(True, ~log.continues)}


def replay(tables: Tables, log: Mapping[str, Array]) -> Iterator[Any]:
    """Yield the controller's memory after each row of a log, whose inputs are taken as set by hand."""
    read = {state for one in tables.readings for state in (one.state, one.predicted)}
    rows, needed = dict(tables.updates), list(read)
    for state in needed:
        needed += (new := [k for k, _ in rows.get(state, ()) if k not in read])
        read.update(new)
    only = {"updates": [own for own in tables.updates if own[0] in read], "integrators": [], "programs": ()}
    idle: Any = only | {"inputs": [one._replace(row=[]) for one in tables.inputs]}
    controller = SimulatedController(attrs.evolve(tables, **idle), np.array([False]))
    readings = np.transpose([log[one.signal] - one.level for one in tables.readings])[..., None]
    inputs = np.reshape([held(log[one.name]) - one.level for one in tables.inputs], (-1, len(readings))).T[
        ..., None
    ]
    # After an input that was not logged, the next reading tells nothing of the model.
    unknown = np.roll(np.isnan([log[""], *(log[one.name] for one in tables.inputs)]).any(axis=0), 1)
    for begins, is_unknown, y, u in zip(log[""], unknown, readings, inputs):
        if begins:
            controller.reset()
        c = controller.memory
        c.is_manual[:], c.manual[:], c.quiet[:] = 1, u, np.maximum(c.quiet, 2 * is_unknown)
        controller.step(y)
        yield c
