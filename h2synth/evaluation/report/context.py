"""What a report says beside its result: where that came from, the units, and what it is compared with."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from typing import Any

import attrs

from h2synth.data.files.headers import unit_of
from h2synth.design.results.baseline import Baseline
from h2synth.model.network import Network

# The signals in one plot, and the width of a page in inches.
SHOWN_SIGNALS, WIDE = 3, 9.0


@attrs.frozen
class Context:
    network: Network
    files: Sequence[Any]
    units: Mapping[str, str]
    baseline: Baseline | None

    def unit(self, signal: str) -> str:
        return unit_of(signal, self.units)

    def label(self, signal: str) -> str:
        return f"{signal} ({self.units[signal]})" if self.units.get(signal) else signal

    @property
    def time_unit(self) -> str:
        if self.network.dt is None:
            return "steps"
        logged = next((s.data.time_unit for s in self.network if s.data is not None), None)
        return self.units.get("dt") or logged or "time units of the log"

    def digests(self) -> list[tuple[str, str]]:
        """Return each file with its SHA-256 digest, as sha256sum prints it."""
        return [(str(path), _digest(path)) for path in self.files]


def _digest(path: Any) -> str:
    if not os.path.isfile(path):
        return "not found"
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
