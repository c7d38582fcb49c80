"""A controller as plain tables, in the log's own units."""

import itertools
import math
from collections.abc import Mapping

import attrs
import numpy as np
from scipy import sparse

from h2synth.controllers.controller import Controller, sum_state
from h2synth.controllers.feedforward import setpoint_state
from h2synth.controllers.gains import gain_matrix
from h2synth.controllers.links import as_sent
from h2synth.core.arrays import LARGEST
from h2synth.core.errors import InputError, require_among
from h2synth.model.network import Network
from h2synth.model.subsystem import Subsystem

Row = list[tuple[int, float]]
# A reading beyond this is refused, since a product with it could overflow a float.
LARGEST_READING = 1e30


@attrs.frozen
class Tables:
    """The signals are the states, and then the inputs as applied, all measured from the operating point.

    ``readings`` has (state, signal, level), ``inputs`` (name, level, low, high, row over the states),
    ``updates`` (state, row over the signals), and ``integrators`` (state, tracked state, main input, gain).
    ``references`` has (state, integrator) for each set point that the inputs' rows read.
    """

    dt: float | None
    states: tuple[str, ...]
    readings: list[tuple[int, str, float]]
    inputs: list[tuple[str, float, float, float, Row]]
    updates: list[tuple[int, Row]]
    integrators: list[tuple[int, int, int, float]]
    references: list[tuple[int, int]]
    # (signal, what its logger writes for a lost sample)
    markers: list[tuple[str, float]]
    # For one subsystem's device: the last so many states are its neighbours', and these go to others.
    received: int = 0
    sent: tuple[int, ...] = ()
    link_delay: int = 0

    @classmethod
    def of(
        cls, controller: Controller, levels: Mapping[str, Mapping[str, float]], network: Network
    ) -> "Tables":
        place = {state: k for k, state in enumerate(controller.states)}
        law = -gain_matrix(controller.gains, controller.states, controller.inputs)
        memories = controller.memories
        readings, inputs, integrators, markers, rows = [], [], [], [], iter(_rows(law))
        spread = np.array([size for s in network for size in _input_sizes(s)])
        for s in network:
            level, memory = levels.get(s.name, {}), memories.get(s.name)
            present = zip(memory.states, memory.measured) if memory else zip(s.states, s.states)
            readings += [(place[state], signal, level.get(signal, 0.0)) for state, signal in present]
            inputs += [(u, level.get(u, 0.0), *_open_ended(s.limits.get(u)), next(rows)) for u in s.inputs]
            read = memory.measured if memory else s.states
            markers += [(signal, marker) for marker in (s.data.missing if s.data else ()) for signal in read]
            for signal in memory.integral if memory else ():
                state = sum_state(signal)
                gains = law[:, [place[state]]].toarray()[:, 0]
                # One of its own inputs if possible, since its device knows whether that is at a limit.
                effect, own = np.abs(gains) / spread, np.isin(controller.inputs, s.inputs)
                main = int(np.argmax(effect * own if (effect * own).any() else effect))
                integrators.append((place[state], place[signal], main, float(gains[main])))
        kept = [place[state] for update in controller.updates for state in update.states]
        update = _rows(controller.update)
        references = [
            (place[held], k)
            for k, entry in enumerate(integrators)
            if (held := setpoint_state(controller.states[entry[1]])) in place
        ]
        summed = {integrator[0] for integrator in integrators}
        updates = [(state, row) for state, row in zip(kept, update) if state not in summed]
        return cls(
            network.dt,
            controller.states,
            readings,
            inputs,
            updates,
            integrators,
            references,
            markers,
            link_delay=network.link_delay,
        )


def for_device(tables: Tables, controller: Controller, network: Network, name: str) -> Tables:
    """Keep one subsystem's states and inputs, and the neighbours' states that its rows read."""
    require_among(name, network.by_name, f"There is no subsystem {name!r}.")
    place = {x: k for k, x in enumerate(tables.states)}
    tables = _over_late_links(tables, controller, network) if network.link_delay else tables
    own = [place[x] for x in _owned(controller, network[name]) if x in place]
    number = {entry[0]: k for k, entry in enumerate(entry for entry in tables.integrators if entry[0] in own)}
    mine = [k for k, entry in enumerate(tables.inputs) if entry[0] in network[name].inputs]
    rows = [(k in mine, entry[-1]) for k, entry in enumerate(tables.inputs)] + [
        (k in own, row) for k, row in tables.updates
    ]
    read, wanted = (
        {signal for is_own, row in rows if is_own == side for signal, _ in row} for side in (True, False)
    )
    if any(signal >= len(place) and signal - len(place) not in mine for signal in read):
        raise InputError(
            f"The controller of {name!r} reads another device's input. Export the whole network."
        )
    received = sorted(state for state in read - set(own) if state < len(place))
    new = {old: k for k, old in enumerate([*own, *received, *(len(place) + k for k in mine)])}

    def renumbered(row: Row) -> Row:
        return [(new[signal], weight) for signal, weight in row]

    integrators = []
    for state, tracked, main, gain in (entry for entry in tables.integrators if entry[0] in own):
        if main not in mine and not (tables.inputs[main][2], tables.inputs[main][3]) == (-math.inf, math.inf):
            raise InputError(
                f"The integrator of {tables.states[tracked]!r} must know when {tables.inputs[main][0]!r} is "
                "at a limit, which is on another device. Export the whole network."
            )
        integrators.append(
            (new[state], new[tracked], *((mine.index(main), gain) if main in mine else (0, 0.0)))
        )
    return Tables(
        tables.dt,
        tuple(tables.states[k] for k in (*own, *received)),
        [(new[state], signal, level) for state, signal, level in tables.readings if state in own],
        [(*tables.inputs[k][:-1], renumbered(tables.inputs[k][-1])) for k in mine],
        [(new[state], renumbered(row)) for state, row in tables.updates if state in own],
        integrators,
        [(new[state], number[tables.integrators[k][0]]) for state, k in tables.references if state in own],
        [
            entry
            for entry in tables.markers
            if entry[0] in (*network[name].states, *network[name].disturbances)
        ],
        len(received),
        tuple(new[state] for state in own if state in wanted),
        network.link_delay,
    )


def _owned(controller: Controller, s: Subsystem) -> tuple[str, ...]:
    memory, more = controller.memories.get(s.name), controller.dynamics.get(s.name)
    references = map(setpoint_state, memory.integral if memory else ())
    return (*(memory or s).states, *(more.states if more else ()), *references)


def _over_late_links(tables: Tables, controller: Controller, network: Network) -> Tables:
    """Write each row's terms on other devices by the states that those had when their message left."""
    owner = {x: s.name for s in network for x in (*_owned(controller, s), *s.inputs)}
    names = [*tables.states, *controller.inputs]
    place = {x: k for k, x in enumerate(names)}

    def late(row: Row, target: str) -> Row:
        foreign = {names[k]: weight for k, weight in row if owner[names[k]] != owner[target]}
        sent = as_sent(foreign, controller, network.link_delay) if foreign else {}
        if sent is None or any(owner[x] == owner[target] for x in sent):
            raise InputError(
                f"The controller of {owner[target]!r} cannot be split from the others' at the late links. "
                "Export the whole network."
            )
        return [(k, weight) for k, weight in row if names[k] not in foreign] + [
            (place[x], w) for x, w in sent.items()
        ]

    return attrs.evolve(
        tables,
        inputs=[(*entry[:-1], late(entry[-1], entry[0])) for entry in tables.inputs],
        updates=[(state, late(row, names[state])) for state, row in tables.updates],
    )


def _rows(matrix: sparse.csr_array) -> list[Row]:
    matrix = sparse.csr_array(matrix).sorted_indices()
    entries = list(zip(matrix.indices.tolist(), matrix.data.tolist()))
    return [
        [entry for entry in entries[start:stop] if entry[1]]
        for start, stop in itertools.pairwise(matrix.indptr)
    ]


def _open_ended(limits: tuple[float, float] | None) -> tuple[float, float]:
    low, high = limits or (-LARGEST, LARGEST)
    return -math.inf if low <= -LARGEST else low, math.inf if high >= LARGEST else high


def _input_sizes(subsystem: Subsystem) -> list[float]:
    """Size each input by its limits, or else by its spread in the log."""
    log, sizes = subsystem.design_data, []
    for row, name in enumerate(subsystem.inputs, len(subsystem.neighborhood)):
        low, high = _open_ended(subsystem.limits.get(name))
        sizes.append(
            high - low if high - low < math.inf else 4 * float(log.deviation[row] if log else 0) or 1.0
        )
    return sizes
