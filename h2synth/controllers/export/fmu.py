"""The controller as an FMU for co-simulation (FMI 2.0), with its C sources."""

import hashlib
import io
import shutil
import struct
import subprocess
import sys
import tempfile
import uuid
import warnings
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

from h2synth.controllers.export.c import c_source
from h2synth.controllers.export.fmu_runtime import RUNTIME, UNSUPPORTED
from h2synth.controllers.export.tables import HORIZON, LARGEST_READING, Tables
from h2synth.core.arrays import as_names
from h2synth.core.errors import DataWarning
from h2synth.core.text import printable
from h2synth.data.times import SECONDS
from h2synth.version import __version__

# The standard's folder for each system's binaries, and their ending.
PLATFORMS = {"linux": ("linux", "so"), "darwin": ("darwin", "dylib"), "win32": ("win", "dll")}
MARK = "written-by-h2synth"
NO_BINARY = "{}, so the FMU holds only its sources. A simulator that needs a binary must compile them."


class Pin(NamedTuple):
    name: str
    # A flag's is a bool.
    start: Any
    meaning: str
    # The signal whose unit it has.
    signal: str = ""


def fmu_archive(
    tables: Tables, remarks: Sequence[str], single: bool, name: str, units: Mapping[str, str]
) -> bytes:
    groups, code = _pins(tables), c_source(tables, remarks, single)
    pins = [pin for own in groups.values() for pin in own]
    as_names([printable(pin.name) for pin in pins], "The FMU's variables")
    guid = f"{{{uuid.UUID(bytes=hashlib.sha256(code.encode()).digest()[:16])}}}"
    period = (tables.dt or 1.0) * SECONDS.get(units.get("dt", "s"), 1.0)
    places = [f"{key} = {sum(map(len, [*groups.values()][:k]))}" for k, key in enumerate(groups)]
    wrapper = [
        "/* The calls of FMI 2.0 for co-simulation, around controller.c. Written by h2synth. */",
        f'#define GUID "{guid}"\n#define PERIOD {period!r}',
        f"enum {{ {', '.join(places)}, PINS = {len(pins)}, AHEAD = {HORIZON} }};",
        f"static const double STARTS[] = {{{', '.join(repr(float(pin.start)) for pin in pins)}}};",
        RUNTIME,
        *(
            f"FMI(int, {call})(void *one, {takes}) {{ return {'n == 0 ? FINE : ' * ('r[]' in takes)}"
            f'refuse(one, "fmi2{call} is not supported."); }}'
            for calls, takes in UNSUPPORTED.items()
            for call in calls.split()
        ),
    ]
    sources = {"controller.c": code, "fmu.c": "\n".join(wrapper) + "\n"}
    about = {"guid": guid, "modelName": name, "description": " ".join(remarks)}
    files: dict[str, Any] = {f"documentation/{MARK}.txt": "\n".join(remarks)}
    files["modelDescription.xml"] = _description(about, groups, units, period, bool(tables.programs))
    files |= {f"sources/{key}": text for key, text in sources.items()} | _binary(sources, name)
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        for key, content in files.items():
            (entry := zipfile.ZipInfo(key)).external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return packed.getvalue()


def _pins(tables: Tables) -> dict[str, list[Pin]]:
    """Return the variables by the names of their first value references. The outputs begin at COMMAND."""
    levels = {one.signal: one.level for one in tables.readings} | {
        one.name: one.level for one in tables.inputs
    }
    inputs, measured = [one.name for one in tables.inputs], tables.measured
    bands = {tables.states[one.state]: one for one in tables.bands}

    def reals(names: Sequence[str], ending: str, meaning: str) -> list[Pin]:
        return [Pin(x + ending, float(levels[x]), meaning, x) for x in names]

    def flags(names: Sequence[str], ending: str, meaning: str) -> list[Pin]:
        return [Pin(x + ending, False, meaning) for x in names]

    return {
        "MEASURED": reals(measured, "", "The reading. It is lost if it is not finite."),
        "SETPOINT": reals(tables.tracked, ".setpoint", "The set point."),
        "LOWEST": [
            Pin(f"{y}.low", max(own.low, -LARGEST_READING), "The band's lower edge.", y)
            for y, own in bands.items()
        ],
        "HIGHEST": [
            Pin(f"{y}.high", min(own.high, LARGEST_READING), "The band's upper edge.", y)
            for y, own in bands.items()
        ],
        "IS_MANUAL": flags(inputs, ".is_manual", "Whether the command is held at its manual value."),
        "MANUAL": reals(inputs, ".manual", "The operator's value."),
        "APPLIED": reals(inputs, ".applied", "What acted in the last period, for has_applied and take_over."),
        "HAS_APPLIED": flags(["controller"], ".has_applied", "Whether to follow the applied values."),
        "PREDICTS": flags(
            ["controller"], ".predicts", "Whether to go on with a prediction of a lost reading."
        ),
        "TAKE_OVER": flags(
            ["controller"], ".take_over", "While true, it takes the plant to rest where it is."
        ),
        "COMMAND": reals(inputs, "", "The command. Apply it in the period of the readings that it answers."),
        "SATURATED": flags(inputs, ".saturated", "Whether it is at a limit."),
        "LOST": flags(measured, ".lost", "Whether the reading is lost."),
        "ALARM": flags(measured, ".alarm", "Whether the reading has not fitted the model."),
        "FAILED": flags(["controller"], ".failed", "Whether it has kept its commands, for want of a value."),
    }


def _description(
    about: dict[str, str],
    groups: Mapping[str, list[Pin]],
    units: Mapping[str, str],
    period: float,
    is_shared: bool,
) -> bytes:
    def add(parent: Any, kind: str, **fields: str) -> Any:
        return ElementTree.SubElement(parent, kind, {key: printable(text) for key, text in fields.items()})

    tool = {
        "fmiVersion": "2.0",
        "generationTool": f"h2synth {__version__}",
        "variableNamingConvention": "flat",
    }
    root = ElementTree.Element("fmiModelDescription", tool | about)
    abilities = {
        "canHandleVariableCommunicationStepSize": "true",
        "canNotUseMemoryManagementFunctions": "true",
    }
    abilities["canBeInstantiatedOnlyOncePerProcess"] = str(is_shared).lower()
    add(
        add(add(root, "CoSimulation", modelIdentifier=about["modelName"], **abilities), "SourceFiles"),
        "File",
        name="fmu.c",
    )
    pins = [pin for own in groups.values() for pin in own]
    if named := sorted({units[pin.signal] for pin in pins if units.get(pin.signal)}):
        listed = add(root, "UnitDefinitions")
        for unit in named:
            add(listed, "Unit", name=unit)
    add(root, "DefaultExperiment", startTime="0", stepSize=repr(period))
    variables, first = add(root, "ModelVariables"), pins.index(groups["COMMAND"][0])
    for k, pin in enumerate(pins):
        role = {"causality": "input"} if k < first else {"causality": "output", "initial": "calculated"}
        one = add(
            variables,
            "ScalarVariable",
            name=pin.name,
            valueReference=str(k),
            description=pin.meaning,
            variability="discrete",
            **role,
        )
        fields = {"start": repr(pin.start).lower()} if k < first else {}
        fields |= {"unit": units[pin.signal]} if units.get(pin.signal) else {}
        add(one, "Boolean" if isinstance(pin.start, bool) else "Real", **fields)
    structure = add(root, "ModelStructure")
    for own in (add(structure, kind) for kind in ("Outputs", "InitialUnknowns")):
        for k in range(first, len(pins)):
            add(own, "Unknown", index=str(k + 1))
    ElementTree.indent(root)
    return ElementTree.tostring(root, "UTF-8", xml_declaration=True)  # type: ignore[no-any-return]


def _binary(sources: Mapping[str, str], name: str) -> dict[str, bytes]:
    compiler = next(filter(None, map(shutil.which, ("cc", "gcc", "clang"))), None)
    if compiler is None or sys.platform not in PLATFORMS:
        warnings.warn(NO_BINARY.format("No C compiler was found"), DataWarning, stacklevel=2)
        return {}
    system, ending = PLATFORMS[sys.platform]
    with tempfile.TemporaryDirectory() as folder:
        for key, text in sources.items():
            Path(folder, key).write_text(text, "utf-8")
        command = [
            compiler,
            "-O2",
            "-shared",
            "-fPIC",
            "-fvisibility=hidden",
            "fmu.c",
            "-o",
            f"built.{ending}",
        ]
        if (
            done := subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)
        ).returncode:
            warnings.warn(
                NO_BINARY.format(f"The C compiler failed ({done.stderr[:200].strip()})"),
                DataWarning,
                stacklevel=2,
            )
            return {}
        return {
            f"binaries/{system}{8 * struct.calcsize('P')}/{name}.{ending}": Path(
                folder, f"built.{ending}"
            ).read_bytes()
        }
