"""Finding the row of names, and a name's column in it."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence

from h2synth.core.errors import InputError, did_you_mean, listing
from h2synth.core.text import fold
from h2synth.data.files.dates import is_moment
from h2synth.data.files.numbers import SIMPLEST, is_number, is_value
from h2synth.data.files.table import EPISODE, Request

Row = tuple[int, Sequence[str]]
# The header must be among this many first rows.
HEAD_ROWS = 200
TRAILING_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\D[^\[\]]*\])\s*$")
UNIT = re.compile(
    r"[(\[].*[)\]]|.*[%°/^].*|-+|deg ?[cf]?"
    r"|[munk\u03bc]?(s|v|a|w|wh|pa|bar|m|g|n|nm|hz|j|l|k|c|f|h|ohm|va|var)"
    r"|secs?|min|rpm|psi|ppm|pct|rad|hpa|lux|pu|volts?|amps?|counts?|seconds|celsius|percent|ts|rn|smp|avg|units?"
)


def titles(cells: Sequence[str]) -> list[str]:
    """A line break in a name is a space. NumPy and MATLAB write the header as a comment."""
    header = [re.sub(r"\s*[\r\n]\s*", " ", cell.replace("\ufeff", "")).strip() for cell in cells]
    if header and header[0][:1] in ("#", "%"):
        header[0] = header[0][1:].strip() or header[0]
    return header


def bare(title: str) -> str:
    """Return a name without its unit."""
    return TRAILING_UNIT.sub("", title) or title


def unit_of(signal: str, stated: Mapping[str, str]) -> str:
    """Return the stated unit, or else the one that the name ends in."""
    found = TRAILING_UNIT.search(signal)
    return stated.get(signal) or (found[1][1:-1] if found else "")


def find_header(head: Sequence[Row], request: Request) -> tuple[float, int]:
    """Return how well the best candidate for the header fits, and its index in ``head``."""
    if request.names:
        wanted = {fold(name) for name in request.wanted}
        # Numbers need no cleaning, and a wide log has many.
        parts = [([x for x in cells if not SIMPLEST(x)], {*cells}) for _, cells in head]
        scores = [
            len(wanted & {*plain, *(fold(form) for t in titles(cells) for form in (t, bare(t)))})
            for cells, plain in parts
        ]
        # In a long table, the names stand in the rows, beside numbers.
        scores = [
            0 if score == 1 < len(wanted) and _is_sample(row[1]) else score
            for score, row in zip(scores, head)
        ]
        if max(scores, default=0) and not (max(scores) == 1 and _is_sample(head[scores.index(1)][1])):
            # A title may quote the names too; the header is the one that stands nearest the numbers.
            first = scores.index(max(scores))
            end = next((k for k in range(first + 1, len(head)) if any(map(is_number, head[k][1]))), len(head))
            return 1 + max(scores), max(k for k in range(first, end) if scores[k] == scores[first])
    best = (0.0, 0)
    for index, ((_, cells), (_, below)) in enumerate(itertools.pairwise(head[:60])):
        named = [cell for cell in cells if cell.strip()]
        if named and not _is_sample(named) and not "".join(below[len(cells) :]).strip():
            # The first samples may lack values.
            rows = itertools.takewhile(_is_sample, (row for _, row in head[index + 1 : index + 6]))
            count = max(
                sum(is_value(value) or is_moment(value) for cell, value in zip(cells, row) if cell.strip())
                for row in (below, *rows)
            )
            best = max(best, (count / (count + 1), index), key=lambda pair: pair[0])
    score, index = best
    while (
        index
        and _holds_units(head[index][1])
        and _filled(head[index - 1][1]) >= max(_filled(head[index][1]), 2)
    ):
        index -= 1
    return score, _row_of_tags(head, index)


def _row_of_tags(head: Sequence[Row], index: int) -> int:
    """A historian writes descriptions below its tags. Only the tags name every column that has values."""
    sample = next((cells for _, cells in head[index:] if _is_sample(cells)), ())

    def names_all(cells: Sequence[str]) -> bool:
        return len(cells) >= len(sample) and all(
            name.strip() for name, value in zip(cells, sample) if value.strip()
        )

    above = itertools.takewhile(
        lambda k: _filled(head[k][1]) > 1 and not _is_sample(head[k][1]),
        range(min(index, len(head) - 1), -1, -1),
    )
    return next((k for k in above if names_all(head[k][1])), index)


def _is_sample(cells: Sequence[str]) -> bool:
    return any(is_number(cell) or (cell.strip()[:1].isdigit() and is_moment(cell)) for cell in cells)


def _filled(cells: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _holds_units(cells: Sequence[str]) -> bool:
    return sum(map(is_unit, cells)) >= 0.6 * _filled(cells)


def is_unit(text: str) -> bool:
    return bool(UNIT.fullmatch(fold(text)))


def locate(header: Sequence[str], names: Iterable[str]) -> dict[str, int]:
    """Find each name's column: exactly, or else whatever the case, the unit and the spacing."""
    forms: list[Callable[[str], str]] = [str, fold, lambda title: fold(bare(title)), _unspaced]
    indices: list[dict[str, list[int]]] = [{} for _ in forms]
    for (form, index), (place, title) in itertools.product(zip(forms, indices), enumerate(header)):
        index.setdefault(form(title), []).append(place)
    places = {}
    for name in names:
        keys = name, fold(name), fold(name), _unspaced(name)
        found = next((index[key] for index, key in zip(indices, keys) if key in index), [])
        if not found:
            raise InputError(f"there is no column {name!r}. {did_you_mean(name, filter(None, header))}")
        if len(found) > 1:
            raise InputError(f"{len(found)} columns are named {name!r}. Rename all but one.")
        places[name] = found[0]
    for place, count in Counter(places.values()).items():
        if count > 1:
            twins = [name for name in places if places[name] == place]
            raise InputError(
                f"{listing(twins)} all match the one column {header[place]!r}. Add the missing one."
            )
    return places


def _unspaced(title: str) -> str:
    return fold(title).replace(" ", "")


def episode_column(header: Sequence[str]) -> int | None:
    return locate(header, [EPISODE])[EPISODE] if EPISODE in map(fold, header) else None


def first_sample(head: Sequence[Row]) -> int | None:
    """Return the index of the first row that mostly holds numbers or times, in a file with no header."""
    counts = ((sum(is_value(c) or is_moment(c) for c in cells), len(cells)) for _, cells in head)
    return next((k for k, (values, width) in enumerate(counts) if 2 * values >= width), None)


def by_position(column: int) -> str:
    return f"column_{column + 1}"
