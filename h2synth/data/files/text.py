"""Turning bytes into text, and names into a form that survives retyping."""

import codecs
import unicodedata
import warnings
from collections.abc import Sequence

from h2synth.core.errors import DataWarning, InputError

MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp1254",
    "cp850",
    "cp437",
    "mac_roman",
    "cp932",
    "gbk",
    "cp949",
)
HEAD_BYTES = 2**20


def fold(name: str) -> str:
    """Ignore letter case, stray spaces and how accents are composed."""
    return " ".join(unicodedata.normalize("NFKC", name).replace("\ufeff", "").casefold().split())


def unicode_encoding(raw: bytes) -> str | None:
    """Return the Unicode encoding of some bytes, or None if they are in none."""
    for mark, encoding in MARKS.items():
        if raw.startswith(mark):
            return encoding
    head = raw[:4000]
    if head.count(0) > len(head) / 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return "utf-8" if raw.isascii() or raw.decode() else None
    except UnicodeDecodeError:
        return None


def decode(raw: bytes, encoding: str) -> str:
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError as error:
        raise InputError(f"byte {error.start} is not valid {encoding}. Save the file as UTF-8.") from None
    except LookupError:
        raise InputError(f"encoding {encoding!r} is unknown. Use a name such as 'cp1252'.") from None
    if "\0" in text:
        raise InputError("this is not a text file. Save it as CSV, xlsx, npz or mat.")
    return text


def decode_table(raw: bytes, names: Sequence[str], encoding: str | None) -> str:
    """Decode a table. Of the legacy code pages, take one in which the wanted names appear."""
    encoding = encoding or unicode_encoding(raw)
    if encoding is None:
        special = [fold(name) for name in names if not name.isascii()]
        heads = {page: fold(raw[:HEAD_BYTES].decode(page, "replace")) for page in CODE_PAGES}
        page = max(heads, key=lambda page: sum(name in heads[page] for name in special))
        if not names:
            warnings.warn(f"The file is not Unicode, and was read as {page}.", DataWarning, stacklevel=2)
        raw, encoding = raw.decode(page, "replace").encode(), "utf-8"
    return decode(raw, encoding)
