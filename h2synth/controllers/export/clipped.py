"""The exported controller, for many loops at once."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from h2synth.controllers.export.tables import Row, Tables
from h2synth.core.arrays import Array


class ClippedController:
    """One column for each loop, with limits where ``clipped``. The operating point is zero."""

    def __init__(self, tables: Tables, clipped: Array) -> None:
        n, self.x = len(tables.states), np.zeros((len(tables.states), len(clipped)))
        self.read, self.kept = [entry[0] for entry in tables.readings], [state for state, _ in tables.updates]
        self.law = _matrix([entry[-1] for entry in tables.inputs], n)
        self.update = _matrix([row for _, row in tables.updates], n + len(tables.inputs))
        levels, low, high = np.array([entry[1:4] for entry in tables.inputs]).T[..., None]
        self.low, self.high = (
            np.where(clipped, low - levels, -np.inf),
            np.where(clipped, high - levels, np.inf),
        )
        self.sums, self.tracked, self.main = (
            np.array([entry[:3] for entry in tables.integrators], int).reshape(-1, 3).T
        )
        self.gains = np.array([entry[3] for entry in tables.integrators])[:, None]
        self.references, self.referred = np.array(tables.references, int).reshape(-1, 2).T
        self.saturated = np.zeros(self.low.shape, bool)

    def step(self, readings: Array, setpoints: Array, added: Array | float = 0.0) -> Array:
        x = self.x
        x[self.read], x[self.references] = readings, setpoints[self.referred]
        wanted, errors = self.law @ x + added, x[self.tracked] - setpoints
        applied = np.clip(wanted, self.low, self.high)
        x[self.kept] = self.update @ np.vstack([x, applied])
        x[self.sums] += errors * ((wanted - applied)[self.main] * self.gains * errors <= 0)
        self.saturated = wanted != applied
        return applied


def _matrix(rows: Sequence[Row], width: int) -> sparse.csr_array:
    columns, weights = np.reshape([entry for row in rows for entry in row], (-1, 2)).T
    starts = np.cumsum([0, *map(len, rows)])
    return sparse.csr_array((weights, columns.astype(int), starts), (len(rows), width))
