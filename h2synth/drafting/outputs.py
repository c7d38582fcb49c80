"""The problem file for measured outputs: a confidence set, a fitted operating point, and weights by size."""

import warnings
from typing import Any, cast

import numpy as np

from h2synth.core.errors import DataWarning, InputError, listing, located
from h2synth.core.linalg import nonzero
from h2synth.core.text import six_digits
from h2synth.core.threads import caught_warnings, single_threaded_blas
from h2synth.data.dataset import Dataset
from h2synth.data.resampling import Resampling
from h2synth.drafting.columns import GIVEN, Columns
from h2synth.drafting.coupling import pair_signals
from h2synth.drafting.evidence import is_switch_signal
from h2synth.drafting.faults import shown_limits
from h2synth.drafting.graph import stated_neighbors
from h2synth.drafting.neighbors import guess_neighbors
from h2synth.identification.armax.estimate import require_enough_steps, require_movement
from h2synth.identification.multiscale.banks import EXCERPT, FALSE_ALARM
from h2synth.identification.same_row import EITHER_WAY, SameRow
from h2synth.model.kinds import AUTO, OutputSubsystem
from h2synth.model.options import FIT
from h2synth.model.preparation import without_inputs
from h2synth.model.problem_file.writing import assignments
from h2synth.sets.confidence import ConfidenceSet

CONFIDENCE = 0.99
# An output's tolerance is its spread in the log. An input at its own spread costs only this much.
INPUT_WEIGHT = 0.1
# Relative to an input's spread in the log. With no load, the best answer to sensor noise is to do nothing.
LOAD = 0.1
MOST_OUTPUTS = 12
SHIFTED = (
    "An input acts in the very row that it is logged in, and the log shows no feedback. So the file says "
    "input_shift = 1: a controller reads one row, and sets the inputs of the next."
)
STABLE = """\
# If you know that the plant settles with no control:
# stable = true"""
SIGNS = "# If you know that more of this input ends in a higher output, or with -1 in a lower one:"
HEADING = """\
# A first guess, from the data alone. Check each line, then run `h2synth design` on this file.
# A tolerance is the size at which a signal costs 1: lower an input's for a gentler controller.
# load is the size of an unmeasured disturbance at an input: raise it for a more alert controller."""


def output_problem(columns: Columns, top: dict[str, Any], graph: Any) -> tuple[list[str], list[str]]:
    """Return the file's lines, and what its user should know of the choices in it."""
    groups, notes = pair_signals(columns.dataset, columns.measured, columns.inputs), []
    room = max(min(MOST_OUTPUTS, len(columns.dataset.steps(1)) // 10), 2)
    surplus = [y for outputs, _ in groups.values() for y in outputs[room:] if columns.roles[y].why != GIVEN]
    if surplus:
        groups = {
            name: ([y for y in own if y not in surplus], inputs) for name, (own, inputs) in groups.items()
        }
        notes.append(
            f"Warning: {listing(surplus)} are left out, since a subsystem keeps the {room} outputs that its "
            "inputs move most."
        )
    tables = _tables(columns, groups, graph)
    if top["resample"]:
        used = {
            name for table in tables for key in ("outputs", "inputs", "disturbances") for name in table[key]
        }
        used |= {name for y, name in columns.setpoints.items() if y in used}
        top = top | {"resample": Resampling.from_table(top["resample"]).only(used).as_table()}
    part = columns.dataset.excerpt(EXCERPT)
    part = part if part.deviation.all() else columns.dataset
    by_name, timings = {table["name"]: table for table in tables}, []
    # A design leaves a subsystem whose inputs never move to its present control, if there are others.
    still = {u for _, own in groups.values() if not part.deviation[part.rows(own)].any() for u in own}
    still = still if len(still) < len(columns.inputs) else set()
    with caught_warnings(), single_threaded_blas():
        warnings.simplefilter("ignore", DataWarning)
        try:
            timings = [_timing(part, table, by_name, still) for table in tables]
        except InputError as error:
            notes.append(
                "Warning: design will refuse this problem until you edit it: "
                f"{' '.join(str(error).splitlines())}"
            )
        if any(one.is_direct for one in timings):
            shifted = all(one.bears_shift for one in timings)
            notes.append(SHIFTED if shifted else f"Warning: {EITHER_WAY}.")
            top = top | {"input_shift": 1 if shifted else None}
    lines = [HEADING, *(f"# {note}" for note in notes), *assignments(top | {"operating_point": FIT}), STABLE]
    return [*lines, *(line for table in tables for line in _table_lines(columns, table))], notes


def _timing(dataset: Dataset, table: dict[str, Any], tables: dict[str, Any], still: set[str]) -> SameRow:
    """Build a subsystem, which refuses what a design would, and test the timing of its inputs."""
    s = OutputSubsystem(
        **{key: value for key, value in table.items() if key != "neighbors"},
        neighbors={j: tables[j]["outputs"] for j in table["neighbors"]},
        neighbor_inputs={j: tables[j]["inputs"] for j in table["neighbors"]},
        data=dataset,
        operating_point=FIT,
        noise=ConfidenceSet(CONFIDENCE),
    )
    if still:
        s = cast(OutputSubsystem, without_inputs(s, still))
    log = s.design_data
    assert log is not None
    with located(s.mention):
        require_movement(s, log)
        require_enough_steps(s, log, 1, len(s.signal_names))
    return SameRow(log.excerpt(EXCERPT), s.input_rows[: len(s.inputs)], FALSE_ALARM / len(tables))


def _tables(columns: Columns, groups: dict[str, Any], graph: Any) -> list[dict[str, Any]]:
    dataset = columns.dataset
    spread = dict(zip(dataset.names, nonzero(dataset.deviation)))
    neighbors = (
        guess_neighbors(dataset, groups, columns.disturbances)
        if graph is None
        else stated_neighbors(graph, groups)
    )
    return [
        {
            "name": name,
            "outputs": outputs,
            "inputs": inputs,
            "disturbances": list(columns.disturbances),
            "neighbors": neighbors[name],
            "lags": AUTO,
            "tolerance": {
                x: six_digits(spread[x] / INPUT_WEIGHT ** (0.5 * (x in inputs))) for x in (*outputs, *inputs)
            },
            "load": {u: six_digits(LOAD * spread[u]) for u in inputs},
        }
        for name, (outputs, inputs) in groups.items()
    ]


def _table_lines(columns: Columns, table: dict[str, Any]) -> list[str]:
    """The signs are left to the user, since those of a log under feedback may be its controller's."""
    stated, dataset = (
        {key: value for key, value in table.items() if key != "disturbances" or value},
        columns.dataset,
    )
    stated["setpoints"] = {y: columns.setpoints[y] for y in table["outputs"] if y in columns.setpoints}
    rows = dict(zip(table["inputs"], dataset.signals[dataset.rows(table["inputs"])]))
    shown = {u: (0, 1) if is_switch_signal(row) else shown_limits(row) for u, row in rows.items()}
    stated["limits"] = {u: ends for u, ends in shown.items() if np.isfinite(ends).any()}
    # The draws that every claim must pass are approximate too, and this set is far smaller on a short log.
    stated["noise"] = {"confidence": CONFIDENCE, "asymptotic": True}
    seen = {u: [six_digits(np.nanmin(row)), six_digits(np.nanmax(row))] for u, row in rows.items()}
    seen = {u: span for u, span in seen.items() if u not in stated["limits"]}
    options = assignments({"integral": table["outputs"][: len(rows)], "limits": seen})
    signs = assignments({"signs": {u: {y: 1} for u, y in zip(rows, table["outputs"])}})
    hint = "# To follow set points" + ", and to clip the inputs (here to what the log shows)" * bool(seen)
    lines = [*assignments(stated), f"{hint}:", *(f"# {line}" for line in options)]
    return ["", "[[subsystem]]", *lines, SIGNS, *(f"# {line}" for line in signs)]
