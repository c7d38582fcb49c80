"""The paper's benchmark: linearised swing equations on a grid, which a MATPOWER case file may give."""

import os
import re
from typing import Any

import numpy as np

from h2synth.core import limits
from h2synth.core.arrays import as_array, as_number
from h2synth.core.errors import InputError, located
from h2synth.core.storage import PathLike, read_bytes
from h2synth.data.files.text import decode, unicode_encoding
from h2synth.evaluation.plants.plant import Plant
from h2synth.model.kinds import KnownSubsystem
from h2synth.model.network import Network

STATUS_COLUMN = 10
# MATPOWER takes a bus of this type, and its branches, out of service.
ISOLATED_TYPE = 4
# Each bus's higher-numbered neighbours, as in case39_epri of the IEEE PES Power Grid Library (CC BY 4.0).
IEEE39 = (
    "1:2,39 2:3,25,30 3:4,18 4:5,14 5:6,8 6:7,11,31 7:8 8:9 9:39 10:11,13,32 11:12 12:13 13:14 14:15 15:16 "
    "16:17,19,21,24 17:18,27 19:20,33 20:34 21:22 22:23,35 23:24,36 25:26,37 26:27,28,29 28:29 29:38"
)
DAMPING = (0.5, 1.0)
STIFFNESS = (1.0, 1.5)


def read_matpower(path: PathLike) -> tuple[list[int], list[tuple[int, int]]]:
    """Return the buses in closed-loop operation, and the branches in closed-loop operation between them."""
    raw = read_bytes(path, limits.PROBLEM_FILE_BYTES)
    with located(str(path)):
        text = decode(raw, unicode_encoding(raw) or "latin-1").replace("\r\n", "\n").replace("\r", "\n")
        text = re.sub(r"\.\.\..*\n", " ", re.sub(r"[%#].*", "", _without_block_comments(text)))
        bus_rows = _matrix(text, "bus", 2)
        kinds = {_whole(row[0], "bus", number): _whole(row[1], "bus", number) for number, row in bus_rows}
        if not kinds or len(kinds) < len(bus_rows):
            raise InputError("mpc.bus must list each bus once. Correct it.")
        branches = []
        for number, row in _matrix(text, "branch", STATUS_COLUMN + 1):
            ends = _whole(row[0], "branch", number), _whole(row[1], "branch", number)
            if not kinds.keys() >= set(ends):
                raise InputError(
                    f"row {number} of mpc.branch joins {ends}, but mpc.bus lacks one of them. Correct it."
                )
            if _whole(row[STATUS_COLUMN], "branch", number) and ISOLATED_TYPE not in map(kinds.get, ends):
                branches.append(ends)
    return [bus for bus, kind in kinds.items() if kind != ISOLATED_TYPE], branches


def _without_block_comments(text: str) -> str:
    kept, depth = [], 0
    for line in text.split("\n"):
        depth += line.strip() == "%{"
        if not depth:
            kept.append(line)
        depth -= depth > 0 and line.strip() == "%}"
    return "\n".join(kept)


def _matrix(text: str, name: str, columns: int) -> list[tuple[int, list[str]]]:
    found = re.search(rf"\b{name}\s*=\s*\[([^\]]*)\]", text)
    if found is None:
        raise InputError(f"there is no complete matrix mpc.{name}. Name a MATPOWER case file (.m).")
    # Many case files convert the impedances' units afterwards, which leaves the graph alone.
    changes = re.findall(rf"\b{name}\s*(\([^=\n]*\))?\s*=(?!=)", text)
    if (
        sum(
            not re.fullmatch(r"\(\s*:\s*,[\s\[\],]*((BR_[RXB]|[PQ]D)[\s\[\],]*)+\)", index)
            for index in changes
        )
        > 1
    ):
        raise InputError(
            f"a later statement changes mpc.{name}, and the file is not run. Write it anew with savecase."
        )
    rows = list(
        enumerate(filter(None, (row.replace(",", " ").split() for row in re.split(r"[;\n]", found[1]))), 1)
    )
    for number, row in rows:
        if len(row) < columns:
            raise InputError(
                f"row {number} of mpc.{name} has {len(row)} columns, and needs {columns}. Correct it."
            )
    return rows


def _whole(cell: str, name: str, number: int) -> int:
    try:
        if float(cell).is_integer():
            return int(float(cell))
    except ValueError:
        pass
    raise InputError(
        f"row {number} of mpc.{name} has {cell[:20]!r} where a whole number belongs. Correct it."
    )


def swing_plant(
    grid: Any = None, *, seed: Any = 0, inertia: tuple[float, float] = (0.5, 2.0), dt: float = 0.2
) -> Plant:
    """Draw a forward-Euler swing model, with Q = R = I and B_d = B.

    Parameters
    ----------
    grid : path, sequence of pairs or graph, optional
        A MATPOWER case file, the lines as pairs of buses, or a networkx graph. The IEEE 39-bus grid
        by default. Parallel lines count once.
    seed : int
    inertia : (float, float)
        The range of the inertias. The paper's is (0, 2).
    dt : float

    Returns
    -------
    Plant

    References
    ----------
    Nestor and Teng, "Distributed Synthesis of Gray-Box Distributed H2 Controllers".

    Examples
    --------
    >>> h2.swing_plant()
    Plant(39 subsystems, 78 states, 39 inputs)
    """
    buses, lines = _graph(grid)
    span, dt = as_array(inertia, "inertia"), as_number(dt, "dt", positive=True)
    if span.shape != (2,) or not 0 <= span[0] <= span[1] or span[1] == 0:
        raise InputError(f"inertia must be a range (low, high) with 0 <= low <= high, not {inertia!r}.")
    rng = np.random.default_rng(seed)
    masses, dampings = rng.uniform(span[0], span[1], len(buses)), rng.uniform(*DAMPING, len(buses))
    springs: dict[Any, dict[Any, float]] = {bus: {} for bus in buses}
    for i, j in lines:
        if i != j and j not in springs[i]:
            springs[i][j] = springs[j][i] = rng.uniform(*STIFFNESS)
    subsystems = []
    for bus, m, c in zip(buses, masses, dampings):
        B = [[0.0], [dt / m]]
        subsystem = KnownSubsystem(
            name=f"bus{bus}",
            states=[f"theta{bus}", f"omega{bus}"],
            inputs=[f"p{bus}"],
            neighbors={f"bus{j}": [f"theta{j}", f"omega{j}"] for j in springs[bus]},
            A=[[1.0, dt], [-sum(springs[bus].values()) * dt / m, 1 - c * dt / m]],
            coupling={f"bus{j}": [[0.0, 0.0], [k * dt / m, 0.0]] for j, k in springs[bus].items()},
            B=B,
            B_d=B,
        )
        subsystems.append(subsystem)
    return Plant.from_network(Network(subsystems, dt))


def _graph(grid: Any) -> tuple[list[Any], list[tuple[Any, Any]]]:
    if grid is None:
        entries = (entry.split(":") for entry in IEEE39.split())
        grid = [(int(bus), int(other)) for bus, others in entries for other in others.split(",")]
    if isinstance(grid, str | os.PathLike):
        return read_matpower(grid)
    try:
        lines = [(i, j) for i, j in (grid.edges() if hasattr(grid, "edges") else grid)]
        return sorted({*getattr(grid, "nodes", ()), *(bus for line in lines for bus in line)}), lines
    except (TypeError, ValueError):
        raise InputError(
            "grid must be a MATPOWER file, or pairs of buses such as [(1, 2), (2, 3)]."
        ) from None
