"""Test vectors: some periods of readings, and the inputs with which the installed controller must answer."""

import csv
import io

import numpy as np

from h2synth.controllers.export.simulated import SimulatedController
from h2synth.controllers.export.tables import Tables

FIRST_COLUMN = "h2synth test step"
STEPS = 160
# The steps in which the set points are raised, the first reading is lost, the first input is held, and the
# readings are so much rougher that limits act.
RAISED, LOST, HELD, ROUGH, ROUGHER = range(20, 100), range(50, 60), range(80, 90), range(120, 125), 20.0
# In sizes of each input. That allows for floats, and still shows a wrong coefficient or a swapped signal.
TOLERANCE = 1e-3
# A second run has its readings changed by this share, as floats do. The table ends before the two part.
ROUNDING = 2e-7


def vectors_table(tables: Tables) -> str:
    """The readings follow the controller's own predictions, with the noise that it expects."""
    controller, rng = SimulatedController(tables, np.ones(2, bool)), np.random.default_rng(0)
    c, source = controller.memory, [tables.measured.index(one.signal) for one in tables.readings]
    first = [source.index(k) for k in range(len(tables.measured))]
    levels, noise = np.array([tables.readings[k].level for k in first]), np.full(len(first), 0.01)
    for watch in tables.watches:
        noise[source[watch.reading]] = watch.variance**0.5
    tracked, received = (
        list(map(tables.measured.index, tables.tracked)),
        tables.states[len(tables.states) - tables.received :],
    )
    bases, sizes = np.reshape([(one.level, one.size) for one in tables.inputs], (-1, 2)).T
    header = [FIRST_COLUMN, *(f"reading {x}" for x in tables.measured), *(f"received {x}" for x in received)]
    header += [f"set point {y}" for y in tables.tracked]
    header += [f"{kind} {one.name}" for kind in ("manual", "expected", "tolerance") for one in tables.inputs]
    (writer := csv.writer(text := io.StringIO(), lineterminator="\n")).writerow(header)
    for k in range(STEPS):
        y = c.values[[tables.readings[j].predicted for j in first], 0]
        y = _short(levels + y + noise * rng.normal(size=len(y)) * (ROUGHER if k in ROUGH else 1))
        y[0] = np.nan if k in LOST else y[0]
        heard = _short(0.1 * noise.min() * rng.normal(size=len(received)))
        wanted, manual = (
            _short(levels[tracked] + 5 * noise[tracked] * (k in RAISED)),
            np.full(len(bases), np.nan),
        )
        manual[:1] = _short(bases[:1] + 0.02 * sizes[:1]) if k in HELD else np.nan
        c.values[len(tables.states) - len(received) : len(tables.states)] = heard[:, None]
        c.is_manual[:], c.manual[:] = ~np.isnan(manual)[:, None], np.nan_to_num(manual - bases)[:, None]
        both = np.column_stack([y, y * (1 + ROUNDING * rng.choice([-1, 1], len(y)))]) - levels[:, None]
        u = bases[:, None] + controller.step(both[source], (wanted - levels[tracked])[:, None])
        if not (np.abs(u[:, 0] - u[:, 1]) <= TOLERANCE * sizes / 4).all() and k:
            break
        row = [*y, *heard, *wanted, *manual, *u[:, 0], *(TOLERANCE * sizes)]
        writer.writerow([k, *("" if np.isnan(value) else f"{value:.10g}" for value in row)])
    return text.getvalue()


def _short(values: np.ndarray) -> np.ndarray:
    """Return them as the table has them."""
    return np.array([float(f"{value:.10g}") for value in values])
