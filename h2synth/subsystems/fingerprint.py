"""Digests that tie results and checkpoints to their problem.

What goes into a digest is part of the file formats: change it only with a format number.
"""

import hashlib
from collections.abc import Iterable, Mapping
from typing import Any

import attrs
import numpy as np

from h2synth._extensible import own_attributes
from h2synth._frozen import remembered
from h2synth.identification.confidence import ConfidenceSet
from h2synth.multipliers.interface import Multiplier
from h2synth.subsystems.fitted import FittedSubsystem
from h2synth.subsystems.interface import Subsystem
from h2synth.subsystems.options import FIT
from h2synth.uncertainty.interface import OwnMultiplier, UncertaintySet

LATER_FIELDS = (
    "neighbor_inputs",
    "channels",
    "disturbances",
    "integral",
    "load",
    "input_shift",
    "sensor_error",
    "lags",
)


def digest(value: Any) -> str:
    """Hash nested text, numbers, arrays and sets, the same on every machine."""
    hashed = hashlib.sha256()
    for chunk in _chunks(value):
        hashed.update(len(chunk).to_bytes(8, "little"))
        hashed.update(chunk)
    return hashed.hexdigest()[:32]


@remembered
def fingerprint(subsystem: Subsystem) -> str:
    """Hash all that a subsystem knows."""
    if isinstance(subsystem, FittedSubsystem):
        return fingerprint(subsystem.origin)
    data, s = subsystem.data, subsystem
    recording = None if data is None else [data.signals, data._continues]
    model = attrs.astuple(s.lft, recurse=False)
    # What format 1 did not have at first counts only where it is used.
    later = [(field, getattr(s, field)) for field in LATER_FIELDS if getattr(s, field, None)]
    later += [("downsample", s.downsample)] * (s.downsample > 1) + [("operating_point", FIT)] * (
        s.operating_point == FIT
    )
    return digest(
        [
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
            *later,
        ]
    )


def _chunks(value: Any) -> Iterable[bytes]:
    if value is None or isinstance(value, str):
        yield b"\0" if value is None else value.encode("utf-8", "surrogatepass")
    elif isinstance(value, np.ndarray | np.generic | int | float):
        # Neither the sign of a zero nor the bits of a nan carry meaning.
        array = np.where(np.isnan(value), np.inf, np.asarray(value, float) + 0.0)
        yield str(array.shape).encode()
        yield array.astype("<f8").tobytes()
    elif isinstance(value, Mapping):
        yield from _chunks(list(value.items()))
    elif isinstance(value, list | tuple):
        yield b"[%d]" % len(value)
        for item in value:
            yield from _chunks(item)
    else:
        yield type(value).__name__.encode()
        described = isinstance(value, UncertaintySet | Multiplier | ConfidenceSet) and not isinstance(
            value, OwnMultiplier
        )
        if described and attrs.has(type(value)):
            yield from _chunks(attrs.astuple(value, recurse=False))  # type: ignore[arg-type]
            if own := [
                item for name, item in sorted(own_attributes(value).items()) if not name.startswith("_")
            ]:
                yield from _chunks(own)
        elif described:
            yield from _chunks(
                [item for name, item in sorted(vars(value).items()) if not name.startswith("_")]
            )
