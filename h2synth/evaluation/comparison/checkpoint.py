"""The finished rows of a sweep, in a file with one JSON object to a line."""

import contextlib
import inspect
import json
import math
import os
import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import attrs
import numpy as np

from h2synth.controllers.controller import Controller, Dynamics, Memory
from h2synth.controllers.gains import Gain
from h2synth.controllers.systems import is_system
from h2synth.core import limits
from h2synth.core.errors import input_error
from h2synth.core.storage import PathLike, read_bytes, require_writable, write_atomically
from h2synth.data.dataset import Dataset
from h2synth.evaluation.comparison.table import Attempt
from h2synth.evaluation.simulation.scores import Score
from h2synth.model.fingerprint import digest
from h2synth.version import __version__

HEADING = {"format": 1, "kind": "comparison"}
# Within so many other objects, one is known by its type alone. That also ends any cycle.
DEEPEST = 8


class Checkpoint:
    """With no path, it keeps nothing."""

    def __init__(self, path: PathLike | None) -> None:
        self.path, self.rows = path, dict[str, Attempt]()
        if path is None:
            return
        require_writable(path)
        if not os.path.exists(path) or not os.path.getsize(path):
            write_atomically(path, json.dumps(HEADING) + "\n")
        first, *lines = read_bytes(path, limits.RESULT_FILE_BYTES).splitlines()
        if first != json.dumps(HEADING).encode():
            raise input_error(path, "this is no comparison's checkpoint of format 1. Name another file.")
        for line in lines:
            # A line that a crash has cut short is computed again.
            with contextlib.suppress(ValueError, KeyError, TypeError, AttributeError):
                entry = json.loads(line)
                self.rows[entry["key"]] = _row(entry["row"])

    def add(self, key: str, row: Attempt) -> None:
        """An error is not kept, since its cause may be gone the next time."""
        if self.path is None or row.status == "error" or key in self.rows:
            return
        text = json.dumps({"key": key, "row": row}, default=_content)
        try:
            with open(self.path, "a", encoding="utf-8") as file:
                file.write(f"\n{text}")
        except OSError as error:
            raise input_error(self.path, f"cannot be written ({error.strerror}).") from None


def key_of(*parts: Any) -> str:
    """Hash all that a row depends on: data, options, and the text of a user's classes and functions."""
    return digest([__version__, _described(parts, DEEPEST)])


def _described(value: Any, depth: int) -> Any:
    inner = partial(_described, depth=depth - 1)
    if value is None or isinstance(value, str | int | float | np.number):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiub":
        return value
    if isinstance(value, Mapping | list | tuple):
        return [_described(one, depth) for one in (value.items() if isinstance(value, Mapping) else value)]
    if not depth:
        return type(value).__qualname__
    if isinstance(value, Dataset):
        return [value.names, value.signals, value.continues]
    if is_system(value):
        names = ("A", "B", "C", "D", "num", "den", "dt", "params", "input_labels", "output_labels")
        return inner([getattr(value, name, None) for name in (*names, "updfcn", "outfcn", "syslist")])
    if inspect.isfunction(value):
        used = {name: value.__globals__.get(name) for name in value.__code__.co_names}
        used |= inspect.getclosurevars(value).nonlocals
        return [
            _source(value),
            value.__code__.co_code.hex(),
            inner([used, value.__defaults__, value.__code__.co_consts]),
        ]
    if inspect.ismodule(value) or inspect.isclass(value):
        return value.__name__
    kind, own = type(value), dict(getattr(value, "__dict__", {}))
    if attrs.has(kind):
        own |= attrs.asdict(value, recurse=False)
    # What is cached, or private, may come and go with use.
    own = {
        k: v
        for k, v in sorted(own.items())
        if k[0] != "_" and not hasattr(getattr(kind, k, None), "attrname")
    }
    text = "" if kind.__module__.startswith("h2synth") else _source(kind)
    return [kind.__qualname__, text, inner(own) if own else re.sub(r" at 0x\w+", "", repr(value))]


def _source(value: Any) -> str:
    try:
        return inspect.getsource(value)
    except (OSError, TypeError):
        return ""


def _content(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return dict(value) if isinstance(value, Mapping) else attrs.asdict(value, recurse=False)


def _row(content: dict[str, Any]) -> Attempt:
    if own := content["controller"]:
        for key, kind in {"gains": Gain, "memories": Memory, "dynamics": Dynamics}.items():
            own[key] = {name: kind(**one) for name, one in own[key].items()}
        content["controller"] = Controller(**own | {key: tuple(own[key]) for key in ("states", "inputs")})
    content["score"] = content["score"] and Score(**content["score"])
    # Rows are equal only if they hold the very same nan.
    content["noise_energy"] = math.nan if math.isnan(content["noise_energy"]) else content["noise_energy"]
    return Attempt(**content)
