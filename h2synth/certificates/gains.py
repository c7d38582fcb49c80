"""Feedback gains, by subsystem and as one matrix."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from h2synth._arrays import Array, as_matrix, as_names
from h2synth._frozen import FrozenMapping
from h2synth.errors import InputError, did_you_mean, located
from h2synth.subsystems.network import Network


@attrs.frozen(eq=False, init=False)
class Gain:
    """inputs = -K states, for one subsystem.

    Attributes
    ----------
    inputs, states : tuple of str
    K : array (input, state)
    """

    inputs: tuple[str, ...]
    states: tuple[str, ...]
    K: Array

    def __init__(self, inputs: Sequence[str], states: Sequence[str], K: Any) -> None:
        inputs, states = as_names(inputs, "inputs"), as_names(states, "states")
        self.__attrs_init__(inputs, states, as_matrix(K, "K", len(inputs), len(states)))  # type: ignore[attr-defined]


Gains = Mapping[str, Gain]


def as_gains(network: Network, value: Any, pattern: Array | None = None) -> Gains:
    """Accept the network's matrix K, or per subsystem a Gain or a matrix over its neighbourhood.

    Of a whole matrix, each subsystem keeps the states that it uses, or that ``pattern`` allows it.
    """
    gains = {}
    if not isinstance(value, Mapping):
        dense = value.toarray() if sparse.issparse(value) else value
        K, row = as_matrix(dense, "K (inputs x states)", len(network.inputs), len(network.states)), 0
        for subsystem in network:
            rows, row = slice(row, row + len(subsystem.inputs)), row + len(subsystem.inputs)
            used = np.flatnonzero((K if pattern is None else pattern)[rows].any(axis=0))
            gains[subsystem.name] = Gain(
                subsystem.inputs, [network.states[k] for k in used], K[rows][:, used]
            )
        return FrozenMapping(gains)
    for name in value:
        if name not in network._by_name:
            raise InputError(
                f"The gains name {name!r}, which is no subsystem. {did_you_mean(name, network._by_name)}"
            )
    for subsystem in network:
        with located(f"the gain of {subsystem._place}"):
            if subsystem.inputs and subsystem.name not in value:
                raise InputError("it is missing. Give one for every subsystem that has inputs.")
            gain = value.get(subsystem.name, [])
            gain = gain if isinstance(gain, Gain) else Gain(subsystem.inputs, subsystem.neighborhood, gain)
            if gain.inputs != subsystem.inputs:
                raise InputError(f"its inputs must be {list(subsystem.inputs)}, not {list(gain.inputs)}.")
        gains[subsystem.name] = gain
    return FrozenMapping(gains)


def gain_matrix(gains: Gains, states: Sequence[str], inputs: Sequence[str]) -> sparse.csr_array:
    """Assemble the sparse K of u = -K x over these signals."""
    row_of, column_of = ({name: k for k, name in enumerate(names)} for names in (inputs, states))
    rows, columns, values = [np.zeros(0, int)], [np.zeros(0, int)], [np.zeros(0)]
    for name, gain in gains.items():
        for signals, known in [(gain.inputs, row_of), (gain.states, column_of)]:
            for signal in signals:
                if signal not in known:
                    raise InputError(
                        f"The gain of {name!r} uses {signal!r}, which is unknown. "
                        f"{did_you_mean(signal, known)}"
                    )
        rows.append(np.repeat(np.array([row_of[u] for u in gain.inputs], int), len(gain.states)))
        columns.append(np.tile(np.array([column_of[x] for x in gain.states], int), len(gain.inputs)))
        values.append(gain.K.ravel())
    entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
    return sparse.csr_array(entries, (len(inputs), len(states)))
