"""Validating what a subsystem says of its log and of its loop in closed-loop operation."""

from collections.abc import Collection, Mapping
from typing import Any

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
        "limits": input_limits(s.limits, s.inputs),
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


def input_limits(table: Any, inputs: Collection[str]) -> Mapping[str, tuple[float, float]]:
    require_keys(table, inputs, "limits")
    limits = {}
    for name, pair in table.items():
        # TOML's inf leaves one side open.
        ends = as_array(
            [_finite(end) for end in pair] if isinstance(pair, list | tuple) else pair, f"limits.{name}"
        )
        if ends.shape != (2,) or not ends[0] < ends[1]:
            raise InputError(f"limits.{name} must be [low, high] with low below high, not {pair!r}.")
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
