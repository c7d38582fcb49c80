"""Run the benchmarks. They print Markdown tables, and write figures and CSV files to out/."""

import argparse
import importlib

from common import OUT

PARTS = (
    "speed",
    "scale",
    "methods",
    "multipliers",
    "quality",
    "paper",
    "logs",
    "misleading",
    "practice",
    "equations",
    "loops",
    "outputs",
    "confidence",
    "campaign",
    "specifications",
    "reading",
    "roles",
    "changes",
)

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; by default all")
    parts = parser.parse_args().parts or PARTS
    if unknown := set(parts) - set(PARTS):
        parser.error(f"unknown parts: {', '.join(unknown)}")
    OUT.mkdir(exist_ok=True)
    for part in parts:
        importlib.import_module(part).main()
