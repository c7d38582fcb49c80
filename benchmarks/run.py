"""Run the benchmarks. They print Markdown tables, and write figures and CSV files to out/."""

import argparse
import importlib
import os
import sys
from pathlib import Path

from common import OUT

PARTS = (
    "speed",
    "scale",
    "methods",
    "multipliers",
    "quality",
    "paper",
    "logs",
    "guarantees",
    "misleading",
    "operation",
    "office",
    "service",
    "orders",
    "baselines",
    "practice",
    "rooms",
    "sharing",
    "equations",
    "loops",
    "outputs",
    "confidence",
    "campaign",
    "specifications",
    "reading",
    "roles",
    "changes",
    "cases",
)

if __name__ == "__main__":
    # The simulated plants are those of the tests. The processes that a benchmark starts need them too.
    sys.path.append(support := str(Path(__file__).resolve().parents[1] / "tests" / "support"))
    os.environ["PYTHONPATH"] = os.pathsep.join(filter(None, [os.environ.get("PYTHONPATH"), support]))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    parts = parser.parse_args().parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    OUT.mkdir(exist_ok=True)
    for part in parts:
        importlib.import_module(part).main()
