"""A controller as plain tables, in the log's own units."""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import attrs
import numpy as np
from scipy import sparse

from h2synth.controllers.controller import Controller, sum_state, update_matrix
from h2synth.controllers.feedforward import setpoint_state
from h2synth.controllers.gains import gain_matrix
from h2synth.core.arrays import LARGEST
from h2synth.model.network import Network
from h2synth.model.subsystem import Subsystem

Row = list[tuple[int, float]]
# A reading beyond this is refused, since a product with it could overflow a float.
LARGEST_READING = 1e30
# A number below this would vanish in a float, which a compiler may refuse.
SMALLEST = 1e-37
# The steps that a program looks ahead. That outlasts a model's longest dead time, and fits a small device.
HORIZON = 32
# Each solution starts afresh and no step size adapts, so that its time is bounded and all languages agree.
SETTINGS = {
    "max_iter": 1000,
    "rho": 1.0,
    "eps_abs": 1e-4,
    "eps_rel": 1e-4,
    "eps_prim_inf": 1e-12,
    "eps_dual_inf": 1e-12,
    "check_termination": 10,
    "scaling": 0,
    **dict.fromkeys(["adaptive_rho", "rho_is_vec", "warm_starting", "check_dualgap", "verbose"], 0),
}


def predicted_state(output: str, level: int = 0) -> str:
    """Name a state of an output's predictor. The first is the prediction itself."""
    return f"{output}[predicted {level}]"


def bias_state(output: str) -> str:
    """Name the recent mean of its predictor's errors."""
    return f"{output}[bias]"


class Reading(NamedTuple):
    state: int
    signal: str
    level: float
    # The state that stands in for it. With no predictor that is its own, which keeps the last value.
    predicted: int


class Input(NamedTuple):
    name: str
    level: float
    low: float
    high: float
    rate: float
    # Its range, or failing that the one that it had in the log.
    size: float
    row: Row


class Integrator(NamedTuple):
    """It sums the ``tracked`` state less its ``target``, and has this ``gain`` on its ``main`` input."""

    state: int
    tracked: int
    target: int
    main: int
    gain: float


class Watch(NamedTuple):
    """The alarm of one of the readings. ``doubt`` adds to the errors' variance, from the inputs' activity."""

    reading: int
    variance: float
    doubt: Row
    # The steps that its predictor needs to find its state, the score that raises it, and the repeats that do.
    warming: float
    threshold: float = math.inf
    frozen: float = math.inf


class Band(NamedTuple):
    state: int
    low: float
    high: float
    # The excess that costs one unit in its program.
    softness: float


@attrs.frozen(eq=False, slots=False)
class Program:
    """See program.py. Each forecast is a row over the signals and one over the set points' changes."""

    first_input: int
    input_forecasts: list[tuple[Row, Row]]
    # Those of the inputs' forecasts whose move from the one before is limited.
    moves: list[int]
    bands: list[Band]
    output_forecasts: list[tuple[Row, Row]]
    cost: list[Row]
    rows: list[Row]

    @cached_property
    def solver(self) -> Any:
        from h2synth.controllers.export.solving import solver_of

        return solver_of(self.cost, self.rows, SETTINGS)


@attrs.frozen
class Tables:
    """The signals are the states, and then the inputs as applied, all measured from the operating point."""

    dt: float | None
    states: tuple[str, ...]
    readings: list[Reading]
    inputs: list[Input]
    # (state, row over the signals)
    updates: list[tuple[int, Row]]
    integrators: list[Integrator]
    # (signal, what its logger writes for a lost sample)
    markers: list[tuple[str, float]]
    link_delay: int = 0
    watches: Sequence[Watch] = ()
    programs: Sequence[Program] = ()
    # For one subsystem's device: the last so many states are its neighbours', and these go to others.
    received: int = 0
    sent: tuple[int, ...] = ()

    @classmethod
    def of(
        cls, controller: Controller, levels: Mapping[str, Mapping[str, float]], network: Network
    ) -> "Tables":
        memories = controller.memories
        targets = [setpoint_state(y) for memory in memories.values() for y in memory.integral]
        states = tuple(dict.fromkeys((*controller.states, *targets)))
        place = {state: k for k, state in enumerate(states)}
        law = -gain_matrix(controller.gains, states, controller.inputs)
        readings, inputs, integrators, markers, rows = [], [], [], [], iter(as_rows(law))
        sizes = {u: size for s in network for u, size in zip(s.inputs, _input_sizes(s))}
        for s in network:
            level, memory = levels.get(s.name, {}), memories.get(s.name)
            read = memory.measured if memory else s.states
            for state, signal in zip((memory or s).states, read):
                predicted = place.get(predicted_state(state), place[state])
                readings.append(Reading(place[state], signal, level.get(signal, 0.0), predicted))
            for u in s.inputs:
                limits = *open_ended(s.limits.get(u)), s.rate_limits.get(u, math.inf)
                inputs.append(Input(u, level.get(u, 0.0), *limits, sizes[u], next(rows)))
            markers += [(signal, marker) for marker in (s.data.missing if s.data else ()) for signal in read]
            for y in memory.integral if memory else ():
                gains = law[:, [place[sum_state(y)]]].toarray()[:, 0]
                # One of its own inputs if possible, since its device knows whether that is at a limit.
                effect, own = np.abs(gains) / list(sizes.values()), np.isin(controller.inputs, s.inputs)
                main = int(np.argmax(effect * own if (effect * own).any() else effect))
                places = (place[x] for x in (sum_state(y), y, setpoint_state(y)))
                integrators.append(Integrator._make([*places, main, float(gains[main])]))
        summed, columns = {one.state for one in integrators}, [*states, *controller.inputs]
        kept = [place[state] for state in controller.remembered_states]
        update = as_rows(update_matrix(controller.updates, columns))
        updates = [(state, row) for state, row in zip(kept, update) if state not in summed]
        return cls(network.dt, states, readings, inputs, updates, integrators, markers, network.link_delay)

    @property
    def measured(self) -> list[str]:
        return list(dict.fromkeys(one.signal for one in self.readings))

    @property
    def tracked(self) -> list[str]:
        return [self.states[one.tracked] for one in self.integrators]

    @property
    def bands(self) -> list[Band]:
        return [band for program in self.programs for band in program.bands]

    def centered(self) -> "Tables":
        """Return the same controller for signals that are measured from the operating point."""
        levels = {one.state: one.level for one in self.readings}

        def moved(one: Any, level: float) -> Any:
            return one._replace(low=one.low - level, high=one.high - level)

        return attrs.evolve(
            self,
            readings=[one._replace(level=0.0) for one in self.readings],
            inputs=[moved(one, one.level)._replace(level=0.0) for one in self.inputs],
            programs=[
                attrs.evolve(own, bands=[moved(one, levels[one.state]) for one in own.bands])
                for own in self.programs
            ],
        )


def owned_states(controller: Controller, s: Subsystem) -> tuple[str, ...]:
    memory, more = controller.memories.get(s.name), controller.dynamics.get(s.name)
    targets = map(setpoint_state, memory.integral if memory else ())
    return (*(memory or s).states, *(more.states if more else ()), *targets)


def as_rows(matrix: Any) -> list[Row]:
    matrix = sparse.csr_array(matrix).sorted_indices()
    entries = list(zip(matrix.indices.tolist(), matrix.data.tolist()))
    return [
        [entry for entry in entries[start:stop] if entry[1]]
        for start, stop in itertools.pairwise(matrix.indptr)
    ]


def as_sparse(rows: Sequence[Row], width: int = 0) -> sparse.csr_array:
    """It is at least so wide, and as wide as its entries need."""
    columns, weights = np.reshape([entry for row in rows for entry in row], (-1, 2)).T
    shape = len(rows), max(int(columns.max(initial=-1)) + 1, width)
    return sparse.csr_array((weights, columns.astype(int), np.cumsum([0, *map(len, rows)])), shape)


def open_ended(limits: tuple[float, float] | None) -> tuple[float, float]:
    low, high = limits or (-LARGEST, LARGEST)
    return -math.inf if low <= -LARGEST else low, math.inf if high >= LARGEST else high


def _input_sizes(subsystem: Subsystem) -> list[float]:
    log, sizes = subsystem.design_data, []
    for row, name in enumerate(subsystem.inputs, len(subsystem.neighborhood)):
        low, high = open_ended(subsystem.limits.get(name))
        sizes.append(
            high - low if high - low < math.inf else 4 * float(log.deviation[row] if log else 0) or 1.0
        )
    return sizes
