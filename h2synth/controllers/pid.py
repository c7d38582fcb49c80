"""PID loops:  u = u0 + kp e + ki dt sum(e) + kd d,  where e is the set point minus y.

The sum includes the present error, and the derivative is  d = (tf previous d + e - previous e) / (tf + dt).
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import attrs
import numpy as np

from h2synth.controllers.controller import Controller, Dynamics, Memory, signal_lists, sum_state
from h2synth.controllers.feedforward import setpoint_state, setpoint_states
from h2synth.controllers.gains import Gain, Gains
from h2synth.core.arrays import Array, as_names, as_number, require_keys
from h2synth.core.errors import InputError, listing, located, require_among
from h2synth.core.immutable import FrozenMapping
from h2synth.model.network import Network


class Loop(NamedTuple):
    input: str
    output: str
    kp: float
    ki: float
    kd: float
    tf: float = 0.0

    @property
    def row(self) -> dict[str, Any]:
        """A loop with no filter has the fields that it always had."""
        return {key: value for key, value in self._asdict().items() if key != "tf" or value}

    @property
    def lagged(self) -> str:
        """The state that the derivative is taken against: the last output, after any filter."""
        return f"{self.output}[lagged for {self.input}]" if self.tf else f"{self.output}[previous]"

    def lag(self, signal: str, state: str, dt: float) -> Dynamics:
        if not self.tf:
            return Dynamics([state], [signal], 1)
        return Dynamics([state], [signal, state], np.array([[dt, self.tf]]) / (self.tf + dt))

    def weights(self, dt: float) -> Array:
        """Return the input's gains on the present error, the sum of the earlier ones, and the lagged one."""
        derivative = self.kd / (self.tf + dt)
        return np.array([self.kp + self.ki * dt + derivative, self.ki * dt, -derivative])


def is_table(value: object) -> bool:
    """Tell a table of PID gains from a matrix."""
    rows = isinstance(value, list | tuple) and value and isinstance(value[0], Mapping)
    return bool(rows) or "kp" in getattr(value, "columns", ())


def as_loops(table: Any, network: Network | None = None) -> tuple[Loop, ...]:
    """Take mappings with a loop's fields, or a data frame. A gain that is left out is zero."""
    loops = []
    for number, row in enumerate(table.to_dict("records") if hasattr(table, "columns") else table, 1):
        with located(f"PID loop {number}"):
            require_keys(row, Loop._fields, "it")
            u, y = (as_names([row.get(key)], key)[0] for key in Loop._fields[:2])
            if network is not None:
                require_among(u, network.inputs, f"{u!r} is no input.")
                require_among(y, network.states, f"{y!r} is no measured output.")
            loops.append(
                Loop(u, y, *(as_number(row.get(key, 0), key, signed=key != "tf") for key in Loop._fields[2:]))
            )
    as_names([loop.input for loop in loops], "The table of PID gains, which has one row for each input,")
    return tuple(loops)


def untracked(loops: Iterable[Loop], network: Network) -> list[str]:
    """Return the outputs under ``integral`` that no loop integrates."""
    summed = {loop.output for loop in loops if loop.ki}
    return [y for s in network for y in s.integral if y not in summed]


def pid_law(loops: Sequence[Loop], network: Network) -> tuple[Gains, dict[str, Dynamics]]:
    """Return the gains, and the states that the problem's own integrators do not provide."""
    if lacking := untracked(loops, network):
        raise InputError(
            f"The problem lists {listing(lacking)} under integral, but no PID loop integrates it. Give it a "
            "loop with ki, or leave it out of integral."
        )
    gains, dynamics = {}, dict[str, Dynamics]()
    for s in network:
        terms: dict[str, Array] = {}
        for loop in (loop for loop in loops if loop.input in s.inputs):
            y, row = loop.output, np.equal(s.inputs, loop.input)
            for state, weight in zip((y, sum_state(y), loop.lagged), loop.weights(network.dt or 1.0)):
                terms |= {state: terms.get(state, 0) + weight * row} if weight else {}
        gains[s.name] = Gain(s.inputs, list(terms), np.transpose(list(terms.values())))
        for y in s.states:
            if y not in s.integral and any(loop.ki for loop in loops if loop.output == y):
                dynamics[s.name] = Dynamics([sum_state(y)], [sum_state(y), y], [[1, 1]]).joined(
                    dynamics.get(s.name)
                )
            for loop in {loop.lagged: loop for loop in loops if loop.kd and loop.output == y}.values():
                dynamics[s.name] = loop.lag(y, loop.lagged, network.dt or 1.0).joined(dynamics.get(s.name))
    return FrozenMapping(gains), dynamics


def with_setpoints(feedback: Controller, loops: Sequence[Loop], network: Network) -> tuple[Controller, Gains]:
    """Give every loop's output a set point. Returns the same feedback, and the gains on the set points."""
    memories, dynamics, feedforward = {}, dict(feedback.dynamics), {}
    for s in network:
        memory = feedback.memories.get(s.name) or Memory.of(s.name, signal_lists(s))
        tracked = [y for y in s.states if y in {loop.output for loop in loops} or y in memory.integral]
        memories[s.name] = attrs.evolve(memory, integral=tuple(tracked))
        if own := dynamics.get(s.name):
            dynamics[s.name] = own.only({*own.states} - {*memories[s.name].states})
        gain = feedback.gains[s.name]
        # A set point acts as its output does, with the other sign. Its first filter state is its last value.
        twins = {
            x: twin
            for loop in loops
            for x, twin in zip((loop.output, f"{loop.output}[previous]"), setpoint_states(loop.output))
        }
        for loop in (loop for loop in loops if loop.kd and loop.tf and loop.input in s.inputs):
            twins[loop.lagged] = state = f"{setpoint_state(loop.output)}[lagged for {loop.input}]"
            lag = loop.lag(setpoint_state(loop.output), state, network.dt or 1.0)
            dynamics[s.name] = lag.joined(dynamics.get(s.name))
        read = [k for k, x in enumerate(gain.states) if x in twins]
        feedforward[s.name] = Gain(s.inputs, [twins[gain.states[k]] for k in read], -gain.K[:, read])
    return Controller.of(feedback.gains, memories, dynamics), feedforward
