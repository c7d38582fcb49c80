"""Controllers from python-control systems, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import linalg

from h2synth.controllers.controller import Controller, Dynamics, Memory, sum_state
from h2synth.controllers.gains import Gains, split_gain
from h2synth.core.arrays import Array
from h2synth.core.errors import InputError
from h2synth.core.linalg import nonzero, selection
from h2synth.core.systems import state_space
from h2synth.data.episodes import PERIOD_TOLERANCE
from h2synth.model.network import Network

# A mode counts as an output's integrator if it is one up to this relative error.
INTEGRATOR_TOLERANCE = 1e-9


def is_system(value: object) -> bool:
    return hasattr(value, "input_labels")


def controller_from_system(system: Any, measured: tuple[str, ...], inputs: tuple[str, ...]) -> Controller:
    """Take a python-control system as a controller: by its signals' names, or else by their order."""
    system = state_space(system, "A controller")
    named = set(system.input_labels) <= set(measured)
    if (
        system.noutputs != len(inputs)
        or not (named or system.ninputs == len(measured))
        or (system.isctime(strict=True) and system.nstates)
    ):
        raise InputError(
            f"A controller must be discrete-time, from the {len(measured)} measured signals "
            f"to the {len(inputs)} inputs."
        )
    rows = selection(inputs, system.output_labels if set(system.output_labels) == set(inputs) else inputs)
    A, B, C, D = (np.asarray(matrix, float) for matrix in (system.A, system.B, system.C, system.D))
    if not all(np.isfinite(matrix).all() for matrix in (A, B, C, D)):
        raise InputError("The controller has an entry that is not finite.")
    return Controller.from_matrices(
        (A, B, rows @ C, rows @ D), system.input_labels if named else measured, inputs
    )


def gains_of_system(
    system: Any, network: Network, memories: Mapping[str, Memory]
) -> tuple[Gains, dict[str, Dynamics]]:
    """Write a system as gains and further states of an ordinary network, which has these memories."""
    if (
        system.dt
        and system.dt is not True
        and abs(system.dt / (network.dt or system.dt) - 1) > PERIOD_TOLERANCE
    ):
        raise InputError(f"The controller's period is {system.dt:g}, but the network's dt is {network.dt:g}.")
    present = {x: x for memory in memories.values() for x in memory.outputs} or dict(
        zip(*[network.states] * 2)
    )
    for memory in memories.values():
        present = dict(zip(memory.measured, memory.states)) | present
    order = [
        *(x for x in present if present[x] == x),
        *dict.fromkeys(w for m in memories.values() for w in m.disturbances),
    ]
    by_states = not {*system.input_labels} <= {*order} and (
        {*system.input_labels} <= {*network.states} or system.ninputs == len(network.states) != len(order)
    )
    given = controller_from_system(system, network.states if by_states else tuple(order), network.inputs)
    read = [present.get(x, x) for x in given.measured]
    A, B, C, D = (matrix.toarray() for matrix in given.matrices)
    tracked = [y for memory in memories.values() for y in memory.integral if sum_state(y) not in read]
    V = np.reshape([_integrator(A, B, np.equal(read, y), y) for y in tracked], (len(tracked), len(A)))
    rest = linalg.null_space(V).T if tracked else np.eye(len(A))
    back = np.linalg.inv(np.vstack([V, rest]))
    states = [f"controller[{k}]" for k in range(len(rest))]
    columns = [*(sum_state(y) for y in tracked), *states, *read]
    gains = split_gain(network.subsystems, -np.hstack([C @ back, D]), columns)
    owner = next((s for s in network if s.inputs), network.subsystems[0])
    return gains, {owner.name: Dynamics(states, columns, rest @ np.hstack([A @ back, B]))}


def _integrator(A: Array, B: Array, reads: Array, signal: str) -> Array:
    """Return v such that v times the controller's state is the running sum of a signal."""
    equations = np.hstack([A - np.eye(len(A)), B / nonzero(np.abs(B).max(axis=0, initial=0.0))])
    target = np.append(np.zeros(len(A)), reads / nonzero(np.abs(B).max(axis=0, initial=0.0)))
    v = np.linalg.lstsq(equations.T, target, rcond=1e-14)[0]
    if not reads.any() or np.abs(v @ equations - target).max() > INTEGRATOR_TOLERANCE * np.abs(target).max():
        raise InputError(
            f"The problem lists {signal!r} under integral, but this controller does not integrate it. "
            "Add an integrator, or leave it out of integral."
        )
    return v
