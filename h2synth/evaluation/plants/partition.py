"""Cutting a python-control system into subsystems."""

import numbers
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from h2synth.core.arrays import Array, as_array, as_matrix, as_names, as_number, as_semidefinite, require_keys
from h2synth.core.errors import DataWarning, InputError, did_you_mean, listing, located
from h2synth.core.linalg import block_diagonal, psd_factor
from h2synth.evaluation.plants.sensors import Station
from h2synth.model.kinds import KnownSubsystem
from h2synth.model.network import Network

KEYS = (
    "states",
    "inputs",
    "disturbances",
    "outputs",
    "B_d",
    "Q",
    "R",
    "measurements",
    "sensor_noise",
    "neighbors",
)
Places = dict[str, dict[str, list[int]]]


def partition_system(
    system: Any, partition: Mapping[str, Any], dt: float | None, discretize: str | None
) -> tuple[Network, dict[str, Station]]:
    """Return the fully known network that a system and its partition describe, and any sensors."""
    import control

    if not isinstance(system, control.StateSpace):
        raise InputError(
            f"A control.StateSpace is needed, not {type(system).__name__}. Use control.ss or linearize."
        )
    if not isinstance(partition, Mapping) or not partition:
        raise InputError(
            'partition must map each name to its signals, as {"a": {"states": [0], "inputs": [0]}}.'
        )
    specs = {
        name: dict(zip(KEYS, spec)) if isinstance(spec, tuple | list) else spec
        for name, spec in partition.items()
    }
    # python-control's interconnect puts dots in names, and then refuses them in any new system.
    states, inputs = (
        [label.replace(".", "_") for label in labels] for labels in (system.state_labels, system.input_labels)
    )
    places = _places(system, specs)
    A, B = np.array(system.A, float), np.array(system.B, float)
    if discretize is not None:
        A, B = _discretized(system, places, dt, discretize)
    elif not system.isdtime(strict=True):
        raise InputError(
            "The system is not discrete-time. Pass dt and discretize='euler' (which keeps the graph) or "
            "discretize='zoh'; or sample it yourself with control.sample_system."
        )
    elif dt is not None and system.dt is not True and not np.isclose(system.dt, dt, rtol=1e-9, atol=0):
        raise InputError(f"dt is {dt}, but the system's period is {system.dt}. Leave dt out.")
    labels = {
        "states": states,
        "inputs": inputs,
        "outputs": [y.replace(".", "_") for y in system.output_labels],
    }
    built = {}
    for name in places:
        with located(f"subsystem {name!r}"):
            built[name] = _subsystem(name, specs[name], places, labels, A, B, system)
    stations = {name: station for name, (_, station) in built.items() if station is not None}
    if stations and len(stations) < len(built):
        raise InputError("Give measurements for every subsystem or for none.")
    network = Network(
        [subsystem for subsystem, _ in built.values()], dt or (None if system.dt is True else system.dt)
    )
    return network, stations


def _subsystem(
    name: str,
    spec: Mapping[str, Any],
    places: Places,
    labels: Mapping[str, list[str]],
    A: Array,
    B: Array,
    system: Any,
) -> tuple[KnownSubsystem, Station | None]:
    own, others = places[name], [j for j in places if j != name]
    x, y = own["states"], own["outputs"] or own["measurements"]
    seen = np.vstack([A[x], system.C[y]])
    acting = [j for j in others if B[np.ix_(x, places[j]["inputs"])].any()]
    neighbors = [j for j in others if j in acting or seen[:, places[j]["states"]].any()]
    columns = [k for j in (name, *neighbors) for k in places[j]["states"]]
    weights, station = {key: spec[key] for key in ("Q", "R") if key in spec}, None
    if own["measurements"]:
        station = _station(name, spec, places, labels, system, neighbors)
        output = block_diagonal(
            [psd_factor(station.Q).T @ system.C[np.ix_(y, columns)], psd_factor(station.R).T]
        )
        weights = {"C": output[:, : len(columns)], "D": output[:, len(columns) :]}
    elif "sensor_noise" in spec or "neighbors" in spec:
        raise InputError("sensor_noise and neighbors go with measurements. Add those.")
    elif y:
        if np.delete(system.D[y], own["inputs"], axis=1).any():
            raise InputError("its outputs may feed through only its own control inputs. Change D.")
        weights |= {"C": system.C[np.ix_(y, columns)], "D": system.D[np.ix_(y, own["inputs"])]}
    subsystem = KnownSubsystem(
        name=name,
        states=[labels["states"][k] for k in x],
        inputs=[labels["inputs"][k] for k in own["inputs"]],
        neighbors={j: [labels["states"][k] for k in places[j]["states"]] for j in neighbors},
        neighbor_inputs={j: [labels["inputs"][k] for k in places[j]["inputs"]] for j in acting},
        A=A[np.ix_(x, x)],
        B=B[np.ix_(x, own["inputs"])],
        coupling={j: A[np.ix_(x, places[j]["states"])] for j in neighbors},
        input_coupling={j: B[np.ix_(x, places[j]["inputs"])] for j in acting},
        **weights,
        **_disturbances(name, spec, places, labels["inputs"], B),
    )
    return subsystem, station


def _disturbances(
    name: str, spec: Mapping[str, Any], places: Places, labels: list[str], B: Array
) -> dict[str, Any]:
    """Return B_d, with names for its columns if some disturbance reaches beyond its own subsystem."""
    x, own = places[name]["states"], places[name]["disturbances"]
    B_d = B[np.ix_(x, own)] if own else as_matrix(spec.get("B_d", np.eye(len(x))), "B_d", len(x))
    foreign = [k for j, other in places.items() if j != name for k in other["disturbances"] if B[x, k].any()]
    if not foreign and not np.delete(B[:, own], x, axis=0).any():
        return {"B_d": B_d}
    channels = [labels[k] for k in own] or [f"{name}[{k}]" for k in range(B_d.shape[1])]
    return {
        "B_d": np.hstack([B_d, B[np.ix_(x, foreign)]]),
        "channels": [*channels, *(labels[k] for k in foreign)],
    }


def _station(
    name: str,
    spec: Mapping[str, Any],
    places: Places,
    labels: Mapping[str, list[str]],
    system: Any,
    coupled: list[str],
) -> Station:
    y, m = places[name]["measurements"], len(places[name]["inputs"])
    if places[name]["outputs"] or np.any(system.D[y]):
        raise InputError(
            "measurements are what Q weighs, so they can have neither outputs beside them nor a feedthrough."
        )
    noise = as_array(spec.get("sensor_noise", 0.0), "sensor_noise")
    if noise.shape not in ((), (len(y),)) or (noise < 0).any():
        raise InputError(f"sensor_noise is a standard deviation, or a list of {len(y)}.")
    neighbors = as_names(spec.get("neighbors", coupled), "neighbors")
    require_keys(dict.fromkeys(neighbors), [j for j in places if j != name], "neighbors")
    Q, R = (
        as_semidefinite(spec.get(key, np.eye(size)), key, size) for key, size in [("Q", len(y)), ("R", m)]
    )
    C = np.array(system.C, float)[np.ix_(y, [k for own in places.values() for k in own["states"]])]
    return Station(tuple(labels["outputs"][k] for k in y), C, np.broadcast_to(noise, len(y)), Q, R, neighbors)


def _places(system: Any, specs: Mapping[str, Any]) -> Places:
    states, inputs = system.state_labels, system.input_labels
    labels = {"states": states, "inputs": inputs, "disturbances": inputs, "outputs": system.output_labels}
    labels["measurements"] = system.output_labels
    places: Places = {}
    for name, spec in specs.items():
        with located(f"subsystem {name!r}"):
            require_keys(spec, KEYS, "its partition")
            places[name] = {key: _indices(spec.get(key, ()), names, key) for key, names in labels.items()}
    for names, keys in [(states, ["states"]), (inputs, ["inputs", "disturbances"])]:
        taken = [k for own in places.values() for key in keys for k in own[key]]
        if wrong := [
            name for name, count in zip(names, np.bincount(taken, minlength=len(names))) if count != 1
        ]:
            raise InputError(
                f"The partition must list {listing(wrong)} exactly once, under {' or '.join(keys)}."
            )
    return places


def _indices(signals: Any, labels: Sequence[str], key: str) -> list[int]:
    indices = []
    for signal in [signals] if isinstance(signals, str | numbers.Integral) else signals:
        if isinstance(signal, numbers.Integral) and 0 <= int(signal) < len(labels):
            indices.append(int(signal))
        elif isinstance(signal, str) and signal in labels:
            indices.append(labels.index(signal))
        else:
            raise InputError(
                f"{key} lists {signal!r}, which the system does not have. {did_you_mean(str(signal), labels)}"
            )
    return indices


def _discretized(system: Any, places: Places, dt: float | None, method: str) -> tuple[Array, Array]:
    if method not in ("euler", "zoh") or system.isdtime(strict=True):
        raise InputError("discretize is 'euler' or 'zoh', and only for a continuous-time system.")
    sampled = system.sample(as_number(dt, "dt, which discretize needs,", positive=True), method)
    A, B = np.array(sampled.A, float), np.array(sampled.B, float)
    for sampled_matrix, matrix in [(A, system.A), (B, system.B)]:
        sampled_matrix[
            (np.abs(sampled_matrix) < 1e-14 * np.abs(sampled_matrix).max(initial=0)) & (matrix == 0)
        ] = 0
    blocks = {
        (i, j): np.ix_(places[i]["states"], places[j]["states"]) for i in places for j in places if i != j
    }
    new = [f"{j} -> {i}" for (i, j), block in blocks.items() if A[block].any() and not system.A[block].any()]
    if new and not any(own["measurements"] for own in places.values()):
        message = f"Discretizing by {method} adds the coupling {listing(new, 10)}, which joins the graph."
        warnings.warn(message, DataWarning, stacklevel=4)
    return A, B
