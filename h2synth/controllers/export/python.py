"""The exported Python file. Users' names appear in it only as string literals."""

from collections.abc import Sequence
from typing import Any

from h2synth.controllers.export.tables import Tables

HEADING = '''"""A feedback controller, written by h2synth. It needs only the standard library.

    controller = Controller()
    inputs = controller.step(measurements)    # once every controller.dt, in the log's own units
"""

import math

'''
RUNTIME = '''

class Controller:
    """Call step once every dt, and apply the inputs that it returns at once, until the next call."""

    dt = DT
    measurements = tuple(dict.fromkeys(signal for _, signal, _ in READINGS))
    inputs = tuple(entry[0] for entry in INPUTS)
    tracked = tuple(STATES[entry[1]] for entry in INTEGRATORS)

    def __init__(self):
        self.reset()

    def reset(self):
        """Start again as if the plant had been at rest at the operating point, which is the set point."""
        levels = {state: level for state, _, level in READINGS}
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
        for state, signal, level in READINGS:
            x[state] = _number(measurements, signal) - level
        for state, integrator in REFERENCES:
            name = self.tracked[integrator]
            x[state] = targets[name] - self.levels[name]
        applied, excess = {}, []
        for name, level, low, high, row in INPUTS:
            wanted = level + sum(gain * x[state] for state, gain in row)
            applied[name] = min(max(wanted, low), high)
            excess.append(wanted - applied[name])
        # The lags follow the inputs as applied, so they do not wind up.
        signals = x + [applied[entry[0]] - entry[1] for entry in INPUTS]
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
    except (KeyError, TypeError, ValueError):
        value = math.nan
    if not math.isfinite(value):
        raise ValueError(f"{name!r} is missing, or is not a finite number.")
    return value
'''


def python_source(tables: Tables, remarks: Sequence[str]) -> str:
    lines = [f"# {line}" for line in remarks]
    lines += ["", f"DT = {_literal(tables.dt)}"]
    for name, meaning, entries in [
        ("STATES", "The controller's states, measured from the operating point.", tables.states),
        ("READINGS", "(state, signal, level at the operating point)", tables.readings),
        ("INPUTS", "(name, level, low, high, [(state, gain)])", tables.inputs),
        ("UPDATES", "(state, [(state or, after those, input; weight)])", tables.updates),
        ("INTEGRATORS", "(state, tracked state, main input, gain on it)", tables.integrators),
        ("REFERENCES", "(state that holds a set point, its integrator)", tables.references),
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
