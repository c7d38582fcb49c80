"""A subsystem's quadratic program: the least change of its loop's forecast that keeps to the limits.

Its variables are the changes of the inputs over the horizon, in units of their sizes, and the bands' slacks.
The forecast holds the neighbours' signals and the measured disturbances at their present values.
"""

from collections.abc import Collection

import numpy as np

from h2synth.controllers.export.tables import (
    HORIZON,
    Band,
    Program,
    Row,
    Tables,
    as_rows,
    as_sparse,
    bias_state,
    open_ended,
)
from h2synth.core.arrays import Array
from h2synth.core.linalg import block_diagonal, nonzero
from h2synth.model.subsystem import Subsystem

# An excess over a band weighs so many times as much as the same error of that output. On four tanks, more
# only cost iterations.
STIFFNESS = 30.0
# An unstable plant's later steps count for less once its response has grown by this factor.
GROWTH = 30.0
# Relative to the largest, a weight below this is raised to it, and a term of a forecast is dropped.
LEAST_WEIGHT, NEGLIGIBLE = 1e-4, 1e-9


def needs_program(s: Subsystem) -> bool:
    return bool(s.inputs and (s.bands or s.rate_limits))


def program_of(tables: Tables, s: Subsystem, owned: Collection[str]) -> Program:
    loop = OwnLoop(tables, s, owned)
    m, sizes = len(loop.inputs), np.array([tables.inputs[k].size for k in loop.inputs])
    # The variables go by step and then by input, so that the first few are the ones to apply.
    changes = np.eye(HORIZON * m).reshape(HORIZON, m, -1)
    effects = loop.outputs_after(changes * sizes[:, None])
    columns = [*range(len(s.states)), *range(len(s.neighborhood), len(s.neighborhood) + m)]
    weights = s.performance_map[:, columns]
    weighed = weights @ np.concatenate([effects, changes * sizes[:, None]], axis=1)
    grown = np.linalg.norm(effects[..., :m], axis=(1, 2))
    weighed /= np.maximum(grown / GROWTH / nonzero(grown[: HORIZON // 4].max()), 1)[:, None, None]
    cost = np.einsum("jav,jaw->vw", weighed, weighed)
    cost += LEAST_WEIGHT * (np.diag(cost).max() or 1.0) * np.eye(len(cost))
    scale = float(np.exp(np.linalg.slogdet(cost)[1] / len(cost)))
    bands, banded = [], [s.states.index(y) for y in s.bands]
    for y, k in zip(s.bands, banded):
        # An output with little weight counts as much as the inputs that would move it.
        moved = np.sum(effects[:, k, :m] ** 2) or 1.0
        weight = max(np.sum(weights[:, k] ** 2), np.trace(cost[:m, :m]) / moved)
        bands.append(
            Band(tables.states.index(y), *open_ended(s.bands[y]), (scale / STIFFNESS / weight) ** 0.5)
        )
    limits = changes.swapaxes(0, 1).reshape(HORIZON * m, -1)
    moves = [k for k in range(len(limits)) if k % HORIZON and s.inputs[k // HORIZON] in s.rate_limits]
    hard = np.vstack([limits, limits[moves] - limits[np.subtract(moves, 1).astype(int)]])
    soft = np.reshape([effects[:, k] / one.softness for k, one in zip(banded, bands)], (-1, len(cost)))
    rows = np.hstack([np.vstack([hard, soft]), np.eye(len(hard) + len(soft))[:, len(hard) :]])
    inputs, outputs = loop.forecast()
    return Program(
        loop.inputs[0],
        loop.as_rows(inputs),
        moves,
        bands,
        loop.as_rows(outputs[:, banded]),
        as_rows(np.triu(block_diagonal([cost / scale, np.eye(len(soft))]))),
        as_rows(rows),
    )


class OwnLoop:
    """One subsystem's controller, closed round its predictor. It keeps only the signals that it reads."""

    def __init__(self, tables: Tables, s: Subsystem, owned: Collection[str]) -> None:
        own = {k for k, state in enumerate(tables.states) if state in owned}
        self.inputs = [k for k, one in enumerate(tables.inputs) if one.name in s.inputs]
        self.sums = {k: one for k, one in enumerate(tables.integrators) if one.state in own}
        updates = {state: row for state, row in tables.updates if state in own}
        rows = [*(tables.inputs[k].row for k in self.inputs), *updates.values()]
        acted = [len(tables.states) + k for k in self.inputs]
        self.signals = sorted({*own, *acted, *(signal for row in rows for signal, _ in row)})
        self.place = place = {signal: k for k, signal in enumerate(self.signals)}
        both = as_sparse([[(place[k], weight) for k, weight in row] for row in rows], len(place)).toarray()
        self.law, self.acted = both[: len(acted)], [place[k] for k in acted]
        self.update = np.eye(len(place))
        self.update[[place[state] for state in updates]] = both[len(acted) :]
        for one in self.sums.values():
            self.update[place[one.state], [place[one.tracked], place[one.target]]] = 1, -1
        for reading in (one for one in tables.readings if one.state in own):
            self.update[place[reading.state]] = self.update[place[reading.predicted]]
        self.outputs = [place[tables.states.index(y)] for y in s.states]
        # A load that the model lacks is taken to last, so that a band is kept with no offset.
        for y, row in zip(s.states, self.outputs):
            if bias_state(y) in owned:
                self.update[row] += self.update[place[tables.states.index(bias_state(y))]]

    def outputs_after(self, inputs: Array) -> Array:
        """Return the response from rest to (step, input, case), as (step, output, case)."""
        x, found = np.zeros((len(self.signals), inputs.shape[2])), []
        for u in inputs:
            x[self.acted] = u
            found.append((x := self.update @ x)[self.outputs])
        return np.array(found)

    def forecast(self) -> tuple[Array, Array]:
        """Return each step's inputs and next outputs, over the signals and then the set points' changes."""
        n = len(self.signals)
        first = np.eye(n + HORIZON * len(self.sums))
        x, inputs, outputs = first[:n].copy(), [], []
        for step in range(HORIZON):
            inputs.append(self.law @ x)
            x[self.acted] = inputs[-1]
            outputs.append((x := self.update @ x)[self.outputs])
            for k, one in enumerate(self.sums.values()):
                x[self.place[one.target]] = first[self.place[one.target]] + first[n + k * HORIZON + step]
        return np.array(inputs), np.array(outputs)

    def as_rows(self, forecasts: Array) -> list[tuple[Row, Row]]:
        """Return, signal by signal and step by step, a row over all signals and one over all changes."""
        later = [k * HORIZON + step for k in self.sums for step in range(HORIZON)]
        flat = forecasts.swapaxes(0, 1).reshape(-1, forecasts.shape[2])
        flat = flat * (np.abs(flat) > NEGLIGIBLE * np.abs(flat).max(axis=0, initial=0.0))
        parts = zip(*map(as_rows, np.hsplit(flat, [len(self.signals)])))
        return [
            ([(self.signals[k], w) for k, w in now], [(later[k], w) for k, w in then]) for now, then in parts
        ]
