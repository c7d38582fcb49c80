"""A graph that the user has, in place of the one that init would read off the log."""

import csv
import os
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from h2synth.core.errors import InputError, did_you_mean, located
from h2synth.core.limits import PROBLEM_FILE_BYTES
from h2synth.core.storage import PathLike, read_bytes
from h2synth.core.text import fold
from h2synth.data.files.headers import bare
from h2synth.data.files.text import as_utf8
from h2synth.drafting.neighbors import Groups

SEPARATORS = "\t;,| "
FORM = "Begin each row with a link, as two columns' names or the numbers in them, such as T1,T2 or 1,2."


def stated_neighbors(graph: Any, groups: Groups) -> dict[str, list[str]]:
    """Take a file of links, pairs, or a mapping from each name to its neighbours. Every link is mutual."""
    owners = {name.removeprefix("s").lstrip("0") or "0": name for name in groups} | {
        name: name for name in groups
    }
    owners |= {x: name for name, own in groups.items() for names in own for x in names}
    folded, neighbors = {fold(x): name for x, name in owners.items()}, {name: set[str]() for name in groups}

    def owner(end: Any) -> str | None:
        text = str(end).strip()
        return owners.get(text) or folded.get(fold(bare(text))) or owners.get(text.lstrip("0") or text[:1])

    is_file, count = isinstance(graph, str | os.PathLike), 0
    with located(str(graph) if is_file else "graph"):
        for place, link in _rows(graph, list(owners)) if is_file else _pairs(graph):
            ends = list(map(owner, link))
            # Titles and headers come before the first link.
            if is_file and not count and not any(ends):
                continue
            if len(ends) < 2:
                raise InputError(f"{place} does not have two fields. {FORM}")
            first, second = ends
            if not (first and second):
                unknown = str(link[ends.index(None)])
                raise InputError(
                    f"{place} names {unknown!r:.60}, which is no output, input or subsystem. "
                    + (did_you_mean(unknown, owners) or FORM)
                )
            neighbors[first].add(second)
            neighbors[second].add(first)
            count += 1
        if is_file and not count:
            raise InputError(f"it has no link between the log's columns. {FORM}")
    order = {name: k for k, name in enumerate(groups)}
    return {name: sorted(own - {name}, key=order.__getitem__) for name, own in neighbors.items()}


def _pairs(graph: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(graph, Mapping):
        lists = {name: [own] if isinstance(own, str | int) else own for name, own in graph.items()}
        graph = [(name, other) for name, own in lists.items() for other in own]
    links = getattr(graph, "edges", graph)
    for link in links if isinstance(links, Iterable) else [None]:
        if isinstance(link, str) or not isinstance(link, Iterable) or len(link := list(link)) != 2:
            raise InputError("it must be a file of links, a list of pairs, or a mapping to lists of names.")
        yield "a link", link


def _rows(path: PathLike, names: list[str]) -> Iterator[tuple[str, Any]]:
    """Any further columns, such as a line's reactance, are ignored."""
    raw = read_bytes(path, PROBLEM_FILE_BYTES)
    lines = enumerate(as_utf8(raw, names, None).decode("utf-8-sig").splitlines(), 1)
    filled = [(number, line.strip()) for number, line in lines if line.strip(SEPARATORS)[:1] not in ("", "#")]
    separator = next((one for one in SEPARATORS if all(one in line for _, line in filled[-3:])), ",")
    for number, line in filled:
        try:
            (cells,) = csv.reader([line], delimiter=separator, skipinitialspace=True)
        except csv.Error:
            cells = []
        yield f"line {number}", cells[:2]
