"""Digests that tie results and checkpoints to their problem.

What goes into a digest is part of the file formats: change it only with a format number.
"""

import hashlib
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from h2synth.core.extensible import own_attributes
from h2synth.core.immutable import remembered
from h2synth.model.equations.subsystem import EquationSubsystem
from h2synth.model.options import FIT
from h2synth.model.subsystem import Subsystem
from h2synth.sets.confidence import ConfidenceSet
from h2synth.sets.multiplier import Multiplier
from h2synth.sets.uncertainty import OwnMultiplier, UncertaintySet

LATER_FIELDS = (
    "neighbor_inputs",
    "channels",
    "disturbances",
    "integral",
    "load",
    "input_shift",
    "sensor_error",
    "lags",
    "link_delay",
    "stable",
    "signs",
    "sectors",
    "frequency_weights",
)
_LISTS, _NUMBERS = (list, tuple), (np.ndarray, np.generic, int, float)


def digest(value: Any) -> str:
    """Hash nested text, numbers, arrays and sets, the same on every machine."""
    chunks: list[bytes] = []
    _gather(value, chunks)
    hashed = hashlib.sha256()
    for chunk in chunks:
        hashed.update(len(chunk).to_bytes(8, "little"))
        hashed.update(chunk)
    return hashed.hexdigest()[:32]


@remembered
def fingerprint(subsystem: Subsystem) -> str:
    """Hash all that a subsystem knows."""
    s = subsystem.stated
    recording = None if s.data is None else [s.data.signals, s.data.continues]
    model = attrs.astuple(s.lft, recurse=False)
    # What format 1 did not have at first counts only where it is used.
    later = {field: getattr(s, field) for field in LATER_FIELDS}
    later |= {
        "downsample": s.downsample > 1 and s.downsample,
        "operating_point": s.operating_point == FIT and FIT,
        "setpoints": s.data and {y: s.data.aside[column] for y, column in s.setpoints.items()},
    }
    later["clipped"] = [u for u in s.sectors if u in s.limits]
    if isinstance(s, EquationSubsystem):
        later |= {s.key: s.laws.texts, "parameters": s.parameters}
    first = (
        s.name,
        s.states,
        s.inputs,
        s.neighbors,
        model,
        s.B_d,
        s.Q,
        s.R,
        s.C,
        s.D,
        recording,
        s.noise,
        s.prior,
    )
    return digest([*first, *(item for item in later.items() if item[1])])


def _gather(value: Any, chunks: list[bytes]) -> None:
    if value is None or isinstance(value, str):
        chunks.append(b"\0" if value is None else value.encode("utf-8", "surrogatepass"))
    elif isinstance(value, _LISTS):
        chunks.append(b"[%d]" % len(value))
        for item in value:
            _gather(item, chunks)
    elif isinstance(value, _NUMBERS):
        # Neither the sign of a zero nor the bits of a nan carry meaning.
        array = np.fmin(np.asarray(value, float) + 0.0, np.inf)
        chunks.append(str(array.shape).encode())
        chunks.append(np.asarray(array, "<f8").tobytes())
    elif isinstance(value, Mapping):
        _gather(list(value.items()), chunks)
    else:
        chunks.append(type(value).__name__.encode())
        if isinstance(value, UncertaintySet | Multiplier | ConfidenceSet) and not isinstance(
            value, OwnMultiplier
        ):
            declared = attrs.has(type(value))
            if declared:
                _gather(attrs.astuple(value, recurse=False), chunks)  # type: ignore[arg-type]
            added = own_attributes(value) if declared else vars(value)
            if (own := [added[name] for name in sorted(added) if not name.startswith("_")]) or not declared:
                _gather(own, chunks)
