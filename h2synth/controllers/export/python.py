"""The exported Python file. Users' names appear in it only as string literals."""

from collections.abc import Sequence
from typing import Any

from h2synth.controllers.export import step
from h2synth.controllers.export.layout import MEMORY, NUMBERS, Layout
from h2synth.controllers.export.python_runtime import HEADING, PROGRAMS, RUNTIME
from h2synth.controllers.export.syntax import source_of
from h2synth.controllers.export.tables import LARGEST_READING, SETTINGS, Tables

LATE = "Pass the present readings. Between subsystems, this controller delays them by so many periods itself."
TYPING = "from typing import Any\n"


def python_source(tables: Tables, remarks: Sequence[str]) -> str:
    layout = Layout.of(tables)
    lines = [f"# {line}" for line in remarks]
    lines += ["", f"DT = {_literal(tables.dt)}", f"LARGEST = {LARGEST_READING}"]
    lines += [f"# {LATE}", f"LINK_DELAY = {tables.link_delay}"] if tables.link_delay else []
    programs = [(*own, one.cost, one.rows) for own, one in zip(layout.programs, tables.programs)]
    for name, meaning, entries in [
        ("STATES", "The controller's states, measured from the operating point.", tables.states),
        ("MEASURED", "What it reads.", tables.measured),
        ("INPUTS", "What it sets.", [one.name for one in tables.inputs]),
        ("TRACKED", "The outputs that have a set point.", tables.tracked),
        ("BANDED", "The outputs that have a band.", [tables.states[one.state] for one in tables.bands]),
        ("MARKERS", "(signal, what its logger writes for a lost reading)", tables.markers),
        ("MEMORY", "(field, length)", [(name, layout.counts[one.length]) for name, one in MEMORY.items()]),
        ("PROGRAMS", "(first input, inputs, first row, row after its last, cost, rows)", programs),
    ]:
        lines += [f"# {meaning}", *_listed(name, entries)]
    lines += [f"SETTINGS = {SETTINGS}"] * bool(programs)
    constants = [f"{name} = {value}" for name, value in (layout.counts | NUMBERS).items()]
    constants += [f"{name} = {_literal(own)}" for name, own in (layout.indexes | layout.reals).items()]
    constants += [line for name, rows in layout.matrices.items() for line in _listed(name, rows)]
    lines += ["\n\nclass Constants:", '    """A matrix is a list of rows, of (place, weight)."""\n']
    lines += [f"    {line}" for line in constants]
    imports, code = "", [source_of(step).removeprefix(TYPING).strip(), RUNTIME]
    if programs:
        from h2synth.controllers.export import solving

        imports, solvers = source_of(solving).removeprefix(TYPING).split("\n\n\n", 1)
        code.insert(1, solvers)
    heading = HEADING.format(needs=PROGRAMS if programs else "It needs only the standard library.")
    return "\n\n\n".join([f"{heading}{TYPING}{imports}".strip(), "\n".join(lines), *code])


def _listed(name: str, entries: Sequence[Any]) -> list[str]:
    return (
        [f"{name} = [", *(f"    {_literal(entry)}," for entry in entries), "]"]
        if entries
        else [f"{name} = []"]
    )


def _literal(value: Any) -> str:
    if isinstance(value, list | tuple):
        inner = ", ".join(map(_literal, value))
        return f"[{inner}]" if isinstance(value, list) else f"({inner})"
    if isinstance(value, str) or value is None:
        return ascii(value)
    return str(value) if isinstance(value, int) else repr(float(value)).replace("inf", "math.inf")
