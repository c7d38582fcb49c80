"""Cutting a python-control system into subsystems."""

import numbers
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from h2synth._arrays import Array, as_number
from h2synth.errors import DataWarning, InputError, did_you_mean, listing, located
from h2synth.problems.sets import require_keys
from h2synth.subsystems.kinds import KnownSubsystem
from h2synth.subsystems.network import Network

KEYS = ("states", "inputs", "disturbances", "outputs", "B_d", "Q", "R")
Places = dict[str, dict[str, list[int]]]


def partition_system(
    system: Any, partition: Mapping[str, Any], dt: float | None, discretize: str | None
) -> Network:
    """Return the fully known network that a state-space system and its partition describe."""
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
    elif dt is not None and system.dt not in (True, dt):
        raise InputError(f"dt is {dt}, but the system's period is {system.dt}. Leave dt out.")
    subsystems = []
    for name, own in places.items():
        x, spec = own["states"], specs[name]
        with located(f"subsystem {name!r}"):
            if stray := _stray_entries(B, places, name):
                raise InputError(
                    f"the inputs of {listing(stray)} act on its states directly. Merge those subsystems."
                )
            seen = np.vstack([A[x], system.C[own["outputs"]]])
            neighbors = [j for j in places if j != name and seen[:, places[j]["states"]].any()]
            weights = {key: spec[key] for key in ("B_d", "Q", "R") if key in spec}
            weights |= {"B_d": B[np.ix_(x, own["disturbances"])]} if own["disturbances"] else {}
            if y := own["outputs"]:
                if np.delete(system.D[y], own["inputs"], axis=1).any():
                    raise InputError("its outputs may feed through only its own control inputs. Change D.")
                columns = [k for j in (name, *neighbors) for k in places[j]["states"]]
                weights |= {"C": system.C[np.ix_(y, columns)], "D": system.D[np.ix_(y, own["inputs"])]}
        subsystem = KnownSubsystem(
            name=name,
            states=[states[k] for k in x],
            inputs=[inputs[k] for k in own["inputs"]],
            neighbors={j: [states[k] for k in places[j]["states"]] for j in neighbors},
            A=A[np.ix_(x, x)],
            B=B[np.ix_(x, own["inputs"])],
            coupling={j: A[np.ix_(x, places[j]["states"])] for j in neighbors},
            **weights,
        )
        subsystems.append(subsystem)
    return Network(subsystems, dt or (None if system.dt is True else system.dt))


def _places(system: Any, specs: Mapping[str, Any]) -> Places:
    states, inputs = system.state_labels, system.input_labels
    labels = {"states": states, "inputs": inputs, "disturbances": inputs, "outputs": system.output_labels}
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


def _stray_entries(B: Array, places: Places, name: str) -> list[str]:
    """Return the other subsystems whose inputs or disturbances enter this one's rows."""
    rows = B[places[name]["states"]]
    return [
        j
        for j, other in places.items()
        if j != name and rows[:, other["inputs"] + other["disturbances"]].any()
    ]


def _discretized(system: Any, places: Places, dt: float | None, method: str) -> tuple[Array, Array]:
    if method not in ("euler", "zoh") or system.isdtime(strict=True):
        raise InputError("discretize is 'euler' or 'zoh', and only for a continuous-time system.")
    sampled = system.sample(as_number(dt, "dt, which discretize needs,", positive=True), method)
    A, B = np.array(sampled.A, float), np.array(sampled.B, float)
    A[(np.abs(A) < 1e-14 * np.abs(A).max()) & (system.A == 0)] = 0
    kept = np.array(system.B) != 0
    for own in places.values():
        kept[np.ix_(own["states"], own["inputs"] + own["disturbances"])] = True
    blocks = {
        (i, j): np.ix_(places[i]["states"], places[j]["states"]) for i in places for j in places if i != j
    }
    new = [f"{j} -> {i}" for (i, j), block in blocks.items() if A[block].any() and not system.A[block].any()]
    notes = [f"adds the coupling {listing(new, 10)}, which joins the graph"] if new else []
    if (dropped := np.abs(B * ~kept).max(initial=0.0)) > 1e-14 * np.abs(B).max(initial=0.0):
        notes.append(
            f"lets inputs act on other subsystems (by up to {dropped / np.abs(B).max():.1g} of the "
            "largest entry of B). "
            "This plant leaves those terms out, and so does any guarantee for it"
        )
    if notes:
        warnings.warn(f"Discretizing by {method} {'; and it '.join(notes)}.", DataWarning, stacklevel=4)
    return A, B * kept
