"""Reading a problem file."""

import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from h2synth import limits
from h2synth._arrays import as_names, as_number
from h2synth._storage import PathLike, read_bytes
from h2synth.errors import InputError, did_you_mean, located
from h2synth.files.text import decode, unicode_encoding
from h2synth.problems.recordings import load_data, require_reading_options
from h2synth.problems.sets import read_noise, read_prior, require_keys
from h2synth.subsystems.dataset import Dataset, concatenate
from h2synth.subsystems.graph import Graph
from h2synth.subsystems.interface import Subsystem
from h2synth.subsystems.kinds import GrayBoxSubsystem, KnownSubsystem, LFTSubsystem
from h2synth.subsystems.lft import LFT
from h2synth.subsystems.network import Network

FORMAT = 1
READING_KEYS = ("time", "decimal", "encoding", "sheet")
DATA_KEYS = ("data", "resolution", *READING_KEYS)
TOP_KEYS = ("format", "dt", "operating_point", "subsystem", *DATA_KEYS)
WEIGHT_KEYS = ("B_d", "Q", "R", "C", "D")
SUBSYSTEM_KEYS = ("name", "states", "inputs", "neighbors", "A", "B", "coupling", "lft", "noise", "prior")


def load_problem(path: PathLike) -> Network:
    """Read a problem file and its data."""
    return ProblemFile(path).network()


class ProblemFile:
    """A problem file's tables and graph. No data file is opened until subsystems are asked for."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        with located(str(path)):
            self.top = _parse(path)
            self.dt = None if "dt" not in self.top else as_number(self.top["dt"], "dt", positive=True)
            self.tables = _subsystem_tables(self.top)
            self.graph = Graph({name: table["neighbors"] for name, table in self.tables.items()})
            signals = [
                name for table in self.tables.values() for name in (*table["states"], *table["inputs"])
            ]
            self.signals = dict.fromkeys(as_names(signals, "The problem, among its states and inputs,"))
            self.operating_point = self.top.get("operating_point", {})
            require_keys(self.operating_point, self.signals, "operating_point")

    def network(self) -> Network:
        with located(str(self.path)):
            return Network(self.subsystems(self.tables), self.dt)

    def data_files(self) -> set[Path]:
        return set(map(self._find, {file for name in self.tables for file in self._source(name)["data"]}))

    def assume_no_noise(self) -> list[str]:
        """Give each subsystem that has data and no noise bound a bound of zero. Returns their names."""
        names = [
            name for name, table in self.tables.items() if "noise" not in table and self._source(name)["data"]
        ]
        for name in names:
            self.tables[name]["noise"] = {"energy": 0.0}
        return names

    def subsystems(self, names: Collection[str]) -> list[Subsystem]:
        """Build some subsystems, reading only their data files, each once."""
        with located(str(self.path)):
            sources = {name: self._source(name) for name in names}
            wanted: dict[str, dict[str, None]] = {}
            for name, source in sources.items():
                if source["data"]:
                    wanted.setdefault(repr(source), {}).update(dict.fromkeys(self._signals(name)))
            datasets: dict[str, Dataset] = {}
            for source in sources.values():
                if source["data"] and repr(source) not in datasets:
                    datasets[repr(source)] = self._read(source, list(wanted[repr(source)]))
            return [self._subsystem(name, datasets.get(repr(source))) for name, source in sources.items()]

    def _signals(self, name: str) -> list[str]:
        table = self.tables[name]
        return [
            *(state for j in (name, *table["neighbors"]) for state in self.tables[j]["states"]),
            *table["inputs"],
        ]

    def _source(self, name: str) -> dict[str, Any]:
        """Return where a subsystem's data are and how to read them; its own keys override the file's."""
        table = self.tables[name]
        source = {key: table.get(key, self.top.get(key)) for key in DATA_KEYS}
        with located(f"subsystem {name!r}"):
            require_reading_options({key: source[key] for key in READING_KEYS}, self.dt)
            unused = "noise" not in table and "data" not in table and _is_known(table)
            source["data"] = () if source["data"] is None or unused else as_names(source["data"], "data")
            if isinstance(source["resolution"], Mapping):
                require_keys(source["resolution"], self.signals, "resolution")
        return source

    def _read(self, source: dict[str, Any], signals: list[str]) -> Dataset:
        options, present = {key: source[key] for key in (*READING_KEYS, "resolution")}, set(signals)
        if isinstance(options["resolution"], Mapping):
            options["resolution"] = {
                name: step for name, step in options["resolution"].items() if name in present
            }
        dataset = concatenate(
            [load_data(self._find(file), signals, dt=self.dt, **options) for file in source["data"]]
        )
        offsets = {name: value for name, value in self.operating_point.items() if name in present}
        return dataset.centered(offsets) if offsets else dataset

    def _find(self, file: str) -> Path:
        if "\0" in file or len(file) > 4000:
            raise InputError(f"data = {file!r:.60} is no file name. Correct it.")
        # A problem written on Windows may separate folders with backslashes.
        return self.path.parent / file.replace("\\", "/")

    def _subsystem(self, name: str, data: Dataset | None) -> Subsystem:
        table = self.tables[name]
        neighbors = {j: self.tables[j]["states"] for j in table["neighbors"]}
        with located(f"subsystem {name!r}"):
            fields = {key: table[key] for key in ("name", "states", "inputs", *WEIGHT_KEYS) if key in table}
            fields |= {
                key: read(table[key])
                for key, read in [("noise", read_noise), ("prior", read_prior)]
                if key in table
            }
            model: dict[str, Any] = {key: table[key] for key in ("A", "B", "coupling") if key in table}
            if "lft" not in table:
                return GrayBoxSubsystem(**fields, **model, neighbors=neighbors, data=data)
            require_keys(table["lft"], ("B_w", "C_z", "D_z", "pattern"), "lft")
            n = len(table["states"])
            zeros: dict[str, Any] = {"A": np.zeros((n, n)), "B": np.zeros((n, len(table["inputs"])))}
            coupling = {j: np.zeros((n, len(states))) for j, states in neighbors.items()} | model.pop(
                "coupling", {}
            )
            known = KnownSubsystem(**fields, **zeros | model, coupling=coupling, neighbors=neighbors).lft
            return LFTSubsystem(
                **fields, neighbors=neighbors, data=data, model=LFT(known.A, known.B, **table["lft"])
            )


def _is_known(table: Mapping[str, Any]) -> bool:
    matrices = [table.get("A"), table.get("B", None if table["inputs"] else [])]
    matrices += [table.get("coupling", {}).get(name) for name in table["neighbors"]]
    return "lft" not in table and all(matrix is not None and "nan" not in repr(matrix) for matrix in matrices)


def _parse(path: PathLike) -> dict[str, Any]:
    raw = read_bytes(path, limits.PROBLEM_FILE_BYTES)
    text = (
        decode(raw, unicode_encoding(raw) or "utf-8")
        .replace("\r\r\n", "\n")
        .replace("\r\n", "\n")
        .replace("\r", "\n")
    )
    try:
        top = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"this is not valid TOML: {error}. Correct it; `h2synth init` writes an example."
        ) from None
    version = top.get("format")
    if isinstance(version, int) and version > FORMAT:
        raise InputError(
            f"format {version} is newer than this h2synth, which reads format {FORMAT}. Upgrade h2synth."
        )
    require_keys(top, TOP_KEYS, "the top level")
    if version != FORMAT or isinstance(version, bool):
        raise InputError(
            f"format is {'missing' if version is None else repr(version)}. Start with format = {FORMAT}."
        )
    return top


def _subsystem_tables(top: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    listed = top.get("subsystem")
    if not isinstance(listed, list) or not listed:
        raise InputError("there is no subsystem. Start each with [[subsystem]], in double brackets.")
    tables: dict[str, dict[str, Any]] = {}
    for number, table in enumerate(listed, 1):
        name = table.get("name") if isinstance(table, dict) else None
        with located(f"subsystem {name!r}" if isinstance(name, str) else f"subsystem number {number}"):
            require_keys(table, (*SUBSYSTEM_KEYS, *WEIGHT_KEYS, *DATA_KEYS), "it")
            for key in ("name", "states"):
                if key not in table:
                    raise InputError(f"{key} is missing. Add it.")
            if not isinstance(name, str) or not name.strip():
                raise InputError(f"name must be non-empty text, not {name!r}.")
            if name in tables:
                raise InputError("two subsystems have this name. Rename one.")
            lists = {key: as_names(table.get(key, ()), key) for key in ("states", "inputs", "neighbors")}
            if name in lists["neighbors"]:
                raise InputError("neighbors lists the subsystem itself. Remove it.")
            if not isinstance(table.get("coupling", {}), dict):
                raise InputError("coupling needs a neighbour's name, as in coupling.bus2 = [[...]].")
            for neighbor in table.get("coupling", {}):
                if neighbor not in lists["neighbors"]:
                    raise InputError(
                        f"coupling.{neighbor} is not in neighbors. "
                        f"{did_you_mean(neighbor, lists['neighbors'])}"
                    )
            tables[str(name)] = table | lists
    return tables
