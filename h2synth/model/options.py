"""Validating what a subsystem says of its log and of its loop in closed-loop operation."""

from collections.abc import Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np

from h2synth.core.arrays import LARGEST, as_array, as_count, as_names, as_number, require_keys
from h2synth.core.errors import InputError, require_among
from h2synth.core.immutable import FrozenMapping
from h2synth.core.limits import HORIZON, LINK_DELAY, require_at_most
from h2synth.sets.confidence import ConfidenceSet

FIT = "fit"


def operating_options(subsystem: Any) -> dict[str, Any]:
    """Return those fields of a subsystem, validated and frozen."""
    s = subsystem
    options = {
        "integral": _integral(s.integral, s.states),
        "load": _sizes(s.load, s.inputs, "load"),
        "limits": ranges(s.limits, s.inputs, "limits"),
        "bands": ranges(s.bands, s.states, "bands"),
        "rate_limits": _rates(s.rate_limits, s.inputs),
        "max_order": None if s.max_order is None else as_count(s.max_order, "max_order", 0),
        "operating_point": _operating_point(s.operating_point, s.signal_names),
        "downsample": as_count(s.downsample, "downsample"),
        "input_shift": as_count(s.input_shift, "input_shift", 0),
        "link_delay": as_count(s.link_delay, "link_delay", 0),
        "horizon": None if s.horizon is None else as_count(s.horizon, "horizon"),
        "sensor_error": _sizes(s.sensor_error, (*s.neighborhood, *s.disturbances), "sensor_error"),
    }
    require_at_most("link_delay", s.link_delay, LINK_DELAY, "Lengthen the period with downsample.")
    require_at_most("horizon", s.horizon or 0, HORIZON, "The bound h2_bound holds for any horizon.")
    if options["sensor_error"] and isinstance(s.noise, ConfidenceSet):
        raise InputError(
            "sensor_error is a hard bound, and a confidence set takes the states as exact. State a noise "
            "bound beside it, or name the signals as outputs and drop it."
        )
    return options


def stated_knowledge(subsystem: Any) -> dict[str, Any]:
    """Return what the user of a subsystem with outputs vouches for, validated and frozen."""
    s, signs = subsystem, dict[str, Any]()
    for field in ("dither", "stable"):
        if not isinstance(getattr(s, field), bool):
            raise InputError(f"{field} must be true or false, not {getattr(s, field)!r:.40}.")
    require_keys(s.signs, (*s.inputs, *s.foreign_inputs), "signs, as in signs.INPUT.OUTPUT = 1,")
    for u, table in s.signs.items():
        require_keys(table, s.neighborhood, f"signs.{u}, as in signs.{u}.OUTPUT = 1,")
        for y, sign in table.items():
            if isinstance(sign, bool) or not (isinstance(sign, Real) and sign in (1, -1)):
                raise InputError(f"signs.{u}.{y} must be 1 or -1, not {sign!r:.40}.")
        signs[u] = FrozenMapping({y: int(sign) for y, sign in table.items()})
    require_keys(s.setpoints, s.states, "setpoints")
    for y, column in s.setpoints.items():
        if not isinstance(column, str) or column in s.signal_names:
            raise InputError(
                f"setpoints.{y} must name the column of the log that held this set point, which is none of "
                f"the subsystem's signals. It is {column!r:.40}."
            )
    return {"signs": FrozenMapping(signs), "setpoints": FrozenMapping(s.setpoints)}


def tolerated_weights(subsystem: Any) -> dict[str, Any]:
    """Return Q and R for the signals that have a tolerance. The others beside them weigh 1."""
    s, weights = subsystem, {}
    require_keys(s.tolerance, (*s.states, *s.inputs), "tolerance")
    sizes = {x: as_number(size, f"tolerance.{x}", positive=True) for x, size in s.tolerance.items()}
    for field, names in [("Q", s.states), ("R", s.inputs)]:
        if named := [x for x in names if x in sizes]:
            if stated := [key for key in (field, "C", "D") if getattr(s, key) is not None]:
                raise InputError(f"{stated[0]} and tolerance.{named[0]} both weigh that signal. Keep one.")
            weights[field] = np.diag([max(sizes.get(x, 1.0), LARGEST**-0.5) ** -2 for x in names])
    return weights


def _integral(value: Any, tracked: Collection[str]) -> Mapping[str, float | None]:
    """A weight of None is chosen later, from the signal's own weight."""
    weights = dict(value) if isinstance(value, Mapping) else dict.fromkeys(as_names(value, "integral"))
    for name, weight in weights.items():
        require_among(name, tracked, f"integral lists {name!r}, which it does not measure.")
        weights[name] = (
            None if weight in (None, "auto") else as_number(weight, f"integral.{name}", positive=True)
        )
    return FrozenMapping(weights)


def _sizes(table: Any, names: Collection[str], field: str) -> Mapping[str, float]:
    require_keys(table, names, field)
    sizes = {name: as_number(size, f"{field}.{name}") for name, size in table.items()}
    return FrozenMapping({name: size for name, size in sizes.items() if size})


def _rates(table: Any, inputs: Collection[str]) -> Mapping[str, float]:
    require_keys(table, inputs, "rate_limits")
    return FrozenMapping({u: as_number(rate, f"rate_limits.{u}", positive=True) for u, rate in table.items()})


def ranges(table: Any, names: Collection[str], field: str) -> Mapping[str, tuple[float, float]]:
    require_keys(table, names, field)
    limits = {}
    for name, pair in table.items():
        # TOML's inf leaves one side open.
        ends = as_array(
            [_finite(end) for end in pair] if isinstance(pair, list | tuple) else pair, f"{field}.{name}"
        )
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise InputError(f"{field}.{name} must be [low, high] with low below high, not {pair!r}.")
        limits[name] = float(ends[0]), float(ends[1])
    return FrozenMapping(limits)


def _finite(end: Any) -> Any:
    return max(min(end, LARGEST), -LARGEST) if isinstance(end, float) and end == end else end


def _operating_point(value: Any, signals: Collection[str]) -> str | Mapping[str, float]:
    if isinstance(value, str):
        if value != FIT:
            raise InputError(f'operating_point must be "fit" or a table of values, not {value!r:.40}.')
        return value
    require_keys(value, signals, "operating_point")
    return FrozenMapping(
        {
            name: as_number(level, f"the operating point of {name!r}", signed=True)
            for name, level in value.items()
        }
    )
