"""The fixed text of the exported Python file, around the step itself."""

HEADING = '''"""A feedback controller, written by h2synth. {needs}

    controller = Controller()
    controller.reset(measurements, inputs)    # to take over a running plant
    inputs = controller.step(measurements)    # once every controller.dt, in the log's own units

If a reading is lost, step raises ValueError and changes nothing: keep the last inputs, and go on in the next
period. After a longer loss, call reset. Controller(lost="predict") goes on with the model's prediction
instead. The guarantee does not cover such periods, nor those in which an input is held or a limit acts.
"""

import math
from types import SimpleNamespace
'''
PROGRAMS = "Its limits need the package osqp."
RUNTIME = '''\
class Controller:
    """Call step once every dt, and apply the inputs that it returns at once, until the next call.

    After a step, ``lost`` names the readings that it did without, ``saturated`` the inputs at a limit,
    ``corrected`` those that a program moved, and ``alarms`` the readings that have not fitted the model.
    """

    dt, horizon = DT, Constants.HORIZON
    measurements, inputs, tracked = tuple(MEASURED), tuple(INPUTS), tuple(TRACKED)

    def __init__(self, lost="raise"):
        if lost not in ("raise", "predict"):
            raise ValueError(f'lost must be "raise" or "predict", not {lost!r}.')
        self._predicts = lost == "predict"
        self._solvers = [solver_of(*program[4:], SETTINGS) for program in PROGRAMS]
        self.reset()

    def reset(self, measurements=None, inputs=None):
        """Take over a plant that rests at these values, or by default at the operating point.

        They become the set points and the operating point, so the inputs stay as they are until the plant
        or a set point moves. An error changes nothing.
        """
        if (measurements is None) != (inputs is None):
            raise ValueError("reset needs both the measurements and the inputs, or neither.")
        c = SimpleNamespace(joining=inputs is not None, **{name: [0.0] * count for name, count in MEMORY})
        if c.joining:
            c.measured = [_reading(measurements, name) for name in MEASURED]
            c.inputs = [_number(inputs, name) for name in INPUTS]
        start(c, Constants)
        self._memory, self._plans = c, {}
        self.levels = dict(zip(TRACKED, c.setpoints))
        self.setpoints = dict(self.levels)
        self.lost = self.saturated = self.corrected = self.alarms = ()

    def step(self, measurements, setpoints=None, manual=None, applied=None, bands=None):
        """Return the inputs by name. An error changes nothing.

        ``manual`` holds some inputs at the operator's values for this step, and ``applied`` is what really
        acted in the last period. Set points, and bands as (low, high), hold until changed. A list of either
        is a schedule: its first entry is for now, and one more falls due at each step.
        """
        c, t = self._memory, Constants
        readings = [self._read(measurements, name) for name in MEASURED]
        manual, applied = _of_inputs(manual), _of_inputs(applied)
        plans = {key: plan[1:] or plan for key, plan in self._plans.items()} | _plans(setpoints, bands)
        for name in TRACKED:
            if len(self._plans.get(name, ())) < 2 and name not in (setpoints or ()):
                plans[name] = [_number(self.setpoints, name)]
        self._plans, self.setpoints = plans, {name: plans[name][0] for name in TRACKED}
        c.setpoints, c.lost = list(self.setpoints.values()), [value is None for value in readings]
        c.measured = [value or 0.0 for value in readings]
        c.is_manual, c.manual = [name in manual for name in INPUTS], [manual.get(name) for name in INPUTS]
        if applied:
            c.applied = [applied.get(name, asked) for name, asked in zip(INPUTS, c.inputs)]
            follow(c, t)
        if PROGRAMS:
            self._schedule()
        sense(c, t)
        propose(c, t)
        if PROGRAMS:
            self._correct()
        act(c, t)
        self.lost, self.alarms = _flagged(MEASURED, c.lost), _flagged(MEASURED, c.alarms)
        self.saturated, self.corrected = _flagged(INPUTS, c.saturated), _flagged(INPUTS, c.corrections)
        return dict(zip(INPUTS, c.inputs))

    def _read(self, measurements, name):
        try:
            return _reading(measurements, name)
        except ValueError:
            if self._predicts:
                return None
            raise

    def _schedule(self):
        def ahead(plan):
            return [plan[min(k + 1, len(plan) - 1)] for k in range(self.horizon)]

        c = self._memory
        c.later = [value - self.setpoints[name] for name in TRACKED for value in ahead(self._plans[name])]
        for k, name in enumerate(BANDED):
            if plan := self._plans.get(("band", name)):
                own = slice(k * self.horizon, (k + 1) * self.horizon)
                c.lowest[own], c.highest[own] = zip(*ahead(plan))

    def _correct(self):
        frame(c := self._memory, Constants)
        for solver, (first, count, begin, end, _, _) in zip(self._solvers, PROGRAMS):
            found = corrections_of(solver, c.lower[begin:end], c.upper[begin:end], count)
            c.corrections[first : first + count] = found


def _flagged(names, flags):
    return tuple(name for name, flag in zip(names, flags) if flag)


def _number(table, name, key=None):
    try:
        value = float(table[name if key is None else key])
    except (LookupError, TypeError, ValueError, OverflowError):
        value = math.nan
    if not abs(value) <= LARGEST:
        raise ValueError(f"{name!r} is missing, or is not a finite number.")
    return value


def _reading(table, name):
    value = _number(table, name)
    if (name, value) in MARKERS:
        raise ValueError(f"{name!r} is {value:g}, which marks a lost reading.")
    return value


def _of_inputs(table):
    for name in table or ():
        if name not in INPUTS:
            raise ValueError(f"{name!r} is no input. The inputs are {INPUTS}.")
    return {name: _number(table, name) for name in table or ()}


def _is_list(value):
    return isinstance(value, (list, tuple)) or getattr(value, "ndim", 0) > 0


def _plans(setpoints, bands):
    plans = {}
    for name in setpoints or ():
        if name not in TRACKED:
            raise ValueError(f"{name!r} has no set point. List it under integral, and design again.")
        plan = list(setpoints[name]) if _is_list(setpoints[name]) else [setpoints[name]]
        plans[name] = [_number(plan, name, k) for k in range(len(plan) or 1)]
    for name in bands or ():
        if name not in BANDED:
            raise ValueError(f"{name!r} has no band. Give it one in the problem, and export again.")
        try:
            plan = bands[name] if _is_list(bands[name][0]) else [bands[name]]
            plan = [(max(float(low), -LARGEST), min(float(high), LARGEST)) for low, high in plan]
        except (LookupError, TypeError, ValueError):
            plan = [(1, 0)]
        if not all(low <= high for low, high in plan):
            raise ValueError(f"The band of {name!r} must be (low, high), or a list of such pairs.")
        plans["band", name] = plan
    return plans
'''
