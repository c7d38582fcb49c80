"""Which column held the set point of each output's loop."""

import contextlib
import os
import warnings
from collections.abc import Mapping, Sequence

import attrs
import numpy as np

from h2synth.core.arrays import Array
from h2synth.core.errors import DataWarning, InputError
from h2synth.core.storage import PathLike
from h2synth.core.threads import caught_warnings
from h2synth.data.files.formats import read_source, signals_of
from h2synth.data.files.headers import locate
from h2synth.data.files.table import Request
from h2synth.drafting.evidence import LEFT_OUT, Role
from h2synth.drafting.names import Hint, hint_of, number_in

# An output keeps within so many spreads of its set point, its own or the set point's. That is wide, since a
# heater at its limit leaves a room far off.
NEAR = 3.0
# In bytes. Where all roles are given, a larger log is not read a second time in search of set points.
LARGEST_SEARCHED = 20_000_000


def set_point_columns(files: Sequence[PathLike], request: Request) -> list[str]:
    """Return those that are named as set points, beside the ones that a request names."""
    with contextlib.suppress(InputError, OSError), caught_warnings():
        warnings.simplefilter("ignore", DataWarning)
        if sum(map(os.path.getsize, files)) <= LARGEST_SEARCHED:
            names = list(signals_of(read_source(files, attrs.evolve(request, names=(), find_time=True))))
            taken = {names[place] for place in locate(names, request.names).values()}
            return [name for name in names if name not in taken and hint_of(name) is Hint.SET_POINT]
    return []


def match_set_points(
    columns: Mapping[str, Array], roles: Mapping[str, Role], outputs: Sequence[str]
) -> dict[str, str]:
    """One column may serve several outputs, unless a number in its name ties it to one."""
    candidates = [
        name
        for name, role in roles.items()
        if role.kind == LEFT_OUT
        and (hint_of(name) is Hint.SET_POINT or role.why.startswith("a set point"))
        and name in columns
        and np.fmax.reduce(columns[name]) > np.fmin.reduce(columns[name])
    ]
    numbered, found = {number_in(y) for y in outputs} - {""}, {}
    by_number: dict[str, list[str]] = {}
    for name in candidates:
        by_number.setdefault(number_in(name) if number_in(name) in numbered else "", []).append(name)
    for y in outputs:
        own = by_number.get(number_in(y)) or by_number.get("", [])
        distances = {name: _distance(columns[y], columns[name]) for name in own}
        if min(distances.values(), default=np.inf) < NEAR:
            found[y] = min(distances, key=distances.__getitem__)
    return found


def _distance(output: Array, wanted: Array) -> float:
    both = np.array([output, wanted])[:, ~np.isnan(output - wanted)]
    if not both.size:
        return np.inf
    return float(
        np.sqrt(np.mean(np.diff(both, axis=0) ** 2)) / (max(np.nanstd(wanted), np.nanstd(output)) or 1e-300)
    )
