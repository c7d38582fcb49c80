"""The controller as a function block in Structured Text, in the core of IEC 61131-3's second edition.

Users' names appear only in comments.
"""

import itertools
import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from h2synth.controllers.export.layout import MEMORY, NUMBERS, Layout
from h2synth.controllers.export.st_step import StepInST
from h2synth.controllers.export.tables import LARGEST_READING, SMALLEST, Tables

STEPS = "start", "follow", "sense", "watch", "propose", "act"
ZEROS = {"flag": "FALSE", "real": "0.0"}
HEADING = """\
(* A feedback controller, written by h2synth, in Structured Text (IEC 61131-3, second edition).

   Call the block once every {period}, in the log's own units, and apply its commands at once.
   It starts at the operating point. While take_over is TRUE it only follows: measured and applied become its
   operating point and set points, so no command moves when take_over ends.

   A reading is lost if it is_bad, is not finite or beyond 1E30, or is the log's marker for that. The block
   then keeps its commands and sets failed. If predicts is TRUE, it goes on with the model's prediction.
   The set points are those of the pin only while has_setpoints is TRUE.
   While is_manual is TRUE, a command is held at its entry of manual, and it returns without a kick.
   If has_applied is TRUE, applied is what really acted in the last period.
   The guarantee covers no period with a lost reading, a held command or a limit that acts.

"""
PINS = {
    "VAR_INPUT": {
        "measured": ("MEASURED", "real"),
        "is_bad": ("MEASURED", "flag"),
        "predicts": ("", "flag"),
        "has_setpoints": ("", "flag"),
        "setpoints": ("SETPOINTS", "real"),
        "is_manual": ("INPUTS", "flag"),
        "manual": ("INPUTS", "real"),
        "has_applied": ("", "flag"),
        "applied": ("INPUTS", "real"),
        "take_over": ("", "flag"),
    },
    "VAR_OUTPUT": {
        "commands": ("INPUTS", "real"),
        "failed": ("", "flag"),
        "lost": ("MEASURED", "flag"),
        "alarms": ("MEASURED", "flag"),
        "saturated": ("INPUTS", "flag"),
    },
}
BODY = """\
failed := FALSE;
FOR k := 0 TO n_MEASURED - 1 DO
    lost[k] := is_bad[k] OR NOT (ABS(measured[k]) <= n_LARGEST);
END_FOR;
FOR k := 0 TO n_MARKERS - 1 DO
    lost[t_marked[k]] := lost[t_marked[k]] OR (measured[t_marked[k]] = t_marker[k]);
END_FOR;
FOR k := 0 TO n_MEASURED - 1 DO
    failed := failed OR (lost[k] AND (take_over OR NOT predicts));
END_FOR;
FOR k := 0 TO n_SETPOINTS - 1 DO
    failed := failed OR (has_setpoints AND NOT (ABS(setpoints[k]) <= n_LARGEST));
END_FOR;
FOR k := 0 TO n_INPUTS - 1 DO
    failed := failed OR (is_manual[k] AND NOT (ABS(manual[k]) <= n_LARGEST));
    failed := failed OR ((has_applied OR take_over) AND NOT (ABS(applied[k]) <= n_LARGEST));
END_FOR;

IF (NOT is_started) OR (take_over AND NOT failed) THEN
    is_started := TRUE;
    c_joining := take_over AND NOT failed;
{clearing}
    FOR k := 0 TO n_MEASURED - 1 DO
        c_measured[k] := measured[k];
    END_FOR;
    FOR k := 0 TO n_INPUTS - 1 DO
        c_inputs[k] := applied[k];
    END_FOR;
{start}
END_IF;

IF NOT (failed OR take_over) THEN
    FOR k := 0 TO n_MEASURED - 1 DO
        c_lost[k] := lost[k];
        c_measured[k] := SEL(lost[k], measured[k], 0.0);
    END_FOR;
    FOR k := 0 TO n_SETPOINTS - 1 DO
        c_setpoints[k] := SEL(has_setpoints, c_setpoints[k], setpoints[k]);
    END_FOR;
    FOR k := 0 TO n_INPUTS - 1 DO
        c_is_manual[k] := is_manual[k];
        c_manual[k] := manual[k];
        c_applied[k] := applied[k];
    END_FOR;
    IF has_applied THEN
{follow}
    END_IF;
{step}
END_IF;

FOR k := 0 TO n_INPUTS - 1 DO
    commands[k] := c_inputs[k];
    saturated[k] := c_saturated[k] <> 0.0;
END_FOR;
FOR k := 0 TO n_MEASURED - 1 DO
    alarms[k] := c_alarms[k];
END_FOR;
END_FUNCTION_BLOCK
"""


def st_source(tables: Tables, remarks: Sequence[str], single: bool, name: str) -> str:
    layout, types = (
        Layout.of(tables),
        {"real": "REAL" if single else "LREAL", "flag": "BOOL", "index": "DINT"},
    )
    counts = layout.counts | {"MARKERS": len(tables.markers)}
    # Signs are reals here, since the language converts nothing by itself.
    kinds = {key: "flag" if own.kind == "flag" else "real" for key, own in MEMORY.items()} | {
        "joining": "flag"
    }
    printer = StepInST(kinds, layout.indexes, {key for key, count in counts.items() if not count})
    steps = {key: printer.function(key) for key in STEPS}
    fields = {
        key: (own.length, kinds[key])
        for key, own in MEMORY.items()
        if key in printer.used["c"] | {"alarms", "setpoints"}
    }

    def declared(key: str, length: str, kind: str) -> str:
        return f"    {key} : {_array(counts[length]) if length else ''}{types[kind]};"

    lines = [f"FUNCTION_BLOCK {name}"]
    for section, pins in PINS.items():
        lines += [section, *(declared(key, *own) for key, own in pins.items()), "END_VAR"]
    lines += ["VAR", *(declared(f"c_{key}", *own) for key, own in fields.items())]
    scalars = {"k": "index", "j": "index", "is_started": "flag", "c_joining": "flag"} | printer.scalars
    lines += [*(declared(key, "", kind) for key, kind in scalars.items()), "END_VAR", "VAR CONSTANT"]
    lines += [
        f"    n_{key} : DINT := {count};" for key, count in counts.items() if count or f"n_{key} " in BODY
    ]
    numbers = {key: value for key, value in NUMBERS.items() if key in printer.used["t"]} | {
        "LARGEST": LARGEST_READING
    }
    lines += [f"    n_{key} : {types['real']} := {_real(value, single)};" for key, value in numbers.items()]
    for key, (kind, values) in _constants(tables, layout, printer.used["t"]).items():
        texts = [str(one) if kind == "index" else _real(one, single) for one in values or [0]]
        listed = textwrap.fill(
            ", ".join(texts), 108, initial_indent=" " * 8, subsequent_indent=" " * 8, break_on_hyphens=False
        )
        lines.append(f"    t_{key} : {_array(len(values))}{types[kind]} := [\n{listed}];")
    clearing = [
        f"FOR k := 0 TO {max(counts[length], 1) - 1} DO c_{key}[k] := {ZEROS[kind]}; END_FOR;"
        for key, (length, kind) in fields.items()
    ]
    body = BODY.format(
        clearing=_indented(clearing, 1),
        start=_indented(steps["start"], 1),
        follow=_indented(steps["follow"], 2),
        step=_indented(itertools.chain(*map(steps.__getitem__, ("sense", "propose", "act"))), 1),
    )
    return "\n".join([_heading(tables, remarks), *lines, "END_VAR\n", body])


def _constants(tables: Tables, layout: Layout, used: set[str]) -> dict[str, tuple[str, list[Any]]]:
    found = {key: ("index", own) for key, own in layout.indexes.items() if key in used}
    found |= {key: ("real", own) for key, own in layout.reals.items() if key in used}  # type: ignore[misc]
    for key, rows in ((key, rows) for key, rows in layout.matrices.items() if key in used):
        terms: Any = list(itertools.chain(*rows))
        found[f"{key}_starts"] = "index", [0, *itertools.accumulate(map(len, rows))]
        found[f"{key}_places"] = "index", [place for place, _ in terms]
        found[f"{key}_weights"] = "real", [weight for _, weight in terms]
    marked = [tables.measured.index(signal) for signal, _ in tables.markers]
    return found | {"marked": ("index", marked), "marker": ("real", [value for _, value in tables.markers])}


def _heading(tables: Tables, remarks: Sequence[str]) -> str:
    names = {
        "measured": tables.measured,
        "setpoints": tables.tracked,
        "commands": [one.name for one in tables.inputs],
    }
    lines = [f"{pin}[{k}] is {name!a}" for pin, own in names.items() for k, name in enumerate(own)]
    late = f"Pass the present readings. It delays them by {tables.link_delay} periods between subsystems."
    lines += ["", *[late] * bool(tables.link_delay), *remarks]
    period = f"dt = {tables.dt:.9g}" if tables.dt else "sample"
    # No text may end the comment, open another, or pass for a compiler's pragma.
    safe = "".join(f"   {re.sub(r'[*{}]', '_', line)}".rstrip() + "\n" for line in lines)
    return f"{HEADING.format(period=period)}{safe}*)"


def _array(count: int) -> str:
    """The language has no empty array."""
    return f"ARRAY[0..{max(count, 1) - 1}] OF "


def _real(value: float, single: bool) -> str:
    number = float(np.clip(value, -LARGEST_READING, LARGEST_READING) * (abs(value) >= SMALLEST))
    digits, _, power = str(np.float32(number) if single else number).partition("e")
    return digits + ".0" * ("." not in digits) + (f"E{int(power)}" if power else "")


def _indented(lines: Iterable[str], depth: int) -> str:
    return "\n".join("    " * depth + line for line in lines)
