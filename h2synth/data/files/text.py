"""Turning bytes into text."""

import codecs
import re
from collections.abc import Sequence

from h2synth.core.errors import InputError
from h2synth.core.text import fold
from h2synth.data.files.table import warn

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
    "cp950",
)
# The codes of each script's everyday characters, and of its punctuation and units. Hangul has the narrowest.
EVERYDAY = {
    "cp949": rb"[\xa1-\xa3\xa7\xb0-\xc8][\xa1-\xfe]",
    "gbk": rb"[\xa1-\xa3\xb0-\xd7][\xa1-\xfe]",
    "cp950": rb"[\xa1-\xc6][\x40-\x7e\xa1-\xfe]",
    "cp932": rb"[\x81-\x83\x88-\x98][\x40-\xfc]",
}
# A few names are too short for statistics. These are time, temperature, pressure, flow, level, speed,
# voltage, power, heating and valve.
USUAL_WORDS = {
    "gbk": "时间 温度 压力 流量 液位 速度 电压 功率 加热 阀门",
    "cp950": "時間 溫度 壓力 流量 液位 速度 電壓 功率 加熱 閥門",
    "cp932": "時間 温度 圧力 流量 液位 速度 電圧 電力 ヒータ バルブ",
    "cp949": "시간 온도 압력 유량 수위 속도 전압 전력 히터 밸브",
    "cp1251": "врем темп давлен расход уровен скорост напряж мощн нагрев клапан",
}
HEAD_BYTES = 2**20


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
        text = raw.decode(encoding).rstrip("\0")
    except UnicodeDecodeError as error:
        raise InputError(f"byte {error.start} is not valid {encoding}. Save the file as UTF-8.") from None
    except LookupError:
        raise InputError(f"encoding {encoding!r} is unknown. Use a name such as 'cp1252'.") from None
    if "\0" in text:
        raise InputError("this is not a text file. Save it as CSV, xlsx, npz or mat.")
    return text


def as_utf8(raw: bytes, names: Sequence[str], encoding: str | None) -> bytes:
    """Return a table's text in UTF-8, without the zeros that a logger leaves when its power fails."""
    if raw.endswith(b"\0"):
        written = len(raw.rstrip(b"\0"))
        raw = raw[: written + -written % 4]
    encoding = encoding or unicode_encoding(raw)
    if encoding is None:
        encoding = _code_page(raw, names)
        raw, encoding = raw.decode(encoding, "replace").encode(), "utf-8"
    if encoding == "utf-8" and b"\0" not in raw and raw.isascii():
        return raw
    return decode(raw, encoding).encode()


def _code_page(raw: bytes, names: Sequence[str]) -> str:
    """Take a legacy code page in which the wanted names appear, or else the likeliest."""
    words = b"\n".join(dict.fromkeys(line for line in raw[:HEAD_BYTES].splitlines() if not line.isascii()))
    if special := [fold(name) for name in names if not name.isascii()]:
        return max(
            CODE_PAGES, key=lambda page: sum(name in fold(words.decode(page, "replace")) for name in special)
        )
    page = _likeliest(words)
    if not names:
        warn(f"The file is not Unicode, and was read as {page}. If its names look wrong, set encoding.")
    return page


def _likeliest(words: bytes) -> str:
    import charset_normalizer

    def known(page: str) -> int:
        return sum(word in fold(words.decode(page, "replace")) for word in USUAL_WORDS[page].split())

    if known(page := max(USUAL_WORDS, key=known)):
        return page
    # A few accents or degree signs tell too little, and any page would then do.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", words):
        return CODE_PAGES[0]
    for page, pair in EVERYDAY.items():
        if re.fullmatch(rb"(?:[\0-\x7f]|%b)*+" % pair, words) and "\ufffd" not in words.decode(
            page, "replace"
        ):
            return page
    best = charset_normalizer.from_bytes(words, cp_isolation=list(CODE_PAGES)).best()
    return best.encoding if best else CODE_PAGES[0]
