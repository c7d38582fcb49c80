"""Reading a problem file."""

import os
import re
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from h2synth.agents.graph import Graph
from h2synth.core import limits
from h2synth.core.arrays import Array, as_count, as_names, as_number, require_keys
from h2synth.core.errors import InputError, located, require_among
from h2synth.core.storage import PathLike, read_bytes
from h2synth.data.dataset import Dataset, concatenate
from h2synth.data.files.text import decode, unicode_encoding
from h2synth.data.loading import load_data, reading_request, require_period
from h2synth.data.resampling import Resampling
from h2synth.model.equations.laws import Laws, as_parameters, key_among
from h2synth.model.equations.subsystem import EquationSubsystem
from h2synth.model.kinds import AUTO, GrayBoxSubsystem, KnownSubsystem, LFTSubsystem, OutputSubsystem
from h2synth.model.lft import LFT
from h2synth.model.network import Network
from h2synth.model.options import FIT
from h2synth.model.problem_file.keys import (
    DATA_KEYS,
    MODEL_KEYS,
    OUTPUT_KEYS,
    READING_KEYS,
    SERVICE_KEYS,
    SIGNAL_TABLES,
    SUBSYSTEM_KEYS,
    TOP_KEYS,
    WEIGHT_KEYS,
)
from h2synth.model.problem_file.sets import read_noise, read_prior
from h2synth.model.subsystem import Subsystem

FORMATS = (1, 2, 3)
# Text in quotes, or a comment; or else one of the other spaces that a document or a web page brings along.
PASTED = re.compile(
    r"""("{3}(?s:\\.|[^\\])*?"{3}|'{3}(?s:.)*?'{3}|"(?:\\.|[^"\\\n])*"|'[^'\n]*'|#.*)"""
    r"|[\u00a0\u2000-\u200b\u202f\u205f\u3000\ufeff]"
)


def load_problem(path: PathLike) -> Network:
    """Read a problem file and its data.

    Parameters
    ----------
    path : path
        A TOML file, with the keys of docs/reference.md.

    Returns
    -------
    Network

    Examples
    --------
    >>> h2.save_problem(h2.swing_plant([(1, 2)]).experiment(0.01), "problem.toml")
    >>> h2.load_problem("problem.toml")
    Network(2 subsystems, 4 states, 2 inputs)
    """
    return ProblemFile(path).network()


class ProblemFile:
    """A problem file's tables and graph. No data file is opened until subsystems are asked for."""

    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        with located(str(path)):
            self.top = _parse(path)
            self.dt = None if "dt" not in self.top else as_number(self.top["dt"], "dt", positive=True)
            self.method = self.top.get("method")
            if not isinstance(self.method, str | None) or ":" in (self.method or ""):
                # A file from someone else must not choose code to import.
                raise InputError(
                    'method must name a built-in method, as in method = "auto". Give your own with --method.'
                )
            if self.method is not None and not (stated := self.method.strip().casefold()):
                raise InputError('method is empty. Name one, as in method = "auto", or remove the line.')
            self.method = self.method and stated
            self.tables = _subsystem_tables(self.top)
            self.graph = Graph({name: table["neighbors"] for name, table in self.tables.items()})
            signals = [
                name for table in self.tables.values() for name in (*table["states"], *table["inputs"])
            ]
            self.signals = dict.fromkeys(as_names(signals, "The problem, among its states and inputs,"))
            self.signals |= dict.fromkeys(w for table in self.tables.values() for w in table["disturbances"])
            self.setpoints = {x: None for table in self.tables.values() for x in _setpoint_columns(table)}
            if self.top.get("stable") and not any("outputs" in table for table in self.tables.values()):
                raise InputError(
                    "stable goes with outputs, not states. Write outputs for states, or remove it."
                )
            if "operating_point" in self.top and "centered_on" in self.top:
                raise InputError(
                    "centered_on is an operating_point that the data are already measured from. Keep one."
                )
            self.operating_point = self.top.get("operating_point", self.top.get("centered_on", {}))
            self._read_equations()
            if not isinstance(self.operating_point, str):
                require_keys(self.operating_point, self.signals, "operating_point")
            require_keys(self.top.get("sensor_error", {}), self.signals, "sensor_error")
            self.units = self.top.get("units", {})
            require_keys(self.units, [*self.signals, "dt"], "units")
            if not all(isinstance(unit, str) for unit in self.units.values()):
                raise InputError('units must be text, as in units.dt = "h".')
            if self.top.get("link_delay") or any(
                {"sectors", "frequency_weights"} & table.keys() for table in self.tables.values()
            ):
                self.method = self.method or "auto"
            self.downsample = as_count(self.top.get("downsample", 1), "downsample")
            # The controller's period; dt is the log's.
            self.period = None if self.dt is None else self.dt * self.downsample

    def _read_equations(self) -> None:
        """Check them before any data are read. They set the default method and operating point."""
        self.parameters, laws = as_parameters(self.top.get("parameters", {})), {}
        for name, table in self.tables.items():
            with located(f"subsystem {name!r}"):
                if key := key_among(table):
                    laws[name] = Laws.of(table[key], self.parameters, key)
        for name, own in laws.items():
            table, signals = self.tables[name], self.signal_names(name)
            nearby = {j: laws[j].hidden(self.tables[j]["states"]) for j in table["neighbors"] if j in laws}
            with located(f"subsystem {name!r}"):
                own.require_own_states(table["states"], signals)
                own.require_linear(signals, nearby)
            self.method = self.method or "auto"
            if not self.operating_point and own.has_constant(signals):
                self.operating_point = FIT

    def network(self) -> Network:
        with located(str(self.path)):
            return Network(self.subsystems(self.tables), self.period)

    def data_files(self) -> set[Path]:
        return set(
            map(
                self._find,
                {file for name in self.tables for files in self._source(name)["data"] for file in files},
            )
        )

    def assume_no_noise(self) -> list[str]:
        """Give each subsystem that has data and no noise bound a bound of zero. Returns their names."""
        names = [
            name for name, table in self.tables.items() if "noise" not in table and self._source(name)["data"]
        ]
        for name in names:
            self.tables[name]["noise"] = (
                {"confidence": 0.99} if "outputs" in self.tables[name] else {"energy": 0.0}
            )
        return names

    def subsystems(self, names: Collection[str]) -> list[Subsystem]:
        """Build some subsystems, reading only their data files, each once."""
        with located(str(self.path)):
            sources = {name: self._source(name) for name in names}
            wanted: dict[str, dict[str, None]] = {}
            for name, source in sources.items():
                if source["data"]:
                    columns = [*self.signal_names(name), *_setpoint_columns(self.tables[name])]
                    wanted.setdefault(repr(source), {}).update(dict.fromkeys(columns))
            datasets: dict[str, Dataset] = {}
            for source in sources.values():
                if source["data"] and repr(source) not in datasets:
                    datasets[repr(source)] = self._read(source, list(wanted[repr(source)]))
            return [self._subsystem(name, datasets.get(repr(source))) for name, source in sources.items()]

    def recorded_inputs(self, name: str) -> dict[str, Array]:
        """Return a subsystem's inputs as they were logged; nothing if its data files do not exist yet."""
        source, inputs = self._source(name), list(self.tables[name]["inputs"])
        if (
            not inputs
            or not source["data"]
            or not all(self._find(file).exists() for files in source["data"] for file in files)
        ):
            return {}
        return dict(zip(inputs, self.recording(name, inputs).signals))

    def recording(self, name: str, signals: list[str], path: PathLike | None = None) -> Dataset:
        """Return a subsystem's log in its own units, or another file that is read in the same way."""
        source = self._source(name) | ({"data": [[os.path.abspath(path)]]} if path else {})
        return self._read(source, signals).centered({x: -level for x, level in self.levels(signals).items()})

    def signal_names(self, name: str) -> list[str]:
        table = self.tables[name]
        return [
            *(state for j in (name, *table["neighbors"]) for state in self.tables[j]["states"]),
            *table["inputs"],
            *(signal for inputs in self._acting(name).values() for signal in inputs),
            *table["disturbances"],
        ]

    def _acting(self, name: str) -> dict[str, tuple[str, ...]]:
        """A model of outputs takes in the inputs of all neighbours; one of states, those that it lists."""
        table = self.tables[name]
        listed = table["neighbors"] if "outputs" in table else table.get("input_coupling", {})
        return {j: self.tables[j]["inputs"] for j in table["neighbors"] if j in listed}

    def _source(self, name: str) -> dict[str, Any]:
        """Return where a subsystem's data are and how to read them; its own keys override the file's."""
        table = self.tables[name]
        source = {key: table.get(key, self.top.get(key)) for key in DATA_KEYS}
        with located(f"subsystem {name!r}"):
            reading_request({key: source[key] for key in READING_KEYS})
            require_period(source["time"], self.dt)
            unused = (
                "noise" not in table
                and "data" not in table
                and _is_known(table)
                and self.operating_point != FIT
                and not table["disturbances"]
            )
            source["data"] = () if source["data"] is None or unused else _episodes(source["data"])
            if source["resample"] is not None:
                plan = Resampling.from_table(source["resample"])
                for signal in (*plan.slow, *plan.repeated, *plan.hold, *plan.mean):
                    require_among(
                        signal,
                        self.signals | self.setpoints,
                        f"resample names {signal!r}, which is no signal.",
                    )
            if isinstance(source["resolution"], Mapping):
                require_keys(source["resolution"], self.signals, "resolution")
        return source

    def _read(self, source: dict[str, Any], signals: list[str]) -> Dataset:
        options, present = (
            {key: source[key] for key in (*READING_KEYS, "resolution", "resample")},
            set(signals),
        )
        if isinstance(options["resolution"], Mapping):
            options["resolution"] = {
                name: step for name, step in options["resolution"].items() if name in present
            }
        dataset = concatenate(
            [
                load_data(list(map(self._find, files)), signals, dt=self.dt, **options)
                for files in source["data"]
            ]
        )
        offsets = {} if "centered_on" in self.top else self.levels(present)
        return dataset.centered(offsets) if offsets else dataset

    def levels(self, signals: Collection[str]) -> dict[str, Any]:
        stated = {} if isinstance(self.operating_point, str) else self.operating_point
        return {name: stated[name] for name in signals if name in stated}

    def _find(self, file: str) -> Path:
        if "\0" in file or len(file) > 4000:
            raise InputError(f"data = {file!r:.60} is no file name. Correct it.")
        # A problem written on Windows may separate folders with backslashes.
        return self.path.parent / file.replace("\\", "/")

    def _subsystem(self, name: str, data: Dataset | None) -> Subsystem:
        table = self.tables[name]
        neighbors = {j: self.tables[j]["states"] for j in table["neighbors"]}
        with located(f"subsystem {name!r}"):
            signals, errors = self.signal_names(name), self.top.get("sensor_error", {})
            fields = {
                key: table[key] for key in ("name", "inputs", *WEIGHT_KEYS, *SERVICE_KEYS) if key in table
            }
            fields |= {
                "neighbors": neighbors,
                "neighbor_inputs": self._acting(name),
                "operating_point": self.operating_point
                if isinstance(self.operating_point, str)
                else self.levels(signals),
                "downsample": self.downsample,
                "link_delay": self.top.get("link_delay", 0),
                "horizon": self.top.get("horizon"),
                "input_shift": table.get("input_shift", self.top.get("input_shift", 0)),
                "sensor_error": {signal: errors[signal] for signal in signals if signal in errors},
            }
            fields |= {
                key: read(table[key])
                for key, read in [("noise", read_noise), ("prior", read_prior)]
                if key in table
            }
            if "outputs" in table:
                if written := key_among(table):
                    fields |= {written: table[written], "parameters": self.parameters}
                return (EquationSubsystem if written else OutputSubsystem)(
                    **fields,
                    outputs=table["outputs"],
                    lags=table.get("lags", AUTO),
                    data=data,
                    **{key: table.get(key, self.top.get(key, False)) for key in ("dither", "stable")},
                    **{key: table.get(key, {}) for key in SIGNAL_TABLES},
                )
            fields["states"] = table["states"]
            model: dict[str, Any] = {key: table[key] for key in MODEL_KEYS if key in table}
            if "lft" not in table:
                return GrayBoxSubsystem(**fields, **model, data=data)
            require_keys(table["lft"], ("B_w", "C_z", "D_z", "pattern"), "lft")
            n = len(table["states"])
            zeros: dict[str, Any] = {
                key: np.zeros((n, len(table[signals])))
                for key, signals in [("A", "states"), ("B", "inputs"), ("B_m", "disturbances")]
            }
            coupling = {j: np.zeros((n, len(states))) for j, states in neighbors.items()} | model.pop(
                "coupling", {}
            )
            known = KnownSubsystem(**fields, **zeros | model, coupling=coupling, data=data).lft
            return LFTSubsystem(**fields, data=data, model=LFT(known.A, known.B, **table["lft"]))


def _setpoint_columns(table: Mapping[str, Any]) -> list[str]:
    """Whatever is no name is left for the subsystem to refuse."""
    stated = table.get("setpoints")
    return [x for x in stated.values() if isinstance(x, str)] if isinstance(stated, Mapping) else []


def _episodes(data: Any) -> tuple[tuple[str, ...], ...]:
    """Each entry of data is a file, or a list of files that are joined on their times."""
    if isinstance(data, list) and any(isinstance(entry, list) for entry in data):
        return tuple(as_names(entry, "data") for entry in data)
    return tuple((file,) for file in as_names(data, "data"))


def _is_known(table: Mapping[str, Any]) -> bool:
    matrices = [table.get("A"), table.get("B", None if table["inputs"] else [])]
    matrices += [table.get("coupling", {}).get(name) for name in table["neighbors"]]
    matrices += table.get("input_coupling", {}).values()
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
        top = tomllib.loads(text if text.isascii() else PASTED.sub(lambda found: found[1] or " ", text))
    except (ValueError, RecursionError) as error:
        remedy = "Correct it; `h2synth init` writes an example."
        if re.search(r'"[^"\n]*\\', text):
            remedy = "A path with backslashes needs single quotes, as in data = 'C:\\logs\\run.csv'."
        if re.search(r"(?m)^[^#\n\"']*[\u201c-\u201e\u2018\u2019]", text):
            remedy = 'It has the curly quotes of a word processor. Write plain ones, as in name = "room".'
        raise InputError(f"this is not valid TOML: {error}. {remedy}") from None
    limits.require_at_most(
        "The depth of its tables and lists", _depth(top), 3 * limits.NESTING, "Nest fewer blocks."
    )
    version = top.get("format")
    if isinstance(version, str) and re.fullmatch(r"[0-9]{1,9}", version.strip()):
        version = top["format"] = int(version)
    if isinstance(version, int) and version > max(FORMATS):
        raise InputError(
            f"format {version} is newer than this h2synth, which reads formats 1 to 3. Upgrade h2synth."
        )
    require_keys(top, TOP_KEYS | DATA_KEYS, "the top level")
    if version not in FORMATS or isinstance(version, bool):
        raise InputError(
            f"format is {'missing' if version is None else repr(version)}. Start with format = 3."
        )
    return top


def _depth(top: dict[str, Any]) -> int:
    level, depth = list[Any]([top]), 0
    while level:
        members = (member for one in level for member in (one.values() if isinstance(one, dict) else one))
        level, depth = [member for member in members if isinstance(member, dict | list)], depth + 1
    return depth


def _subsystem_tables(top: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    listed = top.get("subsystem")
    if not isinstance(listed, list) or not listed:
        raise InputError("there is no subsystem. Start each with [[subsystem]], in double brackets.")
    tables: dict[str, dict[str, Any]] = {}
    for number, table in enumerate(listed, 1):
        name = table.get("name") if isinstance(table, dict) else None
        with located(f"subsystem {name!r}" if isinstance(name, str) else f"subsystem number {number}"):
            require_keys(
                table,
                (*SUBSYSTEM_KEYS, *OUTPUT_KEYS, *MODEL_KEYS, *WEIGHT_KEYS, *SERVICE_KEYS, *DATA_KEYS),
                "it",
            )
            if "name" not in table:
                raise InputError("name is missing. Add it.")
            table = _with_states(table)
            if not isinstance(name, str) or not name.strip():
                raise InputError(f"name must be non-empty text, not {name!r}.")
            if name in tables:
                raise InputError("two subsystems have this name. Rename one.")
            lists = {
                key: as_names(table.get(key, ()), key)
                for key in ("states", "inputs", "neighbors", "disturbances")
            }
            if name in lists["neighbors"]:
                raise InputError("neighbors lists the subsystem itself. Remove it.")
            for key in ("coupling", "input_coupling"):
                if not isinstance(table.get(key, {}), dict):
                    raise InputError(f"{key} needs a neighbour's name, as in {key}.bus2 = [[...]].")
                for neighbor in table.get(key, {}):
                    require_among(neighbor, lists["neighbors"], f"{key}.{neighbor} is not in neighbors.")
            tables[str(name)] = table | lists
    return tables


def _with_states(table: dict[str, Any]) -> dict[str, Any]:
    """Let outputs stand in for states, and refuse the keys that belong to the other kind of model."""
    if "outputs" not in table:
        if "states" not in table:
            raise InputError("states is missing. Add it, or outputs if not all states are measured.")
        for key in {*OUTPUT_KEYS} & set(table):
            raise InputError(
                f"{key} goes with outputs, not states. Write outputs for states, or remove {key}."
            )
        return table
    if "states" in table:
        raise InputError(
            "it has both states and outputs. Keep states only if all of them are measured, with no noise."
        )
    for key in (*MODEL_KEYS, "lft", "B_d", "prior", "channels"):
        if key in table:
            raise InputError(
                f"{key} describes a model of the states, and outputs have none. "
                "Remove it, or name the signals as states."
            )
    return table | {"states": as_names(table["outputs"], "outputs")}
