"""Feedback gains, by subsystem and as one matrix."""

from collections.abc import Mapping, Sequence
from typing import Any

import attrs
import numpy as np
from scipy import sparse

from h2synth.core.arrays import Array, as_matrix, as_names
from h2synth.core.errors import InputError, located, require_among
from h2synth.core.immutable import FrozenMapping
from h2synth.core.linalg import block_matrix, selection, spans
from h2synth.model.network import Network
from h2synth.model.subsystem import Subsystem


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


def as_gains(network: Network, value: Any, states: Sequence[str] | None = None) -> Gains:
    """Accept the network's matrix K, or per subsystem a Gain or a matrix over its neighbourhood.

    The columns of a whole matrix are ``states``, by default the network's.
    """
    if not isinstance(value, Mapping):
        states = network.states if states is None else states
        shape = len(network.inputs), len(states)
        if not (sparse.issparse(value) and value.shape == shape):
            value = as_matrix(
                value.toarray() if sparse.issparse(value) else value, "K (inputs x states)", *shape
            )
        return split_gain(network.subsystems, value, states)
    for name in value:
        require_among(name, network.by_name, f"The gains name {name!r}, which is no subsystem.")
    gains = {}
    for subsystem in network:
        with located(f"the gain of {subsystem.mention}"):
            if subsystem.inputs and subsystem.name not in value:
                raise InputError("it is missing. Give one for every subsystem that has inputs.")
            gain = value.get(subsystem.name, [])
            gain = gain if isinstance(gain, Gain) else Gain(subsystem.inputs, subsystem.neighborhood, gain)
            if gain.inputs != subsystem.inputs:
                raise InputError(f"its inputs must be {list(subsystem.inputs)}, not {list(gain.inputs)}.")
        gains[subsystem.name] = gain
    return FrozenMapping(gains)


def split_gain(
    subsystems: Sequence[Subsystem], K: Any, states: Sequence[str], pattern: Array | None = None
) -> Gains:
    """Give each subsystem its rows of K, over the states that they use or that a pattern allows."""
    gains, K = {}, sparse.csr_array(K) if sparse.issparse(K) else K
    for s, rows in zip(subsystems, spans(len(s.inputs) for s in subsystems)):
        own = K[rows].toarray() if sparse.issparse(K) else K[rows]
        used = np.flatnonzero((own if pattern is None else pattern[rows]).any(axis=0))
        gains[s.name] = Gain(s.inputs, [states[k] for k in used.tolist()], own[:, used])
    return FrozenMapping(gains)


def dense_gain(network: Network, gains: Gains) -> Array:
    return gain_matrix(gains, network.states, network.inputs).toarray()


def simulated_gain(network: Network, gains: Gains) -> tuple[sparse.csr_array, bool]:
    """Return K over each agent's x_N in turn, and True; or over x, if some gain reads further than that."""
    if not all({*gains[s.name].states} <= {*s.neighborhood} for s in network):
        return gain_matrix(gains, network.states, network.inputs), False
    return block_matrix(
        [gains[s.name].K @ selection(gains[s.name].states, s.neighborhood) for s in network]
    ), True


def gain_matrix(gains: Gains, states: Sequence[str], inputs: Sequence[str]) -> sparse.csr_array:
    """Assemble the sparse K of u = -K x over these signals."""
    if not gains:
        return sparse.csr_array((len(inputs), len(states)))
    rows = selection([u for gain in gains.values() for u in gain.inputs], inputs)
    columns = selection([x for gain in gains.values() for x in gain.states], states)
    return sparse.csr_array(rows.T @ block_matrix([gain.K for gain in gains.values()]) @ columns)
