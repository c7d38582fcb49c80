"""Set points that act on the inputs at once, through a filter bank, and not only through the integrators."""

import itertools
from collections.abc import Mapping, Sequence

import attrs
import numpy as np
from scipy import fft

from h2synth.controllers.controller import Controller, Memory, sum_state
from h2synth.controllers.filter_bank import Bank, bank_dynamics, bank_states
from h2synth.controllers.gains import Gain, Gains, split_gain
from h2synth.core.arrays import Array
from h2synth.core.linalg import nonzero, selection, spectral_radius, with_gain
from h2synth.model.subsystem import Subsystem

# Result files hold gains on this bank, so it cannot change without a format number.
SHAPE = Bank(3, 3)
HORIZON = 500
# A set point carries no noise, so following it is worth more effort: inputs weigh this share of their weight.
EFFORT = 0.4
RIDGE = 1e-4


def setpoint_state(output: str) -> str:
    return f"{output}[set point]"


def setpoint_states(output: str) -> list[str]:
    return [setpoint_state(output), *bank_states(setpoint_state(output), SHAPE.size, "bank")]


def with_feedforward(controller: Controller, feedforward: Gains) -> Controller:
    """Add the set points as states that are read, and their banks."""
    if not feedforward:
        return controller
    gains, dynamics, read = dict(controller.gains), dict(controller.dynamics), list[str]()
    for name, memory in controller.memories.items():
        if name in feedforward:
            own, more = gains[name], feedforward[name]
            gains[name] = Gain(own.inputs, (*own.states, *more.states), np.hstack([own.K, more.K]))
        for y in memory.integral:
            read.append(setpoint_state(y))
            dynamics[name] = bank_dynamics(SHAPE, setpoint_states(y)[1:], read[-1]).joined(dynamics.get(name))
    whole = Controller.of(gains, controller.memories, dynamics)
    return attrs.evolve(whole, states=(*whole.states, *read))


def shaped_feedforward(
    region: Sequence[Subsystem], gains: Gains, memories: Mapping[str, Memory]
) -> dict[str, Gain]:
    """Return the gains with which a step of each set point costs the least, on these fitted subsystems alone.

    A set point reaches just the inputs that its integrator does. It lies outside the loop, and so changes
    neither its stability nor its norms.
    """
    states, inputs = [x for s in region for x in s.states], [u for s in region for u in s.inputs]
    n, names = len(states), (*states, *inputs)
    tracked = [y for s in region for y in memories[s.name].integral]
    if not tracked or not inputs:
        return {}

    system = np.vstack([s.central_model @ selection(s.signal_names, names, strict=False) for s in region])
    output = np.vstack([s.performance_map @ selection(s.signal_names, names, strict=False) for s in region])
    K = np.vstack([gains[s.name].K @ selection(gains[s.name].states, states, strict=False) for s in region])
    sums = selection([sum_state(y) for y in tracked], states).toarray()
    output *= np.append(1 - sums.sum(axis=0), np.full(len(inputs), EFFORT**0.5))
    A, C = with_gain(system, K), with_gain(output, K)
    if spectral_radius(A) >= 1:
        return {}
    # The responses to an impulse at each input, and the distance from equilibrium after each set point's
    # step.
    x, first = np.hstack([system[:, n:], np.linalg.solve(np.eye(n) - A, sums.T)]), len(inputs)
    responses = np.empty((HORIZON, len(C), x.shape[1]))
    for response in responses:
        response[:], x = C @ x, A @ x
    impulses = np.concatenate([output[None, :, n:], responses[:-1, :, :first]])
    shaped = fft.irfft(
        fft.rfft(impulses, 2 * HORIZON, axis=0)[..., None]
        * fft.rfft(_step(), 2 * HORIZON, axis=0)[:, None, None],
        axis=0,
    )[:HORIZON].reshape(-1, first, SHAPE.size + 1)
    F = np.zeros((first, len(tracked), SHAPE.size + 1))
    for k, reached in enumerate((K @ sums.T).T != 0):
        effects = shaped[:, reached].reshape(len(shaped), -1)
        size = nonzero(np.linalg.norm(effects, axis=0))
        gram = (effects / size).T @ (effects / size) + RIDGE**2 * np.eye(len(size))
        F[reached, k] = (
            np.linalg.solve(gram, responses[..., first + k].ravel() @ effects / size) / size
        ).reshape(-1, SHAPE.size + 1)
    return dict(
        split_gain(region, F.reshape(first, -1), [state for y in tracked for state in setpoint_states(y)])
    )


def setpoint_signals(output: str, wanted: Array) -> dict[str, Array]:
    """Return the values of a set point and of its bank's states, which start at rest."""
    return dict(zip(setpoint_states(output), _on_bank(wanted).T))


def settled_gain(K: Array) -> Array:
    """Return gains on the set points alone that come to the same at rest as these, on their banks too."""
    at_rest = K.reshape(len(K), K.shape[1] // (SHAPE.size + 1), SHAPE.size + 1) @ _step()[-1]
    return np.kron(at_rest, np.eye(1, SHAPE.size + 1))


def _step() -> Array:
    return _on_bank(np.ones(HORIZON))


def _on_bank(wanted: Array) -> Array:
    """Return a set point and its bank's states, (time, state)."""
    values = np.outer(wanted, np.eye(1, SHAPE.size + 1))
    for now, after in itertools.pairwise(values):
        after[1:] = SHAPE.update @ np.roll(now, -1)
    return values
