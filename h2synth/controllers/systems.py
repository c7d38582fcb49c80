"""Controllers from python-control systems, and back."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import linalg

from h2synth.controllers.controller import Controller, Dynamics, Memory, sum_state
from h2synth.controllers.gains import Gains, split_gain
from h2synth.core.arrays import Array
from h2synth.core.errors import DataWarning, InputError, did_you_mean, listing
from h2synth.core.linalg import nonzero, selection
from h2synth.core.systems import state_space
from h2synth.data.episodes import PERIOD_TOLERANCE
from h2synth.model.network import Network

# A mode counts as an output's integrator if it is one up to this relative error.
INTEGRATOR_TOLERANCE = 1e-9


def is_system(value: object) -> bool:
    return hasattr(value, "input_labels")


def require_same_period(period: Any, dt: float | None, what: str = "controller") -> None:
    if period and period is not True and abs(period / (dt or period) - 1) > PERIOD_TOLERANCE:
        raise InputError(f"The {what}'s period is {period:g}, but the network's dt is {dt:g}.")


def _wiring(system: Any, measured: Sequence[str], inputs: Sequence[str]) -> list[Sequence[str]]:
    """Return the signals that a controller reads and sets. They go by position only if no name is known."""
    sides = [(system.input_labels, measured, "u", "input"), (system.output_labels, inputs, "y", "output")]
    given = [side for side in sides if side[0] != [f"{side[2]}[{k}]" for k in range(len(side[0]))]]
    unknown = [(name, own, kind) for labels, own, _, kind in given for name in labels if name not in own]
    known = {name.casefold() for name in (*measured, *inputs)}
    if unknown and any(name.casefold() in known for labels, *_ in given for name in labels):
        name, own, kind = unknown[0]
        raise InputError(
            f"The controller's {kind} {name!r} is none of {listing(own, 12)}, though it has names of the "
            f"plant's signals. {did_you_mean(name, own, 0) or 'Rename it.'}"
        )
    found = [labels if {*labels} <= {*own} else own for labels, own, *_ in sides]
    if (system.ninputs, system.noutputs, system.noutputs) != (*map(len, found), len(inputs)) or (
        system.isctime(strict=True) and system.nstates
    ):
        raise InputError(
            f"A controller must be discrete-time, from the {len(measured)} measured signals "
            f"to the {len(inputs)} inputs."
        )
    if unknown:
        message = (
            f"The plant has no signal {unknown[0][0]!r}, so the controller is wired by position: it reads "
            f"{listing(found[0], 12)}, and sets {listing(found[1], 12)}. No sign is changed."
        )
        warnings.warn(message, DataWarning, stacklevel=2)
    return found


def controller_from_system(
    system: Any, measured: tuple[str, ...], inputs: tuple[str, ...], dt: float | None
) -> Controller:
    """Take a python-control system as a controller: by its signals' names, or else by their order."""
    system = state_space(system, "A controller")
    require_same_period(system.dt, dt)
    read, driven = _wiring(system, measured, inputs)
    rows = selection(inputs, driven)
    A, B, C, D = (np.asarray(matrix, float) for matrix in (system.A, system.B, system.C, system.D))
    if not all(np.isfinite(matrix).all() for matrix in (A, B, C, D)):
        raise InputError("The controller has an entry that is not finite.")
    return Controller.from_matrices((A, B, rows @ C, rows @ D), read, inputs)


def gains_of_system(
    system: Any, network: Network, memories: Mapping[str, Memory]
) -> tuple[Gains, dict[str, Dynamics]]:
    """Write a system as gains and further states of an ordinary network, which has these memories."""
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
    given = controller_from_system(
        system, network.states if by_states else tuple(order), network.inputs, network.dt
    )
    read = [present.get(x, x) for x in given.measured]
    A, B, C, D = given.dense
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
