"""National Instruments' TDMS files."""

import io
import itertools
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from h2synth.core.arrays import Array
from h2synth.data.episodes import JITTER
from h2synth.data.files.arrays import source_of_leaves
from h2synth.data.files.channels import Channels
from h2synth.data.files.dates import since_epoch
from h2synth.data.files.packing import foreign, require_modest
from h2synth.data.files.table import Request, Table, warn
from h2synth.data.files.traces import Trace, channels_of_traces, library
from h2synth.data.times import SECONDS, looks_like_time, unit_in

TDMS = b"TDSm"
TIMING = "wf_start_time", "wf_start_offset", "wf_increment"
# LabVIEW counts from 1904, and gives a time in that year to a waveform that has no date.
DATED = np.datetime64("1905")


class Stretch(NamedTuple):
    """The timing that a channel has from its sample number ``first`` on."""

    first: int
    start: Any
    offset: float
    period: float


def read_tdms(raw: bytes, request: Request) -> Table | Channels:
    reader, found, left_out = library("nptdms", "tdms").TdmsFile, {}, {}
    with foreign("TDMS"):
        about = reader.read_metadata(io.BytesIO(raw))
        require_modest(sum(8 * len(one) for group in about.groups() for one in group.channels()), raw)
        for one in (one for group in reader.read(io.BytesIO(raw)).groups() for one in group.channels()):
            try:
                found[one] = one[:]
            except (ValueError, KeyError, NotImplementedError) as error:
                left_out[one.name] = f"its scaling cannot be applied ({error})"
        found = {one: values for one, values in found.items() if len(values)}
        waveforms = [one for one in found if 0 < one.properties.get("wf_increment", 0) < np.inf]
        if not waveforms:
            leaves: Any = [((one.group_name, one.name), values) for one, values in found.items()]
            return source_of_leaves(leaves, request, left_out)
        changes = _timing_changes(raw)
        stretches = {one: _stretches(one, changes[one.path]) for one in waveforms}
        stamps = {one: values for one, values in found.items() if _holds_dates(values)}
        starts = [own.start for own in itertools.chain(*stretches.values()) if own.start is not None]
        starts += [values[0] for values in stamps.values()]
        origin = min([start for start in starts if start >= DATED], default=None)
        traces = _traces(found, stretches, stamps, origin, left_out)
    return channels_of_traces(traces, left_out, origin=None if origin is None else float(since_epoch(origin)))


def _holds_dates(values: Array) -> bool:
    return values.dtype.kind == "M" and len(values) > 1 and bool(values[-1] > values[0] >= DATED)


def _traces(
    found: dict[Any, Array],
    stretches: dict[Any, list[Stretch]],
    stamps: dict[Any, Array],
    origin: Any,
    left_out: dict[str, str],
) -> list[Trace]:
    """Channels of one group and length take their times from a channel of dates, or else from each other."""
    own, siblings = dict[Any, Any](), defaultdict[tuple[str, int], list[Any]](list)
    for one, values in found.items():
        siblings[one.group_name, len(values)].append(one)
        axis = str(one.properties.get("wf_xunit_string") or "s")
        if one in stamps:
            own[one] = since_epoch(values - origin), 0
        elif one in stretches and (unit := unit_in(axis)):
            own[one] = _clock(one.name, len(values), stretches[one], origin, SECONDS[unit])
        elif one in stretches:
            left_out[one.name] = f"its axis is in {axis}, and is no time"
        elif values.dtype.kind in "fiu" and looks_like_time(one.name, values[:100]):
            unit = unit_in(f"{one.name} {one.properties.get('unit_string', '')}")
            own[one] = SECONDS[unit or "s"] * values, 0
    traces = []
    for group in siblings.values():
        dated, timed = [one for one in group if one in stamps], [one for one in group if one in own]
        clocks = dated or [one for one in timed if one not in stretches]
        agree = all(np.array_equal(own[one][0], own[timed[0]][0]) for one in timed)
        for one in (one for one in group if one.name not in left_out):
            lenders = dated or [one] * (one in own) or clocks or timed * agree
            if one in clocks or not lenders:
                left_out[one.name] = "it holds times" if one in clocks else "it has no times of its own"
            else:
                clock, episodes = own[lenders[0]]
                traces.append(Trace(one.group_name, one.name, clock, found[one], episodes))
    return traces


def _timing_changes(raw: bytes) -> dict[str, dict[int, dict[str, Any]]]:
    """Return what each channel states of its timing, by the number of its samples before that.

    A recording that pauses states a new start. The library keeps only the last, so its reading is watched.
    """
    changes, counts = defaultdict[str, dict[int, dict[str, Any]]](dict), dict[str, int]()

    class Watched(library("nptdms.reader", "tdms").TdmsReader):  # type: ignore[misc]
        def _update_object_properties(self, properties: Any, *others: Any) -> None:
            super()._update_object_properties(properties, *others)
            for path, stated in (properties or {}).items():
                timing = {key: value for key, value in stated if key in TIMING}
                changes[path].setdefault(counts.get(path, 0), {}).update(timing)
            counts.update({path: one.num_values for path, one in self.object_metadata.items()})

    Watched(io.BytesIO(raw)).read_metadata()
    return changes


def _stretches(channel: Any, changes: dict[int, dict[str, Any]]) -> list[Stretch]:
    """A property holds from the start until it is stated anew. With no pause, its last value counts."""

    def stretch(first: int, timing: dict[str, Any]) -> Stretch:
        start, offset, period = (timing.get(key, 0.0) for key in TIMING)
        start = start.as_datetime64() if hasattr(start, "as_datetime64") else start
        return Stretch(first, start if isinstance(start, np.datetime64) else None, offset, period)

    timing = {key: value for stated in reversed(changes.values()) for key, value in stated.items()}
    found = [stretch(0, timing | changes.get(0, {}))]
    for first, stated in changes.items():
        timing |= stated
        if first < len(channel) and (new := stretch(first, timing))[1:] != found[-1][1:]:
            found.append(new)
    return found if len(found) > 1 else [stretch(0, channel.properties)]


def _clock(name: str, count: int, stretches: list[Stretch], origin: Any, unit: float) -> tuple[Array, Array]:
    """Return each sample's time and episode."""
    clock, episodes, due, before = np.empty(count), np.zeros(count, int), -np.inf, None
    for own, last in zip(stretches, [*(one.first for one in stretches[1:]), count]):
        begin, period = unit * own.offset, unit * own.period
        if own.start is not None:
            begin += float(since_epoch(own.start - (origin if own.start >= DATED else np.datetime64("1904"))))
        if (own.start, own.offset) == before or abs(begin - due) < JITTER * period:
            begin = due
        elif begin < due:
            warn(f"The clock of {name!r} falls back at sample {own.first + 1}. A new episode starts there.")
            episodes[own.first :] += 1
        clock[own.first : last] = begin + period * np.arange(last - own.first)
        due, before = clock[last - 1] + period, (own.start, own.offset)
    return clock, episodes
