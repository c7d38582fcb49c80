"""Recordings that are arrays: NumPy's npz, and MATLAB's mat in all versions."""

import io
import math
import re
import zipfile
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from h2synth.core import limits
from h2synth.core.arrays import LARGEST, Array, as_array
from h2synth.core.errors import InputError, listing
from h2synth.data.files.cells import JUNK
from h2synth.data.files.channels import Channels
from h2synth.data.files.dates import since_epoch
from h2synth.data.files.hdf5 import HDF5, read_hdf5
from h2synth.data.files.headers import episode_column, locate
from h2synth.data.files.packing import foreign, require_small, require_small_mat
from h2synth.data.files.table import EPISODE, NO_VECTOR, Request, Table, left_out_error
from h2synth.data.files.traces import Trace, channels_of_traces
from h2synth.data.times import SECONDS, looks_like_time, unit_in

PERIOD_NAME = re.compile(r"t_?s|dt|t_?samp(le)?|sampl(e|ing)_?(time|period|interval)", re.IGNORECASE)
RATE_NAME = re.compile(r"f_?s|sampl(e|ing)_?(rate|freq(uency)?)", re.IGNORECASE)
# A variable's path through structures, and its value.
Leaf = tuple[tuple[str, ...], Any]


def read_npz(archive: zipfile.ZipFile, raw: bytes, request: Request) -> Table | Channels:
    size = 0
    for member in archive.infolist():
        if member.compress_type != zipfile.ZIP_STORED:
            require_small(member.file_size, limits.UNPACKED_BYTES)
            with archive.open(member) as stream:
                version = np.lib.format.read_magic(stream)
                read = (
                    np.lib.format.read_array_header_1_0
                    if version == (1, 0)
                    else np.lib.format.read_array_header_2_0
                )
                # Narrow integers become floats.
                size += max(member.file_size, 8 * math.prod(read(stream)[0]))
    require_small(size, limits.UNPACKED_BYTES)
    with np.load(io.BytesIO(raw), allow_pickle=False) as arrays:
        named = (
            request.names and {*request.wanted} <= {*arrays} and not (request.columns or request.find_time)
        )
        kept = [
            name
            for name in arrays
            if not named or name in request.wanted or episode_column([name]) is not None
        ]
        content = {name: _unless_pickled(arrays, name) for name in kept}
    return source_of_leaves(list(_leaves(content, ())), request)


def _unless_pickled(arrays: Any, name: str) -> Array | None:
    try:
        return arrays[name]  # type: ignore[no-any-return]
    except ValueError as error:
        if "pickle" not in str(error):
            raise
        return None


def read_mat(raw: bytes, request: Request) -> Table | Channels:
    with foreign("mat"):
        if raw[512:520] == HDF5 or raw.startswith(HDF5):
            content = read_hdf5(raw)
        else:
            from scipy.io import loadmat

            if raw.startswith(b"MATLAB"):
                require_small_mat(raw)
            content = loadmat(io.BytesIO(raw), simplify_cells=True)
    return source_of_leaves(
        list(_leaves({k: v for k, v in content.items() if not k.startswith("__")}, ())), request
    )


def _leaves(value: Any, path: tuple[str, ...]) -> Iterator[Leaf]:
    limits.require_at_most("The depth of its structures", len(path), limits.NESTING, "Save plain vectors.")
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {name: value[name] for name in value.dtype.names}
    if not isinstance(value, Mapping):
        yield path, value
        return
    for name, member in value.items():
        signals = member if isinstance(member, list) else [member]
        if name == "signals" and all(isinstance(one, Mapping) and "values" in one for one in signals):
            # Simulink's "structure with time".
            for number, one in enumerate(signals, 1):
                label = one.get("label") if isinstance(one.get("label"), str) else ""
                yield (
                    (
                        *path,
                        label or (path or ("signal",))[-1] + (f"_{number}" if len(signals) > 1 else ""),
                    ),
                    one["values"],
                )
        else:
            yield from _leaves(member, (*path, name))


def _vectors(leaves: list[Leaf], request: Request) -> tuple[dict[str, Array], dict[str, str]]:
    """Name each vector by its own name, or by its path if that is ambiguous.

    Column k of a matrix M is M_k.
    """
    found, left_out, in_matrices = list[Leaf](), {}, []
    for path, value in leaves:
        array = np.squeeze(value) if isinstance(value, np.ndarray) else np.array(None)
        if (
            array.dtype.kind == "f"
            and array.size
            and path[-1] not in request.wanted
            and np.mean(np.abs(array) > LARGEST) >= JUNK
        ):
            left_out[".".join(path)] = "many of its values are not finite"
        elif array.ndim == 2 and array.dtype.kind in "fiub":
            limits.require_at_most(
                f"The number of signals in {path[-1]!r}", min(array.shape), 2**14, "Save vectors."
            )
            for number, column in enumerate(array.T if len(array) >= array.shape[1] else array, 1):
                in_matrices.append(len(found))
                found.append(((*path[:-1], f"{path[-1]}_{number}"), column))
        elif (
            array.ndim == 1
            and array.size
            and (array.dtype.kind in "fiubmM" or path[-1] in (*request.names, EPISODE))
        ):
            found.append((path, array))
        else:
            left_out[".".join(path)] = NO_VECTOR
    if request.columns and len(request.columns) != len(in_matrices):
        raise InputError(
            f"columns has {len(request.columns)} names, but its matrices have {len(in_matrices)} columns."
        )
    for place, name in zip(in_matrices, request.columns):
        found[place] = (name,), found[place][1]
    vectors: dict[str, Array] = {}
    counts = Counter(path[-1] for path, _ in found)
    for path, vector in found:
        twins = (
            [(other, values) for other, values in found if other[-1] == path[-1]]
            if counts[path[-1]] > 1
            else []
        )
        differ = any(not np.array_equal(values, vector) for _, values in twins)
        if differ and path[-1] in request.wanted:
            names = listing([".".join(other) for other, _ in twins])
            raise InputError(f"{len(twins)} variables are named {path[-1]!r}: {names}. Rename all but one.")
        vectors[".".join(path) if differ else path[-1]] = vector
    return vectors, left_out


def source_of_leaves(
    leaves: list[Leaf], request: Request, unread: Mapping[str, str] | None = None
) -> Table | Channels:
    """Structures or groups whose time vectors differ keep their own times."""
    clocks: dict[tuple[str, ...], Leaf] = {}
    for path, value in leaves:
        kind = value.dtype.kind if isinstance(value, np.ndarray) and value.ndim == 1 else "O"
        if kind in "mM" or (kind in "fiu" and looks_like_time(path[-1], value[:100])):
            clocks.setdefault(path[:-1], (path, value))
    times = [since_epoch(value) if value.dtype.kind in "mM" else value for _, value in clocks.values()]
    if request.columns or all(np.array_equal(one, times[0], equal_nan=True) for one in times):
        return _table(leaves, request, unread or {})
    return _channels(leaves, clocks, request, dict(unread or {}))


def _channels(
    leaves: list[Leaf], clocks: Mapping[tuple[str, ...], Leaf], request: Request, left_out: dict[str, str]
) -> Channels:
    units = {
        group: "s" if clock.dtype.kind in "mM" else request.time_unit or unit_in(path[-1])
        for group, (path, clock) in clocks.items()
    }
    is_known, traces, groups = all(units.values()), [], defaultdict[tuple[str, ...], list[Leaf]](list)
    if not is_known and any(units.values()):
        raise InputError(
            "some of its time vectors have a known unit, and some not. Give it with --time-unit."
        )
    for path, value in leaves:
        groups[path[:-1]].append((path, value))
    for group, members in groups.items():
        path, clock = clocks.get(group, ((), np.zeros(0)))
        vectors, reasons = _vectors([leaf for leaf in members if leaf[0] != path], Request())
        clock = since_epoch(clock) if clock.dtype.kind in "mM" else SECONDS[units.get(group) or "s"] * clock
        for name, values in vectors.items():
            if len(values) == len(clock):
                traces.append(Trace(".".join(group), name, clock, values))
            else:
                reasons[".".join((*group, name))] = "no time vector of its length stands beside it"
        left_out |= reasons
    return channels_of_traces(traces, left_out, "s" if is_known else None)


def _table(leaves: list[Leaf], request: Request, unread: Mapping[str, str]) -> Table:
    """A vector may be one short, as the inputs of a single episode are."""
    vectors, left_out = _vectors(leaves, request)
    left_out |= unread
    for name in (name for name in request.wanted if name in left_out and name not in vectors):
        raise left_out_error(name, left_out[name])
    if not vectors:
        raise InputError(
            "it holds no vectors. Save each signal as a vector of numbers, and not in a table or timeseries."
        )
    if not request.names:
        # A workspace also holds parameters, and the results of other work.
        length = max(
            Counter(map(len, vectors.values())).items(), key=lambda pair: (pair[1] > 1, pair[0] * pair[1])
        )[0]
        for name in [name for name, vector in vectors.items() if abs(len(vector) - length) > 1]:
            left_out[name] = f"it has {len(vectors.pop(name))} values, and the signals have {length}"
    titles, time = list(vectors), request.time
    episode = episode_column(titles)
    if time is None and request.find_time:
        time = next(
            (t for t, v in vectors.items() if v.dtype.kind in "mM" or looks_like_time(t, v[:100])), None
        )
    names = (
        tuple(dict.fromkeys((*request.wanted, *filter(None, [time]))))
        if request.names
        else (*(t for k, t in enumerate(titles) if k != episode and t != time), *filter(None, [time]))
    )
    columns = {name: _numbers(vectors[titles[k]], name) for name, k in locate(titles, names).items()}
    labels = {} if episode is None else {EPISODE: vectors[titles[episode]]}
    count = max((column.size for column in (columns | labels).values()), default=0)
    for name, column in (columns | labels).items():
        if len(column) < count - (episode is None):
            raise InputError(
                f"{name!r} has shape {column.shape}. Save each signal as a vector of {count} samples."
            )
    continues = labels[EPISODE][1:] == labels[EPISODE][:-1] if labels else np.ones(count - 1, bool)
    columns = {name: np.append(column, [np.nan] * (count - len(column))) for name, column in columns.items()}
    dated = time is not None and vectors[titles[locate(titles, [time])[time]]].dtype.kind in "mM"
    for name in (name for name in left_out if PERIOD_NAME.fullmatch(name) or RATE_NAME.fullmatch(name)):
        left_out[name] = "it is no signal, and gives dt if there is no time column"
    lines, period = np.arange(1, count + 1), _stated_period(leaves)
    return Table(
        columns, continues, lines, time, "s" if dated else None, left_out, dated=dated, period=period
    )


def _stated_period(leaves: list[Leaf]) -> float | None:
    """Return the period that scalars such as Ts or fs give, if they agree."""
    periods = []
    for path, value in leaves:
        is_rate, is_period = (form.fullmatch(path[-1]) for form in (RATE_NAME, PERIOD_NAME))
        if (is_rate or is_period) and np.size(value) == 1 and np.asarray(value).dtype.kind in "fiu":
            size = float(np.ravel(value)[0])
            periods += [1 / size if is_rate else size] if 0 < size < np.inf else []
    return periods[0] if periods and np.allclose(periods, periods[0], atol=0) else None


def _numbers(vector: Array, name: str) -> Array:
    if vector.dtype.kind in "mM":
        vector = since_epoch(vector)
    return as_array(vector, repr(name), allow_nan=True)
