"""Solving a subsystem's quadratic program. The Python export holds this text."""

from typing import Any

import numpy as np
import osqp
from scipy import sparse


def solver_of(cost: Any, rows: Any, settings: Any) -> Any:
    """Both matrices are lists of rows, of (column, value)."""

    def matrix(listed: Any) -> Any:
        places = [(k, place, value) for k, row in enumerate(listed) for place, value in row]
        down, across, values = zip(*places)
        return sparse.csc_matrix((values, (down, across)), (len(listed), len(cost)))

    solver, room = osqp.OSQP(), np.ones(len(rows))
    solver.setup(matrix(cost), np.zeros(len(cost)), matrix(rows), -room, room, **settings)
    return solver


def corrections_of(solver: Any, lower: Any, upper: Any, count: int) -> Any:
    """Return the first so many variables. They are exactly zero while the law keeps to all limits."""
    if max(lower) <= 0 <= min(upper) or not np.less_equal(lower, upper).all():
        return [0.0] * count
    solver.update(l=np.array(lower), u=np.array(upper))
    found = solver.solve(raise_error=False)
    return found.x[:count].tolist() if found.info.status_val in (1, 2, 7) else [0.0] * count
