"""ASAM's MDF files."""

import datetime
import io
from typing import Any

import numpy as np

from h2synth.core.arrays import Array
from h2synth.data.files.arrays import source_of_leaves
from h2synth.data.files.channels import Channels
from h2synth.data.files.numbers import is_lost
from h2synth.data.files.packing import foreign, require_modest
from h2synth.data.files.table import Request, Table, warn
from h2synth.data.files.traces import Trace, as_words, channels_of_traces, library

MDF = b"MDF     ", b"UnFinMF "
# What a group's master channel counts, by its sync type, if that is not the time.
OTHER_AXES = {2: "an angle", 3: "a distance", 4: "an index"}


def read_mdf(raw: bytes, request: Request) -> Table | Channels:
    reader = library("asammdf", "mdf").MDF
    with foreign("MDF"), reader(io.BytesIO(raw)) as file:
        counts = [(group.channel_group, len(group.channels)) for group in file.groups]
        require_modest(
            sum(about.cycles_nr * max(16 * width, about.samples_byte_nr) for about, width in counts), raw
        )
        timed, untimed, left_out = list[Trace](), list[Trace](), {}
        for number, group in enumerate(file.groups):
            master = file.masters_db.get(number)
            sync = 4 if master is None else getattr(group.channels[master], "sync_type", 1)
            for index in (k for k in range(len(group.channels)) if k != master):
                # Samples that the logger has marked invalid are left out.
                one = file.get(group=number, index=index, raw=True)
                trace = Trace(f"group_{number + 1}", one.name, one.timestamps, _physical(one))
                (untimed if sync in OTHER_AXES else timed).append(trace)
                if sync in OTHER_AXES:
                    left_out[one.name] = f"it is recorded against {OTHER_AXES[sync]}, and not the time"
        start = file.header.start_time
        origin = start.replace(tzinfo=start.tzinfo or datetime.UTC).timestamp()
    if untimed and not timed:
        return source_of_leaves([((one.group, one.name), one.values) for one in untimed], request)
    return channels_of_traces(timed, left_out, origin=origin or None)


def _physical(signal: Any) -> Array:
    """Apply a channel's conversion. If that names more than two states, they keep their numbers."""
    codes, values = np.asarray(signal.samples), np.array(signal.physical().samples)
    if values.dtype.kind not in "SUO" or codes.dtype.kind not in "fiu" or values.ndim != 1:
        return values
    words = as_words(values)
    lost = {word: is_lost(word) for word in dict.fromkeys(words)}
    if len(lost) - sum(lost.values()) <= 2:
        return values
    warn(f"{signal.name!r} has several named states, which are read as their numbers.")
    return np.where([lost[word] for word in words], np.nan, codes)
