"""Reading and writing whole files, with errors that name the file."""

import os
import secrets
import stat
from pathlib import Path

from h2synth.core import limits
from h2synth.core.errors import did_you_mean, input_error, located

PathLike = str | os.PathLike[str]


def require_readable(path: PathLike, limit: int) -> None:
    """Refuse a path that is no ordinary file, or a file above a size limit."""
    file = Path(path)
    try:
        if not file.exists():
            siblings = [other.name for other in file.parent.iterdir()] if file.parent.is_dir() else []
            raise input_error(path, f"there is no such file. {did_you_mean(file.name, siblings, 0)}")
        if not file.is_file():
            raise input_error(path, "this is no ordinary file. Name a file.")
        with located(str(path)):
            limits.require_at_most("the size in bytes", file.stat().st_size, limit, "Use a smaller file.")
    except OSError as error:
        raise input_error(path, f"cannot be read ({error.strerror}). Check the path.") from None


def read_bytes(path: PathLike, limit: int) -> bytes:
    require_readable(path, limit)
    try:
        return Path(path).read_bytes()
    except OSError as error:
        raise input_error(path, f"cannot be read ({error.strerror}). Check its permissions.") from None


def require_writable(path: PathLike) -> None:
    """Refuse a destination before any work is spent on it."""
    file = Path(path)
    if os.path.isdir(file):
        raise input_error(path, "this is a folder. Name a file.")
    if not os.path.isdir(file.parent) or not (os.access(file.parent, os.W_OK) or _is_device(file)):
        raise input_error(path, "the folder does not exist or cannot be written. Choose another place.")
    # Its owner has marked it, though a folder's owner could replace it all the same.
    if os.path.isfile(file) and not file.stat().st_mode & (stat.S_IWUSR | stat.S_IWGRP | stat.S_IWOTH):
        raise input_error(path, "this file is read-only. Choose another name, or make it writable.")


def write_atomically(path: PathLike, content: bytes | str) -> None:
    """Replace a file in one step, so that a failure leaves the old one whole."""
    require_writable(path)
    data = content.encode("utf-8", "backslashreplace") if isinstance(content, str) else content
    file = Path(os.path.realpath(path))
    draft = file.with_name(f".{secrets.token_hex(8)}.part")
    try:
        if _is_device(Path(path)):
            Path(path).write_bytes(data)
            return
        with open(draft, "xb") as stream:
            if file.exists():
                os.chmod(draft, file.stat().st_mode)
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        os.replace(draft, file)
    except OSError as error:
        raise input_error(path, f"cannot be written ({error.strerror}). Choose another place.") from None
    finally:
        if os.path.exists(draft):
            draft.unlink()


def _is_device(file: Path) -> bool:
    """A pipe or a terminal must be written to, not replaced."""
    return os.path.exists(file) and not os.path.isfile(file)
