"""The exported C file: C99, with no allocation and no library.

Users' names appear only as string literals.
"""

import itertools
import re
from collections.abc import Callable, Collection, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from h2synth.controllers.export.c_runtime import (
    ARITHMETIC,
    DECLARATIONS,
    DEVICE,
    DOUBLE,
    HEADING,
    PROGRAMS,
    RUNTIME,
    TYPES,
    WHOLE_AND_LATE,
)
from h2synth.controllers.export.c_solver import solver_source
from h2synth.controllers.export.c_step import StepInC
from h2synth.controllers.export.layout import MEMORY, NUMBERS, Field, Layout
from h2synth.controllers.export.syntax import functions, members
from h2synth.controllers.export.tables import LARGEST_READING, SMALLEST, Tables
from h2synth.core.errors import InputError

WIDTH = 100
PREFIX = "controller"
# The keywords of C and C++ that one might choose.
TAKEN = re.findall(
    r"\w+",
    "and asm auto bool break case catch char class const continue default delete do double else enum "
    "explicit export extern false float for friend goto if inline int long main namespace new not operator "
    "or private protected public register restrict return short signed sizeof static struct switch template "
    "this throw true try typedef union unsigned using virtual void volatile while xor",
)


def c_source(tables: Tables, remarks: Sequence[str], single: bool = False, prefix: str = PREFIX) -> str:
    layout, literal = Layout.of(tables), partial(_literal, single=single)
    names: dict[str, Sequence[str]] = {
        "measured": tables.measured,
        "input": [one.name for one in tables.inputs],
        "setpoint": tables.tracked,
        "band": [tables.states[one.state] for one in tables.bands],
        "sent": [tables.states[state] for state in tables.sent],
        "received": tables.states[len(tables.states) - tables.received :],
    }
    counts = layout.counts | {
        "SENT": len(tables.sent),
        "RECEIVED": tables.received,
        "BANDS": len(tables.bands),
    }
    counts |= {
        "MARKERS": len(tables.markers),
        "PROGRAMS": len(tables.programs),
        "LINK_DELAY": tables.link_delay,
    }
    constants = counts | NUMBERS | {"LARGEST": LARGEST_READING, "DT": float(tables.dt or 1)}
    steps = [name for name in ("watch", *functions()) if tables.programs or name != "frame"]
    used = members("c", steps)
    fields = {name: field for name, field in MEMORY.items() if name in used}
    printer = StepInC(layout.indexes, [name for name, field in fields.items() if field.kind != "real"])
    lines = [
        " */\n\n#ifndef CONTROLLER_DECLARED\n#define CONTROLLER_DECLARED",
        *(f"#define CONTROLLER_{name} {literal(value)}" for name, value in constants.items()),
        f"\ntypedef {'float' if single else 'double'} controller_real;",
        DECLARATIONS.replace("@FIELDS", "\n".join(itertools.starmap(_field, fields.items()))),
        *(
            _array(f"const char *const controller_{kind}_names", map(literal, own), "0")
            for kind, own in names.items()
        ),
        *_constants(tables, layout, members("t", steps), literal),
        ARITHMETIC,
        *map(printer.function, dict.fromkeys(steps)),
        RUNTIME.replace("@CLEARING", "\n".join(itertools.starmap(_cleared, fields.items()))),
    ]
    heading = prefixed(_heading(tables, single), prefix) + "".join(
        f" * {_comment(line)}\n" for line in remarks
    )
    text = heading + prefixed("\n".join(lines), prefix)
    if not tables.programs:
        return text
    before, solver, after = solver_source(tables.programs, single, prefix)
    return text + prefixed(before, prefix) + solver + prefixed(after, prefix)


def _field(name: str, field: Field) -> str:
    kind, meaning = (
        "controller_real" if field.kind == "real" else "int",
        f"    /* {field.meaning} */\n" * bool(field.meaning),
    )
    return f"{meaning}    {kind} {name}[CONTROLLER_{field.length} + 1];"


def _cleared(name: str, field: Field) -> str:
    return f"    for (k = 0; k <= CONTROLLER_{field.length}; k++) c->{name}[k] = 0;"


def _constants(
    tables: Tables, layout: Layout, used: Collection[str], literal: Callable[[Any], str]
) -> list[str]:
    indexes = {name: own for name, own in layout.indexes.items() if name in used} | {
        "sent": list(tables.sent)
    }
    matrices = {name: own for name, own in layout.matrices.items() if name in used}
    indexes |= {f"{name}_starts": [0, *itertools.accumulate(map(len, own))] for name, own in matrices.items()}
    markers = [(tables.measured.index(signal), float(value)) for signal, value in tables.markers]
    largest = max(*layout.counts.values(), *(max(own, default=0) for own in indexes.values()))
    arrays: list[tuple[str, str, Sequence[Any], Any]] = [
        *(("index", name, own, 0) for name, own in indexes.items()),
        *(("real", name, own, 0) for name, own in layout.reals.items() if name in used),
        *(("term", name, [*itertools.chain(*own)], (0, 0)) for name, own in matrices.items()),
        ("term", "markers", markers, (0, 0)),
        *[("program", "programs", layout.programs, (0,) * 4)] * bool(layout.programs),
    ]
    return [
        f"typedef {'short' if largest < 2**15 else 'long'} controller_index;",
        TYPES,
        *(
            _array(f"static const controller_{kind} controller_{name}", map(literal, own), literal(spare))
            for kind, name, own, spare in arrays
        ),
    ]


def as_prefix(prefix: Any) -> str:
    if not (isinstance(prefix, str) and re.fullmatch(r"[A-Za-z](_?[A-Za-z0-9])*_?", prefix)):
        raise InputError(
            f"The prefix {prefix!r} must be letters, digits and single underscores, from a letter on."
        )
    if (name := prefix.rstrip("_")) in TAKEN:
        raise InputError(
            f"The prefix is the name of a type too, and {name!r} is taken in C or C++. Choose another."
        )
    return name


def prefixed(code: str, prefix: str) -> str:
    """Give each of the file's own names another beginning. String literals stay as they are."""

    def renamed(found: re.Match[str]) -> str:
        return {PREFIX: prefix, PREFIX.upper(): prefix.upper()}.get(found[0], found[0])

    return re.sub(r'"[^"\n]*"|\b(?:controller(?=_| \*| c;|;)|CONTROLLER(?=_))', renamed, code)


def _heading(tables: Tables, single: bool) -> str:
    delay, text = tables.link_delay, HEADING
    if tables.received or tables.sent:
        when = f"{delay} periods\n * before, or zeros at the start. Hold back a message that comes sooner"
        text += DEVICE.format(when=when if delay else "in the same period")
    elif delay:
        text += WHOLE_AND_LATE.format(delay=delay)
    text += PROGRAMS * bool(tables.programs)
    return text if single else text + DOUBLE


def _array(declaration: str, entries: Iterable[str], spare: str) -> str:
    lines = [""]
    for entry in (*entries, spare):
        lines += [""] * (len(lines[-1]) + len(entry) > WIDTH)
        lines[-1] += f" {entry},"
    return "\n".join([f"{declaration}[] = {{", *(f"   {line}" for line in lines if line), "};"])


def _literal(value: Any, single: bool) -> str:
    if isinstance(value, tuple):
        return f"{{{', '.join(_literal(one, single) for one in value)}}}"
    if isinstance(value, str):
        # Octal, because a hexadecimal escape would run on into the next letter. No ? is left for a trigraph.
        plain = re.sub(
            rb"[^\w .,:;()\[\]%+-]", lambda byte: b"\\%03o" % ord(byte[0]), value.encode("utf-8", "replace")
        )
        return f'"{plain.decode()}"'
    if isinstance(value, int):
        return str(value)
    number = float(np.clip(value, -LARGEST_READING, LARGEST_READING) * (abs(value) >= SMALLEST))
    return f"{np.float32(number)!s}f" if single else repr(number)


def _comment(text: str) -> str:
    """Keep text from ending a comment, or joining it to the next line."""
    return re.sub(r"[*?\\]", "_", text)
