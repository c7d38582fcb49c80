"""A model's one-step predictor, as further states of a controller. Each subsystem predicts its outputs."""

from collections.abc import Sequence

import attrs
import numpy as np

from h2synth.controllers.controller import Controller, Dynamics
from h2synth.controllers.export.tables import bias_state, predicted_state
from h2synth.core.linalg import block_diagonal
from h2synth.identification.predictors import LocalPredictor
from h2synth.model.network import Network

# The rate at which a program learns a load. On four tanks, a faster one gained little and followed the noise.
LEARNING = 0.3


def with_observer(
    controller: Controller, parts: Sequence[LocalPredictor], network: Network, apart: bool
) -> Controller:
    """It reads no signal beyond the neighbours'. If the devices are ``apart``, it waits for their messages.

    No gain reads these states, so the loop is the same.
    """
    part_of, added = {y: part for part in parts for y in part.outputs}, dict[str, Dynamics]()
    heard = dict[str, int]()
    for s in (s for s in network if s.states[0] in part_of):
        part, memory = part_of[s.states[0]], controller.memories.get(s.name)
        sources = dict(zip(memory.measured, memory.states) if memory else zip(s.states, s.states))
        sources |= dict(zip(s.inputs, s.inputs))
        for other in map(network.by_name.__getitem__, s.neighbors):
            for x in (x for x in (*other.states, *other.inputs) if x in part.signals):
                # A message leaves before its sender's input is set.
                lag = network.link_delay + (x in other.inputs and (apart or network.link_delay > 0))
                sources[x], heard[x] = _earlier(x, lag), lag
        added[s.name] = _predictor(part, s.states, sources)
        for y in s.states if s.bands and s.inputs else ():
            bias = Dynamics(
                [bias_state(y)], [bias_state(y), y, predicted_state(y)], [[1 - LEARNING, LEARNING, -LEARNING]]
            )
            added[s.name] = added[s.name].joined(bias)
    dynamics = dict(controller.dynamics)
    for s in network:
        for x in (x for x in (*s.states, *s.inputs) if heard.get(x)):
            line = [_earlier(x, lag) for lag in range(heard[x] + 1)]
            added[s.name] = Dynamics(line[1:], line[:-1], np.eye(heard[x])).joined(added.get(s.name))
        if s.name in added:
            dynamics[s.name] = added[s.name].joined(dynamics.get(s.name))
    states = (*controller.states, *(x for own in added.values() for x in own.states))
    return attrs.evolve(controller, states=states, dynamics=dynamics)


def _earlier(signal: str, lag: int) -> str:
    return f"{signal}[{lag} ago]" if lag else signal


def _predictor(part: LocalPredictor, outputs: Sequence[str], sources: dict[str, str]) -> Dynamics:
    """The observer form. Every bank begins with a delay, so an output's first state is its prediction."""
    size, kept = part.bank.size, [k for k, x in enumerate(part.signals) if x in sources]
    later = np.pad(part.noise_filter[1:], (0, size + 1 - len(part.noise_filter)))
    on_states, on_signals = part.bank.update[:, :-1].T - np.outer(later, np.eye(size)[0]), []
    for k in map(part.outputs.index, outputs):
        own = part.mean[k].reshape(size, -1) + np.outer(later, np.eye(len(part.signals))[k])
        on_signals.append(own[:, kept])
    states = [predicted_state(y, level) for y in outputs for level in range(size)]
    rows = np.hstack([block_diagonal([on_states] * len(outputs)), np.vstack(on_signals)])
    return Dynamics(states, [*states, *(sources[part.signals[k]] for k in kept)], rows)
