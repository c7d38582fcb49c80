"""Writing a problem file."""

import io
import re
import tomllib
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from h2synth.core.errors import InputError, input_error, located
from h2synth.core.storage import PathLike, require_writable, write_atomically
from h2synth.data.dataset import Dataset
from h2synth.data.rounding import infer_rounding
from h2synth.model.equations.subsystem import EquationSubsystem
from h2synth.model.fingerprint import digest
from h2synth.model.kinds import AUTO, BlackBoxSubsystem, FittedSubsystem, GrayBoxSubsystem, OutputSubsystem
from h2synth.model.network import Network, require_network
from h2synth.model.options import FIT
from h2synth.model.problem_file.keys import MODEL_KEYS, WEIGHT_KEYS
from h2synth.model.problem_file.sets import NOISE_KEYS, PRIOR_KEYS, set_table
from h2synth.model.subsystem import Subsystem

# The keys that every reader of format 1 knows. A file with any other says format 2, or 3 for these.
THIRD_KEYS = {
    "updates",
    "horizon",
    "stable",
    "signs",
    "setpoints",
    "tolerance",
    "bands",
    "rate_limits",
    "max_order",
    "sectors",
    "frequency_weights",
}
FIRST_KEYS = {
    *("dt", "operating_point", "subsystem", "data", "resolution", "time", "decimal", "encoding", "sheet"),
    *("name", "states", "inputs", "neighbors", "A", "B", "coupling", "lft", "noise", "prior"),
    *WEIGHT_KEYS,
}
FIRST_NOISE_KEYS = {"energy", "per_sample", "per_channel", "box", "lower", "upper", "vertices", "Q", "S", "R"}


def with_format(lines: Sequence[str]) -> str:
    """Return a problem file's text, with the least format number that covers it before its first key."""
    top = tomllib.loads("\n".join(lines))
    is_first = top.get("operating_point") != FIT and all(
        table.keys() <= FIRST_KEYS
        and table.get("noise", {}).keys() <= FIRST_NOISE_KEYS
        and not any(isinstance(entry, list) for entry in table.get("data", ()))
        for table in (top, *top["subsystem"])
    )
    number = (
        1 if is_first else 3 if any(THIRD_KEYS & table.keys() for table in (top, *top["subsystem"])) else 2
    )
    start = next(row for row, line in enumerate(lines) if line and not line.startswith("#"))
    return "\n".join([*lines[:start], f"format = {number}", *lines[start:], ""])


def save_problem(network: Network, path: PathLike) -> None:
    """Write a problem file, and beside it a folder with one data file per subsystem."""
    require_network(network)
    require_writable(path)
    folder = Path(path).with_name(f"{Path(path).stem}-data")
    top, tables, recordings = _top(network), [], {}
    for subsystem in network:
        with located(subsystem.mention):
            table = _table(subsystem, network)
        if (data := subsystem.data) is not None:
            # Named by content, so that an earlier problem file keeps its data if this write fails.
            name = f"{digest([data.names, data.signals, data.continues, *data.aside.items()])[:16]}.npz"
            recordings[folder / name] = data
            table["data"] = f"{folder.name}/{name}"
            stated = (data.rounding[:, 0] != infer_rounding(data.signals)[0]) | (data.rounding[:, 2] > 0)
            table["resolution"] = {data.names[k]: 2 * data.rounding[k, 0] for k in np.flatnonzero(stated)}
            # The saved values are measured from the operating point, so one of them may equal a marker.
            table["missing"] = [marker for marker in data.missing if marker not in data.signals] or None
        tables += ["", "[[subsystem]]", *assignments(table)]
    try:
        if recordings:
            folder.mkdir(exist_ok=True)
    except OSError as error:
        raise input_error(folder, f"cannot be created ({error.strerror}). Choose another place.") from None
    for file, data in recordings.items():
        write_atomically(file, _archive(data))
    write_atomically(path, with_format([*assignments(top), *tables]))


def _top(network: Network) -> dict[str, Any]:
    factor = max((s.downsample for s in network if s.data is not None), default=1)
    errors = {name: error for s in network for name, error in s.sensor_error.items()}
    if any(
        errors.get(name) != s.sensor_error.get(name)
        for s in network
        if s.data is not None
        for name in s.signal_names
    ):
        raise InputError("A problem file has one sensor_error for each signal. Give all subsystems the same.")
    levels = {
        name: level for s in network if s.operating_point != FIT for name, level in s.operating_point.items()
    }
    return {
        "dt": network.dt and network.dt / factor,
        "downsample": factor if factor > 1 else None,
        "link_delay": network.subsystems[0].link_delay or None,
        "horizon": network.subsystems[0].horizon,
        "stable": any(s.stable for s in network) or None,
        "operating_point": FIT if network.subsystems[0].operating_point == FIT else None,
        "centered_on": levels,
        "sensor_error": errors,
        "parameters": {
            name: value
            for s in network
            if isinstance(s, EquationSubsystem)
            for name, value in s.parameters.items()
        },
    }


def assignments(table: Mapping[str, Any], prefix: str = "") -> list[str]:
    """Return the TOML lines of a table, with dotted keys. Values of None are left out."""
    lines = []
    for key, value in table.items():
        if isinstance(value, Mapping):
            lines += assignments(value, f"{prefix}{_key(key)}.")
        elif value is not None:
            lines.append(f"{prefix}{_key(key)} = {_value(value)}")
    return lines


def _value(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.dtype.kind in "fi":
        # Python's lists of numbers are valid TOML, and tomlkit is slow over a large network's matrices.
        return repr(value.tolist())
    if isinstance(value, Mapping):
        return "{" + ", ".join(assignments(value)) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_value, value)) + "]"
    # Its escape for this character is new in TOML 1.1, which tomllib cannot read.
    text = tomlkit.item(value.tolist() if isinstance(value, np.ndarray | np.generic) else value).as_string()
    return re.sub(r"\\.", lambda escape: "\\u001b" if escape[0] == "\\e" else escape[0], text)


def _key(key: str) -> str:
    return key if tomlkit.key(key).as_string() == key else _value(key)


def _table(subsystem: Subsystem, network: Network) -> dict[str, Any]:
    s, lft = subsystem, subsystem.lft
    table: dict[str, Any] = {
        "name": s.name,
        "states": s.states,
        "inputs": s.inputs,
        "neighbors": tuple(s.neighbors),
    }
    if isinstance(s, FittedSubsystem):
        raise InputError("A fitted network holds no data. Save the network that it was fitted from.")
    table |= {
        key: getattr(s, key) or None
        for key in (
            "disturbances",
            "channels",
            "load",
            "limits",
            "bands",
            "rate_limits",
            "input_shift",
            "signs",
            "setpoints",
        )
    }
    table["max_order"] = s.max_order
    weighted = {name: AUTO if weight is None else weight for name, weight in s.integral.items()}
    table["integral"] = weighted if any(s.integral.values()) else tuple(s.integral) or None
    if isinstance(s, OutputSubsystem):
        if dict(s.neighbor_inputs) != {j: network[j].inputs for j in s.neighbors if network[j].inputs}:
            raise InputError(
                "In a problem file, a model of outputs takes in the inputs of all its neighbours."
            )
        table = {key if key != "states" else "outputs": value for key, value in table.items()} | {
            "lags": s.lags,
            "dither": s.dither or None,
            "sectors": {name: one.table() for name, one in s.sectors.items()},
            "frequency_weights": {name: one._asdict() for name, one in s.frequency_weights.items()},
            **({s.key: s.laws.texts} if isinstance(s, EquationSubsystem) else {}),
        }
    elif isinstance(s, GrayBoxSubsystem):
        table |= {key: getattr(s, key) for key in MODEL_KEYS}
    elif isinstance(s, BlackBoxSubsystem):
        table["input_coupling"] = {
            j: np.full((len(s.states), len(u)), np.nan) for j, u in s.neighbor_inputs.items()
        }
    else:
        blocks = {name: lft.A[:, columns] for name, columns in s.state_columns.items()}
        B, foreign, B_m = np.hsplit(lft.B, np.cumsum([len(s.inputs), len(s.foreign_inputs)]))
        table |= {"A": blocks.pop(s.name), "B": B, "coupling": blocks, "B_m": B_m if s.disturbances else None}
        table["input_coupling"] = {j: foreign[:, columns] for j, columns in s.foreign_columns.items()}
        if not lft.is_known:
            table["lft"] = {
                "B_w": lft.B_w,
                "C_z": lft.C_z,
                "D_z": lft.D_z,
                "pattern": lft.pattern.astype(int),
            }
    table |= {key: getattr(s, key) for key in WEIGHT_KEYS if key != "B_d" or "lags" not in table}
    for key, uncertainty, allowed in [("noise", s.noise, NOISE_KEYS), ("prior", s.prior, PRIOR_KEYS)]:
        table[key] = None if uncertainty is None else set_table(uncertainty, allowed)
    return table


def _archive(data: Dataset) -> bytes:
    content = io.BytesIO()
    episodes = np.cumsum(np.append(0, ~data.continues))
    with zipfile.ZipFile(content, "w") as archive:
        for name, values in [*zip(data.names, data.signals), *data.aside.items(), ("episode", episodes)]:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.save(member, values)
    return content.getvalue()
