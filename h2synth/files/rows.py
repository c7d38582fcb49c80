"""From rows of cells to named columns: titles, headers, empty rows and episodes."""

import itertools
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

import attrs
import numpy as np

from h2synth._arrays import Array
from h2synth.errors import DataWarning, InputError, did_you_mean, listing
from h2synth.files.numbers import MISSING, decimal_mark, is_number, number, numbers, seconds
from h2synth.files.text import fold

Row = tuple[int, Sequence[str]]
EPISODE = "episode"
# The header must be among this many first rows.
HEAD_ROWS = 200
CHUNK_CELLS = 500_000


@attrs.frozen
class Request:
    """Which columns to read, and how. With no names, every column of numbers is read."""

    names: tuple[str, ...] = ()
    time: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None

    @property
    def wanted(self) -> tuple[str, ...]:
        return self.names if self.time is None else (*self.names, self.time)


@attrs.frozen(eq=False)
class Table:
    """Named columns, and whether each row is followed by one of the same episode."""

    columns: dict[str, Array]
    continues: Array


def find_header(head: Sequence[Row], request: Request) -> tuple[float, int]:
    """Return how well the best candidate for the header fits, and its index in ``head``."""
    if request.names:
        wanted = {fold(name) for name in request.wanted}
        scores = [len(wanted.intersection(map(fold, _header(cells)))) for _, cells in head]
        if max(scores, default=0):
            # A title may quote the names too; the header is the one that stands nearest the numbers.
            first = scores.index(max(scores))
            end = next((k for k in range(first + 1, len(head)) if any(map(is_number, head[k][1]))), len(head))
            return 1 + max(scores), max(k for k in range(first, end) if scores[k] == scores[first])
    best = (0.0, 0)
    for index, ((_, cells), (_, below)) in enumerate(itertools.pairwise(head[:60])):
        named = [cell for cell in cells if cell.strip()]
        if named and not any(map(is_number, named)) and not "".join(below[len(cells) :]).strip():
            count = sum(is_number(value) for cell, value in zip(cells, below) if cell.strip())
            best = max(best, (count / (count + 1), index), key=lambda pair: pair[0])
    return best


def locate(header: Sequence[str], names: Iterable[str]) -> dict[str, int]:
    """Find each name's column: exactly, or else whatever the case and spacing."""
    exact: dict[str, list[int]] = {}
    folded: dict[str, list[int]] = {}
    for index, title in enumerate(header):
        exact.setdefault(title, []).append(index)
        folded.setdefault(fold(title), []).append(index)
    places = {}
    for name in names:
        found = exact.get(name) or folded.get(fold(name), [])
        if not found:
            raise InputError(f"there is no column {name!r}. {did_you_mean(name, filter(None, header))}")
        if len(found) > 1:
            raise InputError(f"{len(found)} columns are named {name!r}. Rename all but one.")
        places[name] = found[0]
    for index, count in Counter(places.values()).items():
        if count > 1:
            twins = [name for name in places if places[name] == index]
            raise InputError(
                f"{listing(twins)} all match the one column {header[index]!r}. Add the missing one."
            )
    return places


def episode_column(header: Sequence[str]) -> int | None:
    return locate(header, [EPISODE])[EPISODE] if EPISODE in map(fold, header) else None


def read_rows(rows: Iterator[Row], request: Request, aligned: bool = True) -> Table:
    """Read a table. Unless ``aligned``, a blank cell leaves no trace, so short rows are ambiguous."""
    head = list(itertools.islice(rows, HEAD_ROWS))
    score, index = find_header(head, request)
    if not score:
        raise InputError("no row of column names with numbers below it was found. Add a header row.")
    header = _header(head[index][1])
    episode = episode_column(header)
    names = request.wanted if request.names else _numeric_names(header, head[index + 1 :], request, episode)
    places = locate(header, names)
    body = _body(itertools.chain(head[index + 1 :], rows), head[index][1], list(places.values()), aligned)
    pieces: dict[str, list[Array]] = {name: [] for name in places}
    labels: list[Array] = []
    mark, known = request.decimal, dict[object, int]()
    while chunk := list(itertools.islice(body, max(CHUNK_CELLS // len(header), 50))):
        lines, cells = zip(*chunk)
        columns = list(zip(*cells))
        mark = mark or decimal_mark(columns[place] for place in places.values())
        for name, place in places.items():
            pieces[name].append(
                (seconds if name == request.time else numbers)(columns[place], mark, lines, name)
            )
        if episode is not None:
            codes = {cell: known.setdefault(_label(cell, mark), len(known)) for cell in set(columns[episode])}
            labels.append(np.array([codes[cell] for cell in columns[episode]]))
    if not any(pieces.values()):
        raise InputError("there are no samples below the header. Add some.")
    joined = {name: np.concatenate(own) for name, own in pieces.items()}
    count = len(next(iter(joined.values())))
    return Table(joined, np.diff(np.concatenate(labels)) == 0 if labels else np.ones(count - 1, bool))


def _header(cells: Sequence[str]) -> list[str]:
    """NumPy and MATLAB write the header as a comment."""
    header = [cell.replace("\ufeff", "").strip() for cell in cells]
    if header and header[0][:1] in ("#", "%"):
        header[0] = header[0][1:].strip() or header[0]
    return header


def _label(cell: str, mark: str) -> object:
    value = number(cell, mark)
    return fold(cell) if value is None or value != value else value


def _numeric_names(
    header: list[str], below: Sequence[Row], request: Request, episode: int | None
) -> list[str]:
    numeric = [
        k for k in range(len(header)) if any(is_number(cells[k]) for _, cells in below[:20] if k < len(cells))
    ]
    names = [header[k] for k in numeric if header[k] and k != episode]
    timed = [] if request.time is None else [request.time]
    return [name for name in names if fold(name) not in map(fold, timed)] + timed


def _body(rows: Iterable[Row], header: Sequence[str], places: list[int], aligned: bool) -> Iterator[Row]:
    """Yield the rows of samples, each as wide as the header."""
    width, started, empty, short = len(header), False, 0, 0
    for line, cells in rows:
        if not (cells[0].strip() or "".join(cells).strip()):
            empty = empty or (line if started else 0)
            continue
        if cells[0].lstrip().startswith(("#", "```")) and len(cells) < width:
            continue
        if short or (len(cells) > width and "".join(cells[width:]).strip()):
            raise InputError(
                f"line {short or line} does not have the header's {width} fields. "
                "Write nan for a missing value, "
                "and use another separator if the numbers have decimal commas."
            )
        if len(cells) != width:
            short = line if not aligned else 0
            cells = [*cells[:width], *[""] * (width - len(cells))]
        if empty > 0:
            message = (
                f"Rows with no values, the first at line {empty}, are skipped. For a lost sample, write nan."
            )
            warnings.warn(message, DataWarning, stacklevel=2)
            empty = -1
        if not started:
            filled = [cells[place] for place in places if cells[place].strip().casefold() not in MISSING]
            if len(filled) != 1 and not any(map(is_number, filled)):
                warnings.warn(
                    f"Line {line} holds no numbers, and is taken for units.", DataWarning, stacklevel=2
                )
                continue
        elif cells == header:
            warnings.warn(
                f"The header is repeated at line {line}; a new episode starts.", DataWarning, stacklevel=2
            )
            cells = [""] * width
        started = True
        yield line, cells
