"""Files of test rigs: National Instruments' TDMS and ASAM's MDF. Each needs an extra."""

import importlib
import io
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from h2synth.core.arrays import Array, as_array
from h2synth.core.errors import InputError
from h2synth.data.files.arrays import table_of_leaves
from h2synth.data.files.channels import Channels, Readings, chained
from h2synth.data.files.dates import since_epoch
from h2synth.data.files.packing import foreign, require_modest
from h2synth.data.files.table import Request, Table

TDMS, MDF = b"TDSm", (b"MDF     ", b"UnFinMF ")


def _library(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"reading {extra.upper()} files needs an extra. Run: pip install 'h2synth[{extra}]'"
        ) from None


def read_tdms(raw: bytes, request: Request) -> Table | Channels:
    reader = _library("nptdms", "tdms").TdmsFile
    with foreign("TDMS"):
        about = reader.read_metadata(io.BytesIO(raw))
        require_modest(sum(8 * len(one) for group in about.groups() for one in group.channels()), raw)
        found = {
            (group.name, one.name): one
            for group in reader.read(io.BytesIO(raw)).groups()
            for one in group.channels()
            if len(one)
        }
        if not found or not all("wf_increment" in one.properties for one in found.values()):
            return table_of_leaves([(path, one[:]) for path, one in found.items()], request)
        begins = {
            path: one.properties.get("wf_start_time", np.datetime64(0, "s")) for path, one in found.items()
        }
        signals = []
        for path, one in found.items():
            begin = since_epoch(begins[path] - min(begins.values())) + one.properties.get(
                "wf_start_offset", 0.0
            )
            signals.append((*path, begin + one.properties["wf_increment"] * np.arange(len(one)), one[:]))
    return _channels(signals)


def read_mdf(raw: bytes) -> Channels:
    reader = _library("asammdf", "mdf").MDF
    with foreign("MDF"), reader(io.BytesIO(raw)) as file:
        counts = [(group.channel_group, len(group.channels)) for group in file.groups]
        require_modest(
            sum(about.cycles_nr * max(16 * width, about.samples_byte_nr) for about, width in counts), raw
        )
        signals = []
        for number, group in enumerate(file.groups):
            for index in (k for k in range(len(group.channels)) if k != file.masters_db.get(number)):
                # Samples that the logger has marked invalid are left out.
                one = file.get(group=number, index=index)
                signals.append((f"group_{number + 1}", one.name, one.timestamps, np.array(one.samples)))
    return _channels(signals)


def _channels(signals: Sequence[tuple[str, str, Array, Array]]) -> Channels:
    """Each signal comes with its group, name, times in seconds and values."""
    counts, readings, left_out = Counter(name for _, name, _, _ in signals), {}, {}
    for group, name, clock, values in signals:
        name = f"{group}.{name}" if counts[name] > 1 or name == "time" else name
        if values.ndim == 1 and len(values) and values.dtype.kind in "fiub":
            fields = as_array(clock, f"the times of {name!r}"), as_array(values, repr(name), allow_nan=True)
            readings[name] = Readings(
                np.zeros(len(values), int), *fields, 1 + np.arange(len(values))
            ).in_order()
        else:
            left_out[name] = "it is no vector of numbers"
    if not readings:
        raise InputError("it holds no channel of numbers.")
    return Channels(readings, chained(list(readings.values())).in_order(), "time", "s", True, left_out)
