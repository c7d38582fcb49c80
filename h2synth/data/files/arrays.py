"""Recordings that are arrays: NumPy's npz, and MATLAB's mat in all versions."""

import io
import math
import re
import zipfile
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from h2synth.core import limits
from h2synth.core.arrays import Array, as_array
from h2synth.core.errors import InputError, listing
from h2synth.data.files.dates import since_epoch
from h2synth.data.files.headers import episode_column, locate
from h2synth.data.files.packing import foreign, require_modest, require_small, require_small_mat
from h2synth.data.files.table import EPISODE, Request, Table
from h2synth.data.files.times import looks_like_time

HDF5 = b"\x89HDF\r\n\x1a\n"
PERIOD_NAME = re.compile(r"t_?s|dt|t_?samp(le)?|sampl(e|ing)_?(time|period|interval)", re.IGNORECASE)
RATE_NAME = re.compile(r"f_?s|sampl(e|ing)_?(rate|freq(uency)?)", re.IGNORECASE)
# A variable's path through structures, and its value.
Leaf = tuple[tuple[str, ...], Any]


def read_npz(archive: zipfile.ZipFile, raw: bytes, request: Request) -> Table:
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
        return table_of_leaves([((name,), arrays[name]) for name in kept], request)


def read_mat(raw: bytes, request: Request) -> Table:
    with foreign("mat"):
        if raw[512:520] == HDF5 or raw.startswith(HDF5):
            content = _read_hdf5(raw)
        else:
            from scipy.io import loadmat

            if raw.startswith(b"MATLAB"):
                require_small_mat(raw)
            content = loadmat(io.BytesIO(raw), simplify_cells=True)
    return table_of_leaves(
        list(_leaves({k: v for k, v in content.items() if not k.startswith("__")}, ())), request
    )


def _read_hdf5(raw: bytes) -> dict[str, Any]:
    """MATLAB's v7.3 keeps matrices transposed, text as numbers, and arrays of structures as references."""
    import h5py

    size = 0

    def members(group: Any, depth: int) -> dict[str, Any]:
        # A link could lead to any other file.
        own = [
            key for key in group if key[0] != "#" and isinstance(group.get(key, getlink=True), h5py.HardLink)
        ]
        fields = {key: read(group[key], depth + 1) for key in own}
        several = fields and all(isinstance(value, list) for value in fields.values())
        return {"": [dict(zip(fields, values)) for values in zip(*fields.values())]} if several else fields

    def read(item: Any, depth: int) -> Any:
        nonlocal size
        limits.require_at_most("The depth of its structures", depth, limits.NESTING, "Save plain vectors.")
        size += 2**12 + (
            0 if isinstance(item, h5py.Group) else max(8, item.dtype.itemsize) * (item.size or 0)
        )
        require_modest(size, raw)
        if isinstance(item, h5py.Group):
            return (fields := members(item, depth)).get("", fields)
        kind = np.bytes_(item.attrs.get("MATLAB_class", b""))
        if (
            item.is_virtual
            or item.external
            or item.attrs.get("MATLAB_empty")
            or "MATLAB_object_decode" in item.attrs
        ):
            return ""
        if h5py.check_ref_dtype(item.dtype):
            return [read(item.file[reference], depth + 1) for reference in item[()].ravel()]
        return "".join(map(chr, item[()].ravel())) if kind == b"char" else np.squeeze(item[()].T)

    with h5py.File(io.BytesIO(raw), "r") as file:
        return members(file, 0)


def _leaves(value: Any, path: tuple[str, ...]) -> Iterator[Leaf]:
    limits.require_at_most("The depth of its structures", len(path), limits.NESTING, "Save plain vectors.")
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
        if array.ndim == 2 and array.dtype.kind in "fiub":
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
            left_out[".".join(path)] = "it is no vector or matrix of numbers"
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


def table_of_leaves(leaves: list[Leaf], request: Request) -> Table:
    """A vector may be one short, as the inputs of a single episode are."""
    vectors, left_out = _vectors(leaves, request)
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
