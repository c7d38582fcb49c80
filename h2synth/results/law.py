"""A result's gains and memories as one linear system."""

from collections.abc import Sequence

import attrs
import numpy as np
from scipy import sparse

from h2synth._linalg import block_matrix
from h2synth.errors import InputError, did_you_mean
from h2synth.identification.memory import Memory


@attrs.frozen(eq=False)
class ControlLaw:
    """memory+ = A memory + B measured,  inputs = C memory + D measured."""

    A: sparse.csr_array
    B: sparse.csr_array
    C: sparse.csr_array
    D: sparse.csr_array
    measured: tuple[str, ...]

    @classmethod
    def of(
        cls, K: sparse.csr_array, states: Sequence[str], inputs: Sequence[str], memories: Sequence[Memory]
    ) -> "ControlLaw":
        kept = [state for memory in memories for state in memory.states[len(memory.measured) :]]
        source = dict(zip(states, states))
        for memory in memories:
            source |= zip(memory.states, memory.measured)
        disturbances = dict.fromkeys(name for memory in memories for name in memory.disturbances)
        taken = {*kept, *disturbances}
        measured = (*(name for name in source.values() if name not in taken), *disturbances)
        to_states = selection([source[state] for state in states], [*kept, *measured])
        u = -K @ to_states
        signals, names = sparse.vstack([to_states, u], format="csr"), [*states, *inputs]
        update = memory_update(memories, names) @ signals
        n = len(kept)
        return cls(update[:, :n], update[:, n:], u[:, :n], u[:, n:], measured)


def memory_update(memories: Sequence[Memory], names: Sequence[str]) -> sparse.csr_array:
    """Return the rows that give all next lags and integrators, over the named states and inputs."""
    if not memories:
        return sparse.csr_array((0, len(names)))
    columns = [name for memory in memories for name in (*memory.states, *memory.inputs)]
    return block_matrix([memory.update for memory in memories]) @ selection(columns, names)


def selection(wanted: Sequence[str], names: Sequence[str]) -> sparse.csr_array:
    """Return the matrix that picks some signals from a vector of named ones."""
    place = {name: k for k, name in enumerate(names)}
    if missing := [name for name in wanted if name not in place]:
        raise InputError(
            f"The controller uses {missing[0]!r}, which is unknown. {did_you_mean(missing[0], names)}"
        )
    entries = np.arange(len(wanted)), np.array([place[name] for name in wanted], int)
    return sparse.csr_array((np.ones(len(wanted)), entries), (len(wanted), len(names)))
