"""HDF5 files, which MATLAB's v7.3 and netCDF 4 are too, as nested mappings of arrays."""

import io
from typing import Any

import numpy as np

from h2synth.core import limits
from h2synth.core.errors import InputError
from h2synth.data.files.packing import require_modest

HDF5 = b"\x89HDF\r\n\x1a\n"


def read_hdf5(raw: bytes) -> dict[str, Any]:
    """MATLAB keeps matrices transposed, text as numbers, and arrays of structures as references."""
    import h5py

    size = 0

    def members(group: Any, depth: int) -> dict[str, Any]:
        if "pandas_type" in group.attrs:
            raise InputError(
                "pandas has a layout of its own in HDF5. Save the frame with to_parquet instead."
            )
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
        is_array = isinstance(item, h5py.Dataset) and bool(item.size)
        size += 2**12 + (max(8, item.dtype.itemsize) * item.size if is_array else 0)
        require_modest(size, raw)
        if isinstance(item, h5py.Group):
            return (fields := members(item, depth)).get("", fields)
        if not is_array or item.is_virtual or item.external:
            return ""
        if item.attrs.get("MATLAB_empty") or "MATLAB_object_decode" in item.attrs:
            return ""
        if h5py.check_ref_dtype(item.dtype):
            return [read(item.file[one], depth + 1) if one else "" for one in np.ravel(item[()])]
        if np.bytes_(item.attrs.get("MATLAB_class", b"")) == b"char":
            return "".join(map(chr, item[()].ravel()))
        return _unpacked(np.squeeze(np.transpose(item[()])), item.attrs)

    with h5py.File(io.BytesIO(raw), "r") as file:
        return members(file, 0)


def _unpacked(values: Any, about: Any) -> Any:
    """By the CF conventions, attributes scale the stored numbers and name those that stand for none."""
    keys = "_FillValue", "missing_value", "scale_factor", "add_offset"
    stated = {key: np.ravel(about[key]) for key in keys if key in about}
    stated = {key: own for key, own in stated.items() if own.size and own.dtype.kind in "fiu"}
    if not stated or values.dtype.kind not in "fiu":
        return values
    lost = np.isin(values, [one for key in keys[:2] for one in stated.get(key, ())])
    factor, offset = float(stated.get("scale_factor", [1])[0]), float(stated.get("add_offset", [0])[0])
    return np.where(lost, np.nan, factor * values.astype(float) + offset)
