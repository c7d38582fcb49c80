"""The problem file for measured outputs: a confidence set, a fitted operating point, and weights by size."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import attrs
import numpy as np

from h2synth._linalg import nonzero
from h2synth._threads import caught_warnings, single_threaded_blas
from h2synth.diagnosis.shortfall import QUICK_DESIGN
from h2synth.errors import DataWarning, InputError, located
from h2synth.fitting.estimate import design_log, require_movement
from h2synth.identification.confidence import ConfidenceSet
from h2synth.identification.log import Log
from h2synth.identification.richer import SAME_ROW
from h2synth.methods.selection import least_bound_alone
from h2synth.problems.writing import assignments
from h2synth.subsystems.network import Network
from h2synth.subsystems.options import FIT
from h2synth.subsystems.outputs import AUTO, OutputSubsystem
from h2synth.templates.columns import Columns, group_signals
from h2synth.templates.coupling import guess_neighbors
from h2synth.validation.model_check import finding

CONFIDENCE = 0.99
# Each signal is weighed by one over its variance in the log, and the inputs by this much less.
INPUT_WEIGHT = 0.1
# Relative to an input's spread in the log. With no load, the best answer to sensor noise is to do nothing.
LOAD = 0.1
# A log is too short for the finite-sample set if that makes the squared bound this many times as large.
TOO_WIDE = 3.0
# No trial designs are made on a longer log, which is taken to be enough.
LONG_LOG = 20_000
# Tried if nothing can be certified at the log's own period, as long as this many steps remain.
DOWNSAMPLING, FEWEST_STEPS = (3, 10), 150
# Subsystems with at most so many signals in all may be designed as one.
MERGEABLE = 8
# With more subsystems, a trial stops at what each could certify alone.
SMALL_NETWORK = 8
HEADING = """\
# A first guess, from the data alone. Check each line, then run `h2synth design` on this file.
# Q and R weigh the outputs and inputs by their size in the log: raise R for a gentler controller.
# load is the size of an unmeasured disturbance at an input: raise it for a more alert controller."""


@attrs.frozen(eq=False)
class Draft:
    """The tables of a problem file, with the choices that a trial design makes."""

    columns: Columns
    tables: list[dict[str, Any]]
    downsample: int = 1
    asymptotic: bool = False

    def network(self) -> Network:
        by_name = {table["name"]: table for table in self.tables}
        shared: dict[str, Any] = {
            "data": self.columns.dataset,
            "operating_point": FIT,
            "downsample": self.downsample,
        }
        subsystems = [
            OutputSubsystem(
                **{key: value for key, value in table.items() if key != "neighbors"},
                **shared,
                neighbors={j: by_name[j]["outputs"] for j in table["neighbors"]},
                neighbor_inputs={j: by_name[j]["inputs"] for j in table["neighbors"]},
                noise=ConfidenceSet(CONFIDENCE, self.asymptotic),
            )
            for table in self.tables
        ]
        return Network(subsystems)


def output_problem(columns: Columns, top: dict[str, Any]) -> tuple[list[str], list[str]]:
    """Return the file's lines, and what its user should know of the choices in it."""
    groups = group_signals(columns.measured, columns.inputs)
    draft = first = Draft(columns, _tables(columns, groups))
    network, notes = first.network(), []
    for subsystem in network:
        with located(subsystem._place):
            require_movement(subsystem, design_log(subsystem))  # type: ignore[arg-type]
    with caught_warnings(), single_threaded_blas():
        warnings.simplefilter("ignore", DataWarning)
        misaligned = any(finding(s, len(network)).cause == SAME_ROW for s in network)
        if misaligned:
            notes.append(f"Warning: {SAME_ROW}.")
        if columns.dataset.signals.shape[1] <= LONG_LOG:
            trial = attrs.evolve(
                first, tables=[table | {"input_shift": int(misaligned)} for table in first.tables]
            )
            found = next(filter(None, map(_workable, _alternatives(trial))), None)
            draft = found or attrs.evolve(first, asymptotic=_bound(first) == math.inf)
            if found is None:
                notes.append(
                    "Warning: no trial design could be certified. `h2synth design` says what is missing."
                )
    if draft.asymptotic:
        notes.append(
            "The log is too short for the finite-sample confidence set, "
            "so the approximate, asymptotic one is used."
        )
    if len(draft.tables) < len(first.tables):
        notes.append(
            "The subsystems are too strongly coupled to be certified apart, so they are designed as one."
        )
    if draft.downsample > 1:
        notes.append(
            f"The plant is slow beside the log's period, so the design acts every {draft.downsample} rows."
        )
    lines = [HEADING, *(f"# {note}" for note in notes), *assignments(top | {"operating_point": FIT})]
    lines += [f"downsample = {draft.downsample}"] * (draft.downsample > 1) + [
        "# input_shift = 1"
    ] * misaligned
    return [*lines, *(line for table in draft.tables for line in _table_lines(draft, table))], notes


def _tables(columns: Columns, groups: dict[str, Any]) -> list[dict[str, Any]]:
    dataset = columns.dataset
    spread = dict(zip(dataset.names, nonzero(Log.of(dataset.signals, dataset._continues, 0).deviation)))
    neighbors = guess_neighbors(dataset, groups, columns.disturbances)
    return [
        {
            "name": name,
            "outputs": outputs,
            "inputs": inputs,
            "disturbances": list(columns.disturbances),
            "neighbors": neighbors[name],
            "lags": AUTO,
            "Q": np.diag([_rounded(spread[y] ** -2) for y in outputs]),
            "R": np.diag([_rounded(INPUT_WEIGHT * spread[u] ** -2) for u in inputs]),
            "load": {u: _rounded(LOAD * spread[u]) for u in inputs},
        }
        for name, (outputs, inputs) in groups.items()
    ]


def _rounded(value: float) -> float:
    return float(f"{value:.6g}")


def _alternatives(draft: Draft) -> Iterator[Draft]:
    columns, forms = draft.columns, [draft]
    if len(draft.tables) > 1 and len(columns.dataset.names) <= MERGEABLE:
        (merged,) = _tables(columns, {"plant": (columns.measured, columns.inputs)})
        forms.append(attrs.evolve(draft, tables=[merged | {"input_shift": draft.tables[0]["input_shift"]}]))
    for factor in (1, *DOWNSAMPLING):
        if factor == 1 or columns.dataset.signals.shape[1] >= factor * FEWEST_STEPS:
            yield from (attrs.evolve(form, downsample=factor) for form in forms)


def _workable(draft: Draft) -> Draft | None:
    """Return the draft with the confidence set that suits it, or None if neither can be certified."""
    approximate = attrs.evolve(draft, asymptotic=True)
    least = _bound(approximate)
    if least == math.inf:
        return None
    for option in [draft] * (_bound(draft) <= TOO_WIDE * least) + [approximate]:
        if len(draft.tables) > SMALL_NETWORK:
            return option
        result = QUICK_DESIGN.design(option.network())
        if result.interrupted:
            raise KeyboardInterrupt
        if result.certified:
            return option
    return None


def _bound(draft: Draft) -> float:
    try:
        return least_bound_alone(draft.network())
    except InputError:
        if draft.downsample == 1:
            raise
        return math.inf


def _table_lines(draft: Draft, table: dict[str, Any]) -> list[str]:
    dataset = draft.columns.dataset
    stated = {
        key: value
        for key, value in table.items()
        if key != "input_shift" and (key != "disturbances" or value)
    }
    noise = {"confidence": CONFIDENCE, "asymptotic": draft.asymptotic or None}
    rows = dataset.signals[dataset._find(table["inputs"])]
    seen = {u: [_rounded(np.nanmin(row)), _rounded(np.nanmax(row))] for u, row in zip(table["inputs"], rows)}
    options = assignments({"integral": table["outputs"][: len(table["inputs"])], "limits": seen})
    hint = "# To follow set points, and to clip the inputs (here to what the log shows):"
    return [
        "",
        "[[subsystem]]",
        *assignments(stated | {"noise": noise}),
        hint,
        *(f"# {line}" for line in options),
    ]
