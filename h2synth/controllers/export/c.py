"""The exported C file: C99, with no allocation and no library.

Users' names appear only as string literals.
"""

import re
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np

from h2synth.controllers.export.c_runtime import (
    DECLARATIONS,
    DEVICE,
    DOUBLE,
    HEADING,
    RUNTIME,
    WHOLE_AND_LATE,
)
from h2synth.controllers.export.tables import LARGEST_READING, Row, Tables
from h2synth.core.errors import InputError

# A number below this would vanish in a float, which a compiler may refuse.
SMALLEST = 1e-37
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
    measured = list(dict.fromkeys(signal for _, signal, _ in tables.readings))
    place = {signal: k for k, signal in enumerate(measured)}
    terms: Row = []

    def stored(row: Row) -> tuple[int, int]:
        terms.extend(row)
        return len(terms) - len(row), len(terms)

    inputs = [(*map(float, numbers), *stored(row)) for _, *numbers, row in tables.inputs]
    updates = [(state, *stored(row)) for state, row in tables.updates]
    names: dict[str, Sequence[str]] = {
        "measured": measured,
        "input": [entry[0] for entry in tables.inputs],
        "setpoint": [tables.states[entry[1]] for entry in tables.integrators],
        "sent": [tables.states[state] for state in tables.sent],
        "received": tables.states[len(tables.states) - tables.received :],
    }
    sizes = dict(zip(["MEASURED", "INPUTS", "SETPOINTS", "SENT", "RECEIVED"], map(len, names.values())))
    sizes |= {"STATES": len(tables.states), "READINGS": len(tables.readings), "UPDATES": len(updates)}
    markers = [(place[signal], float(value)) for signal, value in tables.markers]
    sizes |= {"REFERENCES": len(tables.references), "MARKERS": len(markers), "LINK_DELAY": tables.link_delay}
    constants, literal = (
        sizes | {"LARGEST": LARGEST_READING, "DT": float(tables.dt or 1)},
        partial(_literal, single=single),
    )
    readings = [(state, place[signal], float(level)) for state, signal, level in tables.readings]
    heading = prefixed(_heading(tables, single), prefix) + "".join(
        f" * {_comment(line)}\n" for line in remarks
    )
    lines = [
        " */\n\n#ifndef CONTROLLER_DECLARED\n#define CONTROLLER_DECLARED",
        *(f"#define CONTROLLER_{name} {literal(value)}" for name, value in constants.items()),
        f"\ntypedef {'float' if single else 'double'} controller_real;",
        DECLARATIONS,
    ]
    lines += [
        _array(f"const char *const controller_{kind}_names", map(literal, own), "0")
        for kind, own in names.items()
    ]
    arrays: list[tuple[str, Sequence[Any], int]] = [
        ("term", terms, 2),
        ("reading", readings, 3),
        ("input", inputs, 5),
        ("update", updates, 3),
        ("integrator", tables.integrators, 4),
        ("reference", tables.references, 2),
        ("marker", markers, 2),
    ]
    for kind, entries, width in arrays:
        lines.append(
            _array(
                f"static const controller_{kind} controller_{kind}s",
                map(literal, entries),
                literal((0,) * width),
            )
        )
    lines += [_array("static const long controller_sent", map(literal, tables.sent), "0"), RUNTIME]
    return heading + prefixed("\n".join(lines), prefix)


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
    return text if single else text + DOUBLE


def _array(declaration: str, entries: Iterable[str], spare: str) -> str:
    return "\n".join([f"{declaration}[] = {{", *(f"    {entry}," for entry in entries), f"    {spare}", "};"])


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
