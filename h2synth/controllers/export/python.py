"""The exported Python file. Users' names appear in it only as string literals."""

from collections.abc import Sequence
from typing import Any

from h2synth.controllers.export.tables import LARGEST_READING, Tables

HEADING = '''"""A feedback controller, written by h2synth. It needs only the standard library.

    controller = Controller()
    controller.reset(measurements, inputs)    # to take over a running plant, or to return from manual control
    inputs = controller.step(measurements)    # once every controller.dt, in the log's own units

If a reading is lost, step raises ValueError and changes nothing: keep the last inputs, and go on in the next
period. After a longer loss, call reset. The guarantee does not cover such periods.
"""

import math

'''
LATE = "Pass the present readings. Between subsystems, this controller delays them by so many periods itself."
RUNTIME = '''

class Controller:
    """Call step once every dt, and apply the inputs that it returns at once, until the next call."""

    dt = DT
    measurements = tuple(dict.fromkeys(signal for _, signal, _ in READINGS))
    inputs = tuple(entry[0] for entry in INPUTS)
    tracked = tuple(STATES[entry[1]] for entry in INTEGRATORS)

    def __init__(self):
        self.reset()

    def reset(self, measurements=None, inputs=None):
        """Take over a plant that rests at these values, or by default at the operating point.

        They become the set points and the operating point, so the inputs stay as they are until the plant
        or a set point moves. An error changes nothing.
        """
        if (measurements is None) != (inputs is None):
            raise ValueError("reset needs both the measurements and the inputs, or neither.")
        levels = {
            state: level if measurements is None else _reading(measurements, signal)
            for state, signal, level in READINGS
        }
        self._bases = [entry[1] if inputs is None else _number(inputs, entry[0]) for entry in INPUTS]
        self._levels = levels
        self.levels = {STATES[tracked]: levels[tracked] for _, tracked, _, _ in INTEGRATORS}
        self.setpoints = dict(self.levels)
        self.saturated = ()
        self._state = [0.0] * len(STATES)

    def step(self, measurements, setpoints=None):
        """Return the inputs by name. Set points hold until changed. An error changes nothing."""
        targets = dict(self.setpoints)
        for name in setpoints or ():
            if name not in targets:
                raise ValueError(f"{name!r} has no set point. List it under integral, and design again.")
            targets[name] = _number(setpoints, name)
        x = list(self._state)
        for state, signal, _ in READINGS:
            x[state] = _reading(measurements, signal) - self._levels[state]
        for state, integrator in REFERENCES:
            name = self.tracked[integrator]
            x[state] = targets[name] - self.levels[name]
        applied, excess = {}, []
        for (name, _, low, high, row), level in zip(INPUTS, self._bases):
            wanted = level + sum(gain * x[state] for state, gain in row)
            applied[name] = min(max(wanted, low), high)
            excess.append(wanted - applied[name])
        # The lags follow the inputs as applied, so they do not wind up.
        signals = x + [applied[name] - level for name, level in zip(self.inputs, self._bases)]
        for state, row in UPDATES:
            x[state] = sum(weight * signals[signal] for signal, weight in row)
        for state, tracked, main, gain in INTEGRATORS:
            error = x[tracked] + self.levels[STATES[tracked]] - targets[STATES[tracked]]
            # An integrator waits while it would push its input further beyond a limit.
            if excess[main] * gain * error <= 0:
                x[state] += error
        self._state, self.setpoints = x, targets
        self.saturated = tuple(name for name, beyond in zip(self.inputs, excess) if beyond)
        return applied


def _number(table, name):
    try:
        value = float(table[name])
    except (KeyError, TypeError, ValueError, OverflowError):
        value = math.nan
    if not abs(value) <= LARGEST:
        raise ValueError(f"{name!r} is missing, or is not a finite number.")
    return value


def _reading(table, name):
    value = _number(table, name)
    if (name, value) in MARKERS:
        raise ValueError(f"{name!r} is {value:g}, which marks a lost reading.")
    return value
'''


def python_source(tables: Tables, remarks: Sequence[str]) -> str:
    lines = [f"# {line}" for line in remarks]
    lines += ["", f"DT = {_literal(tables.dt)}", f"LARGEST = {LARGEST_READING}"]
    lines += [f"# {LATE}", f"LINK_DELAY = {tables.link_delay}"] if tables.link_delay else []
    for name, meaning, entries in [
        ("STATES", "The controller's states, measured from the operating point.", tables.states),
        ("READINGS", "(state, signal, level at the operating point)", tables.readings),
        ("INPUTS", "(name, level, low, high, [(state, gain)])", tables.inputs),
        ("UPDATES", "(state, [(state or, after those, input; weight)])", tables.updates),
        ("INTEGRATORS", "(state, tracked state, main input, gain on it)", tables.integrators),
        ("REFERENCES", "(state that holds a set point, its integrator)", tables.references),
        ("MARKERS", "(signal, what its logger writes for a lost reading)", tables.markers),
    ]:
        lines += [f"# {meaning}", f"{name} = [", *(f"    {_literal(entry)}," for entry in entries), "]"]
    return HEADING + "\n".join(lines) + "\n" + RUNTIME


def _literal(value: Any) -> str:
    if isinstance(value, list | tuple):
        inner = ", ".join(map(_literal, value))
        return f"[{inner}]" if isinstance(value, list) else f"({inner})"
    if isinstance(value, str) or value is None:
        return ascii(value)
    return str(value) if isinstance(value, int) else repr(float(value)).replace("inf", "math.inf")
