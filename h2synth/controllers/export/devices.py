"""The part of a controller that runs on one subsystem's device."""

import math

import attrs

from h2synth.controllers.controller import Controller
from h2synth.controllers.export.tables import Integrator, Row, Tables, owned_states
from h2synth.controllers.links import as_sent
from h2synth.core.errors import InputError, require_among
from h2synth.model.network import Network


def for_device(tables: Tables, controller: Controller, network: Network, name: str) -> Tables:
    """Keep one subsystem's states and inputs, and the neighbours' states that its rows read."""
    require_among(name, network.by_name, f"There is no subsystem {name!r}.")
    place, s = {x: k for k, x in enumerate(tables.states)}, network[name]
    tables = _over_late_links(tables, controller, network) if network.link_delay else tables
    own = [place[x] for x in owned_states(controller, s)]
    mine = [k for k, one in enumerate(tables.inputs) if one.name in s.inputs]
    rows = [(k in mine, one.row) for k, one in enumerate(tables.inputs)]
    rows += [(k in own, row) for k, row in tables.updates]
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

    def integrator(one: Integrator) -> Integrator:
        main = tables.inputs[one.main]
        if one.main not in mine and (main.low, main.high, main.rate) != (-math.inf, math.inf, math.inf):
            raise InputError(
                f"The integrator of {tables.states[one.tracked]!r} must know when {main.name!r} is "
                "at a limit, which is on another device. Export the whole network."
            )
        on_input = (mine.index(one.main), one.gain) if one.main in mine else (0, 0.0)
        return Integrator(new[one.state], new[one.tracked], new[one.target], *on_input)

    read_here = [k for k, one in enumerate(tables.readings) if one.state in own]
    readings = [tables.readings[k] for k in read_here]
    return attrs.evolve(
        tables,
        states=tuple(tables.states[k] for k in (*own, *received)),
        readings=[one._replace(state=new[one.state], predicted=new[one.predicted]) for one in readings],
        inputs=[tables.inputs[k]._replace(row=renumbered(tables.inputs[k].row)) for k in mine],
        updates=[(new[state], renumbered(row)) for state, row in tables.updates if state in own],
        integrators=[integrator(one) for one in tables.integrators if one.state in own],
        markers=[entry for entry in tables.markers if entry[0] in (*s.states, *s.disturbances)],
        watches=[
            one._replace(
                reading=read_here.index(one.reading),
                doubt=[(mine.index(k), w) for k, w in one.doubt if k in mine],
            )
            for one in tables.watches
            if one.reading in read_here
        ],
        received=len(received),
        sent=tuple(new[state] for state in own if state in wanted),
    )


def _over_late_links(tables: Tables, controller: Controller, network: Network) -> Tables:
    """Write each row's terms on other devices by the states that those had when their message left."""
    owner = {x: s.name for s in network for x in (*owned_states(controller, s), *s.inputs)}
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
        inputs=[one._replace(row=late(one.row, one.name)) for one in tables.inputs],
        updates=[(state, late(row, names[state])) for state, row in tables.updates],
    )
