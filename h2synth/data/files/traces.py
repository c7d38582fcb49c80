"""From signals that come with their own clocks, in any format, to channels."""

import importlib
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from h2synth.core.arrays import LARGEST, Array
from h2synth.core.errors import InputError
from h2synth.data.files.cells import JUNK, Column
from h2synth.data.files.channels import Channels, Readings, chained
from h2synth.data.files.table import NO_VECTOR, warn

TIME = "time"


class Trace(NamedTuple):
    """One signal's times, and its numbers or words. Its episodes are numbered from 0."""

    group: str
    name: str
    clock: Array
    values: Array
    episodes: Array | int = 0


def library(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"reading {extra.upper()} files needs an extra. Run: pip install 'h2synth[{extra}]'"
        ) from None


def channels_of_traces(
    traces: Sequence[Trace], left_out: Mapping[str, str], unit: str | None = "s", origin: float | None = None
) -> Channels:
    counts, readings, reasons = Counter(one.name for one in traces), {}, dict(left_out)
    names = [f"{t.group}.{t.name}" if counts[t.name] > 1 or t.name == TIME else t.name for t in traces]
    counts = Counter(names)
    for name, one in zip(names, traces):
        values = _numbers(name, one.values) if counts[name] == 1 else f"{counts[name]} signals have this name"
        if isinstance(values, str):
            reasons[name] = values
            continue
        rows, clock = np.arange(len(values)), np.asarray(one.clock, float)
        if not (timed := np.abs(clock) <= LARGEST).all():
            warn(f"Samples of {name!r} with no time, the first number {timed.argmin() + 1}, are left out.")
        readings[name] = Readings(one.episodes + 0 * rows, clock, values, 1 + rows).taking(timed).in_order()
    if not readings:
        why = "".join(f" {name!r} is left out: {reason}." for name, reason in list(reasons.items())[:3])
        raise InputError(f"it holds no channel of numbers.{why}")
    span = chained(list(readings.values())).in_order()
    return Channels(readings, span, TIME, unit, unit == "s", reasons, origin)


def as_words(values: Array) -> list[str]:
    return [one.decode("utf-8", "replace") if isinstance(one, bytes) else str(one) for one in values.tolist()]


def _numbers(name: str, values: Array) -> Array | str:
    """Return a signal's values, or why it is none."""
    if values.ndim != 1 or not len(values) or values.dtype.kind not in "fiubSUO":
        return NO_VECTOR
    if values.dtype.kind in "SUO":
        (column := Column(name)).add(as_words(values), ".", 1 + np.arange(len(values)))
        is_signal = column.is_switch or (column.kind == "number" and not column.refusal)
        return column.values() if is_signal else "it holds text, and not just two words"
    values = values.astype(float)
    if (beyond := np.abs(values) > LARGEST).mean() >= JUNK:
        return "many of its values are not finite"
    if beyond.any():
        warn(
            f"Values of {name!r} that are not finite, the first number {beyond.argmax() + 1}, count as lost."
        )
    return np.where(beyond, np.nan, values)
