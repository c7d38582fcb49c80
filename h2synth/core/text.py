"""Plain-text tables, and users' text made safe to print."""

import math
import unicodedata
from collections.abc import Sequence
from typing import Any


def printable(text: str) -> str:
    """Spell out control characters, so that a name cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else c.encode("unicode_escape").decode() for c in text)


def inert(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(value, str) and (
        value.lstrip().startswith(("=", "+", "-", "@")) or value[:1] in ("\t", "\r")
    )
    return f"'{value}" if risky else value


def cell(value: Any) -> str:
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    return f"{value:.4g}" if isinstance(value, float) else printable(str(value)).replace("\n", " ")


def text_table(header: Sequence[str], rows: Sequence[Sequence[Any]], left: int = 1) -> str:
    """Align the first few columns to the left, and the rest to the right."""
    lines = [list(header), *([cell(value) for value in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines)]
    return "\n".join(
        "  ".join(
            text.ljust(w) if k < left else text.rjust(w) for k, (text, w) in enumerate(zip(line, widths))
        ).rstrip()
        for line in lines
    )


def round_up(bound: float, digits: int = 6) -> str:
    """Print a bound so that the printed number is a bound too."""
    text = f"{bound:.{digits}g}"
    if float(text) < bound:
        exponent = int(f"{bound:e}".split("e")[1])
        text = f"{float(text) + 10.0 ** (exponent + 1 - digits):.{digits}g}"
    return text


def six_digits(value: float) -> float:
    return float(f"{value:.6g}")


def fold(name: str) -> str:
    """Ignore letter case, stray spaces and how accents are composed."""
    return " ".join(unicodedata.normalize("NFKC", name).replace("\ufeff", "").casefold().split())
