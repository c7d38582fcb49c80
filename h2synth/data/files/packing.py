"""Compressed files, judged by their unpacked size."""

import bz2
import gzip
import io
import lzma
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import Any

from h2synth.core import limits
from h2synth.core.errors import InputError, listing
from h2synth.core.threads import caught_warnings

ZIP = b"PK\x03\x04"
STREAMS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\0": lzma.open}
STREAMS |= {b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)}
MAT_HEADER_BYTES, MAT_COMPRESSED, STEP_BYTES = 128, 15, 2**14


@contextmanager
def foreign(kind: str) -> Iterator[None]:
    """Other libraries' readers raise all kinds of error on a damaged file."""
    try:
        with caught_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"this is no readable {kind} file ({error}). Save it again, or as CSV.") from None


def require_small(size: int, limit: int) -> None:
    if size > limit:
        raise InputError(
            f"it unpacks to more than the limit of {limit:,} bytes. Save it as plain CSV, or split it."
        )


def require_modest(size: int, raw: bytes) -> None:
    """A file that packs its own arrays may unpack to the usual limit, or to eight times its size."""
    require_small(size, max(limits.UNPACKED_BYTES, 8 * len(raw)))


def unpacked(raw: bytes) -> bytes:
    """Take off any gzip, bzip2, xz or zip that wraps one file."""
    for _ in range(limits.PACKING + 1):
        with foreign("compressed, xlsx or npz"):
            stream = _open(raw)
            if stream is None:
                return raw
            with stream:
                raw = stream.read(limits.UNPACKED_BYTES + 1)
        require_small(len(raw), limits.UNPACKED_BYTES)
    raise InputError(f"it is compressed more than {limits.PACKING} times over. Unpack it first.")


def _open(raw: bytes) -> Any:
    if not raw.startswith(ZIP):
        return next(
            (opener(io.BytesIO(raw)) for mark, opener in STREAMS.items() if raw.startswith(mark)), None
        )
    archive = zipfile.ZipFile(io.BytesIO(raw))
    if is_arrays(archive) or "[Content_Types].xml" in archive.namelist():
        return None
    files = [
        one for one in archive.infolist() if not (one.is_dir() or PurePosixPath(one.filename).name[0] == ".")
    ]
    if len(files) != 1:
        raise InputError(
            f"this archive holds {listing([one.filename for one in files]) or 'nothing'}. "
            "Unpack one recording."
        )
    require_small(files[0].file_size, limits.UNPACKED_BYTES)
    return archive.open(files[0])


def is_arrays(archive: zipfile.ZipFile) -> bool:
    return all(name.endswith(".npy") for name in archive.namelist())


def require_small_mat(raw: bytes) -> None:
    """Each variable of a mat file may be compressed, and does not say to what size."""
    order, place, total = "<" if raw[126:128] == b"IM" else ">", MAT_HEADER_BYTES, 0
    while place + 8 <= len(raw):
        kind, size = struct.unpack_from(f"{order}II", raw, place)
        place, stream = place + 8, zlib.decompressobj()
        for start in range(place, min(place + size, len(raw)), STEP_BYTES) if kind == MAT_COMPRESSED else ():
            total += len(stream.decompress(raw[start : min(start + STEP_BYTES, place + size)]))
            require_small(total, limits.UNPACKED_BYTES)
        place += size
